"""A Jacobian with a nullspace, such as that of a pressure that is known only up to a constant."""

from collections.abc import Callable, Collection
from typing import Any

import firedrake as fd
import numpy as np
import scipy.linalg as la
from mpi4py import MPI

from rpickle_fd.forward.spaces.fields import FieldPartition
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array, random_stream
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.internals.firedrake_internals import basis_vectors
from rpickle_fd.runtime.mpi.collectives import allreduce_sum, rank_offset
from .row_scaling import PROBE_COUNT

#: A constant is in the nullspace if it changes each field's residual by this fraction of what a random field does.
NULL_RATIO = 1e-11
#: It must also typically change each row of its own equation by at most this fraction of that row's entries.
ROUNDING = 1e-13
#: The rounding of a row is about this fraction of the smallest residual that is asked of it.
PROJECTION_ROUNDING = 1e-2


class NullspaceProjector:
    """Projects out the nullspace of a Jacobian, so that corrections of the state have no part in it, as in Firedrake.

    Args:
        nullspace, transposed: Firedrake's bases for the nullspace, and for that of the transpose or None.
        space: the space of the state.
        rows: the rows of the matrix that this rank of ``comm`` owns.

    Attributes:
        pins: rows whose replacement by those of the identity makes the matrix regular.
    """

    def __init__(self, nullspace: Any, transposed: Any, space: Space, rows: Array, comm: MPI.Comm) -> None:
        self._comm = comm
        self._basis = _orthonormal_basis(nullspace, space)
        self._right = self._basis[rows]
        self._left = None if transposed is None else _orthonormal_basis(transposed, space)[rows]
        preference = np.linspace(1.001, 1, space.size)  # Settles ties whatever the rounding.
        pivots = la.qr(self._basis.T * preference, mode="r", pivoting=True)[1]
        #: This rank's rows that are pinned, in its own numbering and in that of the whole matrix.
        self.pins = np.flatnonzero(np.isin(rows, pivots[: self._basis.shape[1]]))
        self.global_pins = (rank_offset(comm, len(rows)) + self.pins).astype(fd.PETSc.IntType)

    def with_nullspace_part(self, u: Array, like: Array) -> Array:
        """Return the whole state ``u``, with the part in the nullspace that ``like`` has."""
        return u - self._basis @ ((u - like) @ self._basis)

    def project_right_side(self, right: Array, transposed: bool, symmetric: bool) -> Array:
        """Return the part of a right-hand side that has a solution, as far as the left nullspace is known."""
        return self._project_out(self._right if transposed else self._left_basis(symmetric), right)

    def project_solution(self, solution: Array, transposed: bool, symmetric: bool) -> Array:
        """Return ``solution`` without its part in the nullspace of the system that was solved."""
        return self._project_out(self._left_basis(symmetric) if transposed else self._right, solution)

    def range_part(self, residual: Array, transposed: bool, symmetric: bool) -> Array:
        """Return the part of ``residual`` that a solve can remove.

        Where the left nullspace is not known, the part that has no solution gathers at the pins.
        """
        result = self.project_right_side(residual, transposed, symmetric)
        if not transposed and self._left_basis(symmetric) is None:
            result[self.pins] = 0.0
        return result

    def projection_rounding(self, terms: Array) -> Array:
        """Return what to add to each row's ``terms`` for the rounding that a projection spreads over all rows."""
        sizes = np.abs(self._right)
        return PROJECTION_ROUNDING * sizes @ allreduce_sum(sizes.T @ terms, self._comm)

    def _left_basis(self, symmetric: bool) -> Array | None:
        """Return this rank's rows of the left nullspace, or None if that is not known."""
        return self._right if self._left is None and symmetric else self._left

    def _project_out(self, basis: Array | None, values: Array) -> Array:
        """Return a copy of ``values`` without their part along the orthonormal ``basis``."""
        return values.copy() if basis is None else values - basis @ allreduce_sum(basis.T @ values, self._comm)


class ConstantNullspaceDetector:
    """Finds the parts of a mixed state that the Jacobian fixes only up to a constant, like an enclosed pressure.

    ``fields`` labels the rows that this rank owns. The ``candidates`` are the scalar sub-spaces with no ``fixed``
    value.
    """

    def __init__(self, space: Space, fixed: Array, fields: FieldPartition) -> None:
        self._space = space
        self._fields = fields
        self.candidates = [
            index
            for index, (block, sub) in enumerate(zip(space.blocks, space.V.subspaces, strict=True))
            if len(space.blocks) > 1
            and not sub.value_shape
            and index not in space.numbers
            and not np.any((fixed >= block.start) & (fixed < block.stop))
        ]

    def find(self, times: Callable[[Array], Array], saddle_only: bool = False) -> tuple[int, ...]:
        """Return the indices of the sub-spaces whose constants are in the nullspace. Collective.

        Args:
            times: gives this rank's rows of the Jacobian times a whole state.
            saddle_only: whether a sub-space must also be absent from its own equations.
        """
        space = self._space
        floating = []
        for index in self.candidates:
            block = space.blocks[index]
            direction = np.zeros(space.size)
            direction[block] = random_stream(0, "pressure").standard_normal(block.stop - block.start)
            of_rough = self._fields.norms(times(direction))
            direction[block] = 1.0
            change = times(direction)
            of_constant = self._fields.norms(change)
            own = sum(sub.block_size for sub in space.V.subspaces[:index])
            if saddle_only and of_rough[own] != 0:
                continue
            is_null = of_rough.any() and np.isfinite(of_rough).all() and np.all(of_constant <= NULL_RATIO * of_rough)
            if is_null and (of_constant[own] == 0 or self._relative_change(times, block, change)[own] <= ROUNDING):
                floating.append(index)
        return tuple(floating)

    def _relative_change(self, times: Callable[[Array], Array], block: slice, change: Array) -> Array:
        """Return, for each field, the typical ratio of ``change`` to its row's entries in the columns ``block``.

        A ratio of norms would lose the few rows of a Robin condition beside those of a very conductive zone.
        """
        rng = random_stream(0, "level")
        sizes = np.zeros(len(change))
        direction = np.zeros(self._space.size)
        for _ in range(PROBE_COUNT):
            direction[block] = rng.standard_normal(block.stop - block.start)
            sizes = np.maximum(sizes, np.abs(times(direction)))
        shares = np.divide(change, sizes, out=np.zeros(len(change)), where=sizes > 0)
        return self._fields.norms(shares) / np.maximum(self._fields.norms(np.ones(len(change))), 1.0)

    def nullspace(self, floating: Collection[int]) -> Any:
        """Return Firedrake's basis for the constants in the ``floating`` sub-spaces."""
        V = self._space.V
        constant = fd.VectorSpaceBasis(constant=True, comm=self._space.comm)
        return fd.MixedVectorSpaceBasis(V, [constant if index in floating else V.sub(index) for index in range(len(V))])


def _orthonormal_basis(nullspace: Any, space: Space) -> Array:
    """Return one of Firedrake's nullspaces as orthonormal columns, in the order of ``space``."""
    columns = []
    mixed = isinstance(nullspace, fd.MixedVectorSpaceBasis)
    if mixed and len(nullspace) != len(space.blocks):
        raise InputError(f"the nullspace has {len(nullspace)} parts but the state has {len(space.blocks)}")
    for index, basis in enumerate(nullspace):
        for vector in basis_vectors(basis) if isinstance(basis, fd.VectorSpaceBasis) else ():
            function = fd.Function(space.V)
            (function.subfunctions[index] if mixed else function).assign(vector)
            columns.append(space.gather(function))
    if not columns:
        raise InputError("the nullspace is empty: give its basis a vector or constant=True, or leave it out")
    # Gram-Schmidt keeps exact zeros, where a decomposition would let one field's rounding into another.
    orthonormal = np.empty((space.size, 0))
    for column in columns:
        rest = column - orthonormal @ (column @ orthonormal)
        rest -= orthonormal @ (rest @ orthonormal)
        if np.linalg.norm(rest) > 1e-12 * np.linalg.norm(column):
            orthonormal = np.column_stack([orthonormal, rest / np.linalg.norm(rest)])
    return orthonormal
