"""Deals independent items of work to ranks, shows progress, and makes one rank's error everyone's."""

import pickle
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

import numpy as np
from firedrake import Ensemble
from mpi4py import MPI
from mpi4py.util import pkl5
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from ..arrays import Array, blocks
from ..errors import InputError
from .relay import Relay, all_or_abort

Item = TypeVar("Item")
Result = TypeVar("Result")


class Team:
    """All the ranks of one inversion: those of the ``ensemble``, or else those of the mesh.

    Every method is collective and gives every rank the same result.
    """

    def __init__(self, mesh_comm: MPI.Comm, ensemble: Ensemble | None = None, relay: Relay | None = None) -> None:
        if ensemble is not None and MPI.Comm.Compare(mesh_comm, ensemble.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError("the mesh is not on the ensemble's communicator: build it with comm=ensemble.comm")
        self.comm: Any = mesh_comm if ensemble is None else ensemble.global_comm
        self.leader = self.comm.rank == 0
        self._mesh_comm = mesh_comm
        self._ensemble = ensemble
        self._relay = relay

    def each(
        self,
        work: Callable[[Item], object],
        items: Sequence[Item],
        label: str | None = None,
        finish: Callable[[], object] = lambda: None,
    ) -> None:
        """Run ``work`` once on each item. A rank takes the next item when it is free, which evens out costs.

        Each rank calls ``finish`` when it runs out of items, or is interrupted.
        """
        with _Counter(self.comm) as counter, self._alone(), self.progress(len(items), label) as bar:
            try:
                while (index := counter.add(1)) < len(items):
                    bar.update(max(index - self.comm.size + 1 - bar.n, 0))
                    work(items[index])
            except BaseException:
                counter.add(len(items))
                raise
            finally:
                finish()
            bar.update(len(items) - bar.n)

    def map(self, work: Callable[[Item], Result], items: Sequence[Item], label: str | None = None) -> list[Result]:
        """``[work(item) for item in items]``, shared among the ranks."""
        mine: dict[int, Result] = {}
        self.each(lambda index: mine.update({index: work(items[index])}), range(len(items)), label)
        return self._merged(mine)

    def once(self, work: Callable[[], Result]) -> Result:
        """Run ``work`` on the first rank and give its result to all."""
        result: Any = None
        with self._alone():
            if self.leader:
                result = work()
        return result if self.comm.size == 1 else pkl5.Intracomm(self.comm).bcast(result)

    def by_member(
        self, work: Callable[[Item], Result], items: Sequence[Item], label: str | None = None
    ) -> list[Result]:
        """Like :meth:`map`, for work that is collective over the mesh, such as a user's Firedrake code."""
        across = MPI.COMM_SELF if self._ensemble is None else self._ensemble.ensemble_comm
        mine: dict[int, Result] = {}
        share = range(across.rank, len(items), across.size)
        with self._sharing_errors(), self.progress(len(share), label) as bar, all_or_abort(self._mesh_comm):
            for index in share:
                mine[index] = work(items[index])
                bar.update()
        return self._merged(mine if self._mesh_comm.rank == 0 else {})

    def add_up(self, array: Array) -> Array:
        """Sum a C-contiguous ``array`` over the ranks, in place and in pieces, so that it is never held twice."""
        if self.comm.size > 1:
            flat = array.reshape(-1)
            for piece in blocks(flat.size, 2**20):
                self.comm.Allreduce(MPI.IN_PLACE, flat[piece])
        return array

    def progress(self, total: int, label: str | None) -> tqdm:
        """A bar with the time left. Only the first rank shows it, and only once the stage has proved long."""
        hidden: dict[str, Any] = {} if self.leader and label else {"disable": True}
        interval = 0.5 if sys.stderr.isatty() else 10.0
        return tqdm(total=total, desc=label, delay=2.0, mininterval=interval, smoothing=0.0, ncols=80, **hidden)

    def _merged(self, mine: dict[int, Result]) -> list[Result]:
        parts: Iterable[dict[int, Result]] = [mine] if self.comm.size == 1 else self.comm.allgather(mine)
        merged = {index: result for part in parts for index, result in part.items()}
        return [merged[index] for index in range(len(merged))]

    @contextmanager
    def _alone(self) -> Iterator[None]:
        """Ranks go their own ways, each on one thread, so that results do not depend on how many there are."""
        relay = nullcontext() if self._relay is None else self._relay.independently()
        with self._sharing_errors(), relay, _thread_pools().limit(limits=1):
            yield

    @contextmanager
    def _sharing_errors(self) -> Iterator[None]:
        if self.comm.size == 1:
            yield
            return
        try:
            yield
        except BaseException as error:
            self.comm.allgather(_portable(error))
            raise
        for other in self.comm.allgather(None):
            if other is not None:
                raise other


class _Counter:
    """An integer on the first rank that any rank can advance without the first one's attention."""

    def __init__(self, comm: Any) -> None:
        self._value = 0
        self._window = None
        if comm.size > 1:
            self._window = MPI.Win.Allocate(8, 8, comm=comm)
            self._window.Lock(comm.rank)
            self._window.Put(np.zeros(1, np.int64), comm.rank)
            self._window.Unlock(comm.rank)
            comm.Barrier()

    def add(self, amount: int) -> int:
        """Add ``amount`` and return the value from before."""
        if self._window is None:
            self._value += amount
            return self._value - amount
        before = np.zeros(1, np.int64)
        self._window.Lock(0, MPI.LOCK_SHARED)
        self._window.Fetch_and_op(np.array([amount], np.int64), before, 0)
        self._window.Unlock(0)
        return int(before[0])

    def __enter__(self) -> "_Counter":
        return self

    def __exit__(self, *error: object) -> None:
        if self._window is not None:
            self._window.Free()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _portable(error: BaseException) -> BaseException:
    """``error`` if it survives the trip to another rank, else its text."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"another rank failed with {type(error).__name__}: {error}")
