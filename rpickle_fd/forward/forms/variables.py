"""Private Functions and Constants that stand for the user's, and the arrays that set them."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import firedrake as fd
import numpy as np
import ufl

from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array
from .expressions import terminals

Key = TypeVar("Key")
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Variable:
    """A private Function in a form or an expression, by which that can be differentiated."""

    function: fd.Function
    space: Space

    def set(self, values: Array) -> None:
        """Load a whole array of ``values`` into the Function."""
        self.space.scatter(values, self.function)

    def derivative(self, form: Any) -> Any:
        """Differentiate ``form`` with respect to this variable. For a number, the result has no new argument."""
        if self.space.scalar:
            return ufl.derivative(form, self.function, self.space.function(np.ones(1)))
        return fd.derivative(form, self.function)

    def copy(self) -> "Variable":
        """Return a variable with a Function of its own and the same values."""
        return Variable(self.function.copy(deepcopy=True), self.space)


#: An array for each of some variables: their values, their changes, or gradients with respect to them.
InputArrays: TypeAlias = Mapping[Variable, Array]


class TimeLevel(NamedTuple):
    """The end of a time step, its length, and the other ``numbers`` that are known then.

    ``recurs`` is whether every solution passes through this level, so that its matrices are worth keeping. The levels
    of a forecast do not recur.
    """

    time: float = 0.0
    length: float = 0.0
    recurs: bool = True
    numbers: tuple[tuple[float, ...], ...] = ()

    @property
    def values(self) -> tuple[Hashable, ...]:
        """Return a value for each of the :class:`TimeConstants`, in their order."""
        return self.time, self.length, *self.numbers


@dataclass(frozen=True, eq=False)
class TimeConstants:
    """The private Constants that hold a :class:`TimeLevel`. Nothing is differentiated by them."""

    time: fd.Constant = field(default_factory=lambda: fd.Constant(0.0))
    length: fd.Constant = field(default_factory=lambda: fd.Constant(0.0))
    numbers: Sequence[fd.Constant] = ()

    @property
    def constants(self) -> list[fd.Constant]:
        return [self.time, self.length, *self.numbers]

    def set(self, time_level: TimeLevel) -> None:
        """Load a time level into the Constants."""
        for constant, value in zip(self.constants, time_level.values, strict=False):
            constant.dat.data.flat = value

    def copy(self) -> "TimeConstants":
        """Return new Constants of the same shapes, all zero."""
        return TimeConstants(numbers=[fd.Constant(np.zeros(each.ufl_shape)) for each in self.numbers])


@dataclass(frozen=True, eq=False)
class StepInputs:
    """The inputs of one step: the ``values`` of its variables, and its time level."""

    values: InputArrays
    time_level: TimeLevel = TimeLevel()

    def with_value(self, variable: Variable, values: Array) -> "StepInputs":
        """Return these inputs with ``values`` for one more, or for a changed, ``variable``."""
        return StepInputs({**self.values, variable: values}, self.time_level)


@dataclass(frozen=True, eq=False)
class Variables:
    """All that can change in some forms: the variables ``items``, and the time Constants ``clock`` if any."""

    items: Sequence[Variable]
    clock: TimeConstants | None = None

    def set(self, given: StepInputs) -> None:
        """Load a step's inputs into the Functions and Constants."""
        for item in self.items:
            item.set(given.values[item])
        if self.clock is not None:
            self.clock.set(given.time_level)

    def within(self, expressions: Iterable[Any]) -> "Variables":
        """Return the variables and time Constants that the ``expressions`` contain."""
        used = terminals(*expressions)
        uses_clock = self.clock is not None and not used.isdisjoint(self.clock.constants)
        return Variables([item for item in self.items if item.function in used], self.clock if uses_clock else None)


class DependencyCache(Generic[Result]):
    """Caches results that depend only on ``expressions``, until a variable in those changes.

    There is an entry for each time level that recurs, keyed by the time Constants in the expressions, so time steps
    with the same matrix share its factor. Of the other levels only the latest is kept. A result that depends on a
    variable that is not among the inputs, such as the state, is never kept.
    """

    def __init__(self, expressions: Sequence[Any], variables: Variables) -> None:
        used = terminals(*expressions)
        constants = [] if variables.clock is None else variables.clock.constants
        self.variables = variables.within(expressions).items
        self._is_read = [constant in used for constant in constants]
        self._values: list[Array] = []
        self._recurring: dict[Hashable, Result] = {}
        self._latest: dict[Hashable, Result] = {}

    def key(self, time_level: TimeLevel) -> Hashable:
        """Return the values of ``time_level`` on which the results depend."""
        return tuple(compress(time_level.values, self._is_read))

    def get(self, given: StepInputs, make: Callable[[], Result]) -> Result:
        """Return the cached result for these inputs, and call ``make`` if there is none."""
        if any(variable not in given.values for variable in self.variables):
            return make()
        values = [given.values[variable] for variable in self.variables]
        if len(values) != len(self._values) or not all(map(np.array_equal, values, self._values)):
            self._values = [array.copy() for array in values]
            self.forget()
        key = self.key(given.time_level)
        known = self._recurring if given.time_level.recurs or key in self._recurring else self._latest
        if key not in known:
            self._latest.clear()
            known[key] = make()
        return known[key]

    def forget(self) -> None:
        """Drop all the cached results."""
        self._recurring.clear()
        self._latest.clear()


def add_to(totals: dict[Key, Array], value: Key, term: Array) -> None:
    """Add ``term`` to ``totals[value]``, or enter it. No array is changed in place."""
    totals[value] = totals[value] + term if value in totals else term
