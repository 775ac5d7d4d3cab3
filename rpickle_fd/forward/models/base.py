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
from rpickle_fd.forward.equations.linear.solve_timer import IterativeSolveTimer
from rpickle_fd.forward.equations.solver_options import SolverOptions
from rpickle_fd.forward.graph.graph import ValueArrays
from rpickle_fd.forward.graph.memory import EquationSize, explicit_bytes, value_bytes
from rpickle_fd.forward.graph.solution import ForwardSolution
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
    """Where one experiment's state is in u.

    Attributes:
        place: the state is ``u[place]``: a Function in ``space``, or one for each of ``times``, end to end.
        function: the user's Function for the state.
        kept: the numbers of the times whose state a sample keeps, or None for all.
    """

    space: Space
    place: slice
    times: Array | None = None
    function: fd.Function | None = None
    kept: Array | None = None

    @property
    def kept_size(self) -> int:
        """Return how many of the state's values a sample keeps."""
        return self.place.stop - self.place.start if self.kept is None else len(self.kept) * self.space.size


def concatenate_layouts(states: Sequence[StateLayout]) -> list[StateLayout]:
    """Return the layouts of ``states``, each placed after the one before."""
    placed = []
    start = 0
    for state in states:
        size = state.space.size * (1 if state.times is None else len(state.times))
        placed.append(replace(state, place=slice(start, start + size)))
        start += size
    return placed


def kept_entries(states: Sequence[StateLayout]) -> Array | None:
    """Return the entries of u that a sample keeps, or None if it keeps all."""
    if all(state.kept is None for state in states):
        return None
    entries = []
    for state in states:
        starts = np.arange(state.place.start, state.place.stop, state.space.size)
        kept = starts if state.kept is None else starts[state.kept]
        entries.append(np.add.outer(kept, np.arange(state.space.size)).ravel())
    return np.concatenate(entries)


class ForwardModel(ABC):
    """A map from the unknowns to the states, with derivatives. Every method is collective.

    Arrays y hold the ``unknowns``, and arrays u the ``states``. Each call reads the user's objects as they then are,
    unless this is the copy that :meth:`frozen` gives.
    """

    unknowns: Unknowns
    states: list[StateLayout]
    #: Whether the user gave a list of models or of states, and so gets a list of states.
    lists_states = False

    _is_frozen = False
    _compiled: CompiledModel

    @property
    @abstractmethod
    def _experiments(self) -> Sequence[ExperimentSpec]:
        """Return the specification of each state's experiment, in the order of ``states``."""

    @abstractmethod
    def _build_layout(self) -> None:
        """Make the spaces, the ``unknowns`` and the ``states``, for the meshes as they are."""

    def quantity_factory(self, number: int) -> QuantityFactory:
        """Return the factory of integrals and point values of expressions in one state.

        Args:
            number: the index of the state.
        """
        compiled = self._up_to_date()
        return QuantityFactory(compiled.subgraphs[number], compiled.graph)

    def independent_copy(self) -> Self:
        """Return a frozen copy with solvers of its own, whose last digits do not depend on earlier solves."""
        frozen = self.frozen()
        model = copy.copy(frozen)
        model._compile(frozen._compiled.overrides, frozen._compiled.snapshot)
        return model

    def frozen(self, solver_parameters: Mapping[str, Any] | None = None, options_prefix: str | None = None) -> Self:
        """Return a copy of the model that keeps your Functions, Constants and conditions as they are now.

        Args:
            solver_parameters: options for the forward solves, in place of the model's own.
            options_prefix: the prefix of those solves' options on the command line, unless the model has one.

        Returns:
            A model of the same class, which later changes to your objects do not affect. A frozen model that is given
            no options returns itself.

        Raises:
            InputError: if the model has no unknowns, or your objects, as they are, could mean two things.
        """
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
        """The order of the unknowns' values in an array y.

        ``parameter_space.function(y)`` turns an array into a Function, and ``parameter_space.gather(function)`` does
        the reverse. For a list of unknowns they give and take a list. The space of a single unknown also has
        ``points``, the position of each value.
        """
        return self.unknowns if self.unknowns.listed else self.unknowns.items[0].space

    @property
    def comm(self) -> MPI.Comm:
        """The communicator of the model's mesh."""
        return self.states[0].space.comm

    @property
    def state_size(self) -> int:
        """The length of an array u, which holds all the states at all their times."""
        return self.states[-1].place.stop

    @property
    def initial_state(self) -> Array:
        """The initial guess of u."""
        return np.concatenate([subgraph.first_guess() for subgraph in self._up_to_date().subgraphs])

    @property
    def derivatives(self) -> str:
        """The source of derivatives: ``"pyadjoint"`` if any step is taped, and else ``"ufl"``."""
        return "pyadjoint" if any(each.derivatives == "pyadjoint" for each in self._compiled.subgraphs) else "ufl"

    @property
    def is_recorded(self) -> bool:
        """Whether the model has a recorded program, which :meth:`check_user_code` can run."""
        return any(subgraph.is_recorded for subgraph in self._compiled.subgraphs)

    @property
    def factored(self) -> bool:
        """Whether any Jacobian is factored, which it is unless the options name another preconditioner."""
        return any(equation.setting.options.factored for equation in self._equations)

    @property
    def solver_parameters(self) -> list[Mapping[str, Any]]:
        """The options of each equation's forward solves, those from the command line included."""
        return [equation.setting.options.given for equation in self._equations]

    @property
    def steady(self) -> SteadyEquation | None:
        """The one steady equation that is the whole model, or None."""
        return None

    def solution(
        self, y: Array, guess: Array | ForwardSolution | None = None, source: Array | None = None
    ) -> ForwardSolution:
        """Solve for the states, and keep what their derivatives need.

        Args:
            y: the values of the unknowns.
            guess: a nearby solution, or its u, from which the solves start.
            source: an array like u that holds the right side of each state's equation.

        Returns:
            The states, with their tangent, adjoint and second derivatives.

        Raises:
            InputError: if ``y`` has the wrong shape, or an argument differs between ranks.
            SolveError: if a solve fails.
        """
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
        """Return one experiment's state at one time.

        Args:
            number: the index of the experiment.
            y, u: the unknowns, and the states that belong to them.
            time: the time, or None for the last. A time past the last is a forecast.
        """
        return self._up_to_date().state_at(number, y, u, time)

    def at_time(self, y: Array, u: Array, time: float | None) -> AbstractContextManager[list[Array]]:
        """Return a context in which the user's unknowns, states and time Constants hold their values at a time.

        Args:
            y, u: the unknowns, and the states that belong to them.
            time: the time, or None for the last.

        Returns:
            A context manager that gives the array of each experiment's state.
        """
        return self._up_to_date().at_time(y, u, time)

    def signature(self, y: Array, u: Array) -> dict[str, Array]:
        """Return arrays that identify the model, by the names that a message about a difference uses.

        Args:
            y, u: arbitrary unknowns and states, at which residuals and boundary values are evaluated.
        """
        compiled = self._up_to_date()
        values = compiled.graph.split(y, u)
        record: dict[str, Array] = {}
        for number, subgraph in enumerate(compiled.subgraphs):
            which = f" of experiment {number}" if self.lists_states else ""
            record |= {name + which: numbers for name, numbers in subgraph.signature(values).items()}
        return record

    def equation_sizes(self) -> list[EquationSize]:
        """Return the sizes from which the memory of each equation is estimated. Nothing is solved."""
        return self._up_to_date().equation_sizes

    def solve_timers(self) -> list[IterativeSolveTimer]:
        """Return the stopwatch of each equation's iterative solves, in the order of the :meth:`equation_sizes`."""
        return [equation.solve_timer for equation in self._equations]

    def explicit_step_bytes(self) -> float:
        """Return the bytes that a solution holds for the steps that are not equations."""
        graph = self._up_to_date().graph
        others = [step for step in graph.steps if not isinstance(step.operation, Equation)]
        return value_bytes(others) + explicit_bytes(graph)

    @property
    def memory_budget(self) -> float:
        """The most bytes that a solution keeps. It recomputes the rest when that is needed."""
        return self._compiled.budget

    def set_memory_limit(self, limit: float | None, comm: MPI.Comm) -> None:
        """Set the memory ``budget`` of a solution.

        Args:
            limit: the user's limit for a rank, or None to go by the memory of the machine.
            comm: the ranks that share that memory.
        """
        self._compiled.set_memory_limit(limit, comm)

    def check_user_code(self, y: Array, where: str, measured: Callable[[Array], Array]) -> None:
        """Check that the graph computes what the user's own code does at one point.

        Args:
            y: the values of the unknowns.
            where: names that point in messages.
            measured: returns the predicted measurements of a u, divided by their noise.

        Raises:
            InputError: if the two differ, or the measurements depend on a constant that the PDE leaves open.
        """
        compiled = self._up_to_date()
        places = compiled.graph.states

        def distance(states: ValueArrays) -> float:
            ours = self.solution(y).u
            theirs = places.joined({**places.split(ours), **states})
            return float(np.linalg.norm(measured(theirs) - measured(ours)))

        for subgraph in compiled.subgraphs:
            subgraph.check_user_code(compiled.graph, y, where, distance)

    def reject_program_variables(self, form: Any, ours: Collection[fd.Function], thorough: bool) -> None:
        """Check that a user's form holds no object that a program changes.

        Args:
            form: the form or expression.
            ours: Functions that are exempt.
            thorough: whether the program may be run to find what it changes off the tape.

        Raises:
            InputError: if the form holds such an object.
        """
        self._compiled.subgraphs[-1].scope.reject_program_variables(form, ours, thorough)

    def sweep_timers(self) -> list[Callable[[], tuple[float, int]]]:
        """Return, for each taped residual, a function that times it.

        Each function returns the seconds of one sweep, and the sweeps of a Jacobian, or 0 if every column takes one.
        """
        return [timer for subgraph in self._up_to_date().subgraphs for timer in subgraph.sweep_timers()]

    def require_same_on(self, ensemble: fd.Ensemble | None) -> None:
        """Check that the members of an ensemble have the same model.

        Args:
            ensemble: the ensemble, or None to check nothing.

        Raises:
            InputError: if meshes, coefficients or conditions differ between the members.
        """
        if ensemble is not None:
            self._up_to_date().require_same_on(ensemble)

    def warnings(self) -> list[str]:
        """Return the warnings that compiling and solving the model have given, for the diagnostics."""
        return list(self._compiled.notes.messages)

    def warnings_at_map(self, y: Array, u: Array | None) -> list[str]:
        """Return the :meth:`warnings`, after a solve from the user's own guess has been tried at the MAP.

        Args:
            y: the MAP.
            u: the solution that the inversion reached there step by step, or None if its state need not solve the PDE.
        """
        compiled = self._up_to_date()
        gap = 0.0
        with suppress(SolveError):
            own = compiled.solution(y, verify=True)
            gap = 0.0 if u is None else compiled.largest_difference(u, own)
        notes = self.warnings()
        if gap:
            notes.append(
                f"the PDE has more than one solution: at the MAP, a solve from your own guess ends {gap:.0%} from the "
                "one that the inversion followed. Give the state a guess near the solution that you mean"
            )
        return notes

    def require_unchanged(self) -> None:
        """Check, before a new solve, that the user has not changed the values that a frozen model copied.

        Raises:
            InputError: if they have, since either the old or the new values may be meant.
        """
        if self._is_frozen and self._compiled.snapshot.coefficients_have_changed():
            raise InputError(
                "a coefficient, a condition or the initial state has changed since this posterior was made. To solve "
                "with the old value, set it back. For the new one, save the posterior and use load(folder, model)"
            )

    @property
    def _equations(self) -> list[Equation]:
        return [equation for subgraph in self._compiled.subgraphs for equation in subgraph.equations()]

    def _compile(self, overrides: SolverOptions | None = None, snapshot: Snapshot | None = None) -> None:
        """Compile the model with these solver ``overrides``, from ``snapshot`` or the user's objects as they are."""
        self._compiled = CompiledModel(self._experiments, self.unknowns, overrides or SolverOptions(), snapshot)

    def _compile_first(self, snapshot: Snapshot | None = None) -> None:
        """Compile a new model, so that errors show when it is made, and keep that first snapshot."""
        self._compile(None, snapshot)
        self.first_snapshot = self._compiled.snapshot

    def _up_to_date(self) -> CompiledModel:
        """Return the compiled model, after compiling again if the user has changed something."""
        if not self._is_frozen and self._compiled.snapshot.is_outdated():
            self._follow_mesh()
            self._compile()
        return self._compiled

    def _follow_mesh(self) -> None:
        """Build the spaces and compile again if a mesh has moved."""
        if self._compiled.snapshot.mesh_has_moved():
            self._build_layout()
            self._compile()


class SingleEquationModel(ForwardModel):
    """A model with one state and one equation. A subclass says how it becomes an :class:`EquationSubgraph`."""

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
        """Compile the user's objects into the steps of this model.

        Args:
            context: the roles, options and snapshot to compile with.

        Returns:
            The subgraph that computes the state.
        """

    @property
    def _experiments(self) -> Sequence[ExperimentSpec]:
        in_time = self.timeline, self.previous, self.time_constant, self.step_constant
        return [ExperimentSpec(self.unknowns, self.state, self.state_space, self.options, self.subgraph, *in_time)]

    def _build_layout(self) -> None:
        self.unknowns = Unknowns(self.parameter)
        self.state_space = Space(self.state.function_space())
        times = None if self.timeline is None else self.timeline.times
        self.states = concatenate_layouts([StateLayout(self.state_space, slice(0), times, self.state)])
