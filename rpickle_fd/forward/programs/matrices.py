"""Replaces a program's assembled matrices by their forms, with the coefficients as they were at the assembly."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl

from rpickle_fd.forward.equations.solver_options import with_compiler_options
from rpickle_fd.forward.forms.expressions import (
    by_creation,
    copy_with,
    describe,
    replace_terminals,
    terminals,
    terms_of,
)
from rpickle_fd.forward.spaces.space import owned_values
from rpickle_fd.runtime.internals.pyadjoint_internals import assembled_form
from .nodes import Binding
from .symbol_table import SymbolTable


@dataclass(frozen=True, eq=False)
class _MatrixRecord:
    """The ``form`` of a matrix in copies of its coefficients, and the bindings that the originals had."""

    form: Any
    values: dict[Any, Binding]


class MatrixTable:
    """The assembled matrices of one run.

    A matrix from before the run is taken to match its coefficients when it is first used. The comparison with plain
    runs finds one that does not.
    """

    def __init__(self, table: SymbolTable) -> None:
        self._table = table
        #: By the matrix's UFL count, so that no matrix is kept alive.
        self._records: dict[int, _MatrixRecord] = {}

    def record(self, matrix: Any) -> None:
        """Note that ``matrix`` has just been assembled."""
        self._records.pop(matrix.count(), None)
        form = self.as_forms(assembled_form(matrix))
        if isinstance(form, ufl.Form):
            values = {symbol: self._table.read(symbol) for symbol in by_creation(terminals(form))}
            copies = {symbol: self._copy(symbol, binding) for symbol, binding in values.items()}
            form = with_compiler_options(replace_terminals(form, copies), matrix.form_compiler_parameters)
            self._records[matrix.count()] = _MatrixRecord(form, values)

    def as_forms(self, part: Any) -> Any:
        """Return ``part`` with a form in place of each assembled matrix that has one."""
        if isinstance(part, fd.MatrixBase):
            record = self._record_of(part)
            return part if record is None else record.form
        if isinstance(part, ufl.Action) and _is_unconstrained(part.left()) and isinstance(part.right(), fd.Function):
            return fd.action(self.as_forms(part.left()), part.right())
        if isinstance(part, ufl.FormSum):
            terms = [(weight, term, self.as_forms(term)) for weight, term in terms_of(part)]
            if any(new is not old for _, old, new in terms):
                first, *others = (weight * new for weight, _, new in terms)
                return sum(others, first)
        return part

    def is_outdated(self, matrix: Any) -> bool:
        """Return whether ``matrix`` differs from the form that Firedrake uses to impose its conditions."""
        record = self._record_of(matrix)
        if record is None or not matrix.has_bcs:
            return False
        has_changed = any(self._table.read(symbol) != binding for symbol, binding in record.values.items())
        return has_changed or not matrix.a.equals(assembled_form(matrix))

    def _record_of(self, matrix: Any) -> _MatrixRecord | None:
        """Return the record of ``matrix``, or None. A matrix-free operator is recorded anew at each use."""
        if matrix.count() not in self._records or isinstance(matrix, fd.ImplicitMatrix):
            self.record(matrix)
        return self._records.get(matrix.count())

    def _copy(self, symbol: Any, binding: Binding) -> Any:
        """Return a copy of ``symbol`` that keeps this ``binding`` whatever the program does to the original."""
        copy = copy_with(symbol, owned_values(symbol))
        self._table.store.write(copy, binding, describe(symbol))
        return copy


def _is_unconstrained(matrix: Any) -> bool:
    """Return whether ``matrix`` is an assembled matrix with no Dirichlet conditions."""
    return isinstance(matrix, fd.MatrixBase) and not matrix.has_bcs
