"""A model as a directed acyclic graph of steps, each of which computes one value from earlier ones."""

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
    """A sequence of arrays of one ``size``, such as a state at each time.

    ``step`` returns the step that computes the array with a given number. An unknown has none.
    """

    size: int
    step: Callable[[int], "Step"] | None = None


class ValueId(NamedTuple):
    """The name of one array in a graph: its sequence, and its number there."""

    series: ValueSequence
    number: int = 0


#: An array for each of some values of a graph: the values themselves, their changes, or gradients with respect to them.
ValueArrays: TypeAlias = Mapping[ValueId, Array]


@dataclass(frozen=True, eq=False)
class Edge:
    """How a variable is read from the graph: a weighted sum of values, then any ``transfer`` to another mesh.

    ``terms`` has the weight of each value.
    """

    terms: Mapping[ValueId, float]
    transfer: sp.csr_matrix | None = None

    def read(self, arrays: ValueArrays) -> Array | None:
        """Return the variable's array. An array that is missing counts as zero, and if all are, the result is None."""
        total = None
        for value, share in self.terms.items():
            if value in arrays:
                term = arrays[value] if share == 1 else share * arrays[value]
                total = term if total is None else total + term
        return total if total is None or self.transfer is None else self.transfer @ total

    def add_transposed(self, weights: Array, totals: dict[ValueId, Array]) -> None:
        """Apply the transpose of :meth:`read` to ``weights``, and add the result to ``totals``."""
        if self.transfer is not None:
            weights = self.transfer.T @ weights
        for value, share in self.terms.items():
            add_to(totals, value, weights if share == 1 else share * weights)


@dataclass(frozen=True, eq=False)
class Step:
    """One node of a graph: the ``operation`` computes ``output`` from the variables that the ``edges`` read.

    Attributes:
        start: the value from which a solve starts, if not from the user's state.
        is_first: whether the user's own loop would start from their state all the same, which is then tried first.
        place: where in the model the step is, as a prefix for messages.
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
        """Return the values that must be computed before this step."""
        needed = [value for edge in self.edges.values() for value in edge.terms]
        return needed if self.start is None else [*needed, self.start]

    def read(self, arrays: ValueArrays) -> dict[Variable, Array]:
        """Return the array of each variable whose edge finds something in ``arrays``."""
        return read_edges(self.edges, arrays)

    def given(self, values: ValueArrays) -> StepInputs:
        """Return the step's inputs, read from the graph's ``values``."""
        return StepInputs(self.read(values), self.time_level)

    def execute(
        self,
        values: ValueArrays,
        earlier: ValueArrays | None = None,
        recurs: bool = True,
        source: Array | None = None,
        verify: bool = False,
    ) -> StepResult:
        """Apply the operation to the inputs in ``values``, and return its result.

        Args:
            values: the values of the graph so far.
            earlier: the values of a nearby solution. A solve first tries the change that it made there.
            recurs: whether the operation may keep the matrices that it makes for this time level alone.
            source: the right side of an equation.
            verify: whether a solve is compared with the user's own solver.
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
    """The ``slices`` of some values that lie end to end in one array of this ``size``."""

    def __init__(self, values: Iterable[ValueId]) -> None:
        self.slices: dict[ValueId, slice] = {}
        self.size = 0
        for value in values:
            self.slices[value] = slice(self.size, self.size + value.series.size)
            self.size += value.series.size
        self._entries: Array | None = None
        self._parts: dict[ValueId, tuple[slice, Array]] = {}

    def parts(self, entries: Array) -> Mapping[ValueId, tuple[slice, Array]]:
        """Return, for each value with some of the rising ``entries``: their slice of those, and their indices in it."""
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
        """Return the view of ``array`` for each value."""
        return {value: array[place] for value, place in self.slices.items()}

    def joined(self, arrays: ValueArrays, columns: tuple[int, ...] = ()) -> Array:
        """Return the values' ``arrays`` end to end. A missing one counts as zero. ``columns`` is their other shape."""
        if len(self.slices) == 1 and self.slices.keys() <= arrays.keys():
            return arrays[next(iter(self.slices))]
        whole = np.zeros((self.size, *columns))
        for value, array in arrays.items():
            if value in self.slices:
                whole[self.slices[value]] = array
        return whole

    def spread(self, matrix: sp.spmatrix, edge: Edge) -> sp.csr_matrix:
        """Return a ``matrix`` that acts on what ``edge`` reads, as a matrix that acts on the whole array."""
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
    """The steps that compute the ``states`` from the ``unknowns``, in topological order.

    An array y holds the unknowns, and an array u the states. Intermediate values are in neither.

    Attributes:
        active: the values that depend on an unknown.
        intermediate: the steps whose outputs are active and are not states.
        has_one_solve: whether at most one step has an active output.
        sources: the layout of an array of multipliers: the states, and then the outputs of the intermediate steps.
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
        """Return the view of ``y`` or ``u`` for each unknown and state."""
        return self.unknowns.split(y) | self.states.split(u)

    def joined(self, arrays: ValueArrays, columns: tuple[int, ...] = ()) -> tuple[Array, Array]:
        """Return the arrays y and u, from an array for each of some values. A missing one counts as zero."""
        return self.unknowns.joined(arrays, columns), self.states.joined(arrays, columns)


def required_steps(targets: Iterable[ValueId], known: Collection[ValueId]) -> list[Step]:
    """Return the steps that compute the ``targets`` from the ``known`` values, in topological order."""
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
    """Run the steps that the ``edges`` need, and return what they read. No value is kept past its last use."""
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
    """Return what each edge reads from ``arrays``, leaving out the edges that find nothing."""
    read = {key: edge.read(arrays) for key, edge in edges.items()}
    return {key: array for key, array in read.items() if array is not None}
