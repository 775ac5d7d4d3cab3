"""Derived measurements of a model: integrals and point values of expressions, steady or at given times."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from ufl.algorithms import expand_derivatives
from ufl.domain import extract_domains

from rpickle_fd.forward.derivatives import DerivedQuantity, HessianAction
from rpickle_fd.forward.forms.point_values import PointValues
from rpickle_fd.forward.forms.variables import StepInputs, TimeLevel, Variable
from rpickle_fd.forward.graph.graph import BlockLayout, ComputeGraph, Edge, ValueId, read_edges
from rpickle_fd.forward.operations.assembly import AssembledFunctional
from rpickle_fd.forward.spaces.points import MeshPoints, NodePoints
from rpickle_fd.forward.timeline import Timeline
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from .subgraph import Subgraph


@dataclass(frozen=True, eq=False)
class QuantityFactory:
    """Makes the derived measurements of one ``subgraph``. Each reads what the form would read at its time."""

    subgraph: Subgraph
    graph: ComputeGraph

    @property
    def timeline(self) -> Timeline | None:
        return self.subgraph.own.timeline

    def point_values(self, expression: Any, cloud: MeshPoints | NodePoints, when: Array) -> DerivedQuantity:
        """Return the values of a scalar ``expression`` at the points of ``cloud``, each at its time in ``when``."""
        substitution = self.subgraph.substitution
        ours = self._substitute(expression)
        self.subgraph.require_pointwise(ours)
        levels = self._time_levels(when)
        times = np.array([each.time for each in levels])
        lengths = np.array([each.length for each in levels])
        by_point = {substitution.clock.time: times, substitution.clock.length: lengths}
        spread = partial(self._spread, times)
        points = PointValues(ours, cloud, substitution.within(ours).items, spread, by_point)
        return _PointQuantity(points, self.graph, len(when))

    def integral(self, form: Any, when: Array) -> DerivedQuantity:
        """Return the values of a 0-form, one for each time in ``when``."""
        substitution = self.subgraph.substitution
        ours = expand_derivatives(self._substitute(form))
        if ours.base_form_operators():
            raise InputError("an Integral must be a plain form, with no operator such as interpolate")
        by_mesh = defaultdict(list)
        for integral in ours.integrals():
            _require_one_mesh(integral)
            by_mesh[integral.ufl_domain()].append(integral)
        variables = substitution.within(ours)
        functionals = [AssembledFunctional(ufl.Form(integrals), variables) for integrals in by_mesh.values()]
        rows = [(substitution.edges(variables.items, each.time), each) for each in self._time_levels(when)]
        return _IntegralQuantity(functionals, rows, self.graph)

    def _substitute(self, expression: Any) -> Any:
        """Return ``expression`` in private variables, and refuse it if it has none."""
        ours = self.subgraph.substitute(expression)
        if not self.subgraph.substitution.within(ours).items:
            raise InputError("a measured expression or Integral contains neither the state nor an unknown of its model")
        return ours

    def _time_levels(self, when: Array) -> list[TimeLevel]:
        """Return the time and the step length for each time in ``when``."""
        timeline = self.timeline
        if timeline is None:
            return [TimeLevel()] * len(when)
        timeline.require_within(when)
        distinct = {
            time: TimeLevel(time, timeline.length_of(timeline.step_at(time))) for time in np.unique(when).tolist()
        }
        return [distinct[time] for time in when.tolist()]

    def _spread(self, times: Array, variable: Variable, matrix: sp.csr_matrix) -> dict[BlockLayout, sp.csr_matrix]:
        """Return ``matrix`` as matrices that act on y and on u, where each row reads ``variable`` at its time."""
        substitution = self.subgraph.substitution
        if not substitution.roles[variable].varies:
            times = np.zeros(len(times))
        groups = [np.flatnonzero(times == time) for time in np.unique(times)]
        edges = [substitution.edges([variable], times[rows[0]])[variable] for rows in groups]
        order = np.argsort(np.concatenate(groups))
        result = {}
        for places in (self.graph.unknowns, self.graph.states):
            blocks = [places.spread(matrix[rows], edge) for rows, edge in zip(groups, edges, strict=True)]
            if any(value in places.slices for value in edges[0].terms):
                result[places] = sp.vstack(blocks, format="csr")[order]
        return result


@dataclass(frozen=True, eq=False)
class _PointQuantity:
    """``count`` point values of an expression, as a :class:`DerivedQuantity` of y and u."""

    points: PointValues[BlockLayout]
    graph: ComputeGraph
    count: int

    def values(self, y: Array, u: Array) -> Array:
        return self.points.values(self._by_layout(y, u))

    def jacobian(self, y: Array, u: Array) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        arrays = self._by_layout(y, u)
        blocks = self.points.jacobian(arrays)
        of_y, of_u = (blocks.get(places, sp.csr_matrix((self.count, places.size))) for places in arrays)
        return of_y, of_u

    def hvp(self, y: Array, u: Array, weights: Array) -> HessianAction:
        hessian = self.points.hvp(self._by_layout(y, u), weights)

        def apply(dy: Array, du: Array) -> tuple[Array, Array]:
            changes = self._by_layout(dy, du)
            products = hessian(changes)
            on_y, on_u = (products.get(places, 0 * change) for places, change in changes.items())
            return on_y, on_u

        return apply

    def _by_layout(self, y: Array, u: Array) -> dict[BlockLayout, Array]:
        return {self.graph.unknowns: y, self.graph.states: u}


@dataclass(frozen=True, eq=False)
class _IntegralQuantity:
    """An integral at several times, as a :class:`DerivedQuantity` of y and u.

    Attributes:
        functionals: the terms of the integral, one for each mesh.
        rows: for each value, the edges that read its variables, and its time.
    """

    functionals: Sequence[AssembledFunctional]
    rows: Sequence[tuple[Mapping[Variable, Edge], TimeLevel]]
    graph: ComputeGraph

    def values(self, y: Array, u: Array) -> Array:
        return np.array([sum(each.value(given)[0] for each in self.functionals) for _, given in self._inputs(y, u)])

    def jacobian(self, y: Array, u: Array) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        gradients = [
            [(each.jacobian(by, given), edges[by]) for each in self.functionals for by in each.inputs]
            for edges, given in self._inputs(y, u)
        ]

        def block(places: BlockLayout) -> sp.csr_matrix:
            zero = sp.csr_matrix((1, places.size))
            return sp.vstack([sum((places.spread(*term) for term in terms), zero) for terms in gradients], format="csr")

        return block(self.graph.unknowns), block(self.graph.states)

    def hvp(self, y: Array, u: Array, weights: Array) -> HessianAction:
        terms = [
            (weight, edges, functional.second_derivatives(given, edges))
            for weight, (edges, given) in zip(weights, self._inputs(y, u), strict=True)
            for functional in self.functionals
        ]

        def apply(dy: Array, du: Array) -> tuple[Array, Array]:
            changes = self.graph.split(dy, du)
            totals: dict[ValueId, Array] = {}
            for weight, edges, hessian in terms:
                for variable, product in hessian(read_edges(edges, changes)).items():
                    edges[variable].add_transposed(weight * product, totals)
            return self.graph.joined(totals, dy.shape[1:])

        return apply

    def _inputs(self, y: Array, u: Array) -> list[tuple[Mapping[Variable, Edge], StepInputs]]:
        """Return the edges of each row, and the values that they read from ``y`` and ``u``."""
        values = self.graph.split(y, u)
        return [(edges, StepInputs(read_edges(edges, values), each)) for edges, each in self.rows]


def _require_one_mesh(integral: ufl.Integral) -> None:
    """Refuse an integral with a known Function on a mesh that its measure does not reach."""
    reached = {integral.ufl_domain(), *integral.extra_domain_integral_type_map()}
    if not set(extract_domains(integral.integrand())) <= reached:
        raise InputError("an Integral holds a known Function on another mesh than its measure's: interpolate it first")
