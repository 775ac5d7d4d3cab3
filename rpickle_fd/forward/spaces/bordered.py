"""The matrix of a form with an argument in "R", or in a mixed space with such parts, as one sparse matrix.

Firedrake assembles these only as a nest of Python matrices, which cannot be factored or read. Here the block between
the fields is a matrix, each number's row and column is a vector, and the entry between two numbers is an integral.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.formmanipulation import ExtractSubBlock
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives

from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.mpi.collectives import rank_offset
from .space import Space, owned_values


@dataclass(frozen=True, eq=False)
class _BlockGroup:
    """Some sub-spaces that are assembled together: one number, or all the fields.

    ``indices`` are their rows of the whole matrix, and ``own_indices`` those that this rank owns.
    """

    blocks: tuple[int, ...]
    indices: Array
    own_indices: Array
    is_number: bool


class _SubMatrix:
    """The part of a matrix between two groups of sub-spaces, as this rank's entries at ``rows`` and ``columns``."""

    def __init__(self, form: Any, rows: _BlockGroup, columns: _BlockGroup, rank: int) -> None:
        arguments = zip(form.arguments(), (rows, columns), strict=True)
        self._assembler = get_assembler(_without_numbers(list(arguments), form), mat_type="aij")
        self._rank = rank
        self._tensor: Any = None
        self._field_count = 2 - rows.is_number - columns.is_number
        if self._field_count == 2:
            self._tensor = self._assembler.assemble()
            starts, indices, _ = self._tensor.petscmat.getValuesCSR()
            self.rows = np.repeat(rows.own_indices, np.diff(starts))
            self.columns = columns.indices[indices]
        else:
            self.rows, self.columns = np.broadcast_arrays(
                *(group.indices if group.is_number else group.own_indices for group in (rows, columns))
            )

    def entries(self) -> Array:
        """Assemble and return this rank's entries. Every rank knows an integral, and the first gives it."""
        if self._field_count == 0:
            integral = self._assembler.assemble()
            return np.array([integral if self._rank == 0 else 0.0])
        self._tensor = self._assembler.assemble(tensor=self._tensor)
        if self._field_count == 1:
            return owned_values(self._tensor)
        return self._tensor.petscmat.getValuesCSR()[2]


class BorderedAssembler:
    """Assembles a 2-form between two spaces again and again into one PETSc matrix, in Firedrake's numbering.

    The rows and columns of the ``fixed`` degrees of freedom are the identity's, as with Dirichlet conditions.
    """

    @no_annotations
    def __init__(self, form: Any, rows: Space, columns: Space, fixed: Array | None = None) -> None:
        self._pieces = []
        form = expand_derivatives(form)
        for row_group, column_group in product(_block_groups(rows), _block_groups(columns)):
            block = expand_derivatives(ExtractSubBlock().split(form, (row_group.blocks, column_group.blocks)))
            if not isinstance(block, ufl.ZeroBaseForm) and not block.empty():
                self._pieces.append(_SubMatrix(block, row_group, column_group, rows.comm.rank))
        nothing = np.empty(0, dtype=int)
        row_indices = np.concatenate([nothing, *(piece.rows for piece in self._pieces)])
        column_indices = np.concatenate([nothing, *(piece.columns for piece in self._pieces)])
        diagonal = nothing
        self._on_diagonal: Array = np.empty(0)
        if fixed is not None:
            is_fixed = np.isin(rows.positions, fixed)
            row_indices[is_fixed[row_indices] | is_fixed[column_indices]] = -1  # PETSc ignores these.
            diagonal = _own_indices(rows)
            self._on_diagonal = 1.0 * is_fixed[diagonal]
        sizes = [(len(space.owned), space.size) for space in (rows, columns)]
        self._matrix = PETSc.Mat().create(rows.comm)
        self._matrix.setSizes(sizes)
        self._matrix.setType("aij")
        pattern = (np.append(indices, diagonal).astype(PETSc.IntType) for indices in (row_indices, column_indices))
        self._matrix.setPreallocationCOO(*pattern)

    @no_annotations
    def __call__(self) -> Any:
        entries = np.concatenate([*(piece.entries() for piece in self._pieces), self._on_diagonal])
        self._matrix.setValuesCOO(entries, PETSc.InsertMode.INSERT_VALUES)
        return self._matrix


def _block_groups(space: Space) -> list[_BlockGroup]:
    """Return a group for each number, and one for all the fields, whose rows are in their own mixed space's order."""
    own = _own_indices(space)
    starts = [space.blocks[block].start for block in space.numbers]
    groups = []
    for block, start in zip(space.numbers, starts, strict=True):
        index = np.flatnonzero(space.positions == start)
        groups.append(_BlockGroup((block,), index, np.intersect1d(index, own), is_number=True))
    fields = tuple(block for block in range(len(space.blocks)) if block not in space.numbers)
    if fields:
        indices = np.flatnonzero(~np.isin(space.positions, starts))
        groups.append(_BlockGroup(fields, indices, np.intersect1d(indices, own), is_number=False))
    return groups


def _own_indices(space: Space) -> Array:
    """Return the rows of a matrix on ``space`` that this rank owns, in Firedrake's numbering."""
    return rank_offset(space.comm, len(space.owned)) + np.arange(len(space.owned))


def _without_numbers(arguments: Sequence[tuple[Any, _BlockGroup]], form: Any) -> Any:
    """Return ``form`` with 1 for each argument that is a number. A single argument left becomes a test function."""
    mapping = {}
    for argument, group in arguments:
        V = argument.function_space()
        if group.is_number:
            mapping[argument] = fd.Function(V).assign(1.0)
        elif any(other.is_number for _, other in arguments):
            mapping[argument] = fd.TestFunction(V)
    return ufl.replace(form, mapping)
