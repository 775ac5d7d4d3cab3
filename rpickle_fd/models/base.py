"""What an inversion asks of a model, whether it is a steady one, an evolution, or several experiments."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from typing import Any, Self

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..arrays import Array
from ..data.measurements import Measurements
from ..data.timeline import Timeline
from ..equations.solver_options import SolverOptions
from ..errors import InputError, SolveError, warn
from ..parallel.agreement import require_same
from ..parallel.team import Team
from ..spaces.space import Space
from ..spaces.unknowns import Unknowns
from .footprint import Footprint, footprint_of
from .reading.reading import NO_OVERRIDES, Description, Overrides, Reading
from .reading.snapshot import Snapshot
from .reading.track import Context, Track
from .solution import Solution
from .steady import SteadyEquation
from .validation import checked_bcs, require_state


@dataclass(frozen=True, eq=False)
class StateLayout:
    """One experiment's state is ``u[place]``: a Function in ``space``, or one for each of ``times``, end to end."""

    space: Space
    place: slice
    times: Array | None = None
    function: fd.Function | None = None


class AnyModel(ABC):
    """Arrays y hold the ``unknowns``, and arrays u the ``states``. Every method is collective.

    Each call reads the user's objects as they then are, unless this is the copy that :meth:`frozen` gives.
    """

    unknowns: Unknowns
    states: list[StateLayout]
    #: Whether the user gave a list of models, and so gets a list of states.
    lists_states = False

    _is_frozen = False
    _reading: Reading

    @property
    @abstractmethod
    def _experiments(self) -> Sequence[Description]: ...

    @abstractmethod
    def _lay_out(self) -> None:
        """Make the spaces, the ``unknowns`` and the ``states``, for the meshes as they are."""

    @abstractmethod
    def located(self, data: Any, label: str = "state_data") -> Measurements:
        """Measurements of the states, and derived ones."""

    def frozen(self, solver_parameters: Mapping[str, Any] | None = None, options_prefix: str | None = None) -> Self:
        """A copy that keeps the user's objects as they are now, with these forward options if there are any."""
        if not self.unknowns.size:
            raise InputError("the list of unknowns is empty")
        if self._is_frozen and not solver_parameters and not options_prefix:
            return self
        if not self._is_frozen:
            self._follow_mesh()
        earlier = self._reading.overrides
        model = copy.copy(self)
        overrides = Overrides(solver_parameters or earlier.parameters, earlier.prefix or options_prefix)
        model._read(overrides, self._reading.snapshot if self._is_frozen else None)
        model._is_frozen = True
        return model

    #: Its name in earlier releases.
    reconnected = frozen

    @property
    def parameter_space(self) -> Any:
        """The space of the unknown. For a list it is the unknowns, which have a space's ``size`` and ``function``."""
        return self.unknowns if self.unknowns.listed else self.unknowns.items[0].space

    @property
    def comm(self) -> MPI.Comm:
        return self.states[0].space.comm

    @property
    def state_size(self) -> int:
        return self.states[-1].place.stop

    @property
    def initial_state(self) -> Array:
        """The first guess of u."""
        return np.concatenate([track.first_guess() for track in self._current().tracks])

    @property
    def derivatives(self) -> str:
        """``"pyadjoint"`` if any residual is taped, and else ``"ufl"``."""
        return "pyadjoint" if any(track.derivatives == "pyadjoint" for track in self._reading.tracks) else "ufl"

    @property
    def factored(self) -> bool:
        """Whether a Jacobian is factored, which it is unless the options name another preconditioner."""
        return any(track.context.options.factored for track in self._reading.tracks)

    @property
    def solver_parameters(self) -> list[Mapping[str, Any]]:
        """The options of each experiment's forward solves, those from the command line included."""
        return [track.context.options.given for track in self._reading.tracks]

    @property
    def steady(self) -> SteadyEquation | None:
        """The one equation that is the whole model, if there is one."""
        return None

    def solution(self, y: Array, guess: Array | None = None, source: Array | None = None) -> Solution:
        """The states for the parameter ``y``, with their derivatives. A ``guess`` is the u of a solution nearby."""
        reading = self._current()
        if self._is_frozen:
            reading.snapshot.require_unmoved_mesh()
        self._require_same(parameters=y, guesses=guess, sources=source)
        if np.shape(y) != (self.unknowns.size,):
            raise InputError(f"the parameter must be an array of {self.unknowns.size} values, not shape {np.shape(y)}")
        return Solution(reading.chain, y, guess, source)

    def state_at(self, number: int, y: Array, u: Array, time: float | None) -> Array:
        """That of one experiment at ``time``, by default its last. Past the last it is a forecast."""
        return self._current().state_at(number, y, u, time)

    def at_time(self, y: Array, u: Array, time: float | None) -> AbstractContextManager[list[Array]]:
        """Gives each experiment's state. Inside, the user's time, step and previous state are those of that time."""
        return self._current().at_time(y, u, time)

    def signature(self, y: Array, u: Array) -> dict[str, Array]:
        """Numbers by which the model can be recognized, from arbitrary fields. Their names suit a message."""
        reading = self._current()
        values = reading.chain.split(y, u)
        record: dict[str, Array] = {}
        for number, track in enumerate(reading.tracks):
            which = f" of experiment {number}" if self.lists_states else ""
            record |= {name + which: numbers for name, numbers in track.signature(values).items()}
        return record

    def footprints(self) -> list[Footprint]:
        """The sizes of each experiment's equation, and of what a solution holds for it. Nothing is solved."""
        reading = self._current()
        return [footprint_of(track, reading.chain) for track in reading.tracks]

    def sweep_timers(self) -> list[Callable[[], tuple[float, int]]]:
        """For each taped residual, what gives the time of a sweep and the sweeps of a Jacobian; 0 for one a column."""
        return [timer for track in self._current().tracks for timer in track.sweep_timers()]

    def require_same_on(self, ensemble: fd.Ensemble | None) -> None:
        """Refuse coefficients and conditions that differ between the members."""
        if ensemble is not None:
            self._current().require_same_on(ensemble)

    def notes(self) -> list[str]:
        """The warnings that reading and solving the model have given, for the diagnostics."""
        return list(self._reading.notes.messages)

    def notes_at(self, y: Array, u: Array | None) -> list[str]:
        """The :meth:`notes`, once the user's own solve has been tried at the MAP ``y``.

        ``u`` is the solution that was reached there step by step, if the state solves the PDE.
        """
        reading = self._current()
        gap = 0.0
        with suppress(SolveError):
            own = Solution(reading.chain, y, judged=True)
            gap = 0.0 if u is None else reading.gap(u, own)
        notes = self.notes()
        if gap:
            notes.append(
                f"the PDE has more than one solution: at the MAP, a solve from your own guess ends {gap:.0%} from the "
                "one that the inversion followed. Give the state a guess near the solution that you mean"
            )
        return notes

    def warn_if_changed(self) -> None:
        """Say that a frozen model goes on with values that the user has since replaced."""
        if self._is_frozen and self._reading.snapshot.coefficients_have_changed():
            warn(
                "a coefficient, a condition or the initial state has changed since this posterior was made, and it "
                "goes on with the old one. For the new one, save the posterior and use load(folder, model)",
                self.comm,
            )

    def team(self, ensemble: fd.Ensemble | None) -> Team:
        """The ranks that share work on this model, each by itself."""
        return Team(self.comm, ensemble)

    def members(self, ensemble: fd.Ensemble | None) -> Team:
        """The same ranks, with those that share a mesh working as one, as :meth:`solution` needs."""
        return Team(self.comm, ensemble, whole_meshes=True)

    def _read(self, overrides: Overrides = NO_OVERRIDES, snapshot: Snapshot | None = None) -> None:
        self._reading = Reading(self._experiments, self.unknowns, overrides, snapshot)

    def _current(self) -> Reading:
        """The last reading, unless the user has changed something since."""
        if not self._is_frozen and self._reading.snapshot.is_outdated():
            self._follow_mesh()
            self._read()
        return self._reading

    def _require_same(self, **arrays: object) -> None:
        """Refuse the arguments of a user's call if they differ between the ranks of the mesh."""
        if not self._is_frozen:
            require_same(self.comm, arrays)

    def _follow_mesh(self) -> None:
        if self._reading.snapshot.mesh_has_moved():
            self._lay_out()
            self._read()


class Experiment(AnyModel):
    """A model with one state. A new kind of model is a subclass that says how it becomes a :class:`Track`."""

    timeline: Timeline | None = None
    previous: fd.Function | None = None
    #: The user's Constants for each step's end and length.
    time_constant: Any = None
    step_constant: Any = None

    def __init__(self, parameter: Any, state: fd.Function, bcs: Any, options: SolverOptions) -> None:
        self.parameter = parameter
        self.state = state
        self.options = options
        require_state(state, parameter)
        self._lay_out()
        self.bcs = checked_bcs(bcs, state)

    @abstractmethod
    def track(self, context: Context) -> Track:
        """Read the user's objects into steps."""

    def _read_first(self) -> None:
        """So that what is wrong is said when the model is made. Each later call reads again."""
        self._read()
        self.as_made = self._reading.snapshot

    def located(self, data: Any, label: str = "state_data") -> Measurements:
        return self._current().located(0, data, label)

    @property
    def _experiments(self) -> Sequence[Description]:
        return [self]

    def _lay_out(self) -> None:
        self.unknowns = Unknowns(self.parameter)
        self.state_space = Space(self.state.function_space())
        times = None if self.timeline is None else self.timeline.times
        size = self.state_space.size * (1 if times is None else len(times))
        self.states = [StateLayout(self.state_space, slice(0, size), times, self.state)]
