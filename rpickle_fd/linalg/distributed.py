"""Matrices with a row for each node. A crew makes them a block of columns at a time, and a mesh's ranks divide them."""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from rpickle_fd.runtime.arrays import Array, Operator, blocks
from rpickle_fd.runtime.mpi.collectives import concatenated, summed
from rpickle_fd.runtime.mpi.replicas import parallel_map

#: A block of directions has this many columns. It has up to twice as many while they stay in the processor's cache.
BLOCK_COLUMNS, CACHED_ENTRIES = 32, 250_000
#: It has fewer where it would take more numbers than this, or where each rank of a mesh has all of it; down to a few.
BLOCK_ENTRIES, FEWEST_COLUMNS = 20_000_000, 4
#: A matrix with more entries is :func:`compact` in single precision.
DOUBLE_ENTRIES = 4_000_000
#: A member multiplies this many runs in one go, each of that many rows.
CHUNKS_PER_ITEM, CACHED_ROWS = 32, 1024

#: Gives these columns of a matrix.
Columns = Callable[[slice], Array]


def block_width(longest: int, ranks: int = 1) -> int:
    """The columns of a block of directions, given the ``longest`` array that each becomes and the mesh's ``ranks``."""
    if 2 * BLOCK_COLUMNS * longest <= CACHED_ENTRIES:
        return 2 * BLOCK_COLUMNS
    most = min(BLOCK_ENTRIES // longest, BLOCK_COLUMNS) // ranks
    return max(most // FEWEST_COLUMNS * FEWEST_COLUMNS, FEWEST_COLUMNS)


def unit_columns(size: int, columns: slice) -> Array:
    """Those of the identity."""
    return np.eye(size, columns.stop - columns.start, -columns.start)


def by_columns(get_columns: Columns, shape: tuple[int, int], width: int, *sync_keys: object) -> Array:
    """The whole matrix. The ``sync_keys`` are as for :func:`parallel_map`."""
    parts = list(blocks(shape[1], width))
    if len(parts) == 1:
        return get_columns(parts[0])
    matrix = np.empty(shape)
    for part, block in zip(parts, parallel_map(get_columns, parts, shape, *sync_keys), strict=True):
        matrix[:, part] = block
    return matrix


@dataclass(frozen=True, eq=False)
class RowDistributedMatrix:
    """Each rank of a mesh's ``comm`` has its ``own`` chunk of ``rows``. Methods are collective, on whole arrays."""

    own: Operator
    rows: slice
    height: int
    comm: MPI.Comm

    @classmethod
    def of(cls, matrix: Operator, comm: MPI.Comm = MPI.COMM_SELF) -> "RowDistributedMatrix":
        rows = _local_rows(matrix.shape[0], comm)
        return cls(matrix[rows], rows, matrix.shape[0], comm)

    @classmethod
    def made(
        cls, get_columns: Columns, shape: tuple[int, int], width: int, comm: MPI.Comm, *sync_keys: object
    ) -> "RowDistributedMatrix":
        """As by :func:`by_columns`."""
        height, count = shape
        rows = _local_rows(height, comm)
        own = by_columns(lambda part: get_columns(part)[rows], (rows.stop - rows.start, count), width, *sync_keys)
        return cls(own, rows, height, comm)

    @property
    def count(self) -> int:
        """That of the columns."""
        return int(self.own.shape[1])

    @cached_property
    def sums(self) -> Array:
        """Those of the columns."""
        return self.transposed_times(np.ones(self.height))

    def part(self, rows: slice) -> "RowDistributedMatrix":
        """The matrix of these rows."""
        chosen = range(self.height)[rows]
        place = slice(bisect_left(chosen, self.rows.start), bisect_left(chosen, self.rows.stop))
        local_rows = chosen[place]
        own = self.own[local_rows.start - self.rows.start :: local_rows.step][: len(local_rows)]
        return replace(self, own=own, rows=place, height=len(chosen))

    def columns(self, columns: slice = slice(None)) -> Array:
        own = self.own[:, columns]
        return concatenated(own.toarray() if sp.issparse(own) else own, self.comm)

    def times(self, weights: Array) -> Array:
        return concatenated(self.own @ weights, self.comm)

    def transposed_times(self, values: Array) -> Array:
        return summed(self.own.T @ values[self.rows], self.comm)

    def gram(self) -> Array:
        return summed(self.own.T @ self.own, self.comm)


@dataclass(frozen=True, eq=False)
class _ColumnBlocks:
    """A matrix as the blocks of columns in which it was made. Joining them is a copy that no crew could share."""

    column_blocks: list[Array]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), sum(block.shape[1] for block in self.column_blocks)

    def __len__(self) -> int:
        return len(self.column_blocks[0])

    def __getitem__(self, rows: slice) -> "_ColumnBlocks":
        return _ColumnBlocks([block[rows] for block in self.column_blocks])

    def columns(self, columns: slice = slice(None)) -> Array:
        """A run of them, in double precision."""
        start, stop, _ = columns.indices(self.shape[1])
        pieces = []
        for block in self.column_blocks:
            pieces.append(block[:, max(start, 0) : max(stop, 0)])
            start -= block.shape[1]
            stop -= block.shape[1]
        return np.concatenate(pieces, axis=1, dtype=float)


@dataclass(frozen=True, eq=False)
class _SinglePrecisionMatrix(RowDistributedMatrix):
    """Its columns are held in single precision, divided by their ``scales``.

    That moves a singular value by less than 1e-7 of the largest. Rounding the sums of a Gram matrix too would do so to
    its square, so all sums are taken in double precision.
    """

    own: _ColumnBlocks
    scales: Array

    def columns(self, columns: slice = slice(None)) -> Array:
        own = self.own.columns(columns)
        own *= self.scales[columns]
        return concatenated(own, self.comm)

    def times(self, weights: Array) -> Array:
        scaled = (weights.T * self.scales).T
        own = np.empty((len(self.own), *weights.shape[1:]))
        for chunk in blocks(len(own), CACHED_ROWS):
            own[chunk] = self.own[chunk].columns() @ scaled
        return concatenated(own, self.comm)

    def transposed_times(self, values: Array) -> Array:
        local_values = values[self.rows]
        total = self._sum_over_chunks(lambda some, chunk: some.T @ local_values[chunk], values.shape[1:], values)
        return (total.T * self.scales).T

    def gram(self) -> Array:
        return self._sum_over_chunks(lambda some, _: some.T @ some, (self.count,)) * np.outer(self.scales, self.scales)

    def _sum_over_chunks(
        self, term: Callable[[Array, slice], Array], width: tuple[int, ...], *sync_keys: object
    ) -> Array:
        """The sum of a ``term`` over all runs of rows, given their entries and their place among this rank's."""
        zero = np.zeros((self.count, *width))
        length = max([CACHED_ROWS, *width])
        chunks = list(blocks(len(self.own), length))
        # As many as if this rank had all the rows, so that each rank of the mesh has the same items.
        items = list(blocks(math.ceil(self.height / length), CHUNKS_PER_ITEM))

        def partial_sum(some: slice) -> Array:
            return sum((term(self.own[chunk].columns(), chunk) for chunk in chunks[some]), zero)

        totals = parallel_map(partial_sum, items, self.scales, *sync_keys)
        return summed(sum(totals, zero), self.comm)


def compact(
    get_columns: Columns, shape: tuple[int, int], width: int, comm: MPI.Comm, *sync_keys: object
) -> RowDistributedMatrix:
    """As :meth:`RowDistributedMatrix.made`, but in single precision if it is large."""
    height, count = shape
    if height * count <= DOUBLE_ENTRIES:
        return RowDistributedMatrix.made(get_columns, shape, width, comm, *sync_keys)
    rows = _local_rows(height, comm)
    normalized = parallel_map(
        lambda part: _to_single_precision(get_columns(part), rows), list(blocks(count, width)), shape, *sync_keys
    )
    column_blocks, scales = zip(*normalized, strict=True)
    return _SinglePrecisionMatrix(_ColumnBlocks(list(column_blocks)), rows, height, comm, np.concatenate(scales))


def _local_rows(height: int, comm: MPI.Comm) -> slice:
    return slice(height * comm.rank // comm.size, height * (comm.rank + 1) // comm.size)


def _to_single_precision(block: Array, rows: slice) -> tuple[Array, Array]:
    """These ``rows`` in single precision, whatever the units of the columns; and the columns' norms."""
    norms = np.sqrt(np.einsum("nk,nk->k", block, block))
    rounded = np.empty(block[rows].shape, np.float32)
    with np.errstate(invalid="ignore"):
        np.multiply(block[rows], 1 / np.where(norms > 0, norms, 1.0), out=rounded, casting="same_kind")
    return rounded, norms
