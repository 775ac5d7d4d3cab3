"""Operations that evaluate expressions at the nodes of a space: Dirichlet values, and interpolation."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives

from rpickle_fd.forward.forms.expressions import bc_with_value, flat_entries, tensor_from
from rpickle_fd.forward.forms.point_values import PointValues
from rpickle_fd.forward.forms.variables import DependencyCache, InputArrays, StepInputs, Variable, Variables, add_to
from rpickle_fd.forward.spaces.points import NodePoints
from rpickle_fd.forward.spaces.real_space import make_interpolator
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array, read_only
from rpickle_fd.runtime.errors import InputError
from .base import ExplicitOperation, InputHessian


class NodalExpression(ExplicitOperation):
    """A value in ``space`` that is set by ``expressions`` in ``variables``.

    Firedrake gives the value, and UFL the pointwise derivatives.
    """

    def __init__(self, space: Space, expressions: Sequence[Any], variables: Variables) -> None:
        super().__init__(variables.within(expressions))
        self.space = space
        self.expressions = expressions
        self._value_cache = DependencyCache[Array](expressions, variables)
        #: Scalar expressions that depend on a variable, each with the rows, all in one sub-space, that it sets.
        self._pieces: list[tuple[Any, Array]] = []

    def value(self, given: StepInputs) -> Array:
        def compute() -> Array:
            self.variables.set(given)
            return read_only(self.evaluate())

        return self._value_cache.get(given, compute)

    def jacobian(self, variable: Variable, given: StepInputs) -> sp.csr_matrix:
        return self._jacobian_cache.get(given, lambda: self._compute_jacobians(given))[variable]

    def hessian(self, given: StepInputs, multiplier: Array, wanted: Collection[Variable]) -> InputHessian:
        self.variables.set(given)
        parts = [term.hvp(given.values, multiplier[rows]) for rows, term in self.terms]

        def apply(changes: InputArrays) -> InputArrays:
            totals: dict[Variable, Array] = {}
            for part in parts:
                for variable, term in part(changes).items():
                    add_to(totals, variable, term)
            return totals

        return apply

    @abstractmethod
    def evaluate(self) -> Array:
        """Return the whole value for the variables' Functions as they stand."""

    @cached_property
    def terms(self) -> list[tuple[Array, PointValues[Variable]]]:
        """Return groups of the rows that depend on a variable, each with its values as a function of the variables."""
        terms = []
        for expression, rows in self._pieces:
            block = next(index for index, each in enumerate(self.space.blocks) if rows[0] < each.stop)
            nodes = (rows - self.space.blocks[block].start) // self.space.V.subspaces[block].block_size
            points = NodePoints(self.space.scalar_part(block), nodes)
            values = PointValues(expression, points, self.inputs, lambda variable, matrix: {variable: matrix})
            terms.append((rows, values))
        return terms

    @cached_property
    def _jacobian_cache(self) -> DependencyCache[dict[Variable, sp.csr_matrix]]:
        """Return the cache of the Jacobians, in which those of a linear expression serve every step."""
        slopes = [
            expand_derivatives(ufl.derivative(expression, variable.function, fd.Function(variable.space.V)))
            for expression, _ in self._pieces
            for variable in self.inputs
        ]
        return DependencyCache(slopes, self.variables)

    def _compute_jacobians(self, given: StepInputs) -> dict[Variable, sp.csr_matrix]:
        """Return the derivative of the value by each input."""
        size = self.space.size
        self.variables.set(given)
        blocks = {variable: sp.csr_matrix((size, variable.space.size)) for variable in self.inputs}
        for rows, term in self.terms:
            placing = sp.csr_matrix((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(size, len(rows)))
            for variable, block in term.jacobian(given.values).items():
                blocks[variable] = blocks[variable] + placing @ block
        return blocks

    def _add_pieces(self, expression: Any, rows: Array, counted: Array) -> None:
        """Note, for the derivatives, that ``rows`` take the components of ``expression``, node by node.

        Only the rows that the mask ``counted`` marks keep those values.
        """
        if not self.variables.within([expression]).items:
            return
        indices = list(np.ndindex(*expression.ufl_shape))
        if np.isnan(self.space.points[rows]).any() or len(rows) % len(indices):
            raise InputError("an unknown can set only the values of a Lagrange element: impose this condition weakly")
        for offset, index in enumerate(indices):
            mine = rows[offset :: len(indices)]
            if counted[mine].any():
                self._pieces.append((expression[index], mine[counted[mine]]))


class DirichletValues(NodalExpression):
    """The values of the conditions ``bcs``, with private ``expressions`` in place of their own; zero elsewhere.

    ``fixed`` and ``free`` are the degrees of freedom with and without a condition.
    """

    @no_annotations
    def __init__(
        self, space: Space, bcs: Sequence[fd.DirichletBC], expressions: Sequence[Any], variables: Variables
    ) -> None:
        super().__init__(space, expressions, variables)
        self.bcs = [bc_with_value(bc, value) for bc, value in zip(bcs, expressions, strict=True)]
        self._holder = fd.Function(space.V)
        fixed = np.zeros(space.size, dtype=bool)
        for bc, expression in reversed(list(zip(bcs, expressions, strict=True))):  # The last condition wins.
            mask = self._constrained_dofs(bc)
            self._add_pieces(expression, np.flatnonzero(mask), ~fixed)
            fixed |= mask
        if fixed.all():
            raise InputError("the boundary conditions fix every degree of freedom of the state: refine the mesh")
        self.fixed = np.flatnonzero(fixed)
        self.free = np.flatnonzero(~fixed)

    @no_annotations
    def evaluate(self) -> Array:
        for bc in self.bcs:
            bc.apply(self._holder)
        return self.space.gather(self._holder)

    def _constrained_dofs(self, bc: fd.DirichletBC) -> Array:
        """Return a mask of the degrees of freedom that ``bc`` sets."""
        ones = self.space.function(np.ones(self.space.size))
        bc.zero(ones)
        return self.space.gather(ones) == 0


class Interpolation(NodalExpression):
    """The interpolant in ``space`` of an ``expression`` of its shape. A known Function there is taken as it is."""

    @no_annotations
    def __init__(self, space: Space, expression: Any, variables: Variables) -> None:
        super().__init__(space, [expression], variables)
        self._holder = fd.Function(space.V)
        self._parts: list[tuple[fd.Function, Any]] = []
        if isinstance(expression, fd.Function) and expression.function_space() == space.V and not self.inputs:
            self._holder = expression
            return
        entries = iter(flat_entries(expression))
        for part, block in zip(self._holder.subfunctions, space.blocks, strict=True):
            value = tensor_from([next(entries) for _ in np.ndindex(*part.ufl_shape)], part.ufl_shape)
            self._parts.append((part, value))
            self._add_pieces(value, np.arange(block.start, block.stop), np.ones(space.size, dtype=bool))

    @no_annotations
    def evaluate(self) -> Array:
        for interpolate in self._interpolators:
            interpolate()
        return self.space.gather(self._holder)

    @cached_property
    def _interpolators(self) -> list[Callable[[], object]]:
        return [make_interpolator(part, value) for part, value in self._parts]
