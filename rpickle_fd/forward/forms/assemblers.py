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
from rpickle_fd.linalg.aij import EntryPositions
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.internals.pyop2_internals import direct_kernel, has_direct_kernel


class CachedAssembler:
    """Assembles a form into one tensor, again and again. Its Functions and Constants may change their values.

    The ``options`` are those of Firedrake's ``assemble``.
    """

    def __init__(self, form: Any, **options: Any) -> None:
        self._form = form
        self._options = options
        self._tensor: Any = None

    def __call__(self) -> Any:
        """Return the assembled number, Cofunction or matrix. The next call overwrites a tensor."""
        if self._tensor is None or self._reassemble is None:
            return self._assemble_by_firedrake()
        self._reassemble()
        return self._tensor

    @no_annotations
    def _assemble_by_firedrake(self) -> Any:
        result = self._assembler.assemble(tensor=self._tensor)
        self._tensor = None if np.isscalar(result) else result
        return result

    @cached_property
    def _assembler(self) -> Any:
        return get_assembler(self._form, **self._options)

    @cached_property
    def _reassemble(self) -> Callable[[], None] | None:
        """Return a function that refills the tensor by the compiled loops alone, or None if Firedrake must."""
        if not isinstance(self._assembler, ParloopFormAssembler):
            return None
        loops = self._assembler.parloops(self._tensor)
        if not loops or not all(map(has_direct_kernel, loops)):
            return None
        if not hasattr(self._tensor, "petscmat"):
            return partial(_refill_vector, list(self._tensor.dat), [direct_kernel(loop) for loop in loops])
        places = EntryPositions(self._tensor.petscmat, loops)
        self._tensor.M.assemble()
        return partial(places.assemble, [direct_kernel(loop, places.stand_in) for loop in loops])


def _refill_vector(dats: Sequence[Any], kernels: Sequence[Callable[[], object]]) -> None:
    """Zero the ``dats`` of a vector, and run the compiled ``kernels`` that add to them."""
    for dat in dats:
        dat.data_wo.fill(0.0)
    for kernel in kernels:
        kernel()


def make_assembler(
    form: Any, spaces: Sequence[Space], bcs: Sequence[Any] = (), fixed: Array | None = None
) -> Callable[[], Any]:
    """Return a function that assembles ``form``, whose arguments are in these ``spaces``, again and again.

    A 2-form gives a PETSc matrix, also if the spaces have parts in "R". The Jacobian of an equation is given its
    ``bcs``, and the degrees of freedom that they have ``fixed``.
    """
    if len(spaces) < 2:
        return CachedAssembler(form)
    if any(space.numbers for space in spaces):
        bordered = cache(partial(BorderedAssembler, form, spaces[0], spaces[1], fixed))  # Making it compiles kernels.
        return lambda: bordered()()
    assembler = CachedAssembler(form, bcs=bcs, mat_type="aij")
    return lambda: assembler().petscmat
