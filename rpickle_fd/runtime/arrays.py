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
    """Return the random generator for item ``index`` of ``purpose``. It is the same on every rank and at every call."""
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
    """Return SciPy's k-d tree of ``points``, safe from the crash that :func:`nudge_zeros` describes."""
    return cKDTree(nudge_zeros(points), **options)


def nudge_zeros(points: Array) -> Array:
    """Return ``points`` with each 0 replaced by a number too small to change any distance, for use in a k-d tree.

    Loading one of Firedrake's kernels makes the processor flush subnormal numbers to zero. SciPy splits points that
    share a coordinate at the next number up, which for 0 is then 0 again, and it recurses until it crashes.
    """
    return np.where(points == 0, 1e-280, points)
