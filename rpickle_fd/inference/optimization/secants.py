"""Updates a preconditioner of A = τ I + G Gᵀ with products that CG has already paid for.

For directions P, it is the block form of the BFGS update: the corrected inverse is exact on A P, and stays positive
definite. From one step of a descent to the next, G changes less and less, and in much the same directions.
"""

from collections.abc import Sequence

import numpy as np

from rpickle_fd.runtime.arrays import Array
from .cg import Preconditioner

#: Directions that are this close to the others, in the square of A's norm, are left out.
DEPENDENT = 1e-8


class SecantPairs:
    """The secant ``pairs`` of one run of CG: each of its directions, and G Gᵀ times it."""

    def __init__(self, pairs: Sequence[tuple[Array, Array]]) -> None:
        self._directions, self._images = np.transpose(pairs, (1, 0, 2))
        self._inflation: float | None = None

    def conjugate(self, inflation: float) -> tuple[Array, Array]:
        """Return rows P that span the directions, with P A Pᵀ = I for τ = ``inflation``; and P A."""
        if inflation != self._inflation:
            images = self._images + inflation * self._directions
            overlaps = self._directions @ images.T
            sizes = np.sqrt(np.abs(np.diag(overlaps))) + 1e-150
            values, vectors = np.linalg.eigh(overlaps / np.outer(sizes, sizes))
            kept = values > DEPENDENT
            mixing = (vectors[:, kept] / np.sqrt(values[kept])).T / sizes
            self._conjugate = mixing @ self._directions, mixing @ images
            self._inflation = inflation
        return self._conjugate


def apply_bfgs_inverse(
    inverse: Preconditioner, secant_pairs: Sequence[SecantPairs], right: Array, inflation: float
) -> Array:
    """Apply ``inverse`` to ``right``, with the BFGS update from each of the ``secant_pairs`` in turn."""
    if not secant_pairs:
        return inverse(right, inflation)
    directions, images = secant_pairs[-1].conjugate(inflation)
    along = directions @ right
    rest = apply_bfgs_inverse(inverse, secant_pairs[:-1], right - images.T @ along, inflation)
    return rest + directions.T @ (along - images @ rest)
