"""Multistart: descents from draws of the prior, and the test of whether two have ended at the same minimum."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rpickle_fd.runtime.arrays import Array, random_stream
from rpickle_fd.runtime.errors import SolveError
from .estimate import MAP_TOLERANCE_FACTOR
from .hessians import GaussNewtonHessian
from .linearization import Descent, Linearization, Objective
from .tao import MinimizationResult, Minimizer

#: A search has at least this many starts. It has twice as many with at most ``SMALL_PROBLEM`` data or unknowns, since
#: other minima are then both likelier and cheaper to find.
BATCH_STARTS, SMALL_PROBLEM = 8, 12
#: A descent from a start stops this many posterior standard deviations from its minimum, or after this many steps.
COARSE_TOLERANCES = {"tao_gatol": 0.3, "tao_max_it": 25}
#: A start where the PDE cannot be solved is drawn back toward the known point, to these shares of its distance.
RETREAT_SHARES = (1.0, 0.5, 0.25)
#: The residual is linear up to a start if no entry misses its predicted change by this share of that, plus this much.
LINEARITY_SHARE, LINEARITY_FLOOR = 0.01, 0.1
#: Two descents to one minimum end with losses that differ by less than this.
SAME_LOSS = 0.5
#: An offset is tangential to the constraints of precise data if its normal part is under this share of it.
NORMAL_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class LocalMinimum:
    """The point at which a descent stopped. One that could not even begin has an infinite ``loss``."""

    coefficients: Array
    loss: float
    converged: bool

    @classmethod
    def of(cls, minimum: MinimizationResult) -> "LocalMinimum":
        """Keep the coefficients of a ``minimum``, and not the forward solution with its factors."""
        return cls(minimum.point.coefficients, minimum.loss, minimum.converged)


def initial_start_count(objective: Objective) -> int:
    """Return the least number of starts of a search."""
    return 2 * BATCH_STARTS if min(objective.size, objective.rows) <= SMALL_PROBLEM else BATCH_STARTS


def refined_minimum(objective: Objective, near: Array) -> LocalMinimum:
    """Descend from the coefficients ``near``, to the accuracy of a MAP."""
    with Minimizer(objective.size, None, "rpickle_start", MAP_TOLERANCE_FACTOR) as minimize:
        return LocalMinimum.of(minimize(objective.at(near)))


class MultiStart:
    """Searches an ``objective`` for other minima than the ``known`` coefficients, which as a rule are a minimum."""

    def __init__(self, objective: Objective, known: Array) -> None:
        self.objective = objective
        self.known = known

    @cached_property
    def point(self) -> Linearization:
        """The linearization at the known coefficients."""
        return self.objective.at(self.known)

    @cached_property
    def hessian(self) -> GaussNewtonHessian:
        """The Gauss-Newton Hessian at the known coefficients."""
        return self.point.preconditioner()

    def coarse_descent(self, number: int, from_minimum: bool = False) -> LocalMinimum | None:
        """Descend from start ``number`` with a coarse tolerance. Return None if the residual is linear up to there.

        With ``from_minimum`` the result is also None as soon as a step of the descent would end at the known minimum.
        Starts come in opposite pairs, and depend on nothing but their number.
        """
        drawn = (-1) ** number * self.objective.draw(random_stream(0, "start", number // 2))
        for share in RETREAT_SHARES:
            start = self.objective.at(self.known + share * (drawn - self.known))
            if np.isfinite(start.loss()):
                break
        if not start.failure and self._is_linear_up_to(start):
            return None
        comes_back = False

        def until(descent: Descent) -> bool:
            nonlocal comes_back
            comes_back = from_minimum and self._heads_for_known(descent)
            return comes_back

        with Minimizer(self.objective.size, COARSE_TOLERANCES, "rpickle_start") as minimize:
            end = LocalMinimum.of(minimize(start, until=until))
        return None if comes_back else end

    def is_same_minimum(self, end: LocalMinimum) -> bool:
        """Return whether ``end`` is within a posterior standard deviation of the known minimum, and no lower.

        Precise data act as curved constraints, which a straight line leaves at once. So an offset that is tangential to
        them is measured by the prior alone.
        """
        offset = end.coefficients - self.known
        if offset @ offset > 1 or end.loss < self.point.loss() - SAME_LOSS:
            return False
        image = self.point.jvp(offset)
        if offset @ offset + image @ image <= 1:
            return True
        normal_part = self.hessian.solve(self.point, np.zeros_like(offset), image, forcing=1e-6).z
        return bool(normal_part @ normal_part < NORMAL_SHARE**2 * (offset @ offset))

    def falls_toward(self, coefficients: Array) -> bool:
        """Return whether the loss is lower half a posterior deviation toward ``coefficients``, as at a saddle."""
        offset = coefficients - self.known
        image = self.point.jvp(offset)
        step = 0.5 * offset / max(np.sqrt(offset @ offset + image @ image), 1.0)
        return bool(self.point.moved(self.known + step).loss() < self.point.loss())

    def _heads_for_known(self, descent: Descent) -> bool:
        """Return whether the next step of ``descent`` aims within the coarse tolerance of the known minimum."""
        predicted_minimum = descent.predicted_minimum
        if predicted_minimum is None or np.linalg.norm(predicted_minimum - self.known) > COARSE_TOLERANCES["tao_gatol"]:
            return False
        return self.is_same_minimum(LocalMinimum(predicted_minimum, descent.loss, True))

    def _is_linear_up_to(self, start: Linearization) -> bool:
        """Return whether the linearization at the known coefficients predicts the residual at ``start``."""
        try:
            change = self.point.jvp(start.coefficients - self.known)
        except SolveError:
            return False
        defect = start.residual - self.point.residual - change
        return bool(np.all(np.abs(defect) <= LINEARITY_SHARE * np.abs(change) + LINEARITY_FLOOR))
