"""The sizes of what a chain keeps in memory, found without a solve or a factorization."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Array, stream
from ..equations.equation import Equation
from ..equations.plain import PlainEquation
from ..equations.variables import Given, Remembered, Variable
from ..spaces.space import Space
from .chain import Chain, Step
from .reading.track import Track

#: The entries of a matrix are counted in about this many of its rows.
COUNTED_ROWS = 500
#: A matrix counts as symmetric if wᵀJv and vᵀJw differ by this share of their terms.
ASYMMETRY = 1e-10
#: That test compiles a kernel, which is not worth it until all the states have this many values together.
TESTED_SIZE = 10_000


class Held(NamedTuple):
    """How much of something each solution has for its ``own``, and how much all solutions have in ``common``."""

    own: float = 0.0
    common: float = 0.0

    def by(self, solutions: float) -> float:
        """What that many hold together."""
        return solutions * self.own + self.common


@dataclass(frozen=True)
class Footprint:
    """That of one equation, over all its ``steps``. Counts are for the whole mesh, which ``ranks`` share.

    Attributes:
        rows: the degrees of freedom of its state.
        row_entries: the mean number of entries in a row of J_u.
        factors: the distinct matrices J_u. Each has a factor if they are ``factored``, and else a preconditioner.
        slope_entries: those of the Jacobians by the steps' inputs.
        symmetric: whether J_u is known to be.
    """

    rows: int
    row_entries: float
    dimension: int
    slope_entries: Held
    factors: Held = Held(own=1)
    steps: int = 1
    factored: bool = True
    symmetric: bool = False
    ranks: int = 1


def footprint_of(track: Track, chain: Chain) -> Footprint:
    """Collective."""
    equation = track.equation
    space = equation.space
    steps = [step for step in chain.steps if step.operation is equation]
    across_facets = _has_interior_facets(track.form)
    slopes = []
    for variable in equation.inputs:
        asking = [step for step in steps if variable in chain.wanted[step]]
        if not asking:
            continue
        by = equation.state if variable is equation.boundary else variable
        entries = space.size * _row_entries(space, by.space, across_facets)
        count = _matrices(equation, by, asking, chain)
        slopes.append(Held(entries * count.own, entries * count.common))
    tested = isinstance(equation, PlainEquation) and chain.states.size >= TESTED_SIZE
    return Footprint(
        rows=space.size,
        row_entries=_row_entries(space, space, across_facets),
        dimension=space.mesh.topological_dimension,
        slope_entries=Held(sum(each.own for each in slopes), sum(each.common for each in slopes)),
        factors=_matrices(equation, equation.state, steps, chain),
        steps=len(steps),
        factored=track.context.options.factored,
        symmetric=tested and _is_symmetric(equation, steps[0]),
        ranks=equation.comm.size,
    )


def _matrices(equation: Equation, by: Variable, steps: Sequence[Step], chain: Chain) -> Held:
    """How many distinct derivatives ``by`` a variable the ``steps`` have."""
    if not isinstance(equation, PlainEquation):
        return Held(own=len(steps))
    if by is equation.state:
        return _distinct(equation.factors, steps, chain)
    return _distinct(equation.slope_by(by).known, steps, chain)


def _distinct(remembered: Remembered[Any], steps: Sequence[Step], chain: Chain) -> Held:
    first = steps[0]
    for variable in remembered.variables:
        is_state = variable not in first.links
        if is_state or any(step.links[variable].shares != first.links[variable].shares for step in steps):
            return Held(own=len(steps))
    count = len({remembered.key(step.moment) for step in steps})
    if any(variable in chain.wanted[first] for variable in remembered.variables):
        return Held(own=count)
    return Held(common=count)


def _is_symmetric(equation: Equation, step: Step) -> bool:
    """Whether J_u is, at arbitrary fields."""
    rng = stream(0, "probe")
    size = equation.space.size
    values = {variable: rng.uniform(0.5, 1.5, variable.space.size) for variable in equation.inputs}
    given = Given(values, step.moment)
    u = rng.uniform(0.5, 1.5, size)
    directions = rng.standard_normal((2, size))
    directions[:, equation.fixed] = 0.0
    v, w = directions
    with np.errstate(all="ignore"):
        forward = w[equation.rows] * equation.state_action(given, u, v)
        backward = v[equation.rows] * equation.state_action(given, u, w)
        gap, terms = equation.summed(np.array([np.sum(forward - backward), np.abs(forward).sum()]))
    return bool(abs(gap) <= ASYMMETRY * terms)


def _has_interior_facets(form: Any) -> bool:
    """Whether a form, or a term of a sum, couples the cells on the two sides of a facet."""
    if hasattr(form, "components"):
        return any(_has_interior_facets(term) for term in form.components())
    integrals = form.integrals() if hasattr(form, "integrals") else ()
    return any(integral.integral_type().startswith("interior_facet") for integral in integrals)


def _row_entries(rows: Space, columns: Space, across_facets: bool) -> float:
    """The mean number in a row of a matrix between two spaces, on the rank where that is largest."""
    if rows.scalar or columns.scalar:
        return 1.0
    if columns.mesh is not rows.mesh:
        return _cell_entries(columns)
    column_patches = [(_patches(sub, across_facets), sub.block_size) for sub in columns.V.subspaces]
    entries = 0.0
    for sub, block in zip(rows.V.subspaces, rows.blocks, strict=True):
        patches = _patches(sub, across_facets)
        nodes = np.flatnonzero(patches.getnnz(axis=0))
        counted = stream(0, "rows").permutation(nodes)[:COUNTED_ROWS]
        around = patches[:, counted].T
        reached = sum(width * (around @ others).nnz for others, width in column_patches)
        entries += (block.stop - block.start) * reached / max(len(counted), 1)
    return max(rows.comm.allgather(entries / rows.size))


def _cell_entries(space: Space) -> float:
    """A guess for spaces whose cells do not match: a row reaches about three cells' worth of columns."""
    return 3.0 * sum(sub.finat_element.space_dimension() for sub in space.V.subspaces)


def _patches(V: Any, across_facets: bool) -> sp.csr_matrix:
    """A row for each of this rank's cells, or pairs of neighbours, which marks the nodes that it couples."""
    nodes = _node_lists(V, across_facets)
    starts = nodes.shape[1] * np.arange(len(nodes) + 1)
    marks = np.ones(nodes.size, dtype=bool)
    return sp.csr_matrix((marks, nodes.ravel(), starts), shape=(len(nodes), nodes.max(initial=0) + 1))


def _node_lists(V: Any, across_facets: bool) -> Array:
    """Firedrake lists only the bottom layer of an extruded mesh."""
    node_map = V.interior_facet_node_map() if across_facets else V.cell_node_map()
    nodes = np.array(node_map.values_with_halo)
    if not V.extruded:
        return nodes
    layers = np.arange(V.mesh().layers - 1)
    stacked = nodes[:, None, :] + layers[:, None] * node_map.offset
    return stacked.reshape(-1, nodes.shape[1])
