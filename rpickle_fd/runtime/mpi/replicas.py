"""Lets all the members of an ensemble help with one piece of work, such as a descent.

Each member does the whole of the work, but for its long loops, whose items they share. The items are the same for any
number of members, so the result is too. A member whose digits have come to differ from the first one's leaves the crew.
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

#: The most in one message. MPI counts them in 32 bits.
MESSAGE_BYTES = 2**30

Item = TypeVar("Item")
Result = TypeVar("Result")


class _OutOfSync(BaseException):
    """Ends the work of a member that is out of step. No handler of errors may catch it."""


@dataclass(frozen=True)
class _Failure:
    error: BaseException


class _ReplicaGroup:
    """The ranks of ``comm``, one from each member that is still in step."""

    #: The one whose work is under way, unless that is within an item.
    current: "_ReplicaGroup | None" = None

    def __init__(self, comm: Any) -> None:
        self.comm = comm.Dup()

    def round(self, work: Callable[[Item], Result], items: Sequence[Item], position: object) -> list[Result]:
        """The results of the first few ``items``: a member does one."""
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
        """Those at another ``position`` than the first member leave. Gives how many come before the first of those."""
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
        if self.comm != MPI.COMM_NULL:
            with suppress(_OutOfSync):
                self.check_in_sync("the end")
                self.comm.Free()


def run_replicated(comm: Any, work: Callable[[], Result]) -> Result | None:
    """Run ``work`` on all the ranks of ``comm``, which share its loops. Only the first one's result counts."""
    if comm.size == 1:
        return work()
    group = _ReplicaGroup(comm)
    try:
        with _working(group), _suppress_output() if comm.rank else nullcontext():
            return work()
    except _OutOfSync:
        return None
    finally:
        group.leave()


def parallel_map(work: Callable[[Item], Result], items: Sequence[Item], *sync_keys: object) -> Iterator[Result]:
    """``work`` of each item in turn, shared among the crew if there is one.

    The ``sync_keys`` are arrays or plain values that would differ between two members whose ``work`` differs. They and
    the number of items must be the same on all the ranks of a mesh, or one of those could leave the crew alone.
    """
    group = _ReplicaGroup.current
    if group is None or len(items) == 1:
        yield from map(work, items)
        return
    loop = len(items), *map(digest, sync_keys)
    done = 0
    while done < len(items):
        results = group.round(work, items[done:], (loop, done))
        done += len(results)
        while results:
            yield results.pop(0)


def _allgather_results(comm: Any, local: object, count: int) -> list[Any]:
    """What each of the first ``count`` ranks has.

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
    try:
        with _working(None):
            return work(item)
    except Exception as error:
        return _Failure(error)


@contextmanager
def _working(group: _ReplicaGroup | None) -> Iterator[None]:
    before, _ReplicaGroup.current = _ReplicaGroup.current, group
    try:
        yield
    finally:
        _ReplicaGroup.current = before


@contextmanager
def _suppress_output() -> Iterator[None]:
    """A helper's warnings, and PETSc's monitors there, would only repeat the first member's."""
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
