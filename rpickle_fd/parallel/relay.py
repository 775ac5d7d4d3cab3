"""Lets each rank of a split mesh work on its own item, though assembly needs all of them.

Dense algebra, not assembly, is the cost of a sample. So the ranks that share a mesh each solve their own
samples. When one needs an assembly it posts a request, and all of them carry out the posted requests in turn.
"""

import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from ..pyop2_internals import temp_internal_comm

#: How long a rank that failed inside a collective call waits to learn that the others failed too.
GRACE_SECONDS = 10.0


@contextmanager
def all_or_abort(comm: MPI.Comm) -> Iterator[None]:
    """Guard collective code. An error on all ranks is raised; one that leaves others waiting ends the job."""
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


class Relay:
    """Calls methods of ``target`` that are collective over ``comm``."""

    def __init__(self, comm: MPI.Comm, target: object) -> None:
        self._comm = comm
        self._target = target
        self._independent = False

    def call(self, method: str, *arguments: Any) -> Any:
        if self._comm.size == 1:
            return getattr(self._target, method)(*arguments)
        if not self._independent:
            return self._run(method, arguments)
        outcome = self._serve(self._comm.allgather((method, arguments)))
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    @contextmanager
    def independently(self) -> Iterator[None]:
        """Inside, ranks may make different calls. A rank that leaves serves the others until all have left."""
        self._independent = True
        try:
            yield
        finally:
            while self._comm.size > 1 and any(requests := self._comm.allgather(None)):
                self._serve(requests)
            self._independent = False

    def _run(self, method: str, arguments: tuple[Any, ...]) -> Any:
        with all_or_abort(self._comm):
            return getattr(self._target, method)(*arguments)

    def _serve(self, requests: list[Any]) -> Any:
        mine = None
        for rank, request in enumerate(requests):
            if request is None:
                continue
            try:
                outcome = self._run(*request)
            except Exception as error:
                outcome = error
            if rank == self._comm.rank:
                mine = outcome
        return mine
