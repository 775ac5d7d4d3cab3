"""Assembles one form again and again, without the work that is the same each time.

On a small mesh most of an assembly is Python's, and on a large one most of a matrix's is the search for its entries.
So on a mesh that is not split, Firedrake assembles a form once, and its compiled loops are then called directly.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from firedrake.assemble import ParloopFormAssembler, get_assembler
from pyadjoint import no_annotations

from rpickle_fd.forward.spaces.bordered import BorderedAssembler
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.linalg.aij import Places
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.internals.pyop2_internals import can_run_bare, run_bare


class Assembler:
    """Into one tensor. The form's Functions and Constants may change their values."""

    def __init__(self, form: Any, **options: Any) -> None:
        self._form = form
        self._options = options
        self._tensor: Any = None

    def __call__(self) -> Any:
        if self._tensor is None or self._again is None:
            return self._by_firedrake()
        self._again()
        return self._tensor

    @no_annotations
    def _by_firedrake(self) -> Any:
        result = self._assembler.assemble(tensor=self._tensor)
        self._tensor = None if np.isscalar(result) else result
        return result

    @cached_property
    def _assembler(self) -> Any:
        return get_assembler(self._form, **self._options)

    @cached_property
    def _again(self) -> Callable[[], None] | None:
        if not isinstance(self._assembler, ParloopFormAssembler):
            return None
        loops = self._assembler.parloops(self._tensor)
        if not loops or not all(map(can_run_bare, loops)):
            return None
        return (_matrix_again if hasattr(self._tensor, "petscmat") else _vector_again)(self._tensor, loops)


def _vector_again(vector: Any, loops: Sequence[Any]) -> Callable[[], None]:
    bare = [run_bare(loop) for loop in loops]
    dats = list(vector.dat)

    def assemble() -> None:
        for dat in dats:
            dat.data_wo.fill(0.0)
        for loop in bare:
            loop()

    return assemble


def _matrix_again(matrix: Any, loops: Sequence[Any]) -> Callable[[], None]:
    places = Places(matrix.petscmat, loops)
    matrix.M.assemble()
    bare = [run_bare(loop, places.stand_in) for loop in loops]
    return lambda: places.assemble(bare)


def assembler_of(
    form: Any, spaces: Sequence[Space], bcs: Sequence[Any] = (), fixed: Array | None = None
) -> Callable[[], Any]:
    if len(spaces) < 2:
        return Assembler(form)
    if any(space.numbers for space in spaces):
        bordered = cache(partial(BorderedAssembler, form, spaces[0], spaces[1], fixed))  # Making it compiles kernels.
        return lambda: bordered()()
    assembler = Assembler(form, bcs=bcs, mat_type="aij")
    return lambda: assembler().petscmat
