"""The Laplace approximation: a Gaussian at the MAP whose precision is the Hessian of the loss."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import firedrake as fd
import numpy as np
import scipy.linalg as la

from rpickle_fd.inference.driver import Driver, Row
from rpickle_fd.inference.optimization.estimate import MapEstimate
from rpickle_fd.inference.optimization.gaussians import DenseGaussian, require_dense
from rpickle_fd.inference.problem import Problem
from rpickle_fd.inference.sampler import Draws
from rpickle_fd.linalg.distributed import unit_columns
from rpickle_fd.runtime.arrays import Array, blocks, random_stream
from rpickle_fd.runtime.errors import require_choice
from rpickle_fd.runtime.mpi.executor import Executor
from .method import SamplingMethod

HESSIANS = ("gauss-newton", "full")
#: Where a sum over all directions would take too long, pointwise variances are means over this many.
ESTIMATED = 2000


class Laplace:
    """The Laplace approximation: the Gaussian at the MAP whose precision is the Hessian of the loss.

    It is one Gaussian, for the most probable hyperparameters and the lowest minimum. For draws, which come from all
    of those, use ``sample(problem,
    estimate, n, method="laplace")``. Every member is collective.

    Args:
        problem: a result of :func:`pose`, or a :class:`Problem` that was built by hand.
        estimate: the result of :func:`find_map` for that problem.
        hessian: ``"gauss-newton"``, or ``"full"`` for the one with second derivatives, which is a dense matrix.
        ensemble: shares the work among its members.

    Raises:
        InputError: if ``hessian`` is unknown, a dense Hessian would not fit in memory, or the prior or the noise is not
            Gaussian.
        SolveError: if the Hessian is not positive definite.

    Example:
        >>> laplace = rp.Laplace(problem, estimate)
        >>> y_variance, u_variance = laplace.variances()
    """

    def __init__(
        self,
        problem: Problem,
        estimate: MapEstimate,
        hessian: str = "gauss-newton",
        ensemble: fd.Ensemble | None = None,
    ) -> None:
        problem.require_same_on(ensemble, estimate=estimate, hessian=hessian)
        require_choice("hessian", hessian, HESSIANS)
        LaplaceMethod().require_suited(problem)
        self._problem = problem
        self._executor = problem.executor(ensemble)
        self._gaussian = _shared_gaussian(problem, estimate.coefficients, hessian, self._executor)

    @cached_property
    def spectrum(self) -> Array:
        """The eigenvalues of the coefficients' covariance, falling. The prior's are all 1."""
        return 1 / self._executor.on_root(self._gaussian.precisions, "spectrum")[::-1]

    @property
    def condition_number(self) -> float:
        """The ratio of the largest to the smallest eigenvalue of the coefficients' covariance."""
        return float(self.spectrum[0] / self.spectrum[-1])

    @property
    def covariance(self) -> Array:
        """The posterior covariance of the coefficients, as a dense matrix."""
        size = self._problem.size
        require_dense(size, self._executor, "the covariance of the coefficients")
        return self._executor.on_root(lambda: la.cho_solve((self._gaussian.lower, True), np.eye(size)), "covariance")

    def variances(self) -> tuple[fd.Function | list[fd.Function], fd.Function | list[fd.Function]]:
        """Compute the pointwise variances, over the retained modes.

        With over 12,000 coefficients and data they are averages over 2000 draws.

        Returns:
            The variance of the parameter and that of the state. Each is a Function, or a list as in the posterior. A
            state that changes is taken at its last time.
        """
        problem, gaussian = self._problem, self._gaussian
        exact = gaussian.directions <= gaussian.most_summed
        parts = list(blocks(gaussian.directions if exact else ESTIMATED, problem.block))

        def squares(columns: slice) -> Array:
            """Return the squared changes of y and then of u, summed over some directions."""
            if exact:
                noise = unit_columns(gaussian.directions, columns)
            else:
                streams = (random_stream(0, "variances", column) for column in range(ESTIMATED)[columns])
                noise = np.column_stack([rng.standard_normal(gaussian.directions) for rng in streams]) / ESTIMATED**0.5
            offsets = gaussian.offsets(noise[: problem.size], noise[problem.size :])
            return np.concatenate([np.sum(change**2, axis=1) for change in gaussian.point.field_jvp(offsets)])

        def total(group: Array) -> Array:
            return sum((squares(parts[index]) for index in group), np.zeros(1))

        groups = np.array_split(np.arange(len(parts)), min(len(parts), 16))
        both = np.sum(self._executor.map(total, groups, "variances"), axis=0)
        model = problem.model
        y, u = np.split(both, [model.unknowns.size])
        states = [state.space.function(u[state.place][-state.space.size :]) for state in model.states]
        return model.parameter_space.function(y), states if model.lists_states else states[0]


@dataclass
class LaplaceMethod(SamplingMethod):
    """Draws of the Laplace approximation at each minimum. The states are linearized too, so no PDE is solved."""

    hessian: str = "gauss-newton"

    name = "laplace"
    averages = True
    needs_gaussian_parts = True

    def check(self, samples: int) -> None:
        require_choice("hessian", self.hessian, HESSIANS)

    def draw(self, driver: Driver) -> Draws:
        driver = driver.averaged()
        problem = driver.problem

        @lru_cache(len(driver.minima.weights))
        def gaussian_of(own: Driver, minimum: int) -> DenseGaussian:
            # A conditional problem is one worker's own, and the others do not wait for it.
            executor = own.problem.executor(None) if driver.averages else driver.executor
            return _shared_gaussian(own.problem, own.minima.coefficients[minimum], self.hessian, executor)

        def rows_about(own: Driver, minimum: int, numbers: list[int]) -> list[Row]:
            gaussian = gaussian_of(own, minimum)
            perturbations = [own.problem.perturbation(driver.seed, number) for number in numbers]
            offsets = gaussian.offsets(*map(np.column_stack, zip(*perturbations, strict=True)))
            states = np.empty((len(numbers), 0))
            if problem.stored_state_size:
                _, changes = gaussian.point.field_jvp(offsets, problem.stored_entries)
                states = problem.stored_state(gaussian.point.u) + changes.T
            pairs = zip(gaussian.coefficients + offsets.T, states, strict=True)
            return [driver.row(own.problem, coefficients, state) for coefficients, state in pairs]

        def rows(numbers: range) -> list[Row]:
            minima = driver.minimum_of(numbers)
            by_number: dict[int, Row] = {}
            for minimum in np.unique(minima).tolist():
                members = np.array(numbers)[minima == minimum].tolist()
                by_number |= zip(members, rows_about(driver.conditional(numbers[0]), minimum, members), strict=True)
            return [by_number[number] for number in numbers]

        for minimum in range(0 if driver.averages else len(driver.minima.weights)):
            gaussian_of(driver, minimum)
        width = problem.size + problem.stored_state_size
        table = driver.table(self.name, width, rows, 1 if driver.averages else problem.laplace_batch)
        table.stats.update(driver.minimum_stats(range(driver.samples)))
        return driver.draws(self.name, table, info={"hessian": self.hessian}, linearized=problem.stored_state_size > 0)


def _shared_gaussian(problem: Problem, coefficients: Array, hessian: str, executor: Executor) -> DenseGaussian:
    """Return the Laplace approximation at ``coefficients``, with its Hessian on every worker. Collective."""
    kind = DenseGaussian if hessian == "full" else problem.laplace_class
    gaussian = kind(problem, coefficients, hessian)
    gaussian.share(executor)
    return gaussian
