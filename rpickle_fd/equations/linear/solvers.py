"""Solvers for the PDE's Jacobian J_u at one point. Each can be moved to another point, and keeps what it can."""

import copy
import weakref
from collections.abc import Callable
from typing import Any, Protocol

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from firedrake import dmhooks
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import no_annotations

from ...arrays import Array, Operator
from ...errors import SolveError
from ...options import inserted_options
from ..forms import Assembler
from ..solver_options import SolverOptions
from ..variables import Variables
from .direct import DirectSolver, inspected, solve_block
from .nullspace import Gauge

#: Iterative solves are at least this accurate. A step's digits are lost in proportion to the data's precision.
RELATIVE_TOLERANCE = 1e-10


class LinearSolver(Protocol):
    symmetric: bool

    def move_to(self, p: Array, u: Array) -> None: ...

    def solve(self, right: Array, transposed: bool = False) -> Array:
        """J_u⁻¹ or its transpose times this rank's rows of a vector, or of the columns of a matrix."""


class Lease:
    """The use of a pool's solver, for as long as this object lives."""

    def __init__(self, solver: LinearSolver, gauge: Gauge | None) -> None:
        self._solver, self._gauge = solver, gauge

    def solve(self, right: Array, transposed: bool = False) -> Array:
        solver, gauge = self._solver, self._gauge
        if gauge is None:
            return solver.solve(right, transposed)
        solution = solver.solve(gauge.before(right, transposed, solver.symmetric), transposed)
        return gauge.after(solution, transposed, solver.symmetric)


class Pool:
    """As many solvers as there are points in use at once, so that symbolic work is done that many times only."""

    def __init__(self, make: Callable[[], LinearSolver], comm: MPI.Comm, gauge: Gauge | None) -> None:
        self._make, self._comm, self._gauge = make, comm, gauge
        self.solvers: list[LinearSolver] = []
        self._idle = bytearray()

    def at(self, p: Array, u: Array) -> Lease:
        idle = np.frombuffer(bytes(self._idle) + b"\1", dtype=bool).copy()
        self._comm.Allreduce(MPI.IN_PLACE, idle, MPI.LAND)  # Ranks collect their garbage at different times.
        if (index := int(np.argmax(idle))) == len(self.solvers):
            self.solvers.append(self._make())
            self._idle.append(False)
        lease, self._idle[index] = Lease(self.solvers[index], self._gauge), False
        weakref.finalize(lease, self._idle.__setitem__, index, True)
        self.solvers[index].move_to(p, u)
        return lease


class DefaultSolver:
    """Factors its own copy of what ``assemble`` gives for the ``variables``."""

    def __init__(self, assemble: Assembler, variables: Variables, gauge: Gauge | None) -> None:
        self._assemble, self._variables, self._gauge = assemble, variables, gauge
        self._matrix: Any = None

    def move_to(self, p: Array, u: Array) -> None:
        self._variables.set(p, u)
        assembled, space = self._assemble().petscmat, self._variables.state.space
        if self._matrix is None:
            self._matrix = assembled.duplicate()
            self._matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            self._direct = DirectSolver(
                self._matrix, space.comm, len(space.blocks) > 1, space.mesh.topological_dimension
            )
        assembled.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if self._gauge is not None:
            self._matrix.zeroRowsColumns(self._gauge.global_pins, 1.0)
        self._direct.factor()
        self.symmetric = self._direct.symmetric

    def solve(self, right: Array, transposed: bool = False) -> Array:
        if self._gauge is not None:
            right[self._gauge.pins] = 0.0
        return self._direct.solve(right, transposed)


class UsersSolver:
    """Firedrake's linear solvers with the user's options, so that any preconditioner of a ``solve`` works here.

    It has its own copies of the ``variables``, which a matrix-free operator reads at every product.
    """

    @no_annotations
    def __init__(self, jacobian: Any, bcs: list[Any], variables: Variables, options: SolverOptions) -> None:
        self._variables, mapping = variables.copy()
        self._jacobian = ufl.replace(jacobian, mapping)
        self._options = options.rewritten(lambda expression: ufl.replace(expression, mapping))
        self._bcs = [copy.copy(bc) for bc in bcs]
        for bc in self._bcs:
            bc.set_value(ufl.zero(bc.function_space().value_shape))
        self._solvers: dict[bool, Any] = {}
        self._current: set[bool] = set()

    def move_to(self, p: Array, u: Array) -> None:
        self._variables.set(p, u)
        self._current.clear()
        matrix = self._solver(False).snes.ksp.getOperators()[0]
        self.symmetric = inspected(matrix, self._variables.state.space.comm)[0]

    @no_annotations
    def solve(self, right: Array, transposed: bool = False) -> Array:
        solver = self._solver(transposed and not self.symmetric)
        with solver.inserted_options(), dmhooks.add_hooks(solver.snes.getDM(), solver, appctx=solver._ctx):
            return solve_with(solver.snes.ksp, right)

    @no_annotations
    def _solver(self, transposed: bool) -> Any:
        if transposed not in self._solvers:
            self._solvers[transposed] = self._created(transposed)
        solver = self._solvers[transposed]
        if transposed not in self._current:
            solver.invalidate_jacobian()
            try:
                solver.solve()  # With a right-hand side of zero this only assembles and sets up.
            except fd.ConvergenceError as error:
                raise SolveError("a linear solve failed: " + " ".join(str(error).split())) from None
            self._current.add(transposed)
        return solver

    def _created(self, transposed: bool) -> Any:
        options, V = self._options, self._variables.state.space.V
        a, aP, keywords = self._jacobian, options.Jp, options.keywords(options.linear)
        if transposed:
            a, aP = fd.adjoint(a), None if aP is None else fd.adjoint(aP)
            keywords |= {"nullspace": options.transpose_nullspace or options.nullspace}
            keywords |= {"transpose_nullspace": options.nullspace}
        keywords["appctx"]["state"] = self._variables.state.function
        zero, unknown = fd.Cofunction(V.dual()), fd.Function(V)
        problem = fd.LinearVariationalProblem(a, zero, unknown, self._bcs, aP, constant_jacobian=True)
        solver = fd.LinearVariationalSolver(problem, **keywords)
        solver.snes.setType("ksponly")
        tighten(solver.snes.ksp)
        return solver


class TapedSolver:
    """For a Jacobian from the tape, whole on every rank. ``jacobian`` gives it and a sparse matrix that is close."""

    def __init__(self, jacobian: Callable[[Array, Array], tuple[Operator, sp.csr_matrix]]) -> None:
        self._jacobian, self.symmetric = jacobian, False

    def move_to(self, p: Array, u: Array) -> None:
        self._operator, near = self._jacobian(p, u)
        near.sort_indices()
        csr = near.indptr.astype(PETSc.IntType), near.indices.astype(PETSc.IntType), near.data
        self._near = DirectSolver(
            PETSc.Mat().createAIJ(near.shape, csr=csr, comm=PETSc.COMM_SELF), MPI.COMM_SELF, True, 2
        )
        self._near.factor()

    def solve(self, right: Array, transposed: bool = False) -> Array:
        if sp.issparse(self._operator):
            return self._near.solve(right, transposed)
        shell = _Shell(self._operator.T if transposed else self._operator, lambda b: self._near.solve(b, transposed))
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
            tighten(ksp)
            return solve_with(ksp, right)
        finally:
            ksp.destroy()
            matrix.destroy()


class _Shell:
    """An operator and its preconditioner, as PETSc's ``python`` types call them."""

    def __init__(self, operator: Operator, precondition: Callable[[Array], Array]) -> None:
        self._operator, self._precondition = operator, precondition

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        y.array_w[:] = self._operator @ x.array_r.copy()

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        y.array_w[:] = self._precondition(x.array_r)


def tighten(ksp: Any) -> None:
    """Newton's method forgives a rough linear solve. A derivative does not."""
    if ksp.getType() == "preonly" and ksp.getPC().getType() not in ("lu", "cholesky"):
        ksp.setType("fgmres")
    ksp.setTolerances(rtol=min(ksp.getTolerances()[0], RELATIVE_TOLERANCE), atol=1e-200)
    ksp.setInitialGuessNonzero(False)


def solve_with(ksp: Any, right: Array) -> Array:
    if right.ndim == 2:
        if ksp.getType() == "preonly":
            return solve_block(ksp, right)
        return np.array([solve_with(ksp, column) for column in right.T]).T
    x, b = ksp.getOperators()[0].createVecs()
    try:
        b.array_w[:] = right
        ksp.solve(b, x)
        if (reason := ksp.getConvergedReason()) < 0:
            names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
            raise SolveError(f"a linear solve failed: {names.get(reason, reason)}")
        return x.array_r.copy()
    finally:
        x.destroy()
        b.destroy()
