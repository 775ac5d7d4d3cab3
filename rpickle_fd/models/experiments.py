"""Several models, each with its own form and data, that share unknowns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..data.measurements import Measurements
from ..data.readings import Curvature, Derived, summed
from ..equations.solution import Solution
from ..errors import InputError
from ..spaces.unknowns import Unknowns
from .base import AnyModel


class Experiments(AnyModel):
    """The unknowns are those of all the ``models``, in order of first appearance, and the states are end to end."""

    lists_states = True

    def __init__(self, models: Sequence[AnyModel]) -> None:
        self.models = list(models)
        functions = list({id(u.function): u.function for model in models for u in model.unknowns}.values())
        listed = len(functions) > 1 or any(model.unknowns.listed for model in models)
        self.unknowns = Unknowns(functions if listed else functions[0])
        if len({(model.comm.size, model.states[0].space.mesh.geometric_dimension) for model in models}) > 1:
            raise InputError("the experiments' meshes must have the same communicator and number of coordinates")
        self.states, self._views, start = [], [], 0
        for model in models:
            places = [self.unknowns.find(unknown.function, "the models").place for unknown in model.unknowns]
            self._views.append(_View(np.r_[tuple(places)], slice(start, start + model.state_size)))
            self.states.append(replace(model.states[0], place=self._views[-1].u))
            start += model.state_size
        self.initial_state = np.concatenate([model.initial_state for model in models])
        self.derivatives = "pyadjoint" if any(model.derivatives == "pyadjoint" for model in models) else "ufl"

    @property
    def factored(self) -> bool:
        return any(model.factored for model in self.models)

    def reconnected(self, solver_parameters: Mapping[str, Any] | None, options_prefix: str | None) -> "Experiments":
        return Experiments([model.reconnected(solver_parameters, options_prefix) for model in self.models])

    def solution(self, y: Array, guess: Array | None = None, source: Array | None = None) -> "_Solutions":
        guess = self.initial_state if guess is None else guess
        pairs = zip(self.models, self._views, strict=True)
        return _Solutions(y, [(model.solution(y[view.y], guess[view.u]), view) for model, view in pairs])

    def part(self, number: int, y: Array) -> tuple[Any, Array]:
        """One experiment's model and its own parameter."""
        return self.models[number], y[self._views[number].y]

    def located(self, data: Any, label: str = "state_data") -> Measurements:
        data = [None] * len(self.models) if data is None else data
        if not isinstance(data, list | tuple) or len(data) != len(self.models):
            raise InputError(f"{label} must be a list with the data of each of the {len(self.models)} experiments")
        parts, sets = [], 0
        for number, (model, view, given) in enumerate(zip(self.models, self._views, data, strict=True)):
            found = model.located(given, f"{label}[{number}]")
            terms = {id(term): _Within(term, view) for term in found.term if term is not None}
            parts.append(
                replace(
                    found,
                    operator=found.operator @ sp.eye(model.state_size, self.state_size, view.u.start, format="csr"),
                    names=np.array([f"{name} of experiment {number}" for name in found.names], dtype=object),
                    origin=found.origin + sets,
                    experiment=np.full(len(found), number),
                    term=np.array([terms.get(id(term)) for term in found.term], dtype=object),
                )
            )
            sets += len(given) if isinstance(given, list | tuple) else 1
        return Measurements.stacked(parts)

    def signature(self, y: Array, u: Array) -> dict[str, Array]:
        return {
            f"{name} of experiment {number}": values
            for number, (model, view) in enumerate(zip(self.models, self._views, strict=True))
            for name, values in model.signature(y[view.y], u[view.u]).items()
        }


@dataclass(frozen=True, eq=False)
class _View:
    """Where one model's parameter and state are in the whole."""

    y: Array
    u: slice

    def curvature(self, own: Curvature) -> Curvature:
        def apply(dy: Array, du: Array) -> tuple[Array, Array]:
            on_y, on_u = np.zeros_like(dy), np.zeros_like(du)
            on_y[self.y], on_u[self.u] = own(dy[self.y], du[self.u])
            return on_y, on_u

        return apply


@dataclass(frozen=True, eq=False)
class _Within:
    """One model's derived measurements, as functions of the whole."""

    term: Derived
    view: _View

    def values(self, y: Array, u: Array) -> Array:
        return self.term.values(y[self.view.y], u[self.view.u])

    def jacobian(self, y: Array, u: Array) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        of_y, of_u = self.term.jacobian(y[self.view.y], u[self.view.u])
        shift = sp.eye(of_u.shape[1], len(u), self.view.u.start, format="csr")
        return of_y @ sp.identity(len(y), format="csr")[self.view.y], of_u @ shift

    def curvature(self, y: Array, u: Array, weights: Array) -> Curvature:
        return self.view.curvature(self.term.curvature(y[self.view.y], u[self.view.u], weights))


class _Solutions:
    def __init__(self, y: Array, parts: list[tuple[Solution, _View]]) -> None:
        self.y, self._parts, self.u = y, parts, np.concatenate([solution.u for solution, _ in parts])

    def tangent(self, dy: Array, source: Array | None = None) -> Array:
        return np.concatenate([solution.tangent(dy[view.y]) for solution, view in self._parts])

    def adjoint(self, weights: Array, on_source: bool = False) -> tuple[Array, Array | None]:
        on_y = np.zeros((len(self.y), *weights.shape[1:]))
        multipliers = np.zeros(weights.shape) if on_source else None
        for solution, view in self._parts:
            if weights[view.u].any():
                own, multiplier = solution.adjoint(weights[view.u], on_source)
                on_y[view.y] += own
                if multipliers is not None:
                    multipliers[view.u] = multiplier
        return on_y, multipliers

    def curvature(self, multiplier: Array) -> Curvature:
        return summed([view.curvature(solution.curvature(multiplier[view.u])) for solution, view in self._parts])

    def error(self) -> Array:
        return np.concatenate([solution.error() for solution, _ in self._parts])
