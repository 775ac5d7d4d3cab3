"""A model as a chain of steps, each of which makes one value from earlier ones."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sp

from rpickle_fd.forward.forms.variables import Given, Moment, Variable, add_to
from rpickle_fd.forward.operations.base import Guesses, Operation, Outcome
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError, SolveError

Key = TypeVar("Key")


@dataclass(frozen=True, eq=False)
class Series:
    """Values of one ``size``, such as a state at each time. ``step`` gives what makes each; an unknown has none."""

    size: int
    step: Callable[[int], "Step"] | None = None


class Value(NamedTuple):
    series: Series
    number: int = 0


#: An array for each of some values: those themselves, their changes, or gradients by them.
Arrays: TypeAlias = Mapping[Value, Array]


@dataclass(frozen=True, eq=False)
class Link:
    """How a variable is read from the chain: a sum of ``shares`` of values, times a ``lift`` onto another mesh."""

    shares: Mapping[Value, float]
    lift: sp.csr_matrix | None = None

    def read(self, arrays: Arrays) -> Array | None:
        """An array that is missing counts as zero. None if all are."""
        total = None
        for value, share in self.shares.items():
            if value in arrays:
                term = arrays[value] if share == 1 else share * arrays[value]
                total = term if total is None else total + term
        return total if total is None or self.lift is None else self.lift @ total

    def add_back(self, weights: Array, totals: dict[Value, Array]) -> None:
        """The transpose of :meth:`read`."""
        if self.lift is not None:
            weights = self.lift.T @ weights
        for value, share in self.shares.items():
            add_to(totals, value, weights if share == 1 else share * weights)


@dataclass(frozen=True, eq=False)
class Step:
    """The ``operation`` makes ``output`` from the variables that its ``links`` read.

    Attributes:
        start: the value from which a solve starts, if not from the user's state.
        is_first: whether the user's own loop would start from their state all the same, which is then tried first.
        place: where in the model this is, for messages.
    """

    operation: Operation
    links: Mapping[Variable, Link]
    output: Value
    moment: Moment = Moment()
    start: Value | None = None
    is_first: bool = False
    place: str = ""

    @cached_property
    def needs(self) -> list[Value]:
        needed = [value for link in self.links.values() for value in link.shares]
        return needed if self.start is None else [*needed, self.start]

    def read(self, arrays: Arrays) -> dict[Variable, Array]:
        return read_all(self.links, arrays)

    def given(self, values: Arrays) -> Given:
        return Given(self.read(values), self.moment)

    def take(
        self,
        values: Arrays,
        earlier: Arrays | None = None,
        recurs: bool = True,
        source: Array | None = None,
        judged: bool = False,
    ) -> Outcome:
        """With the values of an ``earlier`` solution, a solve first tries the change that it made there.

        Unless the step ``recurs``, its operation does not keep what it makes for this moment alone.
        """
        first = None if self.start is None else values[self.start]
        near = None if earlier is None else earlier.get(self.output)
        if earlier is not None and near is not None and self.start is not None and self.start in earlier:
            near = first + (near - earlier[self.start])
        own = (None, first) if self.is_first else (first,)
        moment = self.moment if recurs else self.moment._replace(recurs=False)
        try:
            return self.operation.apply(Given(self.read(values), moment), Guesses(own, near, judged), source)
        except SolveError as error:
            raise SolveError(f"{self.place}{error}") from None


class Places:
    """Where some values lie, end to end, in one array."""

    def __init__(self, values: Iterable[Value]) -> None:
        self.of: dict[Value, slice] = {}
        self.size = 0
        for value in values:
            self.of[value] = slice(self.size, self.size + value.series.size)
            self.size += value.series.size
        self._entries: Array | None = None
        self._parts: dict[Value, tuple[slice, Array]] = {}

    def parts(self, entries: Array) -> Mapping[Value, tuple[slice, Array]]:
        """For each value that has some of the rising ``entries``: which of them, and where they are in it."""
        if entries is not self._entries:
            ends = np.searchsorted(entries, [place.stop for place in self.of.values()]).tolist()
            spans = map(slice, [0, *ends], ends)
            self._parts = {
                value: (span, entries[span] - place.start)
                for (value, place), span in zip(self.of.items(), spans, strict=False)
                if span.stop > span.start
            }
            self._entries = entries
        return self._parts

    def split(self, array: Array) -> dict[Value, Array]:
        return {value: array[place] for value, place in self.of.items()}

    def joined(self, arrays: Arrays, columns: tuple[int, ...] = ()) -> Array:
        """An array that is missing counts as zero."""
        if len(self.of) == 1 and self.of.keys() <= arrays.keys():
            return arrays[next(iter(self.of))]
        whole = np.zeros((self.size, *columns))
        for value, array in arrays.items():
            if value in self.of:
                whole[self.of[value]] = array
        return whole

    def spread(self, matrix: sp.spmatrix, link: Link) -> sp.csr_matrix:
        """A ``matrix`` that acts on what ``link`` reads, as one that acts on this array."""
        matrix = (matrix if link.lift is None else matrix @ link.lift).tocsr()
        shape = (matrix.shape[0], self.size)
        terms = []
        for value, share in link.shares.items():
            if value in self.of and share == 1 and matrix.shape == shape:
                terms.append(matrix)
            elif value in self.of:
                columns = matrix.indices.astype(np.int64) + self.of[value].start
                terms.append(sp.csr_matrix((share * matrix.data, columns, matrix.indptr), shape=shape))
        return sum(terms[1:], terms[0]) if terms else sp.csr_matrix(shape)


class Chain:
    """The steps that make the ``states`` from the ``unknowns``, in an order in which they can be taken.

    An array y holds the unknowns, and an array u the states. The values that are made on the way are in neither.

    Attributes:
        active: the values that depend on an unknown.
        on_the_way: the steps that make the active ones that are not states.
        has_one_solve: whether no more than one step makes an active value.
        sources: the states and then those. An array of multipliers has one for each of their entries.
        last_use: the last step that needs each value.
    """

    def __init__(self, unknowns: Sequence[Value], states: Sequence[Value]) -> None:
        self.unknowns = Places(unknowns)
        self.states = Places(states)
        self.steps = steps_to(states, self.unknowns.of)
        self.active = set(unknowns)
        #: For each step, its variables that depend on an unknown.
        self.wanted: dict[Step, list[Variable]] = {}
        for step in self.steps:
            self.wanted[step] = [each for each, link in step.links.items() if not self.active.isdisjoint(link.shares)]
            if self.wanted[step]:
                self.active.add(step.output)
        self.on_the_way = [step for step in self.steps if self.wanted[step] and step.output not in self.states.of]
        self.has_one_solve = len(self.active) <= len(unknowns) + 1
        self.last_use = {need: step for step in self.steps for need in step.needs}
        self.sources = Places([*states, *(step.output for step in self.on_the_way)])

    def split(self, y: Array, u: Array) -> dict[Value, Array]:
        return self.unknowns.split(y) | self.states.split(u)

    def joined(self, arrays: Arrays, columns: tuple[int, ...] = ()) -> tuple[Array, Array]:
        return self.unknowns.joined(arrays, columns), self.states.joined(arrays, columns)


def steps_to(targets: Iterable[Value], known: Collection[Value]) -> list[Step]:
    """Those that it takes to make the ``targets`` from the ``known`` values, each after all that it needs."""
    steps: dict[Value, Step] = {}
    order: TopologicalSorter[Value] = TopologicalSorter()
    waiting = list(targets)[::-1]
    while waiting:
        value = waiting.pop()
        if value in known or value in steps:
            continue
        assert value.series.step is not None
        steps[value] = value.series.step(value.number)
        needs = [need for need in steps[value].needs if need not in known]
        order.add(value, *needs)
        waiting.extend(needs)
    try:
        return [steps[value] for value in order.static_order()]
    except CycleError:
        raise InputError(
            "the experiments use each other's states in a circle: solve them together as one mixed state, or in time "
            "let one use the other's previous state"
        ) from None


def evaluated(links: Sequence[Link], known: Arrays) -> list[Array]:
    """What the ``links`` read, once the steps that they need have been taken. No value is kept past its last use."""
    targets = [value for link in links for value in link.shares]
    steps = steps_to(targets, known)
    values = dict(known)
    last_use = {need: step for step in steps for need in step.needs}
    for target in targets:
        last_use.pop(target, None)
    for step in steps:
        values[step.output] = step.take(values, recurs=False).value
        for need in step.needs:
            if last_use.get(need) is step:
                values.pop(need, None)
    return list(read_all(dict(enumerate(links)), values).values())


def read_all(links: Mapping[Key, Link], arrays: Arrays) -> dict[Key, Array]:
    """What each link reads, unless that is nothing."""
    read = {key: link.read(arrays) for key, link in links.items()}
    return {key: array for key, array in read.items() if array is not None}
