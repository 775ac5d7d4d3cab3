"""The reduced-space problem, with a *free* state: u solves the PDE, and the residual r is that of the likelihood.

With an error of the model, R(y, u) = σ_r d(y) η for standard normal η, and ζ = (ξ, η). That is the loss
½ ‖ξ‖² + ½ ‖R / σ_r d‖² + ½ ‖r‖² of y and u, in coordinates where it stays well scaled as σ_r goes to zero.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from firedrake import Ensemble
from mpi4py import MPI

from rpickle_fd.forward.graph.solution import ForwardSolution
from rpickle_fd.forward.models.base import ForwardModel, kept_entries
from rpickle_fd.forward.models.steady import SteadyEquation
from rpickle_fd.linalg.distributed import (
    ColumnSource,
    RowDistributedMatrix,
    assemble_by_columns,
    block_width,
    compact_matrix,
    unit_columns,
)
from rpickle_fd.observations.likelihood import Likelihood
from rpickle_fd.observations.operator import sum_hessian_actions
from rpickle_fd.priors.maps import PriorMap
from rpickle_fd.runtime.arrays import Array, random_stream
from rpickle_fd.runtime.errors import InputError, SolveError, require_positive
from rpickle_fd.runtime.files.records import storable
from rpickle_fd.runtime.mpi.executor import Executor, mesh_executor
from .hyperparameters import Averaging
from .model_error import ModelErrorSource, ResidualScaling, scaling_at, units_per_dof
from .optimization.estimate import MAP_TOLERANCE_FACTOR, MapEstimate, TaoOptions, require_converged
from .optimization.gaussians import ImplicitGaussian
from .optimization.hessians import DENSE_SIDE, GaussNewtonHessian, dense_hessian_at, hessian_at
from .optimization.linearization import Linearization
from .optimization.multistart import MultiStart, initial_start_count
from .optimization.sqp import SQPDescent
from .optimization.tao import Minimizer
from .problem import IdentityMap, Problem, Provenance

ONLY_STEADY = "residual_variance is for one steady Model: elsewhere, extra noise is fitted to the data"
#: The step that tests whether a descent has ended on the boundary of solvability, in prior standard deviations.
PROBE = 0.1
#: A Jacobian with no more entries than this is kept, once it has been formed.
KEPT_ENTRIES = 8_000_000
#: A factor solves for this many columns of a block in the time of one vector. An iteration takes each by itself.
BLOCK_GAIN = 6
#: For each value of the state, a solve for one vector takes as long as this many terms of a Gram matrix's sums.
SOLVE_TERMS = 2500


@storable("reduced_problem")
@dataclass(frozen=True, eq=False, repr=False)
class ReducedProblem(Problem):
    """The problem in the unknowns alone, with a forward solve at each point.

    Attributes:
        initial_coefficients: the ξ from which the search for the MAP starts.
        initial_state: the state there, which is the first guess of nonlinear solves.
        state_units: the state's prior deviation in each sub-space, which scales the model's error; or None.
    """

    model: ForwardModel
    prior: PriorMap
    likelihood: Likelihood
    initial_coefficients: Array
    initial_state: Array
    unresolved_variances: tuple[Array, Array]
    residual_variance: float = 0.0
    state_units: Array | None = None
    provenance: Provenance = field(default_factory=Provenance)
    averaging: Averaging | None = None

    state_map = IdentityMap()
    default_method = "corrected"
    has_multistart = True
    laplace_class = ImplicitGaussian
    laplace_batch = 10
    largest_dense = 3000
    convergence_advice = (
        "raise tao_max_it, give precise data a larger noise, or narrow the prior to where the PDE can be solved"
    )
    misfit_advice = "Check their values and noise, the boundary conditions, and that the prior allows them."
    noise_name = "the data noise"

    @cached_property
    def size(self) -> int:
        if not self.residual_variance:
            return len(self.prior)
        return len(self.prior) + len(self.equation.free)

    @cached_property
    def rows(self) -> int:
        return len(self.likelihood.rows)

    @cached_property
    def stored_state_size(self) -> int:
        return sum(state.kept_size for state in self.model.states)

    @cached_property
    def stored_entries(self) -> Array | None:
        return kept_entries(self.model.states)

    @cached_property
    def block(self) -> int:
        return block_width(max(self.model.state_size, self.size, self.rows), self.model.comm.size)

    @cached_property
    def columns_per_cg_step(self) -> float:
        solving = 1 / BLOCK_GAIN if self.model.factored else 1.0
        summed_terms = min(self.rows, self.size, DENSE_SIDE) * max(self.rows, self.size)
        return 2 / (solving + summed_terms / (SOLVE_TERMS * self.model.state_size))

    @property
    def non_gaussian_parts(self) -> list[str]:
        data = self.likelihood.data
        labels = dict.fromkeys(each.label for each, _ in data.distributions() if each.label != "Gaussian")
        parts = {
            "a prior that is not Gaussian": self.prior.gaussian is not self.prior,
            f"{' or '.join(labels)} noise": bool(labels),
            "censored values": data.column("censored").any(),
            "a distribution for a hyperparameter": self.averaging is not None and self.averaging.has_hyperpriors,
        }
        return [name for name, is_there in parts.items() if is_there]

    @property
    def unsmoothed(self) -> "ReducedProblem":
        return self if self.prior.unsmoothed is self.prior else self._with_exact_facies

    @property
    def light_tailed(self) -> "ReducedProblem":
        likelihood = self.likelihood.light_tailed
        return self if likelihood is self.likelihood else self.with_parts(likelihood=likelihood)

    @cached_property
    def _with_exact_facies(self) -> "ReducedProblem":
        return self.with_parts(prior=self.prior.unsmoothed)

    def with_parts(self, **parts: Any) -> Self:
        """Return the problem with some of its fields replaced, and with the same scaling of the model's error."""
        result = replace(self, **parts)
        if self.residual_variance:
            vars(result)["scaling"] = self.scaling
        return result

    @cached_property
    def start(self) -> Array:
        """The ζ from which the search for the MAP starts."""
        return np.pad(self.initial_coefficients, (0, self.size - len(self.prior)))

    @cached_property
    def equation(self) -> SteadyEquation:
        """The equation that an error of the model is added to."""
        steady = self.model.steady
        if steady is None:
            raise InputError(ONLY_STEADY)
        return steady

    @cached_property
    def scaling(self) -> ResidualScaling:
        """The scale d(y), which keeps the error's effect on the state from changing with the parameter's level."""
        equation = self.equation
        if self.state_units is None:
            rows = len(equation.free)
            return ResidualScaling(np.zeros(rows), sp.csr_matrix((rows, self.model.unknowns.size)))
        prior = self.prior.linearize(self.initial_coefficients)
        anomaly = prior.jvp(self.prior.draw(random_stream(0, "deviation")))
        deviation = float(np.sqrt(np.mean(anomaly**2)))
        return scaling_at(
            equation, prior.values, self.initial_state, units_per_dof(equation, self.state_units), deviation
        )

    def at(self, coefficients: Array) -> "ReducedLinearization":
        self._require_size(coefficients)
        return ReducedLinearization(self, coefficients, self.initial_state)

    def draw(self, rng: np.random.Generator) -> Array:
        xi = self.prior.draw(rng)
        eta = rng.standard_normal(self.size - len(xi))
        return np.concatenate([xi, eta])

    def model_error(self, y: Array, coefficients: Array) -> ModelErrorSource | None:
        """Return the model's error at ``coefficients``, whose unknowns are ``y``, if the problem has one."""
        if not self.residual_variance:
            return None
        eta = coefficients[len(self.prior) :]
        return ModelErrorSource(self.equation, self.scaling, self.residual_variance, y, eta)

    def source_at(self, coefficients: Array) -> Array | None:
        error = self.model_error(self.unknowns_at(coefficients), coefficients)
        return None if error is None else error.source

    def with_variance(self, residual_variance: float) -> Self:
        if residual_variance != 0:
            require_positive("residual_variance", residual_variance)
            self.equation  # noqa: B018  (It refuses a model that is not steady.)
        variance = float(residual_variance)
        return replace(self, residual_variance=variance, provenance=self.provenance.with_variance(variance))

    def with_simulated_data(self, truth: Linearization, noise: Array) -> Self:
        return replace(self, likelihood=self.likelihood.with_simulated_data(truth.y, truth.u, noise), averaging=None)

    def shared(self, comm: MPI.Comm) -> Self:
        return replace(self, prior=self.prior.shared_on_node(comm))

    def executor(self, ensemble: Ensemble | None) -> Executor:
        return mesh_executor(self.model.comm, ensemble)

    def minimize(self, executor: Executor, options: TaoOptions) -> MapEstimate:
        """Descend from the start. If that ends where the PDE stops being solvable, try draws of the prior."""

        def descend() -> MapEstimate:
            with Minimizer(self.size, *options, MAP_TOLERANCE_FACTOR) as minimize:
                result = minimize(self.at(self.start))
                if not result.converged and (result.stalled or result.failure):
                    ends = map(MultiStart(self, self.start).coarse_descent, range(initial_start_count(self)))
                    end = next((end for end in ends if end and end.converged and end.loss < result.loss), None)
                    result = result if end is None else minimize(self.at(end.coefficients))
            if result.stalled and not result.converged:
                _require_solvable_downhill(result.point)
            require_converged(result, "check the noise of the data, or give a prior that allows them")
            return MapEstimate(result.point.coefficients, result.loss, result.iterations, result.point.u)

        return executor.cooperatively(descend)


def _require_solvable_downhill(point: Linearization) -> None:
    """Refuse a descent that has stalled where the PDE has no solution a little farther down the gradient."""
    gradient = point.gradient()
    beyond = point.moved(point.coefficients - PROBE * gradient / np.linalg.norm(gradient))
    if beyond.failure:
        raise SolveError(
            "the MAP did not converge: the best fit lies on the boundary of the parameters for which the PDE can be "
            f"solved. Beyond it, {beyond.failure}. Check that the model can give the measured values. If it can, "
            "rewrite the unknown so that every value has a solution, as exp(y) does for a positive coefficient"
        )


class ReducedLinearization(Linearization[GaussNewtonHessian]):
    """The chain rule through the prior, the forward model and the likelihood: ξ → y → u → r.

    A product with G = ∂r/∂ζ costs a tangent solve for each column, and one with Gᵀ an adjoint solve.
    """

    problem: ReducedProblem

    def __init__(self, problem: ReducedProblem, coefficients: Array, guess: Array | ForwardSolution) -> None:
        self.problem = problem
        self.coefficients = coefficients
        self._xi = slice(len(problem.prior))
        self._eta = slice(len(problem.prior), None)
        self._has_more_rows = problem.size < problem.rows
        self._kept_jacobian: RowDistributedMatrix | None = None
        self._prior = problem.prior.linearize(coefficients[self._xi])
        self.y = self._prior.values
        self._error = problem.model_error(self.y, coefficients)
        self.source = None if self._error is None else self._error.source
        try:
            self.solution = problem.model.solution(self.y, guess, self.source)
        except SolveError as error:
            self.failure = str(error)
            self.u = guess.u if isinstance(guess, ForwardSolution) else guess
            self.residual = np.full(problem.rows, np.inf)
            return
        self.u = self.solution.u
        self._likelihood = problem.likelihood.linearize(self.y, self.u)
        self.residual = self._likelihood.residual

    def moved(self, coefficients: Array) -> Self:
        return type(self)(self.problem, coefficients, self.u if self.failure else self.solution)

    @property
    def latent(self) -> Array:
        """The latent Gaussian field, of which y is a function at each node."""
        prior = self.problem.prior
        return self.y if prior.gaussian is prior else prior.gaussian.field(self.coefficients[self._xi])

    def in_problem(self, problem: ReducedProblem) -> "ReducedLinearization":
        """Evaluate another ``problem`` at the same coefficients. A nonlinear solve starts from the state here."""
        return ReducedLinearization(problem, self.coefficients, self.u if self.failure else self.solution)

    def unsmoothed(self) -> Linearization:
        return self if self.problem.unsmoothed is self.problem else self.in_problem(self.problem.unsmoothed)

    def forget_derivatives(self) -> None:
        if not self.failure:
            self.solution.forget_derivatives()

    @cached_property
    def block(self) -> int:
        """The number of columns in one product with G, which holds only the observed entries of the state."""
        self._require_solved()
        problem = self.problem
        fields = [state.space.size for state in problem.model.states]
        longest = max(*fields, len(self._likelihood.entries), problem.size, problem.rows)
        return block_width(longest, problem.model.comm.size)

    def field_jvp(self, direction: Array, entries: Array | None = None) -> tuple[Array, Array]:
        self._require_solved()
        dy = self._prior.jvp(direction[self._xi])
        source = None if self._error is None else self._error.jvp(dy, direction[self._eta])
        return dy, self.solution.jvp(dy, source, entries)

    def state_vjp(self, weights: Array, entries: Array | None = None) -> tuple[Array, Array | None]:
        """Return the gradient of weights·u by y, and by η if there is one. The weights are for ``entries`` of u."""
        on_y, on_source = self.solution.vjp(weights, self._error is not None, entries)
        if self._error is None or on_source is None:
            return on_y, None
        more_on_y, on_eta = self._error.vjp(on_source)
        return on_y + more_on_y, on_eta

    def jvp(self, direction: Array) -> Array:
        if (kept := self._kept_jacobian) is not None:
            return kept.times(direction) if self._has_more_rows else kept.transposed_times(direction)

        def by_solves(part: Array) -> Array:
            return self._likelihood.jvp(*self.field_jvp(part, self._likelihood.entries))

        return self._in_blocks(by_solves, direction, self.problem.rows, self.block)

    def vjp(self, multiplier: Array) -> Array:
        if (kept := self._kept_jacobian) is not None:
            return kept.transposed_times(multiplier) if self._has_more_rows else kept.times(multiplier)
        return self._in_blocks(self._vjp_by_solves, multiplier, self.problem.size, self.block)

    def hvp(self, multiplier: Array) -> Callable[..., Array]:
        self._require_solved()
        likelihood = self._likelihood
        direct, on_entries = likelihood.vjp(multiplier)
        on_source = self.solution.vjp(on_entries, True, likelihood.entries)[1]
        assert on_source is not None
        second = sum_hessian_actions([self.solution.hvp(on_source), *likelihood.hessian_terms(multiplier)])
        if (prior_hvp := self._prior.hvp) is not None:
            weights_on_y = self.state_vjp(on_entries, likelihood.entries)[0] + (0.0 if direct is None else direct)

        def apply(direction: Array) -> Array:
            dy, du = self.field_jvp(direction)
            on_y, on_u = second(dy, du)
            if self._error is None:
                result = self._to_coefficients(on_y, on_u)
            else:
                more_on_y, on_eta = self._error.hvp(on_source, dy, direction[self._eta])
                result = self._to_coefficients(on_y + more_on_y, on_u)
                result[self._eta] += on_eta
            if prior_hvp is not None:
                result[self._xi] += prior_hvp(weights_on_y, direction[self._xi])
            return result

        return lambda direction: self._in_blocks(apply, direction, self.problem.size, self.problem.block)

    def dense_jacobian(self) -> Array:
        tall = self._tall_jacobian().columns()
        return tall if self._has_more_rows else tall.T

    def gram(self) -> Array:
        if self.problem.size * self.problem.rows <= KEPT_ENTRIES:
            return self._tall_jacobian().gram()
        comm = self.problem.model.comm
        return compact_matrix(*self._tall_columns(), self.block, comm, self.coefficients, self.residual).gram()

    def exact_solve(self, right: Array) -> tuple[Array, Array, float]:
        hessian = dense_hessian_at(self)
        step = hessian.solve(self, np.zeros(self.problem.size), right)
        return step.z, step.image, hessian.log_determinant()

    def preconditioner(self) -> GaussNewtonHessian:
        return hessian_at(self)

    def descent(
        self, centre: Array, target: Array, tolerance: float, preconditioner: GaussNewtonHessian | None
    ) -> SQPDescent:
        return SQPDescent(self, centre, target, tolerance, preconditioner)

    def _require_solved(self) -> None:
        """Raise the :class:`SolveError` of the forward solve, if that failed."""
        if self.failure:
            raise SolveError(self.failure)

    def _tall_jacobian(self) -> RowDistributedMatrix:
        """Form G or Gᵀ, whichever has fewer columns. A small one is kept, and spares the solves of later products."""
        if self._kept_jacobian is not None:
            return self._kept_jacobian
        comm = self.problem.model.comm
        tall = RowDistributedMatrix.from_columns(
            *self._tall_columns(), self.block, comm, self.coefficients, self.residual
        )
        if self.problem.size * self.problem.rows <= KEPT_ENTRIES:
            tall.local.setflags(write=False)
            self._kept_jacobian = tall
        return tall

    def _tall_columns(self) -> tuple[ColumnSource, tuple[int, int]]:
        """Return the function that computes columns of :meth:`_tall_jacobian`, and that matrix's shape."""
        size, rows = self.problem.size, self.problem.rows
        if self._has_more_rows:
            return lambda columns: self.jvp(unit_columns(size, columns)), (rows, size)
        return lambda columns: self._vjp_by_solves(unit_columns(rows, columns)), (size, rows)

    def _vjp_by_solves(self, multiplier: Array) -> Array:
        """Return Gᵀ ``multiplier`` from adjoint solves, without a kept Jacobian."""
        return self._to_coefficients(*self._likelihood.vjp(multiplier), self._likelihood.entries)

    def _to_coefficients(self, on_y: Array | None, on_u: Array, entries: Array | None = None) -> Array:
        """Return the gradient of on_y·y + on_u·u by ζ."""
        through_state, on_eta = self.state_vjp(on_u, entries)
        on_xi = self._prior.vjp(through_state if on_y is None else through_state + on_y)
        return on_xi if on_eta is None else np.concatenate([on_xi, on_eta])

    def _in_blocks(self, product: Callable[[Array], Array], columns: Array, height: int, width: int) -> Array:
        """Apply ``product`` to a vector, or to ``width`` columns at a time. Its results have that ``height``."""
        if columns.ndim == 1:
            return product(columns)
        if columns.shape[1] == 1:
            return product(columns[:, 0])[:, None]
        shape = height, columns.shape[1]
        return assemble_by_columns(lambda part: product(columns[:, part]), shape, width, columns[:1], self.residual)
