"""A Jacobian with a nullspace, such as that of a pressure that is known only up to a constant."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import scipy.linalg as la
from mpi4py import MPI

from ...arrays import Array, stream
from ...errors import InputError, warn
from ...spaces.space import Space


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


def loose_pressures(residual: Callable[[Array], Array], space: Space, fixed: Array) -> Any:
    """The nullspace of those parts of a mixed state that are pressures with no level, or None. Collective.

    Such a part is absent from its own equations, and adding a constant to it changes none of the others.
    """
    u, loose = stream(0, "pressure").uniform(0.5, 1.5, space.size), []

    def change(block: slice, by: Array | float) -> Array:
        moved = u.copy()
        moved[block] += by
        return np.abs(residual(moved) - residual(u))

    for index, block in enumerate(space.blocks if len(space.blocks) > 1 else ()):
        if space.V.sub(index).value_shape or ((fixed >= block.start) & (fixed < block.stop)).any():
            continue
        rough = change(block, u[block])
        if rough.any() and not rough[block].any() and change(block, 1.0).max() <= 1e-10 * rough.max():
            loose.append(index)
    if not loose:
        return None
    warn(
        f"the PDE fixes part {loose[0]} of the state only up to a constant, so its mean stays that of the initial "
        "guess. Pass nullspace= if that is meant, or add a condition that sets its level",
        space.comm,
    )
    constant = fd.VectorSpaceBasis(constant=True, comm=space.comm)
    return fd.MixedVectorSpaceBasis(space.V, [constant if k in loose else space.V.sub(k) for k in range(len(space.V))])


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
