"""What samplers are given and what they return."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Array
from ..parallel.team import Team
from ..problem.problem import Problem


class Journal:
    """Where finished work is kept, so that it need not be done again. This one keeps nothing."""

    def stage(self, name: str, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """The arrays and plain values of a stage: those stored, or else ``compute()``. Collective."""
        return compute()

    def rows(self, table: str) -> Iterator[tuple[Array, Array]]:
        """The stored rows of a table, in batches of (numbers, rows)."""
        return iter(())

    def add(self, table: str, number: int, row: Array) -> None:
        """Keep one row. Any rank may call this by itself."""

    def flush(self) -> None:
        """Write out the rows that this rank still holds."""


@dataclass(frozen=True)
class Job:
    """A request for ``samples`` draws. ``start`` is the MAP."""

    problem: Problem
    start: Array
    samples: int
    seed: int
    team: Team
    journal: Journal
    solver_parameters: Mapping[str, Any] | None = None
    options_prefix: str | None = None

    def fill(self, table: str, count: int, width: int, label: str, make: Callable[[int], Array]) -> Array:
        """The table whose row k is ``make(k)``: what the journal has, and the rest shared among the ranks."""
        rows, known = self.restore(table, count, width)

        def work(number: int) -> None:
            rows[number] = make(number)
            self.journal.add(table, number, rows[number])

        self.run(work, np.flatnonzero(~known).tolist(), label)
        return self.combine(rows, known)

    def combine(self, rows: Array, known: Array) -> Array:
        """Join the rows that each rank made to the ``known`` ones, which all of them have."""
        if not self.team.leader:
            rows[known] = 0.0
        return self.team.add_up(rows)

    def restore(self, table: str, count: int, width: int) -> tuple[Array, Array]:
        """The first ``count`` rows of a table as far as they are stored, and which those are. Collective."""
        rows = np.zeros((count, width))

        def read() -> Array:
            known = np.zeros(count, dtype=bool)
            for numbers, batch in self.journal.rows(table):
                wanted = numbers < count
                rows[numbers[wanted]], known[numbers[wanted]] = batch[wanted], True
            return known

        known = self.team.once(read)
        return self.team.add_up(rows) if known.any() else rows, known

    def run(self, work: Callable[[Any], None], items: Sequence[Any], label: str | None) -> None:
        """Share out work that adds to the journal, and save what is finished even if it is interrupted."""
        self.team.each(work, items, label, finish=self.journal.flush)


@dataclass(frozen=True, eq=False)
class Draws:
    """Samples of the coefficients ζ.

    Attributes:
        coefficients: a row for each sample. Row k of several ``chains`` belongs to chain k mod ``chains``.
        stats: an array with an entry for each row, under each name.
        info: plain values that describe the run, such as the acceptance rate.
        failed: the numbers of the samples that did not converge. They have no row.
    """

    method: str
    coefficients: Array
    stats: dict[str, Array] = field(default_factory=dict)
    info: dict[str, Any] = field(default_factory=dict)
    failed: tuple[int, ...] = ()
    chains: int = 1
