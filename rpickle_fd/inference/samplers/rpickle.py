"""Randomized PICKLE: each sample minimizes the loss with its own perturbed centre and target."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from rpickle_fd.inference.driver import Draws, Driver, Method, StoredSample
from rpickle_fd.inference.optimization.linearization import Linearization
from rpickle_fd.inference.optimization.tao import MinimizationResult, Minimizer
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import SolveError, warn
from rpickle_fd.runtime.findings import Finding
from rpickle_fd.runtime.mpi.sample_array import batches

#: A row has the coefficients, then these, then the values of the state that a sample keeps.
STATS = ("converged", "loss", "decrement", "iterations", "factorizations", "log_weight")
#: A worker keeps the factorizations of this many minima.
KEPT_MINIMA = 4


@dataclass(frozen=True, eq=False)
class Solved:
    """The ``rows`` of the samples that converged, their ``stats``, and the numbers of those that ``failed``."""

    rows: Array
    stats: dict[str, Array]
    failed: tuple[int, ...]
    remark: Finding


def rpickle(driver: Driver) -> Draws:
    """Independent samples, exact for a linear residual."""
    solved = solve_samples(driver, "rpickle", None)
    del solved.stats["log_weight"]
    remarks = solved.remark, Finding("The samples are uncorrected, and so are biased unless the problem is linear.")
    return driver.draws("rpickle", solved.rows, stats=solved.stats, failed=solved.failed, remarks=remarks)


@contextmanager
def minimizations(driver: Driver) -> Iterator[Callable[[int], MinimizationResult]]:
    """Give the function that minimizes the perturbed loss of a sample, by its number.

    Every sample starts from its minimum and the factorization there, so none depends on those solved before it.
    """
    problem = driver.problem

    @lru_cache(maxsize=KEPT_MINIMA)
    def start(minimum: int) -> tuple[Linearization, object]:
        point = problem.at(driver.minima.coefficients[minimum])
        return point, point.first_factor()

    with Minimizer(problem.size, driver.solver_parameters, driver.options_prefix) as minimizer:

        def minimize(number: int) -> MinimizationResult:
            point, factor = start(int(driver.minimum_of(number)))
            return minimizer(point, *problem.perturbation(driver.seed, number), factor)

        yield minimize


def solve_samples(driver: Driver, table: str, weigh: Callable[[Linearization, Array], float] | None) -> Solved:
    """Fill the journal's ``table`` with rPICKLE samples, each with the log weight that ``weigh`` gives it."""
    problem = driver.problem
    with minimizations(driver) as minimize:

        def solve(numbers: range) -> Array:
            result = minimize(numbers[0])
            weight = 0.0
            if weigh is not None and result.converged:
                weight = weigh(result.point, problem.perturbation(driver.seed, numbers[0])[1])
            stats = [result.converged, result.loss, result.decrement, result.iterations, result.factorizations, weight]
            row = np.concatenate([result.point.coefficients, stats, problem.terms.kept_of(result.point.u)])
            return row[None]

        rows = driver.fill(table, problem.size + len(STATS) + driver.state_size, solve, converged=problem.size)

    columns = slice(problem.size, problem.size + len(STATS))
    figures = np.vstack([np.array(batch[:, columns]) for batch in batches(rows)])
    converged = figures[:, STATS.index("converged")] > 0
    failed = tuple(np.flatnonzero(~converged).tolist())
    remark = _report(driver, len(failed))
    stats = {"number": np.flatnonzero(converged)}
    stats |= {name: figures[converged, column] for column, name in enumerate(STATS) if name != "converged"}
    stats |= driver.labels(stats["number"])
    return Solved(driver.select(rows, stats["number"]), stats, failed, remark)


def stored_minima(table: str, driver: Driver) -> Iterator[StoredSample]:
    """The samples that :func:`solve_samples` has stored in ``table``, without its failures."""
    size = driver.problem.size
    for batch in driver.checkpoints.rows(table):
        for number, row in zip(batch.numbers.tolist(), batch.rows, strict=True):
            stats = dict(zip(STATS, row[size:], strict=False))
            if stats["converged"]:
                yield StoredSample(row[:size], driver.kept(row), batch.options, stats["loss"], number)


def _report(driver: Driver, failed: int) -> Finding:
    """Warn of samples that failed, and stop if hardly any are left."""
    if not failed:
        return Finding(f"All {driver.samples} samples converged.")
    remedy = driver.problem.terms.remedy
    finding = f"{failed} of {driver.samples} samples did not converge"
    advice = f"watch them with -tao_monitor; {remedy}"
    if driver.samples - failed < min(2, driver.samples):
        raise SolveError(f"{finding}: {advice}")
    warn(f"{finding} and are left out of the statistics (posterior.failed lists them): {advice}", driver.executor.comm)
    return Finding(f"{finding}.", f"They are left out, which may narrow the intervals: {remedy}.")


RPICKLE = Method(rpickle, partial(stored_minima, "rpickle"))
