"""The one driver of all samplers. It shares their chains among the ranks, stores their rows, and resumes them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any, cast

import numpy as np
from mpi4py.util import pkl5
from numpy.typing import ArrayLike

from rpickle_fd.runtime.arrays import Array, blocks, random_stream
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.mpi.executor import Executor
from rpickle_fd.runtime.mpi.sample_array import SampleArray, select_rows
from rpickle_fd.runtime.petsc_options import normalized_options, tao_options
from .checkpoints import CHECK_LOSS, CONVERGED, Checkpoints, EffectiveOptions, stacked_stats
from .conditional import conditional_problem, converted, draw_of, hyperparameter_stats
from .hyperparameters import Averaging
from .optimization.estimate import MapEstimate, Minima, TaoOptions
from .optimization.multistart import LocalMinimum
from .optimization.tao import Minimizer
from .problem import Problem
from .reduced import ReducedProblem
from .sampler import Chain, ChainState, Draws, Sampler

#: The multiples of these numbers spread evenly over the unit interval, and in pairs over the unit square.
STRIDES = {"minimum": (5**0.5 - 1) / 2, "hyperparameters": 2**0.5 - 1}

#: The values of a row, which may be many, and its few statistics by name.
Row = tuple[Array, Mapping[str, Any]]


@dataclass(frozen=True, eq=False)
class SampleTable:
    """Finished ``rows``, the same on every rank, and their ``stats`` by name. Large rows are on disk."""

    rows: Array
    stats: dict[str, Array]


@dataclass(frozen=True, eq=False)
class Driver:
    """A request for ``samples`` samples about the minima of an ``estimate``. Every method is collective.

    A row depends only on the problem, the seed and its number. The results are thus the same on any number of ranks,
    and after any interruption. With ``averages``, each sample is one of a problem that is conditional on its own draw
    of the hyperparameters.
    """

    problem: Problem
    estimate: MapEstimate
    samples: int
    seed: int
    executor: Executor
    checkpoints: Checkpoints = field(default_factory=Checkpoints)
    tao: TaoOptions = (None, None)
    averages: bool = False

    def averaged(self) -> "Driver":
        """Return the driver whose samples average over the hyperparameters, if any of them are uncertain."""
        return replace(self, averages=self.problem.averaging is not None)

    def conditional(self, number: int) -> "Driver":
        """Return the driver of the problem of sample ``number``. A worker calls this by itself."""
        return self._conditional(int(self._draw_of(number))) if self.averages else self

    @property
    def minima(self) -> Minima:
        """The minima that are sampled."""
        estimate = self.estimate
        return estimate.minima or Minima(estimate.coefficients[None], np.array([estimate.loss]), np.ones(1))

    def minimum_of(self, numbers: ArrayLike) -> Array:
        """Return the minimum to which each of these samples belongs."""
        return deal_by_weight(self.minima.weights, self.seed, numbers)

    def minimum_stats(self, numbers: ArrayLike) -> dict[str, Array]:
        """Return :meth:`minimum_of` as a statistic of the samples, if there are several minima."""
        return {"minimum": self.minimum_of(numbers)} if len(self.minima.weights) > 1 else {}

    def chain(self, number: int, step: int | None = None) -> Chain:
        """Return what a sampler is told for one step of a chain."""
        own = self.conditional(number)
        return Chain(own.problem, own.minima.coefficients[self.minimum_of(number)], self.seed, number, step)

    def run(self, name: str, sampler: Sampler) -> SampleTable:
        """Run the chains of ``sampler``, as the table ``name``. Each row is a sample's ζ and its stored state."""
        width = self.problem.size + self.problem.stored_state_size
        if sampler.chains is not None:
            return self._run_long_chains(name, width, sampler, sampler.chains)

        def last_state(numbers: range) -> list[Row]:
            state = sampler.start(self.chain(numbers[0]))
            for step in range(sampler.warmup):
                state = sampler.step(self.chain(numbers[0], step), state)
            return [self._row(state)]

        return self.table(name, width, last_state)

    def table(
        self, name: str, width: int, make: Callable[[range], Sequence[Row]], block: int = 1, label: str = "samples"
    ) -> SampleTable:
        """Return a table with a row of ``width`` numbers for each sample: those stored, and else those from ``make``.

        ``make`` gives the rows of ``block`` numbers at once. Blocks are always whole, and start at multiples of that
        size, so that the digits of a row do not depend on which others are wanted.
        """
        table = _GrowingTable(self, name, self.samples, width)

        def add_block(first: int) -> None:
            for number, row in enumerate(make(range(first, first + block)), first):
                if number < self.samples:
                    table.add(number, row)

        missing = [part.start for part in blocks(self.samples, block) if not table.is_stored[part].all()]
        if self.averages:  # A worker keeps one conditional problem at a time.
            missing.sort(key=lambda number: int(self._draw_of(number)))
        label = label if block == 1 else f"{label} ({block} each)"
        self.executor.each(add_block, missing, label, finish=self.checkpoints.flush)
        return table.complete()

    def select(self, table: SampleTable, numbers: Array) -> SampleTable:
        """Return the table of the rows with these ``numbers``."""
        rows = select_rows(table.rows, numbers, self.executor, self.checkpoints.scratch)
        return SampleTable(rows, {name: values[numbers] for name, values in table.stats.items()})

    def draws(self, method: str, table: SampleTable, **report: Any) -> Draws:
        """Return a ``table`` of samples as :class:`Draws`, whose other fields are in ``report``."""
        size = self.problem.size
        states = table.rows[:, size:] if self.problem.stored_state_size else None
        stats = {name: values for name, values in table.stats.items() if not name.startswith("_")}
        if CHECK_LOSS in table.stats:
            stats.setdefault("loss", table.stats[CHECK_LOSS])
        return Draws(method, table.rows[:, :size], states, stats, **report)

    def solver_options(self) -> EffectiveOptions:
        """Return the options that decide whether a sample converges: TAO's, and those of each forward solver."""
        options = tao_options(*self.tao)
        for number, given in enumerate(self.problem.model.solver_parameters):
            options |= {f"{number} {key}": value for key, value in given.items()}
        return normalized_options(options)

    def _run_long_chains(self, name: str, width: int, sampler: Sampler, chains: int) -> SampleTable:
        """Store every step, so that a chain can resume anywhere. Step k of chain c is row k × ``chains`` + c."""
        steps = sampler.warmup + math.ceil(self.samples / chains)
        table = _GrowingTable(self, name, steps * chains, width)
        done = np.cumprod(table.is_stored.reshape(steps, chains), axis=0).sum(axis=0).tolist()
        last_rows = {
            chain: table.stored_row((done[chain] - 1) * chains + chain) for chain in range(chains) if done[chain]
        }

        def run(chain: int) -> None:
            if done[chain]:
                values, stats = last_rows[chain]
                del stats[CHECK_LOSS]
                state = ChainState(self.problem.at(values[: self.problem.size]), stats)
            else:
                state = sampler.start(self.chain(chain))
            with self.executor.progress(steps - done[chain], f"chain {chain + 1} of {chains}") as bar:
                for step in range(done[chain], steps):
                    state = sampler.step(self.chain(chain, step), state)
                    table.add(step * chains + chain, self._row(state))
                    bar.update()

        unfinished = [chain for chain in range(chains) if done[chain] < steps]
        self.executor.each(run, unfinished, finish=self.checkpoints.flush)
        whole = table.complete()
        kept = slice(sampler.warmup * chains, sampler.warmup * chains + self.samples)
        return SampleTable(whole.rows[kept], {name: values[kept] for name, values in whole.stats.items()})

    def _row(self, state: ChainState) -> Row:
        """Return the row that stores a chain's ``state``: its coefficients and stored state, and its statistics."""
        if not isinstance(state, ChainState):
            raise InputError(f"a sampler's start and step must return a ChainState, not {type(state).__name__}")
        point = state.point.unsmoothed()
        values, stats = self.row(
            cast(Problem, state.point.problem), point.coefficients, self.problem.stored_state(point.u)
        )
        return values, {**state.stats, **stats, CHECK_LOSS: point.loss()}

    def row(self, problem: Problem, coefficients: Array, state: Array) -> Row:
        """Return the row of a sample of a ``problem`` that may be conditional, with its hyperparameters if it is."""
        if not self.averages:
            return np.concatenate([coefficients, state]), {}
        values = np.concatenate([converted(coefficients, problem, self.problem), state])
        return values, hyperparameter_stats(cast(ReducedProblem, problem))

    def _draw_of(self, number: int) -> Array:
        """Return the index of the draw of the hyperparameters that sample ``number`` has."""
        return deal_by_weight(cast(Averaging, self.problem.averaging).weights, self.seed, number, "hyperparameters")

    @cached_property
    def _conditional(self) -> Callable[[int], "Driver"]:
        """The function that gives the driver of a draw of the hyperparameters, and keeps the latest."""
        return lru_cache(1)(partial(_conditional_driver, replace(self, averages=False)))


def _conditional_driver(driver: Driver, index: int) -> Driver:
    """Return ``driver`` for the draw ``index`` of the hyperparameters. Each minimum is found again."""
    base = cast(ReducedProblem, driver.problem)
    draw = cast(Averaging, base.averaging).draws[index]
    if draw == draw_of(base):
        return driver
    problem = conditional_problem(base, draw)
    starts = (converted(each, base, problem) for each in driver.minima.coefficients)
    with Minimizer(problem.size, *driver.tao) as minimize:
        ends = [LocalMinimum.of(minimize(problem.at(start))) for start in starts]
    coefficients, losses = np.array([end.coefficients for end in ends]), np.array([end.loss for end in ends])
    estimate = MapEstimate(coefficients[0], losses[0], 0, minima=Minima(coefficients, losses, driver.minima.weights))
    return replace(driver, problem=problem, estimate=estimate)


def deal_by_weight(weights: Array, seed: int, numbers: ArrayLike, kind: str = "minimum") -> Array:
    """Deal the samples ``numbers`` to alternatives of one ``kind``, so that any run keeps to the ``weights``."""
    if len(weights) == 1:
        return np.zeros_like(numbers)
    places = (random_stream(seed, kind).random() + STRIDES[kind] * np.asarray(numbers)) % 1
    return np.searchsorted(np.cumsum(weights)[:-1], places)


class _GrowingTable:
    """A table of ``count`` rows, which starts with those that the checkpoints hold, on the first rank.

    A row whose statistic ``CONVERGED`` is false counts as stored only if it was made with the present solver options,
    and if no other row of that number converged.
    """

    def __init__(self, driver: Driver, name: str, count: int, width: int) -> None:
        self._driver = driver
        self._name = name
        self._options = driver.solver_options()
        self._rows = SampleArray(driver.executor, count, width, driver.checkpoints.scratch)
        self._stats: dict[int, dict[str, Any]] = {}
        self.is_stored = driver.executor.per_rank().on_root(self._restore)

    def add(self, number: int, row: Row) -> None:
        """Take a row from the worker that made it, unless it is stored."""
        if self._driver.executor.is_worker_root and not self.is_stored[number]:
            values, stats = row
            self._rows.set(number, values)
            self._stats[number] = {name: np.array(value) for name, value in stats.items()}
            self._driver.checkpoints.add(self._name, number, values, self._stats[number], self._options)

    def stored_row(self, number: int) -> tuple[Array, dict[str, Any]]:
        """Return a stored row on every rank."""
        on_root = self._driver.executor.per_rank().on_root
        return on_root(lambda: (np.array(self._rows.rows[number]), dict(self._stats[number])))

    def complete(self) -> SampleTable:
        """Join the rows of all ranks."""
        parts = pkl5.Intracomm(self._driver.executor.comm).allgather(self._stats)
        by_number = {number: stats for part in parts for number, stats in part.items()}
        return SampleTable(self._rows.complete(), stacked_stats([by_number[number] for number in sorted(by_number)]))

    def _restore(self) -> Array:
        """Load the stored rows that count, and return their mask."""
        is_stored = np.zeros(len(self._rows.rows), dtype=bool)
        for batch in self._driver.checkpoints.batches(self._name):
            for place, number in enumerate(batch.numbers.tolist()):
                if number >= len(is_stored):
                    continue
                stats = {name: values[place] for name, values in batch.stats.items()}
                if stats.get(CONVERGED, True) or (batch.options == self._options and not is_stored[number]):
                    self._rows.set(number, batch.rows[place])
                    self._stats[number] = stats
                    is_stored[number] = True
        return is_stored
