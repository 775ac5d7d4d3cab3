"""Starts a chain from an rPICKLE sample, moves it, and records the quantities by which convergence is judged."""

from functools import lru_cache
from typing import cast

import numpy as np
from scipy.special import chdtri

from rpickle_fd.inference.driver import Driver
from rpickle_fd.inference.optimization.hessians import hessian_at
from rpickle_fd.inference.optimization.linearization import Linearization
from rpickle_fd.inference.optimization.tao import MinimizationResult
from rpickle_fd.inference.problem import Problem
from rpickle_fd.runtime.arrays import Array, random_stream
from .hyperparameter_moves import sampled_scores
from .modes import Modes

#: A start is implausible if a linear problem would give so high a perturbed loss with at most this probability.
IMPLAUSIBLE = 1e-9
#: The unknowns are monitored at this many nodes, beside their means.
NODES = 64


class ChainInitializer:
    """Chooses where the chains of a ``driver`` start. Any start is valid, but a good one needs fewer moves."""

    def __init__(self, driver: Driver, modes: Modes) -> None:
        self._driver = driver
        self._modes = modes
        self._hessian = lru_cache(1)(lambda mode: hessian_at(modes.minimum(mode).point))
        #: The norm that the perturbation of the residual exceeds with the probability ``IMPLAUSIBLE``.
        self._longest_perturbation = np.sqrt(chdtri(max(driver.problem.rows, 1), IMPLAUSIBLE))

    def of(self, number: int, minimum: MinimizationResult) -> Linearization:
        """Return the rPICKLE sample ``number``, which is the result ``minimum`` of its minimization.

        If that failed, or ended in a poor local minimum, return the draw of the Laplace approximation with the same
        perturbation. If that misses the data too, return the minimum of the loss.
        """
        driver = self._driver
        mode = int(driver.minimum_of(number))
        # A linear problem has √(2 loss) at most that of its minimum, plus the perturbation's part that it cannot fit.
        highest = 0.5 * (np.sqrt(2 * driver.minima.losses[mode]) + self._longest_perturbation) ** 2
        if minimum.converged and minimum.loss <= highest:
            return minimum.point
        centre, target = driver.problem.perturbation(driver.seed, number)
        origin = self._modes.minimum(mode).point
        drawn = origin.moved(origin.coefficients + self.laplace_offset(mode, centre, target))
        return drawn if drawn.loss(centre, target) <= highest else origin

    def laplace_offset(self, mode: int, centre: Array, target: Array) -> Array:
        """Turn a perturbation into a draw of the Laplace approximation of a ``mode``, less its minimum."""
        return self._hessian(mode).solve(self._modes.minimum(mode).point, centre, target, forcing=1e-9).z


class Monitor:
    """The quantities whose drift is monitored. rPICKLE's bias is small at each node, and adds up in sums like these.

    Attributes:
        names: the names of the first quantities, which a report may name: the mean of each unknown.
        count: the number of all quantities.
    """

    def __init__(self, driver: Driver, modes: Modes, mean_gradients: Array) -> None:
        unknowns = driver.problem.model.unknowns
        self._parts = unknowns.parts
        self._modes = modes
        self._mean_gradient = mean_gradients[0, : driver.problem.size]
        self._nodes = random_stream(0, "monitored nodes").permutation(unknowns.size)[:NODES]
        self.names = [
            part.name if part.space.scalar else f"the average of {'the ' * (not unknowns.listed)}{part.name}"
            for part in self._parts
        ]
        self.count = len(self._parts) + len(self._nodes) + modes.count + 4 + len(sampled_scores(driver.problem))

    def __call__(self, point: Linearization) -> Array:
        """Return the monitored quantities at ``point``."""
        coefficients = point.coefficients
        means = [point.y[part.place].mean() for part in self._parts]
        is_in_mode = np.arange(self._modes.count) == self._modes.nearest(coefficients)
        linearized_log_determinant = self._mean_gradient @ coefficients
        norms = [np.linalg.norm(point.residual), np.linalg.norm(coefficients)]
        others = [linearized_log_determinant, point.u.mean(), *norms, *sampled_scores(cast(Problem, point.problem))]
        return np.concatenate([means, point.y[self._nodes], is_in_mode, others])
