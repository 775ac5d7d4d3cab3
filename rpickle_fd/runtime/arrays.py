"""Array types, and random streams that depend only on a seed, a purpose and an index."""

import zlib
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

Array: TypeAlias = NDArray[Any]
#: A SciPy sparse matrix, or a ``LinearOperator`` where the matrix is not available.
Operator: TypeAlias = Any


def random_stream(seed: int, purpose: str, *index: int) -> np.random.Generator:
    """Return a NumPy random generator that is the same on every rank and at every call.

    Args:
        seed: the seed of the run.
        purpose: a label that keeps this stream independent of others with the same seed.
        *index: the numbers of an item, such as a sample.

    Example:
        >>> tools.random_stream(0, "noise", 3).standard_normal(10)
    """
    return np.random.default_rng(np.random.SeedSequence(int(seed), spawn_key=(zlib.crc32(purpose.encode()), *index)))


def blocks(count: int, size: int) -> Iterator[slice]:
    """Yield consecutive slices of at most ``size`` entries that cover ``range(count)``."""
    for start in range(0, count, size):
        yield slice(start, min(start + size, count))


def read_only(values: Array) -> Array:
    """Make the array ``values`` read-only, and return it."""
    values.flags.writeable = False
    return values


def kd_tree(points: Array, **options: Any) -> cKDTree:
    """Return SciPy's k-d tree of ``points``, safe from the crash that :func:`nudge_zeros` describes.

    Args:
        points: a row for each point.
        **options: as for ``scipy.spatial.cKDTree``.

    Example:
        >>> distances, nearest = tools.kd_tree(nodes).query(wells)
    """
    return cKDTree(nudge_zeros(points), **options)


def nudge_zeros(points: Array) -> Array:
    """Return ``points`` with each 0 replaced by a number too small to change any distance, for use in a k-d tree.

    Loading one of Firedrake's kernels makes the processor flush subnormal numbers to zero. SciPy splits points that
    share a coordinate at the next number up, which for 0 is then 0 again, and it recurses until it crashes.

    Args:
        points: a row for each point.

    Example:
        >>> RBFInterpolator(tools.nudge_zeros(points), values, neighbors=30)
    """
    return np.where(points == 0, 1e-280, points)
