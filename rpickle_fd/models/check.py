"""A derivative check for users to run on their own model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, stream
from .base import AnyModel
from .model import Model


@dataclass(frozen=True)
class DerivativeCheck:
    """What :func:`check_derivatives` found. It is true if all is well, and prints as a table.

    Attributes:
        orders: how fast each Taylor remainder falls: 2 when right, 1 when wrong, infinite if at rounding level.
        adjoint_error: the relative gap between w·(J v) and (Jᵀ w)·v.
    """

    orders: dict[str, float]
    adjoint_error: float

    @property
    def passed(self) -> bool:
        return all(order > 1.8 for order in self.orders.values()) and self.adjoint_error < 1e-8

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        lines = [f"{name:<20} order {order:.2f} (2 or more is right)" for name, order in self.orders.items()]
        lines.append(f"{'adjoint':<20} error {self.adjoint_error:.1e}")
        return "\n".join([*lines, "passed" if self.passed else "FAILED"])


def check_derivatives(model: Any, parameter: Any = None, state: Any = None, *, seed: int = 0) -> DerivativeCheck:
    """Taylor tests of the first and second derivatives of the residual, and a test of its adjoint.

    They are made near ``parameter`` and ``state``, by default the values of the model's own functions. Where
    the residual does not tell all, in time or with unknown Dirichlet values, they are tests of the solution.
    """
    rng, model = stream(seed, "derivative check"), model.frozen()
    y = model.parameter_space.values_of(model.parameter if parameter is None else parameter, "parameter")
    if not isinstance(model, Model) or model.has_unknown_boundary:
        return _check_solution(model, y, rng)
    u = model.initial_state if state is None else model.state_space.values_of(state, "state")

    def direction(values: Array) -> Array:
        return 0.1 * (values.std() or np.abs(values).max() or 1.0) * rng.uniform(-1, 1, len(values))

    # A constant state would hide the parameter from most PDEs.
    y, u = y + direction(y), u + direction(u)
    dy, du, w = direction(y), direction(u), rng.standard_normal(len(model.free))
    r = model.residual(y, u)
    J_y, J_u = model.jacobian(y, u)

    def gradient(t: float) -> Array:
        return np.concatenate([J.T @ w for J in model.jacobian(y + t * dy, u + t * du)])

    steps = 0.1 * 0.5 ** np.arange(4)
    g, Hd = gradient(0.0), np.concatenate(model.curvature(y, u, w)(dy, du))
    orders = {
        "parameter Jacobian": _order([model.residual(y + t * dy, u) - r for t in steps], J_y @ dy, steps, r),
        "state Jacobian": _order([model.residual(y, u + t * du) - r for t in steps], J_u @ du, steps, r),
        "second derivatives": _order([gradient(t) - g for t in steps], Hd, steps, g),
    }
    tangent = J_y @ dy + J_u @ du
    gap = abs(w @ tangent - g @ np.r_[dy, du]) / (np.abs(w) @ np.abs(tangent))
    return DerivativeCheck(orders, float(gap))


def _check_solution(model: AnyModel, y: Array, rng: np.random.Generator) -> DerivativeCheck:
    dy = np.concatenate(
        [
            0.1 * (y[u.place].std() or np.abs(y[u.place]).max() or 1.0) * rng.uniform(-1, 1, u.space.size)
            for u in model.unknowns
        ]
    )
    y, w, steps = y + dy, rng.standard_normal(model.state_size), 0.1 * 0.5 ** np.arange(4)
    at = model.solution(y)
    du, (g, multiplier), moved = at.tangent(dy), at.adjoint(w, True), [model.solution(y + t * dy) for t in steps]
    assert multiplier is not None
    on_y, on_u = at.curvature(multiplier)(dy, du)
    orders = {
        "state's derivative": _order([each.u - at.u for each in moved], du, steps, at.u),
        "second derivatives": _order([each.adjoint(w)[0] - g for each in moved], on_y + at.adjoint(on_u)[0], steps, g),
    }
    return DerivativeCheck(orders, float(abs(w @ du - g @ dy) / (np.abs(w) @ np.abs(du))))


def _order(changes: list[Array], slope: Array, steps: Array, value: Array) -> float:
    remainders = np.array([np.linalg.norm(change - t * slope) for change, t in zip(changes, steps, strict=True)])
    if remainders[0] <= 1e-8 * np.linalg.norm(changes[0]) + 1e-13 * np.linalg.norm(value):
        return float("inf")
    return float(np.log2(remainders[-2] / remainders[-1]))
