"""Finds the MAP, and the other minima of the loss with their shares of the posterior."""

from dataclasses import replace
from functools import partial

import numpy as np
from firedrake import Ensemble

from rpickle_fd.runtime.errors import SolveError
from .checkpoints import Checkpoints
from .driver import Driver, Row
from .optimization.estimate import MapEstimate, Minima, MultiStartReport, TaoOptions
from .optimization.multistart import (
    BATCH_STARTS,
    SAME_LOSS,
    LocalMinimum,
    MultiStart,
    initial_start_count,
    refined_minimum,
)
from .problem import Problem

#: A search ends after this many starts at the latest.
MOST_STARTS = 96
#: A search is not complete if the probability that another start finds a new minimum is more than this.
MOST_UNSEEN_PROBABILITY = 0.05
#: A minimum with a smaller share of the posterior is not sampled.
LEAST_WEIGHT = 1e-3


def search_for_map(
    problem: Problem, ensemble: Ensemble | None, options: TaoOptions, starts: int | None, checkpoints: Checkpoints
) -> MapEstimate:
    """Do the work of :func:`find_map`, for arguments that have been checked. Collective."""
    executor = problem.executor(ensemble)
    with executor.progress(None, "finding the MAP"):
        estimate = problem.minimize(executor, options)
    if problem.has_multistart and starts != 0:
        # The driver shares the descents among the ranks and stores them, as it does samples.
        driver = Driver(problem, estimate, samples=0, seed=0, executor=executor, checkpoints=checkpoints)
        estimate = _with_other_minima(driver, starts)
    if problem.has_smoothed_facies:
        state = executor.on_root(lambda: problem.unsmoothed.at(estimate.coefficients).u)
        estimate = replace(estimate, state=state)
    for coefficients in [estimate.coefficients] if estimate.minima is None else estimate.minima.coefficients:
        problem.require_program_agrees(coefficients, ensemble)
    return estimate


def _with_other_minima(driver: Driver, starts: int | None) -> MapEstimate:
    """Descend from that many ``starts``, or else from batches of them until no minimum is likely to be left."""
    problem, first = driver.problem, driver.estimate
    multistart = MultiStart(problem, first.coefficients)
    modes = _ModeSet(driver)
    done = 0
    count = starts or initial_start_count(problem)
    while count:
        descend = partial(_descend, problem, multistart, first, done)
        table = replace(driver, samples=count).table(f"starts-{done}", problem.size, descend, label="multistart")
        minima = zip(table.rows, table.stats["loss"].tolist(), table.stats["is_minimum"].tolist(), strict=True)
        modes.add([LocalMinimum(np.array(row), loss, is_minimum) for row, loss, is_minimum in minima])
        done += count
        is_over = starts is not None or done >= MOST_STARTS or modes.may_stop(done)
        count = 0 if is_over else BATCH_STARTS
    del multistart, descend  # They hold the PDE's factors.
    return modes.estimate(done)


def _descend(problem: Problem, multistart: MultiStart, first: MapEstimate, done: int, numbers: range) -> list[Row]:
    """Return where the descent from the one start in ``numbers`` ends. ``done`` starts were made in earlier batches.

    Heavy-tailed noise lets a descent from the prior ignore far data, so the first start is then the Gaussian fit.
    """
    number = done + numbers[0]
    minimum: LocalMinimum | None
    if number == 0 and (light_tailed := problem.light_tailed) is not problem:
        minimum = refined_minimum(problem, refined_minimum(light_tailed, first.coefficients).coefficients)
    else:
        minimum = multistart.coarse_descent(number, from_minimum=True)
    if minimum is None or (minimum.converged and multistart.is_same_minimum(minimum)):
        minimum = LocalMinimum(first.coefficients, first.loss, True)
    elif np.isfinite(minimum.loss):
        minimum = refined_minimum(multistart.objective, minimum.coefficients)
    return [(minimum.coefficients, {"loss": minimum.loss, "is_minimum": minimum.converged})]


class _ModeSet:
    """The distinct minima so far, and how often each was found. Every method is collective."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._problem = driver.problem
        self._minima = [LocalMinimum(driver.estimate.coefficients, driver.estimate.loss, True)]
        self._counts = [1]
        #: The losses at which descents stopped without a minimum.
        self._failed_losses: list[float] = []
        self._is_first_refined = False

    def may_stop(self, starts: int) -> bool:
        """Return whether the search may end after that many ``starts``: under half a minimum is expected to be left.

        After n descents to w minima, w (n − 1) / (n − w − 2) are expected in all (Boender and Rinnooy Kan, Math.
        Program. 37 (1987) 59). The next descent must also be unlikely to find a new one.
        """
        found = len(self._minima)
        descents = starts + 1
        are_all_found = found * (descents - 1) < (found + 0.5) * (descents - found - 2)
        return are_all_found and self._unseen_probability <= MOST_UNSEEN_PROBABILITY

    @property
    def _unseen_probability(self) -> float:
        """The Good-Turing estimate that a new start finds a new minimum: the share of descents with a unique result."""
        return self._counts.count(1) / sum(self._counts)

    def add(self, minima: list[LocalMinimum]) -> None:
        """Count the results of more descents."""
        first = self._driver.estimate.coefficients
        for minimum in minima:
            if not minimum.converged:
                self._failed_losses.append(minimum.loss)
                continue
            index = 0 if np.array_equal(minimum.coefficients, first) else self._index_of(minimum)
            self._counts[index] += 1

    def estimate(self, starts: int) -> MapEstimate:
        """Return the lowest minimum as the MAP, with the minima that carry weight and a report of the ``starts``."""
        first, executor = self._driver.estimate, self._driver.executor
        minima = self._minima
        if len(minima) == 1:
            return replace(first, search=self._report(starts))
        best = min(minima, key=lambda minimum: minimum.loss)
        # The prior's mean may lie on a line of symmetry, which its descent never leaves.
        if best is not minima[0] and executor.on_root(partial(self._is_saddle, minima[0], best)):
            del minima[0], self._counts[0]
        logs = np.array(executor.map(self._log_weight, minima, "weighing the minima"))
        weights = np.exp(logs - logs.max())
        heavy = [index for index in np.argsort(-weights) if weights[index] >= LEAST_WEIGHT * weights.sum()]
        weighted = Minima(
            np.array([minima[index].coefficients for index in heavy]),
            np.array([minima[index].loss for index in heavy]),
            weights[heavy] / weights[heavy].sum(),
        )
        is_alone = len(heavy) == 1 and minima[heavy[0]] is best
        state = executor.on_root(lambda: self._problem.at(best.coefficients).u)
        sampled = None if is_alone else weighted
        return MapEstimate(best.coefficients, best.loss, first.iterations, state, sampled, self._report(starts))

    def _report(self, starts: int) -> MultiStartReport:
        """Summarize a search of that many ``starts``. It is incomplete if a failed descent got below every minimum."""
        lowest = min(minimum.loss for minimum in self._minima)
        has_lower_failure = min(self._failed_losses, default=np.inf) < lowest - SAME_LOSS
        is_complete = self._unseen_probability <= MOST_UNSEEN_PROBABILITY and not has_lower_failure
        return MultiStartReport(starts, len(self._minima), len(self._failed_losses), is_complete)

    def _is_saddle(self, minimum: LocalMinimum, best: LocalMinimum) -> bool:
        """Return whether the loss falls from ``minimum`` toward the ``best`` one."""
        return MultiStart(self._problem, minimum.coefficients).falls_toward(best.coefficients)

    def _index_of(self, minimum: LocalMinimum) -> int:
        """Return the index of ``minimum`` among the distinct minima, to which it is added if it is new."""
        executor = self._driver.executor
        if not self._is_first_refined:  # The user's tolerance may be too loose to tell minima apart.
            again = executor.cooperatively(lambda: refined_minimum(self._problem, self._minima[0].coefficients))
            self._minima[0] = again if again.converged else self._minima[0]
            self._is_first_refined = True

        def is_same_minimum(known: LocalMinimum) -> bool:
            is_level = abs(known.loss - minimum.loss) < SAME_LOSS
            return is_level and MultiStart(self._problem, known.coefficients).is_same_minimum(minimum)

        index = executor.on_root(
            lambda: next((index for index, known in enumerate(self._minima) if is_same_minimum(known)), None)
        )
        if index is not None:
            return index
        self._minima.append(minimum)
        self._counts.append(0)
        return len(self._minima) - 1

    def _log_weight(self, minimum: LocalMinimum) -> float:
        """Return the log of exp(−loss) / √det H, the mass of the Laplace approximation at ``minimum``."""
        try:
            return -minimum.loss - 0.5 * MultiStart(self._problem, minimum.coefficients).hessian.log_determinant()
        except SolveError as error:
            raise SolveError(
                f"at one of the minima of the loss, {error}. Give more robust solver_parameters, or starts=0"
            ) from None
