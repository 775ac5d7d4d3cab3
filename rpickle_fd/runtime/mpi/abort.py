"""Aborts a job in which one rank has failed inside collective code, where the others would deadlock."""

import pickle
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from rpickle_fd.runtime.internals.pyop2_internals import temp_internal_comm

#: How long a rank that failed inside a collective call waits to learn that the others failed too.
GRACE_SECONDS = 10.0


@contextmanager
def all_or_abort(comm: MPI.Comm) -> Iterator[None]:
    """Guard collective code: re-raise an error that occurs on all ranks, and abort the job if only some fail."""
    try:
        yield
    except Exception:
        if comm.size > 1:
            with temp_internal_comm(comm) as private:
                others = [rank for rank in range(comm.size) if rank != comm.rank]
                requests = [private.Isend(b"", rank, tag=911) for rank in others]
                requests += [private.Irecv(bytearray(), rank, tag=911) for rank in others]
                deadline = time.monotonic() + GRACE_SECONDS
                while not MPI.Request.Testall(requests):
                    if time.monotonic() > deadline:
                        traceback.print_exc()
                        sys.stderr.flush()
                        comm.Abort(1)
                    time.sleep(0.001)
        raise


def picklable_error(error: BaseException) -> BaseException:
    """Return ``error`` if it survives pickling for another rank, and else a ``RuntimeError`` with its text."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"another rank failed with {type(error).__name__}: {error}")
