"""Anderson's mixing: the last few steps of an iteration tell where its steps would vanish."""

import numpy as np

from rpickle_fd.runtime.arrays import Array

#: How many earlier steps are mixed with the latest.
MEMORY = 4
#: Keeps the mixing solvable when the steps change in nearly the same direction.
RIDGE = 1e-8


class Anderson:
    """The latest points of an iteration, and the step that was proposed at each."""

    def __init__(self) -> None:
        self._history: list[tuple[Array, Array]] = []

    def add(self, point: Array, step: Array) -> None:
        self._history = [*self._history[-MEMORY:], (point, step)]

    def forget_all(self) -> None:
        self._history.clear()

    def forget_earlier(self) -> None:
        del self._history[:-1]

    def mixed_step(self) -> Array | None:
        """From the latest point to where the steps, taken as linear in the point, vanish. None unless that is ahead."""
        if len(self._history) < 2:
            return None
        points, steps = zip(*self._history, strict=True)
        latest = steps[-1]
        moves = np.diff(points, axis=0)
        changes = np.diff(steps, axis=0)
        # The shares of the changes that come nearest to the latest step, by least squares in normalized changes.
        sizes = np.linalg.norm(changes, axis=1) + 1e-100
        gram = changes @ changes.T / np.outer(sizes, sizes) + RIDGE * np.eye(len(sizes))
        weights = np.linalg.solve(gram, changes @ latest / sizes) / sizes
        mixed = latest - weights @ (moves + changes)
        return mixed if mixed @ latest > 0 else None
