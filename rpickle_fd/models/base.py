"""What an inversion asks of a model: of a steady one, an evolution, or several experiments."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd

from ..arrays import Array
from ..data.measurements import Measurements
from ..equations.solution import Solution
from ..parallel.team import Team
from ..spaces.space import Space
from ..spaces.unknowns import Unknowns
from .steady import SteadyEquation


@dataclass(frozen=True, eq=False)
class StateLayout:
    """One experiment's state is ``u[place]``: a Function in ``space``, or one for each of ``times``, end to end."""

    space: Space
    place: slice
    times: Array | None = None
    function: fd.Function | None = None


class AnyModel(ABC):
    """Arrays y hold the ``unknowns``, and arrays u the ``states``. Every method is collective."""

    unknowns: Unknowns
    states: list[StateLayout]
    #: The first guess of u.
    initial_state: Array
    derivatives: str
    #: Whether the user gave a list of models, and so gets a list of states.
    lists_states = False

    @property
    def steady(self) -> SteadyEquation | None:
        """The one equation that is the whole model, if there is one."""
        return None

    def frozen(self, solver_parameters: Mapping[str, Any] | None = None, options_prefix: str | None = None) -> Any:
        """A copy that keeps the user's objects as they are now, with these forward options if there are any."""
        if getattr(self, "_frozen", False) and not solver_parameters and not options_prefix:
            return self
        model = self.reconnected(solver_parameters, options_prefix)
        model._frozen = True
        return model

    def sweep_timers(self) -> list[Callable[[], tuple[float, int]]]:
        """For each taped residual, what gives the time of a sweep and the sweeps of a Jacobian; 0 for one a column."""
        models = getattr(self, "models", [self])
        return [model.sweep_seconds for model in models if model.derivatives == "pyadjoint"]

    def require_same_on(self, ensemble: fd.Ensemble | None) -> None:
        """Refuse coefficients and conditions that differ between the members."""

    def notes(self) -> list[str]:
        """The warnings that reading the user's objects gave, for the diagnostics."""
        return []

    @property
    def parameter_space(self) -> Any:
        """The space of the unknown. For a list it is the unknowns, which have a space's ``size`` and ``function``."""
        return self.unknowns if self.unknowns.listed else self.unknowns.items[0].space

    @property
    def comm(self) -> Any:
        return self.states[0].space.comm

    @property
    def state_size(self) -> int:
        return self.states[-1].place.stop

    @property
    @abstractmethod
    def factored(self) -> bool:
        """Whether the PDE's Jacobian is factored, which it is unless the options name another preconditioner."""

    @abstractmethod
    def reconnected(self, solver_parameters: Mapping[str, Any] | None, options_prefix: str | None) -> Any:
        """A copy that reads the form's other coefficients afresh, with these forward options if there are any."""

    @abstractmethod
    def solution(self, y: Array, guess: Array | None = None, source: Array | None = None) -> Solution:
        """The state for the parameter ``y``, with its derivatives. All the ranks of the mesh must ask together."""

    @abstractmethod
    def located(self, data: Any, label: str = "state_data") -> Measurements:
        """Measurements of the state, and derived ones."""

    @abstractmethod
    def signature(self, y: Array, u: Array) -> dict[str, Array]:
        """Numbers by which the model can be recognized, from arbitrary fields. Their names suit a message."""

    def team(self, ensemble: fd.Ensemble | None) -> Team:
        """The ranks that share work on this model, each by itself."""
        return Team(self.comm, ensemble)

    def members(self, ensemble: fd.Ensemble | None) -> Team:
        """The same ranks, with those that share a mesh working as one, as :meth:`solution` needs."""
        return Team(self.comm, ensemble, whole_meshes=True)
