"""A residual and its derivatives, assembled from UFL through kept assemblers."""

from functools import cached_property
from typing import Any

import firedrake as fd
import scipy.sparse as sp
import ufl
from firedrake.assemble import get_assembler
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives

from ..arrays import Array
from .matrices import MatrixReader, row_positions
from .space import Space


class FormResidual:
    """R(y, u) and its first and second derivatives for a form in the private functions ``y`` and ``u``.

    Only the ``free`` rows, those without a Dirichlet condition, are kept. Every method is collective.
    """

    def __init__(self, form: Any, fields: tuple[Any, Any], spaces: tuple[Space, Space], free: Array) -> None:
        self._form, self._fields, self._spaces, self._free = form, fields, spaces, free
        self._vector = Assembler(form)
        self._multiplier = fd.Function(spaces[1].V)

    def residual(self, y: Array, u: Array) -> Array:
        self._move_to(y, u)
        return self._spaces[1].gather(self._vector())[self._free]

    def jacobian(self, y: Array, u: Array) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        self._move_to(y, u)
        return self._first[0](), self._first[1]()

    def second_derivatives(self, y: Array, u: Array, multiplier: Array) -> list[sp.csr_matrix]:
        """The blocks yy, yu and uu of the Hessian of multiplier·R."""
        self._move_to(y, u)
        self._spaces[1].scatter(multiplier, self._multiplier)
        return [block() for block in self._second]

    def _move_to(self, *values: Array) -> None:
        for space, array, field in zip(self._spaces, values, self._fields, strict=True):
            space.scatter(array, field)

    @cached_property
    def _first(self) -> list["_Matrix"]:
        rows = row_positions(self._spaces[1], self._free)
        return [
            _Matrix(fd.derivative(self._form, field), rows, len(self._free), space)
            for field, space in zip(self._fields, self._spaces, strict=True)
        ]

    @cached_property
    def _second(self) -> list["_Matrix"]:
        # Terms that are Cofunctions are constant, and have no second derivative.
        parts = zip(self._form.components(), self._form.weights(), strict=True) if _is_sum(self._form) else None
        form = self._form if parts is None else sum(w * part for part, w in parts if isinstance(part, ufl.Form))
        weighted = fd.action(form, self._multiplier)
        return [
            _Matrix(
                fd.derivative(fd.derivative(weighted, self._fields[i]), self._fields[j]),
                self._spaces[i].positions,
                self._spaces[i].size,
                self._spaces[j],
            )
            for i, j in ((0, 0), (0, 1), (1, 1))
        ]


def is_plain(form: Any) -> bool:
    """Whether ``form`` is made of integrals and constant Cofunctions, with no operator such as ``interpolate``."""
    parts = form.components() if _is_sum(form) else [form]
    return all(isinstance(p, fd.Cofunction) or (isinstance(p, ufl.Form) and not p.base_form_operators()) for p in parts)


def vanishes(form: Any) -> bool:
    form = expand_derivatives(form)
    return isinstance(form, ufl.ZeroBaseForm) or form.empty()


def _is_sum(form: Any) -> bool:
    return isinstance(form, ufl.FormSum)


class Assembler:
    """Assembles one form again and again into one tensor, without the set-up that ``assemble`` repeats."""

    def __init__(self, form: Any, **options: Any) -> None:
        self._form, self._options = form, options
        self._assembler: Any = None
        self._tensor: Any = None

    @no_annotations
    def __call__(self) -> Any:
        if self._assembler is None:
            self._assembler = get_assembler(self._form, **self._options)
        self._tensor = self._assembler.assemble(tensor=self._tensor)
        return self._tensor


class _Matrix:
    def __init__(self, form: Any, rows: Array, height: int, columns: Space) -> None:
        self._rows, self._columns, self._shape = rows, columns, (height, columns.size)
        self._zero = sp.csr_matrix(self._shape) if vanishes(form) else None
        self._assemble = Assembler(form, mat_type="aij")
        self._read: MatrixReader | None = None

    def __call__(self) -> sp.csr_matrix:
        if self._zero is not None:
            return self._zero
        matrix = self._assemble().petscmat
        if self._read is None:
            self._read = MatrixReader(self._columns, matrix, self._rows, self._columns.positions, self._shape)
        return self._read(matrix)
