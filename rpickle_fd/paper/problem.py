"""The paper's loss: the PDE's residual as a function of the coefficients ζ = (ξ, η) of two expansions."""

import copy
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from firedrake import Ensemble
from mpi4py import MPI
from scipy.sparse.linalg import aslinearoperator

from rpickle_fd.forward.models.base import ForwardModel
from rpickle_fd.forward.models.steady import SteadyEquation
from rpickle_fd.inference.model_error import ResidualScaling
from rpickle_fd.inference.optimization.estimate import MapEstimate, TaoOptions
from rpickle_fd.inference.optimization.gaussians import DenseGaussian
from rpickle_fd.inference.optimization.linearization import Linearization
from rpickle_fd.inference.problem import Problem, Provenance
from rpickle_fd.observations.likelihood import Likelihood
from rpickle_fd.priors.expansion import Expansion
from rpickle_fd.runtime.arrays import Array, Operator
from rpickle_fd.runtime.errors import InputError, require_positive
from rpickle_fd.runtime.files.records import storable
from rpickle_fd.runtime.mpi.executor import Executor
from .basis import Basis, BasisLinearization
from .continuation import minimize_by_continuation
from .descent import PickleDescent
from .factors import HessianFactor, factorize
from .relay import Relay


@storable("pickle_problem")
@dataclass(frozen=True, eq=False, repr=False)
class PickleProblem(Problem):
    """The full-space problem of the paper, with an *expanded* state. :class:`Problem` describes its arguments.

    Row i of r is R_i / √(σ_r² + t_i), times its scale if there is a ``scaling``. Both expansions have been conditioned
    on the observations, so the ``likelihood`` is no term of the loss, and serves only the diagnostics.
    """

    model: ForwardModel
    parameter: Expansion
    state: Expansion
    residual_variance: float
    _: KW_ONLY
    scaling: ResidualScaling | None = None
    truncation_variance: Array | float = 0.0
    unresolved_variances: Any = None
    likelihood: Likelihood | None = None
    provenance: Provenance = field(default_factory=Provenance)

    default_method = "rpickle"
    has_multistart = False
    laplace_class = DenseGaussian
    laplace_batch = 1
    largest_dense = np.inf
    convergence_advice = "raise tao_max_it or residual_variance"
    misfit_advice = "Lower residual_variance and keep more modes, or leave the state free, as it is by default."
    noise_name = "residual_variance"

    def __post_init__(self) -> None:
        model = self.model.frozen()
        steady = model.steady
        expansions = {"parameter": self.parameter, "state": self.state}
        if (
            steady is None
            or not steady.has_one_field_and_known_boundary
            or not all(isinstance(e, Expansion) for e in expansions.values())
        ):
            raise InputError("the paper's problem needs a steady Model of one scalar field, and two Expansions")
        sizes = model.unknowns.size, model.state_size
        for (name, expansion), size in zip(expansions.items(), sizes, strict=True):
            if len(expansion.mean) != size:
                raise InputError(f"the {name}'s expansion has {len(expansion.mean)} values but its space has {size}")
        require_positive("residual_variance", self.residual_variance)
        if not meets_dirichlet_conditions(steady, self.state.mean, self.state.modes[steady.fixed]):
            raise InputError("the state's expansion does not satisfy the Dirichlet conditions")
        unresolved = self.unresolved_variances or tuple(map(np.zeros, sizes))
        vars(self).update(model=model, residual_variance=float(self.residual_variance), unresolved_variances=unresolved)

    @cached_property
    def prior(self) -> Expansion:  # type: ignore[override]
        return self.parameter

    @cached_property
    def state_map(self) -> Expansion:  # type: ignore[override]
        return self.state

    @cached_property
    def size(self) -> int:
        return len(self.parameter) + len(self.state)

    @cached_property
    def rows(self) -> int:
        return len(self.equation.free)

    @cached_property
    def basis(self) -> Basis:
        return Basis(self.parameter.modes, self.state.modes)

    @property
    def equation(self) -> SteadyEquation:
        return self._relay.equation

    @cached_property
    def _relay(self) -> Relay:
        return Relay(self.model)

    def at(self, coefficients: Array) -> "PickleLinearization":
        self._require_size(coefficients)
        return PickleLinearization(self, coefficients)

    def draw(self, rng: np.random.Generator) -> Array:
        return np.concatenate([self.parameter.draw(rng), self.state.draw(rng)])

    def with_variance(self, residual_variance: float) -> Self:
        require_positive("residual_variance", residual_variance)
        variance = float(residual_variance)
        problem = replace(self, residual_variance=variance, provenance=self.provenance.with_variance(variance))
        # The basis is large, and ranks can work apart only through one relay.
        vars(problem).update(basis=self.basis, _relay=self._relay)
        return problem

    def with_simulated_data(self, truth: Linearization, noise: Array) -> Self:
        raise InputError("data can be simulated only for a free state, since an expanded state has them in its prior")

    def shared(self, comm: MPI.Comm) -> Self:
        return replace(self, parameter=self.parameter.shared_on_node(comm), state=self.state.shared_on_node(comm))

    def executor(self, ensemble: Ensemble | None) -> Executor:
        """Return the executor in which each rank of a split mesh solves its own samples: dense algebra is the cost."""
        executor = self._relay.executor(ensemble)
        self.basis.share(executor.comm)
        return executor

    def minimize(self, executor: Executor, options: TaoOptions) -> MapEstimate:
        return minimize_by_continuation(self, executor, options, scaled=self.scaling is not None)

    def row_weights(self, y: Array) -> Array:
        """Return the factors that turn the PDE's residual R into r."""
        weights = 1 / np.sqrt(np.full(self.rows, self.residual_variance) + self.truncation_variance)
        return weights if self.scaling is None else weights * self.scaling.factors(y)


Problem.built_by_hand = PickleProblem


def meets_dirichlet_conditions(equation: SteadyEquation, mean: Array, variation: Array) -> bool:
    """Return whether states with this ``mean``, and this ``variation`` at fixed nodes, have the Dirichlet values."""
    fixed = equation.fixed
    return not variation.any() and np.allclose(mean[fixed], equation.initial_state[fixed], rtol=1e-9, atol=0)


class PickleLinearization(BasisLinearization):
    """The paper's problem at one point. It takes an assembly of the residual, and no solve of the PDE."""

    problem: PickleProblem
    has_free_final_step = True

    def __init__(self, problem: PickleProblem, coefficients: Array) -> None:
        self.problem = problem
        self.basis = problem.basis
        self.coefficients = coefficients
        dy, du = problem.basis.fields(coefficients)
        self.y = problem.parameter.mean + dy
        self.u = problem.state.mean + du
        with np.errstate(over="ignore", invalid="ignore"):
            self._weights = problem.row_weights(self.y)
            self.residual = self._weights * problem.equation.residual(self.y, self.u)

    def moved(self, coefficients: Array) -> Self:
        return type(self)(self.problem, coefficients)

    @cached_property
    def jacobian(self) -> tuple[Operator, Operator]:
        """The Jacobians J_y and J_u of the weighted residual, with the derivative of its scaling."""
        J_y, J_u = (_scale_rows(self._weights, J) for J in self.problem.equation.jacobian(self.y, self.u))
        scaling = self.problem.scaling
        if scaling is not None:
            change = _scale_rows(self.residual, scaling.slope)
            J_y = J_y - (change if sp.issparse(J_y) else aslinearoperator(change))
        return J_y, J_u

    def hvp(self, multiplier: Array) -> Callable[..., Array]:
        basis, scaling = self.basis, self.problem.scaling
        second = self.problem.equation.hvp(self.y, self.u, self._weights * multiplier)
        slope = None if scaling is None else _scale_rows(multiplier, scaling.slope)

        def apply(direction: Array, single_precision: bool = False) -> Array:
            dy, du = basis.fields(direction, single_precision)
            on_y, on_u = second(dy, du)
            if scaling is not None and slope is not None:
                # The product rule for r = exp(−slope·y) R, written with the Jacobian of r itself.
                weighted = slope @ dy
                change = self.jacobian[0] @ dy + self.jacobian[1] @ du + (self.residual * (scaling.slope @ dy).T).T
                on_y = on_y - slope.T @ change - self._transposed[0] @ weighted
                on_u = on_u - self._transposed[1] @ weighted
            return basis.coefficients(on_y, on_u, single_precision)

        return apply

    def exact_solve(self, right: Array) -> tuple[Array, Array, float]:
        factor = factorize(self)
        solution = factor.solve(self, np.zeros(self.problem.size), right)
        return solution.z, solution.image, factor.log_determinant()

    def preconditioner(self) -> HessianFactor:
        return factorize(self, single=True)

    def descent(self, centre: Array, target: Array, tolerance: float, factor: HessianFactor | None) -> PickleDescent:
        return PickleDescent(self, centre, target, tolerance, factor)


def _scale_rows(factors: Array, matrix: Operator) -> Operator:
    """Return ``matrix``, which is sparse or an operator, with each row times its entry of ``factors``."""
    if not sp.issparse(matrix):
        return aslinearoperator(sp.diags(factors)) @ matrix
    scaled = copy.copy(matrix)
    scaled.data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return scaled
