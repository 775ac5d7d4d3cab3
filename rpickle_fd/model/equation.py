"""The equation R(y, u) = source for the state, with its Jacobians. Every method is collective over the mesh.

The parameter and the state are whole on every rank. Residuals, matrices and factors are not: each rank has the
``rows`` that it owns.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from mpi4py import MPI
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives

from ..arrays import Array, Operator
from ..errors import SolveError
from ..options import given_options
from .forms import Assembler, vanishes
from .linear import DefaultSolver, Lease, LinearSolver, Pool, TapedSolver, UsersSolver
from .newton import Inverse, damped_newton
from .space import Space

#: Solves for the state given the parameter and a guess.
Forward = Callable[[Array, Array], Array]


class Equation(ABC):
    """``rows`` are degrees of freedom of the state; those with a Dirichlet condition have a residual of zero."""

    def __init__(self, space: Space, free: Array, rows: Array, comm: MPI.Comm, forward: Forward | None) -> None:
        self.space, self.free, self.rows, self.comm, self._forward = space, free, rows, comm, forward
        self.fixed_rows = np.flatnonzero(~np.isin(rows, free))
        self.pool = Pool(self._linear_solver, comm)

    @abstractmethod
    def residual(self, y: Array, u: Array) -> Array: ...

    @abstractmethod
    def parameter_jacobian(self, y: Array, u: Array) -> Operator: ...

    @abstractmethod
    def whole(self, local: Array) -> Array:
        """A state, or columns of states, from each rank's rows."""

    @abstractmethod
    def _linear_solver(self) -> LinearSolver: ...

    def local(self, whole: Array) -> Array:
        """This rank's rows of a right-hand side."""
        local = whole[self.rows]
        local[self.fixed_rows] = 0.0
        return local

    def solve(self, y: Array, guess: Array, source: Array | None = None) -> tuple[Array, Lease | None]:
        """The state, and the solver for its Jacobian if finding the state has already paid for that."""
        if source is None and self._forward is not None:
            return self._forward(y, guess), None
        return damped_newton(partial(self.defect, y, source), partial(self._inverse, y), guess, self.space.blocks), None

    def defect(self, y: Array, source: Array | None, u: Array) -> Array:
        residual = self.residual(y, u)
        return residual if source is None else residual - self.local(source)

    def _inverse(self, y: Array, u: Array) -> Inverse:
        return partial(self.correction, self.pool.at(y, u))

    def correction(self, solver: Lease, defect: Array) -> Array:
        if not self.comm.allreduce(bool(np.isfinite(defect).all()), MPI.LAND):
            return np.full(self.space.size, np.nan)
        return self.whole(solver.solve(defect))


class FormEquation(Equation):
    """For a plain ``form`` in the private functions ``fields``.

    ``forward`` is the user's own solver or options, if any. ``fallback`` is tried where our Newton's method fails.
    """

    @no_annotations
    def __init__(
        self,
        form: Any,
        fields: tuple[Any, Any],
        spaces: tuple[Space, Space],
        bcs: list[Any],
        free: Array,
        options: tuple[Mapping[str, Any] | None, str | None],
        forward: Forward | None,
        fallback: Forward,
    ) -> None:
        super().__init__(spaces[1], free, spaces[1].owned, spaces[1].comm, forward)
        self._form, self._fields, self._spaces, self._options = form, fields, spaces, options
        self._bcs, self._fallback = bcs, fallback
        self._vector = Assembler(form)
        self._jacobian = fd.derivative(form, fields[1])
        self.linear = is_linear(form, fields[1])

    def residual(self, y: Array, u: Array) -> Array:
        self._move_to(y, u)
        local = np.concatenate([dat.data_ro.ravel() for dat in self._vector().dat])
        local[self.fixed_rows] = 0.0
        return local

    def parameter_jacobian(self, y: Array, u: Array) -> Operator:
        shape = (len(self.rows), self._spaces[0].size)
        if self._parameter_matrix is None:
            return sp.csr_matrix(shape)
        self._move_to(y, u)
        starts, columns, entries = self._parameter_matrix().petscmat.getValuesCSR()
        return sp.csr_matrix((entries, self._columns[columns], starts), shape=shape)

    def whole(self, local: Array) -> Array:
        return self.space.joined(local)

    def solve(self, y: Array, guess: Array, source: Array | None = None) -> tuple[Array, Lease | None]:
        if self.linear and (self._forward is None or source is not None):
            solver = self.pool.at(y, guess)
            u = guess - self.correction(solver, self.defect(y, source, guess))
            if not np.isfinite(u).all():
                raise SolveError("the forward solve gave NaN or infinity")
            return u, solver
        try:
            return super().solve(y, guess, source)
        except SolveError:
            if source is not None or self._forward is not None:
                raise
        return self._fallback(y, guess), None

    def _move_to(self, y: Array, u: Array) -> None:
        self._spaces[0].scatter(y, self._fields[0])
        self._spaces[1].scatter(u, self._fields[1])

    @cached_property
    def _parameter_matrix(self) -> Assembler | None:
        form = fd.derivative(self._form, self._fields[0])
        return None if vanishes(form) else Assembler(form, mat_type="aij")

    @cached_property
    def _columns(self) -> Array:
        return self._spaces[0].positions.astype(np.int32)

    def _linear_solver(self) -> LinearSolver:
        if all(key.startswith("snes_") for key in given_options(*self._options)):
            return DefaultSolver(self._jacobian, self._bcs, self.space, self._move_to)
        parameters = {key: value for key, value in given_options(*self._options).items() if not key.startswith("snes_")}
        return UsersSolver(self._jacobian, self._bcs, self._fields, self._spaces, parameters, self._options[1])


class TapedEquation(Equation):
    """For a residual on the tape, whose Jacobians are whole on every rank. The functions give the free rows."""

    def __init__(
        self,
        space: Space,
        free: Array,
        residual: Callable[[Array, Array], Array],
        parameter_jacobian: Callable[[Array, Array], Operator],
        state_jacobian: Callable[[Array, Array], tuple[Operator, sp.csr_matrix]],
        forward: Forward,
    ) -> None:
        super().__init__(space, free, free, MPI.COMM_SELF, forward)
        self._residual, self._jacobians = residual, (parameter_jacobian, state_jacobian)

    def residual(self, y: Array, u: Array) -> Array:
        return self._residual(y, u)

    def parameter_jacobian(self, y: Array, u: Array) -> Operator:
        return self._jacobians[0](y, u)

    def whole(self, local: Array) -> Array:
        whole = np.zeros((self.space.size, *local.shape[1:]))
        whole[self.free] = local
        return whole

    def _linear_solver(self) -> LinearSolver:
        return TapedSolver(self._jacobians[1])


def is_linear(form: Any, state: Any) -> bool:
    jacobian = expand_derivatives(fd.derivative(form, state))
    return isinstance(jacobian, ufl.BaseForm) and state not in jacobian.coefficients()
