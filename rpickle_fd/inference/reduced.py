"""The loss with a free state: u solves the PDE, and the residual r is the misfit of the data, whitened.

With an error of the model, R(y, u) = σ_r d(y) η for standard normal η, and ζ = (ξ, η). That is the loss
½ |ξ|² + ½ |R / σ_r d|² + ½ |r|² of y and u, in coordinates where it stays well scaled as σ_r goes to zero.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp
from firedrake import Ensemble

from rpickle_fd.forward.graph.solution import ForwardSolution
from rpickle_fd.forward.models.base import ForwardModel, kept_entries
from rpickle_fd.forward.models.steady import SteadyEquation
from rpickle_fd.linalg.distributed import Columns, RowDistributedMatrix, block_width, by_columns, compact, unit_columns
from rpickle_fd.observations.fitted_noise import FittedNoise
from rpickle_fd.observations.noise import Whitening
from rpickle_fd.observations.observation_set import ObservationSet
from rpickle_fd.observations.operator import ObservationJacobian, ObservationOperator, summed
from rpickle_fd.priors.factors import PriorMap
from rpickle_fd.runtime.arrays import Array, stream
from rpickle_fd.runtime.errors import InputError, SolveError, require_positive
from rpickle_fd.runtime.findings import Standard, reading_sizes
from rpickle_fd.runtime.mpi.executor import Executor, mesh_executor
from .optimization.estimate import TIGHTER, MapEstimate, TaoOptions, require_converged
from .optimization.gaussians import ImplicitGaussian
from .optimization.hessians import DENSE_SIDE, GaussNewtonHessian, dense_hessian_at, hessian_at
from .optimization.linearization import Linearization
from .optimization.multistart import MultiStart, first_batch
from .optimization.sqp import SQPDescent
from .optimization.tao import Minimizer
from .scaling import ResidualScaling, by_value, scaling_at
from .terms import IdentityMap, Terms, Weighting, terms_of

ONLY_STEADY = "residual_variance is for one steady Model: elsewhere, scatter is fitted to the data"
#: The step that tests whether a descent has ended on the boundary of solvability, in prior standard deviations.
PROBE = 0.1
#: A G with no more entries than this is kept, once it has been formed.
KEPT_ENTRIES = 8_000_000
#: A factor solves for this many columns of a block in the time of one vector. An iteration takes each by itself.
BLOCK_GAIN = 6
#: For each value of the state, a solve for one vector takes as long as this many terms of a Gram matrix's sums.
SOLVE_TERMS = 2500


@dataclass(frozen=True, eq=False)
class FreeState:
    """What a problem knows of a state that has no prior of its own.

    Attributes:
        data: all the measurements. ``errors`` are those that were fitted to them.
        rows, noise: those that are terms of the loss, and the deviations of their independent errors. The parameter's
            root holds the others.
        start: the ξ from which the search for the MAP starts.
        mean: the state there, which is the first guess of nonlinear solves.
        units: the state's prior deviation in each sub-space, by which the model's error is scaled; or None.
        target: what is subtracted from the whitened misfit, to put simulated data in place of the real ones.
    """

    data: ObservationSet
    errors: FittedNoise
    rows: Array
    noise: Array
    start: Array
    mean: Array
    units: Array | None
    target: Array | float = 0.0

    @cached_property
    def readings(self) -> ObservationOperator:
        return self.data.readings.take(self.rows)

    @cached_property
    def values(self) -> Array:
        return self.data.joined("values")[self.rows]

    @cached_property
    def whitening(self) -> Whitening:
        return Whitening(self.noise, self.errors.added_to(self.data).noise_blocks(self.rows))

    def residual(self, y: Array, u: Array) -> Array:
        return self.whitening.times(self.readings(y, u) - self.values) - self.target

    def __len__(self) -> int:
        """The number of its modes."""
        return 0


class FreeTerms(Terms):
    state_map = IdentityMap()
    draws_at_once = 10
    largest_dense = 3000
    is_searched = True
    default_method = "corrected"
    remedy = "raise tao_max_it, give precise data a larger noise, or narrow the prior to where the PDE can be solved"
    softener = "the data noise"

    def __init__(self, model: ForwardModel, parameter: PriorMap, state: FreeState, residual_variance: float) -> None:
        self.model = model
        self.parameter = parameter
        self.state = state
        self.size = len(parameter)
        if residual_variance != 0:
            require_positive("residual_variance", residual_variance)
            self.size += len(self.equation.free)
        self.residual_variance = float(residual_variance)
        self.rows = len(state.values)
        self.kept = sum(each.kept_size for each in model.states)
        self.kept_entries = kept_entries(model.states)
        self.start = np.zeros(self.size)
        self.start[: len(parameter)] = state.start
        self.comm = model.comm
        self.block = block_width(max(model.state_size, self.size, self.rows), self.comm.size)
        solving = 1 / BLOCK_GAIN if model.factored else 1.0
        summed_terms = min(self.rows, self.size, DENSE_SIDE) * max(self.rows, self.size)
        self.columns_a_step = 2 / (solving + summed_terms / (SOLVE_TERMS * model.state_size))

    @cached_property
    def equation(self) -> SteadyEquation:
        """The one that an error of the model is added to."""
        steady = self.model.steady
        if steady is None:
            raise InputError(ONLY_STEADY)
        return steady

    @cached_property
    def scaling(self) -> ResidualScaling:
        """d(y), which keeps the error's effect on the state from changing with the parameter's level."""
        equation, root, state = self.equation, self.parameter, self.state
        if state.units is None:
            rows = len(equation.free)
            return ResidualScaling(np.zeros(rows), sp.csr_matrix((rows, len(root.mean))))
        anomaly = root.times(root.draw(stream(0, "deviation")))
        deviation = float(np.sqrt(np.mean(anomaly**2)))
        return scaling_at(equation, root.field(state.start), state.mean, by_value(equation, state.units), deviation)

    def with_variance(self, residual_variance: float) -> Self:
        return type(self)(self.model, self.parameter, self.state, residual_variance)

    def with_target(self, target: Array) -> Self:
        state = replace(self.state, target=self.state.target + target)
        return type(self)(self.model, self.parameter, state, self.residual_variance)

    def at(self, coefficients: Array) -> "ReducedLinearization":
        if np.shape(coefficients) != (self.size,):
            raise InputError(f"the problem has {self.size} coefficients, not shape {np.shape(coefficients)}")
        return ReducedLinearization(self, coefficients, self.state.mean)

    def draw(self, rng: np.random.Generator) -> Array:
        xi = self.parameter.draw(rng)
        eta = rng.standard_normal(self.size - len(xi))
        return np.concatenate([xi, eta])

    def executor(self, ensemble: Ensemble | None) -> Executor:
        return mesh_executor(self.model.comm, ensemble)

    def minimum(self, executor: Executor, options: TaoOptions) -> MapEstimate:
        """A descent that ends where the PDE stops being solvable is made again, from a draw of the prior."""
        zeros = np.zeros(self.size), np.zeros(self.rows)

        def descend() -> MapEstimate:
            with Minimizer(self.size, *options, TIGHTER) as minimize:
                result = minimize(self.at(self.start), *zeros)
                if not result.converged and (result.stalled or result.failure):
                    ends = map(MultiStart(self, self.start).rough, range(first_batch(self)))
                    end = next((end for end in ends if end and end.converged and end.loss < result.loss), None)
                    result = result if end is None else minimize(self.at(end.coefficients), *zeros)
            if result.stalled and not result.converged:
                _require_solvable_downhill(result.point)
            require_converged(result, "check the noise of the data, or give a prior that allows them")
            return MapEstimate(result.point.coefficients, result.loss, result.iterations, result.point.u)

        return executor.cooperatively(descend)

    def gaussian(self, coefficients: Array) -> ImplicitGaussian:
        return ImplicitGaussian(self, coefficients)

    def stored_residual(self, coefficients: Array, kept: Array) -> tuple[Array, Array]:
        state = self.state
        y = self.parameter.field(coefficients[: len(self.parameter)])
        return state.residual(y, kept), reading_sizes(state.readings, y, kept) / state.noise

    def solution(self, coefficients: Array, guess: Array | None) -> ForwardSolution:
        point = ReducedLinearization(self, coefficients, self.model.initial_state if guess is None else guess)
        point.require_solved()
        return point.solution

    def known_solution(self) -> tuple[Array, Array]:
        return self.start, self.state.mean

    def standard(self) -> Standard:
        state = self.state
        remedy = "Check their values and noise, the boundary conditions, and that the prior allows them."
        return Standard(
            state.data, state.errors, state.rows, state.noise, state.whitening, remedy, solved=True, in_loss=True
        )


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


@terms_of.register
def _(state: FreeState, model: ForwardModel, parameter: PriorMap, weighting: Weighting) -> Terms:
    return FreeTerms(model, parameter, state, weighting.residual_variance)


class _ModelError:
    """The PDE's source σ_r d(y) η at one point, and its derivatives. They take vectors or columns."""

    def __init__(self, problem: FreeTerms, y: Array, eta: Array) -> None:
        self._free = problem.equation.free
        self._size = problem.equation.state_space.size
        self._slope = problem.scaling.slope
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            self._scales = np.sqrt(problem.residual_variance) / problem.scaling.factors(y)
            self._values = self._scales * eta
        self.source = self._on_all_rows(self._values)

    def change(self, dy: Array, d_eta: Array) -> Array:
        return self._on_all_rows(self._change(dy, d_eta))

    def gradients(self, on_source: Array) -> tuple[Array, Array]:
        """Those of on_source·source with respect to y and η."""
        weights = on_source[self._free].T
        return self._slope.T @ (self._values * weights).T, (self._scales * weights).T

    def hvp(self, on_source: Array, dy: Array, d_eta: Array) -> tuple[Array, Array]:
        """The change of :meth:`gradients`."""
        weights = on_source[self._free]
        on_y = self._slope.T @ (weights * self._change(dy, d_eta).T).T
        on_eta = (weights * self._scales * (self._slope @ dy).T).T
        return on_y, on_eta

    def _change(self, dy: Array, d_eta: Array) -> Array:
        return (self._scales * d_eta.T + self._values * (self._slope @ dy).T).T

    def _on_all_rows(self, values: Array) -> Array:
        full = np.zeros((self._size, *values.shape[1:]))
        full[self._free] = values
        return full


class ReducedLinearization(Linearization[GaussNewtonHessian]):
    """Products with G take vectors or columns, and cost a linearized or an adjoint solve for each.

    Where the forward solve fails the loss is infinite, and ``failure`` says why.
    """

    problem: FreeTerms

    def __init__(self, problem: FreeTerms, coefficients: Array, guess: Array | ForwardSolution) -> None:
        self.problem = problem
        self.coefficients = coefficients
        self._count = len(problem.parameter)
        self._is_tall = problem.size < problem.rows
        self._kept: RowDistributedMatrix | None = None
        self.y = problem.parameter.mean + problem.parameter.times(coefficients[: self._count])
        self._error = _ModelError(problem, self.y, coefficients[self._count :]) if problem.residual_variance else None
        self.source = None if self._error is None else self._error.source
        try:
            self.solution = problem.model.solution(self.y, guess, self.source)
        except SolveError as error:
            self.failure = str(error)
            self.u = guess.u if isinstance(guess, ForwardSolution) else guess
            self.residual = np.full(problem.rows, np.inf)
            return
        self.u = self.solution.u
        self.residual = problem.state.residual(self.y, self.u)

    def moved(self, coefficients: Array) -> Self:
        return type(self)(self.problem, coefficients, self.u if self.failure else self.solution)

    def forget_derivatives(self) -> None:
        if not self.failure:
            self.solution.forget_derivatives()

    @cached_property
    def block(self) -> int:
        """The columns of a product with G, which holds only what is measured of the state."""
        problem = self.problem
        fields = [state.space.size for state in problem.model.states]
        return block_width(max(*fields, len(self._slopes.entries), problem.size, problem.rows), problem.comm.size)

    def changes(self, direction: Array, entries: Array | None = None) -> tuple[Array, Array]:
        self.require_solved()
        dy = self.problem.parameter.times(direction[: self._count])
        source = None if self._error is None else self._error.change(dy, direction[self._count :])
        return dy, self.solution.jvp(dy, source, entries)

    def jvp(self, direction: Array) -> Array:
        if self._kept is not None:
            return self._kept.times(direction) if self._is_tall else self._kept.transposed_times(direction)
        slopes = self._slopes

        def product(part: Array) -> Array:
            return self.problem.state.whitening.times(slopes.jvp(*self.changes(part, slopes.entries)))

        return _in_blocks(product, direction, self.problem.rows, self.block, self.residual)

    def vjp(self, multiplier: Array) -> Array:
        if self._kept is not None:
            return self._kept.transposed_times(multiplier) if self._is_tall else self._kept.times(multiplier)
        return _in_blocks(self._pulled, multiplier, self.problem.size, self.block, self.residual)

    def dense_jacobian(self) -> Array:
        tall = self._formed().columns()
        return tall if self._is_tall else tall.T

    def gram(self) -> Array:
        if self.problem.size * self.problem.rows <= KEPT_ENTRIES:
            return self._formed().gram()
        return compact(*self._tall(), self.block, self.problem.comm, self.coefficients, self.residual).gram()

    def _formed(self) -> RowDistributedMatrix:
        """G or Gᵀ, whichever has fewer columns. A small one is kept, and then spares the solves of later products."""
        if self._kept is not None:
            return self._kept
        tall = RowDistributedMatrix.made(*self._tall(), self.block, self.problem.comm, self.coefficients, self.residual)
        if self.problem.size * self.problem.rows <= KEPT_ENTRIES:
            tall.own.setflags(write=False)
            self._kept = tall
        return tall

    def _tall(self) -> tuple[Columns, tuple[int, int]]:
        """What makes that matrix, and its shape."""
        size, rows = self.problem.size, self.problem.rows
        if self._is_tall:
            return lambda columns: self.jvp(unit_columns(size, columns)), (rows, size)
        return lambda columns: self._pulled(unit_columns(rows, columns)), (size, rows)

    def hvp(self, multiplier: Array) -> Callable[..., Array]:
        self.require_solved()
        state = self.problem.state
        weights = state.whitening.transposed_times(multiplier)
        on_source = self.solution.vjp(self._slopes.vjp(weights)[1], True, self._slopes.entries)[1]
        assert on_source is not None
        second = summed([self.solution.hvp(on_source), *state.readings.curvatures(self.y, self.u, weights)])

        def apply(direction: Array) -> Array:
            changes = self.changes(direction)
            on_y, on_u = second(*changes)
            if self._error is None:
                return self._back(on_y, on_u)
            more_on_y, on_eta = self._error.hvp(on_source, changes[0], direction[self._count :])
            result = self._back(on_y + more_on_y, on_u)
            result[self._count :] += on_eta
            return result

        return lambda direction: _in_blocks(apply, direction, self.problem.size, self.problem.block, self.residual)

    def gauss_newton_hessian(self) -> Array:
        G = self.dense_jacobian()
        hessian = G.T @ G
        hessian[np.diag_indices(len(hessian))] += 1.0
        return hessian

    def exact_solve(self, right: Array) -> tuple[Array, Array, float]:
        hessian = dense_hessian_at(self)
        step = hessian.solve(self, np.zeros(self.problem.size), right)
        return step.z, step.image, hessian.log_determinant()

    def first_factor(self) -> GaussNewtonHessian:
        return hessian_at(self)

    def descent(self, centre: Array, target: Array, tolerance: float, factor: GaussNewtonHessian | None) -> SQPDescent:
        return SQPDescent(self, centre, target, tolerance, factor)

    def through_state(self, weights: Array, entries: Array | None = None) -> tuple[Array, Array | None]:
        """The gradient of weights·u with respect to y, and to η if there is one."""
        on_y, on_source = self.solution.vjp(weights, self._error is not None, entries)
        if self._error is None or on_source is None:
            return on_y, None
        more_on_y, on_eta = self._error.gradients(on_source)
        return on_y + more_on_y, on_eta

    def require_solved(self) -> None:
        if self.failure:
            raise SolveError(self.failure)

    @cached_property
    def _slopes(self) -> ObservationJacobian:
        self.require_solved()
        return self.problem.state.readings.slopes(self.y, self.u)

    def _pulled(self, multiplier: Array) -> Array:
        weights = self.problem.state.whitening.transposed_times(multiplier)
        return self._back(*self._slopes.vjp(weights), self._slopes.entries)

    def _back(self, direct: Array | None, on_u: Array, entries: Array | None = None) -> Array:
        on_y, on_eta = self.through_state(on_u, entries)
        on_xi = self.problem.parameter.transposed_times(on_y if direct is None else on_y + direct)
        return on_xi if on_eta is None else np.concatenate([on_xi, on_eta])


def _in_blocks(product: Callable[[Array], Array], columns: Array, height: int, width: int, witness: Array) -> Array:
    if columns.ndim == 1:
        return product(columns)
    if columns.shape[1] == 1:
        return product(columns[:, 0])[:, None]
    return by_columns(lambda part: product(columns[:, part]), (height, columns.shape[1]), width, columns[:1], witness)
