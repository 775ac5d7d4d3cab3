"""Deals independent items of work to ranks, shows progress, and makes one rank's error everyone's."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

from firedrake import Ensemble
from mpi4py import MPI
from mpi4py.util import pkl5
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from rpickle_fd.runtime.arrays import Array, blocks
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.progress import log, progress
from .abort import all_or_abort, picklable_error
from .consistency import require_alike
from .replicas import run_replicated
from .work_queue import WorkQueue

Item = TypeVar("Item")
Result = TypeVar("Result")


class Executor:
    """All the ranks of one inversion: those of the ``ensemble``, or else those of the mesh.

    A worker is one rank, or with ``whole_meshes`` all the ranks that share a mesh, which then do the same work in
    step. Every method is collective and gives every rank the same result.

    ``while_apart`` gives a context that every rank is in while the workers go their own ways. In it the ranks of a
    mesh may wait for each other.

    Attributes:
        leader: whether this is the first rank of all.
        speaks: whether this is the first rank of its worker, which reports what the worker made.
    """

    def __init__(
        self,
        mesh_comm: MPI.Comm,
        ensemble: Ensemble | None = None,
        whole_meshes: bool = False,
        while_apart: Callable[[], AbstractContextManager[None]] | None = None,
    ) -> None:
        if ensemble is not None and MPI.Comm.Compare(mesh_comm, ensemble.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError("the mesh is not on the ensemble's communicator: build it with comm=ensemble.comm")
        self.comm: Any = mesh_comm if ensemble is None else ensemble.global_comm
        self._mesh_comm = mesh_comm
        self._ensemble = ensemble
        self._while_apart = while_apart or nullcontext
        self._worker_comm: Any = mesh_comm if whole_meshes else MPI.COMM_SELF
        self._across_workers: Any = self.comm
        if whole_meshes:
            self._across_workers = MPI.COMM_SELF if ensemble is None else ensemble.ensemble_comm
        self.is_root: bool = self.comm.rank == 0
        self.is_worker_root: bool = self._worker_comm.rank == 0
        self.workers: int = self._across_workers.size
        self.mesh_ranks: int = mesh_comm.size

    def each(
        self,
        work: Callable[[Item], object],
        items: Sequence[Item],
        label: str | None = None,
        finish: Callable[[], object] = lambda: None,
    ) -> None:
        """Run ``work`` once on each item. A worker takes the next item when it is free, which evens out costs.

        Each rank calls ``finish`` when it runs out of items, or is interrupted.
        """
        queue = WorkQueue(self._across_workers if self.is_worker_root else MPI.COMM_SELF, len(items))
        with queue, self._independent_work(), self.progress(len(items), label) as bar:
            try:
                for index in self._worker_indices(queue):
                    bar.update(max(index - self.workers + 1 - bar.n, 0))
                    with all_or_abort(self._worker_comm):
                        work(items[index])
            except BaseException:
                queue.stop()
                raise
            finally:
                finish()
            bar.update(len(items) - bar.n)

    def map(self, work: Callable[[Item], Result], items: Sequence[Item], label: str | None = None) -> list[Result]:
        """``[work(item) for item in items]``, shared among the workers."""
        local: dict[int, Result] = {}
        self.each(lambda index: local.update({index: work(items[index])}), range(len(items)), label)
        parts: Iterable[dict[int, Result]] = [local]
        if self.comm.size > 1:
            with all_or_abort(self.comm):
                parts = pkl5.Intracomm(self.comm).allgather(local if self.is_worker_root else {})
        merged = {index: result for part in parts for index, result in part.items()}
        return [merged[index] for index in range(len(items))]

    def on_root(self, work: Callable[[], Result], label: str | None = None) -> Result:
        """Run ``work`` on the first worker and give its result to all."""
        result: Any = None
        with self._independent_work(), self.progress(None, label):
            if self._across_workers.rank == 0:
                with all_or_abort(self._worker_comm):
                    result = work()
        return self._broadcast(result)

    def cooperatively(self, work: Callable[[], Result], label: str | None = None) -> Result:
        """As :meth:`on_root`, but the other workers run it too, and help with the loops that it has ``shared_out``."""
        with self._independent_work(), self.progress(None, label):
            result = run_replicated(self._across_workers, all_or_abort(self._worker_comm)(work))
        return self._broadcast(result)

    def on_all(self, work: Callable[[], Result], label: str | None = None) -> Result:
        """Run ``work`` on every worker, for a result that cannot travel."""
        with self._independent_work(), self.progress(None, label), all_or_abort(self._worker_comm):
            return work()

    def per_rank(self) -> "Executor":
        """The same ranks, each a worker: for files, and for algebra that needs no mesh."""
        return Executor(self._mesh_comm, self._ensemble)

    def per_mesh(self) -> "Executor":
        """The same ranks, for work that is collective over the mesh, such as a user's Firedrake code."""
        return Executor(self._mesh_comm, self._ensemble, whole_meshes=True)

    def require_alike(self, values: Callable[[], Mapping[str, object]]) -> None:
        """Raise :class:`InputError` unless the ranks agree on ``values()``. A team of one does not call it."""
        if self.comm.size > 1:
            require_alike(self.comm, self._mesh_comm, values())

    def sum_in_place(self, array: Array) -> Array:
        """Sum a C-contiguous ``array`` over the ranks, in place and in pieces, so that it is never held twice."""
        if self.comm.size > 1:
            flat = array.reshape(-1)
            for piece in blocks(flat.size, 2**20):
                self.comm.Allreduce(MPI.IN_PLACE, flat[piece])
        return array

    def progress(self, total: int | None, label: str | None) -> AbstractContextManager[tqdm]:
        """A stage's progress, which only the first rank shows."""
        return progress(label, total, self.is_root)

    def seconds_since(self, started: float, stage: str) -> float:
        """Log the end of a ``stage`` that began at the ``time.perf_counter`` ``started``. Return the root's time."""
        seconds = self.comm.bcast(time.perf_counter() - started)
        self.log(f"{stage}: done in {seconds:.1f} s")
        return seconds

    def log(self, message: str) -> None:
        """Record a finished step, from the first rank only."""
        if self.is_root:
            log(message)

    def _broadcast(self, result: Any) -> Any:
        if self.comm.size == 1:
            return result
        with all_or_abort(self.comm):
            return pkl5.Intracomm(self.comm).bcast(result)

    def _worker_indices(self, queue: WorkQueue) -> Iterator[int]:
        """The numbers that this worker gets, on each of its ranks."""
        numbers = iter(queue)
        while (number := self._worker_comm.bcast(next(numbers, None) if self.is_worker_root else None)) is not None:
            yield number

    @contextmanager
    def _independent_work(self) -> Iterator[None]:
        """Workers go their own ways, each rank on one thread, so that results do not depend on how many there are."""
        with self._propagate_errors(), self._while_apart(), _thread_pools().limit(limits=1):
            yield

    @contextmanager
    def _propagate_errors(self) -> Iterator[None]:
        if self.comm.size == 1:
            yield
            return
        try:
            yield
        except BaseException as error:
            self.comm.allgather(picklable_error(error))
            raise
        for other in self.comm.allgather(None):
            if other is not None:
                raise other


def mesh_executor(mesh_comm: MPI.Comm, ensemble: Ensemble | None = None) -> Executor:
    """Return the executor whose workers are whole meshes, for work that solves the PDE."""
    return Executor(mesh_comm, ensemble, whole_meshes=True)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
