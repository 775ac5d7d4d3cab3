"""Geometric anisotropy, as the exponential of a symmetric matrix without trace. No direction is special."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import scipy.linalg as la

from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array

#: The bounds of each coefficient. In the plane, one coefficient at its bound gives lengths in a ratio of about 300.
COEFFICIENT_BOUNDS = (-4.0, 4.0)
#: A domain is thin if it is this many times as long as it is wide.
THIN_ASPECT_RATIO = 3.0


@dataclass(frozen=True, eq=False)
class Anisotropy:
    """A family of anisotropies of a kernel: ``origin`` times exp(Σ c_k ``basis``[k]), for coefficients c.

    Attributes:
        basis: an orthonormal basis of the symmetric matrices without trace.
        can_rotate: False where the space is periodic, or has no height. The axes are then those of its coordinates.
        origin: the transform for c = 0. Its largest factor is 1.
    """

    basis: Array
    can_rotate: bool
    origin: Array

    @classmethod
    def candidates(cls, space: Space) -> list["Anisotropy"]:
        """Return the families to try on ``space``: none on a line, and else the one about isotropy.

        The layers of a thin domain are far from isotropic, so there a family about the domain's shape comes first.
        """
        embedding = space.embedding
        can_rotate = embedding.places is space.points
        identity = np.eye(space.points.shape[1])
        axes = np.unique(embedding.axes[np.ptp(embedding.places, axis=0) > 1e-9 * embedding.diameter])
        if len(axes) < 2:
            return []
        units = identity[axes]
        basis = [np.diag(contrast @ units) for contrast in la.helmert(len(axes))]
        if can_rotate:
            pairs = [np.outer(first, second) for first, second in combinations(units, 2)]
            basis += [(pair + pair.T) / np.sqrt(2) for pair in pairs]
        isotropic = cls(np.array(basis), can_rotate, identity)

        covariance = np.cov(space.points[:, axes].T)
        squares, directions = la.eigh(covariance if can_rotate else np.diag(np.diag(covariance)))
        if not 1e-12 < squares[0] / squares[-1] < THIN_ASPECT_RATIO**-2:
            return [isotropic]
        origin = identity.copy()
        origin[np.ix_(axes, axes)] = directions * np.sqrt(squares / squares[-1]) @ directions.T
        return [replace(isotropic, origin=origin), isotropic]

    def __len__(self) -> int:
        return len(self.basis)

    def principal_axes(self, coefficients: Array) -> tuple[Array, Array | None]:
        """Return the factors on the correlation length, and their directions as columns (None for the coordinates')."""
        transform = self.origin @ la.expm(np.tensordot(coefficients, self.basis, 1))
        if not self.can_rotate or np.array_equal(transform, np.eye(len(transform))):
            return np.diag(transform), None
        vectors, factors, _ = la.svd(transform)  # The longest comes first.
        largest = vectors[np.argmax(np.abs(vectors), axis=0), np.arange(len(vectors))]
        return factors, vectors * np.sign(largest)
