"""Randomized PICKLE (Zong, Barajas-Solano and Tartakovsky, J. Comput. Phys. 519 (2024) 113395).

Each sample minimizes the loss with a random centre of the coefficients and a random target of the residual. The method
is also known as randomized maximum likelihood. Its samples are exact if the residual is linear.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rpickle_fd.inference.checkpoints import CONVERGED
from rpickle_fd.inference.driver import Driver, SampleTable
from rpickle_fd.inference.optimization.linearization import Linearization
from rpickle_fd.inference.optimization.tao import MinimizationResult, Minimizer
from rpickle_fd.inference.sampler import Chain, ChainState, Draws, Sampler
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import SolveError
from rpickle_fd.runtime.findings import Finding
from .method import SamplingMethod

#: A worker keeps the preconditioners of this many minima.
KEPT_MINIMA = 4

#: Minimizes the perturbed loss of the sample with this number.
PerturbedMinimizer = Callable[[int], MinimizationResult]
#: Gives the log importance weight of a sample, from its point and the target of its residual.
LogWeight = Callable[[Linearization, Array], float]


@dataclass
class RPickle(SamplingMethod):
    """Independent, uncorrected rPICKLE samples."""

    name = "rpickle"
    averages = True
    needs_gaussian_parts = True

    def draw(self, driver: Driver) -> Draws:
        table, failed, finding = converged_samples(driver.averaged(), self.name)
        bias = Finding("The samples are uncorrected, and so are biased unless the problem is linear.")
        return driver.draws(self.name, table, failed=failed, findings=(finding, bias))


@dataclass
class _RPickleSampler(Sampler):
    """A chain of no steps, which starts at its rPICKLE sample."""

    minimize: PerturbedMinimizer
    log_weight: LogWeight | None
    chains = None

    def start(self, chain: Chain) -> ChainState:
        result = self.minimize(chain.number)
        names = "loss", "decrement", "iterations", "factorizations"
        stats = {name: getattr(result, name) for name in names} | {CONVERGED: result.converged}
        if self.log_weight is not None:
            _, target = chain.problem.perturbation(chain.seed, chain.number)
            stats["log_weight"] = self.log_weight(result.point, target) if result.converged else 0.0
        return ChainState(result.point, stats)


@contextmanager
def perturbed_minimizer(driver: Driver) -> Iterator[PerturbedMinimizer]:
    """Give the function that minimizes the perturbed loss of a sample.

    Every sample starts from its minimum and the preconditioner there, so none depends on those solved before it.
    """

    @lru_cache(maxsize=min(KEPT_MINIMA, len(driver.minima.weights)))
    def start(own: Driver, minimum: int) -> tuple[Linearization, object]:
        point = own.problem.at(own.minima.coefficients[minimum])
        return point, None if point.failure else point.preconditioner()

    with Minimizer(driver.problem.size, *driver.tao) as minimizer:

        def minimize(number: int) -> MinimizationResult:
            own = driver.conditional(number)
            point, preconditioner = start(own, int(driver.minimum_of(number)))
            return minimizer(point, *own.problem.perturbation(driver.seed, number), preconditioner)

        yield minimize


def converged_samples(
    driver: Driver, name: str, log_weight: LogWeight | None = None
) -> tuple[SampleTable, tuple[int, ...], Finding]:
    """Draw rPICKLE samples as the table ``name``. Return those that converged, the others' numbers, and a report."""
    with perturbed_minimizer(driver) as minimize:
        table = driver.run(name, _RPickleSampler(minimize, log_weight))
    converged = table.stats.pop(CONVERGED)
    numbers = np.flatnonzero(converged)
    failed = tuple(np.flatnonzero(~converged).tolist())
    finding = _report_failures(driver, len(failed))
    table = driver.select(table, numbers)
    return SampleTable(table.rows, {"number": numbers} | table.stats | driver.minimum_stats(numbers)), failed, finding


def _report_failures(driver: Driver, failed: int) -> Finding:
    """Say how many samples failed. Raise :class:`SolveError` if hardly any are left."""
    if not failed:
        return Finding(f"All {driver.samples} samples converged.")
    text = f"{failed} of {driver.samples} samples did not converge"
    remedy = driver.problem.convergence_advice
    if driver.samples - failed < min(2, driver.samples):
        raise SolveError(f"{text}: watch them with -tao_monitor; {remedy}")
    details = "posterior.failed lists them, and -tao_monitor shows their steps"
    return Finding(f"{text}.", f"They are left out, which may narrow the intervals: {remedy}. {details}.")
