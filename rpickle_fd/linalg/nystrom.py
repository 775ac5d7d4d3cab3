"""Leading eigenpairs of a positive semi-definite operator A, by the randomized Nyström method.

For random probes Ω, the ``images`` Y = A Ω and the ``core`` ΩᵀY give A ≈ Y (ΩᵀY)⁻¹ Yᵀ. See Halko, Martinsson and Tropp,
SIAM Rev. 53 (2011), 217.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from rpickle_fd.runtime.arrays import Array, random_stream

#: A sketch starts with this many probes, and then doubles.
FIRST_PROBES = 250
#: Eigenvalues below this fraction of the largest are rounding error.
ROUNDING = 1e-13


def sketched_eigenpairs(product: Callable[[Array], Array], size: int, most: int, small: float) -> tuple[Array, Array]:
    """Return the eigenvalues of A that matter in I + A, descending, and their eigenvectors as columns.

    ``product`` applies A to a block of columns of length ``size``. The sketch doubles until a quarter of its
    eigenvalues are below ``small``, or it captures the whole range of A, or it has ``most`` probes.
    """
    images = np.empty((size, 0))
    core = np.empty((0, 0))
    while True:
        done = len(core)
        count = min(max(done, FIRST_PROBES), most - done)
        probes = random_stream(0, "Nyström", done).standard_normal((size, count))
        images = np.hstack([images, product(probes)])
        new_rows = probes.T @ images
        core = np.block([[core, new_rows[:, :done].T], [new_rows]])

        factor = _nystrom_factor(images, core)
        values, rotation = la.eigh(factor.T @ factor)
        holds_all = len(values) < len(core)
        # The smallest values that a sketch finds are much too small, so it is judged by its lower quartile.
        if holds_all or len(core) == most or values[len(values) // 4] < small:
            kept = _significant_indices(values)
            return values[kept], factor @ (rotation[:, kept] / np.sqrt(values[kept]))


def _nystrom_factor(images: Array, core: Array) -> Array:
    """Return B with B Bᵀ = Y (ΩᵀY)⁻¹ Yᵀ, without the directions in which the core is singular."""
    scales, rotation = la.eigh(0.5 * (core + core.T))
    useful = scales > ROUNDING * scales[-1]
    return images @ (rotation[:, useful] / np.sqrt(scales[useful]))


def _significant_indices(values: Array) -> Array:
    """Return the indices, largest first, of the ascending eigenvalues that matter in I + A. The largest always does."""
    largest = values[-1]
    negligible = max(1.0, ROUNDING * largest)
    return np.flatnonzero(values > min(negligible, 0.5 * largest))[::-1]
