"""Collective operations on data that the ranks of a mesh hold in parts."""

import numpy as np
from mpi4py import MPI

from rpickle_fd.runtime.arrays import Array


def allgather_rows(local: Array, comm: MPI.Comm) -> Array:
    """Return the rows of all ranks, concatenated in the order of the ranks."""
    if comm.size == 1:
        return local
    # Counted in entries, where a pickle is counted in bytes and ends at 2 GB.
    heights = np.array(comm.allgather(len(local)))
    whole = np.empty((heights.sum(), *local.shape[1:]), local.dtype)
    comm.Allgatherv(np.ascontiguousarray(local), (whole, heights * int(np.prod(local.shape[1:]))))
    return whole


def allreduce_sum(term: Array, comm: MPI.Comm) -> Array:
    """Return the sum of an array over the ranks. The argument may be overwritten."""
    if comm.size == 1:
        return term
    total = np.ascontiguousarray(term)
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def rank_offset(comm: MPI.Comm, count: int) -> int:
    """Return the total ``count`` of the lower ranks, which is the global index of this rank's first item."""
    return sum(comm.allgather(count)[: comm.rank])
