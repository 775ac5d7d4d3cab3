"""An equation whose derivatives come from pyadjoint. Its Jacobians are whole on every rank."""

from collections.abc import Callable, Collection
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse.linalg import aslinearoperator

from rpickle_fd.forward.equations.equation import Equation, EquationSetting, NonlinearSystem, SolveResult
from rpickle_fd.forward.equations.linear.direct import Factorization
from rpickle_fd.forward.equations.linear.handle import LinearSolver
from rpickle_fd.forward.equations.linear.nullspace import NullspaceProjector
from rpickle_fd.forward.equations.linear.user_options import ksp_solve, tighten_tolerances
from rpickle_fd.forward.equations.nonlinear_solver import NonlinearSolver
from rpickle_fd.forward.equations.solver_options import SolverOptions
from rpickle_fd.forward.forms.assemblers import CachedAssembler
from rpickle_fd.forward.forms.variables import InputArrays, StepInputs, Variable
from rpickle_fd.forward.operations.base import InitialGuesses, InputHessian
from rpickle_fd.runtime.arrays import Array, Operator
from rpickle_fd.runtime.petsc_options import inserted_options
from .residual import PARAMETER, STATE, MatrixFreeJacobian, TapedResidual, sparse_approximation


class TapedEquation(Equation):
    """An equation in one ``parameter`` whose residual is differentiated on a ``tape``.

    Every rank has all the rows that have no Dirichlet condition.
    """

    def __init__(self, tape: TapedResidual, form: Any, parameter: Variable, setting: EquationSetting) -> None:
        super().__init__(form, setting, setting.dirichlet.free, MPI.COMM_SELF)
        self.tape = tape
        self._parameter = parameter
        self._vector = None if form is None else CachedAssembler(form)
        self._nonlinear_solver = NonlinearSolver(self, form, costly=True)
        self._has_solved = False

    def solve(self, system: NonlinearSystem, guesses: InitialGuesses) -> SolveResult:
        u, solver = self._nonlinear_solver(system, guesses)
        if guesses.verify or not self._has_solved:  # Only a solution tells how large the state gets.
            self.tape.require_complete(system.given.values[self._parameter], u)
        self._has_solved = True
        return u, solver

    def residual(self, given: StepInputs, u: Array) -> Array:
        if self._vector is None:
            return self.tape.residual(given.values[self._parameter], u)
        self.set(given, u)
        return self.space.gather(self._vector())[self.free]

    def jacobian(self, variable: Variable, given: StepInputs, u: Array) -> Operator:
        y = given.values[self._parameter]
        block = STATE if variable is self.state else PARAMETER
        matrix = self.tape.sparse_block(y, u, block)
        return MatrixFreeJacobian(self.tape.call, y, u, block, self.free) if matrix is None else matrix

    def state_jacobian_action(self, given: StepInputs, u: Array, direction: Array) -> Array:
        return self.tape.jvp(given.values[self._parameter], u, STATE, direction)

    def hessian(self, given: StepInputs, u: Array, multiplier: Array, wanted: Collection[Variable]) -> InputHessian:
        y = given.values[self._parameter]
        weights = self.gather_rows(multiplier[self.free])

        def apply(changes: InputArrays) -> InputArrays:
            on_y, on_u = self.tape.second_action(y, u, weights, changes[self._parameter], changes[self.state])
            return {self._parameter: on_y, self.state: on_u}

        return apply

    def gather_rows(self, local: Array) -> Array:
        whole = np.zeros((self.space.size, *local.shape[1:]))
        whole[self.rows] = local
        return whole

    def linear_solver(self, options: SolverOptions, projector: NullspaceProjector | None) -> LinearSolver:
        return TapedJacobianSolver(self, projector)

    def square_jacobian(self, given: StepInputs, u: Array) -> tuple[Operator, sp.csr_matrix]:
        """Return J_u without the Dirichlet columns, and a sparse matrix that equals or approximates it."""
        J_u = self.jacobian(self.state, given, u)
        near = sparse_approximation(J_u)[:, self.free]
        if sp.issparse(J_u):
            return J_u[:, self.free], near
        return J_u @ aslinearoperator(sp.identity(self.space.size, format="csc")[:, self.free]), near


class TapedJacobianSolver:
    """The :class:`LinearSolver` of a taped equation: a factorization if J_u is sparse, and else GMRES.

    A sparse approximation of J_u preconditions GMRES.
    """

    def __init__(self, equation: TapedEquation, projector: NullspaceProjector | None) -> None:
        self._equation = equation
        self._pinned = np.zeros(len(equation.rows))
        if projector is not None:
            self._pinned[projector.pins] = 1.0

    def move_to(self, given: StepInputs, u: Array) -> None:
        self._operator, near = self._equation.square_jacobian(given, u)
        if self._pinned.any():
            kept = sp.diags(1 - self._pinned)
            near = (kept @ near @ kept + sp.diags(self._pinned)).tocsr()
        near.sort_indices()
        csr = near.indptr.astype(PETSc.IntType), near.indices.astype(PETSc.IntType), near.data
        matrix = PETSc.Mat().createAIJ(near.shape, csr=csr, comm=PETSc.COMM_SELF)
        self._near = Factorization(matrix, self._equation.fields)
        self._near.factor()
        self.direct = sp.issparse(self._operator)
        self.symmetric = self.direct and self._near.symmetric

    def times(self, vector: Array, transposed: bool) -> Array:
        return (self._operator.T if transposed else self._operator) @ vector

    def solve(self, right: Array, transposed: bool) -> Array:
        kept = 1 - self._pinned
        right = (kept * right.T).T
        if self.direct:
            return self._near.solve(right, transposed)
        shell = _KSPCallbacks(
            lambda x: kept * self.times(kept * x, transposed) + self._pinned * x,
            lambda b: self._near.solve(b, transposed),
        )
        matrix = PETSc.Mat().createPython(self._operator.shape, shell, comm=PETSc.COMM_SELF)
        ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        try:
            matrix.setUp()
            ksp.setOperators(matrix)
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(shell)
            with inserted_options({"ksp_gmres_restart": 200, "ksp_max_it": 1000}, "rpickle_taped") as prefix:
                ksp.setOptionsPrefix(prefix)
                ksp.setFromOptions()
            tighten_tolerances(ksp)
            return ksp_solve(ksp, right)
        finally:
            ksp.destroy()
            matrix.destroy()

    def fall_back(self) -> Self | None:
        return self if self._near.fall_back() else None

    def release_memory(self) -> None:
        vars(self).pop("_near", None)  # There is none if the first Jacobian failed.


class _KSPCallbacks:
    """An operator and its preconditioner, as PETSc's ``python`` types call them."""

    def __init__(self, times: Callable[[Array], Array], precondition: Callable[[Array], Array]) -> None:
        self._times = times
        self._precondition = precondition

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        y.array_w[:] = self._times(x.array_r.copy())

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        y.array_w[:] = self._precondition(x.array_r)
