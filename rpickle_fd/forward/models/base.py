"""What an inversion asks of a model, whether it is a steady one, an evolution, a program, or several experiments."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import firedrake as fd
import numpy as np
from mpi4py import MPI

from rpickle_fd.forward.compiler.compiled_model import CompiledModel
from rpickle_fd.forward.compiler.quantities import QuantityFactory
from rpickle_fd.forward.compiler.scope import ExperimentSpec
from rpickle_fd.forward.compiler.snapshot import Snapshot
from rpickle_fd.forward.compiler.subgraph import CompileContext, Subgraph
from rpickle_fd.forward.equations.equation import Equation
from rpickle_fd.forward.equations.linear.stopwatch import Stopwatch
from rpickle_fd.forward.graph.graph import ValueArrays
from rpickle_fd.forward.graph.memory import EquationSize, explicit_bytes, value_bytes
from rpickle_fd.forward.graph.solution import ForwardSolution
from rpickle_fd.forward.solver_options import SolverOptions
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.forward.spaces.unknowns import Unknowns
from rpickle_fd.forward.timeline import Timeline
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError, SolveError
from rpickle_fd.runtime.mpi.consistency import require_same
from .steady import SteadyEquation
from .validation import checked_bcs, require_state


@dataclass(frozen=True, eq=False)
class StateLayout:
    """One experiment's state is ``u[place]``: a Function in ``space``, or one for each of ``times``, end to end.

    If a sample keeps only some of those, ``kept`` has their numbers.
    """

    space: Space
    place: slice
    times: Array | None = None
    function: fd.Function | None = None
    kept: Array | None = None

    @property
    def kept_size(self) -> int:
        return self.place.stop - self.place.start if self.kept is None else len(self.kept) * self.space.size


def end_to_end(states: Sequence[StateLayout]) -> list[StateLayout]:
    """The same states, each placed after the one before."""
    placed = []
    start = 0
    for state in states:
        size = state.space.size * (1 if state.times is None else len(state.times))
        placed.append(replace(state, place=slice(start, start + size)))
        start += size
    return placed


def kept_entries(states: Sequence[StateLayout]) -> Array | None:
    """Those of u that a sample keeps, or None if it keeps all."""
    if all(state.kept is None for state in states):
        return None
    entries = []
    for state in states:
        starts = np.arange(state.place.start, state.place.stop, state.space.size)
        kept = starts if state.kept is None else starts[state.kept]
        entries.append(np.add.outer(kept, np.arange(state.space.size)).ravel())
    return np.concatenate(entries)


class ForwardModel(ABC):
    """Arrays y hold the ``unknowns``, and arrays u the ``states``. Every method is collective.

    Each call reads the user's objects as they then are, unless this is the copy that :meth:`frozen` gives.
    """

    unknowns: Unknowns
    states: list[StateLayout]
    #: Whether the user gave a list of models or of states, and so gets a list of states.
    lists_states = False

    _is_frozen = False
    _compiled: CompiledModel

    @property
    @abstractmethod
    def _experiments(self) -> Sequence[ExperimentSpec]: ...

    @abstractmethod
    def _build_layout(self) -> None:
        """Make the spaces, the ``unknowns`` and the ``states``, for the meshes as they are."""

    def quantity_factory(self, number: int) -> QuantityFactory:
        """Return the factory of integrals and point values of expressions in state ``number``."""
        compiled = self._up_to_date()
        return QuantityFactory(compiled.subgraphs[number], compiled.graph)

    def independent_copy(self) -> Self:
        """Return a frozen copy with solvers of its own. A solver's last digits depend on what it has solved before."""
        frozen = self.frozen()
        model = copy.copy(frozen)
        model._compile(frozen._compiled.overrides, frozen._compiled.snapshot)
        return model

    def frozen(self, solver_parameters: Mapping[str, Any] | None = None, options_prefix: str | None = None) -> Self:
        """A copy that keeps the user's objects as they are now, with these forward options if there are any."""
        if not self.unknowns.size:
            raise InputError("the list of unknowns is empty")
        if self._is_frozen and not solver_parameters and not options_prefix:
            return self
        if not self._is_frozen:
            self._follow_mesh()
            for equation in self._equations:
                equation.forget_factors()  # The copy makes its own.
        model = copy.copy(self)
        overrides = self._compiled.overrides.overridden(solver_parameters, options_prefix)
        model._compile(overrides, self._compiled.snapshot if self._is_frozen else None)
        for subgraph in () if self._is_frozen else model._compiled.subgraphs:
            subgraph.require_unambiguous()
        model._is_frozen = True
        return model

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
        return np.concatenate([subgraph.first_guess() for subgraph in self._up_to_date().subgraphs])

    @property
    def derivatives(self) -> str:
        """``"pyadjoint"`` if any residual is taped, and else ``"ufl"``."""
        return "pyadjoint" if any(each.derivatives == "pyadjoint" for each in self._compiled.subgraphs) else "ufl"

    @property
    def is_recorded(self) -> bool:
        """Whether it has a program, which :meth:`require_faithful` can run."""
        return any(subgraph.is_recorded for subgraph in self._compiled.subgraphs)

    @property
    def factored(self) -> bool:
        """Whether a Jacobian is factored, which it is unless the options name another preconditioner."""
        return any(equation.setting.options.factored for equation in self._equations)

    @property
    def solver_parameters(self) -> list[Mapping[str, Any]]:
        """The options of each equation's forward solves, those from the command line included."""
        return [equation.setting.options.given for equation in self._equations]

    @property
    def steady(self) -> SteadyEquation | None:
        """The one equation that is the whole model, if there is one."""
        return None

    def solution(
        self, y: Array, guess: Array | ForwardSolution | None = None, source: Array | None = None
    ) -> ForwardSolution:
        """The states for the parameter ``y``, with their derivatives. A ``guess`` is a solution nearby, or its u."""
        compiled = self._up_to_date()
        if self._is_frozen:
            compiled.snapshot.require_unmoved_mesh()
        else:
            guessed = guess.u if isinstance(guess, ForwardSolution) else guess
            require_same(self.comm, {"parameters": y, "guesses": guessed, "sources": source})
        if np.shape(y) != (self.unknowns.size,):
            raise InputError(f"the parameter must be an array of {self.unknowns.size} values, not shape {np.shape(y)}")
        return compiled.solution(y, guess, source)

    def state_at(self, number: int, y: Array, u: Array, time: float | None) -> Array:
        """That of one experiment at ``time``, by default its last. Past the last it is a forecast."""
        return self._up_to_date().state_at(number, y, u, time)

    def at_time(self, y: Array, u: Array, time: float | None) -> AbstractContextManager[list[Array]]:
        """Gives each experiment's state. Inside, the user's unknowns, states and clocks are those of that time."""
        return self._up_to_date().at_time(y, u, time)

    def signature(self, y: Array, u: Array) -> dict[str, Array]:
        """Numbers by which the model can be recognized, from arbitrary fields. Their names suit a message."""
        compiled = self._up_to_date()
        values = compiled.graph.split(y, u)
        record: dict[str, Array] = {}
        for number, subgraph in enumerate(compiled.subgraphs):
            which = f" of experiment {number}" if self.lists_states else ""
            record |= {name + which: numbers for name, numbers in subgraph.signature(values).items()}
        return record

    def footprints(self) -> list[EquationSize]:
        """The sizes of each equation, and of what a solution holds for it. Nothing is solved."""
        return self._up_to_date().footprints

    def stopwatches(self) -> list[Stopwatch]:
        """That of each equation's iterative solves, in the order of the :meth:`footprints`."""
        return [equation.stopwatch for equation in self._equations]

    def other_bytes(self) -> float:
        """What a solution holds for the steps that are not equations."""
        graph = self._up_to_date().graph
        others = [step for step in graph.steps if not isinstance(step.operation, Equation)]
        return value_bytes(others) + explicit_bytes(graph)

    @property
    def budget(self) -> float:
        """The bytes that a solution keeps at most. It makes the rest again when that is needed."""
        return self._compiled.budget

    def fit_into(self, limit: float | None, comm: MPI.Comm) -> None:
        """Set the ``budget`` from the user's ``limit`` for a rank, or from the memory of the ranks of ``comm``."""
        self._compiled.fit_into(limit, comm)

    def require_faithful(self, y: Array, where: str, measured: Callable[[Array], Array]) -> None:
        """Raise :class:`InputError` if a user's program does something else for ``y`` than the chain does.

        ``measured`` gives the readings of a u, over their noise.
        """
        compiled = self._up_to_date()
        places = compiled.graph.states

        def distance(states: ValueArrays) -> float:
            ours = self.solution(y).u
            theirs = places.joined({**places.split(ours), **states})
            return float(np.linalg.norm(measured(theirs) - measured(ours)))

        for subgraph in compiled.subgraphs:
            subgraph.check_user_code(compiled.graph, y, where, distance)

    def require_visible(self, form: Any, ours: Collection[fd.Function], thorough: bool) -> None:
        """Refuse a user's ``form`` that holds, beside ``ours``, what a program changes. If ``thorough``, run it."""
        self._compiled.subgraphs[-1].scope.require_visible(form, ours, thorough)

    def sweep_timers(self) -> list[Callable[[], tuple[float, int]]]:
        """For each taped residual, what gives the time of a sweep and the sweeps of a Jacobian; 0 for one a column."""
        return [timer for subgraph in self._up_to_date().subgraphs for timer in subgraph.sweep_timers()]

    def require_same_on(self, ensemble: fd.Ensemble | None) -> None:
        """Refuse coefficients and conditions that differ between the members."""
        if ensemble is not None:
            self._up_to_date().require_same_on(ensemble)

    def notes(self) -> list[str]:
        """The warnings that reading and solving the model have given, for the diagnostics."""
        return list(self._compiled.notes.messages)

    def notes_at(self, y: Array, u: Array | None) -> list[str]:
        """The :meth:`notes`, once the user's own solve has been tried at the MAP ``y``.

        ``u`` is the solution that was reached there step by step, if the state solves the PDE.
        """
        compiled = self._up_to_date()
        gap = 0.0
        with suppress(SolveError):
            own = compiled.solution(y, verify=True)
            gap = 0.0 if u is None else compiled.largest_difference(u, own)
        notes = self.notes()
        if gap:
            notes.append(
                f"the PDE has more than one solution: at the MAP, a solve from your own guess ends {gap:.0%} from the "
                "one that the inversion followed. Give the state a guess near the solution that you mean"
            )
        return notes

    def require_unchanged(self) -> None:
        """Refuse a new solve of a frozen model whose values the user has since replaced, since either may be meant."""
        if self._is_frozen and self._compiled.snapshot.coefficients_have_changed():
            raise InputError(
                "a coefficient, a condition or the initial state has changed since this posterior was made. To solve "
                "with the old value, set it back. For the new one, save the posterior and use load(folder, model)"
            )

    @property
    def _equations(self) -> list[Equation]:
        return [equation for subgraph in self._compiled.subgraphs for equation in subgraph.equations()]

    def _compile(self, overrides: SolverOptions | None = None, snapshot: Snapshot | None = None) -> None:
        self._compiled = CompiledModel(self._experiments, self.unknowns, overrides or SolverOptions(), snapshot)

    def _compile_first(self, snapshot: Snapshot | None = None) -> None:
        """So that what is wrong is said when the model is made. Each later call reads again."""
        self._compile(None, snapshot)
        self.first_snapshot = self._compiled.snapshot

    def _up_to_date(self) -> CompiledModel:
        """The last reading, unless the user has changed something since."""
        if not self._is_frozen and self._compiled.snapshot.is_outdated():
            self._follow_mesh()
            self._compile()
        return self._compiled

    def _follow_mesh(self) -> None:
        if self._compiled.snapshot.mesh_has_moved():
            self._build_layout()
            self._compile()


class SingleEquationModel(ForwardModel):
    """A model with one state and one equation. A subclass says how it becomes an :class:`EquationTrack`."""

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
        self._build_layout()
        self.bcs = checked_bcs(bcs, state)

    @abstractmethod
    def subgraph(self, context: CompileContext) -> Subgraph:
        """Read the user's objects into steps."""

    @property
    def _experiments(self) -> Sequence[ExperimentSpec]:
        in_time = self.timeline, self.previous, self.time_constant, self.step_constant
        return [ExperimentSpec(self.unknowns, self.state, self.state_space, self.options, self.subgraph, *in_time)]

    def _build_layout(self) -> None:
        self.unknowns = Unknowns(self.parameter)
        self.state_space = Space(self.state.function_space())
        times = None if self.timeline is None else self.timeline.times
        size = self.state_space.size * (1 if times is None else len(times))
        self.states = [StateLayout(self.state_space, slice(0, size), times, self.state)]
