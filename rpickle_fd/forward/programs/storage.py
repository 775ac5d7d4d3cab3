"""Tracks what each of the user's Functions and Constants holds while a program is recorded.

They are tracked by their storage, so that a part of a Function is tied to the whole however it was taken. A digest
shows a write that is not on the tape. Its values then count as known, which the check of the recording tests.
"""

import hashlib
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI

from rpickle_fd.forward.forms.expressions import primal_space
from rpickle_fd.runtime.arrays import Array, read_only
from rpickle_fd.runtime.internals.pyop2_internals import storage_of
from .nodes import Binding, ConstantNode, NodeSlice, binding_of


class Storage(NamedTuple):
    """The storage ``dat`` of one sub-space ``V``, or of a Constant; and which ``component``, if only one is meant."""

    dat: Any
    V: Any
    component: int | None

    def digest(self, values: Array | None = None) -> bytes:
        """Return a hash of all the ranks' ``values``, by default the stored ones. Collective."""
        mine = hashlib.sha1(np.ascontiguousarray(self.dat.data_ro if values is None else values).data).digest()
        comm = MPI.COMM_SELF if self.V is None else self.V.mesh().comm
        return mine if comm.size == 1 else hashlib.sha1(b"".join(comm.allgather(mine))).digest()


@dataclass(eq=False)
class _StorageRecord:
    """What is known of one storage.

    Attributes:
        piece: what it holds, and ``digest`` the hash of its values when that was noted.
        first: its values, if the program read them before it wrote any.
        changes: whether the program has written to it.
        varies: whether it differs between the program's results, or depends on an unknown at one of them.
        at_result: what it held at the latest result.
        last, left: its values at the end of the run, if it was read first; and once the run has been undone.
    """

    dat: weakref.ref
    piece: NodeSlice
    digest: bytes
    name: str
    first: Array | None = None
    changes: bool = False
    varies: bool = False
    at_result: NodeSlice | None = None
    last: Array | None = None
    left: Array | None = None


class StorageTracker:
    """The binding of each storage that a run has touched. It keeps none of the user's objects alive.

    Reading and writing are collective over an object's mesh.
    """

    def __init__(self) -> None:
        self._records: dict[int, _StorageRecord] = {}
        self._known: weakref.WeakValueDictionary[tuple[Any, bytes], ConstantNode] = weakref.WeakValueDictionary()

    def read(self, theirs: Any, name: str, overwritten: Any = None) -> Binding:
        """Return the binding of ``theirs``; as far as it is known, that before ``overwritten`` got its new values."""
        stale = [] if overwritten is None else [storage.dat for storage in storages_of(overwritten)]
        pieces = []
        for storage in storages_of(theirs):
            record = self._records.get(id(storage.dat))
            if record is None or not any(storage.dat is dat for dat in stale):
                record = self._current_record(storage, name)
            pieces.append(record.piece if storage.component is None else self._component(record.piece, storage))
        return tuple(pieces)

    def write(self, theirs: Any, binding: Binding, name: str, like: Any = None) -> None:
        """Bind ``theirs``, which is not a component. It has its new values, or is about to get those of ``like``."""
        sources = storages_of(theirs if like is None else like)
        for storage, source, piece in zip(storages_of(theirs), sources, binding, strict=True):
            record = self._records.get(id(storage.dat)) or self._add_record(storage, piece, name)
            record.piece = piece
            record.digest = storage.digest(source.dat.data_ro)
            record.changes = True

    def as_constant(self, theirs: Any) -> Binding:
        """Return a binding of the current values of ``theirs``, as constants."""
        return tuple(binding_of(self.constant(storage, storage.dat.data_ro))[0] for storage in storages_of(theirs))

    def constant(self, storage: Storage, values: Array) -> ConstantNode:
        """Return the constant node for these ``values`` of a storage. Equal values are kept once."""
        key = storage.V, storage.digest(values)
        known = self._known.get(key)
        if known is None:
            known = self._known[key] = ConstantNode(*key, read_only(np.array(values, dtype=float).ravel()))
        return known

    def set_earlier_values(self, theirs: Any, earlier: Any, name: str) -> None:
        """Bind ``theirs`` to the values of the Function ``earlier``, which it had before an operation in place."""
        for storage, piece in zip(storages_of(theirs), self.as_constant(earlier), strict=True):
            assert isinstance(piece.node, ConstantNode)
            if id(storage.dat) not in self._records:
                self._add_record(storage, piece, name).first = piece.node.values
            self._records[id(storage.dat)].piece = piece

    def has_seen(self, theirs: Any) -> bool:
        """Return whether the run has read or written every part of ``theirs``."""
        return all(id(storage.dat) in self._records for storage in storages_of(theirs))

    def varies(self, theirs: Any) -> bool:
        """Return whether a part of ``theirs`` differs between results, or depends on an unknown at one of them."""
        return any(record.varies for record in self._records_of(theirs))

    def only_reads(self, theirs: Any) -> bool:
        """Return whether the run read a part of ``theirs`` and never wrote it."""
        return any(not record.changes for record in self._records_of(theirs))

    def mark_result(self) -> None:
        """Note what each storage holds when the program gives a result."""
        for record in list(self._records.values()):
            moved = record.at_result is not None and record.at_result != record.piece
            record.varies |= moved or not isinstance(record.piece.node, ConstantNode)
            record.at_result = record.piece

    def undo(self) -> None:
        """Restore what the program read before it wrote it, so that each run starts as this one did."""
        for record, dat in self._alive():
            record.at_result = None
            if record.first is not None:
                record.last = _copy_values(dat)
                _set_values(dat, record.first)

    def mark_baseline(self) -> None:
        """Note the current values of the program's inputs, so that any later change is the user's."""
        for record, dat in self._alive():
            if record.first is not None:
                record.left = record.first if np.array_equal(record.first, dat.data_ro.ravel()) else _copy_values(dat)

    @property
    def carried_over(self) -> list[str]:
        """Return the names of the objects that a run leaves otherwise than it found them, on this rank."""
        return [record.name for record, _ in self._alive() if _differ(record.first, record.last)]

    @contextmanager
    def preserved(self) -> Iterator[None]:
        """Restore, on leaving, the values of all the objects that the program uses."""
        before = [(dat, _copy_values(dat)) for _, dat in self._alive()]
        try:
            yield
        finally:
            for dat, values in before:
                _set_values(dat, values)

    def rewind(self, to_end: bool = False) -> None:
        """Set what the program reads as it was at the start of the recording, or at its end."""
        for record, dat in self._alive():
            if record.first is not None and record.last is not None:
                _set_values(dat, record.last if to_end else record.first)

    def has_changed(self, overwritten_too: bool) -> bool:
        """Return whether the user has changed an input. Only ``overwritten_too`` counts those that are written."""
        records = [(record, dat) for record, dat in self._alive() if overwritten_too or not record.changes]
        return any(record.left is not None and _differ(record.left, dat.data_ro.ravel()) for record, dat in records)

    def disagrees(self, other: "StorageTracker") -> bool:
        """Return whether the ``other`` run read another value in an object that neither run changes."""
        pairs = [(record, other._records[key]) for key, record in list(self._records.items()) if key in other._records]
        return any(not (one.changes or two.changes) and _differ(one.first, two.first) for one, two in pairs)

    def _current_record(self, storage: Storage, name: str) -> _StorageRecord:
        """Return the record of ``storage``, bound to a constant if it is new or was written off the tape."""
        record = self._records.get(id(storage.dat))
        if record is not None and record.digest == storage.digest():
            return record
        known = self.constant(storage, storage.dat.data_ro)
        if record is None:
            record = self._add_record(storage, binding_of(known)[0], name)
            record.first = known.values
        else:
            record.changes = True
        record.piece = binding_of(known)[0]
        record.digest = known.digest
        return record

    def _component(self, piece: NodeSlice, storage: Storage) -> NodeSlice:
        """Return the slice of one component, from the ``piece`` that the whole storage holds."""
        width = storage.dat.cdim
        if not isinstance(piece.node, ConstantNode):
            return NodeSlice(piece.node, piece.entries[storage.component :: width])
        scalar = storage._replace(V=storage.V.sub(storage.component))
        return binding_of(self.constant(scalar, piece.node.values[storage.component :: width]))[0]

    def _add_record(self, storage: Storage, piece: NodeSlice, name: str) -> _StorageRecord:
        """Make the record of ``storage``, which is dropped when the storage is."""
        records = self._records
        key = id(storage.dat)
        records[key] = _StorageRecord(weakref.ref(storage.dat, lambda _: records.pop(key, None)), piece, b"", name)
        return records[key]

    def _records_of(self, theirs: Any) -> list[_StorageRecord]:
        return [self._records[id(storage.dat)] for storage in storages_of(theirs) if id(storage.dat) in self._records]

    def _alive(self) -> list[tuple[_StorageRecord, Any]]:
        """Return each record whose storage still exists, with that storage."""
        pairs = [(record, record.dat()) for record in list(self._records.values())]
        return [(record, dat) for record, dat in pairs if dat is not None]


def storages_of(theirs: Any) -> list[Storage]:
    """Return the storage of each sub-space of a Function or Cofunction, or that of a Constant."""
    if isinstance(theirs, fd.Constant):
        return [Storage(theirs.dat, None, None)]
    found = []
    for dat, V in zip(theirs.dat, primal_space(theirs).subspaces, strict=True):
        parent, component = storage_of(dat)
        found.append(Storage(parent, V if component is None else V.parent, component))
    return found


def _copy_values(dat: Any) -> Array:
    return np.array(dat.data_ro).ravel()


def _set_values(dat: Any, values: Array) -> None:
    """Write ``values`` to ``dat``; on one rank, only if they differ.

    Firedrake takes any write to a mesh's coordinates for a move. But ranks must agree on whether a halo is stale.
    """
    comm = getattr(dat, "comm", None)
    if (comm is not None and comm.size > 1) or _differ(values, dat.data_ro.ravel()):
        dat.data.flat = values


def _differ(one: Array | None, other: Array | None) -> bool:
    """Return whether two arrays are both given, and are not bitwise the same."""
    return one is not None and other is not None and one.tobytes() != other.tobytes()
