"""Operations that need no kernel: a copy, a weighted sum of parts of values, and a value that is known."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from rpickle_fd.forward.forms.variables import InputArrays, StepInputs, Variable
from rpickle_fd.runtime.arrays import Array, read_only
from .base import InitialGuesses, StepResult


class Summand(NamedTuple):
    """The entries ``taken`` of a ``variable``, times a ``weight``, to be added to the entries ``placed`` of a sum."""

    variable: Variable
    weight: float = 1.0
    taken: slice | Array = slice(None)
    placed: slice | Array = slice(None)


@dataclass(frozen=True, eq=False)
class LinearCombination:
    """The operation that adds up ``terms`` into ``size`` entries. No two terms have the same variable."""

    size: int
    terms: Sequence[Summand]

    @property
    def inputs(self) -> Sequence[Variable]:
        return [term.variable for term in self.terms]

    def apply(self, given: StepInputs, guesses: InitialGuesses, source: Array | None) -> "_CombinationResult":
        return _CombinationResult(self, self.times(given.values))

    def times(self, arrays: InputArrays) -> Array:
        """Return the sum for these ``arrays``. One that is missing counts as zero, but there must be one."""
        first = next(iter(arrays.values()))
        if self.is_copy:
            return first
        total = np.zeros((self.size, *first.shape[1:]))
        for term in self.terms:
            if term.variable in arrays:
                total[term.placed] += term.weight * arrays[term.variable][term.taken]
        return total

    @cached_property
    def is_copy(self) -> bool:
        """Return whether the sum is just its one variable."""
        term, *others = self.terms
        whole = all(isinstance(part, slice) and part == slice(None) for part in (term.taken, term.placed))
        return whole and term.weight == 1 and not others


class ConstantValue:
    """The operation with no inputs. Its value is computed by ``made`` when it is first needed."""

    inputs: Sequence[Variable] = ()

    def __init__(self, made: Callable[[], Array]) -> None:
        self._value = cache(lambda: read_only(made()))

    def apply(self, given: StepInputs, guesses: InitialGuesses, source: Array | None) -> "_CombinationResult":
        return _CombinationResult(LinearCombination(0, []), self._value())


class _CombinationResult(StepResult):
    """The result of a linear ``combination``, which is its own derivative."""

    def __init__(self, combination: LinearCombination, value: Array) -> None:
        super().__init__(value)
        self._combination = combination

    def jvp(self, changes: InputArrays, source: Array | None) -> Array:
        if source is None:
            return self._combination.times(changes)
        return source + self._combination.times(changes) if changes else source

    def vjp(self, weights: Array, wanted: Collection[Variable], on_source: bool) -> tuple[InputArrays, Array | None]:
        if not wanted or self._combination.is_copy:
            return dict.fromkeys(wanted, weights), weights
        gradients = {}
        for term in self._combination.terms:
            if term.variable in wanted:
                gradient = gradients[term.variable] = np.zeros((term.variable.space.size, *weights.shape[1:]))
                gradient[term.taken] = term.weight * weights[term.placed]
        return gradients, weights
