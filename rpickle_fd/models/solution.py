"""The states of a chain for one parameter, with their tangent, adjoint and curvature."""

import numpy as np

from ..arrays import Array
from ..data.readings import Curvature
from ..equations.operation import Outcome
from .chain import Chain, Step, Value, add_to


class Solution:
    """The states ``u`` for the unknowns ``y``. Every method is collective, and takes vectors or columns.

    A ``guess`` is the u of a solution nearby. A ``source`` has the shape of u: each state's part of it is the right
    side of that state's equation. With ``judged``, each step is compared with what the user's own code gives.
    """

    def __init__(
        self, chain: Chain, y: Array, guess: Array | None = None, source: Array | None = None, judged: bool = False
    ) -> None:
        self._chain = chain
        self.y = y
        values = chain.unknowns.split(np.array(y, dtype=float))
        earlier = None if guess is None else chain.states.split(guess)
        sources = {} if source is None else chain.states.split(source)
        self._outcomes: dict[Step, Outcome] = {}
        for step in chain.steps:
            self._outcomes[step] = step.take(values, earlier, sources.get(step.output), judged)
            values[step.output] = self._outcomes[step].value
        self.u = chain.states.joined(values)

    def tangent(self, dy: Array, source: Array | None = None) -> Array:
        """The change of the states for a change of the unknowns and of the source."""
        chain = self._chain
        sources = {} if source is None else chain.states.split(source)
        du = np.zeros((chain.states.size, *dy.shape[1:]))
        states = chain.states.split(du)
        changes = chain.unknowns.split(dy)
        for step in chain.steps:
            self._push(step, changes, sources.get(step.output))
            if step.output in states and step.output in changes:
                states[step.output][...] = changes[step.output]
                changes[step.output] = states[step.output]  # So that no change is held twice.
        return du

    def adjoint(self, weights: Array, on_source: bool = False) -> tuple[Array, Array | None]:
        """The gradient of weights·u by the unknowns; and if it is asked for, the multiplier.

        That is the gradient by the source, followed by what :meth:`curvature` needs of the values on the way.
        """
        chain = self._chain
        columns = weights.shape[1:]
        totals = chain.states.split(weights)
        multipliers: dict[Value, Array] = {}
        for step in reversed(chain.steps):
            multiplier = self._pull(step, totals, on_source)
            if on_source and multiplier is not None:
                multipliers[step.output] = multiplier
        return chain.unknowns.joined(totals, columns), chain.sources.joined(multipliers, columns) if on_source else None

    def source_gradient(self, weights: Array) -> Array:
        """The gradient of weights·u by the source."""
        multiplier = self.adjoint(weights, on_source=True)[1]
        assert multiplier is not None
        return multiplier[: len(self.u)]

    def curvature(self, multiplier: Array) -> Curvature:
        """The second derivatives that the steps add to a Lagrangian whose :meth:`adjoint` gave ``multiplier``."""
        chain = self._chain
        multipliers = self._chain.sources.split(multiplier)
        parts = {
            step: self._outcomes[step].curvature(multipliers[step.output], chain.wanted[step])
            for step in chain.steps
            if chain.wanted[step] and multipliers[step.output].any()
        }

        def apply(dy: Array, du: Array) -> tuple[Array, Array]:
            changes = {value: change for value, change in chain.split(dy, du).items() if value in chain.active}
            for step in chain.on_the_way:
                self._push(step, changes, None)
            totals: dict[Value, Array] = {}
            for step, part in parts.items():
                on_inputs, on_output = part(step.read(changes), changes[step.output])
                for variable, term in on_inputs.items():
                    step.links[variable].add_back(term, totals)
                if on_output is not None:
                    add_to(totals, step.output, on_output)
            for step in reversed(chain.on_the_way):
                self._pull(step, totals, False)
            return chain.joined(totals, dy.shape[1:])

        return apply

    def error(self) -> Array:
        """The size of each solve's own error, rounding included: the correction that one more iteration would make."""
        states = self._chain.states
        errors = {step.output: made.error() for step, made in self._outcomes.items() if step.output in states.of}
        return states.joined(errors)

    def _push(self, step: Step, changes: dict[Value, Array], source: Array | None) -> None:
        """Add the change of the step's value to ``changes``, if it has one."""
        of_inputs = step.read(changes)
        if of_inputs or source is not None:
            changes[step.output] = self._outcomes[step].tangent(of_inputs, source)

    def _pull(self, step: Step, totals: dict[Value, Array], on_source: bool) -> Array | None:
        """Move the weights on the step's value, in ``totals``, to its inputs. Gives their multiplier."""
        weights = totals.pop(step.output, None)
        wanted = self._chain.wanted[step]
        if weights is None or not (wanted or (on_source and step.output in self._chain.states.of)):
            return None
        # A measurement needs no solves for the steps after it.
        needed = np.asarray(weights.any(axis=0))
        if not needed.any():
            return None
        if needed.all():
            gradients, multiplier = self._outcomes[step].adjoint(weights, wanted, on_source)
        else:
            chosen = _places(needed)
            gradients, multiplier = self._outcomes[step].adjoint(weights[:, chosen], wanted, on_source)
            gradients = {variable: _among(len(needed), chosen, each) for variable, each in gradients.items()}
            multiplier = None if multiplier is None else _among(len(needed), chosen, multiplier)
        for variable, gradient in gradients.items():
            step.links[variable].add_back(gradient, totals)
        return multiplier


def _places(flags: Array) -> Array | slice:
    """Where they are set. Measurements in the order of time give a slice, which is much faster to copy."""
    places = np.flatnonzero(flags)
    span = slice(places[0], places[-1] + 1)
    return span if flags[span].all() else places


def _among(count: int, chosen: Array | slice, columns: Array) -> Array:
    """The ``columns`` in their ``chosen`` places among ``count``, and zeros in the others."""
    whole = np.zeros((len(columns), count))
    whole[:, chosen] = columns
    return whole
