"""Firedrake's distributed matrices as SciPy matrices in the order of a :class:`Space`."""

import copy
from typing import Any

import numpy as np
import scipy.sparse as sp

from rpickle_fd.linalg.aij import entries_of
from rpickle_fd.runtime.arrays import Array
from .space import Space


class MatrixReader:
    """Gathers one PETSc matrix on every rank, again and again. Its pattern is worked out once.

    ``rows`` and ``columns`` give the new position of each old row and column; a row at -1 is left out.
    """

    def __init__(self, space: Space, matrix: Any, rows: Array, columns: Array, shape: tuple[int, int]) -> None:
        self._space = space
        starts, indices, _ = matrix.getValuesCSR()
        new_rows = np.repeat(rows, space.concatenated(np.diff(starts)))
        new_columns = columns[space.concatenated(indices)]
        kept = np.flatnonzero(new_rows >= 0)
        self._order = kept[np.lexsort((new_columns[kept], new_rows[kept]))]
        self._indices = new_columns[self._order].astype(np.int32)
        self._starts = np.append(0, np.cumsum(np.bincount(new_rows[kept], minlength=shape[0]))).astype(np.int32)
        self._shape = shape

    def __call__(self, matrix: Any) -> sp.csr_matrix:
        entries = self._space.concatenated(matrix.getValuesCSR()[2])
        return sp.csr_matrix((entries[self._order], self._indices, self._starts), shape=self._shape)


class RowReader:
    """Copies this rank's rows of one PETSc matrix, whose columns belong to ``space``. The copies share a pattern."""

    def __init__(self, matrix: Any, space: Space) -> None:
        starts, indices, _ = matrix.getValuesCSR()
        numbers = np.arange(len(indices), dtype=starts.dtype)
        self._numbered = sp.csr_matrix((numbers, space.positions[indices], starts), (len(starts) - 1, space.size))
        self._numbered.sort_indices()

    def __call__(self, matrix: Any) -> sp.csr_matrix:
        rows = copy.copy(self._numbered)  # SciPy's constructor would check the pattern again.
        rows.data = entries_of(matrix, rows.nnz).take(rows.data)
        return rows
