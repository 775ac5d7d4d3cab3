"""Linearized and adjoint solves with the user's own Krylov method and preconditioner."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from rpickle_fd.forward.equations.equation import Equation
from rpickle_fd.forward.equations.solver_options import SolverOptions
from rpickle_fd.forward.forms.expressions import bc_with_value
from rpickle_fd.forward.forms.variables import StepInputs, TimeConstants
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import SolveError
from rpickle_fd.runtime.internals.firedrake_internals import free_matrices, ready_to_solve
from .direct import MatrixProduct, SymmetryProbe, solve_block
from .handle import LinearSolver

#: Iterative solves are at least this accurate. A step's digits are lost in proportion to the data's precision.
RELATIVE_TOLERANCE = 1e-10
#: A limit on iterations that suits the user's tolerance may be too low for RELATIVE_TOLERANCE.
MIN_ITERATION_LIMIT = 1000
#: Krylov methods break down where fields differ vastly in size. The result is then verified and refined.
TOLERATED_REASONS = (PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN,)


class UserOptionsSolver:
    """A :class:`LinearSolver` that runs Firedrake's with the user's options, so that any preconditioner works.

    It has its own copies of the equation's variables and state, which a matrix-free operator reads at every product.
    """

    @no_annotations
    def __init__(
        self, equation: Equation, jacobian: Any, options: SolverOptions, make_fallback: Callable[[], LinearSolver]
    ) -> None:
        self._equation = equation
        variables = equation.setting.variables
        self._copies = {variable: variable.copy() for variable in dict.fromkeys([*variables.items, equation.state])}
        self._clock = (variables.clock or TimeConstants()).copy()
        self._make_fallback = make_fallback
        mapping = {ours.function: own.function for ours, own in self._copies.items()}
        if variables.clock is not None:
            mapping |= dict(zip(variables.clock.constants, self._clock.constants, strict=True))
        self._jacobian = ufl.replace(jacobian, mapping)
        self._options = options.rewritten(lambda expression: ufl.replace(expression, mapping))
        self._bcs = [bc_with_value(bc, ufl.zero(bc.function_space().value_shape)) for bc in equation.bcs]
        self._solvers: dict[bool, Any] = {}
        self._assembled: set[bool] = set()
        self._used: set[bool] = set()
        self._iterates = options.Jp is not None
        self._probe: SymmetryProbe | None = None
        self._has_failed = False

    @no_annotations
    def move_to(self, given: StepInputs, u: Array) -> None:
        if self._has_failed:  # PETSc cannot use a factorization again that has broken down.
            for solver in self._solvers.values():
                free_matrices(solver)
            self._solvers.clear()
            self._probe = None
        self._point = given, u
        self._has_failed = True  # Until the set-up has ended.
        values = given.with_value(self._equation.state, u).values
        for ours, own in self._copies.items():
            own.set(values[ours])
        self._clock.set(given.time_level)
        self._assembled.clear()
        self._equation.solve_timer.count_matrix()
        ksp = self._solver(False).snes.ksp
        if self._probe is None:
            matrix = ksp.getOperators()[0]
            if self._equation.space.numbers:
                # In Firedrake 2026.10, the transpose of an assembled row of a number acts only on the first rank,
                # and overwrites the products of the other blocks.
                matrix = fd.assemble(self._jacobian, bcs=self._bcs, mat_type="matfree").petscmat
            self._probe = SymmetryProbe(matrix, self._equation.fields)
            self._times = MatrixProduct(matrix)
        self.symmetric = self._probe.inspect()[0]
        self.direct = ksp.getType() == "preonly"
        self._has_failed = False

    @no_annotations
    def times(self, vector: Array, transposed: bool) -> Array:
        return self._times(vector, transposed)

    @no_annotations
    def solve(self, right: Array, transposed: bool) -> Array:
        transposed = transposed and not self.symmetric
        try:
            solver = self._solver(transposed)
            with ready_to_solve(solver):
                return ksp_solve(solver.snes.ksp, right, partial(self._timing, transposed))
        except SolveError:
            self._has_failed = True
            raise

    def fall_back(self) -> LinearSolver:
        """Wrap a direct solver in a Krylov method. For one that iterates already, return one from ``make_fallback``.

        A factor that is not the Jacobian's, such as Cholesky's of an unsymmetric matrix, still preconditions.
        """
        if not self.direct:
            fallback = self._make_fallback()
            fallback.move_to(*self._point)
            return fallback
        self._iterates = True
        self.direct = False
        for solver in self._solvers.values():
            tighten_tolerances(solver.snes.ksp, iterate=True)
        return self

    def release_memory(self) -> None:
        """Keep everything, since the next preconditioner is made from the parts of this one."""

    def _timing(self, transposed: bool) -> AbstractContextManager[None]:
        """Return the context that times a solve. A solver's first is not timed, as it may compile kernels."""
        is_first = transposed not in self._used
        self._used.add(transposed)
        return nullcontext() if is_first else self._equation.solve_timer.solving()

    @no_annotations
    def _solver(self, transposed: bool) -> Any:
        """Return Firedrake's solver for J_u or its transpose, assembled and set up at the current point."""
        if transposed not in self._solvers:
            self._solvers[transposed] = self._make_solver(transposed)
        solver = self._solvers[transposed]
        if transposed not in self._assembled:
            solver.invalidate_jacobian()
            try:
                solver.solve()  # With a right-hand side of zero this only assembles and sets up.
            except fd.ConvergenceError as error:
                raise SolveError("a linear solve failed: " + " ".join(str(error).split())) from None
            self._assembled.add(transposed)
        return solver

    def _make_solver(self, transposed: bool) -> Any:
        """Return a new ``LinearVariationalSolver`` for J_u or its transpose, with tightened tolerances."""
        options = self._options
        state = self._copies[self._equation.state]
        a = self._jacobian
        aP = options.Jp
        keywords = options.keywords(options.linear)
        if transposed:
            a = fd.adjoint(a)
            aP = None if aP is None else fd.adjoint(aP)
            keywords["nullspace"] = options.transpose_nullspace or options.nullspace
            keywords["transpose_nullspace"] = options.nullspace
        keywords["appctx"]["state"] = state.function
        zero = fd.Cofunction(state.space.V.dual())
        unknown = fd.Function(state.space.V)
        problem = fd.LinearVariationalProblem(a, zero, unknown, self._bcs, aP, constant_jacobian=True)
        solver = fd.LinearVariationalSolver(problem, **keywords)
        solver.snes.setType("ksponly")
        tighten_tolerances(solver.snes.ksp, self._iterates)
        return solver


def tighten_tolerances(ksp: Any, iterate: bool = False) -> None:
    """Make ``ksp`` accurate enough for derivatives, which, unlike Newton's method, forgive no rough solve.

    A factorization is left alone, unless ``iterate`` asks for a Krylov method around it.
    """
    if ksp.getType() == "preonly":
        if not iterate and ksp.getPC().getType() in ("lu", "cholesky"):
            return
        ksp.setType("fgmres")
    rtol, _, _, iterations = ksp.getTolerances()
    ksp.setTolerances(rtol=min(rtol, RELATIVE_TOLERANCE), atol=1e-200, max_it=max(iterations, MIN_ITERATION_LIMIT))
    ksp.setConvergenceTest(None)
    if ksp.getNormType() == PETSc.KSP.NormType.NONE:
        ksp.setNormType(PETSc.KSP.NormType.DEFAULT)
    ksp.setInitialGuessNonzero(False)


def ksp_solve(ksp: Any, right: Array, timing: Callable[[], AbstractContextManager[None]] = nullcontext) -> Array:
    """Return the solution by ``ksp`` for a vector or for columns. Each iterative solve runs inside ``timing``."""
    if right.ndim == 2:
        if ksp.getType() == "preonly":
            return solve_block(ksp, right)
        return np.array([ksp_solve(ksp, column, timing) for column in right.T]).T
    x, b = ksp.getOperators()[0].createVecs()
    try:
        b.array_w[:] = right
        with timing():
            ksp.solve(b, x)
        reason = ksp.getConvergedReason()
        if reason < 0 and reason not in TOLERATED_REASONS:
            names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
            raise SolveError(f"a linear solve failed: {names.get(reason, reason)}")
        return x.array_r.copy()
    finally:
        x.destroy()
        b.destroy()
