"""Where a rank's items start, when those of all ranks are numbered in turn."""

from mpi4py import MPI


def first_index(comm: MPI.Comm, count: int) -> int:
    """This rank has ``count`` items. Collective."""
    return sum(comm.allgather(count)[: comm.rank])
