"""The states of a graph for one value of the unknowns, with tangent, adjoint and second-order sweeps."""

from collections.abc import Iterator

import numpy as np

from rpickle_fd.forward.derivatives import HessianAction
from rpickle_fd.forward.forms.variables import add_to
from rpickle_fd.forward.operations.base import StepHessian, StepResult
from rpickle_fd.runtime.arrays import Array
from .checkpointing import KEEP_EVERYTHING, CheckpointSchedule, StepResults
from .graph import ComputeGraph, Step, ValueId


class ForwardSolution:
    """The states ``u`` for the unknowns ``y``. Every method is collective, and takes vectors or columns.

    Where a method is given rising ``entries`` of u, its changes or weights are those of these entries alone. A block of
    directions then never holds all the times at once.

    Args:
        graph: the steps to run.
        y: the unknowns.
        guess: a nearby solution, or its u.
        source: an array like u. Each state's part of it is the right side of that state's equation.
        verify: whether each solve is compared with the user's own solver.
        schedule: what to keep of the steps.
    """

    _results: StepResults

    def __init__(
        self,
        graph: ComputeGraph,
        y: Array,
        guess: "Array | ForwardSolution | None" = None,
        source: Array | None = None,
        verify: bool = False,
        schedule: CheckpointSchedule = KEEP_EVERYTHING,
    ) -> None:
        self._graph = graph
        self.y = y
        sources = {} if source is None else graph.states.split(source)
        earlier = None
        if guess is not None:
            earlier = guess._results.values if isinstance(guess, ForwardSolution) else graph.states.split(guess)
        unknowns = graph.unknowns.split(np.array(y, dtype=float))
        self._results = StepResults(graph, schedule, unknowns, earlier, sources, verify)
        self.u = graph.states.joined(self._results.values)

    def forget_derivatives(self) -> None:
        """Free the Jacobians and factors. They are made again when they are next needed."""
        self._results.forget_derivatives()

    def jvp(self, dy: Array, source: Array | None = None, entries: Array | None = None) -> Array:
        """Return the change of the states for a change ``dy`` of the unknowns, and a change of the ``source``."""
        states = self._graph.states
        du = np.zeros((states.size if entries is None else len(entries), *dy.shape[1:]))
        parts = {} if entries is None else states.parts(entries)
        for value, change in self._tangent_sweep(dy, source):
            if entries is None and value in states.slices:
                du[states.slices[value]] = change
            elif value in parts:
                span, own = parts[value]
                du[span] = change[own]
        return du

    def vjp(self, weights: Array, on_source: bool = False, entries: Array | None = None) -> tuple[Array, Array | None]:
        """Return the gradient of weights·u by the unknowns; and the multiplier if ``on_source``, or else None.

        The multiplier is the gradient with respect to the source, followed by what :meth:`hvp` needs of the
        intermediate values.
        """
        graph = self._graph
        columns = weights.shape[1:]
        totals = graph.states.split(weights) if entries is None else {}
        parts = {} if entries is None else graph.states.parts(entries)
        multipliers: dict[ValueId, Array] = {}
        for step, result in self._results.backward():
            if step.output in parts:
                span, own = parts[step.output]
                spread = np.zeros((step.output.series.size, *columns))
                spread[own] = weights[span]
                add_to(totals, step.output, spread)
            multiplier = self._adjoint_step(step, result, totals, on_source)
            if on_source and multiplier is not None:
                multipliers[step.output] = multiplier
        return graph.unknowns.joined(totals, columns), graph.sources.joined(multipliers, columns) if on_source else None

    def source_gradient(self, weights: Array, entries: Array | None = None) -> Array:
        """Return the gradient of weights·u by the source."""
        multiplier = self.vjp(weights, True, entries)[1]
        assert multiplier is not None
        return multiplier[: len(self.u)]

    def hvp(self, multiplier: Array) -> HessianAction:
        """Return the action of the second derivatives that the steps add to a Lagrangian.

        ``multiplier`` is the one that :meth:`vjp` gave for that Lagrangian's gradient with respect to u.
        """
        graph = self._graph
        multipliers = graph.sources.split(multiplier)
        intermediate = set(graph.intermediate)

        def hessian_of(step: Step, result: StepResult) -> StepHessian | None:
            has_curvature = graph.wanted[step] and multipliers[step.output].any()
            return result.hvp(multipliers[step.output], graph.wanted[step]) if has_curvature else None

        kept = {step: hessian_of(step, result) for step, result in self._results.whole.items()}

        def apply(dy: Array, du: Array) -> tuple[Array, Array]:
            changes = {value: change for value, change in graph.split(dy, du).items() if value in graph.active}
            totals: dict[ValueId, Array] = {}
            for step, result in self._results.forward():
                if step in intermediate:
                    changes[step.output] = result.jvp(step.read(changes), None)
                part = kept[step] if step in kept else hessian_of(step, result)
                if part is None:
                    continue
                on_inputs, on_output = part(step.read(changes), changes[step.output])
                for variable, term in on_inputs.items():
                    step.edges[variable].add_transposed(term, totals)
                if on_output is not None:
                    add_to(totals, step.output, on_output)
            for step, result in self._results.backward():
                if step in intermediate:
                    self._adjoint_step(step, result, totals, False)
            return graph.joined(totals, dy.shape[1:])

        return apply

    def error(self) -> Array:
        """Return an estimate of the error of ``u``, rounding included: the correction of one more iteration.

        A state also has the errors of the intermediate solves between it and the states before.
        """
        graph = self._graph
        errors = np.zeros(len(self.u))
        passed_on: dict[ValueId, Array] = {}
        for step, result in self._results.forward():
            inherited = step.read(passed_on)
            error = result.error() + result.jvp(inherited, None) if inherited else result.error()
            if step.output in graph.states.slices:
                errors[graph.states.slices[step.output]] = error
            elif error.any():
                passed_on[step.output] = error
            self._forget_inputs(step, passed_on)
        return errors

    def _tangent_sweep(self, dy: Array, source: Array | None) -> Iterator[tuple[ValueId, Array]]:
        """Yield each step's output with its change, for the steps that ``dy`` or ``source`` reaches."""
        graph = self._graph
        sources = {} if source is None else graph.states.split(source)
        changes = graph.unknowns.split(dy)
        for step, result in self._results.forward():
            of_inputs = step.read(changes)
            if of_inputs or step.output in sources:
                change = result.jvp(of_inputs, sources.get(step.output))
                if step.output in graph.last_use:
                    changes[step.output] = change
                yield step.output, change
            self._forget_inputs(step, changes)

    def _forget_inputs(self, step: Step, arrays: dict[ValueId, Array]) -> None:
        """Drop from ``arrays`` the inputs of ``step`` that no later step needs."""
        for need in step.needs:
            if self._graph.last_use[need] is step:
                arrays.pop(need, None)

    def _adjoint_step(
        self, step: Step, result: StepResult, totals: dict[ValueId, Array], on_source: bool
    ) -> Array | None:
        """Move the weights on the step's output, in ``totals``, to its inputs, and return their multiplier."""
        weights = totals.pop(step.output, None)
        wanted = self._graph.wanted[step]
        if weights is None or not (wanted or (on_source and step.output in self._graph.states.slices)):
            return None
        # A measurement needs no solves for the steps after it.
        needed = np.ones(1, dtype=bool) if self._graph.has_one_solve else _nonzero_columns(weights)
        if not needed.any():
            return None
        if 2 * np.count_nonzero(needed) > needed.size:  # Leaving out a few would cost more in copies.
            gradients, multiplier = result.vjp(weights, wanted, on_source)
        else:
            chosen = _true_indices(needed)
            gradients, multiplier = result.vjp(weights[:, chosen], wanted, on_source)
            gradients = {variable: _scatter_columns(len(needed), chosen, each) for variable, each in gradients.items()}
            multiplier = None if multiplier is None else _scatter_columns(len(needed), chosen, multiplier)
        for variable, gradient in gradients.items():
            step.edges[variable].add_transposed(gradient, totals)
        return multiplier


def _nonzero_columns(weights: Array) -> Array:
    """Return which columns of ``weights`` are not zero. One row is tried first, since it shows most of them."""
    middle = np.atleast_1d(weights[len(weights) // 2] != 0)
    return middle if middle.all() else np.atleast_1d(weights.any(axis=0))


def _true_indices(flags: Array) -> Array | slice:
    """Return where ``flags`` are set. Measurements in the order of time give a slice, which is faster to copy."""
    places = np.flatnonzero(flags)
    span = slice(places[0], places[-1] + 1)
    return span if flags[span].all() else places


def _scatter_columns(count: int, chosen: Array | slice, columns: Array) -> Array:
    """Return ``count`` columns, with ``columns`` in the ``chosen`` places and zeros in the others."""
    whole = np.zeros((len(columns), count))
    whole[:, chosen] = columns
    return whole
