"""Solvers for the PDE's Jacobian J_u at one point. Each can be moved to another point, and keeps what it can."""

import copy
import weakref
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from firedrake import dmhooks
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import no_annotations

from ..arrays import Array, Operator
from ..errors import SolveError
from ..options import inserted_options
from .direct import DirectSolver, inspected, solve_block
from .forms import Assembler
from .space import Space

#: Iterative solves are at least this accurate. A step's digits are lost in proportion to the data's precision.
RELATIVE_TOLERANCE = 1e-10


class LinearSolver(Protocol):
    def move_to(self, y: Array, u: Array) -> None: ...

    def solve(self, right: Array, transposed: bool = False) -> Array:
        """J_u⁻¹ or its transpose times this rank's rows of a vector, or of the columns of a matrix."""


class Lease:
    """The use of a pool's solver, for as long as this object lives."""

    def __init__(self, solver: LinearSolver) -> None:
        self.solve = solver.solve


class Pool:
    """As many solvers as there are points in use at once, so that symbolic work is done that many times only."""

    def __init__(self, make: Callable[[], LinearSolver], comm: MPI.Comm) -> None:
        self._make, self._comm = make, comm
        self.solvers: list[LinearSolver] = []
        self._leases: list[weakref.ref[Lease]] = []

    def at(self, y: Array, u: Array) -> Lease:
        idle = np.array([lease() is None for lease in self._leases] + [True])
        self._comm.Allreduce(MPI.IN_PLACE, idle, MPI.LAND)  # Ranks collect their garbage at different times.
        if (index := int(np.argmax(idle))) == len(self.solvers):
            self.solvers.append(self._make())
        lease = Lease(self.solvers[index])
        self._leases[index : index + 1] = [weakref.ref(lease)]
        self.solvers[index].move_to(y, u)
        return lease


class DefaultSolver:
    """Assembles the form ``jacobian`` after ``move`` has set its coefficients, and factors it."""

    def __init__(self, jacobian: Any, bcs: list[Any], space: Space, move: Callable[[Array, Array], None]) -> None:
        self._assemble, self._space, self._move = Assembler(jacobian, bcs=bcs, mat_type="aij"), space, move
        self.direct: DirectSolver | None = None

    def move_to(self, y: Array, u: Array) -> None:
        self._move(y, u)
        matrix = self._assemble().petscmat
        space = self._space
        self.direct = self.direct or DirectSolver(
            matrix, space.comm, len(space.blocks) > 1, space.mesh.topological_dimension
        )
        self.direct.factor()

    def solve(self, right: Array, transposed: bool = False) -> Array:
        assert self.direct is not None
        return self.direct.solve(right, transposed)


class UsersSolver:
    """Firedrake's linear solvers with the user's options, so that any preconditioner of a ``solve`` works here.

    It has its own copies of the ``fields``, which a matrix-free operator reads at every product.
    """

    @no_annotations
    def __init__(
        self,
        jacobian: Any,
        bcs: list[Any],
        fields: tuple[Any, Any],
        spaces: tuple[Space, Space],
        parameters: Mapping[str, Any],
        prefix: str | None,
    ) -> None:
        self._fields, self._spaces = [field.copy(deepcopy=True) for field in fields], spaces
        self._jacobian = ufl.replace(jacobian, dict(zip(fields, self._fields, strict=True)))
        self._bcs = [
            copy.copy(bc) for bc in bcs
        ]  # A copy keeps the nodes of a subclass, such as one that pins a value.
        for bc in self._bcs:
            bc.homogenize()
        self._options = {"solver_parameters": dict(parameters), "options_prefix": prefix}
        self._solvers: dict[bool, Any] = {}
        self._current: set[bool] = set()

    def move_to(self, y: Array, u: Array) -> None:
        for space, values, field in zip(self._spaces, (y, u), self._fields, strict=True):
            space.scatter(values, field)
        self._current.clear()
        self._symmetric = inspected(self._solver(False).snes.ksp.getOperators()[0], self._spaces[1].comm)[0]

    @no_annotations
    def solve(self, right: Array, transposed: bool = False) -> Array:
        solver = self._solver(transposed and not self._symmetric)
        ksp = solver.snes.ksp
        with solver.inserted_options(), dmhooks.add_hooks(solver.snes.getDM(), solver, appctx=solver._ctx):
            return solve_with(ksp, right)

    @no_annotations
    def _solver(self, transposed: bool) -> Any:
        if transposed not in self._solvers:
            V, form = self._spaces[1].V, fd.adjoint(self._jacobian) if transposed else self._jacobian
            problem = fd.LinearVariationalProblem(
                form, fd.Cofunction(V.dual()), fd.Function(V), self._bcs, constant_jacobian=True
            )
            self._solvers[transposed] = fd.LinearVariationalSolver(problem, **self._options)
            self._solvers[transposed].snes.setType("ksponly")
            tighten(self._solvers[transposed].snes.ksp)
        solver = self._solvers[transposed]
        if transposed not in self._current:
            solver.invalidate_jacobian()
            try:
                solver.solve()  # With a right-hand side of zero this only assembles and sets up.
            except fd.ConvergenceError as error:
                raise SolveError("a linear solve failed: " + " ".join(str(error).split())) from None
            self._current.add(transposed)
        return solver


class TapedSolver:
    """For a Jacobian from the tape, whole on every rank. ``jacobian`` gives it and a sparse matrix that is close."""

    def __init__(self, jacobian: Callable[[Array, Array], tuple[Operator, sp.csr_matrix]]) -> None:
        self._jacobian = jacobian

    def move_to(self, y: Array, u: Array) -> None:
        self._operator, near = self._jacobian(y, u)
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
