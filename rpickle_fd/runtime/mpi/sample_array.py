"""An array of samples that the ranks fill row by row. A large one is a memory-mapped file, shared within a node."""

import mmap
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from mpi4py import MPI

from rpickle_fd.runtime.arrays import Array, blocks
from rpickle_fd.runtime.errors import StorageError
from .executor import Executor

#: An array is kept on disk if the ranks of one mesh, each with its own copy, would hold more than this.
MEMORY_BYTES = 128 * 2**20
BATCH_BYTES = 8 * 2**20


class SampleArray:
    """An array ``rows`` of shape (count, width) in which each row is set by one rank. Create it collectively.

    It starts as zeros, and after :meth:`complete` all ranks have all rows. If it is large, its file is in ``folder``,
    or else in TMPDIR. The file is unlinked at once, so a run that is killed leaves nothing behind.
    """

    def __init__(self, executor: Executor, count: int, width: int, folder: Path | None = None) -> None:
        self._executor = executor
        size = 8 * count * width
        self._on_disk = size * executor.mesh_ranks > MEMORY_BYTES
        if not self._on_disk:
            self.rows = np.zeros((count, width))
            return
        node = executor.comm.Split_type(MPI.COMM_TYPE_SHARED)
        self._first_of_node = node.rank == 0
        try:
            path = executor.per_rank().on_all(lambda: _reserve_file(size, folder) if node.rank == 0 else None)
            path = node.bcast(path)
            self.rows = np.memmap(path, float, "r+", shape=(count, width))
            node.Barrier()
            if node.rank == 0:
                os.unlink(path)
        finally:
            node.Free()

    def set(self, numbers: int | Array, rows: Array) -> None:
        """Store the ``rows`` at the indices ``numbers``."""
        self.rows[numbers] = rows
        release_pages(self.rows)

    def complete(self) -> Array:
        """Combine the rows that the ranks have set, and return the whole array. Collective."""
        comm = self._executor.comm
        if not self._on_disk:
            return self._executor.sum_in_place(self.rows)
        comm.Barrier()
        nodes = comm.Split(0 if self._first_of_node else MPI.UNDEFINED)
        if self._first_of_node:
            for batch in row_batches(self.rows) if nodes.size > 1 else ():
                nodes.Allreduce(MPI.IN_PLACE, batch)
            nodes.Free()
        comm.Barrier()
        return self.rows


def select_rows(rows: Array, chosen: Array, executor: Executor, folder: Path | None = None) -> Array:
    """Return ``rows[chosen]``, on disk if it is large. Collective."""
    if np.array_equal(chosen, np.arange(len(chosen))):
        return rows[: len(chosen)]
    result = SampleArray(executor, len(chosen), rows.shape[1], folder)
    for number, old in enumerate(chosen if executor.is_root else ()):
        result.set(number, rows[old])
        release_pages(rows)
    return result.complete()


def row_batches(rows: Array, width: int = 0) -> Iterator[Array]:
    """Yield batches of consecutive rows, small enough for memory even if each row is expanded to ``width`` numbers."""
    for part in blocks(len(rows), max(BATCH_BYTES // (8 * max(rows.shape[1], width, 1)), 1)):
        yield rows[part]
        release_pages(rows)


def release_pages(rows: Array) -> None:
    """Drop the resident pages of a memory-mapped array. The file keeps their contents."""
    mapped = getattr(rows, "_mmap", None)
    if mapped is not None:
        mapped.madvise(mmap.MADV_DONTNEED)


def _reserve_file(size: int, folder: Path | None) -> str:
    """Create a file with ``size`` bytes allocated, and return its path. A full disk under a mapping would crash."""
    path = None
    try:
        handle, path = tempfile.mkstemp(prefix=".rpickle_fd-", dir=folder)
        with open(handle, "wb") as file:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(handle, 0, size)
            file.truncate(size)
        return path
    except OSError as error:
        if path is not None:
            os.unlink(path)
        where = folder or f"TMPDIR ({tempfile.gettempdir()})"
        raise StorageError(f"{where} cannot hold the {size >> 20} MB of samples: {error.strerror}") from None
