"""Turns the nodes of a recording into steps of a graph. Nodes with one spec share an operation."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from rpickle_fd.forward.equations.equation import Equation
from rpickle_fd.forward.equations.solver_options import SolverOptions
from rpickle_fd.forward.forms.expressions import copy_with, primal_space
from rpickle_fd.forward.forms.variables import TimeConstants, TimeLevel, Variable, Variables
from rpickle_fd.forward.graph.graph import Edge, Step, ValueId, ValueSequence, evaluate_edges
from rpickle_fd.forward.operations.base import Operation
from rpickle_fd.forward.operations.combination import ConstantValue, LinearCombination, Summand
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError, WarningLog
from .assignments import is_number
from .nodes import Binding, ConstantNode, Node, OpNode, ancestors, binding_of, is_active
from .program import Program, Recording
from .specs import OpaqueBlockSpec, OpContext, SumSpec, SymbolicSpec
from .symbol_table import Addend, addends_of


@dataclass(frozen=True, eq=False)
class _SharedOperation:
    """The ``operation`` of a spec, and the places among a node's inputs of its ``variables`` and known ``numbers``."""

    operation: Operation
    variables: dict[Variable, int]
    numbers: list[int]


class StepBuilder:
    """Makes the steps of a ``recording`` on demand. Every method is collective.

    ``unknowns`` are the graph's values for those of the program. ``override_options`` applies the options that replace
    those of the program's solves.
    """

    def __init__(
        self,
        program: Program,
        recording: Recording,
        unknowns: Sequence[ValueId],
        override_options: Callable[[SolverOptions], SolverOptions],
        notes: WarningLog,
    ) -> None:
        self.program = program
        self.recording = recording
        self.unknowns = unknowns
        #: The graph's values for each state that has been added.
        self.states: list[ValueSequence] = []
        self._override_options = override_options
        self._notes = notes
        self._values: dict[Node | Binding, ValueId] = dict(zip(recording.unknowns, unknowns, strict=True))
        self._state_nodes: dict[ValueId, OpNode] = {}
        #: The variable for each space and term number of a sum. Sums never set their variables, so all can share them.
        self._variable = cache(lambda space, number: Variable(fd.Function(space.V), space))
        nodes_by_spec: dict[SymbolicSpec, list[OpNode]] = defaultdict(list)
        for node in ancestors((binding for state in recording.results for binding in state), guesses_too=True):
            if isinstance(node.spec, SymbolicSpec):
                nodes_by_spec[node.spec].append(node)
        self._shared = {spec: self._share_operation(spec, nodes) for spec, nodes in nodes_by_spec.items()}
        self.equations = [each.operation for each in self._shared.values() if isinstance(each.operation, Equation)]
        #: Whether pyadjoint differentiates a step that takes any time.
        self.is_taped = any(isinstance(spec, OpaqueBlockSpec) and spec.is_costly for spec in self._shared)

    def add_state(self, series: ValueSequence) -> None:
        """Make ``series`` the graph's values for the program's next state.

        A node that is the whole of a state is computed as that state, so that its solve can start from a stored one.
        """
        for level, binding in enumerate(self.recording.results[len(self.states)]):
            node = binding[0].node
            if isinstance(node, OpNode) and node not in self._values and binding == binding_of(node):
                self._values[node] = ValueId(series, level)
                self._state_nodes[ValueId(series, level)] = node
        self.states.append(series)

    def state_step(self, number: int, level: int) -> Step:
        """Return the step that computes state ``number`` at time ``level``."""
        output = ValueId(self.states[number], level)
        if output in self._state_nodes:
            return self._operation_step(self._state_nodes[output], output)
        return self._sum_step(addends_of(self.recording.results[number][level]), output)

    def value(self, binding: Binding) -> ValueId:
        """Return the graph's value for ``binding``, and make it if there is none."""
        node = binding[0].node
        key = node if binding == binding_of(node) else binding
        if key not in self._values:
            size = sum(len(piece.entries) for piece in binding)
            self._values[key] = ValueId(ValueSequence(size, lambda _: self._step(key)))
        return self._values[key]

    def split_unknowns(self, y: Array) -> dict[ValueId, Array]:
        """Return the array of each of the graph's unknowns, from the program's own array ``y``."""
        return {value: y[unknown.place] for value, unknown in zip(self.unknowns, self.program.unknowns, strict=True)}

    def evaluate(self, values: Sequence[ValueId], y: Array) -> list[Array]:
        """Return the arrays of some of the graph's ``values`` for the unknowns ``y``."""
        return evaluate_edges([Edge({value: 1.0}) for value in values], self.split_unknowns(y))

    def gather(self, V: Any, owned: Array) -> Array:
        """Return the whole array in ``V`` from this rank's values. With None for ``V`` those are whole already."""
        return owned if V is None else self.program.space(V).from_held(owned)

    def _step(self, key: Node | Binding) -> Step:
        """Return the step that computes a constant, a node, or a binding that is pieced together from several."""
        output = self._values[key]
        if isinstance(key, ConstantNode):
            return Step(ConstantValue(partial(self.gather, key.V, key.values)), {}, output)
        return self._operation_step(key, output) if isinstance(key, OpNode) else self._sum_step(addends_of(key), output)

    def _operation_step(self, node: OpNode, output: ValueId) -> Step:
        """Return the step that computes ``node`` as the graph's value ``output``."""
        if isinstance(node.spec, SumSpec):
            addends = [(binding[0], entry) for binding, entry in zip(node.inputs, node.spec.entries, strict=True)]
            return self._sum_step(addends, output)
        assert isinstance(node.spec, SymbolicSpec)
        shared = self._shared[node.spec]
        operation = shared.operation
        edges = {
            variable: Edge({self.value(node.inputs[place]): 1.0})
            for variable, place in shared.variables.items()
            if variable in operation.inputs
        }
        if isinstance(operation, Equation):
            edges[operation.boundary] = Edge({self.value(node.boundary): 1.0})
        time_level = TimeLevel(numbers=tuple(tuple(_known_values(node.inputs[place])) for place in shared.numbers))
        start = self.value(node.start) if node.start else None
        return Step(operation, edges, output, time_level, start, place=f"in {node.place}, ")

    def _sum_step(self, addends: Sequence[Addend], output: ValueId) -> Step:
        """Return the step that adds up ``addends`` into the graph's value ``output``."""
        terms: list[Summand] = []
        edges = {}
        for (node, entries), entry in addends:
            variable = self._variable(self.program.space(node.V), len(terms))
            edges[variable] = Edge({self.value(binding_of(node)): 1.0})
            taken: slice | Array = _as_slice(entries, node.size)
            placed: slice | Array = _as_slice(entry.placed, output.series.size)
            if entry.mask is not None:
                chosen = (self.gather(entry.mask.V, entry.mask.values) != 0) == entry.wanted
                taken = np.array(entries)[chosen]
                placed = np.array(entry.placed)[chosen]
            terms.append(Summand(variable, entry.weight, taken, placed))
        return Step(LinearCombination(output.series.size, terms), edges, output)

    @no_annotations
    def _share_operation(self, spec: SymbolicSpec, nodes: Sequence[OpNode]) -> _SharedOperation:
        """Make the one operation for all the ``nodes`` with this ``spec``.

        A symbol that is the same in all of them becomes a copy, a known number that differs becomes a time Constant,
        and any other becomes a variable.
        """
        first = nodes[0]
        space = self.program.space(first.V)
        substitutes = []
        variables: dict[Variable, int] = {}
        numbers: dict[fd.Constant, int] = {}
        for place, symbol in enumerate(spec.symbols):
            bindings = {node.inputs[place] for node in nodes}
            if is_active(*bindings) or (len(bindings) > 1 and not is_number(symbol)):
                variable = self._variable_for(symbol, _mesh_of(spec, space))
                variables[variable] = place
                substitutes.append(variable.function)
            elif len(bindings) > 1:
                substitutes.append(fd.Constant(np.zeros(symbol.ufl_shape)))
                numbers[substitutes[-1]] = place
            else:
                substitutes.append(copy_with(symbol, _known_values(first.inputs[place])))
        changing = Variables(list(variables), TimeConstants(numbers=list(numbers)) if numbers else None)
        guess = partial(self._first_guess, first)
        context = OpContext(space, substitutes, changing, guess, self._override_options, self._notes, first.place)
        try:
            return _SharedOperation(spec.operation(context), variables, list(numbers.values()))
        except InputError as error:
            raise InputError(f"in {first.place}, {error}") from None

    def _variable_for(self, symbol: Any, mesh: Any) -> Variable:
        """Return a new variable like ``symbol``. For a number it is in "R" on ``mesh``."""
        V = primal_space(symbol)
        space = self.program.space(fd.FunctionSpace(mesh, "R", 0) if V is None else V)
        return Variable(fd.Function(space.V.dual() if isinstance(symbol, fd.Cofunction) else space.V), space)

    def _first_guess(self, node: OpNode) -> Array:
        """Return the known parts of a solve's initial guess, which set the solution's part in a nullspace."""
        guess = np.zeros(node.size)
        for (source, _), entry in addends_of(node.start):
            if isinstance(source, ConstantNode):
                guess[entry.placed] = self.gather(source.V, source.values)
        return guess


def _mesh_of(spec: SymbolicSpec, space: Space) -> Any:
    """Return the mesh on which the operation of ``spec`` needs its numbers."""
    form = getattr(spec, "form", None)
    return form.ufl_domains()[0] if isinstance(form, fd.Form) else space.mesh


def _known_values(binding: Binding) -> Array:
    """Return this rank's values of a binding that holds only constants."""
    return np.concatenate([node.values for node, _ in binding if isinstance(node, ConstantNode)])


def _as_slice(entries: range, size: int) -> slice:
    """Return ``entries`` as a slice, which is ``slice(None)`` if they are all ``size`` of them."""
    return slice(None) if entries == range(size) else slice(entries.start, entries.stop, entries.step)
