"""A solution of the PDE, and its derivatives with respect to the parameter and to a source."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
from mpi4py import MPI

from ..arrays import Array, Operator
from ..data.readings import Curvature, summed
from .equation import Equation
from .linear.solvers import Lease


class Solution(Protocol):
    """The state ``u`` for the parameter ``y``. Every method is collective, and takes vectors or columns."""

    y: Array
    u: Array

    def tangent(self, dy: Array, source: Array | None = None) -> Array:
        """The change of the state for a change of the parameter and of the PDE's source."""

    def adjoint(self, weights: Array, on_source: bool = False) -> tuple[Array, Array | None]:
        """The gradient of weights·u with respect to the parameter, and to the source if that is asked for.

        For a value that is prescribed, the source is an addition to that value.
        """

    def curvature(self, multiplier: Array) -> Curvature:
        """The second derivatives that the PDE adds to a Lagrangian whose gradient by the source is ``multiplier``."""

    def error(self) -> Array:
        """The size of the forward solve's error, rounding included: the correction that one more step would make."""


class SteadySolution:
    """The :class:`Solution` of one equation. ``curvature`` gives the Hessian of its weighted free rows."""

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
        equation, right = self._equation, -(self._J_y @ dy)
        if equation.boundary.unknown:
            prescribed = self._G_y @ dy
            right -= self._J_u @ prescribed
        right[equation.fixed_rows] = 0.0
        if source is not None:
            right += equation.local(source)
        change = equation.whole(self._solver.solve(right))
        return change + prescribed if equation.boundary.unknown else change

    def adjoint(self, weights: Array, on_source: bool = False) -> tuple[Array, Array | None]:
        equation = self._equation
        multiplier = np.ascontiguousarray(self._solver.solve(equation.local(weights), True))
        multiplier[equation.fixed_rows] = 0.0
        on_y, whole = self._minus(self._J_y_transposed, multiplier), equation.whole(multiplier) if on_source else None
        if equation.boundary.unknown:
            on_values = weights + self._minus(self._J_u.T, multiplier)
            on_y += self._G_y.T @ on_values
            if whole is not None:
                whole[equation.boundary.fixed] = on_values[equation.boundary.fixed]
        return on_y, whole

    def curvature(self, multiplier: Array) -> Curvature:
        boundary = self._equation.boundary
        of_pde = self._curvature(self.y, self.u, -multiplier[boundary.free])
        return summed([of_pde, boundary.curvature(self.y, multiplier)]) if boundary.unknown else of_pde

    def error(self) -> Array:
        return self._equation.correction(self._solver, self._equation.defect(self.y, self._source, self.u))

    def _minus(self, transposed: Operator, multiplier: Array) -> Array:
        """−Jᵀ times the multiplier, summed over the ranks' rows."""
        result = np.ascontiguousarray(transposed @ multiplier)
        result *= -1.0
        if self._equation.comm.size > 1:
            self._equation.comm.Allreduce(MPI.IN_PLACE, result)
        return result

    @cached_property
    def _solver(self) -> Lease:
        return self._known_solver or self._equation.solver_at(self.y, self.u)

    @cached_property
    def _J_y(self) -> Operator:
        return self._equation.parameter_jacobian(self.y, self.u)

    @cached_property
    def _J_y_transposed(self) -> Operator:
        return self._J_y.T

    @cached_property
    def _J_u(self) -> Operator:
        return self._equation.state_jacobian(self.y, self.u)

    @cached_property
    def _G_y(self) -> Operator:
        """The derivative of the Dirichlet values."""
        return self._equation.boundary.jacobian(self.y)
