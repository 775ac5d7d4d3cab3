"""Hands out the numbers of work items to the ranks."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from mpi4py import MPI


class WorkQueue:
    """The numbers below ``count``, each given to one rank of ``comm``. Enter and leave it collectively.

    The numbers are dealt to the ranks in turn, and the ranks of a node then pool theirs: whichever is free takes the
    next, through an atomic counter in shared memory. No counter spans the nodes, since a one-sided call over TCP waits
    until its target next calls MPI. Without shared-memory windows each rank keeps the numbers that it was dealt.
    """

    def __init__(self, comm: Any, count: int) -> None:
        self._comm = comm
        self._numbers = np.arange(count)
        self._window: Any = None
        self._stop_messages: list[MPI.Request] = []

    def __enter__(self) -> "WorkQueue":
        if self._comm.size == 1:
            return self
        self._comm = self._comm.Dup()
        node = self._comm.Split_type(MPI.COMM_TYPE_SHARED)
        with suppress(MPI.Exception):
            self._window = MPI.Win.Allocate_shared(8, 8, comm=node)
            np.frombuffer(self._window.tomemory(), np.int64)[:] = 0
        ranks = node.allgather(self._comm.rank)  # This also waits until the counter is zero.
        node.Free()
        pool = [self._comm.rank] if self._window is None else ranks
        self._numbers = self._numbers[np.isin(self._numbers % self._comm.size, pool)]
        return self

    def __exit__(self, *error: object) -> None:
        if self._comm.size == 1:
            return
        for rank in np.flatnonzero(self._comm.allgather(bool(self._stop_messages))):
            self._comm.Recv(bytearray(), rank)
        MPI.Request.Waitall(self._stop_messages)
        if self._window is not None:
            self._window.Free()
        self._comm.Free()

    def __iter__(self) -> Iterator[int]:
        """Yield this rank's numbers, until none is left or any rank has called :meth:`stop`."""
        for turn in range(len(self._numbers)):
            position = turn if self._window is None else self._next_position()
            if position >= len(self._numbers) or (self._comm.size > 1 and self._comm.Iprobe()):
                return
            yield int(self._numbers[position])

    def stop(self) -> None:
        """Keep all ranks from taking more numbers. A rank calls this by itself, after an error."""
        if self._comm.size > 1:
            self._stop_messages = [self._comm.Isend(b"", rank) for rank in range(self._comm.size)]

    def _next_position(self) -> int:
        position = np.zeros(1, np.int64)
        self._window.Lock(0, MPI.LOCK_SHARED)
        self._window.Fetch_and_op(np.ones(1, np.int64), position, 0)
        self._window.Unlock(0)
        return int(position[0])
