"""The use of a linear solver at one point. No solution is handed on unless the solver has passed a test by residual."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from mpi4py import MPI

from ...arrays import Array
from ...errors import SolveError
from ...spaces.fields import Fields
from ..variables import Given
from .nullspace import Gauge

#: The residual of each field may be this share of the terms in its rows: for a factorization, and for an iteration.
FACTORED, ITERATED = 1e-12, 1e-9
MAX_REFINEMENTS = 12


class LinearSolver(Protocol):
    """Solves with the Jacobian J_u. Arrays are this rank's rows. It is ``direct`` if all its solves are as accurate."""

    symmetric: bool
    direct: bool

    def move_to(self, given: Given, u: Array) -> None: ...

    def times(self, vector: Array, transposed: bool) -> Array: ...

    def solve(self, right: Array, transposed: bool) -> Array:
        """For a vector, or for the columns of a matrix."""

    def fall_back(self) -> bool:
        """Change to a safer method, if there is one."""


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows that this rank owns: their ``fields``, and a standard normal number for each."""

    fields: Fields
    scatter: Array


class Lease:
    """The use of a pool's solver, for as long as this object lives. Every method is collective.

    A factorization is tested once for each set of fields that a right-hand side reaches, and an iteration always.
    A solution that fails is refined, and if that fails too the solver falls back to a safer method.
    """

    def __init__(self, solver: LinearSolver, rows: Rows, gauge: Gauge | None) -> None:
        self._solver = solver
        self._rows = rows
        self.gauge = gauge
        self._passed: set[tuple[bool, bytes]] = set()

    def solve(self, right: Array, transposed: bool = False) -> Array:
        right = self._solvable(right, transposed)
        while True:
            solution = self._solved(right, transposed)
            columns = zip(np.atleast_2d(right.T), np.atleast_2d(solution.T), strict=True)
            if self._is_proven(transposed) or all(self._mended(*column, transposed) for column in columns):
                return solution
            self._passed.clear()
            if not self._solver.fall_back():
                raise SolveError(
                    "a linear solve left a residual that refinement does not remove: check the solver's options, "
                    "and that a boundary condition or a nullspace is neither missing nor wrong"
                )

    def terms(self, vector: Array, transposed: bool = False) -> Array:
        """For each field, the size of the terms that its rows add up when they multiply ``vector``.

        Random factors keep the terms from cancelling. This is the field's own scale, whatever its units.
        """
        return self._rows.fields.norms(self._solver.times(self._rows.scatter * vector, transposed))

    def removable(self, residual: Array, transposed: bool = False) -> Array:
        """The part of a residual that a solve can remove."""
        if self.gauge is None:
            return residual
        return self.gauge.removable(residual, transposed, self._solver.symmetric)

    def _is_proven(self, transposed: bool) -> bool:
        """With one field there is only one kind of right-hand side."""
        return self._rows.fields.count == 1 and self._key(np.ones(1), transposed) in self._passed

    def _key(self, sizes: Array, transposed: bool) -> tuple[bool, bytes]:
        return transposed and not self._solver.symmetric, (sizes > 0).tobytes()

    def _mended(self, right: Array, solution: Array, transposed: bool) -> bool:
        """Whether ``solution`` passes, once it has been refined in place as far as it needs."""
        fields = self._rows.fields
        direct = self._solver.direct
        sizes = fields.norms(right)
        key = self._key(sizes, transposed)
        if key in self._passed or not sizes.any() or not np.isfinite(sizes).all():
            return True
        tolerance = FACTORED if direct else ITERATED
        for refinement in range(MAX_REFINEMENTS):
            residual = self.removable(right - self._solver.times(solution, transposed), transposed)
            scale = sizes + self.terms(solution, transposed)
            if not np.isfinite(scale).all():
                return False
            if refinement == 0:
                # A field whose solution is zero has no scale. It passes once its noise has all but gone.
                floor = tolerance * scale
            failing = fields.norms(residual) > tolerance * (scale + floor)
            if not failing.any():
                if direct and refinement == 0:
                    self._passed.add(key)
                return True
            # The rounding of the fields that pass may be far larger than the residual of the others.
            solution += self._solved(self._solvable(residual * failing[fields.labels], transposed), transposed)
        return False

    def _solvable(self, right: Array, transposed: bool) -> Array:
        return right if self.gauge is None else self.gauge.before(right, transposed, self._solver.symmetric)

    def _solved(self, right: Array, transposed: bool) -> Array:
        solution = self._solver.solve(right, transposed)
        return solution if self.gauge is None else self.gauge.after(solution, transposed, self._solver.symmetric)


class Pool:
    """As many solvers as there are points in use at once, so that symbolic work is done that many times only."""

    def __init__(self, make: Callable[[], LinearSolver], rows: Rows, gauge: Gauge | None) -> None:
        self._make = make
        self._rows = rows
        self.gauge = gauge
        self.solvers: list[LinearSolver] = []
        self._idle = bytearray()

    def at(self, given: Given, u: Array) -> Lease:
        index = self._first_idle()
        if index == len(self.solvers):
            self.solvers.append(self._make())
            self._idle.append(False)
        self._idle[index] = False
        lease = Lease(self.solvers[index], self._rows, self.gauge)
        weakref.finalize(lease, self._idle.__setitem__, index, True)
        self.solvers[index].move_to(given, u)
        return lease

    def _first_idle(self) -> int:
        idle = np.frombuffer(bytes(self._idle) + b"\1", dtype=bool).copy()
        self._rows.fields.comm.Allreduce(MPI.IN_PLACE, idle, MPI.LAND)  # Ranks collect garbage at different times.
        return int(np.argmax(idle))


class WithReserve:
    """A ``first`` solver, and one ``made`` for a point at which that has nothing left to fall back on."""

    def __init__(self, first: LinearSolver, made: Callable[[], LinearSolver]) -> None:
        self._first = first
        self._made = made

    def move_to(self, given: Given, u: Array) -> None:
        self._point = given, u
        self._use(self._first)

    def times(self, vector: Array, transposed: bool) -> Array:
        return self._solver.times(vector, transposed)

    def solve(self, right: Array, transposed: bool) -> Array:
        return self._solver.solve(right, transposed)

    def fall_back(self) -> bool:
        if self._solver.fall_back():
            self.direct = self._solver.direct
            return True
        if self._solver is not self._first:
            return False
        self._use(self._made())
        return True

    def _use(self, solver: LinearSolver) -> None:
        solver.move_to(*self._point)
        self._solver = solver
        self.symmetric = solver.symmetric
        self.direct = solver.direct
