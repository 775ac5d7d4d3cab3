"""The linear solver for users who gave no options: the cheapest of PETSc's factorizations that suits the matrix."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...arrays import Array, stream
from ...errors import SolveError

SINGULAR = "the PDE's Jacobian is singular or NaN: is a boundary condition or a nullspace missing?"

#: By the mesh's dimension, the most entries of a matrix whose factors fill in little.
LIGHT_ENTRIES = {1: np.inf, 2: 250_000, 3: 20_000}


class DirectSolver:
    """Factors one PETSc ``matrix`` whenever its entries have changed. Symbolic factorizations are kept.

    Right-hand sides are this rank's rows of a vector, or of the columns of a matrix.
    """

    def __init__(self, matrix: Any, comm: MPI.Comm, mixed: bool, dimension: int) -> None:
        self._light = matrix.getInfo()["nz_used"] <= LIGHT_ENTRIES.get(dimension, 0)
        self._matrix, self._comm, self._mixed = matrix, comm, mixed
        self._solvers: dict[tuple[str, str], Any] = {}
        self._x, self._b = matrix.createVecs()

    def factor(self) -> None:
        self.symmetric, positive = inspected(self._matrix, self._comm)
        for method in self._methods(positive):
            self.method = method
            if self.method not in self._solvers:
                self._solvers[self.method] = self._created(*self.method)
            self._ksp = self._solvers[self.method]
            self._ksp.setUp()
            if not self._comm.allreduce(self._ksp.getPC().getFailedReason() != 0, MPI.LOR):
                return
            self._solvers.pop(self.method).destroy()
        raise SolveError(SINGULAR)

    def solve(self, right: Array, transposed: bool = False) -> Array:
        transposed = transposed and not self.symmetric
        if right.ndim == 2:
            return solve_block(self._ksp, right, transposed)
        self._b.array_w[:] = right
        (self._ksp.solveTranspose if transposed else self._ksp.solve)(self._b, self._x)
        return self._x.array_r.copy()

    def _methods(self, positive: bool) -> Iterator[tuple[str, str]]:
        """PETSc's own factors solve the fastest, but are slow to make if they fill in, and do not pivot."""
        kind = "cholesky" if self.symmetric else "lu"
        if self._comm.size == 1 and positive:
            if self._light and (self.symmetric or not self._mixed):
                yield kind, "petsc"
            if self.symmetric and PETSc.Sys.hasExternalPackage("suitesparse"):
                yield kind, "cholmod"
        yield kind, "mumps"

    def _created(self, kind: str, package: str) -> Any:
        ksp = PETSc.KSP().create(self._matrix.comm)
        ksp.setOperators(self._matrix)
        ksp.setType("preonly")
        pc = ksp.getPC()
        pc.setType(kind)
        pc.setFactorSolverType(package)
        if package == "petsc":
            pc.setFactorOrdering("amd" if PETSc.Sys.hasExternalPackage("suitesparse") else "nd")
            pc.setFactorPivot(zeropivot=1e-300)  # The default is absolute, and so depends on the units.
        if package == "mumps":
            pc.setFactorSetUpSolverType()
            pc.getFactorMatrix().setMumpsIcntl(14, 200)  # Room for the fill that pivoting adds.
        return ksp


def inspected(matrix: Any, comm: MPI.Comm) -> tuple[bool, bool]:
    """Whether ``matrix`` is symmetric, judged row by row so that units do not matter, and its diagonal positive."""
    probe, forward = matrix.createVecs()
    backward, diagonal = forward.duplicate(), matrix.getDiagonal()
    probe.array_w[:] = stream(0, "symmetry", comm.rank).random(probe.getLocalSize())
    matrix.mult(probe, forward)
    matrix.multTranspose(probe, backward)
    gap, size = np.abs(forward.array_r - backward.array_r), np.abs(forward.array_r) + np.abs(diagonal.array_r)
    flags = np.array([np.isfinite(size).all(), (gap <= 1e-10 * size).all(), (diagonal.array_r > 0).all()])
    for vector in (probe, forward, backward, diagonal):
        vector.destroy()
    comm.Allreduce(MPI.IN_PLACE, flags, MPI.LAND)
    if not flags[0]:
        raise SolveError(SINGULAR)
    return bool(flags[1]), bool(flags[2])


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
