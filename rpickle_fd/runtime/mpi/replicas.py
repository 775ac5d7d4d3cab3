"""Parallel loops inside a serial algorithm, such as a minimization, that every member of an ensemble runs.

Each member runs a *replica* of the whole algorithm, and the replicas divide the items of its long loops. The items are
the same for any number of replicas, so the result is too. A replica whose numbers have come to differ from the first
one's leaves the group.
"""

import os
import pickle
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, redirect_stdout, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from rpickle_fd.runtime.arrays import blocks
from rpickle_fd.runtime.errors import InversionWarning
from .abort import picklable_error
from .consistency import digest

#: The largest message. MPI counts bytes in 32 bits.
MESSAGE_BYTES = 2**30

Item = TypeVar("Item")
Result = TypeVar("Result")


class _OutOfSync(BaseException):
    """Ends the work of a replica that is out of sync. It is no ``Exception``, so no error handler catches it."""


@dataclass(frozen=True)
class _Failure:
    """The error that an item raised, in place of its result."""

    error: BaseException


class _ReplicaGroup:
    """The replicas that are still in sync. ``comm`` has one rank of each."""

    #: The group whose work is running. It is None inside an item, so that nested loops are serial.
    current: "_ReplicaGroup | None" = None

    def __init__(self, comm: Any) -> None:
        self.comm = comm.Dup()

    def run_round(self, work: Callable[[Item], Result], items: Sequence[Item], position: object) -> list[Result]:
        """Run one of the leading ``items`` on each replica, and return the valid results in order, on all replicas.

        ``position`` identifies the loop and the round, for :meth:`check_in_sync`.
        """
        comm = self.comm
        local = _run_item(work, items[comm.rank]) if comm.rank < len(items) else None
        count = min(self.check_in_sync(position), len(items))
        sent = _Failure(picklable_error(local.error)) if isinstance(local, _Failure) else local
        results = _allgather_results(self.comm, sent, count)
        if self.comm.rank < count:
            results[self.comm.rank] = local
        for result in results:
            if isinstance(result, _Failure):
                raise result.error
        return results

    def check_in_sync(self, position: object) -> int:
        """Check that all replicas are at the same ``position``, and return how many leading ranks have valid results.

        Replicas that disagree with rank 0 leave the communicator and raise :class:`_OutOfSync`.
        """
        positions = self.comm.allgather(position)
        in_sync = [each == positions[0] for each in positions]
        if all(in_sync):
            return len(positions)
        stays = in_sync[self.comm.rank]
        rest = self.comm.Split(0 if stays else MPI.UNDEFINED)
        self.comm.Free()
        self.comm = rest
        if not stays:
            raise _OutOfSync
        return in_sync.index(False)

    def leave(self) -> None:
        """Tell the other replicas that this one has finished, and free the communicator."""
        if self.comm != MPI.COMM_NULL:
            with suppress(_OutOfSync):
                self.check_in_sync("the end")
                self.comm.Free()


def run_replicated(comm: Any, work: Callable[[], Result]) -> Result | None:
    """Run a replica of ``work`` on each rank of ``comm``. Only rank 0's result is sure to be valid."""
    if comm.size == 1:
        return work()
    group = _ReplicaGroup(comm)
    try:
        with _active_group(group), _suppress_output() if comm.rank else nullcontext():
            return work()
    except _OutOfSync:
        return None
    finally:
        group.leave()


def parallel_map(work: Callable[[Item], Result], items: Sequence[Item], *sync_keys: object) -> Iterator[Result]:
    """Yield ``work(item)`` for each item in order. Inside :func:`run_replicated`, the replicas divide the items.

    The ``sync_keys`` are arrays or plain values that would differ between two replicas whose ``work`` differs. They and
    the number of items must be the same on all the ranks of a mesh, or one of those ranks could leave the group alone.
    """
    group = _ReplicaGroup.current
    if group is None or len(items) == 1:
        yield from map(work, items)
        return
    loop = len(items), *map(digest, sync_keys)
    done = 0
    while done < len(items):
        results = group.run_round(work, items[done:], (loop, done))
        done += len(results)
        while results:
            yield results.pop(0)


def _allgather_results(comm: Any, local: object, count: int) -> list[Any]:
    """Return the ``local`` results of the first ``count`` ranks, on all ranks.

    mpi4py's ``pkl5`` would send one rank's arrays at a time, and into memory that is slower to map than NumPy's.
    """
    buffers: list[pickle.PickleBuffer] = []
    header = pickle.dumps(local if comm.rank < count else None, 5, buffer_callback=buffers.append)
    headers = comm.allgather((header, [buffer.raw().nbytes for buffer in buffers]))[:count]
    contents: list[list[Any]] = [[np.empty(size, np.uint8) for size in sizes] for _, sizes in headers]
    if comm.rank < count:
        contents[comm.rank] = [buffer.raw() for buffer in buffers]
    requests = [
        comm.Ibcast(each[piece], rank)
        for rank, content in enumerate(contents)
        for each in content
        for piece in blocks(len(each), MESSAGE_BYTES)
    ]
    MPI.Request.Waitall(requests)
    return [pickle.loads(pickled[0], buffers=content) for pickled, content in zip(headers, contents, strict=True)]


def _run_item(work: Callable[[Item], Result], item: Item) -> Any:
    """Return ``work(item)`` with its nested loops run serially, or a :class:`_Failure` if it raises."""
    try:
        with _active_group(None):
            return work(item)
    except Exception as error:
        return _Failure(error)


@contextmanager
def _active_group(group: _ReplicaGroup | None) -> Iterator[None]:
    """Make ``group`` the one that :func:`parallel_map` uses inside the context."""
    before, _ReplicaGroup.current = _ReplicaGroup.current, group
    try:
        yield
    finally:
        _ReplicaGroup.current = before


@contextmanager
def _suppress_output() -> Iterator[None]:
    """Discard standard output, PETSc's monitors included, and our warnings. They would repeat the first replica's."""
    sys.stdout.flush()
    output = os.dup(1)
    try:
        with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere), warnings.catch_warnings():
            warnings.simplefilter("ignore", InversionWarning)
            os.dup2(nowhere.fileno(), 1)
            yield
    finally:
        sys.stdout.flush()
        os.dup2(output, 1)
        os.close(output)
