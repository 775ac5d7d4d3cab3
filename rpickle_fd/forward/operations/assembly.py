"""Operations that assemble a form, or that do arithmetic with numbers."""

from collections.abc import Collection
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives

from rpickle_fd.forward.forms.assemblers import Assembler
from rpickle_fd.forward.forms.blocks import Hessian, WholeBlock, vanishes
from rpickle_fd.forward.forms.expressions import scalar_derivative
from rpickle_fd.forward.forms.quadrature import with_fixed_degrees
from rpickle_fd.forward.forms.sources import number
from rpickle_fd.forward.forms.variables import Given, Remembered, Variable, Variables
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array
from .base import Explicit


class Functional(Explicit):
    """A 0-form in ``variables``. Every method is collective."""

    def __init__(self, form: Any, variables: Variables) -> None:
        super().__init__(variables.within([form]))
        self._form = form
        self._value = Assembler(form)
        self._first: dict[Variable, WholeBlock] = {}
        self._second: dict[tuple[Variable, Variable], WholeBlock] = {}

    def value(self, given: Given) -> Array:
        self.variables.set(given)
        return np.array([float(self._value())])

    def jacobian(self, variable: Variable, given: Given) -> sp.csr_matrix:
        self.variables.set(given)
        if variable not in self._first:
            self._first[variable] = WholeBlock(variable.derivative(self._fixed), None, variable.space)
        return self._first[variable]()

    def hessian(self, given: Given, multiplier: Array, wanted: Collection[Variable]) -> Hessian:
        blocks = self.second_derivatives(given, wanted).blocks
        return Hessian({pair: multiplier[0] * block for pair, block in blocks.items()})

    def second_derivatives(self, given: Given, wanted: Collection[Variable]) -> Hessian:
        """The blocks among the ``wanted`` variables."""
        self.variables.set(given)
        chosen = [variable for variable in self.variables.items if variable in wanted]
        blocks = {}
        for index, row in enumerate(chosen):
            for column in chosen[index:]:
                block = self._second_block(row, column)
                if block.vanishes:
                    continue
                blocks[row, column] = block()
                if column is not row:
                    blocks[column, row] = blocks[row, column].T
        return Hessian(blocks)

    @cached_property
    def _fixed(self) -> ufl.Form:
        return with_fixed_degrees(self._form)

    def _second_block(self, row: Variable, column: Variable) -> WholeBlock:
        if (row, column) not in self._second:
            slope = expand_derivatives(row.derivative(self._fixed))
            form = slope if vanishes(slope) else column.derivative(slope)
            self._second[row, column] = WholeBlock(form, row.space, column.space)
        return self._second[row, column]


class AssembledVector(Explicit):
    """The values of a 1-form whose test function is in ``space``."""

    @no_annotations
    def __init__(self, space: Space, form: ufl.Form, variables: Variables) -> None:
        super().__init__(variables.within([form]))
        self._space = space
        self._vector = Assembler(form)
        self._differentiable = with_fixed_degrees(form)
        self._slopes: dict[Variable, tuple[WholeBlock, Remembered[sp.csr_matrix]]] = {}

    def value(self, given: Given) -> Array:
        self.variables.set(given)
        return self._space.gather(self._vector())

    def jacobian(self, variable: Variable, given: Given) -> sp.csr_matrix:
        if variable not in self._slopes:
            slope = expand_derivatives(variable.derivative(self._differentiable))
            block = WholeBlock(slope, self._space, variable.space)
            self._slopes[variable] = block, Remembered([slope], self.variables)
        block, known = self._slopes[variable]

        def assembled() -> sp.csr_matrix:
            self.variables.set(given)
            return block()

        return known.get(given, assembled)

    def hessian(self, given: Given, multiplier: Array, wanted: Collection[Variable]) -> Hessian:
        weights, weighted = self._weighted
        self._space.scatter(multiplier, weights)
        return weighted.second_derivatives(given, wanted)

    @cached_property
    def _weighted(self) -> tuple[fd.Function, Functional]:
        weights = fd.Function(self._space.V)
        return weights, Functional(fd.action(self._differentiable, weights), self.variables)


class ScaledVector(Explicit):
    """A number times a ``cofunction`` in ``space``. The number is the first variable, and the Cofunction may be one."""

    def __init__(self, space: Space, cofunction: fd.Cofunction, variables: Variables) -> None:
        super().__init__(variables)
        self._space = space
        self._cofunction = cofunction
        self._factor = variables.items[0]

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
        self.variables.set(given)
        return self._space.gather(self._cofunction)


class Arithmetic(Explicit):
    """A scalar ``expression`` in Constants and numbers in "R" on ``mesh``."""

    def __init__(self, mesh: Any, expression: Any, variables: Variables) -> None:
        super().__init__(variables.within([expression]))
        self._mesh = mesh
        self._expression = expression
        self._slopes = {variable: scalar_derivative(expression, variable.function) for variable in self.inputs}

    def value(self, given: Given) -> Array:
        return np.array([self._number(self._expression, given)])

    def jacobian(self, variable: Variable, given: Given) -> Array:
        return np.array([[self._number(self._slopes[variable], given)]])

    def hessian(self, given: Given, multiplier: Array, wanted: Collection[Variable]) -> Hessian:
        pairs = [(row, column) for row in wanted for column in wanted]
        entries = [
            multiplier[0] * self._number(scalar_derivative(self._slopes[row], column.function), given)
            for row, column in pairs
        ]
        return Hessian({pair: sp.csr_matrix([[entry]]) for pair, entry in zip(pairs, entries, strict=True)})

    def _number(self, expression: Any, given: Given) -> float:
        self.variables.set(given)
        return number(expression, self._mesh)
