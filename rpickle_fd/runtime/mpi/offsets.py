"""Where a rank's items start, when those of all ranks are numbered in turn."""

from mpi4py import MPI


def first_index(comm: MPI.Comm, count: int) -> int:
    """Return the total ``count`` of the lower ranks, which is the global index of this rank's first item."""
    return sum(comm.allgather(count)[: comm.rank])
