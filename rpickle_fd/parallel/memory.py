"""One copy a node of large read-only arrays."""

import os
import tempfile
from typing import Any

import numpy as np
from mpi4py import MPI

from ..arrays import Array
from ..errors import warn

#: Smaller arrays stay private: together they are less than what importing Firedrake costs each rank.
SHARED_BYTES = 32 * 2**20


def shared(array: Array, comm: Any) -> Array:
    """A read-only view of one copy of ``array`` for all the ranks of a node. Collective.

    The copy is a mapped temporary file, which is unlinked at once: it lives as long as the views do,
    and nothing is left behind by a run that is killed later.
    """
    if comm.size == 1 or array.nbytes < SHARED_BYTES:
        return array
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    try:
        path = node.bcast(_write(array, node) if node.rank == 0 and node.size > 1 else None)
        if path is None:
            return array
        view = np.asarray(np.load(path, mmap_mode="r"))
        node.Barrier()
        if node.rank == 0:
            os.unlink(path)
        return view
    finally:
        node.Free()


def _write(array: Array, node: MPI.Comm) -> str | None:
    path = None
    try:
        handle, path = tempfile.mkstemp(prefix="rpickle_fd-", suffix=".npy")
        with open(handle, "wb") as file:
            np.save(file, array)
        return path
    except OSError as error:
        if path is not None:
            os.unlink(path)
        warn(f"each rank keeps its own {array.nbytes >> 20} MB of modes, as TMPDIR cannot hold them: {error}", node)
        return None
