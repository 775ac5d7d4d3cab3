"""Direct solves, by the cheapest factorization that suits a matrix, with safer ones to fall back on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from rpickle_fd.forward.forms.variables import StepInputs
from rpickle_fd.forward.spaces.fields import FieldPartition
from rpickle_fd.linalg.aij import entries_of
from rpickle_fd.linalg.factor import SparseLDU
from rpickle_fd.linalg.fronts import fronts_of
from rpickle_fd.runtime.arrays import Array, random_stream
from rpickle_fd.runtime.errors import SolveError
from .nullspace import NullspaceProjector

SINGULAR = "the PDE's Jacobian is singular or NaN: is a boundary condition or a nullspace missing?"

#: A matrix is symmetric if each block differs from its transpose by at most this fraction of its size.
ASYMMETRY = 1e-12
#: An idle solver keeps the memory of a factor with up to this many entries.
IDLE_ENTRIES = 10_000_000
#: PETSc's names for the analysis and the factoring of a matrix that is symmetric, and of one that is not.
EVENTS = {True: ("MatCholFctrSym", "MatCholFctrNum"), False: ("MatLUFactorSym", "MatLUFactorNum")}


class Factorization:
    """Factors one PETSc ``matrix`` whenever its entries have changed, and keeps the symbolic factorizations.

    The methods are, in order: our own without pivoting, MUMPS's Cholesky, and MUMPS's LU. Right-hand sides are this
    rank's rows of a vector, or of the columns of a matrix.
    """

    def __init__(self, matrix: Any, fields: FieldPartition) -> None:
        self._matrix = matrix
        self._is_split = fields.comm.size > 1
        self._probe = SymmetryProbe(matrix, fields)
        self._methods: dict[tuple[type, bool], _UnpivotedFactor | _MumpsFactor] = {}

    def factor(self) -> None:
        """Factor the matrix as it stands, or raise :class:`SolveError` if every method breaks down."""
        self.symmetric, has_diagonal = self._probe.inspect()
        self._untried: list[tuple[type, bool]] = [(_MumpsFactor, False)]
        if self.symmetric:
            self._untried.append((_MumpsFactor, True))
        if has_diagonal and not self._is_split:
            self._untried.append((_UnpivotedFactor, self.symmetric))
        if not self.fall_back():
            raise SolveError(SINGULAR)

    def fall_back(self) -> bool:
        """Factor by the next method that does not break down, and return whether there was one."""
        while self._untried:
            kind, symmetric = key = self._untried.pop()
            if key not in self._methods:
                self._methods[key] = kind(self._matrix, symmetric)
            if self._methods[key].factor():
                self._method = self._methods[key]
                return True
            del self._methods[key]
        return False

    def solve(self, right: Array, transposed: bool = False) -> Array:
        return self._method.solve(right, transposed and not self.symmetric)

    def release_memory(self) -> None:
        """Let the factors give up memory until the matrix is factored again. Not collective."""
        for method in self._methods.values():
            method.release_memory()


class _UnpivotedFactor:
    """The package's own sparse LDU factor, for one rank. PETSc's log counts its work with that of PETSc's."""

    def __init__(self, matrix: Any, symmetric: bool) -> None:
        self._matrix = matrix
        self._symmetric = symmetric
        analysis, self._event = map(PETSc.Log.Event, EVENTS[symmetric])
        with analysis:
            self._fronts = fronts_of(*matrix.getValuesCSR()[:2])
        self._factor = SparseLDU(self._fronts)

    def factor(self) -> bool:
        """Factor the matrix, and return False if that breaks down."""
        with self._event:
            return self._factor.factorize(entries_of(self._matrix, self._fronts.matrix_entries), self._symmetric)

    def solve(self, right: Array, transposed: bool) -> Array:
        return self._factor.solve(right, transposed)

    def release_memory(self) -> None:
        """Drop a large factor, but keep its symbolic analysis."""
        if self._fronts.entries > IDLE_ENTRIES:
            self._factor = SparseLDU(self._fronts)


class _MumpsFactor:
    """A factor by MUMPS, which pivots and takes a matrix that is split over ranks."""

    def __init__(self, matrix: Any, symmetric: bool) -> None:
        self._comm = matrix.comm.tompi4py()
        self._x, self._b = matrix.createVecs()
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOperators(matrix)
        self._ksp.setType("preonly")
        pc = self._ksp.getPC()
        pc.setType("cholesky" if symmetric else "lu")
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        pc.getFactorMatrix().setMumpsIcntl(14, 200)  # Room for the fill that pivoting adds.

    def factor(self) -> bool:
        """Factor the matrix, and return False if that breaks down on any rank."""
        self._ksp.setUp()
        if not self._comm.allreduce(self._ksp.getPC().getFailedReason() != 0, MPI.LOR):
            return True
        self._ksp.destroy()
        return False

    def solve(self, right: Array, transposed: bool) -> Array:
        if right.ndim == 2:
            return solve_block(self._ksp, right, transposed)
        self._b.array_w[:] = right
        (self._ksp.solveTranspose if transposed else self._ksp.solve)(self._b, self._x)
        return self._x.array_r.copy()

    def release_memory(self) -> None:
        """Keep the factor, since MUMPS would drop its symbolic analysis with it."""


class MatrixProduct:
    """Multiplies this rank's rows of a vector by a PETSc ``matrix``, or by its transpose."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix
        self._vector, self._result = matrix.createVecs()

    def __call__(self, vector: Array, transposed: bool = False) -> Array:
        self._vector.array_w[:] = vector
        (self._matrix.multTranspose if transposed else self._matrix.mult)(self._vector, self._result)
        return self._result.array_r.copy()


class SymmetryProbe:
    """Tests a ``matrix`` for symmetry with random vectors, field by field so that units play no part."""

    def __init__(self, matrix: Any, fields: FieldPartition) -> None:
        self._matrix = matrix
        self._fields = fields
        self._times = MatrixProduct(matrix)
        self._probe = random_stream(0, "symmetry", fields.comm.rank).random(len(fields.labels))
        self._diagonal = matrix.createVecLeft()

    def inspect(self) -> tuple[bool, bool]:
        """Return whether the matrix is symmetric, and whether its diagonal has no zero. Collective."""
        fields = self._fields
        finite = True
        symmetric = True
        diagonal = self._diagonal_scale()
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
        flags = np.array([finite, symmetric, diagonal.all()])
        fields.comm.Allreduce(MPI.IN_PLACE, flags, MPI.LAND)
        if not flags[0]:
            raise SolveError(SINGULAR)
        return bool(flags[1]), bool(flags[2])

    def _diagonal_scale(self) -> Array:
        """Return the diagonal, or numbers of its size for a matrix-free operator, which may not offer one.

        In a product with a vector of mixed signs, a row's terms do not cancel.
        """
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


@dataclass(eq=False)
class DirectSolver:
    """The :class:`LinearSolver` for users who gave no options. It factors a copy of what ``assemble`` returns.

    With a ``projector``, some rows and columns are pinned to make the matrix regular.
    """

    assemble: Callable[[StepInputs, Array], Any]
    fields: FieldPartition
    projector: NullspaceProjector | None
    direct = True
    _matrix: Any = None

    def move_to(self, given: StepInputs, u: Array) -> None:
        assembled = self.assemble(given, u)
        if self._matrix is None:
            self._matrix = assembled.duplicate()
            self._pinned = self._matrix if self.projector is None else assembled.duplicate()
            self._pinned.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            self._times = MatrixProduct(self._matrix)
            self._factorization = Factorization(self._pinned, self.fields)
        assembled.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if self.projector is not None:
            assembled.copy(self._pinned, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self._pinned.zeroRowsColumns(self.projector.global_pins, 1.0)
        self._factorization.factor()
        self.symmetric = self._factorization.symmetric

    def times(self, vector: Array, transposed: bool) -> Array:
        return self._times(vector, transposed)

    def solve(self, right: Array, transposed: bool) -> Array:
        if self.projector is not None:
            right = right.copy()
            right[self.projector.pins] = 0.0
        return self._factorization.solve(right, transposed)

    def fall_back(self) -> Self | None:
        return self if self._factorization.fall_back() else None

    def release_memory(self) -> None:
        if self._matrix is not None:
            self._factorization.release_memory()
