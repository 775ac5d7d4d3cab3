"""Tall matrices, such as Jacobians with a row for each node.

They are computed in blocks of columns, which the replicas divide. The ranks of a mesh each store a range of the rows.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from rpickle_fd.runtime.arrays import Array, Operator, blocks
from rpickle_fd.runtime.mpi.collectives import allgather_rows, allreduce_sum
from rpickle_fd.runtime.mpi.replicas import parallel_map

#: A block has this many columns, or twice as many if it then has few enough entries to stay in the processor's cache.
BLOCK_COLUMNS, CACHED_ENTRIES = 32, 250_000
#: A block has fewer columns, down to the fewest, if it would exceed this many entries or several ranks each hold it
#: all.
BLOCK_ENTRIES, FEWEST_COLUMNS = 20_000_000, 4
#: :func:`compact_matrix` stores a matrix with more entries in single precision.
DOUBLE_ENTRIES = 4_000_000
#: A product is summed over chunks of ``CACHED_ROWS`` rows, and a replica takes this many chunks at a time.
CHUNKS_PER_ITEM, CACHED_ROWS = 32, 1024

#: Returns the given columns of a matrix.
ColumnSource = Callable[[slice], Array]


def block_width(longest: int, ranks: int = 1) -> int:
    """Return the number of columns to process at once.

    ``longest`` is the length of the longest array that one column becomes, and ``ranks`` is the number of ranks of the
    mesh.
    """
    if 2 * BLOCK_COLUMNS * longest <= CACHED_ENTRIES:
        return 2 * BLOCK_COLUMNS
    most = min(BLOCK_ENTRIES // longest, BLOCK_COLUMNS) // ranks
    return max(most // FEWEST_COLUMNS * FEWEST_COLUMNS, FEWEST_COLUMNS)


def unit_columns(size: int, columns: slice) -> Array:
    """Return the given ``columns`` of the identity matrix of this ``size``."""
    return np.eye(size, columns.stop - columns.start, -columns.start)


def assemble_by_columns(get_columns: ColumnSource, shape: tuple[int, int], width: int, *sync_keys: object) -> Array:
    """Return a matrix computed in blocks of ``width`` columns by :func:`parallel_map` with the ``sync_keys``."""
    parts = list(blocks(shape[1], width))
    if len(parts) == 1:
        return get_columns(parts[0])
    matrix = np.empty(shape)
    for part, block in zip(parts, parallel_map(get_columns, parts, shape, *sync_keys), strict=True):
        matrix[:, part] = block
    return matrix


@dataclass(frozen=True, eq=False)
class RowDistributedMatrix:
    """A matrix whose rows are divided among the ranks of a mesh. Methods are collective, on whole arrays.

    Attributes:
        local: this rank's rows, dense or sparse.
        rows: the range of those rows in the whole matrix.
        height: the number of rows of the whole matrix.
        comm: the communicator of the mesh.
    """

    local: Operator
    rows: slice
    height: int
    comm: MPI.Comm

    @classmethod
    def of(cls, matrix: Operator, comm: MPI.Comm = MPI.COMM_SELF) -> "RowDistributedMatrix":
        """Distribute a ``matrix`` that every rank holds whole."""
        rows = _local_rows(matrix.shape[0], comm)
        return cls(matrix[rows], rows, matrix.shape[0], comm)

    @classmethod
    def from_columns(
        cls, get_columns: ColumnSource, shape: tuple[int, int], width: int, comm: MPI.Comm, *sync_keys: object
    ) -> "RowDistributedMatrix":
        """Compute a matrix as :func:`assemble_by_columns` does, keeping only this rank's rows."""
        height, count = shape
        rows = _local_rows(height, comm)
        local_shape = rows.stop - rows.start, count
        local = assemble_by_columns(lambda part: get_columns(part)[rows], local_shape, width, *sync_keys)
        return cls(local, rows, height, comm)

    @property
    def column_count(self) -> int:
        """The number of columns."""
        return int(self.local.shape[1])

    @cached_property
    def column_sums(self) -> Array:
        """The sum of each column."""
        return self.transposed_times(np.ones(self.height))

    def take_rows(self, rows: slice) -> "RowDistributedMatrix":
        """Return the submatrix of the given ``rows``. Each row stays on its rank."""
        chosen = range(self.height)[rows]
        place = slice(bisect_left(chosen, self.rows.start), bisect_left(chosen, self.rows.stop))
        local_rows = chosen[place]
        own = self.local[local_rows.start - self.rows.start :: local_rows.step][: len(local_rows)]
        return replace(self, local=own, rows=place, height=len(chosen))

    def columns(self, columns: slice = slice(None)) -> Array:
        """Return the given ``columns`` as a dense array, whole on every rank."""
        own = self.local[:, columns]
        return allgather_rows(own.toarray() if sp.issparse(own) else own, self.comm)

    def times(self, weights: Array) -> Array:
        """Return the matrix times a vector or a block."""
        return allgather_rows(self.local @ weights, self.comm)

    def transposed_times(self, values: Array) -> Array:
        """Return the transposed matrix times a vector or a block."""
        return allreduce_sum(self.local.T @ values[self.rows], self.comm)

    def gram(self) -> Array:
        """Return the Gram matrix AᵀA of this matrix A."""
        return allreduce_sum(self.local.T @ self.local, self.comm)


@dataclass(frozen=True, eq=False)
class _ColumnBlocks:
    """A matrix stored as the blocks of columns in which it was computed. Every replica would repeat joining them."""

    column_blocks: list[Array]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), sum(block.shape[1] for block in self.column_blocks)

    def __len__(self) -> int:
        return len(self.column_blocks[0])

    def __getitem__(self, rows: slice) -> "_ColumnBlocks":
        return _ColumnBlocks([block[rows] for block in self.column_blocks])

    def columns(self, columns: slice = slice(None)) -> Array:
        """Return a range of the columns, in double precision."""
        start, stop, _ = columns.indices(self.shape[1])
        pieces = []
        for block in self.column_blocks:
            pieces.append(block[:, max(start, 0) : max(stop, 0)])
            start -= block.shape[1]
            stop -= block.shape[1]
        return np.concatenate(pieces, axis=1, dtype=float)


@dataclass(frozen=True, eq=False)
class _SinglePrecisionMatrix(RowDistributedMatrix):
    """A distributed matrix whose columns are stored in single precision, divided by their ``scales``.

    The rounding moves a singular value by less than 1e-7 of the largest. Rounding the sums of a Gram matrix too would
    do so to its square, so all sums are taken in double precision.
    """

    local: _ColumnBlocks
    scales: Array

    def columns(self, columns: slice = slice(None)) -> Array:
        own = self.local.columns(columns)
        own *= self.scales[columns]
        return allgather_rows(own, self.comm)

    def times(self, weights: Array) -> Array:
        scaled = (weights.T * self.scales).T
        own = np.empty((len(self.local), *weights.shape[1:]))
        for chunk in blocks(len(own), CACHED_ROWS):
            own[chunk] = self.local[chunk].columns() @ scaled
        return allgather_rows(own, self.comm)

    def transposed_times(self, values: Array) -> Array:
        local_values = values[self.rows]
        total = self._sum_over_chunks(lambda some, chunk: some.T @ local_values[chunk], values.shape[1:], values)
        return (total.T * self.scales).T

    def gram(self) -> Array:
        scaled = self._sum_over_chunks(lambda some, _: some.T @ some, (self.column_count,))
        return scaled * np.outer(self.scales, self.scales)

    def _sum_over_chunks(
        self, term: Callable[[Array, slice], Array], width: tuple[int, ...], *sync_keys: object
    ) -> Array:
        """Return the sum of ``term(entries, local_rows)`` over all chunks of rows on all ranks.

        Each term has the shape ``(column_count, *width)``.
        """
        zero = np.zeros((self.column_count, *width))
        length = max([CACHED_ROWS, *width])
        chunks = list(blocks(len(self.local), length))
        # As many as if this rank had all the rows, so that each rank of the mesh has the same items.
        items = list(blocks(math.ceil(self.height / length), CHUNKS_PER_ITEM))

        def partial_sum(some: slice) -> Array:
            return sum((term(self.local[chunk].columns(), chunk) for chunk in chunks[some]), zero)

        totals = parallel_map(partial_sum, items, self.scales, *sync_keys)
        return allreduce_sum(sum(totals, zero), self.comm)


def compact_matrix(
    get_columns: ColumnSource, shape: tuple[int, int], width: int, comm: MPI.Comm, *sync_keys: object
) -> RowDistributedMatrix:
    """Return a matrix as :meth:`RowDistributedMatrix.from_columns` does, but in single precision if it is large."""
    height, count = shape
    if height * count <= DOUBLE_ENTRIES:
        return RowDistributedMatrix.from_columns(get_columns, shape, width, comm, *sync_keys)
    rows = _local_rows(height, comm)
    parts = list(blocks(count, width))
    normalized = parallel_map(lambda part: _to_single_precision(get_columns(part), rows), parts, shape, *sync_keys)
    column_blocks, scales = zip(*normalized, strict=True)
    return _SinglePrecisionMatrix(_ColumnBlocks(list(column_blocks)), rows, height, comm, np.concatenate(scales))


def _local_rows(height: int, comm: MPI.Comm) -> slice:
    """Return this rank's range of the rows, when ``height`` rows are divided evenly."""
    return slice(height * comm.rank // comm.size, height * (comm.rank + 1) // comm.size)


def _to_single_precision(block: Array, rows: slice) -> tuple[Array, Array]:
    """Return the ``rows`` of ``block`` in single precision, and the column norms by which they were divided."""
    norms = np.sqrt(np.einsum("nk,nk->k", block, block))
    rounded = np.empty(block[rows].shape, np.float32)
    with np.errstate(invalid="ignore"):
        np.multiply(block[rows], 1 / np.where(norms > 0, norms, 1.0), out=rounded, casting="same_kind")
    return rounded, norms
