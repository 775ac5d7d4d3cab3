"""The PICKLE problem: a residual of the coefficients ζ = (ξ, η), weighted so that its errors are standard normal."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from ..arrays import Array, Operator
from ..errors import InputError, require_positive
from ..model.model import Model
from ..priors.expansion import Expansion
from .basis import Basis
from .functional import reduced_functional
from .scaling import Scaling

if TYPE_CHECKING:
    from pyadjoint import ReducedFunctional


class Problem:
    """The posterior density exp(−loss), with loss = ½ Σ R_i² / (σ_r² + t_i) + ½ |ζ|².

    Args:
        parameter, state: the expansions of y and u.
        residual_variance: σ_r².
        scaling: the scale of the residual's rows, or None for the residual as it is assembled.
        truncation_variance: t, the variance that the truncated modes add to each row.
        unresolved_variances: pointwise variances of y and u that the expansions do not hold. The posterior adds
            them to those of its samples.
    """

    def __init__(
        self,
        model: Model,
        parameter: Expansion,
        state: Expansion,
        residual_variance: float,
        *,
        scaling: Scaling | None = None,
        truncation_variance: Array | float = 0.0,
        unresolved_variances: tuple[Array, Array] | None = None,
    ) -> None:
        require_positive("residual_variance", residual_variance)
        for name, expansion, space in (
            ("parameter", parameter, model.parameter_space),
            ("state", state, model.state_space),
        ):
            if len(expansion.mean) != space.size:
                raise InputError(
                    f"the {name}'s expansion has {len(expansion.mean)} values but its space has {space.size}"
                )
        boundary = model.initial_state[model.fixed]
        if state.modes[model.fixed].any() or not np.allclose(state.mean[model.fixed], boundary, rtol=1e-9, atol=0):
            raise InputError("the state's expansion does not satisfy the Dirichlet conditions")
        self.model, self.parameter, self.state = model, parameter, state
        self.residual_variance, self.scaling = float(residual_variance), scaling
        self.truncation_variance = np.full(len(model.free), truncation_variance, dtype=float)
        self.unresolved_variances = unresolved_variances or (np.zeros_like(parameter.mean), np.zeros_like(state.mean))
        self.basis = Basis(parameter.modes, state.modes)
        #: M and N: the numbers of coefficients and of residuals.
        self.size, self.rows = len(parameter) + len(state), len(model.free)

    def with_variance(self, residual_variance: float) -> "Problem":
        """The same priors with another σ_r²."""
        require_positive("residual_variance", residual_variance)
        problem = copy.copy(self)
        problem.residual_variance = float(residual_variance)
        return problem

    def at(self, coefficients: Array) -> "Point":
        dy, du = self.basis.fields(coefficients)
        return Point(self, coefficients, self.parameter.mean + dy, self.state.mean + du)

    def loss(self, coefficients: Array) -> float:
        return self.at(coefficients).loss()

    def gradient(self, coefficients: Array) -> Array:
        return self.at(coefficients).gradient()

    def reduced_functional(self, coefficients: Array | None = None) -> "ReducedFunctional":
        """The loss as a pyadjoint ``ReducedFunctional`` of the coefficients, on a tape of its own."""
        return reduced_functional(self, np.zeros(self.size) if coefficients is None else coefficients)

    def row_weights(self, y: Array) -> Array:
        weights = 1 / np.sqrt(self.residual_variance + self.truncation_variance)
        return weights if self.scaling is None else weights * self.scaling.factors(y)


class Point:
    """The weighted residual r at one ζ, and on demand its Jacobian G = [J_y Ψ_y, J_u Ψ_u] and its curvature.

    ``rough=True`` asks for products in single precision, which is enough inside a preconditioned iteration.
    """

    def __init__(self, problem: Problem, coefficients: Array, y: Array, u: Array) -> None:
        self.problem, self.coefficients, self.y, self.u = problem, coefficients, y, u
        with np.errstate(over="ignore", invalid="ignore"):
            self._weights = problem.row_weights(y)
            self.residual = self._weights * problem.model.residual(y, u)

    def loss(self, centre: Array | float = 0.0, target: Array | float = 0.0) -> float:
        """½ |r − target|² + ½ |ζ − centre|², or infinity where the residual is not a number."""
        misfit, offset = self.residual - target, self.coefficients - centre
        with np.errstate(over="ignore", invalid="ignore"):
            value = 0.5 * float(misfit @ misfit + offset @ offset)
        return value if np.isfinite(value) else np.inf

    def gradient(self) -> Array:
        return self.coefficients + self.pull(self.residual)

    @cached_property
    def jacobian(self) -> tuple[Operator, Operator]:
        """J_y and J_u of the weighted residual."""
        J_y, J_u = (_scale_rows(self._weights, J) for J in self.problem.model.jacobian(self.y, self.u))
        if (scaling := self.problem.scaling) is not None:
            change = _scale_rows(self.residual, scaling.slope)
            J_y = J_y - (change if sp.issparse(J_y) else aslinearoperator(change))
        return J_y, J_u

    @cached_property
    def _transposed(self) -> list[Operator]:
        return [J.T for J in self.jacobian]

    @property
    def sparse(self) -> bool:
        return all(sp.issparse(J) for J in self.jacobian)

    def push(self, direction: Array, rough: bool = False) -> Array:
        """G times a vector."""
        dy, du = self.problem.basis.fields(direction, rough)
        return self.jacobian[0] @ dy + self.jacobian[1] @ du

    def pull(self, multiplier: Array, rough: bool = False) -> Array:
        """Gᵀ times a vector."""
        return self.problem.basis.coefficients(
            self._transposed[0] @ multiplier, self._transposed[1] @ multiplier, rough
        )

    def dense_jacobian(self, rows: slice | None = None, rough: bool = False) -> Array:
        """G, or some of its rows."""
        parts = []
        for J, modes in zip(self.jacobian, self.problem.basis.choose(rough), strict=True):
            if modes.size:
                J = J if rows is None else J[rows]
                parts.append((J.astype(modes.dtype) if rough else J) @ modes)
        return np.hstack(parts)

    def curvature(self, multiplier: Array) -> Callable[..., Array]:
        """The Hessian of multiplier·r, as a function that applies it to a vector or to the columns of a matrix."""
        basis, scaling = self.problem.basis, self.problem.scaling
        second = self.problem.model.curvature(self.y, self.u, self._weights * multiplier)
        slope = None if scaling is None else _scale_rows(multiplier, scaling.slope)

        def apply(direction: Array, rough: bool = False) -> Array:
            dy, du = basis.fields(direction, rough)
            on_y, on_u = second(dy, du)
            if scaling is not None and slope is not None:
                # The product rule for r = exp(−slope·y) R, written with the Jacobian of r itself.
                weighted = slope @ dy
                change = self.jacobian[0] @ dy + self.jacobian[1] @ du + (self.residual * (scaling.slope @ dy).T).T
                on_y = on_y - slope.T @ change - self._transposed[0] @ weighted
                on_u = on_u - self._transposed[1] @ weighted
            return basis.coefficients(on_y, on_u, rough)

        return apply


def _scale_rows(factors: Array, matrix: Any) -> Operator:
    if not sp.issparse(matrix):
        return aslinearoperator(sp.diags(factors)) @ matrix
    scaled = copy.copy(matrix)
    scaled.data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return scaled
