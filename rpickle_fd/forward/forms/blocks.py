"""Forms and their derivatives, assembled through kept assemblers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from rpickle_fd.forward.spaces.matrices import MatrixReader, row_positions
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array
from .assemblers import make_assembler
from .expressions import terminals
from .variables import InputArrays, Variable, add_to


class GatheredBlock:
    """A derivative as a sparse matrix that is whole on every rank, of which only some rows may be ``kept``.

    A derivative by a number has no argument for it.
    """

    def __init__(self, form: Any, rows: Space | None, columns: Space, kept: Array | None = None) -> None:
        self._fields = [space for space in (rows, columns) if space is not None and not space.scalar]
        self._kept = np.arange(1 if rows is None else rows.size) if kept is None else kept
        self._shape = len(self._kept), columns.size
        self._assemble = None if vanishes(form) else make_assembler(expand_derivatives(form), self._fields)
        self._read: MatrixReader | None = None

    @property
    def vanishes(self) -> bool:
        return self._assemble is None

    def __call__(self) -> sp.csr_matrix:
        if self._assemble is None:
            return sp.csr_matrix(self._shape)
        tensor = self._assemble()
        if len(self._fields) < 2:
            values = self._fields[0].gather(tensor) if self._fields else np.array(tensor)
            return sp.csr_matrix(values.reshape(-1, self._shape[1])[self._kept])
        if self._read is None:
            rows = row_positions(self._fields[0], self._kept)
            columns = self._fields[1]
            self._read = MatrixReader(columns, tensor, rows, columns.positions, self._shape)
        return self._read(tensor)


class BlockHessian:
    """Second derivatives, as a sparse block for each pair of variables whose block is not zero."""

    def __init__(self, blocks: Mapping[tuple[Variable, Variable], sp.spmatrix]) -> None:
        self.blocks = blocks

    def __call__(self, changes: InputArrays) -> dict[Variable, Array]:
        result: dict[Variable, Array] = {}
        for (row, column), block in self.blocks.items():
            if column in changes:
                add_to(result, row, block @ changes[column])
        return result


def vanishes(form: Any) -> bool:
    form = expand_derivatives(form)
    return isinstance(form, ufl.ZeroBaseForm) or form.empty()


def has_condition_on(form: Any, function: Any) -> bool:
    """Whether a condition reads the ``function``. The form may then jump where its derivative shows nothing."""
    conditions = extract_type(expand_derivatives(form), ufl.classes.Condition)
    return any(function in terminals(condition) for condition in conditions)
