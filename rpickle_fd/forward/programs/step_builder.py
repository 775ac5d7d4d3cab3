"""The steps of a chain for a recording. Those with one recipe share an operation, in Functions of our own."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from rpickle_fd.forward.equations.equation import Equation
from rpickle_fd.forward.forms.expressions import copy_with, primal_space
from rpickle_fd.forward.forms.variables import Clock, Moment, Variable, Variables
from rpickle_fd.forward.graph.graph import Link, Series, Step, Value, evaluated
from rpickle_fd.forward.operations.base import Operation
from rpickle_fd.forward.operations.combination import Combination, Fixed, Term
from rpickle_fd.forward.solver_options import SolverOptions
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError, Notes
from .assignments import is_number
from .nodes import Held, Known, Made, Node, is_active, needed_for, whole
from .program import Program, Recording
from .specs import Foreign, Formula, Site, Sum
from .symbol_table import Addend, addends_of


@dataclass(frozen=True, eq=False)
class _Shared:
    """The ``operation`` of a recipe. Its ``variables`` and its clock's ``numbers`` have these places in the inputs."""

    operation: Operation
    variables: dict[Variable, int]
    numbers: list[int]


class Steps:
    """``unknowns`` are the chain's values for those of the program. Every method is collective.

    ``overridden`` applies the options that replace those of the program's solves.
    """

    def __init__(
        self,
        program: Program,
        recording: Recording,
        unknowns: Sequence[Value],
        overridden: Callable[[SolverOptions], SolverOptions],
        notes: Notes,
    ) -> None:
        self.program = program
        self.recording = recording
        self.unknowns = unknowns
        #: The series of each state that has been named.
        self.states: list[Series] = []
        self._overridden = overridden
        self._notes = notes
        self._values: dict[Node | Held, Value] = dict(zip(recording.unknowns, unknowns, strict=True))
        self._named: dict[Value, Made] = {}
        self._variables: dict[tuple[Space, int], Variable] = {}
        self._alike: dict[Formula, list[Made]] = defaultdict(list)
        for node in needed_for((held for state in recording.results for held in state), guesses_too=True):
            if isinstance(node.recipe, Formula):
                self._alike[node.recipe].append(node)
        self._shared = {recipe: self._shared_by(recipe, nodes) for recipe, nodes in self._alike.items()}
        self.equations = [each.operation for each in self._shared.values() if isinstance(each.operation, Equation)]

    @property
    def is_taped(self) -> bool:
        """Whether pyadjoint differentiates a step that takes any time."""
        return any(isinstance(recipe, Foreign) and recipe.is_costly for recipe in self._alike)

    def name_next_state(self, series: Series) -> None:
        """A value that is all of a state is made as that state, so that a solve can start from a stored one."""
        for level, held in enumerate(self.recording.results[len(self.states)]):
            node = held[0].node
            if isinstance(node, Made) and node not in self._values and held == whole(node):
                self._values[node] = Value(series, level)
                self._named[Value(series, level)] = node
        self.states.append(series)

    def of_state(self, number: int, level: int) -> Step:
        output = Value(self.states[number], level)
        if output in self._named:
            return self._making(self._named[output], output)
        return self._adding(addends_of(self.recording.results[number][level]), output)

    def value(self, held: Held) -> Value:
        node = held[0].node
        key = node if held == whole(node) else held
        if key not in self._values:
            size = sum(len(piece.entries) for piece in held)
            self._values[key] = Value(Series(size, lambda _: self._step(key)))
        return self._values[key]

    def given(self, y: Array) -> dict[Value, Array]:
        """The chain's values for the program's own array of unknowns."""
        return {value: y[unknown.place] for value, unknown in zip(self.unknowns, self.program.unknowns, strict=True)}

    def evaluated(self, values: Sequence[Value], y: Array) -> list[Array]:
        return evaluated([Link({value: 1.0}) for value in values], self.given(y))

    def whole_values(self, V: Any, owned: Array) -> Array:
        return owned if V is None else self.program.space(V).from_held(owned)

    def _step(self, key: Node | Held) -> Step:
        output = self._values[key]
        if isinstance(key, Known):
            return Step(Fixed(partial(self.whole_values, key.V, key.values)), {}, output)
        return self._making(key, output) if isinstance(key, Made) else self._adding(addends_of(key), output)

    def _making(self, node: Made, output: Value) -> Step:
        if isinstance(node.recipe, Sum):
            addends = [(held[0], entry) for held, entry in zip(node.inputs, node.recipe.entries, strict=True)]
            return self._adding(addends, output)
        assert isinstance(node.recipe, Formula)
        shared = self._shared[node.recipe]
        operation = shared.operation
        links = {
            variable: Link({self.value(node.inputs[place]): 1.0})
            for variable, place in shared.variables.items()
            if variable in operation.inputs
        }
        if isinstance(operation, Equation):
            links[operation.boundary] = Link({self.value(node.boundary): 1.0})
        moment = Moment(numbers=tuple(tuple(_known_values(node.inputs[place])) for place in shared.numbers))
        start = self.value(node.start) if node.start else None
        return Step(operation, links, output, moment, start, place=f"in {node.place}, ")

    def _adding(self, addends: Sequence[Addend], output: Value) -> Step:
        terms: list[Term] = []
        links = {}
        for (node, entries), entry in addends:
            variable = self._variable(self.program.space(node.V), len(terms))
            links[variable] = Link({self.value(whole(node)): 1.0})
            taken: slice | Array = _as_slice(entries, node.size)
            placed: slice | Array = _as_slice(entry.placed, output.series.size)
            if entry.mask is not None:
                chosen = (self.whole_values(entry.mask.V, entry.mask.values) != 0) == entry.wanted
                taken = np.array(entries)[chosen]
                placed = np.array(entry.placed)[chosen]
            terms.append(Term(variable, entry.weight, taken, placed))
        return Step(Combination(output.series.size, terms), links, output)

    def _variable(self, space: Space, number: int) -> Variable:
        """A sum never sets its variables, so all can share them."""
        if (space, number) not in self._variables:
            self._variables[space, number] = Variable(fd.Function(space.V), space)
        return self._variables[space, number]

    @no_annotations
    def _shared_by(self, recipe: Formula, nodes: Sequence[Made]) -> _Shared:
        """What is the same in all the steps becomes a copy, a known number the clock's, and the rest a variable."""
        first = nodes[0]
        space = self.program.space(first.V)
        stand_ins = []
        variables: dict[Variable, int] = {}
        numbers: dict[fd.Constant, int] = {}
        for place, symbol in enumerate(recipe.symbols):
            helds = {node.inputs[place] for node in nodes}
            if is_active(*helds) or (len(helds) > 1 and not is_number(symbol)):
                variable = self._variable_for(symbol, _mesh_of(recipe, space))
                variables[variable] = place
                stand_ins.append(variable.function)
            elif len(helds) > 1:
                stand_ins.append(fd.Constant(np.zeros(symbol.ufl_shape)))
                numbers[stand_ins[-1]] = place
            else:
                stand_ins.append(copy_with(symbol, _known_values(first.inputs[place])))
        changing = Variables(list(variables), Clock(numbers=list(numbers)) if numbers else None)
        guess = partial(self._first_guess, first)
        site = Site(space, stand_ins, changing, guess, self._overridden, self._notes, first.place)
        try:
            return _Shared(recipe.operation(site), variables, list(numbers.values()))
        except InputError as error:
            raise InputError(f"in {first.place}, {error}") from None

    def _variable_for(self, symbol: Any, mesh: Any) -> Variable:
        V = primal_space(symbol)
        space = self.program.space(fd.FunctionSpace(mesh, "R", 0) if V is None else V)
        return Variable(fd.Function(space.V.dual() if isinstance(symbol, fd.Cofunction) else space.V), space)

    def _first_guess(self, node: Made) -> Array:
        """As far as it is known. It sets the level of what an equation leaves open."""
        guess = np.zeros(node.size)
        for (source, _), entry in addends_of(node.start):
            if isinstance(source, Known):
                guess[entry.placed] = self.whole_values(source.V, source.values)
        return guess


def _mesh_of(recipe: Formula, space: Space) -> Any:
    """The one on which a number is needed."""
    form = getattr(recipe, "form", None)
    return form.ufl_domains()[0] if isinstance(form, fd.Form) else space.mesh


def _known_values(held: Held) -> Array:
    return np.concatenate([node.values for node, _ in held if isinstance(node, Known)])


def _as_slice(entries: range, size: int) -> slice:
    return slice(None) if entries == range(size) else slice(entries.start, entries.stop, entries.step)
