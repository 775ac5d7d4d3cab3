"""What samplers are given and what they return."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rpickle_fd.runtime.arrays import Array, blocks, stream
from rpickle_fd.runtime.findings import Finding
from rpickle_fd.runtime.mpi.executor import Executor
from rpickle_fd.runtime.mpi.sample_array import SampleArray, selected
from .optimization.estimate import MapEstimate, Minima
from .problem import Problem

#: Its multiples spread evenly over the unit interval.
GOLDEN = (5**0.5 - 1) / 2
#: Options by name, as :func:`effective` spells them.
EffectiveOptions = Mapping[str, float | str]


@dataclass(frozen=True, eq=False)
class Batch:
    """Stored ``rows`` of a table, their ``numbers``, and the ``options`` that they were made with, if known."""

    numbers: Array
    rows: Array
    options: EffectiveOptions | None


@dataclass(frozen=True, eq=False)
class StoredSample:
    """What a stored row says of the problem that it was made for.

    Attributes:
        state: the values of the state that it keeps, which may be none.
        loss: its loss, if that was stored. With a ``perturbation`` it is that of the sample with this number.
        linearized_at: the coefficients of the minimum about which the state is linearized, if it is.
    """

    coefficients: Array
    state: Array
    options: EffectiveOptions | None = None
    loss: float | None = None
    perturbation: int | None = None
    linearized_at: Array | None = None


class Checkpoints:
    """Where finished work is kept, so that it need not be done again. This one keeps nothing."""

    #: Where tables that are too large for memory go, if not to TMPDIR.
    scratch: Path | None = None
    #: Those of the solvers now. They are kept with each row.
    options: EffectiveOptions = {}

    def stored(self, name: str) -> dict[str, Any] | None:
        """A stage, if it has been stored. Any rank may call this by itself."""
        return None

    def stage(self, name: str, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """The arrays and plain values of a stage: those stored, or else ``compute()``. Collective."""
        return compute()

    def rows(self, table: str) -> Iterator[Batch]:
        """The stored rows of a table. A sample that was tried again has several."""
        return iter(())

    def add(self, table: str, number: int, row: Array) -> None:
        """Keep one row. Any rank may call this by itself."""

    def flush(self) -> None:
        """Write out the rows that this rank still holds."""


@dataclass(frozen=True)
class Driver:
    """A request for ``samples`` draws about the minima of an ``estimate``."""

    problem: Problem
    estimate: MapEstimate
    samples: int
    seed: int
    executor: Executor
    checkpoints: Checkpoints
    solver_parameters: Mapping[str, Any] | None = None
    options_prefix: str | None = None

    @property
    def minima(self) -> Minima:
        """Those that are sampled."""
        estimate = self.estimate
        return estimate.minima or Minima(estimate.coefficients[None], np.array([estimate.loss]), np.ones(1))

    def minimum_of(self, numbers: ArrayLike) -> Array:
        """Which of the minima each of these samples belongs to. Any run of samples keeps close to their proportions."""
        places = (stream(self.seed, "minimum").random() + GOLDEN * np.asarray(numbers)) % 1
        return np.searchsorted(np.cumsum(self.minima.weights)[:-1], places)

    def labels(self, numbers: ArrayLike) -> dict[str, Array]:
        """That as a statistic of the samples, where there are several minima."""
        return {"minimum": self.minimum_of(numbers)} if len(self.minima.weights) > 1 else {}

    @property
    def state_size(self) -> int:
        """How many values of the state end each row: none where the coefficients give it."""
        return self.problem.terms.kept

    def fill(
        self,
        name: str,
        width: int,
        make: Callable[[range], Array],
        block: int = 1,
        converged: int | None = None,
        label: str = "samples",
    ) -> Array:
        """The table of all samples: what the journal has, and the rest shared among the workers.

        ``make`` gives the rows of ``block`` samples at once. Blocks are always whole, and start at multiples of
        that number, so that a sample's digits do not depend on which others are wanted. ``converged`` is as for
        :meth:`restore`.
        """
        table, known = self.restore(name, self.samples, width, converged)

        def work(first: int) -> None:
            for number, row in enumerate(make(range(first, first + block)), first):
                if number < self.samples and not known[number]:
                    self.keep(name, table, number, row)

        missing = [part.start for part in blocks(self.samples, block) if not known[part].all()]
        self.run(work, missing, label if block == 1 else f"{label} ({block} each)")
        return table.complete()

    def restore(self, name: str, count: int, width: int, converged: int | None = None) -> tuple[SampleArray, Array]:
        """A table whose first rank has the stored rows among the first ``count``, and which those are. Collective.

        A row with a zero in the column ``converged`` is a failure. It stands only if it was made with the present
        options, and if no other row of that sample converged.
        """
        table = SampleArray(self.executor, count, width, self.checkpoints.scratch)

        def read() -> Array:
            known = np.zeros(count, dtype=bool)
            for batch in self.checkpoints.rows(name):
                wanted = batch.numbers < count
                if converged is not None:
                    unanswered = ~np.isin(batch.numbers, np.flatnonzero(known))
                    failure_stands = unanswered & (batch.options == self.checkpoints.options)
                    wanted &= (batch.rows[:, converged] > 0) | failure_stands
                table.set(batch.numbers[wanted], batch.rows[wanted])
                known[batch.numbers[wanted]] = True
            return known

        return table, self.executor.per_rank().on_root(read)

    def kept(self, row: Array) -> Array:
        """The values of the state that end a row."""
        return row[len(row) - self.state_size :]

    def keep(self, name: str, table: SampleArray, number: int, row: Array) -> None:
        if self.executor.is_worker_root:
            table.set(number, row)
            self.checkpoints.add(name, number, row)

    def select(self, rows: Array, chosen: Array) -> Array:
        return selected(rows, chosen, self.executor, self.checkpoints.scratch)

    def draws(self, method: str, rows: Array, **report: Any) -> "Draws":
        """From rows that start with the coefficients and end with the state."""
        states = rows[:, -self.state_size :] if self.state_size else None
        return Draws(method, rows[:, : self.problem.size], states=states, **report)

    def run(self, work: Callable[[Any], None], items: Sequence[Any], label: str | None) -> None:
        """Share out work that adds to the journal, and save what is finished even if it is interrupted."""
        self.executor.each(work, items, label, finish=self.checkpoints.flush)


@dataclass(frozen=True, eq=False)
class Draws:
    """Samples of the coefficients ζ.

    Attributes:
        coefficients: a row for each sample. Row k of several ``chains`` belongs to chain k mod ``chains``.
        stats: an array with an entry for each row, under each name.
        info: plain values that describe the run, such as the acceptance rate.
        failed: the numbers of the samples that did not converge. They have no row.
        states: the values of the state that the samples keep, if any: a row for each.
        linearized: whether those are linearized about a minimum.
        remarks: what the sampler has to say of its run.
    """

    method: str
    coefficients: Array
    stats: dict[str, Array] = field(default_factory=dict)
    info: dict[str, Any] = field(default_factory=dict)
    failed: tuple[int, ...] = ()
    chains: int = 1
    states: Array | None = None
    linearized: bool = False
    remarks: tuple[Finding, ...] = ()


@dataclass(frozen=True)
class Method:
    """``draw(job, **options)`` gives the :class:`Draws`, and its defaults are those of the options.

    ``stored(driver)`` gives the samples that the job's journal holds, on one rank, for a resumed run to be checked at.
    ``check(samples, **options)`` refuses bad options, before any long work. The draws are ``correlated`` if
    they are the successive states of Markov chains. ``cost(samples)`` is a run's typical work, in rPICKLE samples.
    """

    draw: Callable[..., Draws]
    stored: Callable[[Driver], Iterator[StoredSample]]
    check: Callable[..., None] = lambda samples: None
    correlated: bool = False
    cost: Callable[[int], float] = float

    @property
    def defaults(self) -> dict[str, Any]:
        """The options by name, with their default values."""
        _, *parameters = inspect.signature(self.draw).parameters.values()
        return {parameter.name: parameter.default for parameter in parameters}
