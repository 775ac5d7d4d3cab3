"""Collective operations on data that the ranks of a mesh hold in parts."""

import numpy as np
from mpi4py import MPI

from rpickle_fd.runtime.arrays import Array


def concatenated(local: Array, comm: MPI.Comm) -> Array:
    """Return the rows of all ranks, concatenated in the order of the ranks."""
    if comm.size == 1:
        return local
    # Counted in entries, where a pickle is counted in bytes and ends at 2 GB.
    heights = np.array(comm.allgather(len(local)))
    whole = np.empty((heights.sum(), *local.shape[1:]), local.dtype)
    comm.Allgatherv(np.ascontiguousarray(local), (whole, heights * int(np.prod(local.shape[1:]))))
    return whole


def summed(term: Array, comm: MPI.Comm) -> Array:
    """Return the sum of an array over the ranks. The argument may be overwritten."""
    if comm.size == 1:
        return term
    total = np.ascontiguousarray(term)
    comm.Allreduce(MPI.IN_PLACE, total)
    return total
