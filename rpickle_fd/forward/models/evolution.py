"""A PDE in time, given as the form of one step."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import ArrayLike
from pyadjoint import no_annotations

from rpickle_fd.forward.compiler.equation_subgraph import EquationSubgraph
from rpickle_fd.forward.compiler.subgraph import CompileContext, Subgraph
from rpickle_fd.forward.equations.ufl_equation import UFLEquation
from rpickle_fd.forward.forms.expressions import by_creation, contains_function, describe, is_plain, terminals
from rpickle_fd.forward.forms.sources import split_sources
from rpickle_fd.forward.forms.variables import TimeLevel
from rpickle_fd.forward.graph.graph import Edge, Step, ValueArrays, ValueId, evaluate_edges
from rpickle_fd.forward.operations.base import Operation
from rpickle_fd.forward.operations.combination import LinearCombination, Summand
from rpickle_fd.forward.operations.nodal import Interpolation
from rpickle_fd.forward.spaces.elements import is_real
from rpickle_fd.forward.spaces.space import owned_values, set_owned_values
from rpickle_fd.forward.spaces.unknowns import Unknowns
from rpickle_fd.forward.timeline import Timeline
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import USE_SIMULATION, InputError
from rpickle_fd.runtime.internals.pyop2_internals import write_count
from .base import SingleEquationModel
from .validation import checked_form, checked_options, checked_times

#: A state solves a step if its residual is at most this fraction of that of the previous state.
SOLVED = 1e-4


class Evolution(SingleEquationModel):
    """A time-dependent PDE, given as the form of one step from ``previous`` to ``state``.

    The step is taken from each of ``times`` to the next. Like a :class:`Model`, an Evolution works on copies of your
    Functions, and each call reads them as they then are.

    Args:
        F: the residual form or the equation ``a == L`` of one step, with no operator such as ``interpolate``.
        parameter: the unknown Function, or a list of them, as for :class:`Model`.
        state: the Function that holds the state after the step.
        previous: the Function that holds the state before the step. Its value is the initial state, at ``times[0]``. To
            infer the initial state, list it among the unknowns.
        times: the start and then the end of each step, rising, evenly or not.
        time: a Constant that gets the end of each step. Like ``previous``, it works in F, in the conditions and in
            measurements.
        step: likewise a Constant that gets the length of each step. Uneven times need it.
        bcs: strong ``DirichletBC`` conditions, whose values may depend on the unknowns and on the time.
        initial: an expression in the unknowns to use as the initial state, such as ``exp(y)``. Give ``previous`` itself
            if it equals a state that was solved for, which would otherwise be taken for the end of a loop.
        solver_parameters: as for Firedrake's ``solve``.
        options_prefix: as for ``solve``.
        nullspace: as for ``solve``.
        transpose_nullspace: as for ``solve``.
        near_nullspace: as for ``solve``.

    Attributes:
        state_space: the order of the state's values at one time, with ``points``, ``function`` and ``gather``.

    Raises:
        InputError: if the arguments do not describe a time step that depends on the unknowns.

    Example:
        >>> import firedrake as fd
        >>> import rpickle_fd as rp
        >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        >>> y, u, old, v = fd.Function(V), fd.Function(V), fd.Function(V), fd.TestFunction(V)
        >>> dt = fd.Constant(0.1)
        >>> F = ((u - old) / dt * v + fd.exp(y) * u.dx(0) * v.dx(0)) * fd.dx
        >>> model = rp.Evolution(F, y, u, old, [0.0, 0.1, 0.3], step=dt, bcs=fd.DirichletBC(V, 1.0, 1))
        >>> model.solve(model.parameter_space.gather(y)).shape
        (3, 9)
    """

    timeline: Timeline

    @no_annotations
    def __init__(
        self,
        F: Any,
        parameter: Any,
        state: fd.Function,
        previous: fd.Function,
        times: ArrayLike,
        time: Any = None,
        step: Any = None,
        bcs: Any = None,
        *,
        initial: Any = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        nullspace: Any = None,
        transpose_nullspace: Any = None,
        near_nullspace: Any = None,
    ) -> None:
        self.times = checked_times(times, 2, "the start and then the end of each step")
        self.timeline = Timeline(self.times)
        self.previous = previous
        options = checked_options(
            F, state, solver_parameters, options_prefix, nullspace, transpose_nullspace, near_nullspace
        )
        super().__init__(parameter, state, bcs, options)
        if not isinstance(previous, fd.Function) or previous.function_space() != state.function_space():
            raise InputError("previous must be a Function in the state's space")
        if previous.dat is state.dat:
            raise InputError("previous and state are the same Function: make a Function for each")
        self._F = checked_form(F, state)
        self.time_constant = _checked_number("time", time)
        self.step_constant = _checked_number("step", step)
        self._initial = previous if initial is None else ufl.as_ufl(initial)
        if self._initial.ufl_shape != state.ufl_shape:
            raise InputError(f"the initial state has shape {self._initial.ufl_shape}, not {state.ufl_shape}")
        if step is None and np.ptp(self.timeline.lengths) > 1e-6 * self.timeline.lengths.max():
            raise InputError("the times are uneven, so the form must be told each step's length: pass step=dt")
        # Zeros say nothing yet, since the user may fill them later.
        copies = _copies_of_unknowns(self._F, self.unknowns)
        self._initial_copies = [each for each in copies if _is_nonzero(each, self.comm)]
        #: Whether ``previous`` looked like the end of a time loop when the model was made.
        self._made_after_loop = initial is None and self._looks_time_stepped()
        self._compile_first()

    def _looks_time_stepped(self) -> bool:
        """Return whether ``previous`` and the state look as a time loop of the user's leaves them. Collective.

        A loop that copies the state after each step leaves them equal. One that copies it before each step leaves a
        state that solves the step from ``previous``.
        """
        space = self.state_space
        if not _was_overwritten(self.state, space.comm):
            return False
        before, after = space.gather(self.previous), space.gather(self.state)
        if np.array_equal(before, after):
            return any(np.ptp(before[field]) for field in space.blocks)  # A uniform one was most likely assigned.
        if not _was_overwritten(self.previous, space.comm):
            return False
        return bool(self._residual_norm(self.state) < SOLVED * self._residual_norm(self.previous))

    def _residual_norm(self, state: fd.Function) -> float:
        """Return the norm of the user's form with ``state`` as the state, in the rows that have no condition."""
        integrals, sources = split_sources(self._F)
        residual = fd.assemble(ufl.replace(integrals, {self.state: state.copy(deepcopy=True)}))
        if sources:
            set_owned_values(residual, owned_values(residual) + sources.values())
        for bc in self.bcs:
            bc.zero(residual)
        return float(residual.dat.norm)

    def subgraph(self, context: CompileContext) -> Subgraph:
        return _EvolutionSubgraph(context, self)

    def solve(self, y: Array) -> Array:
        """Take all the time steps for one value of the unknowns.

        Args:
            y: the values of the unknowns, in the order of ``parameter_space``.

        Returns:
            The state, with a row for each of ``times`` in the order of ``state_space``.

        Raises:
            InputError: if ``y`` has the wrong shape, or differs between ranks.
            SolveError: if a step fails.
        """
        return self.solution(y).u.reshape(len(self.times), -1)


class _EvolutionSubgraph(EquationSubgraph):
    """The steps of an :class:`Evolution`. Level 0 is the initial state, and each further one solves the equation."""

    def __init__(self, context: CompileContext, model: Evolution) -> None:
        super().__init__(context, model._F, model.bcs)
        self._timeline = model.timeline
        self._model = model
        if not is_plain(self.form):
            raise InputError("the step of an Evolution must be a plain form, with no operator such as interpolate")
        if not contains_function(model._F, model.previous):
            raise InputError("the form does not contain previous: a step must depend on the state before it")
        if model.step_constant is not None and model.step_constant not in terminals(model._F):
            raise InputError("the form does not contain step: write it with that Constant, not with a number")
        self.reject_ambiguous(self.scope.ambiguous_at_start, model._initial)
        initial = self.substitution.rewrite(model._initial, self.scope.at_start)
        initial = self.pointwise_expression(initial, self.own.space.V)
        self.require_used(initial, named=model.unknowns.listed)
        self._start = self._initial_operation(initial)
        self.equation = UFLEquation(self.form, self.make_setting())

    def require_unambiguous(self) -> None:
        """Refuse a doubtful initial state, and a known Function that may be meant as a copy of an unknown."""
        self._require_own_start()
        model, clocks = self._model, [each for clock in self.scope.clocks for each in clock]
        for each in [*model._initial_copies, *_copies_of_unknowns(model._F, model.unknowns)]:
            if not self.scope.in_steps.has_role(each) and not any(each is clock for clock in clocks):
                raise InputError(
                    f"{describe(each)} in the form has the space and the values of an unknown. If it is known, give "
                    "the unknown another value before you make the Evolution. If it is a copy that your loop "
                    f"refreshes, write the unknown itself in its place. {USE_SIMULATION}"
                )

    def _require_own_start(self) -> None:
        """Refuse an initial state that the user's own time loop may have overwritten with its last state."""
        model = self._model
        symbols = by_creation(terminals(model._initial) - {model.time_constant, model.step_constant})
        known = [part for each in symbols for part in self.scope.at_start.known_parts(each)]
        has_changed = self.context.snapshot.differs(model.first_snapshot, known)
        # A model that was made after the loop may be used once previous has been set back.
        if model._made_after_loop and known and (not has_changed or model._looks_time_stepped()):
            raise InputError(
                "previous and the state are as a time loop leaves them. If previous holds the initial state, say so "
                "with initial=previous. If it holds the end of your loop, set it back"
            )
        # One that was made before the loop may not be used until then.
        if has_changed and not model._made_after_loop:
            raise InputError(
                "the initial state has changed since the Evolution was made. If a time loop of yours has overwritten "
                "it, set it back. If the change is meant, make the Evolution again"
            )

    def step(self, level: int) -> Step:
        when = self.time_level(level)
        series = self.own.series
        if level == 0:
            return Step(self._start, self.substitution.edges(self._start.inputs, when.time), ValueId(series), when)
        return self.solve_step(level, ValueId(series, level - 1), f"in the step to time {when.time:g}, ")

    def time_level(self, level: int) -> TimeLevel:
        timeline = self._timeline
        return TimeLevel(timeline.time_of(level), timeline.length_of(level), recurs=level <= timeline.last)

    def first_guess(self) -> Array:
        """Return zeros, a state in which no step changes anything."""
        return np.zeros(len(self._timeline.times) * self.own.space.size)

    def signature(self, values: ValueArrays) -> dict[str, Array]:
        levels = range(1, len(self._timeline.times))
        first, second = (values[ValueId(self.own.series, level)] for level in (0, 1))
        boundary_values = [evaluate_edges([self.boundary_values(level)], values)[0] @ first for level in levels]
        residuals = (self.equation.free_residual(self.step(level).given(values), second) for level in levels)
        sources = [residual @ first[self.dirichlet.free] for residual in residuals]
        return {
            "times": self._timeline.times,
            "initial state": self.step(0).execute(values).value,
            "boundary conditions": self.boundary_signature(),
            "boundary values": np.array(boundary_values),
            "equation or its coefficients": self.equation.free_residual(self.step(1).given(values), second),
            "sources": np.array(sources),
        }

    def time_dependents(self, time: float | None) -> list[tuple[Any, Edge | float]]:
        model = self._model
        time = float(self._timeline.times[-1]) if time is None else time
        length = self._timeline.length_of(self._timeline.step_at(time))
        pairs: list[tuple[Any, Edge | float]] = [
            (model.time_constant, time),
            (model.step_constant, length),
            (model.previous, Edge(self.own.previous_role().terms(time))),
        ]
        return [(theirs, held) for theirs, held in pairs if theirs is not None]

    def expressions(self) -> list[Any]:
        return [*super().expressions(), self._model._initial]

    def _initial_operation(self, initial: Any) -> Operation:
        """Return the operation that gives the initial state: a copy of a variable, or an interpolation."""
        variables = self.substitution.within(initial)
        for variable in variables.items:
            if variable.function is initial and variable.space.V == self.own.space.V:
                return LinearCombination(variable.space.size, [Summand(variable)])
        return Interpolation(self.own.space, initial, variables)


def _copies_of_unknowns(form: Any, unknowns: Unknowns) -> list[fd.Function]:
    """Return the Functions in ``form`` that have the space and the values of one of the ``unknowns``. Collective."""
    functions = [each for each in by_creation(terminals(form)) if isinstance(each, fd.Function)]
    return [
        other
        for unknown in unknowns
        for other in functions
        if other.function_space() == unknown.space.V
        and np.array_equal(unknown.space.gather(other), unknown.space.gather(unknown.function))
    ]


def _is_nonzero(function: fd.Function, comm: MPI.Comm) -> bool:
    """Return whether ``function`` has a value other than zero on any rank."""
    return bool(comm.allreduce(bool(owned_values(function).any()), MPI.LOR))


def _was_overwritten(function: fd.Function, comm: MPI.Comm) -> bool:
    """Return whether ``function`` was written more often than by one assignment or interpolation.

    One of those counts as at most two writes.
    """
    return bool(comm.allreduce(write_count(function) > 2, MPI.LOR))


def _checked_number(name: str, given: Any) -> Any:
    """Return ``given`` if it is None, a scalar Constant or a Function in "R", and else refuse it."""
    number = isinstance(given, fd.Function) and is_real(given.ufl_element())
    if given is not None and (not (number or isinstance(given, fd.Constant)) or given.ufl_shape):
        raise InputError(f"{name} must be the scalar Constant that is in the form, not {type(given).__name__}")
    return given
