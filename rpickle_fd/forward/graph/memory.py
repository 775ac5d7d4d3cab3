"""Estimates the memory of a graph's solution, without a solve or a factorization."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import scipy.sparse as sp

from rpickle_fd.forward.equations.equation import Equation
from rpickle_fd.forward.equations.ufl_equation import UFLEquation
from rpickle_fd.forward.forms.expressions import terms_of
from rpickle_fd.forward.forms.variables import Variable
from rpickle_fd.forward.operations.base import ExplicitOperation
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array, random_stream
from rpickle_fd.runtime.mpi.collectives import allreduce_sum
from .graph import ComputeGraph, Step

#: The entries of a matrix are counted in about this many of its rows.
COUNTED_ROWS = 500
#: A matrix counts as symmetric if wᵀJv and vᵀJw differ by this fraction of their terms.
ASYMMETRY = 1e-10
#: The symmetry test compiles a kernel, which is not worth it until the states have this many values together.
TESTED_SIZE = 10_000
#: The bytes of a number, and of an entry of a sparse matrix with its index.
NUMBER_BYTES = 8
ENTRY_BYTES = 12
#: The bytes of the Python objects of one step of a solution.
STEP_BYTES = 4e3
#: A linear solver has this many vectors. If it is not a factorization, its preconditioner is this many matrices.
SOLVER_VECTORS = 20
PRECONDITIONER_MATRICES = 3
#: By dimension, the entries in a row of J_u for P1 elements. A factor grows with this power of the ratio to those.
P1_ROW_ENTRIES = {1: 3.0, 2: 7.0, 3: 15.0}
FILL_POWER = 0.6
#: A guess of the entries in a row of an interpolation's or an assembly's Jacobians.
EXPLICIT_ROW_ENTRIES = 10


class MemoryUse(NamedTuple):
    """An amount of which each solution has its ``own`` part, and all solutions have another in ``common``."""

    own: float = 0.0
    common: float = 0.0

    def total(self, solutions: float) -> float:
        """Return the amount that this many ``solutions`` hold together."""
        return solutions * self.own + self.common


@dataclass(frozen=True)
class EquationSize:
    """The sizes of one equation over all its ``steps``. Counts are for the whole mesh, which ``ranks`` share.

    Attributes:
        rows: the degrees of freedom of its state.
        row_entries: the mean number of entries in a row of J_u.
        jacobian_entries: the entries of the Jacobians with respect to the steps' inputs.
        factors: the distinct matrices J_u. Each has a factor if they are ``factored``, and else a preconditioner.
        symmetric: whether J_u is known to be symmetric.
    """

    rows: int
    row_entries: float
    dimension: int
    jacobian_entries: MemoryUse
    factors: MemoryUse = MemoryUse(own=1)
    steps: int = 1
    factored: bool = True
    symmetric: bool = False
    ranks: int = 1


def factor_entries(equation: EquationSize) -> float:
    """Return about the number of entries in a Cholesky factor of J_u, ordered by nested dissection."""
    rows = equation.rows
    if equation.dimension == 1:
        return rows * equation.row_entries
    of_p1 = 3.0 * np.log2(rows + 1) if equation.dimension == 2 else 11.0 * rows ** (1 / 3)
    density = equation.row_entries / P1_ROW_ENTRIES[equation.dimension]
    return float(rows * of_p1 * density**FILL_POWER)


def solver_bytes(equation: EquationSize) -> float:
    """Return the bytes of one linear solver: its matrix, its vectors, and its factor or preconditioner.

    An unsymmetric matrix has two triangles, or a second preconditioner for the adjoint.
    """
    matrix = ENTRY_BYTES * equation.rows * equation.row_entries
    vectors = SOLVER_VECTORS * NUMBER_BYTES * equation.rows
    inverse = ENTRY_BYTES * factor_entries(equation) if equation.factored else PRECONDITIONER_MATRICES * matrix
    sides = 1 if equation.symmetric else 2
    return matrix + vectors + sides * inverse


def derivative_bytes(equation: EquationSize) -> MemoryUse:
    """Return the bytes of an equation's factors and Jacobians on one rank."""
    pairs = zip(equation.factors, equation.jacobian_entries, strict=True)
    own, common = (count * solver_bytes(equation) + entries * ENTRY_BYTES for count, entries in pairs)
    return MemoryUse(own / equation.ranks, common / equation.ranks)


def value_bytes(steps: Iterable[Step]) -> float:
    """Return the bytes of the outputs of ``steps``, with their Python objects."""
    return sum(NUMBER_BYTES * step.output.series.size + STEP_BYTES for step in steps)


def explicit_bytes(graph: ComputeGraph) -> float:
    """Return about the bytes of the Jacobians of a graph's explicit operations."""
    steps = [step for step in graph.steps if graph.wanted[step] and isinstance(step.operation, ExplicitOperation)]
    return ENTRY_BYTES * EXPLICIT_ROW_ENTRIES * sum(step.output.series.size for step in steps)


def equation_size(equation: Equation, graph: ComputeGraph) -> EquationSize:
    """Return the sizes of ``equation`` over all the steps of ``graph`` that solve it. Collective."""
    space = equation.space
    steps = [step for step in graph.steps if step.operation is equation]
    across_facets = _has_interior_facets(equation.form)
    slopes = []
    for variable in equation.inputs:
        asking = [step for step in steps if variable in graph.wanted[step]]
        if not asking or isinstance(variable.function, fd.Cofunction):
            continue
        by = equation.state if variable is equation.boundary else variable
        entries = space.size * _row_entries(space, by.space, across_facets)
        count = _matrix_count(equation, by, asking, graph)
        slopes.append(MemoryUse(entries * count.own, entries * count.common))
    tested = isinstance(equation, UFLEquation) and graph.states.size >= TESTED_SIZE
    return EquationSize(
        rows=space.size,
        row_entries=_row_entries(space, space, across_facets),
        dimension=space.dimension,
        jacobian_entries=MemoryUse(sum(each.own for each in slopes), sum(each.common for each in slopes)),
        factors=_matrix_count(equation, equation.state, steps, graph),
        steps=len(steps),
        factored=equation.setting.options.factored,
        symmetric=tested and _is_symmetric(equation, steps[0]),
        ranks=equation.comm.size,
    )


def _matrix_count(equation: Equation, by: Variable, steps: Sequence[Step], graph: ComputeGraph) -> MemoryUse:
    """Return how many distinct derivatives ``by`` a variable the ``steps`` have.

    A cached matrix serves a run of steps that give its variables the same values.
    """
    if not isinstance(equation, UFLEquation):
        return MemoryUse(own=len(steps))
    cache = equation.factors if by is equation.state else equation.jacobian_block(by).known
    variables = cache.variables
    if equation.state in variables:
        return MemoryUse(own=len(steps))
    runs = [list(run) for _, run in groupby(steps, lambda step: [step.edges[each].terms for each in variables])]
    count = sum(len({cache.key(step.time_level) for step in run}) for run in runs)
    if len(runs) > 1 or any(variable in graph.wanted[steps[0]] for variable in variables):
        return MemoryUse(own=count)
    return MemoryUse(common=count)


def _is_symmetric(equation: Equation, step: Step) -> bool:
    """Return whether J_u is symmetric at random fields."""
    rng = random_stream(0, "probe")
    given, u = equation.random_point(step.time_level, rng)
    directions = rng.standard_normal((2, len(u)))
    directions[:, equation.fixed] = 0.0
    v, w = directions
    with np.errstate(all="ignore"):
        forward = w[equation.rows] * equation.state_jacobian_action(given, u, v)
        backward = v[equation.rows] * equation.state_jacobian_action(given, u, w)
        gap, terms = allreduce_sum(np.array([np.sum(forward - backward), np.abs(forward).sum()]), equation.comm)
    return bool(abs(gap) <= ASYMMETRY * terms)


def _has_interior_facets(form: Any) -> bool:
    """Return whether a form, or a term of a sum, couples the cells on the two sides of a facet."""
    integrals = [each for _, term in terms_of(form) if hasattr(term, "integrals") for each in term.integrals()]
    return any(integral.integral_type().startswith("interior_facet") for integral in integrals)


def _row_entries(rows: Space, columns: Space, across_facets: bool) -> float:
    """Return the mean number of entries in a row of a matrix between two spaces, on the rank where it is largest."""
    if rows.scalar or columns.scalar:
        return 1.0
    if columns.mesh is not rows.mesh:  # The cells do not match, so guess about three cells' worth of columns.
        cell_entries = sum(sub.finat_element.space_dimension() for sub, _ in _field_spaces(columns))
        return 3.0 * cell_entries + len(columns.numbers)
    column_patches = [(_patch_incidence(sub, across_facets), sub.block_size) for sub, _ in _field_spaces(columns)]
    entries = float(len(columns.numbers) * rows.size + len(rows.numbers) * (columns.size - len(columns.numbers)))
    for sub, block in _field_spaces(rows):
        patches = _patch_incidence(sub, across_facets)
        nodes = np.flatnonzero(patches.getnnz(axis=0))
        counted = random_stream(0, "rows").permutation(nodes)[:COUNTED_ROWS]
        around = patches[:, counted].T
        reached = sum(width * (around @ others).nnz for others, width in column_patches)
        entries += (block.stop - block.start) * reached / max(len(counted), 1)
    return max(rows.comm.allgather(entries / rows.size))


def _field_spaces(space: Space) -> list[tuple[Any, slice]]:
    """Return the sub-spaces that are not "R", each with its slice."""
    pairs = zip(space.V.subspaces, space.blocks, strict=True)
    return [pair for index, pair in enumerate(pairs) if index not in space.numbers]


def _patch_incidence(V: Any, across_facets: bool) -> sp.csr_matrix:
    """Return a row for each of this rank's cells, or pairs of neighbours, that marks the nodes that it couples."""
    nodes = _node_lists(V, across_facets)
    starts = nodes.shape[1] * np.arange(len(nodes) + 1)
    marks = np.ones(nodes.size, dtype=bool)
    return sp.csr_matrix((marks, nodes.ravel(), starts), shape=(len(nodes), nodes.max(initial=0) + 1))


def _node_lists(V: Any, across_facets: bool) -> Array:
    """Return the nodes of each cell, or interior facet, in all layers. Firedrake lists only the bottom layer."""
    node_map = V.interior_facet_node_map() if across_facets else V.cell_node_map()
    nodes = np.array(node_map.values_with_halo)
    if not V.extruded:
        return nodes
    layers = np.arange(V.mesh().layers - 1)
    stacked = nodes[:, None, :] + layers[:, None] * node_map.offset
    return stacked.reshape(-1, nodes.shape[1])
