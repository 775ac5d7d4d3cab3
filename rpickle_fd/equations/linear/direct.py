"""The cheapest of PETSc's factorizations that suits a matrix, and safer ones to fall back on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...arrays import Array, stream
from ...errors import SolveError
from ...spaces.fields import Fields
from ...spaces.space import Space
from ..variables import Given
from .nullspace import Gauge

SINGULAR = "the PDE's Jacobian is singular or NaN: is a boundary condition or a nullspace missing?"

#: By the mesh's dimension, the most entries of a matrix whose factors fill in little.
LIGHT_ENTRIES = {1: np.inf, 2: 250_000, 3: 20_000}
#: A matrix is symmetric if each block of it differs from its mirror image by this share of its own size.
ASYMMETRY = 1e-12


class Method(NamedTuple):
    kind: str
    package: str


class Factorization:
    """Factors one PETSc ``matrix`` whenever its entries have changed. Symbolic factorizations are kept.

    Right-hand sides are this rank's rows of a vector, or of the columns of a matrix. ``pivots`` is whether a matrix
    that is not symmetric needs pivoting, as that of a mixed space may.
    """

    def __init__(self, matrix: Any, fields: Fields, pivots: bool, dimension: int) -> None:
        self._light = matrix.getInfo()["nz_used"] <= LIGHT_ENTRIES.get(dimension, 0)
        self._matrix = matrix
        self._fields = fields
        self._pivots = pivots
        self._probe = SymmetryProbe(matrix, fields)
        self._solvers: dict[Method, Any] = {}
        self._x, self._b = matrix.createVecs()

    def factor(self) -> None:
        self.symmetric, positive = self._probe.inspect()
        self._untried = self._methods(positive)
        if not self.fall_back():
            raise SolveError(SINGULAR)

    def fall_back(self) -> bool:
        """Factor by the next method that does not break down, if there is one."""
        while self._untried:
            method = self._untried.pop(0)
            if method not in self._solvers:
                self._solvers[method] = self._created(method)
            ksp = self._solvers[method]
            ksp.setUp()
            if not self._fields.comm.allreduce(ksp.getPC().getFailedReason() != 0, MPI.LOR):
                self.method = method
                self._ksp = ksp
                return True
            self._solvers.pop(method).destroy()
        return False

    def solve(self, right: Array, transposed: bool = False) -> Array:
        transposed = transposed and self.method.kind == "lu"
        if right.ndim == 2:
            return solve_block(self._ksp, right, transposed)
        self._b.array_w[:] = right
        (self._ksp.solveTranspose if transposed else self._ksp.solve)(self._b, self._x)
        return self._x.array_r.copy()

    def _methods(self, positive: bool) -> list[Method]:
        """PETSc's own factors solve the fastest, but are slow to make if they fill in, and do not pivot."""
        kind = "cholesky" if self.symmetric else "lu"
        methods = []
        if self._fields.comm.size == 1 and positive:
            if self._light and (self.symmetric or not self._pivots):
                methods.append(Method(kind, "petsc"))
            if self.symmetric and PETSc.Sys.hasExternalPackage("suitesparse"):
                methods.append(Method(kind, "cholmod"))
        if self.symmetric:
            methods.append(Method(kind, "mumps"))
        return [*methods, Method("lu", "mumps")]

    def _created(self, method: Method) -> Any:
        ksp = PETSc.KSP().create(self._matrix.comm)
        ksp.setOperators(self._matrix)
        ksp.setType("preonly")
        pc = ksp.getPC()
        pc.setType(method.kind)
        pc.setFactorSolverType(method.package)
        if method.package == "petsc":
            pc.setFactorOrdering("amd" if PETSc.Sys.hasExternalPackage("suitesparse") else "nd")
            pc.setFactorPivot(zeropivot=1e-300)  # The default is absolute, and so depends on the units.
        if method.package == "mumps":
            pc.setFactorSetUpSolverType()
            pc.getFactorMatrix().setMumpsIcntl(14, 200)  # Room for the fill that pivoting adds.
        return ksp


class Product:
    """Multiplies this rank's rows of a vector by a PETSc ``matrix``, or by its transpose."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix
        self._vector, self._result = matrix.createVecs()

    def __call__(self, vector: Array, transposed: bool = False) -> Array:
        self._vector.array_w[:] = vector
        (self._matrix.multTranspose if transposed else self._matrix.mult)(self._vector, self._result)
        return self._result.array_r.copy()


class SymmetryProbe:
    """Compares a ``matrix`` with its transpose, block by block of ``fields``, so that their units play no part."""

    def __init__(self, matrix: Any, fields: Fields) -> None:
        self._matrix = matrix
        self._fields = fields
        self._times = Product(matrix)
        self._probe = stream(0, "symmetry", fields.comm.rank).random(len(fields.labels))
        self._diagonal = matrix.createVecLeft()

    def inspect(self) -> tuple[bool, bool]:
        """Whether the matrix is symmetric, and whether its diagonal is positive. Collective."""
        fields = self._fields
        finite = True
        symmetric = True
        diagonal = self._diagonal_or_like()
        for field in range(fields.count):
            own = fields.labels == field
            forward = self._times(self._probe * own)
            backward = self._times(self._probe * own, transposed=True)
            # Terms may cancel in a row. The diagonal says how large they are, or off it the rest of the block.
            size = np.abs(forward) + np.abs(diagonal) * own
            if fields.count > 1:
                size += fields.norms(forward)[fields.labels] * ~own
            finite = finite and np.isfinite(size).all()
            symmetric = symmetric and finite and (np.abs(forward - backward) <= ASYMMETRY * size).all()
        flags = np.array([finite, symmetric, (diagonal > 0).all()])
        fields.comm.Allreduce(MPI.IN_PLACE, flags, MPI.LAND)
        if not flags[0]:
            raise SolveError(SINGULAR)
        return bool(flags[1]), bool(flags[2])

    def _diagonal_or_like(self) -> Array:
        """Not every matrix-free operator has one. In a product with mixed signs, a row's terms do not cancel either."""
        if self._matrix.getType() != "python":
            return self._matrix.getDiagonal(self._diagonal).array_r.copy()
        like = np.zeros(len(self._probe))
        for field in range(self._fields.count):
            own = self._fields.labels == field
            like[own] = self._times((self._probe - 0.5) * own)[own]
        return like


def solve_block(ksp: Any, right: Array, transposed: bool = False) -> Array:
    """Solve for all the columns of ``right`` in one sweep through the factors."""
    right, result = np.asfortranarray(right, dtype=float), np.empty(right.shape, order="F")
    sizes = (len(right), ksp.getOperators()[0].getSize()[0]), (None, right.shape[1])
    B, X = (PETSc.Mat().createDense(sizes, array=a.reshape(-1, order="F"), comm=ksp.comm) for a in (right, result))
    try:
        (ksp.matSolveTranspose if transposed else ksp.matSolve)(B, X)
    finally:
        B.destroy()
        X.destroy()
    return result


class DirectSolver:
    """The :class:`LinearSolver` of users who gave no options. It factors its own copy of what ``assemble`` gives."""

    direct = True

    def __init__(
        self, assemble: Callable[[Given, Array], Any], space: Space, fields: Fields, gauge: Gauge | None
    ) -> None:
        self._assemble = assemble
        self._space = space
        self._fields = fields
        self._gauge = gauge
        self._matrix: Any = None

    def move_to(self, given: Given, u: Array) -> None:
        assembled = self._assemble(given, u)
        if self._matrix is None:
            self._allocate(assembled)
        assembled.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if self._gauge is not None:
            assembled.copy(self._pinned, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self._pinned.zeroRowsColumns(self._gauge.global_pins, 1.0)
        self._factorization.factor()
        self.symmetric = self._factorization.symmetric

    def times(self, vector: Array, transposed: bool) -> Array:
        return self._times(vector, transposed)

    def solve(self, right: Array, transposed: bool) -> Array:
        if self._gauge is not None:
            right = right.copy()
            right[self._gauge.pins] = 0.0
        return self._factorization.solve(right, transposed)

    def fall_back(self) -> bool:
        return self._factorization.fall_back()

    def _allocate(self, like: Any) -> None:
        self._matrix = like.duplicate()
        self._pinned = self._matrix if self._gauge is None else like.duplicate()
        self._pinned.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._times = Product(self._matrix)
        mixed = len(self._space.blocks) > 1
        dimension = self._space.mesh.topological_dimension
        self._factorization = Factorization(self._pinned, self._fields, mixed, dimension)
