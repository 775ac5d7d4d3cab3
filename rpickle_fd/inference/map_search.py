"""Finds the MAP, and the other minima of the loss with their shares of the posterior."""

from dataclasses import replace
from functools import partial

import numpy as np
from firedrake import Ensemble

from rpickle_fd.runtime.errors import SolveError
from .checkpoints import Checkpoints
from .driver import Driver, Row
from .optimization.estimate import MapEstimate, Minima, MultiStartReport, TaoOptions
from .optimization.multistart import BATCH, SAME_LOSS, LocalMinimum, MultiStart, first_batch, refined_minimum
from .problem import Problem

#: A search ends after this many starts at the latest.
MOST_STARTS = 96
#: It is not complete if the chance that another start finds a new minimum is more than this.
UNSEEN = 0.05
#: A minimum with a smaller share of the posterior is not sampled.
LEAST_WEIGHT = 1e-3


def search_for_map(
    problem: Problem, ensemble: Ensemble | None, options: TaoOptions, starts: int | None, checkpoints: Checkpoints
) -> MapEstimate:
    """Do the work of :func:`find_map`, for arguments that have been checked. Collective."""
    executor = problem.executor(ensemble)
    with executor.progress(None, "finding the MAP"):
        estimate = problem.minimize(executor, options)
    if starts is None:
        starts = problem.provenance.settings.get("starts")
    if problem.has_multistart and starts != 0:
        estimate = _with_other_minima(Driver(problem, estimate, 0, 0, executor, checkpoints), starts)
    for coefficients in [estimate.coefficients] if estimate.minima is None else estimate.minima.coefficients:
        problem.require_program_agrees(coefficients, ensemble)
    return estimate


def _with_other_minima(driver: Driver, starts: int | None) -> MapEstimate:
    """Descend from that many ``starts``, or else from batches of them until no minimum is likely to be left."""
    problem, first = driver.problem, driver.estimate
    multistart = MultiStart(problem, first.coefficients)
    minima = _ModeSet(driver)
    done = 0
    count = starts or first_batch(problem)
    while count:
        descend = partial(_descend, multistart, first, done)
        table = replace(driver, samples=count).table(f"starts-{done}", problem.size, descend, label="other starts")
        ends = zip(table.rows, table.stats["loss"].tolist(), table.stats["is_minimum"].tolist(), strict=True)
        minima.add([LocalMinimum(np.array(row), loss, is_minimum) for row, loss, is_minimum in ends])
        done += count
        is_over = starts is not None or done >= MOST_STARTS or minima.is_enough(done)
        count = 0 if is_over else BATCH
    del multistart, descend  # They hold the PDE's factors.
    return minima.estimate(done)


def _descend(multistart: MultiStart, first: MapEstimate, done: int, numbers: range) -> list[Row]:
    """Return where the descent from one start ends. The ``first`` minimum is known, and ``done`` starts were made."""
    end = multistart.rough(done + numbers[0], from_minimum=True)
    if end is None or (end.converged and multistart.holds(end)):
        end = LocalMinimum(first.coefficients, first.loss, True)
    elif np.isfinite(end.loss):
        end = refined_minimum(multistart.loss, end.coefficients)
    return [(end.coefficients, {"loss": end.loss, "is_minimum": end.converged})]


class _ModeSet:
    """The distinct minima so far, and how often each was found. Every method is collective."""

    def __init__(self, driver: Driver) -> None:
        self._job = driver
        self._problem = driver.problem
        self._ends = [LocalMinimum(driver.estimate.coefficients, driver.estimate.loss, True)]
        self._counts = [1]
        #: The losses at which descents stopped without a minimum.
        self._lost: list[float] = []
        self._is_first_settled = False

    @property
    def unseen(self) -> float:
        """Good and Turing's estimate: the share of the descents that found what no other did."""
        return self._counts.count(1) / sum(self._counts)

    def is_enough(self, starts: int) -> bool:
        """Boender and Rinnooy Kan's rule: after n descents to w minima, expect w (n − 1) / (n − w − 2) in all."""
        found = len(self._ends)
        descents = starts + 1
        return found * (descents - 1) < (found + 0.5) * (descents - found - 2)

    def add(self, ends: list[LocalMinimum]) -> None:
        first = self._job.estimate.coefficients
        for end in ends:
            if not end.converged:
                self._lost.append(end.loss)
                continue
            index = 0 if np.array_equal(end.coefficients, first) else self._place(end)
            self._counts[index] += 1

    def estimate(self, starts: int) -> MapEstimate:
        first, executor = self._job.estimate, self._job.executor
        ends = self._ends
        if len(ends) == 1:
            return replace(first, search=self._search(starts))
        best = min(ends, key=lambda end: end.loss)
        # The prior's mean may lie on a line of symmetry, which its descent never leaves.
        if best is not ends[0] and executor.on_root(lambda: self._from(ends[0]).falls_toward(best.coefficients)):
            del ends[0], self._counts[0]
        logs = np.array(executor.map(self._log_weight, ends, "weighing the minima"))
        weights = np.exp(logs - logs.max())
        heavy = [index for index in np.argsort(-weights) if weights[index] >= LEAST_WEIGHT * weights.sum()]
        minima = Minima(
            np.array([ends[index].coefficients for index in heavy]),
            np.array([ends[index].loss for index in heavy]),
            weights[heavy] / weights[heavy].sum(),
        )
        is_alone = len(heavy) == 1 and ends[heavy[0]] is best
        state = executor.on_root(lambda: self._problem.at(best.coefficients).u)
        search = self._search(starts)
        return MapEstimate(best.coefficients, best.loss, first.iterations, state, None if is_alone else minima, search)

    def _search(self, starts: int) -> MultiStartReport:
        lost_lower = min(self._lost, default=np.inf) < min(end.loss for end in self._ends) - SAME_LOSS
        return MultiStartReport(starts, len(self._ends), len(self._lost), self.unseen <= UNSEEN and not lost_lower)

    def _from(self, end: LocalMinimum) -> MultiStart:
        return MultiStart(self._problem, end.coefficients)

    def _place(self, end: LocalMinimum) -> int:
        """That of its minimum, which is added if it is new."""
        executor = self._job.executor
        if not self._is_first_settled:  # The user's tolerance may be too loose to tell minima apart.
            again = executor.cooperatively(lambda: refined_minimum(self._problem, self._ends[0].coefficients))
            self._ends[0] = again if again.converged else self._ends[0]
            self._is_first_settled = True

        def holds(known: LocalMinimum) -> bool:
            is_level = abs(known.loss - end.loss) < SAME_LOSS
            return is_level and self._from(known).holds(end)

        index = executor.on_root(lambda: next((index for index, known in enumerate(self._ends) if holds(known)), None))
        if index is not None:
            return index
        self._ends.append(end)
        self._counts.append(0)
        return len(self._ends) - 1

    def _log_weight(self, end: LocalMinimum) -> float:
        """That of exp(−loss) / √det H, the mass of the Gaussian there."""
        try:
            return -end.loss - 0.5 * self._from(end).hessian.log_determinant()
        except SolveError as error:
            raise SolveError(
                f"at one of the minima of the loss, {error}. Give more robust solver_parameters, or starts=0"
            ) from None
