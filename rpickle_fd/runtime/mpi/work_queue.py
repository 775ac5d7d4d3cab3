"""Hands out the numbers of items to whichever rank is free."""

import _thread
import itertools
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from mpi4py import MPI

POLL_SECONDS = 0.002
#: After an item as quick as this, a rank asks for the following one before it starts work, to hide the wait.
QUICK_SECONDS = 0.05
#: The handler of this signal, which is ignored by default, is borrowed. No signal is sent.
BORROWED = signal.SIGURG
_NEXT, _CANCEL = 0, 1


class WorkQueue:
    """The numbers below ``count``, each given to one rank of ``comm``. Enter and leave it collectively.

    The first rank answers ordinary messages while it works. Debian's Open MPI has one-sided calls only within a node,
    and PETSc lets only the main thread call MPI. So a second thread has Python's main thread look for messages between
    its instructions, as it would run a signal's handler. Where that is not ``possible``, numbers are dealt in turn.
    """

    def __init__(self, comm: Any, count: int, possible: bool = True) -> None:
        self._comm = comm
        self._count = count
        possible = possible and threading.current_thread() is threading.main_thread()
        self._served = comm.size > 1 and comm.allreduce(possible, MPI.LAND)
        self._numbers = itertools.count()
        self._unfinished = set(range(1, comm.size))
        self._asked = self._finished = self._answering = False

    def __enter__(self) -> "WorkQueue":
        if self._served:
            self._comm = self._comm.Dup()
            if self._comm.rank == 0:
                self._handler = signal.signal(BORROWED, self._answer)
                self._stop = threading.Event()
                self._prompter = threading.Thread(target=self._prompt, daemon=True)
                self._prompter.start()
        return self

    def __exit__(self, *error: object) -> None:
        """A rank that leaves early stops the others from taking more."""
        if not self._served:
            return
        if self._comm.rank == 0:
            self._numbers = itertools.count(self._count)
            self._stop.set()
            self._prompter.join()
            signal.signal(BORROWED, self._handler or signal.SIG_DFL)
            while self._unfinished:
                self._answer()
                time.sleep(POLL_SECONDS / 4)
        else:
            if self._asked:
                self._take()
            if not self._finished:
                self._ask(_CANCEL)
                self._take()
        self._comm.Free()

    def __iter__(self) -> Iterator[int]:
        if not self._served:
            yield from range(self._comm.rank, self._count, self._comm.size)
            return
        quick = False
        while True:
            number = self._take()
            if number >= self._count:
                return
            if quick and self._comm.rank:
                self._ask(_NEXT)
            started = time.monotonic()
            yield number
            quick = time.monotonic() - started < QUICK_SECONDS

    def _take(self) -> int:
        if self._comm.rank == 0:
            return next(self._numbers)
        if not self._asked:
            self._ask(_NEXT)
        answer = np.zeros(1, np.int64)
        self._comm.Recv(answer, 0)
        self._asked = False
        self._finished = answer[0] >= self._count
        return int(answer[0])

    def _ask(self, request: int) -> None:
        self._comm.Send(b"", 0, request)
        self._asked = True

    def _prompt(self) -> None:
        while not self._stop.wait(POLL_SECONDS):
            _thread.interrupt_main(BORROWED)

    def _answer(self, *signalled: object) -> None:
        if self._answering:
            return
        self._answering = True
        status = MPI.Status()
        try:
            # The first probe may only make MPI read its sockets.
            while self._comm.Iprobe(status=status) or self._comm.Iprobe(status=status):
                self._comm.Recv(bytearray(), status.source, status.tag)
                if status.tag == _CANCEL:
                    self._numbers = itertools.count(self._count)
                number = next(self._numbers)
                if number >= self._count:
                    self._unfinished.discard(status.source)
                self._comm.Send(np.array([number], np.int64), status.source)
        finally:
            self._answering = False
