"""The equation R(p, u) = source for the state, with its Jacobians. Every method is collective over the mesh.

p is the parameter, to which a time step adds the previous state and the clock. It and the state are whole on every
rank. Residuals, matrices and factors are not: each rank has the ``rows`` that it owns.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives

from ..arrays import Array, Operator, stream
from ..errors import SolveError
from ..spaces.space import Space
from .forms import Assembler, integrals, vanishes
from .forward import CollectiveSolver
from .linear.nullspace import Gauge, loose_pressures
from .linear.solvers import DefaultSolver, Lease, LinearSolver, Pool, TapedSolver, UsersSolver
from .newton import Inverse, damped_newton
from .prescribed import Boundary
from .solver_options import SolverOptions
from .variables import Remembered, Variable, Variables

#: Solves for the state given p and a guess.
Forward = Callable[[Array, Array], Array]


class Equation(ABC):
    """``rows`` are degrees of freedom of the state; those with a Dirichlet condition have a residual of zero."""

    def __init__(self, space: Space, boundary: Boundary, rows: Array, comm: MPI.Comm, gauge: Gauge | None) -> None:
        self.space, self.boundary, self.rows, self.comm, self._gauge = space, boundary, rows, comm, gauge
        self.fixed_rows = np.flatnonzero(np.isin(rows, boundary.fixed))
        self.pool = Pool(self._linear_solver, comm, gauge)

    @abstractmethod
    def residual(self, p: Array, u: Array) -> Array: ...

    @abstractmethod
    def parameter_jacobian(self, p: Array, u: Array) -> Operator: ...

    @abstractmethod
    def state_jacobian(self, p: Array, u: Array) -> Operator:
        """With all its columns, those of Dirichlet values included."""

    @abstractmethod
    def whole(self, local: Array) -> Array:
        """A state, or columns of states, from each rank's rows."""

    @abstractmethod
    def solve(self, p: Array, guess: Array, source: Array | None = None) -> tuple[Array, Lease | None]:
        """The state, and the solver for its Jacobian if finding the state has already paid for that."""

    @abstractmethod
    def _linear_solver(self) -> LinearSolver: ...

    def solver_at(self, p: Array, u: Array) -> Lease:
        return self.pool.at(p, u)

    def local(self, whole: Array) -> Array:
        """This rank's rows of a right-hand side."""
        local = whole[self.rows]
        local[self.fixed_rows] = 0.0
        return local

    def defect(self, p: Array, source: Array | None, u: Array) -> Array:
        residual = self.residual(p, u)
        return residual if source is None else residual - self.local(source)

    def correction(self, solver: Lease, defect: Array) -> Array:
        if not self.comm.allreduce(bool(np.isfinite(defect).all()), MPI.LAND):
            return np.full(self.space.size, np.nan)
        return self.whole(solver.solve(defect))

    def _newton(self, p: Array, guess: Array, source: Array | None) -> Array:
        return damped_newton(partial(self.defect, p, source), partial(self._inverse, p), guess, self.space.blocks)

    def _inverse(self, p: Array, u: Array) -> Inverse:
        return partial(self.correction, self.solver_at(p, u))


class FormEquation(Equation):
    """For a plain ``form`` in private ``variables``. ``forward`` is the user's own function, if there is one."""

    @no_annotations
    def __init__(
        self, form: Any, variables: Variables, boundary: Boundary, options: SolverOptions, forward: Any = None
    ) -> None:
        space, gauge = variables.state.space, None
        self._vector, self._first_guess = Assembler(form), space.gather(variables.state.function)
        if options.nullspace is None:
            options = replace(
                options, nullspace=loose_pressures(partial(self._probe, variables, boundary), space, boundary.fixed)
            )
            variables.state.set(self._first_guess)
        if options.nullspace is not None:
            gauge = Gauge(options.nullspace, options.transpose_nullspace, space)
        super().__init__(space, boundary, space.owned, space.comm, gauge)
        self._form, self._variables, self._options = form, variables, options
        self._jacobian = expand_derivatives(variables.state.derivative(integrals(form)))
        self._matrix = Assembler(self._jacobian, bcs=boundary.bcs, mat_type="aij")
        self._solvers = Remembered[Lease]([self._jacobian], variables)
        self._linear = variables.state.function not in self._jacobian.coefficients()
        self._firedrake = CollectiveSolver(form, variables, boundary.bcs, options, forward)
        # For a linear form, a solve with the user's options is one with the linear solver that they describe.
        self._users = forward is not None or (bool(options.given) and not self._linear)

    def residual(self, p: Array, u: Array) -> Array:
        self._variables.set(p, u)
        local = _owned(self._vector())
        local[self.fixed_rows] = 0.0
        return local

    def parameter_jacobian(self, p: Array, u: Array) -> Operator:
        return self._variables.side_by_side([block(p, u) for block in self._blocks])

    def state_jacobian(self, p: Array, u: Array) -> Operator:
        return self._state_block(p, u)

    def whole(self, local: Array) -> Array:
        return self.space.joined(local)

    def solver_at(self, p: Array, u: Array) -> Lease:
        """A factor serves for as long as the matrix does not change."""
        return self._solvers.get(p, lambda: self.pool.at(p, u))

    def solve(self, p: Array, guess: Array, source: Array | None = None) -> tuple[Array, Lease | None]:
        if self.boundary.moving:
            guess = self.boundary.imposed(p, guess)
        if self._users and source is None:
            try:
                return self._by_firedrake(p, guess), None
            except SolveError:
                # A guess that is already close may put the user's relative tolerances out of reach.
                if np.array_equal(first := self.boundary.imposed(p, self._first_guess), guess):
                    raise
            return self._by_firedrake(p, first), None
        if self._linear:
            solver = self.solver_at(p, guess)
            u = guess - self.correction(solver, self.defect(p, source, guess))
            if not np.isfinite(u).all():
                raise SolveError("the forward solve gave NaN or infinity")
            return u, solver
        try:
            return self._newton(p, guess, source), None
        except SolveError:
            if source is not None:
                raise
        return self._by_firedrake(p, guess), None

    def _probe(self, variables: Variables, boundary: Boundary, u: Array) -> Array:
        """The whole residual, for a parameter at which no term is likely to vanish."""
        variables.set(stream(0, "probe").uniform(0.5, 1.5, variables.size), u)
        residual = variables.state.space.joined(_owned(self._vector()))
        residual[boundary.fixed] = 0.0
        return residual

    def _by_firedrake(self, p: Array, guess: Array) -> Array:
        u = self._firedrake(p, guess)
        return u if self._gauge is None else u - self._gauge.basis @ ((u - guess) @ self._gauge.basis)

    @cached_property
    def _blocks(self) -> list["_LocalBlock"]:
        return [_LocalBlock(self._form, item, self._variables) for item in self._variables.items]

    @cached_property
    def _state_block(self) -> "_LocalBlock":
        return _LocalBlock(self._form, self._variables.state, self._variables)

    def _linear_solver(self) -> LinearSolver:
        if self._options.linear:
            return UsersSolver(self._jacobian, self.boundary.bcs, self._variables, self._options)
        return DefaultSolver(self._matrix, self._variables, self._gauge)


class TapedEquation(Equation):
    """For a residual on the tape, whose Jacobians are whole on every rank. The functions give the free rows."""

    def __init__(
        self,
        space: Space,
        boundary: Boundary,
        residual: Callable[[Array, Array], Array],
        block: Callable[[int, Array, Array], Operator],
        square: Callable[[Array, Array], tuple[Operator, sp.csr_matrix]],
        forward: Forward,
    ) -> None:
        super().__init__(space, boundary, boundary.free, MPI.COMM_SELF, None)
        self._residual, self._block, self._square, self._forward = residual, block, square, forward

    def residual(self, p: Array, u: Array) -> Array:
        return self._residual(p, u)

    def parameter_jacobian(self, p: Array, u: Array) -> Operator:
        return self._block(0, p, u)

    def state_jacobian(self, p: Array, u: Array) -> Operator:
        return self._block(1, p, u)

    def whole(self, local: Array) -> Array:
        whole = np.zeros((self.space.size, *local.shape[1:]))
        whole[self.rows] = local
        return whole

    def solve(self, p: Array, guess: Array, source: Array | None = None) -> tuple[Array, Lease | None]:
        return self._forward(p, guess) if source is None else self._newton(p, guess, source), None

    def _linear_solver(self) -> LinearSolver:
        return TapedSolver(self._square)


class _LocalBlock:
    """This rank's rows of the derivative by one variable, assembled again only when it has changed."""

    def __init__(self, form: Any, variable: Variable, variables: Variables) -> None:
        slope = expand_derivatives(variable.derivative(integrals(form)))
        self._variables, self._space = variables, variable.space
        self._assemble = None if vanishes(slope) else Assembler(slope, mat_type="aij")
        self._known = Remembered[sp.csr_matrix]([] if self._assemble is None else [slope], variables)

    def __call__(self, p: Array, u: Array) -> sp.csr_matrix:
        return self._known.get(p, lambda: self._assembled(p, u))

    def _assembled(self, p: Array, u: Array) -> sp.csr_matrix:
        shape = len(self._variables.state.space.owned), self._space.size
        if self._assemble is None:
            return sp.csr_matrix(shape)
        self._variables.set(p, u)
        if self._space.scalar:
            return sp.csr_matrix(_owned(self._assemble())[:, None])
        starts, columns, entries = self._assemble().petscmat.getValuesCSR()
        return sp.csr_matrix((entries, self._space.positions[columns], starts), shape=shape)


def _owned(vector: fd.Cofunction) -> Array:
    return np.concatenate([dat.data_ro.ravel() for dat in vector.dat])
