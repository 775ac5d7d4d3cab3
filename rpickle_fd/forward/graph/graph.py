"""A model as a chain of steps, each of which makes one value from earlier ones."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sp

from rpickle_fd.forward.forms.variables import StepInputs, TimeLevel, Variable, add_to
from rpickle_fd.forward.operations.base import InitialGuesses, Operation, StepResult
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError, SolveError

Key = TypeVar("Key")


@dataclass(frozen=True, eq=False)
class ValueSequence:
    """Values of one ``size``, such as a state at each time. ``step`` gives what makes each; an unknown has none."""

    size: int
    step: Callable[[int], "Step"] | None = None


class ValueId(NamedTuple):
    series: ValueSequence
    number: int = 0


#: An array for each of some values: those themselves, their changes, or gradients by them.
ValueArrays: TypeAlias = Mapping[ValueId, Array]


@dataclass(frozen=True, eq=False)
class Edge:
    """How a variable is read from the chain: a sum of ``shares`` of values, times a ``transfer`` onto another mesh."""

    terms: Mapping[ValueId, float]
    transfer: sp.csr_matrix | None = None

    def read(self, arrays: ValueArrays) -> Array | None:
        """An array that is missing counts as zero. None if all are."""
        total = None
        for value, share in self.terms.items():
            if value in arrays:
                term = arrays[value] if share == 1 else share * arrays[value]
                total = term if total is None else total + term
        return total if total is None or self.transfer is None else self.transfer @ total

    def add_transposed(self, weights: Array, totals: dict[ValueId, Array]) -> None:
        """The transpose of :meth:`read`."""
        if self.transfer is not None:
            weights = self.transfer.T @ weights
        for value, share in self.terms.items():
            add_to(totals, value, weights if share == 1 else share * weights)


@dataclass(frozen=True, eq=False)
class Step:
    """The ``operation`` makes ``output`` from the variables that its ``edges`` read.

    Attributes:
        start: the value from which a solve starts, if not from the user's state.
        is_first: whether the user's own loop would start from their state all the same, which is then tried first.
        place: where in the model this is, for messages.
    """

    operation: Operation
    edges: Mapping[Variable, Edge]
    output: ValueId
    time_level: TimeLevel = TimeLevel()
    start: ValueId | None = None
    is_first: bool = False
    place: str = ""

    @cached_property
    def needs(self) -> list[ValueId]:
        needed = [value for edge in self.edges.values() for value in edge.terms]
        return needed if self.start is None else [*needed, self.start]

    def read(self, arrays: ValueArrays) -> dict[Variable, Array]:
        return read_edges(self.edges, arrays)

    def given(self, values: ValueArrays) -> StepInputs:
        return StepInputs(self.read(values), self.time_level)

    def execute(
        self,
        values: ValueArrays,
        earlier: ValueArrays | None = None,
        recurs: bool = True,
        source: Array | None = None,
        verify: bool = False,
    ) -> StepResult:
        """With the values of an ``earlier`` solution, a solve first tries the change that it made there.

        Unless the step ``recurs``, its operation does not keep what it makes for this moment alone.
        """
        first = None if self.start is None else values[self.start]
        near = None if earlier is None else earlier.get(self.output)
        if earlier is not None and near is not None and self.start is not None and self.start in earlier:
            near = first + (near - earlier[self.start])
        guesses = InitialGuesses((None, first) if self.is_first else (first,), near, verify)
        time_level = self.time_level if recurs else self.time_level._replace(recurs=False)
        try:
            return self.operation.apply(StepInputs(self.read(values), time_level), guesses, source)
        except SolveError as error:
            raise SolveError(f"{self.place}{error}") from None


class BlockLayout:
    """Where some values lie, end to end, in one array."""

    def __init__(self, values: Iterable[ValueId]) -> None:
        self.slices: dict[ValueId, slice] = {}
        self.size = 0
        for value in values:
            self.slices[value] = slice(self.size, self.size + value.series.size)
            self.size += value.series.size
        self._entries: Array | None = None
        self._parts: dict[ValueId, tuple[slice, Array]] = {}

    def parts(self, entries: Array) -> Mapping[ValueId, tuple[slice, Array]]:
        """For each value that has some of the rising ``entries``: which of them, and where they are in it."""
        if entries is not self._entries:
            ends = np.searchsorted(entries, [place.stop for place in self.slices.values()]).tolist()
            spans = map(slice, [0, *ends], ends)
            self._parts = {
                value: (span, entries[span] - place.start)
                for (value, place), span in zip(self.slices.items(), spans, strict=False)
                if span.stop > span.start
            }
            self._entries = entries
        return self._parts

    def split(self, array: Array) -> dict[ValueId, Array]:
        return {value: array[place] for value, place in self.slices.items()}

    def joined(self, arrays: ValueArrays, columns: tuple[int, ...] = ()) -> Array:
        """An array that is missing counts as zero."""
        if len(self.slices) == 1 and self.slices.keys() <= arrays.keys():
            return arrays[next(iter(self.slices))]
        whole = np.zeros((self.size, *columns))
        for value, array in arrays.items():
            if value in self.slices:
                whole[self.slices[value]] = array
        return whole

    def spread(self, matrix: sp.spmatrix, edge: Edge) -> sp.csr_matrix:
        """A ``matrix`` that acts on what ``edge`` reads, as one that acts on this array."""
        matrix = (matrix if edge.transfer is None else matrix @ edge.transfer).tocsr()
        shape = (matrix.shape[0], self.size)
        terms = []
        for value, share in edge.terms.items():
            if value in self.slices and share == 1 and matrix.shape == shape:
                terms.append(matrix)
            elif value in self.slices:
                columns = matrix.indices.astype(np.int64) + self.slices[value].start
                terms.append(sp.csr_matrix((share * matrix.data, columns, matrix.indptr), shape=shape))
        return sum(terms[1:], terms[0]) if terms else sp.csr_matrix(shape)


class ComputeGraph:
    """The steps that make the ``states`` from the ``unknowns``, in an order in which they can be taken.

    An array y holds the unknowns, and an array u the states. The values that are made on the way are in neither.

    Attributes:
        active: the values that depend on an unknown.
        on_the_way: the steps that make the active ones that are not states.
        has_one_solve: whether no more than one step makes an active value.
        sources: the states and then those. An array of multipliers has one for each of their entries.
        last_use: the last step that needs each value.
    """

    def __init__(self, unknowns: Sequence[ValueId], states: Sequence[ValueId]) -> None:
        self.unknowns = BlockLayout(unknowns)
        self.states = BlockLayout(states)
        self.steps = required_steps(states, self.unknowns.slices)
        self.active = set(unknowns)
        #: For each step, its variables that depend on an unknown.
        self.wanted: dict[Step, list[Variable]] = {}
        for step in self.steps:
            self.wanted[step] = [each for each, edge in step.edges.items() if not self.active.isdisjoint(edge.terms)]
            if self.wanted[step]:
                self.active.add(step.output)
        self.intermediate = [step for step in self.steps if self.wanted[step] and step.output not in self.states.slices]
        self.has_one_solve = len(self.active) <= len(unknowns) + 1
        self.last_use = {need: step for step in self.steps for need in step.needs}
        self.sources = BlockLayout([*states, *(step.output for step in self.intermediate)])

    def split(self, y: Array, u: Array) -> dict[ValueId, Array]:
        return self.unknowns.split(y) | self.states.split(u)

    def joined(self, arrays: ValueArrays, columns: tuple[int, ...] = ()) -> tuple[Array, Array]:
        return self.unknowns.joined(arrays, columns), self.states.joined(arrays, columns)


def required_steps(targets: Iterable[ValueId], known: Collection[ValueId]) -> list[Step]:
    """Those that it takes to make the ``targets`` from the ``known`` values, each after all that it needs."""
    steps: dict[ValueId, Step] = {}
    order: TopologicalSorter[ValueId] = TopologicalSorter()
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


def evaluate_edges(edges: Sequence[Edge], known: ValueArrays) -> list[Array]:
    """What the ``edges`` read, once the steps that they need have been taken. No value is kept past its last use."""
    targets = [value for edge in edges for value in edge.terms]
    steps = required_steps(targets, known)
    values = dict(known)
    last_use = {need: step for step in steps for need in step.needs}
    for target in targets:
        last_use.pop(target, None)
    for step in steps:
        values[step.output] = step.execute(values, recurs=False).value
        for need in step.needs:
            if last_use.get(need) is step:
                values.pop(need, None)
    return list(read_edges(dict(enumerate(edges)), values).values())


def read_edges(edges: Mapping[Key, Edge], arrays: ValueArrays) -> dict[Key, Array]:
    """What each link reads, unless that is nothing."""
    read = {key: edge.read(arrays) for key, edge in edges.items()}
    return {key: array for key, array in read.items() if array is not None}
