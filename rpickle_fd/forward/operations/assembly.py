"""Operations that assemble a form, or that do arithmetic with numbers."""

from collections.abc import Collection
from functools import cached_property
from itertools import combinations_with_replacement, product
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives

from rpickle_fd.forward.forms.assemblers import CachedAssembler
from rpickle_fd.forward.forms.blocks import BlockHessian, GatheredBlock, vanishes
from rpickle_fd.forward.forms.expressions import scalar_derivative
from rpickle_fd.forward.forms.quadrature import with_fixed_degrees
from rpickle_fd.forward.forms.sources import evaluate_scalar
from rpickle_fd.forward.forms.variables import DependencyCache, StepInputs, Variable, Variables
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array
from .base import ExplicitOperation


class AssembledFunctional(ExplicitOperation):
    """The operation whose value is an assembled 0-form in ``variables``."""

    def __init__(self, form: Any, variables: Variables) -> None:
        super().__init__(variables.within([form]))
        self._form = form
        self._value = CachedAssembler(form)
        self._first: dict[Variable, GatheredBlock] = {}
        self._second: dict[tuple[Variable, Variable], GatheredBlock] = {}

    def value(self, given: StepInputs) -> Array:
        self.variables.set(given)
        return np.array([float(self._value())])

    def jacobian(self, variable: Variable, given: StepInputs) -> sp.csr_matrix:
        self.variables.set(given)
        if variable not in self._first:
            self._first[variable] = GatheredBlock(variable.derivative(self._differentiable), None, variable.space)
        return self._first[variable]()

    def hessian(self, given: StepInputs, multiplier: Array, wanted: Collection[Variable]) -> BlockHessian:
        blocks = self.second_derivatives(given, wanted).blocks
        return BlockHessian({pair: multiplier[0] * block for pair, block in blocks.items()})

    def second_derivatives(self, given: StepInputs, wanted: Collection[Variable]) -> BlockHessian:
        """Return the Hessian of the 0-form among the ``wanted`` variables."""
        self.variables.set(given)
        chosen = [variable for variable in self.variables.items if variable in wanted]
        blocks = {}
        for row, column in combinations_with_replacement(chosen, 2):
            block = self._second_block(row, column)
            if not block.vanishes:
                blocks[row, column] = block()
                if column is not row:
                    blocks[column, row] = blocks[row, column].T
        return BlockHessian(blocks)

    @cached_property
    def _differentiable(self) -> ufl.Form:
        """Return the form with fixed quadrature degrees, which its derivatives then keep."""
        return with_fixed_degrees(self._form)

    def _second_block(self, row: Variable, column: Variable) -> GatheredBlock:
        """Return the cached assembler of the second derivative with respect to two variables."""
        if (row, column) not in self._second:
            slope = expand_derivatives(row.derivative(self._differentiable))
            form = slope if vanishes(slope) else column.derivative(slope)
            self._second[row, column] = GatheredBlock(form, row.space, column.space)
        return self._second[row, column]


class AssembledVector(ExplicitOperation):
    """The operation whose value is an assembled 1-form, with its test function in ``space``."""

    @no_annotations
    def __init__(self, space: Space, form: ufl.Form, variables: Variables) -> None:
        super().__init__(variables.within([form]))
        self._space = space
        self._vector = CachedAssembler(form)
        self._differentiable = with_fixed_degrees(form)
        self._derivatives: dict[Variable, tuple[GatheredBlock, DependencyCache[sp.csr_matrix]]] = {}

    def value(self, given: StepInputs) -> Array:
        self.variables.set(given)
        return self._space.gather(self._vector())

    def jacobian(self, variable: Variable, given: StepInputs) -> sp.csr_matrix:
        if variable not in self._derivatives:
            slope = expand_derivatives(variable.derivative(self._differentiable))
            block = GatheredBlock(slope, self._space, variable.space)
            self._derivatives[variable] = block, DependencyCache([slope], self.variables)
        block, known = self._derivatives[variable]

        def assembled() -> sp.csr_matrix:
            self.variables.set(given)
            return block()

        return known.get(given, assembled)

    def hessian(self, given: StepInputs, multiplier: Array, wanted: Collection[Variable]) -> BlockHessian:
        weights, weighted = self._weighted
        self._space.scatter(multiplier, weights)
        return weighted.second_derivatives(given, wanted)

    @cached_property
    def _weighted(self) -> tuple[fd.Function, AssembledFunctional]:
        """Return a Function for weights, and the 0-form that is the 1-form tested with it."""
        weights = fd.Function(self._space.V)
        return weights, AssembledFunctional(fd.action(self._differentiable, weights), self.variables)


class ScaledVector(ExplicitOperation):
    """The operation that multiplies a ``cofunction`` in ``space`` by a number.

    The number is the first of the ``variables``. The Cofunction is the second, or is known.
    """

    def __init__(self, space: Space, cofunction: fd.Cofunction, variables: Variables) -> None:
        super().__init__(variables)
        self._space = space
        self._cofunction = cofunction
        self._factor = variables.items[0]

    def value(self, given: StepInputs) -> Array:
        return given.values[self._factor] * self._vector(given)

    def jacobian(self, variable: Variable, given: StepInputs) -> sp.csr_matrix:
        if variable is self._factor:
            return sp.csr_matrix(self._vector(given)[:, None])
        return given.values[self._factor].item() * sp.identity(self._space.size, format="csr")

    def hessian(self, given: StepInputs, multiplier: Array, wanted: Collection[Variable]) -> BlockHessian:
        if len(wanted) < 2:
            return BlockHessian({})
        factor, vector = self.inputs
        row = sp.csr_matrix(multiplier[None])
        return BlockHessian({(factor, vector): row, (vector, factor): row.T})

    def _vector(self, given: StepInputs) -> Array:
        """Return the values of the Cofunction for these inputs."""
        self.variables.set(given)
        return self._space.gather(self._cofunction)


class ScalarExpression(ExplicitOperation):
    """The operation that evaluates a scalar ``expression`` in Constants and numbers in "R" on ``mesh``."""

    def __init__(self, mesh: Any, expression: Any, variables: Variables) -> None:
        super().__init__(variables.within([expression]))
        self._mesh = mesh
        self._expression = expression
        self._derivatives = {variable: scalar_derivative(expression, variable.function) for variable in self.inputs}

    def value(self, given: StepInputs) -> Array:
        return np.array([self._evaluate(self._expression, given)])

    def jacobian(self, variable: Variable, given: StepInputs) -> Array:
        return np.array([[self._evaluate(self._derivatives[variable], given)]])

    def hessian(self, given: StepInputs, multiplier: Array, wanted: Collection[Variable]) -> BlockHessian:
        blocks = {}
        for row, column in product(wanted, repeat=2):
            second = self._evaluate(scalar_derivative(self._derivatives[row], column.function), given)
            blocks[row, column] = sp.csr_matrix([[multiplier[0] * second]])
        return BlockHessian(blocks)

    def _evaluate(self, expression: Any, given: StepInputs) -> float:
        self.variables.set(given)
        return evaluate_scalar(expression, self._mesh)
