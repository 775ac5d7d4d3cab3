"""The entries of PETSc's sparse matrices: reading them, and assembling them again without a search for each."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from rpickle_fd.runtime.arrays import Array
from .c_library import Argument, CLibrary, as_int32

_library = CLibrary(Path(__file__).with_suffix(".c"))


def entries_of(matrix: Any, count: int) -> Array:
    """Return a copy of the ``count`` entries in this rank's rows, in the order of ``getValuesCSR``."""
    if matrix.getType() != "seqaij":
        return matrix.getValuesCSR()[2]
    entries = np.empty(count)
    _c("copy_entries", matrix.handle, count, entries)
    return entries


class EntryPositions:
    """Where each of some ``loops`` adds its values to a sequential ``matrix``, which they have just assembled.

    An entry that no loop adds to, such as the diagonal of a Dirichlet row, keeps its value.
    """

    def __init__(self, matrix: Any, loops: Sequence[Callable[[], object]]) -> None:
        self._matrix = matrix
        starts, columns, entries = matrix.getValuesCSR()
        self._size = len(entries)
        self._loops = [_record_positions(loop, matrix, as_int32(starts), as_int32(columns)) for loop in loops]
        kept = np.append(entries != 0, False)
        for places, _ in self._loops:
            kept[places] = False
        self._kept = as_int32(np.flatnonzero(kept))
        self._kept_values = entries[self._kept]
        #: What the loops are given in place of the matrix.
        self.stand_in = PETSc.Mat().createAIJ((1, 1), nnz=1, comm=PETSc.COMM_SELF)
        _c("make_stand_in", self.stand_in.handle)

    def assemble(self, loops: Sequence[Callable[[], object]]) -> None:
        """Refill the matrix by the same ``loops``, which must have been bound to the ``stand_in``."""
        _c("start_adding", self._matrix.handle, self._size, len(self._kept), self._kept, self._kept_values)
        for loop, (places, each) in zip(loops, self._loops, strict=True):
            _c("expect", places, each)
            loop()
        _c("stop_adding", self._matrix.handle)


def _record_positions(loop: Callable[[], object], matrix: Any, starts: Array, columns: Array) -> tuple[Array, int]:
    """Return the position among the entries of each value that ``loop`` adds, and how many it adds at a time."""
    counts = np.zeros(2, np.int64)

    def listen(places: Array | int) -> None:
        _c("start_listening", matrix.handle, starts, columns, places)
        try:
            loop()
        finally:
            _c("stop_listening", matrix.handle, counts)

    listen(0)
    places = np.empty(counts.prod(), np.int32)
    listen(places)
    return places, int(counts[1])


def _c(name: str, *arguments: Argument) -> None:
    """Call a function of aij.c, and raise PETSc's error if it fails."""
    code = _library(name, *arguments)
    if code:
        raise PETSc.Error(code)
