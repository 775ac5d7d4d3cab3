"""A residual or a functional, and its derivatives, assembled from UFL through kept assemblers."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from firedrake.assemble import get_assembler
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives

from ..arrays import Array
from ..spaces.matrices import MatrixReader, row_positions
from ..spaces.space import Space
from .variables import Variable, Variables


class FormResidual:
    """R(y, u) and its first and second derivatives for a form in private ``variables``, whole on every rank.

    Only the ``free`` rows, those without a Dirichlet condition, are kept. Every method is collective.
    """

    def __init__(self, form: Any, variables: Variables, free: Array) -> None:
        self._form, self._variables, self._free = form, variables, free
        self._space, self._vector = variables.state.space, Assembler(form)
        self._multiplier = fd.Function(self._space.V)

    def residual(self, y: Array, u: Array) -> Array:
        self._variables.set(y, u)
        return self._space.gather(self._vector())[self._free]

    def jacobian(self, y: Array, u: Array) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        self._variables.set(y, u)
        *of_parameter, of_state = (block() for block in self._first)
        return self._variables.side_by_side(of_parameter), of_state

    def second_derivatives(self, y: Array, u: Array, multiplier: Array) -> list[sp.csr_matrix]:
        """The blocks yy, yu and uu of the Hessian of multiplier·R."""
        self._space.scatter(multiplier, self._multiplier)
        return self._weighted.hessian(y, u)

    @cached_property
    def _first(self) -> list["_Block"]:
        form, variables = integrals(self._form), [*self._variables.items, self._variables.state]
        return [_Block(each.derivative(form), self._space, each.space, self._free) for each in variables]

    @cached_property
    def _weighted(self) -> "Functional":
        return Functional(fd.action(integrals(self._form), self._multiplier), self._variables)


class Functional:
    """A 0-form in private ``variables``. Every method is collective."""

    def __init__(self, form: Any, variables: Variables) -> None:
        self._form, self._variables, self._all = form, variables, [*variables.items, variables.state]
        self._value = Assembler(form)

    def value(self, y: Array, u: Array) -> float:
        self._variables.set(y, u)
        return float(self._value())

    def gradient(self, y: Array, u: Array) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        """As two rows."""
        self._variables.set(y, u)
        *of_parameter, of_state = (block() for block in self._first)
        return self._variables.side_by_side(of_parameter), of_state

    def hessian(self, y: Array, u: Array) -> list[sp.csr_matrix]:
        """The blocks yy, yu and uu."""
        self._variables.set(y, u)
        upper = {pair: block() for pair, block in self._second.items()}
        last, beside = len(self._all) - 1, self._variables.side_by_side
        if last == 1 and self._all[0].lift is None and not self._variables.constants:
            return [upper[0, 0], upper[0, 1], upper[1, 1]]
        rows = [beside([upper[i, j] if i <= j else upper[j, i].T for j in range(last)]) for i in range(last + 1)]
        return [beside([row.T for row in rows[:-1]]), rows[-1].T, upper[last, last]]

    @cached_property
    def _first(self) -> list["_Block"]:
        return [_Block(each.derivative(self._form), None, each.space) for each in self._all]

    @cached_property
    def _second(self) -> dict[tuple[int, int], "_Block"]:
        def block(first: Variable, second: Variable) -> _Block:
            slope = expand_derivatives(first.derivative(self._form))
            return _Block(slope if vanishes(slope) else second.derivative(slope), first.space, second.space)

        return {(i, j): block(a, b) for i, a in enumerate(self._all) for j, b in enumerate(self._all) if i <= j}


def is_plain(form: Any) -> bool:
    """Whether ``form`` is made of integrals and constant Cofunctions, with no operator such as ``interpolate``."""
    parts = form.components() if isinstance(form, ufl.FormSum) else [form]
    return all(isinstance(p, fd.Cofunction) or (isinstance(p, ufl.Form) and not p.base_form_operators()) for p in parts)


def integrals(form: Any) -> Any:
    """A plain form without its Cofunctions, which are constant."""
    if not isinstance(form, ufl.FormSum):
        return form
    return sum(
        w * part for part, w in zip(form.components(), form.weights(), strict=True) if isinstance(part, ufl.Form)
    )


def vanishes(form: Any) -> bool:
    form = expand_derivatives(form)
    return isinstance(form, ufl.ZeroBaseForm) or form.empty()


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
        result = self._assembler.assemble(tensor=self._tensor)
        self._tensor = None if np.isscalar(result) else result
        return result


class _Block:
    """A derivative as a whole sparse matrix, of which only some rows may be ``kept``. Scalars have no argument."""

    def __init__(self, form: Any, rows: Space | None, columns: Space, kept: Array | None = None) -> None:
        self._fields = [space for space in (rows, columns) if space is not None and not space.scalar]
        self._kept = np.arange(1 if rows is None else rows.size) if kept is None else kept
        self._shape = len(self._kept), columns.size
        self._assemble = None if vanishes(form) else Assembler(expand_derivatives(form), mat_type="aij")
        self._read: MatrixReader | None = None

    def __call__(self) -> sp.csr_matrix:
        if self._assemble is None:
            return sp.csr_matrix(self._shape)
        tensor = self._assemble()
        if len(self._fields) < 2:
            values = self._fields[0].gather(tensor) if self._fields else np.array(tensor)
            return sp.csr_matrix(values.reshape(-1, self._shape[1])[self._kept])
        if self._read is None:
            rows, columns = row_positions(self._fields[0], self._kept), self._fields[1]
            self._read = MatrixReader(columns, tensor.petscmat, rows, columns.positions, self._shape)
        return self._read(tensor.petscmat)
