"""The paper's loss: the PDE's residual as a function of the coefficients ζ = (ξ, η) of two expansions."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from firedrake import Ensemble
from scipy.sparse.linalg import aslinearoperator

from ..arrays import Array, Operator
from ..errors import InputError, require_positive
from ..models.model import Model
from ..parallel.team import Team
from ..priors.expansion import Expansion
from ..problem.point import Point
from ..problem.scaling import Scaling
from .basis import Basis


class ExpandedTerms:
    """Row i of r is R_i / √(σ_r² + t_i), times its scale if there is a ``scaling``."""

    def __init__(
        self,
        model: Model,
        parameter: Expansion,
        state: Expansion,
        residual_variance: float,
        scaling: Scaling | None,
        truncation_variance: Array,
    ) -> None:
        require_positive("residual_variance", residual_variance)
        boundary = model.initial_state[model.fixed]
        if state.modes[model.fixed].any() or not np.allclose(state.mean[model.fixed], boundary, rtol=1e-9, atol=0):
            raise InputError("the state's expansion does not satisfy the Dirichlet conditions")
        self.model, self.parameter, self.state, self.scaling = model, parameter, state, scaling
        self.residual_variance, self._truncation_variance = float(residual_variance), truncation_variance
        self.basis = Basis(parameter.modes, state.modes)
        self.size, self.rows = len(parameter) + len(state), len(model.free)

    def with_variance(self, residual_variance: float) -> "ExpandedTerms":
        require_positive("residual_variance", residual_variance)
        terms = copy.copy(self)
        terms.residual_variance = float(residual_variance)
        return terms

    def at(self, coefficients: Array) -> "ExpandedPoint":
        dy, du = self.basis.fields(coefficients)
        return ExpandedPoint(self, coefficients, self.parameter.mean + dy, self.state.mean + du)

    def draw(self, rng: np.random.Generator) -> Array:
        return np.concatenate([self.parameter.draw(rng), self.state.draw(rng)])

    def team(self, ensemble: Ensemble | None) -> Team:
        """Dense algebra is the cost here, so each rank of a split mesh solves its own samples."""
        team = self.model.team(ensemble)
        self.basis.share(team.comm)
        return team

    def row_weights(self, y: Array) -> Array:
        weights = 1 / np.sqrt(self.residual_variance + self._truncation_variance)
        return weights if self.scaling is None else weights * self.scaling.factors(y)


class ExpandedPoint(Point):
    """Here G = [J_y Ψ_y, J_u Ψ_u].

    ``rough=True`` asks for products in single precision, which is enough inside a preconditioned iteration.
    """

    def __init__(self, problem: ExpandedTerms, coefficients: Array, y: Array, u: Array) -> None:
        self.problem, self.coefficients, self.y, self.u = problem, coefficients, y, u
        with np.errstate(over="ignore", invalid="ignore"):
            self._weights = problem.row_weights(y)
            self.residual = self._weights * problem.model.residual(y, u)

    def moved(self, coefficients: Array) -> "ExpandedPoint":
        return self.problem.at(coefficients)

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
        dy, du = self.problem.basis.fields(direction, rough)
        return self.jacobian[0] @ dy + self.jacobian[1] @ du

    def pull(self, multiplier: Array, rough: bool = False) -> Array:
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
