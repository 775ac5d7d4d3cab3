"""Derivatives of forms as sparse blocks that are whole on every rank."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from rpickle_fd.forward.spaces.matrices import MatrixReader
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array
from .assemblers import make_assembler
from .expressions import terminals
from .variables import InputArrays, Variable, add_to


class GatheredBlock:
    """Assembles a derivative as a sparse matrix that is whole on every rank.

    Args:
        form: the derivative, which has no argument for a space that is a single number.
        rows: the space of the rows, or None for the one row of a 0-form's gradient.
        columns: the space of the variable by which it was differentiated.
        kept: the rows to keep, by default all.
    """

    def __init__(self, form: Any, rows: Space | None, columns: Space, kept: Array | None = None) -> None:
        self._fields = [space for space in (rows, columns) if space is not None and not space.scalar]
        self._kept = np.arange(1 if rows is None else rows.size) if kept is None else kept
        self._shape = len(self._kept), columns.size
        self._assemble = None if vanishes(form) else make_assembler(expand_derivatives(form), self._fields)
        self._read: MatrixReader | None = None

    @property
    def vanishes(self) -> bool:
        """Return whether the block is identically zero."""
        return self._assemble is None

    def __call__(self) -> sp.csr_matrix:
        """Return the block for the form's Functions as they stand. Collective."""
        if self._assemble is None:
            return sp.csr_matrix(self._shape)
        tensor = self._assemble()
        if len(self._fields) < 2:
            values = self._fields[0].gather(tensor) if self._fields else np.array(tensor)
            return sp.csr_matrix(values.reshape(-1, self._shape[1])[self._kept])
        if self._read is None:
            rows, columns = self._fields
            among_kept = np.full(rows.size, -1)
            among_kept[self._kept] = np.arange(len(self._kept))
            self._read = MatrixReader(columns, tensor, among_kept[rows.positions], columns.positions, self._shape)
        return self._read(tensor)


class BlockHessian:
    """Second derivatives, as a sparse block for each pair of variables whose block is not zero."""

    def __init__(self, blocks: Mapping[tuple[Variable, Variable], sp.spmatrix]) -> None:
        self.blocks = blocks

    def __call__(self, changes: InputArrays) -> dict[Variable, Array]:
        """Return the Hessian times ``changes`` of some variables, by variable."""
        result: dict[Variable, Array] = {}
        for (row, column), block in self.blocks.items():
            if column in changes:
                add_to(result, row, block @ changes[column])
        return result


def vanishes(form: Any) -> bool:
    """Return whether ``form`` is identically zero once its derivatives are expanded."""
    form = expand_derivatives(form)
    return isinstance(form, ufl.ZeroBaseForm) or form.empty()


def has_condition_on(form: Any, function: Any) -> bool:
    """Return whether a ``conditional`` in ``form`` tests ``function``, and so may jump unseen by a derivative."""
    conditions = extract_type(expand_derivatives(form), ufl.classes.Condition)
    return any(function in terminals(condition) for condition in conditions)
