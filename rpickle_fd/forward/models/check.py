"""A derivative check for users to run on their own model."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpickle_fd.forward.spaces.fields import FieldPartition
from rpickle_fd.runtime.arrays import Array, random_stream
from rpickle_fd.runtime.errors import NoSecondDerivativeError
from rpickle_fd.runtime.mpi.consistency import require_same
from .base import SingleEquationModel
from .steady import SteadyEquation

#: The multiples of a direction by which the Taylor tests move.
STEPS = 0.1 * 0.5 ** np.arange(4)


@dataclass(frozen=True)
class DerivativeCheck:
    """The result of :func:`check_derivatives`. It is true if the check passed, and prints as a table.

    Attributes:
        orders: the order of each Taylor remainder: 2 when right, 1 when wrong, and infinite at rounding level.
        adjoint_error: the relative difference between w·(J v) and (Jᵀ w)·v.
    """

    orders: dict[str, float]
    adjoint_error: float

    @property
    def passed(self) -> bool:
        """Whether every order is above 1.8, and the adjoint error is below 1e-8."""
        return all(order > 1.8 for order in self.orders.values()) and self.adjoint_error < 1e-8

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        lines = [f"{name:<20} order {order:.2f} (2 or more is right)" for name, order in self.orders.items()]
        lines.append(f"{'adjoint':<20} error {self.adjoint_error:.1e}")
        return "\n".join([*lines, "passed" if self.passed else "FAILED"])


def check_derivatives(
    model: SingleEquationModel, parameter: Any = None, state: Any = None, *, seed: int = 0
) -> DerivativeCheck:
    """Run Taylor tests of a model's first and second derivatives, and test its adjoint against its tangent.

    The residual is tested for a steady model with known Dirichlet values. For any other model the residual does not
    tell all, and the solution is tested. Second derivatives are left out for a program with a block that has none.

    Args:
        model: a :class:`Model`, an :class:`Evolution` or a :class:`Simulation`.
        parameter: the point near which to test, as a Function, an expression, a number or an array; for a list of
            unknowns, a list of those. By default it is the values of the model's own unknowns.
        state: likewise the state near which a residual is tested, by default the initial guess.
        seed: the seed of the random directions.

    Returns:
        The orders of convergence and the adjoint error. The result is true if all is well, and prints as a table.

    Raises:
        InputError: if ``parameter`` or ``state`` does not fit its space, or an argument differs between ranks.
        SolveError: if a forward solve fails.

    Example:
        >>> import firedrake as fd
        >>> import rpickle_fd as rp
        >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        >>> y, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
        >>> F = (fd.exp(y) * u.dx(0) * v.dx(0) - v) * fd.dx
        >>> rp.check_derivatives(rp.Model(F, y, u, fd.DirichletBC(V, 0.0, 1))).passed
        True
    """
    rng = random_stream(seed, "derivative check")
    model = model.frozen()
    y = model.parameter_space.values_of(model.parameter if parameter is None else parameter, "parameter")
    u = model.initial_state if state is None else model.state_space.values_of(state, "state")
    require_same(model.comm, {"parameters": y, "states": u, "seeds": seed})
    of_unknowns = np.repeat(np.arange(len(model.unknowns.items)), [each.space.size for each in model.unknowns])
    steady = model.steady
    if steady is None or not steady.has_known_boundary:
        return _check_solution(model, y, _direction(y, of_unknowns, rng), rng)
    of_state = FieldPartition.of_components(model.state_space).labels
    # A constant state would hide the parameter from most PDEs.
    y = y + _direction(y, of_unknowns, rng)
    u = u + _direction(u, of_state, rng)
    return _check_residual(steady, (y, u), (_direction(y, of_unknowns, rng), _direction(u, of_state, rng)), rng)


def _direction(values: Array, fields: Array, rng: np.random.Generator) -> Array:
    """Return a random change of ``values`` that is small in each field, whatever its units. ``fields`` are labels."""
    change = rng.uniform(-0.1, 0.1, len(values))
    for field in np.unique(fields):
        own = values[fields == field]
        change[fields == field] *= own.std() or np.abs(own).max() or 1.0
    return change


def _check_residual(
    equation: SteadyEquation, point: tuple[Array, Array], direction: tuple[Array, Array], rng: np.random.Generator
) -> DerivativeCheck:
    """Test the derivatives of a steady residual at a ``point`` (y, u), along ``direction``."""
    y, u = point
    dy, du = direction
    weights = rng.standard_normal(len(equation.free))

    def gradient(step: float) -> Array:
        return np.concatenate([J.T @ weights for J in equation.jacobian(y + step * dy, u + step * du)])

    residual = equation.residual(y, u)
    J_y, J_u = equation.jacobian(y, u)
    slope = gradient(0.0)
    bend = np.concatenate(equation.hvp(y, u, weights)(dy, du))
    orders = {
        "parameter Jacobian": _order([equation.residual(y + step * dy, u) for step in STEPS], residual, J_y @ dy),
        "state Jacobian": _order([equation.residual(y, u + step * du) for step in STEPS], residual, J_u @ du),
        "second derivatives": _order([gradient(step) for step in STEPS], slope, bend),
    }
    return DerivativeCheck(orders, _adjoint_error(weights, J_y @ dy + J_u @ du, slope @ np.concatenate(direction)))


def _check_solution(model: SingleEquationModel, y: Array, dy: Array, rng: np.random.Generator) -> DerivativeCheck:
    """Taylor-test the solution's derivatives at ``y + dy`` along ``dy``, and its adjoint against its tangent."""
    weights = rng.standard_normal(model.state_size)
    at = model.solution(y + dy)
    moved = [model.solution(at.y + step * dy) for step in STEPS]
    du = at.jvp(dy)
    slope, multiplier = at.vjp(weights, on_source=True)
    assert multiplier is not None
    orders = {"state's derivative": _order([each.u for each in moved], at.u, du)}
    with suppress(NoSecondDerivativeError):
        on_y, on_u = at.hvp(multiplier)(dy, du)
        bend = on_y + at.vjp(on_u)[0]
        orders["second derivatives"] = _order([each.vjp(weights)[0] for each in moved], slope, bend)
    return DerivativeCheck(orders, _adjoint_error(weights, du, float(slope @ dy)))


def _adjoint_error(weights: Array, tangent: Array, by_adjoint: float) -> float:
    """Return the relative difference between weights·tangent and the same product computed ``by_adjoint``."""
    return float(abs(weights @ tangent - by_adjoint) / (np.abs(weights) @ np.abs(tangent)))


def _order(moved: list[Array], value: Array, slope: Array) -> float:
    """Return the order of the Taylor remainder, from a ``value``, its ``slope``, and the values at ``STEPS``."""
    remainders = [np.linalg.norm(each - value - step * slope) for each, step in zip(moved, STEPS, strict=True)]
    if remainders[0] <= 1e-8 * np.linalg.norm(moved[0] - value) + 1e-13 * np.linalg.norm(value):
        return float("inf")
    return float(np.log2(remainders[-2] / remainders[-1]))
