"""Anderson acceleration of a fixed-point iteration.

See Anderson, J. ACM 12 (1965), 547, and Walker and Ni, SIAM J. Numer. Anal. 49 (2011), 1715.
"""

import numpy as np

from rpickle_fd.runtime.arrays import Array

#: How many earlier steps are mixed with the latest.
MEMORY = 4
#: Regularizes the least-squares problem when the differences of the steps are nearly parallel.
RIDGE = 1e-8


class AndersonAcceleration:
    """The history for Anderson acceleration: the latest iterates, and the step that was proposed at each."""

    def __init__(self) -> None:
        self._history: list[tuple[Array, Array]] = []

    def add(self, point: Array, step: Array) -> None:
        """Record an iterate and its proposed step, and drop the oldest beyond ``MEMORY``."""
        self._history = [*self._history[-MEMORY:], (point, step)]

    def reset(self) -> None:
        """Clear the history."""
        self._history.clear()

    def keep_latest(self) -> None:
        """Clear the history except for the latest iterate."""
        del self._history[:-1]

    def mixed_step(self) -> Array | None:
        """Return the accelerated step from the latest iterate, to where a linear model of the steps vanishes.

        Return None if there is only one iterate, or if the result points against the latest proposed step.
        """
        if len(self._history) < 2:
            return None
        points, steps = zip(*self._history, strict=True)
        latest = steps[-1]
        moves = np.diff(points, axis=0)
        changes = np.diff(steps, axis=0)
        # Fit the differences of the steps to the latest step by least squares, each scaled to unit length.
        sizes = np.linalg.norm(changes, axis=1) + 1e-100
        gram = changes @ changes.T / np.outer(sizes, sizes) + RIDGE * np.eye(len(sizes))
        weights = np.linalg.solve(gram, changes @ latest / sizes) / sizes
        mixed = latest - weights @ (moves + changes)
        return mixed if mixed @ latest > 0 else None
