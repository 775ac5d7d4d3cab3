"""Matrices with a row for each node, which a crew makes a block of columns at a time."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array, blocks
from .crew import shared_out

#: A block of directions has this many columns. It has up to twice as many while they stay in the processor's cache.
BLOCK_COLUMNS, CACHED_ENTRIES = 32, 250_000
#: It has fewer where it would take more numbers than this, down to the fewest.
BLOCK_ENTRIES, FEWEST_COLUMNS = 40_000_000, 4
#: A matrix with more entries is held in single precision on the way to its Gram matrix.
DOUBLE_ENTRIES = 4_000_000
#: A member multiplies this many rows in one go, in runs of that many.
SHARED_ROWS, CACHED_ROWS = 32_768, 1024

#: Gives these columns of a matrix.
Columns = Callable[[slice], Array]


def block_width(longest: int) -> int:
    """The columns of a block of directions, given the ``longest`` array that each becomes."""
    quickest = 2 * BLOCK_COLUMNS if 2 * BLOCK_COLUMNS * longest <= CACHED_ENTRIES else BLOCK_COLUMNS
    return max(min(BLOCK_ENTRIES // max(longest, 1), quickest), FEWEST_COLUMNS)


def unit_columns(size: int, columns: slice) -> Array:
    """Those of the identity."""
    return np.eye(size, columns.stop - columns.start, -columns.start)


def by_columns(make: Columns, shape: tuple[int, int], width: int, *witnesses: object) -> Array:
    """The whole matrix. The ``witnesses`` are as for :func:`shared_out`."""
    parts = list(blocks(shape[1], width))
    if len(parts) == 1:
        return make(parts[0])
    matrix = np.empty(shape)
    for part, block in zip(parts, shared_out(make, parts, shape, *witnesses), strict=True):
        matrix[:, part] = block
    return matrix


def gram_by_columns(make: Columns, shape: tuple[int, int], width: int, *witnesses: object) -> Array:
    """AᵀA for that matrix A.

    Rounding A to single precision moves a singular value by less than 1e-7 of the largest. Rounding the sums too would
    do so to its square, so they are taken in double precision.
    """
    height, count = shape
    if height * count <= DOUBLE_ENTRIES:
        matrix = by_columns(make, shape, width, *witnesses)
        return matrix.T @ matrix
    parts = list(blocks(count, width))
    rounded, norms = zip(*shared_out(lambda part: _normalized(make(part)), parts, shape, *witnesses), strict=True)
    scales = np.concatenate(norms)

    def of_rows(rows: slice) -> Array:
        total = np.zeros((count, count))
        for run in blocks(rows.stop - rows.start, max(CACHED_ROWS, count)):
            some = np.concatenate([block[rows][run] for block in rounded], axis=1, dtype=float)
            total += some.T @ some
        return total

    return sum(shared_out(of_rows, list(blocks(height, SHARED_ROWS)), scales)) * np.outer(scales, scales)


def _normalized(block: Array) -> tuple[Array, Array]:
    """In single precision, whatever the units of its columns; and their norms."""
    norms = np.sqrt(np.einsum("nk,nk->k", block, block))
    rounded = np.empty(block.shape, np.float32)
    with np.errstate(invalid="ignore"):
        np.multiply(block, 1 / np.where(norms > 0, norms, 1.0), out=rounded, casting="same_kind")
    return rounded, norms
