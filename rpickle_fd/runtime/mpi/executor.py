"""Distributes independent work items over ranks, shows progress, and raises one rank's error on all."""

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

#: Gives the controller of the BLAS and OpenMP thread pools. It is cached, since finding them is slow.
_thread_pools = cache(ThreadpoolController)


class Executor:
    """Runs work on the ranks of one inversion: the ranks of the ``ensemble``, or else of the mesh.

    Work is given to *workers*. Every method that runs work is collective, and raises an error on all ranks if any has
    one.

    Args:
        mesh_comm: the communicator of the mesh.
        ensemble: Firedrake's ensemble, if there are several copies of the mesh.
        whole_meshes: whether a worker is all the ranks that share a mesh, which then do the same work in lockstep.
            Otherwise it is one rank.
        while_apart: returns a context that every rank is in while the workers run independently. In it the ranks of a
            mesh may wait for each other.

    Attributes:
        comm: the communicator of all the ranks.
        is_root: whether this is the first rank of all.
        is_worker_root: whether this is the first rank of its worker, which reports the worker's results.
        workers: the number of workers.
        mesh_ranks: the number of ranks that share a mesh.

    Example:
        >>> executor = tools.Executor(mesh.comm, ensemble)
        >>> text = executor.on_root(Path("wells.csv").read_text)
        >>> squares = executor.map(lambda k: k**2, range(10))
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
        """Run ``work`` once on each item. A worker takes the next item when it is free, which balances the load.

        Each rank calls ``finish`` when it runs out of items, or is interrupted. ``label`` names the progress bar.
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
        """Return ``[work(item) for item in items]`` on all ranks, with the items distributed over the workers."""
        local: dict[int, Result] = {}
        self.each(lambda index: local.update({index: work(items[index])}), range(len(items)), label)
        parts: Iterable[dict[int, Result]] = [local]
        if self.comm.size > 1:
            with all_or_abort(self.comm):
                parts = pkl5.Intracomm(self.comm).allgather(local if self.is_worker_root else {})
        merged = {index: result for part in parts for index, result in part.items()}
        return [merged[index] for index in range(len(items))]

    def on_root(self, work: Callable[[], Result], label: str | None = None) -> Result:
        """Run ``work`` on the first worker, and return its result on all ranks."""
        result: Any = None
        with self._independent_work(), self.progress(None, label):
            if self._across_workers.rank == 0:
                with all_or_abort(self._worker_comm):
                    result = work()
        return self._broadcast(result)

    def cooperatively(self, work: Callable[[], Result], label: str | None = None) -> Result:
        """Run a replica of ``work`` on every worker, and return the first worker's result on all ranks.

        The replicas divide the items of each :func:`parallel_map` loop inside ``work``.
        """
        with self._independent_work(), self.progress(None, label):
            result = run_replicated(self._across_workers, all_or_abort(self._worker_comm)(work))
        return self._broadcast(result)

    def on_all(self, work: Callable[[], Result], label: str | None = None) -> Result:
        """Run ``work`` on every worker, and return its own result. This suits results that cannot be pickled."""
        with self._independent_work(), self.progress(None, label), all_or_abort(self._worker_comm):
            return work()

    def per_rank(self) -> "Executor":
        """Return an executor on the same ranks in which each rank is a worker: for files and mesh-free algebra."""
        return Executor(self._mesh_comm, self._ensemble)

    def per_mesh(self) -> "Executor":
        """Return an executor on the same ranks in which each mesh is a worker: for collective Firedrake code."""
        return Executor(self._mesh_comm, self._ensemble, whole_meshes=True)

    def require_alike(self, values: Callable[[], Mapping[str, object]]) -> None:
        """Raise :class:`InputError` unless the ranks agree on ``values()``. On a single rank it is not called."""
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
        """Return the context of a stage's progress bar, which only the first rank shows."""
        return progress(label, total, self.is_root)

    def seconds_since(self, started: float, stage: str) -> float:
        """Log the end of a ``stage`` that began at the ``time.perf_counter`` ``started``. Return the root's time."""
        seconds = self.comm.bcast(time.perf_counter() - started)
        self.log(f"{stage}: done in {seconds:.1f} s")
        return seconds

    def log(self, message: str) -> None:
        """Log a finished step, from the first rank only."""
        if self.is_root:
            log(message)

    def _broadcast(self, result: Any) -> Any:
        """Return the first rank's ``result`` on all ranks."""
        if self.comm.size == 1:
            return result
        with all_or_abort(self.comm):
            return pkl5.Intracomm(self.comm).bcast(result)

    def _worker_indices(self, queue: WorkQueue) -> Iterator[int]:
        """Yield the indices of this worker's items, on each of its ranks."""
        numbers = iter(queue)
        while (number := self._worker_comm.bcast(next(numbers, None) if self.is_worker_root else None)) is not None:
            yield number

    @contextmanager
    def _independent_work(self) -> Iterator[None]:
        """Let the workers run independently, each rank on one thread so that results do not depend on their number."""
        with self._propagate_errors(), self._while_apart(), _thread_pools().limit(limits=1):
            yield

    @contextmanager
    def _propagate_errors(self) -> Iterator[None]:
        """Raise on all ranks, at the end of the context, an error that any rank raised inside it."""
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
