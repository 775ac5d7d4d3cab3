"""Linear solves at one point, verified by their residuals, and the pool of solvers that serves them."""

import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from mpi4py import MPI

from rpickle_fd.forward.forms.variables import StepInputs
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import SolveError
from .nullspace import NullspaceProjector
from .row_scaling import RowScaling

#: The largest root mean square, in each field, of a row's residual over its terms.
DIRECT_TOLERANCE, ITERATIVE_TOLERANCE = 1e-12, 1e-9
MAX_REFINEMENTS = 12


class LinearSolver(Protocol):
    """A solver for the Jacobian J_u. Arrays are this rank's rows.

    Attributes:
        symmetric: whether J_u is symmetric at the current point.
        direct: whether the solver is a factorization, so that all its solves are equally accurate.
    """

    symmetric: bool
    direct: bool

    def move_to(self, given: StepInputs, u: Array) -> None:
        """Set the solver up for J_u at these inputs and this state."""

    def times(self, vector: Array, transposed: bool) -> Array:
        """Return J_u, or its transpose, times ``vector``."""

    def solve(self, right: Array, transposed: bool) -> Array:
        """Return the solution with J_u, or its transpose, for a vector or for the columns of a matrix."""

    def fall_back(self) -> "LinearSolver | None":
        """Return this solver with a safer method, or another one for the current point; or None if there is neither."""

    def release_memory(self) -> None:
        """Give up memory, if that is worthwhile, until the next :meth:`move_to`. Not collective."""


class SolverHandle:
    """The exclusive use of one of a pool's solvers, for as long as this object lives. Every method is collective.

    Solutions are verified by their residuals: those of a factorization once for each set of fields that a right-hand
    side reaches, and those of an iteration always. A solution that fails gets iterative refinement, and if that fails
    too, the solver falls back to a safer method.
    """

    def __init__(self, solver: LinearSolver, rows: RowScaling, projector: NullspaceProjector | None) -> None:
        self._solver = solver
        self._rows = rows
        self.projector = projector
        self._passed: set[tuple[bool, ...]] = set()
        self._entry_sizes: dict[tuple[bool, bool], Array] = {}

    def solve(self, right: Array, transposed: bool = False) -> Array:
        """Return the verified solution for a vector or for columns, or raise :class:`SolveError`."""
        right = self._consistent_right_side(right, transposed)
        while True:
            solution = self._solve_once(right, transposed)
            if self._refine_all(right, solution, transposed):
                return solution
            self._passed.clear()
            safer = self._solver.fall_back()
            if safer is None:
                raise SolveError(
                    "a linear solve left a residual that refinement does not remove: check the solver's options, "
                    "and that a boundary condition or a nullspace is neither missing nor wrong"
                )
            self._solver = safer

    def times(self, vector: Array) -> Array:
        """Return J_u times ``vector``."""
        return self._solver.times(vector, False)

    def relative_residual(self, residual: Array, vector: Array, pooled: bool) -> Array:
        """Return, for each field, the size of ``residual`` relative to the terms of J_u times ``vector``.

        For ``pooled``, see :meth:`RowScaling.pooled`.
        """
        shares = self._rows.relative_sizes(self._range_part(residual, False), self._term_sizes(vector, False, pooled))
        return self._rows.rms(shares)

    def _term_sizes(self, vector: Array, transposed: bool, pooled: bool = False) -> Array:
        """Return about the size of the terms that each row adds up, for fields as large as those of ``vector``."""
        sizes = self._row_entry_sizes(transposed and not self._solver.symmetric, pooled)
        with np.errstate(invalid="ignore", over="ignore"):
            terms = sizes @ self._rows.rms(vector)
        return terms if self.projector is None else terms + self.projector.projection_rounding(terms)

    def _row_entry_sizes(self, transposed: bool, pooled: bool) -> Array:
        """Return the cached sizes of each row's entries in each field's columns."""
        if (transposed, pooled) not in self._entry_sizes:
            if pooled:
                sizes = self._rows.pooled(self._row_entry_sizes(transposed, False))
            else:
                sizes = self._rows.entry_sizes(lambda probe: self._solver.times(probe, transposed))
            self._entry_sizes[transposed, pooled] = sizes
        return self._entry_sizes[transposed, pooled]

    def _range_part(self, residual: Array, transposed: bool) -> Array:
        """Return the part of ``residual`` that a solve can remove."""
        if self.projector is None:
            return residual
        return self.projector.range_part(residual, transposed, self._solver.symmetric)

    def _test_key(self, reached: Iterable[bool], transposed: bool) -> tuple[bool, ...]:
        """Return the key of a test whose right-hand side is nonzero in the fields ``reached``."""
        return transposed and not self._solver.symmetric, *reached

    def _refine_all(self, right: Array, solution: Array, transposed: bool) -> bool:
        """Refine each column of ``solution`` in place, and return whether all pass the residual test."""
        columns = [(right, solution)] if right.ndim == 1 else zip(right.T, solution.T, strict=True)
        for its_right, its_solution in columns:
            if self._rows.fields.count == 1 and self._test_key([True], transposed) in self._passed:
                break  # With one field, one test covers every right-hand side.
            if not self._refine(its_right, its_solution, transposed):
                return False
        return True

    def _refine(self, right: Array, solution: Array, transposed: bool) -> bool:
        """Refine ``solution`` in place as far as it needs, and return whether it passes the residual test."""
        sizes = self._rows.rms(right)
        key = self._test_key(sizes > 0, transposed)
        if key in self._passed or not sizes.any() or not np.isfinite(sizes).all():
            return True
        tolerance = DIRECT_TOLERANCE if self._solver.direct else ITERATIVE_TOLERANCE
        for refinement in range(MAX_REFINEMENTS):
            if not np.isfinite(self._rows.rms(solution)).all():
                return False
            residual = self._range_part(right - self._solver.times(solution, transposed), transposed)
            terms = np.abs(right) + self._term_sizes(solution, transposed)
            if refinement == 0:
                # A field whose solution is zero has no scale. It passes once its noise has all but gone.
                floor = tolerance * terms
            shares = self._rows.relative_sizes(residual, terms + floor)
            if np.all(self._rows.rms(shares) <= tolerance):
                if self._solver.direct and refinement == 0:
                    self._passed.add(key)
                return True
            # The rounding of the rows that pass may be far larger than the residual of the others.
            failing = residual * (shares > tolerance / 10)
            solution += self._solve_once(self._consistent_right_side(failing, transposed), transposed)
        return False

    def _consistent_right_side(self, right: Array, transposed: bool) -> Array:
        """Return ``right`` without its part that has no solution."""
        if self.projector is None:
            return right
        return self.projector.project_right_side(right, transposed, self._solver.symmetric)

    def _solve_once(self, right: Array, transposed: bool) -> Array:
        """Return the solver's unverified solution, without its part in the nullspace."""
        solution = self._solver.solve(right, transposed)
        if self.projector is None:
            return solution
        return self.projector.project_solution(solution, transposed, self._solver.symmetric)


@dataclass(frozen=True, eq=False)
class SolverPool:
    """Keeps as many solvers as there are points in use at once, so that symbolic work is done only that often."""

    make: Callable[[], LinearSolver]
    rows: RowScaling
    projector: NullspaceProjector | None
    solvers: list[LinearSolver] = field(default_factory=list)
    _idle: bytearray = field(default_factory=bytearray)

    def acquire(self, given: StepInputs, u: Array) -> SolverHandle:
        """Return a handle to an idle or new solver, set up for J_u at these inputs and this state. Collective."""
        index = self._first_idle()
        if index == len(self.solvers):
            self.solvers.append(self.make())
            self._idle.append(False)
        self._idle[index] = False
        handle = SolverHandle(self.solvers[index], self.rows, self.projector)
        weakref.finalize(handle, _mark_idle, weakref.ref(self.solvers[index]), self._idle, index)
        self.solvers[index].move_to(given, u)
        return handle

    def _first_idle(self) -> int:
        """Return the index of the first solver that is idle on all ranks, or else the number of solvers."""
        idle = np.frombuffer(bytes(self._idle) + b"\1", dtype=bool).copy()
        self.rows.fields.comm.Allreduce(MPI.IN_PLACE, idle, MPI.LAND)  # Ranks collect garbage at different times.
        return int(np.argmax(idle))


def _mark_idle(known: Callable[[], LinearSolver | None], idle: bytearray, index: int) -> None:
    """Give a solver back to its pool. ``known`` is a weak reference, since its equation may hold the handle."""
    idle[index] = True
    if (solver := known()) is not None:
        solver.release_memory()
