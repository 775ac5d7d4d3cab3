"""The residual R(y, u) of a model that is one steady equation, for states that need not solve it."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arrays import Array, Operator
from ..data.readings import Curvature
from ..equations.taped.residual import MatrixFree
from ..spaces.space import Space


@dataclass(eq=False)
class SteadyEquation:
    """An error of the model and the paper's expanded state both need this. Every method is collective.

    Attributes:
        source: what does the work. Its methods take and give only what can be sent between ranks.
        fixed, free: the degrees of freedom of the state with and without a Dirichlet condition.
        initial_state: the first guess of u, with the Dirichlet values.
        expandable: whether the paper's method applies: to one scalar field, and known Dirichlet values.
    """

    source: Any
    state_space: Space
    fixed: Array
    free: Array
    initial_state: Array
    expandable: bool
    taped: bool

    def __post_init__(self) -> None:
        self._call: Callable[..., Any] = lambda method, *arguments: getattr(self.source, method)(*arguments)

    def routed(self, call: Callable[..., Any]) -> "SteadyEquation":
        """The same equation, with ``call(method, *arguments)`` in place of each call to its ``source``."""
        equation = copy.copy(self)
        equation._call = call
        return equation

    def solve(self, y: Array, guess: Array | None = None) -> Array:
        return self._call("solve", y, (self.initial_state if guess is None else guess).copy())

    def residual(self, y: Array, u: Array) -> Array:
        """The free rows of R."""
        return self._call("residual", y, u)

    def jacobian(self, y: Array, u: Array) -> tuple[Operator, Operator]:
        """J_y and J_u: sparse matrices, or operators where a taped residual's are not sparse."""
        J_y, J_u = self._call("jacobian", y, u)
        return (self._matrix_free(y, u, 0) if J_y is None else J_y, self._matrix_free(y, u, 1) if J_u is None else J_u)

    def curvature(self, y: Array, u: Array, multiplier: Array) -> Curvature:
        """The Hessian of multiplier·R, as a function that applies it."""
        weights = self._on_all_rows(multiplier)
        if not self.taped:
            yy, yu, uu = self._call("second_derivatives", y, u, weights)
            uy: sp.csc_matrix = yu.T
            return lambda dy, du: (yy @ dy + yu @ du, uy @ dy + uu @ du)

        def apply(dy: Array, du: Array) -> tuple[Array, Array]:
            if dy.ndim == 1:
                return tuple(self._call("second_action", y, u, weights, dy, du))
            first, second = zip(*(apply(*pair) for pair in zip(dy.T, du.T, strict=True)), strict=True)
            return np.column_stack(first), np.column_stack(second)

        return apply

    def _on_all_rows(self, values: Array) -> Array:
        full = np.zeros(self.state_space.size)
        full[self.free] = values
        return full

    def _matrix_free(self, y: Array, u: Array, block: int) -> MatrixFree:
        return MatrixFree(
            (len(self.free), len((y, u)[block])),
            lambda v: self._call("tangent", y, u, block, v),
            lambda w: self._call("adjoint", y, u, self._on_all_rows(w))[block],
            partial(self._call, "lumped", y, u, block),
        )
