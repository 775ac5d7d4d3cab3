"""What each of the user's Functions and Constants holds while a program is recorded.

They are followed by their storage, so that a part of a Function is tied to the whole however it was taken. A digest
shows a write that is not on the tape. Its values then count as known, which the check of the program tests.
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
from rpickle_fd.runtime.arrays import Array, frozen
from rpickle_fd.runtime.internals.pyop2_internals import storage_of
from .nodes import Held, Known, Piece, whole


class Leaf(NamedTuple):
    """The storage of one sub-space ``V``, or of a Constant; and which ``component`` of it is meant, if only one."""

    dat: Any
    V: Any
    component: int | None

    def digest(self, values: Array | None = None) -> bytes:
        """That of all the ranks' values. Collective."""
        mine = hashlib.sha1(np.ascontiguousarray(self.dat.data_ro if values is None else values).data).digest()
        comm = MPI.COMM_SELF if self.V is None else self.V.mesh().comm
        return mine if comm.size == 1 else hashlib.sha1(b"".join(comm.allgather(mine))).digest()


@dataclass(eq=False)
class _Cell:
    """What is known of one storage.

    Attributes:
        first: its values, if the program read them before it wrote any.
        changes: whether the program has written to it.
        varies: whether it differs between the program's results, or depends on an unknown at one of them.
        last, left: its values at the end of the run, if it was read first; and once the run has been undone.
    """

    dat: weakref.ref
    piece: Piece
    digest: bytes
    name: str
    first: Array | None = None
    changes: bool = False
    varies: bool = False
    at_result: Piece | None = None
    last: Array | None = None
    left: Array | None = None


class Store:
    """It keeps none of the user's objects alive. Reading and writing are collective over an object's mesh."""

    def __init__(self) -> None:
        self._cells: dict[int, _Cell] = {}
        self._known: weakref.WeakValueDictionary[tuple[Any, bytes], Known] = weakref.WeakValueDictionary()

    def read(self, theirs: Any, name: str, overwritten: Any = None) -> Held:
        """What ``theirs`` holds; or held, as far as that is known, before ``overwritten`` was given its new values."""
        stale = [] if overwritten is None else [leaf.dat for leaf in leaves(overwritten)]
        pieces = []
        for leaf in leaves(theirs):
            cell = self._cells.get(id(leaf.dat))
            if cell is None or not any(leaf.dat is dat for dat in stale):
                cell = self._current(leaf, name)
            pieces.append(cell.piece if leaf.component is None else self._component(cell.piece, leaf))
        return tuple(pieces)

    def write(self, theirs: Any, held: Held, name: str, like: Any = None) -> None:
        """``theirs``, which is not a component, has been given its values; or is about to get those of ``like``."""
        for leaf, source, piece in zip(leaves(theirs), leaves(theirs if like is None else like), held, strict=True):
            cell = self._cells.get(id(leaf.dat)) or self._added(leaf, piece, name)
            cell.piece = piece
            cell.digest = leaf.digest(source.dat.data_ro)
            cell.changes = True

    def as_it_stands(self, theirs: Any) -> Held:
        """Its values, as known ones."""
        return tuple(whole(self.known(leaf, leaf.dat.data_ro))[0] for leaf in leaves(theirs))

    def known(self, leaf: Leaf, values: Array) -> Known:
        """Equal values are kept once."""
        key = leaf.V, leaf.digest(values)
        known = self._known.get(key)
        if known is None:
            known = self._known[key] = Known(*key, frozen(np.array(values, dtype=float).ravel()))
        return known

    def had_before(self, theirs: Any, earlier: Any, name: str) -> None:
        """An operation in place has changed ``theirs`` from the values of the Function ``earlier``."""
        for leaf, piece in zip(leaves(theirs), self.as_it_stands(earlier), strict=True):
            assert isinstance(piece.node, Known)
            if id(leaf.dat) not in self._cells:
                self._added(leaf, piece, name).first = piece.node.values
            self._cells[id(leaf.dat)].piece = piece

    def has_seen(self, theirs: Any) -> bool:
        return all(id(leaf.dat) in self._cells for leaf in leaves(theirs))

    def varies(self, theirs: Any) -> bool:
        return any(cell.varies for cell in self._cells_of(theirs))

    def only_reads(self, theirs: Any) -> bool:
        return any(not cell.changes for cell in self._cells_of(theirs))

    def mark_result(self) -> None:
        """The program has given a result."""
        for cell in list(self._cells.values()):
            moved = cell.at_result is not None and cell.at_result != cell.piece
            cell.varies |= moved or not isinstance(cell.piece.node, Known)
            cell.at_result = cell.piece

    def undo(self) -> None:
        """Give back what the program read before it wrote it, so that each run starts as this one did."""
        for cell, dat in self._alive():
            cell.at_result = None
            if cell.first is not None:
                cell.last = _values(dat)
                _set(dat, cell.first)

    def settle(self) -> None:
        """From now on, a change is the user's."""
        for cell, dat in self._alive():
            if cell.first is not None:
                cell.left = cell.first if np.array_equal(cell.first, dat.data_ro.ravel()) else _values(dat)

    @property
    def carried_over(self) -> list[str]:
        """The names of what a run leaves otherwise than it found it, on this rank."""
        return [cell.name for cell, _ in self._alive() if cell.first is not None and _differ(cell.first, cell.last)]

    @contextmanager
    def preserved(self) -> Iterator[None]:
        """Afterwards, all that the program uses is as it was."""
        before = [(dat, _values(dat)) for _, dat in self._alive()]
        try:
            yield
        finally:
            for dat, values in before:
                _set(dat, values)

    def rewind(self, to_end: bool = False) -> None:
        """Set what the program reads as it was at the start of the recording, or at its end."""
        for cell, dat in self._alive():
            if cell.first is not None and cell.last is not None:
                _set(dat, cell.last if to_end else cell.first)

    def has_changed(self, overwritten_too: bool) -> bool:
        cells = [(cell, dat) for cell, dat in self._alive() if overwritten_too or not cell.changes]
        return any(cell.left is not None and _differ(cell.left, dat.data_ro.ravel()) for cell, dat in cells)

    def disagrees(self, other: "Store") -> bool:
        pairs = [(cell, other._cells[key]) for key, cell in list(self._cells.items()) if key in other._cells]
        return any(not (one.changes or two.changes) and _differ(one.first, two.first) for one, two in pairs)

    def _current(self, leaf: Leaf, name: str) -> _Cell:
        cell = self._cells.get(id(leaf.dat))
        if cell is not None and cell.digest == leaf.digest():
            return cell
        known = self.known(leaf, leaf.dat.data_ro)
        if cell is None:
            cell = self._added(leaf, whole(known)[0], name)
            cell.first = known.values
        else:
            cell.changes = True
        cell.piece = whole(known)[0]
        cell.digest = known.digest
        return cell

    def _component(self, piece: Piece, leaf: Leaf) -> Piece:
        width = leaf.dat.cdim
        if not isinstance(piece.node, Known):
            return Piece(piece.node, piece.entries[leaf.component :: width])
        scalar = leaf._replace(V=leaf.V.sub(leaf.component))
        return whole(self.known(scalar, piece.node.values[leaf.component :: width]))[0]

    def _added(self, leaf: Leaf, piece: Piece, name: str) -> _Cell:
        cells = self._cells
        key = id(leaf.dat)
        cells[key] = _Cell(weakref.ref(leaf.dat, lambda _: cells.pop(key, None)), piece, b"", name)
        return cells[key]

    def _cells_of(self, theirs: Any) -> list[_Cell]:
        return [self._cells[id(leaf.dat)] for leaf in leaves(theirs) if id(leaf.dat) in self._cells]

    def _alive(self) -> list[tuple[_Cell, Any]]:
        pairs = [(cell, cell.dat()) for cell in list(self._cells.values())]
        return [(cell, dat) for cell, dat in pairs if dat is not None]


def leaves(theirs: Any) -> list[Leaf]:
    if isinstance(theirs, fd.Constant):
        return [Leaf(theirs.dat, None, None)]
    found = []
    for dat, V in zip(theirs.dat, primal_space(theirs).subspaces, strict=True):
        storage, component = storage_of(dat)
        found.append(Leaf(storage, V if component is None else V.parent, component))
    return found


def _values(dat: Any) -> Array:
    return np.array(dat.data_ro).ravel()


def _set(dat: Any, values: Array) -> None:
    """Firedrake takes any write to a mesh's coordinates for a move. But ranks must agree on whether a halo is stale."""
    comm = getattr(dat, "comm", None)
    if (comm is not None and comm.size > 1) or _differ(values, dat.data_ro.ravel()):
        dat.data.flat = values


def _differ(one: Array | None, other: Array | None) -> bool:
    return one is not None and other is not None and one.tobytes() != other.tobytes()
