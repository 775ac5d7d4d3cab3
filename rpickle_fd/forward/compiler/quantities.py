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
from rpickle_fd.forward.forms.variables import Given, Moment, Variable
from rpickle_fd.forward.graph.graph import Chain, Link, Places, Value, read_all
from rpickle_fd.forward.operations.assembly import Functional
from rpickle_fd.forward.spaces.points import Cloud, Nodes
from rpickle_fd.forward.timeline import Timeline
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from .subgraph import Track


@dataclass(frozen=True, eq=False)
class QuantityFactory:
    """Makes the derived measurements of one ``track``. They read what its form would at their time."""

    track: Track
    chain: Chain

    @property
    def timeline(self) -> Timeline | None:
        return self.track.own.timeline

    def point_values(self, expression: Any, cloud: Cloud | Nodes, when: Array) -> DerivedQuantity:
        substitution = self.track.substitution
        ours = self._rewritten(expression)
        self.track.require_pointwise(ours)
        moments = self._moments(when)
        times = np.array([moment.time for moment in moments])
        by_point = {
            substitution.clock.time: times,
            substitution.clock.length: np.array([moment.length for moment in moments]),
        }
        spread = partial(self._spread, times)
        points = PointValues(ours, cloud, substitution.within(ours).items, spread, by_point)
        return _AtPoints(points, self.chain, len(when))

    def integral(self, form: Any, when: Array) -> DerivedQuantity:
        substitution = self.track.substitution
        ours = expand_derivatives(self._rewritten(form))
        if ours.base_form_operators():
            raise InputError("an Integral must be a plain form, with no operator such as interpolate")
        by_mesh = defaultdict(list)
        for integral in ours.integrals():
            _require_one_mesh(integral)
            by_mesh[integral.ufl_domain()].append(integral)
        variables = substitution.within(ours)
        functionals = [Functional(ufl.Form(integrals), variables) for integrals in by_mesh.values()]
        rows = [(substitution.links(variables.items, moment.time), moment) for moment in self._moments(when)]
        return _Integrals(functionals, rows, self.chain)

    def _rewritten(self, expression: Any) -> Any:
        ours = self.track.private(expression)
        if not self.track.substitution.within(ours).items:
            raise InputError("a measured expression or Integral contains neither the state nor an unknown of its model")
        return ours

    def _moments(self, when: Array) -> list[Moment]:
        timeline = self.timeline
        if timeline is None:
            return [Moment()] * len(when)
        timeline.require_within(when)
        moments = {time: Moment(time, timeline.length_of(timeline.step_at(time))) for time in np.unique(when).tolist()}
        return [moments[time] for time in when.tolist()]

    def _spread(self, times: Array, variable: Variable, matrix: sp.csr_matrix) -> dict[Places, sp.csr_matrix]:
        """Each row of ``matrix`` reads ``variable`` at its own time. The result acts on y and on u."""
        substitution = self.track.substitution
        if not substitution.roles[variable].varies:
            times = np.zeros(len(times))
        groups = [np.flatnonzero(times == time) for time in np.unique(times)]
        links = [substitution.links([variable], times[rows[0]])[variable] for rows in groups]
        order = np.argsort(np.concatenate(groups))
        result = {}
        for places in (self.chain.unknowns, self.chain.states):
            blocks = [places.spread(matrix[rows], link) for rows, link in zip(groups, links, strict=True)]
            if any(value in places.of for value in links[0].shares):
                result[places] = sp.vstack(blocks, format="csr")[order]
        return result


@dataclass(frozen=True, eq=False)
class _AtPoints:
    """``count`` point values, as functions of y and u."""

    points: PointValues[Places]
    chain: Chain
    count: int

    def values(self, y: Array, u: Array) -> Array:
        return self.points.values(self._named(y, u))

    def jacobian(self, y: Array, u: Array) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        arrays = self._named(y, u)
        blocks = self.points.jacobian(arrays)
        of_y, of_u = (blocks.get(places, sp.csr_matrix((self.count, places.size))) for places in arrays)
        return of_y, of_u

    def hvp(self, y: Array, u: Array, weights: Array) -> HessianAction:
        hessian = self.points.hvp(self._named(y, u), weights)

        def apply(dy: Array, du: Array) -> tuple[Array, Array]:
            changes = self._named(dy, du)
            products = hessian(changes)
            on_y, on_u = (products.get(places, 0 * change) for places, change in changes.items())
            return on_y, on_u

        return apply

    def _named(self, y: Array, u: Array) -> dict[Places, Array]:
        return {self.chain.unknowns: y, self.chain.states: u}


@dataclass(frozen=True, eq=False)
class _Integrals:
    """The sum of ``functionals``, one for each mesh, for each of ``rows``."""

    functionals: Sequence[Functional]
    rows: Sequence[tuple[Mapping[Variable, Link], Moment]]
    chain: Chain

    def values(self, y: Array, u: Array) -> Array:
        return np.array([sum(each.value(given)[0] for each in self.functionals) for _, given in self._inputs(y, u)])

    def jacobian(self, y: Array, u: Array) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        gradients = [
            [(each.jacobian(by, given), links[by]) for each in self.functionals for by in each.inputs]
            for links, given in self._inputs(y, u)
        ]

        def block(places: Places) -> sp.csr_matrix:
            zero = sp.csr_matrix((1, places.size))
            return sp.vstack([sum((places.spread(*term) for term in terms), zero) for terms in gradients], format="csr")

        return block(self.chain.unknowns), block(self.chain.states)

    def hvp(self, y: Array, u: Array, weights: Array) -> HessianAction:
        terms = [
            (weight, links, functional.second_derivatives(given, links))
            for weight, (links, given) in zip(weights, self._inputs(y, u), strict=True)
            for functional in self.functionals
        ]

        def apply(dy: Array, du: Array) -> tuple[Array, Array]:
            changes = self.chain.split(dy, du)
            totals: dict[Value, Array] = {}
            for weight, links, hessian in terms:
                for variable, product in hessian(read_all(links, changes)).items():
                    links[variable].add_back(weight * product, totals)
            return self.chain.joined(totals, dy.shape[1:])

        return apply

    def _inputs(self, y: Array, u: Array) -> list[tuple[Mapping[Variable, Link], Given]]:
        values = self.chain.split(y, u)
        return [(links, Given(read_all(links, values), moment)) for links, moment in self.rows]


def _require_one_mesh(integral: ufl.Integral) -> None:
    reached = {integral.ufl_domain(), *integral.extra_domain_integral_type_map()}
    if not set(extract_domains(integral.integrand())) <= reached:
        raise InputError("an Integral holds a known Function on another mesh than its measure's: interpolate it first")
