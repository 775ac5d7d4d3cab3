"""A PDE in time, given as the form of one step."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike
from pyadjoint import no_annotations

from ..arrays import Array
from ..data.timeline import Timeline
from ..equations.combination import Combination
from ..equations.operation import Operation
from ..equations.plain import PlainEquation
from ..equations.prescribed import Dirichlet, Interpolation
from ..equations.sources import is_plain
from ..equations.variables import Moment, holds, in_order, name_of, terminals
from ..errors import USE_SIMULATION, InputError
from ..spaces.elements import is_real
from ..spaces.unknowns import Unknowns
from .base import Experiment
from .chain import Arrays, Link, Step, Value, evaluated
from .reading.equation_track import EquationTrack
from .reading.snapshot import Snapshot
from .reading.track import Context, Track
from .solution import Solution
from .stepping import Stepping
from .validation import checked_form, checked_options, checked_times


class Evolution(Experiment):
    """``F`` is one step from ``previous`` to ``state``, taken from each of ``times`` to the next.

    Args:
        F, parameter, state, bcs: as for :class:`Model`. F must be a plain form.
        previous: the Function that holds the state before the step. Its value is the initial state, at ``times[0]``.
            To infer the initial state, list it among the unknowns.
        times: rising, evenly or not.
        time, step: Constants that get each step's end and length. Like ``previous``, they work in F, in the
            conditions and in measurements.
        initial: an expression in the unknowns to use as the initial state, such as ``exp(y)``.
        solver_parameters, options_prefix, nullspace, transpose_nullspace, near_nullspace: as for ``solve``.
    """

    sorts_only_lagrange = True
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
            raise InputError("previous and state are the same Function")
        self._F = checked_form(F, state)
        self.time_constant = _checked_number("time", time)
        self.step_constant = _checked_number("step", step)
        self._initial = previous if initial is None else ufl.as_ufl(initial)
        if self._initial.ufl_shape != state.ufl_shape:
            raise InputError(f"the initial state has shape {self._initial.ufl_shape}, not {state.ufl_shape}")
        if step is None and np.ptp(self.timeline.lengths) > 1e-6 * self.timeline.lengths.max():
            raise InputError("the times are uneven, so the form must be told each step's length: pass step=dt")
        #: The known Functions and Constants of the initial state, as they were when the model was made.
        self._start_as_made = Snapshot(self.comm)
        self._copied = _copied_unknown(self._F, self.unknowns, [state, previous])
        self._read_first()

    def track(self, context: Context) -> Track:
        track = _TimeSteps(context, self)
        symbols = in_order(terminals(self._initial) - {self.time_constant, self.step_constant})
        known = [part for each in symbols for part in context.scope.at_start.known_parts(each)]
        if context.snapshot.differs(self._start_as_made, known):
            context.notes.warn(
                "the initial state has changed since the Evolution was made, and is read as it is now. If a time loop "
                "of yours has overwritten it, set it back; if the change is meant, make the Evolution again"
            )
        if self._copied is not None:
            context.notes.warn(
                f"{name_of(self._copied)} in the form had the space and the values of an unknown. If it is a copy that "
                f"your loop refreshes, it stays as it is here, and the posterior is wrong. {USE_SIMULATION}"
            )
        return track

    def solve(self, y: Array) -> Array:
        """The state for the parameter ``y``, a row for each of ``times``."""
        return self.solution(y).u.reshape(len(self.times), -1)

    def forecast(self, y: Array, last: Array, until: float) -> Array:
        """The state at ``until``, from that at the last of ``times``, in steps as long as the last."""
        return self.state_at(0, y, np.tile(last, len(self.times)), until)

    @property
    def boundary(self) -> Dirichlet:
        """Its ``fixed`` and ``free`` are the degrees of freedom with and without a Dirichlet condition."""
        return self._current_track().dirichlet

    @property
    def start(self) -> Stepping:
        """Its ``values(y)`` are the initial state."""
        return Stepping(self._current_track(), self._reading.chain)

    def step(self, y: Array, before: Array, end: float, length: float, guess: Array) -> Solution:
        """One step from the state ``before``, of any ``length``. Its ``u`` is the state at ``end``."""
        return self.start.step(y, before, end, length, guess)

    def steps(self, y: Array, guess: Array | None) -> tuple[Array, list[Solution]]:
        """The initial state and each :meth:`step`. A ``guess`` is the u of a solution nearby."""
        levels = self.solution(y, guess).u.reshape(len(self.times), -1)
        arguments = zip(levels[:-1], self.times[1:], self.timeline.lengths, levels[1:], strict=True)
        return levels[0], [self.step(y, *each) for each in arguments]


class _TimeSteps(EquationTrack):
    """Level 0 is the initial state, and each further one solves the equation."""

    def __init__(self, context: Context, model: Evolution) -> None:
        super().__init__(context, model._F, model.bcs)
        self._timeline = model.timeline
        self._model = model
        if not is_plain(self.form):
            raise InputError("the step of an Evolution must be a plain form, with no operator such as interpolate")
        if not holds(model._F, model.previous):
            raise InputError("the form does not contain previous: a step must depend on the state before it")
        if model.step_constant is not None and model.step_constant not in terminals(model._F):
            raise InputError("the form does not contain step: write it with that Constant, not with a number")
        self.warn_of(self.scope.unclear_at_start, model._initial)
        initial = self.pointwise(self.substitution.of(model._initial, self.scope.at_start), self.own.space.V)
        self.require_used(initial, named=model.unknowns.listed)
        self._start = self._starting(initial)
        self.equation = PlainEquation(self.form, self.setting())

    def step(self, level: int) -> Step:
        moment = self.moment(level)
        series = self.own.series
        if level == 0:
            return Step(self._start, self.substitution.links(self._start.inputs, moment.time), Value(series), moment)
        return self.solving(level, Value(series, level - 1), f"in the step to time {moment.time:g}, ")

    def moment(self, level: int) -> Moment:
        timeline = self._timeline
        return Moment(timeline.time_of(level), timeline.length_of(level), recurs=level <= timeline.last)

    def first_guess(self) -> Array:
        """One in which no step changes anything."""
        return np.zeros(len(self._timeline.times) * self.own.space.size)

    def signature(self, values: Arrays) -> dict[str, Array]:
        levels = range(1, len(self._timeline.times))
        first, second = (values[Value(self.own.series, level)] for level in (0, 1))
        boundary_values = [evaluated([self.boundary_values(level)], values)[0] @ first for level in levels]
        sources = [
            self.free_residual(self.step(level), values, second) @ first[self.dirichlet.free] for level in levels
        ]
        return {
            "times": self._timeline.times,
            "initial state": self.step(0).take(values).value,
            "boundary conditions": self.conditions(),
            "boundary values": np.array(boundary_values),
            "equation or its coefficients": self.free_residual(self.step(1), values, second),
            "sources": np.array(sources),
        }

    def state_at(self, time: float | None) -> Link:
        return Link(self.scope.state.shares(self._or_last(time)))

    def companions(self, time: float | None) -> list[tuple[Any, Link | float]]:
        model = self._model
        time = self._or_last(time)
        length = self._timeline.length_of(self._timeline.step_at(time))
        pairs: list[tuple[Any, Link | float]] = [
            (model.time_constant, time),
            (model.step_constant, length),
            (model.previous, Link(self.own.before().shares(time))),
        ]
        return [(theirs, held) for theirs, held in pairs if theirs is not None]

    def expressions(self) -> list[Any]:
        return [*super().expressions(), self._model._initial]

    def _or_last(self, time: float | None) -> float:
        return float(self._timeline.times[-1]) if time is None else time

    def _starting(self, initial: Any) -> Operation:
        variables = self.substitution.within(initial)
        for variable in variables.items:
            same_order = variable.space.V == self.own.space.V and variable.space.nodal == self.own.space.nodal
            if variable.function is initial and same_order:
                return Combination.copying(variable)
        return Interpolation(self.own.space, initial, variables)


def _copied_unknown(form: Any, unknowns: Unknowns, states: list[fd.Function]) -> fd.Function | None:
    """A library may keep the last step's coefficient in a Function of its own. Zeros and single numbers say nothing."""
    own = [*states, *(unknown.function for unknown in unknowns)]
    others = [each for each in in_order(terminals(form)) if not any(holds(each, function) for function in own)]
    for unknown in unknowns:
        values = unknown.space.gather(unknown.function)
        for other in others if values.any() and not unknown.space.scalar else ():
            is_alike = isinstance(other, fd.Function) and other.function_space() == unknown.space.V
            if is_alike and np.array_equal(unknown.space.gather(other), values):
                return other
    return None


def _checked_number(name: str, given: Any) -> Any:
    number = isinstance(given, fd.Function) and is_real(given.ufl_element())
    if given is not None and (not (number or isinstance(given, fd.Constant)) or given.ufl_shape):
        raise InputError(f"{name} must be the scalar Constant that is in the form, not {type(given).__name__}")
    return given
