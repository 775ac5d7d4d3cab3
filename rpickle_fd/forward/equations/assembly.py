"""Operations that assemble a form, or that do arithmetic with numbers."""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives

from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array
from .assemblers import Assembler
from .explicit import Explicit
from .forms import Functional, Hessian, WholeBlock
from .quadrature import with_fixed_degrees
from .sources import number
from .variables import Given, Remembered, Variable, Variables


class AssembledNumber(Explicit):
    """The value of a 0-form."""

    def __init__(self, form: ufl.Form, variables: Variables) -> None:
        self._functional = Functional(form, variables)

    @property
    def inputs(self) -> Sequence[Variable]:
        return self._functional.variables.items

    def value(self, given: Given) -> Array:
        return np.array([self._functional.value(given)])

    def jacobian(self, variable: Variable, given: Given) -> sp.csr_matrix:
        return self._functional.gradient(given)[variable]

    def hessian(self, given: Given, multiplier: Array, wanted: Collection[Variable]) -> Hessian:
        blocks = self._functional.hessian(given, wanted).blocks
        return Hessian({pair: multiplier[0] * block for pair, block in blocks.items()})


class AssembledVector(Explicit):
    """The values of a 1-form whose test function is in ``space``."""

    @no_annotations
    def __init__(self, space: Space, form: ufl.Form, variables: Variables) -> None:
        self._space = space
        self._variables = variables.within([form])
        self._vector = Assembler(form)
        self._differentiable = with_fixed_degrees(form)
        self._slopes: dict[Variable, tuple[WholeBlock, Remembered[sp.csr_matrix]]] = {}

    @property
    def inputs(self) -> Sequence[Variable]:
        return self._variables.items

    def value(self, given: Given) -> Array:
        self._variables.set(given)
        return self._space.gather(self._vector())

    def jacobian(self, variable: Variable, given: Given) -> sp.csr_matrix:
        if variable not in self._slopes:
            slope = expand_derivatives(variable.derivative(self._differentiable))
            self._slopes[variable] = (
                WholeBlock(slope, self._space, variable.space),
                Remembered([slope], self._variables),
            )
        block, known = self._slopes[variable]

        def assembled() -> sp.csr_matrix:
            self._variables.set(given)
            return block()

        return known.get(given, assembled)

    def hessian(self, given: Given, multiplier: Array, wanted: Collection[Variable]) -> Hessian:
        weights, weighted = self._weighted
        self._space.scatter(multiplier, weights)
        return weighted.hessian(given, wanted)

    @cached_property
    def _weighted(self) -> tuple[fd.Function, Functional]:
        weights = fd.Function(self._space.V)
        return weights, Functional(fd.action(self._differentiable, weights), self._variables)


class ScaledVector(Explicit):
    """A number times a ``cofunction`` in ``space``. The number is the first variable, and the Cofunction may be one."""

    def __init__(self, space: Space, cofunction: fd.Cofunction, variables: Variables) -> None:
        self._space = space
        self._cofunction = cofunction
        self._variables = variables
        self._factor = variables.items[0]

    @property
    def inputs(self) -> Sequence[Variable]:
        return self._variables.items

    def value(self, given: Given) -> Array:
        return given.values[self._factor] * self._vector(given)

    def jacobian(self, variable: Variable, given: Given) -> sp.csr_matrix:
        if variable is self._factor:
            return sp.csr_matrix(self._vector(given)[:, None])
        return given.values[self._factor].item() * sp.identity(self._space.size, format="csr")

    def hessian(self, given: Given, multiplier: Array, wanted: Collection[Variable]) -> Hessian:
        if len(wanted) < 2:
            return Hessian({})
        factor, vector = self.inputs
        row = sp.csr_matrix(multiplier[None])
        return Hessian({(factor, vector): row, (vector, factor): row.T})

    def _vector(self, given: Given) -> Array:
        self._variables.set(given)
        return self._space.gather(self._cofunction)


class Arithmetic(Explicit):
    """A scalar ``expression`` in Constants and numbers in "R" on ``mesh``."""

    def __init__(self, mesh: Any, expression: Any, variables: Variables) -> None:
        self._mesh = mesh
        self._expression = expression
        self._variables = variables.within([expression])
        self._slopes = {variable: _slope(expression, variable) for variable in self.inputs}

    @property
    def inputs(self) -> Sequence[Variable]:
        return self._variables.items

    def value(self, given: Given) -> Array:
        return np.array([self._number(self._expression, given)])

    def jacobian(self, variable: Variable, given: Given) -> Array:
        return np.array([[self._number(self._slopes[variable], given)]])

    def hessian(self, given: Given, multiplier: Array, wanted: Collection[Variable]) -> Hessian:
        pairs = [(row, column) for row in wanted for column in wanted]
        entries = [multiplier[0] * self._number(_slope(self._slopes[row], column), given) for row, column in pairs]
        return Hessian({pair: sp.csr_matrix([[entry]]) for pair, entry in zip(pairs, entries, strict=True)})

    def _number(self, expression: Any, given: Given) -> float:
        self._variables.set(given)
        return number(expression, self._mesh)


def _slope(expression: Any, variable: Variable) -> Any:
    return expand_derivatives(ufl.derivative(expression, variable.function, ufl.as_ufl(1.0)))
