"""Private Functions that stand for the user's, whose own are never changed, and the arrays that set them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type

from ..arrays import Array, Operator
from ..spaces.space import Space

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class Variable:
    """``function`` holds ``place`` of an array, times ``lift`` if the unknown lives on another mesh."""

    function: fd.Function
    space: Space
    place: slice
    lift: sp.csr_matrix | None = None

    @property
    def size(self) -> int:
        return self.place.stop - self.place.start

    def set(self, values: Array) -> None:
        self.space.scatter(values[self.place] if self.lift is None else self.lift @ values[self.place], self.function)

    def lifted(self, matrix: Operator) -> Operator:
        """A matrix that acts on ``function``, as one that acts on the unknown."""
        return matrix if self.lift is None else matrix @ self.lift

    def derivative(self, form: Any) -> Any:
        """That by a scalar has no new argument."""
        if self.space.scalar:
            return ufl.derivative(form, self.function, self.space.function(np.ones(1)))
        return fd.derivative(form, self.function)


@dataclass(frozen=True, eq=False)
class Variables:
    """An array p sets the ``items``, and its last entries set the ``constants``, by which nothing is differentiated."""

    items: list[Variable]
    state: Variable
    constants: Sequence[fd.Constant] = ()

    @property
    def size(self) -> int:
        return sum(item.size for item in self.items) + len(self.constants)

    def set(self, p: Array, u: Array | None = None) -> None:
        for item in self.items:
            item.set(p)
        for constant, value in zip(self.constants, p[len(p) - len(self.constants) :], strict=True):
            constant.dat.data[:] = value
        if u is not None:
            self.state.set(u)

    def copy(self) -> tuple["Variables", dict[Any, Any]]:
        """Variables with Functions of their own, and the substitution that leads to them."""
        old = [*self.items, self.state]
        new = [replace(item, function=item.function.copy(deepcopy=True)) for item in old]
        constants = [fd.Constant(float(constant)) for constant in self.constants]
        pairs = [(a.function, b.function) for a, b in zip(old, new, strict=True)]
        return Variables(new[:-1], new[-1], constants), dict([*pairs, *zip(self.constants, constants, strict=True)])

    def side_by_side(self, blocks: list[Operator]) -> Operator:
        """The matrix that acts on p, from one for each item."""
        blocks = [item.lifted(block) for item, block in zip(self.items, blocks, strict=True)]
        if self.constants:
            blocks.append(sp.csr_matrix((blocks[0].shape[0], len(self.constants))))
        return blocks[0] if len(blocks) == 1 else sp.hstack(blocks, format="csr")


class Remembered(Generic[Value]):
    """Results that depend on p only through ``expressions``, kept until a variable in those changes.

    One is kept for each value of the constants, so time steps of the same length share one.
    """

    def __init__(self, expressions: Sequence[Any], variables: Variables) -> None:
        used = set().union(*(terminals(expression) for expression in expressions))
        self._places = [item.place for item in variables.items if item.function in used]
        first = variables.size - len(variables.constants)
        self._constants = [first + index for index, constant in enumerate(variables.constants) if constant in used]
        self._possible = variables.state.function not in used
        self._fields: list[Array] = []
        self._known: dict[bytes, Value] = {}

    def get(self, p: Array, make: Callable[[], Value]) -> Value:
        if not self._possible:
            return make()
        if not all(np.array_equal(p[place], old) for place, old in zip(self._places, self._fields, strict=False)):
            self._known.clear()
        if not self._known:
            self._fields = [p[place].copy() for place in self._places]
        if (key := p[self._constants].tobytes()) not in self._known:
            self._known[key] = make()
        return self._known[key]


def terminals(expression: Any) -> set[Any]:
    """The Functions and Constants in a form or an expression."""
    return {*extract_coefficients(expression), *extract_type(expression, fd.Constant)}
