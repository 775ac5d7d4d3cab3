"""A PDE in time, given as the form of one step."""

import copy
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike
from pyadjoint import no_annotations

from ..arrays import Array
from ..data.measurements import Measurements, locate
from ..data.readings import Curvature
from ..equations.equation import FormEquation
from ..equations.forms import FormResidual, is_plain
from ..equations.prescribed import Boundary, Start
from ..equations.solution import SteadySolution
from ..equations.solver_options import SolverOptions
from ..equations.substitution import Private
from ..equations.variables import terminals
from ..errors import InputError, SolveError
from ..spaces.space import Space
from ..spaces.unknowns import Unknowns
from .base import AnyModel, StateLayout
from .instruments import Instruments, Timeline
from .validation import checked_bcs, checked_form, require_state, require_used


class Evolution(AnyModel):
    """``F`` is one step from ``previous`` to ``state``, taken from each of ``times`` to the next.

    Args:
        F, parameter, state, bcs: as for :class:`Model`. F must be a plain form.
        previous: the Function that holds the state before the step. Its value is the initial state, at ``times[0]``.
            To infer the initial state, list it among the unknowns.
        times: rising, evenly or not.
        time, step: Constants in F, in the conditions or in measured expressions, which get each step's end and length.
        initial: an expression in the unknowns to use as the initial state, such as ``exp(y)``.
        solver_parameters, options_prefix, nullspace, transpose_nullspace, near_nullspace: as for ``solve``.
    """

    derivatives = "ufl"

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
        self.unknowns = Unknowns(parameter)
        require_state(state, self.unknowns)
        if not isinstance(previous, fd.Function) or previous.function_space() != state.function_space():
            raise InputError("previous must be a Function in the state's space")
        if previous is state:
            raise InputError("previous and state are the same Function")
        self.parameter, self.state, self.previous = parameter, state, previous
        self.state_space, self.bcs = Space(state.function_space()), checked_bcs(bcs, state)
        self.times, self._clock = _checked_times(times), (time, step)
        self._F, self._initial = checked_form(F, state), previous if initial is None else ufl.as_ufl(initial)
        for name, given in zip(("time", "step"), self._clock, strict=True):
            number = isinstance(given, fd.Function) and given.ufl_element().family() == "Real"
            if given is not None and (not (number or isinstance(given, fd.Constant)) or given.ufl_shape):
                raise InputError(f"{name} must be the scalar Constant that is in the form, not {type(given).__name__}")
        self._lengths = _lengths(self.times)
        if step is None and np.ptp(self._lengths) > 1e-6 * self._lengths.max():
            raise InputError("the times are uneven, so the form must be told each step's length: pass step=dt")
        self._options = SolverOptions(solver_parameters, options_prefix, nullspace, transpose_nullspace, near_nullspace)
        self.states = [
            StateLayout(self.state_space, slice(0, len(self.times) * self.state_space.size), self.times, state)
        ]
        self._connect()

    @property
    def factored(self) -> bool:
        return self._options.factored

    def reconnected(self, solver_parameters: Mapping[str, Any] | None, options_prefix: str | None) -> "Evolution":
        model = copy.copy(self)
        model._options = self._options.overridden(solver_parameters, options_prefix)
        model._connect()
        return model

    def solution(self, y: Array, guess: Array | None = None, source: Array | None = None) -> "Trajectory":
        return Trajectory(self, y, guess)

    def solve(self, y: Array) -> Array:
        """The state for the parameter ``y``, a row for each of ``times``."""
        return self.solution(y).u.reshape(len(self.times), -1)

    def forecast(self, y: Array, last: Array, until: float) -> Array:
        """The state at ``until``, from that at the last of ``times``, in steps as long as the last."""
        length, u = self._lengths[-1], last
        count = (until - self.times[-1]) / length
        for number in range(1, (whole := int(np.ceil(count - 1e-9))) + 1):
            last, u = u, self.step(y, u, self.times[-1] + number * length, length, u).u
        return u + (whole - count) * (last - u)

    def step(self, y: Array, before: Array, end: float, length: float, guess: Array) -> SteadySolution:
        try:
            return SteadySolution(self._equation, np.r_[y, before, end, length], guess, None, self._curvature)
        except SolveError as error:
            raise SolveError(f"in the step to time {end:g}, {error}") from None

    def located(self, data: Any, label: str = "state_data") -> Measurements:
        return locate(self.state_space, data, label, Instruments(self._private, Timeline(self.times)))

    def signature(self, y: Array, u: Array) -> dict[str, Array]:
        levels = u.reshape(len(self.times), -1)
        steps = [np.r_[y, levels[k], self.times[k + 1], self._lengths[k]] for k in range(len(self._lengths))]
        return {
            "times": self.times,
            "initial state": self.start.values(y),
            "boundary conditions": np.r_[self.boundary.fixed, 0.0],
            "boundary values": np.array([self.boundary.imposed(p, 0 * levels[0]) @ levels[0] for p in steps]),
            "equation or its coefficients": self._residual.residual(steps[0], levels[1]),
            "sources": np.array([self._residual.residual(p, levels[1]) @ levels[0, self.boundary.free] for p in steps]),
        }

    @no_annotations
    def _connect(self) -> None:
        space = self.state_space
        self._private = private = Private(self._F, self.unknowns, self.state, space, self.previous, self._clock)
        form, variables = private.of(self._F, in_step=True), private.variables
        if not is_plain(form):
            raise InputError("the step of an Evolution must be a plain form, with no operator such as interpolate")
        if variables.items[-1].function not in terminals(form):
            raise InputError("the form does not contain previous: a step must depend on the state before it")
        if self._clock[1] is not None and variables.constants[1] not in terminals(form):
            raise InputError("the form does not contain step: write it with that Constant, not with a number")
        variables.constants[0].assign(self.times[0])
        initial = ufl.replace(private.of(self._initial), {variables.constants[0]: ufl.as_ufl(float(self.times[0]))})
        self.boundary, self.start = Boundary(self.bcs, private, space), Start(initial, private.measured, space)
        require_used(self.unknowns, variables, [form, initial, *self.boundary.expressions])
        options = self._options.rewritten(lambda expression: private.of(expression, in_step=True))
        self._equation = FormEquation(form, variables, self.boundary, options)
        self._residual = FormResidual(form, variables, self.boundary.free)
        self.initial_state = np.zeros(self.state_size)
        self._fixed_values = self.boundary.imposed(None, np.zeros(space.size))[self.boundary.fixed]

    def _curvature(self, p: Array, u: Array, multiplier: Array) -> Curvature:
        weights = np.zeros(len(u))
        weights[self.boundary.free] = multiplier
        pp, pu, uu = self._residual.second_derivatives(p, u, weights)
        return lambda dp, du: (pp @ dp + pu @ du, pu.T @ dp + uu @ du)

    def steps(self, y: Array, guess: Array | None) -> tuple[Array, list[SteadySolution]]:
        """The initial state and the steps. Each starts from the change that it made in the ``guess``."""
        first = u = self.start.values(y)
        levels = (self.initial_state if guess is None else guess).reshape(len(self.times), -1)
        solutions = []
        for end, length, change in zip(self.times[1:], self._lengths, np.diff(levels, axis=0), strict=True):
            near = u + change
            near[self.boundary.fixed] = self._fixed_values
            solutions.append(self.step(y, u, end, length, near))
            u = solutions[-1].u
        return first, solutions


class Trajectory:
    """The :class:`Solution` of an evolution. Derivatives are chains of those of the steps."""

    def __init__(self, model: Evolution, y: Array, guess: Array | None) -> None:
        first, self._steps = model.steps(y, guess)
        self.y, self.u = y, np.concatenate([first, *(step.u for step in self._steps)])
        self._start, self._size = model.start, len(first)

    def tangent(self, dy: Array, source: Array | None = None) -> Array:
        levels = np.zeros((len(self._steps) + 1, self._size, *dy.shape[1:]))
        if self._start.unknown:
            levels[0] = self._start.jacobian(self.y) @ dy
        dp = self._direction(dy, levels[0])
        for number, step in enumerate(self._steps):
            dp[len(dy) : -2] = levels[number]
            levels[number + 1] = step.tangent(dp)
        return levels.reshape(-1, *dy.shape[1:])

    def adjoint(self, weights: Array, on_source: bool = False) -> tuple[Array, Array | None]:
        levels, count = weights.reshape(len(self._steps) + 1, self._size, -1), len(self.y)
        on_y, carried = np.zeros((count, levels.shape[2])), np.zeros(levels.shape[1:])
        multipliers = np.zeros(levels.shape) if on_source else None
        for number in reversed(range(len(self._steps))):
            carried += levels[number + 1]
            # A measurement needs no solves for the steps after it.
            if not (active := carried.any(axis=0)).any():
                continue
            columns: Any = 0 if active.size == 1 else slice(None) if active.all() else active
            on_p, multiplier = self._steps[number].adjoint(carried[:, columns], on_source)
            on_y[:, columns] += on_p[:count]
            carried[:, columns] = on_p[count:-2]
            if multipliers is not None:
                multipliers[number + 1][:, columns] = multiplier
        carried += levels[0]
        if self._start.unknown:
            on_y += self._start.jacobian(self.y).T @ carried
        if multipliers is not None:
            multipliers[0] = carried
        return on_y.reshape(count, *weights.shape[1:]), None if multipliers is None else multipliers.reshape(
            weights.shape
        )

    def curvature(self, multiplier: Array) -> Curvature:
        levels = multiplier.reshape(-1, self._size)
        of_start = self._start.curvature(self.y, levels[0])
        of_steps = [step.curvature(weights) for step, weights in zip(self._steps, levels[1:], strict=True)]

        def apply(dy: Array, du: Array) -> tuple[Array, Array]:
            changes = du.reshape(len(levels), self._size, *du.shape[1:])
            on_y, on_u = of_start(dy, changes[0])[0], np.zeros(changes.shape)
            for number, of_step in enumerate(of_steps):
                on_p, on_u[number + 1] = of_step(self._direction(dy, changes[number]), changes[number + 1])
                on_y += on_p[: len(dy)]
                on_u[number] += on_p[len(dy) : -2]
            return on_y, on_u.reshape(du.shape)

        return apply

    def error(self) -> Array:
        return np.concatenate([np.zeros(self._size), *(step.error() for step in self._steps)])

    @staticmethod
    def _direction(dy: Array, before: Array) -> Array:
        """That of a step's p, whose clock does not change."""
        return np.concatenate([dy, before, np.zeros((2, *dy.shape[1:]))])


def _checked_times(given: ArrayLike) -> Array:
    try:
        times = np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"times must be an array of numbers: {error}") from None
    if times.ndim != 1 or len(times) < 2 or not np.isfinite(times).all() or (np.diff(times) <= 0).any():
        raise InputError("times must be the start and then the end of each step, strictly rising")
    return times


def _lengths(times: Array) -> Array:
    """Steps that differ only by rounding get the very same length, so that they can share a factor."""
    lengths = np.diff(times)
    ordered = np.sort(lengths)
    distinct = ordered[np.r_[True, np.diff(ordered) > 1e-14 * np.abs(times).max()]]
    return distinct[np.searchsorted(distinct, lengths, "right") - 1]
