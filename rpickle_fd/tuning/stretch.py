"""Anisotropy, as the exponential of a symmetric matrix without trace. Isotropy is 0, and no direction is special."""

from itertools import combinations

import numpy as np
import scipy.linalg as la

from ..arrays import Array
from ..spaces.space import Space

#: The bound of each number of a stretch. In the plane one number gives a ratio of about 300 there.
FARTHEST = 4.0


class Stretches:
    """Those that a kernel on ``space`` may have, by their coefficients in an orthonormal basis of such matrices.

    Where the space wraps around, or has no height, they are along its coordinates.
    """

    def __init__(self, space: Space) -> None:
        embedding = space.embedding
        self._dimension = space.points.shape[1]
        self._turns = embedding.places is space.points
        axes = np.unique(embedding.axes[np.ptp(embedding.places, axis=0) > 1e-9 * embedding.diameter])
        units = np.eye(self._dimension)[axes]
        self._basis = [np.diag(contrast @ units) for contrast in la.helmert(len(axes))] if len(axes) > 1 else []
        if self._turns:
            pairs = [np.outer(first, second) for first, second in combinations(units, 2)]
            self._basis += [(pair + pair.T) / np.sqrt(2) for pair in pairs]

    def __len__(self) -> int:
        return len(self._basis)

    @property
    def bounds(self) -> list[tuple[float, float]]:
        return [(-FARTHEST, FARTHEST)] * len(self)

    def principal(self, coefficients: Array) -> tuple[Array, Array | None]:
        """The factors on the length, and their directions as columns; None for those of the coordinates."""
        logarithm = np.tensordot(coefficients, np.array(self._basis), 1)
        if not self._turns or not coefficients.any():
            return np.exp(np.diag(logarithm)), None
        values, vectors = la.eigh(-logarithm)  # The longest comes first.
        largest = vectors[np.argmax(np.abs(vectors), axis=0), np.arange(self._dimension)]
        return np.exp(-values), vectors * np.sign(largest)
