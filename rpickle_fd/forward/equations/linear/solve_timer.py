"""Times the user's iterative solves against the factorization that could replace them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter

#: Iterations are far slower once they have taken this many times as long, which is well beyond the forecast's error.
SLOWDOWN_FACTOR = 10.0
#: No warning is given until the iterations have taken this many seconds.
PATIENCE = 5.0


@dataclass(frozen=True)
class DirectSolveCost:
    """The seconds that a factorization would take for each ``matrix`` and each ``solve``.

    ``on_slowdown`` is called once if the iterations are far slower, with their seconds and the factorization's.
    """

    matrix: float
    solve: float
    on_slowdown: Callable[[float, float], None]


class IterativeSolveTimer:
    """Times the iterative solves of one equation. It never communicates, so each rank decides for itself."""

    def __init__(self) -> None:
        self.compare_with(None)

    def compare_with(self, rival: DirectSolveCost | None) -> None:
        """Start comparing the solves with the cost of a factorization, or with None stop."""
        self._direct_cost = rival
        self._taken = 0.0
        self._forecast = 0.0

    def count_matrix(self) -> None:
        """Add the cost of one more factorization to the estimate for a direct solver."""
        if self._direct_cost is not None:
            self._forecast += self._direct_cost.matrix

    @contextmanager
    def solving(self) -> Iterator[None]:
        """Time the solve for one right-hand side, and report once if the iterations have been far slower."""
        started = perf_counter()
        yield
        rival = self._direct_cost
        if rival is None:
            return
        self._taken += perf_counter() - started
        self._forecast += rival.solve
        if self._taken > max(PATIENCE, SLOWDOWN_FACTOR * self._forecast):
            self._direct_cost = None
            rival.on_slowdown(self._taken, self._forecast)
