"""A solution of the PDE, and its derivatives with respect to the parameter and to a source."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from mpi4py import MPI

from ..arrays import Array, Operator
from .equation import Equation
from .linear import Lease

#: The action of a Hessian on a direction (dy, du), or on matrices whose columns are directions.
Curvature = Callable[[Array, Array], tuple[Array, Array]]


class Solution:
    """The state ``u`` with R(y, u) = ``source``. Every method is collective, and takes vectors or columns."""

    def __init__(
        self,
        equation: Equation,
        y: Array,
        guess: Array,
        source: Array | None,
        curvature: Callable[[Array, Array, Array], Curvature],
    ) -> None:
        self._equation, self._source, self._curvature, self.y = equation, source, curvature, y
        self.u, self._known_solver = equation.solve(y, guess, source)

    def tangent(self, dy: Array, source: Array | None = None) -> Array:
        """The change of the state for a change of the parameter and of the source."""
        equation = self._equation
        right = -(self._J_y @ dy)
        right[equation.fixed_rows] = 0.0
        if source is not None:
            right += equation.local(source)
        return equation.whole(self._solver.solve(right))

    def adjoint(self, weights: Array, on_source: bool = False) -> tuple[Array, Array | None]:
        """The gradient of weights·u with respect to the parameter, and to the source if that is asked for."""
        equation = self._equation
        multiplier = self._solver.solve(equation.local(weights), True)
        multiplier[equation.fixed_rows] = 0.0
        on_y = np.ascontiguousarray(self._J_y_transposed @ multiplier)
        on_y *= -1.0
        if equation.comm.size > 1:
            equation.comm.Allreduce(MPI.IN_PLACE, on_y)
        return on_y, equation.whole(multiplier) if on_source else None

    def curvature(self, multiplier: Array) -> Curvature:
        """The second derivatives that the PDE adds to a Lagrangian whose gradient by the source is ``multiplier``."""
        return self._curvature(self.y, self.u, -multiplier[self._equation.free])

    def error(self) -> Array:
        """The size of the forward solve's error, rounding included: the correction that one more step would make."""
        return self._equation.correction(self._solver, self._equation.defect(self.y, self._source, self.u))

    @cached_property
    def _solver(self) -> Lease:
        return self._known_solver or self._equation.pool.at(self.y, self.u)

    @cached_property
    def _J_y(self) -> Operator:
        return self._equation.parameter_jacobian(self.y, self.u)

    @cached_property
    def _J_y_transposed(self) -> Operator:
        return self._J_y.T
