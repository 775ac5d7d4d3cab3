"""The paper's loss: the PDE's residual as a function of the coefficients ζ = (ξ, η) of two expansions."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp
from firedrake import Ensemble
from scipy.sparse.linalg import aslinearoperator

from rpickle_fd.forward.models.base import ForwardModel
from rpickle_fd.forward.models.steady import SteadyEquation
from rpickle_fd.inference.optimization.estimate import MapEstimate, TaoOptions
from rpickle_fd.inference.optimization.gaussians import DenseGaussian
from rpickle_fd.inference.optimization.linearization import Linearization
from rpickle_fd.inference.terms import Terms, Weighting, terms_of
from rpickle_fd.priors.expansion import Expansion
from rpickle_fd.priors.factors import PriorMap
from rpickle_fd.runtime.arrays import Array, Operator
from rpickle_fd.runtime.errors import InputError, require_positive
from rpickle_fd.runtime.mpi.executor import Executor
from .basis import Basis
from .continuation import by_continuation
from .descent import PickleDescent
from .factors import HessianFactor, factorize, gauss_newton_hessian
from .relay import Relayed


class ExpandedTerms(Terms):
    """Row i of r is R_i / √(σ_r² + t_i), times its scale if there is a ``scaling``."""

    block = 64
    kept = 0
    draws_at_once = 1
    largest_dense = np.inf
    is_searched = False
    default_method = "rpickle"
    remedy = "raise tao_max_it or residual_variance"
    softener = "residual_variance"

    def __init__(self, model: ForwardModel, parameter: Expansion, state: Expansion, weighting: Weighting) -> None:
        require_positive("residual_variance", weighting.residual_variance)
        self._relayed = Relayed(model)
        self.equation = equation = self._relayed.equation
        if not meets_conditions(equation, state.mean, state.modes[equation.fixed]):
            raise InputError("the state's expansion does not satisfy the Dirichlet conditions")
        self.model = model
        self.parameter = parameter
        self.state = self.state_map = state
        self.residual_variance = float(weighting.residual_variance)
        self.scaling = weighting.scaling
        self._truncation_variance = weighting.truncation_variance
        self.basis = Basis(parameter.modes, state.modes)
        self.size = len(parameter) + len(state)
        self.rows = len(equation.free)

    def with_variance(self, residual_variance: float) -> Self:
        require_positive("residual_variance", residual_variance)
        terms = copy.copy(self)
        terms.residual_variance = float(residual_variance)
        return terms

    def at(self, coefficients: Array) -> "PickleLinearization":
        return PickleLinearization(self, coefficients)

    def draw(self, rng: np.random.Generator) -> Array:
        return np.concatenate([self.parameter.draw(rng), self.state.draw(rng)])

    def executor(self, ensemble: Ensemble | None) -> Executor:
        """Dense algebra is the cost here, so each rank of a split mesh solves its own samples."""
        executor = self._relayed.executor(ensemble)
        self.basis.share(executor.comm)
        return executor

    def minimum(self, executor: Executor, options: TaoOptions) -> MapEstimate:
        return by_continuation(self, executor, options, scaled=self.scaling is not None)

    def gaussian(self, coefficients: Array) -> DenseGaussian:
        return DenseGaussian(self, coefficients, "gauss-newton")

    def stored_residual(self, coefficients: Array, kept: Array) -> tuple[Array, Array]:
        point = self.at(coefficients)
        of_state = point.jacobian[1]
        terms = abs(of_state) @ np.abs(point.u) if sp.issparse(of_state) else 0.0
        return point.residual, np.abs(point.residual) + terms

    def row_weights(self, y: Array) -> Array:
        weights = 1 / np.sqrt(self.residual_variance + self._truncation_variance)
        return weights if self.scaling is None else weights * self.scaling.factors(y)


@terms_of.register
def _(state: Expansion, model: ForwardModel, parameter: PriorMap, weighting: Weighting) -> Terms:
    steady = model.steady
    if steady is None or not steady.expandable or not isinstance(parameter, Expansion):
        raise InputError("an expanded state needs an Expansion of one scalar field of a steady Model")
    return ExpandedTerms(model, parameter, state, weighting)


def meets_conditions(equation: SteadyEquation, mean: Array, variation: Array) -> bool:
    """Whether states with this ``mean``, and this ``variation`` where they are fixed, have the Dirichlet values."""
    fixed = equation.fixed
    return not variation.any() and np.allclose(mean[fixed], equation.initial_state[fixed], rtol=1e-9, atol=0)


class PickleLinearization(Linearization[HessianFactor]):
    """Here G = [J_y Ψ_y, J_u Ψ_u].

    ``rough=True`` asks for products in single precision, which is enough inside a preconditioned iteration.
    """

    problem: ExpandedTerms
    polish_is_paid_for = True

    def __init__(self, problem: ExpandedTerms, coefficients: Array) -> None:
        self.problem = problem
        self.coefficients = coefficients
        dy, du = problem.basis.fields(coefficients)
        self.y = problem.parameter.mean + dy
        self.u = problem.state.mean + du
        with np.errstate(over="ignore", invalid="ignore"):
            self._weights = problem.row_weights(self.y)
            self.residual = self._weights * problem.equation.residual(self.y, self.u)

    def moved(self, coefficients: Array) -> Self:
        return type(self)(self.problem, coefficients)

    def changes(self, direction: Array, entries: Array | None = None) -> tuple[Array, Array]:
        dy, du = self.problem.basis.fields(direction)
        return dy, du if entries is None else du[entries]

    @cached_property
    def jacobian(self) -> tuple[Operator, Operator]:
        """J_y and J_u of the weighted residual."""
        J_y, J_u = (_scale_rows(self._weights, J) for J in self.problem.equation.jacobian(self.y, self.u))
        scaling = self.problem.scaling
        if scaling is not None:
            change = _scale_rows(self.residual, scaling.slope)
            J_y = J_y - (change if sp.issparse(J_y) else aslinearoperator(change))
        return J_y, J_u

    @cached_property
    def _transposed(self) -> list[Operator]:
        return [J.T for J in self.jacobian]

    @property
    def sparse(self) -> bool:
        return all(sp.issparse(J) for J in self.jacobian)

    def jvp(self, direction: Array, rough: bool = False) -> Array:
        dy, du = self.problem.basis.fields(direction, rough)
        return self.jacobian[0] @ dy + self.jacobian[1] @ du

    def vjp(self, multiplier: Array, rough: bool = False) -> Array:
        on_y, on_u = (transposed @ multiplier for transposed in self._transposed)
        return self.problem.basis.coefficients(on_y, on_u, rough)

    def dense_jacobian(self, rows: slice | None = None, rough: bool = False) -> Array:
        """G, or some of its rows."""
        parts = []
        for J, modes in zip(self.jacobian, self.problem.basis.choose(rough), strict=True):
            if modes.size:
                J = J if rows is None else J[rows]
                parts.append((J.astype(modes.dtype) if rough else J) @ modes)
        return np.hstack(parts)

    def hvp(self, multiplier: Array) -> Callable[..., Array]:
        basis, scaling = self.problem.basis, self.problem.scaling
        second = self.problem.equation.hvp(self.y, self.u, self._weights * multiplier)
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

    def gauss_newton_hessian(self) -> Array:
        hessian = np.tril(gauss_newton_hessian(self))
        hessian += np.tril(hessian, -1).T
        return hessian

    def exact_solve(self, right: Array) -> tuple[Array, Array, float]:
        factor = factorize(self)
        solution = factor.solve(self, np.zeros(self.problem.size), right)
        return solution.z, solution.image, factor.log_determinant()

    def first_factor(self) -> HessianFactor:
        return factorize(self, single=True)

    def descent(self, centre: Array, target: Array, tolerance: float, factor: HessianFactor | None) -> PickleDescent:
        return PickleDescent(self, centre, target, tolerance, factor)


def _scale_rows(factors: Array, matrix: Operator) -> Operator:
    if not sp.issparse(matrix):
        return aslinearoperator(sp.diags(factors)) @ matrix
    scaled = copy.copy(matrix)
    scaled.data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return scaled
