"""Operations that need no kernel: a copy, a weighted sum of parts of values, and a value that is known."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rpickle_fd.runtime.arrays import Array, frozen
from .operation import Guesses, StepCurvature
from .variables import Given, Values, Variable


class Term(NamedTuple):
    """The entries ``taken`` of a ``variable``, times a ``weight``, are added to the entries ``placed`` of the value."""

    variable: Variable
    weight: float = 1.0
    taken: slice | Array = slice(None)
    placed: slice | Array = slice(None)


@dataclass(frozen=True, eq=False)
class Combination:
    """The sum of some ``terms``, which has ``size`` entries. No two terms have the same variable."""

    size: int
    terms: Sequence[Term]

    @classmethod
    def copying(cls, variable: Variable) -> "Combination":
        return cls(variable.space.size, [Term(variable)])

    @property
    def inputs(self) -> Sequence[Variable]:
        return [term.variable for term in self.terms]

    def apply(self, given: Given, guesses: Guesses, source: Array | None) -> "_Combined":
        return _Combined(self, self.times(given.values))

    def times(self, arrays: Values) -> Array:
        """An array that is missing counts as zero, but there must be one."""
        first = next(iter(arrays.values()))
        if self._copies:
            return first
        total = np.zeros((self.size, *first.shape[1:]))
        for term in self.terms:
            if term.variable in arrays:
                total[term.placed] += term.weight * arrays[term.variable][term.taken]
        return total

    def transposed_times(self, weights: Array, wanted: Collection[Variable]) -> Values:
        if self._copies:
            return dict.fromkeys(wanted, weights)
        gradients = {}
        for term in self.terms:
            if term.variable in wanted:
                gradient = gradients[term.variable] = np.zeros((term.variable.space.size, *weights.shape[1:]))
                gradient[term.taken] = term.weight * weights[term.placed]
        return gradients

    @cached_property
    def _copies(self) -> bool:
        term, *others = self.terms
        whole = all(isinstance(part, slice) and part == slice(None) for part in (term.taken, term.placed))
        return whole and term.weight == 1 and not others


class Fixed:
    """A value that no step makes. It is ``made`` when it is first needed."""

    inputs: Sequence[Variable] = ()

    def __init__(self, made: Callable[[], Array]) -> None:
        self._made = made

    def apply(self, given: Given, guesses: Guesses, source: Array | None) -> "_Combined":
        return self._outcome

    @cached_property
    def _outcome(self) -> "_Combined":
        value = frozen(self._made())
        return _Combined(Combination(len(value), []), value)


@dataclass(eq=False)
class _Combined:
    combination: Combination
    value: Array

    def jvp(self, changes: Values, source: Array | None) -> Array:
        if source is None:
            return self.combination.times(changes)
        return source + self.combination.times(changes) if changes else source

    def vjp(self, weights: Array, wanted: Collection[Variable], on_source: bool) -> tuple[Values, Array | None]:
        return self.combination.transposed_times(weights, wanted) if wanted else {}, weights

    def hvp(self, multiplier: Array, wanted: Collection[Variable]) -> StepCurvature:
        return lambda changes, change: ({}, None)

    def error(self) -> Array:
        return np.zeros(len(self.value))

    def bare(self) -> "_Combined":
        return self
