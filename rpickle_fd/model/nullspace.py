"""A Jacobian with a nullspace, such as that of a pressure that is known only up to a constant."""

from typing import Any

import firedrake as fd
import numpy as np
import scipy.linalg as la
from mpi4py import MPI

from ..arrays import Array
from ..errors import InputError
from .space import Space


class Gauge:
    """As in Firedrake, corrections of the state have no part in the nullspace. ``pins`` make the matrix regular."""

    def __init__(self, nullspace: Any, transposed: Any, space: Space) -> None:
        basis, self._comm = _basis(nullspace, space), space.comm
        self.basis, self._right = basis, basis[space.owned]
        self._left = None if transposed is None else _basis(transposed, space)[space.owned]
        chosen = la.qr(basis.T * np.linspace(1.001, 1, space.size), mode="r", pivoting=True)[1][: basis.shape[1]]
        #: This rank's rows that are pinned, in its own numbering and in that of the whole matrix.
        self.pins = np.flatnonzero(np.isin(space.owned, chosen))
        self.global_pins = np.flatnonzero(np.isin(space.positions, space.owned[self.pins])).astype(fd.PETSc.IntType)

    def before(self, right: Array, transposed: bool, symmetric: bool) -> Array:
        """The part of a right-hand side that has a solution."""
        return self._without(self._right if transposed else self._left_basis(symmetric), right)

    def after(self, solution: Array, transposed: bool, symmetric: bool) -> Array:
        return self._without(self._left_basis(symmetric) if transposed else self._right, solution)

    def _left_basis(self, symmetric: bool) -> Array | None:
        return self._right if self._left is None and symmetric else self._left

    def _without(self, basis: Array | None, values: Array) -> Array:
        if basis is None:
            return values.copy()
        along = np.ascontiguousarray(basis.T @ values)
        self._comm.Allreduce(MPI.IN_PLACE, along)
        return values - basis @ along


def _basis(nullspace: Any, space: Space) -> Array:
    """Orthonormal columns."""
    columns, mixed = [], isinstance(nullspace, fd.MixedVectorSpaceBasis)
    if mixed and len(nullspace) != len(space.blocks):
        raise InputError(f"the nullspace has {len(nullspace)} parts but the state has {len(space.blocks)}")
    for index, basis in enumerate(nullspace):
        if not isinstance(basis, fd.VectorSpaceBasis):
            continue
        for vector in [*basis._vecs, *[1.0] * basis._constant]:
            function = fd.Function(space.V)
            (function.subfunctions[index] if mixed else function).assign(vector)
            columns.append(space.gather(function))
    if not columns:
        raise InputError("the nullspace is empty")
    return la.orth(np.column_stack(columns))
