"""Whole arrays from the pieces that the ranks of a mesh have. Both functions are collective."""

import numpy as np
from mpi4py import MPI

from rpickle_fd.runtime.arrays import Array


def concatenated(own: Array, comm: MPI.Comm) -> Array:
    """The ranks' rows, joined."""
    if comm.size == 1:
        return own
    # Counted in entries, where a pickle is counted in bytes and ends at 2 GB.
    heights = np.array(comm.allgather(len(own)))
    whole = np.empty((heights.sum(), *own.shape[1:]), own.dtype)
    comm.Allgatherv(np.ascontiguousarray(own), (whole, heights * int(np.prod(own.shape[1:]))))
    return whole


def summed(of_rank: Array, comm: MPI.Comm) -> Array:
    """The ranks' terms, added up."""
    if comm.size == 1:
        return of_rank
    total = np.ascontiguousarray(of_rank)
    comm.Allreduce(MPI.IN_PLACE, total)
    return total
