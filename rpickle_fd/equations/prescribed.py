"""Operations whose value is given and not solved for: Dirichlet values, an interpolated expression, and a copy."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from pyadjoint import no_annotations

from ..arrays import Array, frozen
from ..errors import InputError
from ..spaces.points import Nodes
from ..spaces.space import Space
from .operation import Guesses, StepCurvature
from .pointwise import PointValues
from .variables import Given, Remembered, Values, Variable, Variables


@dataclass(frozen=True, eq=False)
class _Piece:
    """The ``rows`` of the value are the scalar ``expression`` at their nodes, which are in one sub-space."""

    expression: Any
    rows: Array


class Prescribed(ABC):
    """A value in ``space``, from ``expressions`` in ``variables``. Firedrake gives the value, and UFL its slopes."""

    def __init__(self, space: Space, expressions: Sequence[Any], variables: Variables) -> None:
        self.space = space
        self.expressions = expressions
        self.variables = variables.within(expressions)
        self._known = Remembered[Array](expressions, variables)
        self._pieces: list[_Piece] = []

    @property
    def inputs(self) -> Sequence[Variable]:
        return self.variables.items

    def apply(self, given: Given, guesses: Guesses, source: Array | None) -> "_Evaluated":
        def evaluate() -> Array:
            self.variables.set(given)
            return frozen(self.as_it_stands())

        return _Evaluated(self, given, self._known.get(given, evaluate))

    @abstractmethod
    def as_it_stands(self) -> Array:
        """The value for the variables as they are."""

    @cached_property
    def terms(self) -> list[tuple[Array, PointValues[Variable]]]:
        """The rows that depend on a variable, in groups, each with its function of those."""
        terms = []
        for piece in self._pieces:
            block = next(index for index, rows in enumerate(self.space.blocks) if piece.rows[0] < rows.stop)
            nodes = (piece.rows - self.space.blocks[block].start) // self.space.V.subspaces[block].block_size
            points = Nodes(self.space.scalar_part(block), nodes)
            values = PointValues(piece.expression, points, self.inputs, lambda variable, matrix: {variable: matrix})
            terms.append((piece.rows, values))
        return terms

    def _differentiate(self, expression: Any, rows: Array, counted: Array) -> None:
        """``rows`` take the components of ``expression``, node by node. Only those that are ``counted`` keep them."""
        if not self.variables.within([expression]).items:
            return
        indices = list(np.ndindex(*expression.ufl_shape))
        if np.isnan(self.space.points[rows]).any() or len(rows) % len(indices):
            raise InputError("an unknown can set only the values of a Lagrange element: impose this condition weakly")
        for offset, index in enumerate(indices):
            mine = rows[offset :: len(indices)]
            if counted[mine].any():
                self._pieces.append(_Piece(expression[index], mine[counted[mine]]))


class Dirichlet(Prescribed):
    """The values of the conditions ``bcs``, with private ``expressions`` in place of their own, and zero elsewhere.

    ``fixed`` and ``free`` are the degrees of freedom with and without a condition.
    """

    @no_annotations
    def __init__(
        self, space: Space, bcs: Sequence[fd.DirichletBC], expressions: Sequence[Any], variables: Variables
    ) -> None:
        super().__init__(space, expressions, variables)
        self.bcs = [with_value(bc, value) for bc, value in zip(bcs, expressions, strict=True)]
        self._holder = fd.Function(space.V)
        fixed = np.zeros(space.size, dtype=bool)
        for bc, expression in reversed(list(zip(bcs, expressions, strict=True))):  # A later one overrules.
            mask = self._mask(bc)
            self._differentiate(expression, np.flatnonzero(mask), ~fixed)
            fixed |= mask
        if fixed.all():
            raise InputError("the boundary conditions fix every degree of freedom of the state: refine the mesh")
        self.fixed = np.flatnonzero(fixed)
        self.free = np.flatnonzero(~fixed)

    @no_annotations
    def as_it_stands(self) -> Array:
        for bc in self.bcs:
            bc.apply(self._holder)
        return self.space.gather(self._holder)

    def _mask(self, bc: fd.DirichletBC) -> Array:
        ones = self.space.function(np.ones(self.space.size))
        bc.zero(ones)
        return self.space.gather(ones) == 0


class Interpolation(Prescribed):
    """An ``expression`` with the shape of the space. A Function in that space is taken as it is."""

    @no_annotations
    def __init__(self, space: Space, expression: Any, variables: Variables) -> None:
        super().__init__(space, [expression], variables)
        self._holder = fd.Function(space.V)
        self._parts: list[tuple[fd.Function, Any]] = []
        if isinstance(expression, fd.Function) and expression.function_space() == space.V and not self.inputs:
            self._holder = expression
            return
        entries = iter([expression[index] for index in np.ndindex(*expression.ufl_shape)])
        for part, block in zip(self._holder.subfunctions, space.blocks, strict=True):
            value = shaped([next(entries) for _ in np.ndindex(*part.ufl_shape)], part.ufl_shape)
            self._parts.append((part, value))
            self._differentiate(value, np.arange(block.start, block.stop), np.ones(space.size, dtype=bool))

    @no_annotations
    def as_it_stands(self) -> Array:
        for part, value in self._parts:
            part.interpolate(value)
        return self.space.gather(self._holder)


class _Evaluated:
    """The :class:`Outcome` of a prescribed value."""

    def __init__(self, operation: Prescribed, given: Given, value: Array) -> None:
        self._operation = operation
        self._given = given
        self.value = value

    def tangent(self, changes: Values, source: Array | None) -> Array:
        return sum((self._jacobian[variable] @ change for variable, change in changes.items()), _or_zero(source))

    def adjoint(self, weights: Array, wanted: Collection[Variable], on_source: bool) -> tuple[Values, Array | None]:
        return {variable: self._jacobian[variable].T @ weights for variable in wanted}, weights

    def curvature(self, multiplier: Array, wanted: Collection[Variable]) -> StepCurvature:
        self._operation.variables.set(self._given)
        parts = [term.curvature(self._given.values, multiplier[rows]) for rows, term in self._operation.terms]

        def apply(changes: Values, change: Array) -> tuple[Values, None]:
            totals: dict[Variable, Array] = {}
            for part in parts:
                for variable, term in part(changes).items():
                    totals[variable] = totals.get(variable, 0) + term
            return totals, None

        return apply

    def error(self) -> Array:
        return np.zeros(len(self.value))

    @cached_property
    def _jacobian(self) -> dict[Variable, sp.csr_matrix]:
        operation = self._operation
        size = len(self.value)
        operation.variables.set(self._given)
        blocks = {variable: sp.csr_matrix((size, variable.space.size)) for variable in operation.inputs}
        for rows, term in operation.terms:
            placing = sp.csr_matrix((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(size, len(rows)))
            for variable, block in term.jacobian(self._given.values).items():
                blocks[variable] = blocks[variable] + placing @ block
        return blocks


@dataclass(frozen=True, eq=False)
class Copy:
    """The value of ``variable`` itself."""

    variable: Variable

    @property
    def inputs(self) -> Sequence[Variable]:
        return [self.variable]

    def apply(self, given: Given, guesses: Guesses, source: Array | None) -> "_Copied":
        return _Copied(self.variable, given.values[self.variable])


@dataclass(eq=False)
class _Copied:
    variable: Variable
    value: Array

    def tangent(self, changes: Values, source: Array | None) -> Array:
        return sum(changes.values(), _or_zero(source))

    def adjoint(self, weights: Array, wanted: Collection[Variable], on_source: bool) -> tuple[Values, Array | None]:
        return dict.fromkeys(wanted, weights), weights

    def curvature(self, multiplier: Array, wanted: Collection[Variable]) -> StepCurvature:
        return lambda changes, change: ({}, None)

    def error(self) -> Array:
        return np.zeros(len(self.value))


def with_value(bc: fd.DirichletBC, value: Any) -> fd.DirichletBC:
    """A copy keeps the nodes of a subclass, such as one that pins a single value."""
    condition = copy.copy(bc)
    condition.set_value(value)
    return condition


def shaped(entries: Sequence[Any], shape: tuple[int, ...]) -> Any:
    """The UFL tensor with these entries, row by row."""
    if not shape:
        return entries[0]
    size = len(entries) // shape[0]
    return ufl.as_tensor([shaped(entries[row * size : (row + 1) * size], shape[1:]) for row in range(shape[0])])


def _or_zero(source: Array | None) -> Any:
    return 0.0 if source is None else source
