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
    """A Function of our own in a form or an expression, by which that can be differentiated."""

    function: fd.Function
    space: Space

    def set(self, values: Array) -> None:
        self.space.scatter(values, self.function)

    def derivative(self, form: Any) -> Any:
        """That by a number has no new argument."""
        if self.space.scalar:
            return ufl.derivative(form, self.function, self.space.function(np.ones(1)))
        return fd.derivative(form, self.function)

    def copy(self) -> "Variable":
        return Variable(self.function.copy(deepcopy=True), self.space)


#: An array for each of some variables: their values, their changes, or gradients by them.
InputArrays: TypeAlias = Mapping[Variable, Array]


class TimeLevel(NamedTuple):
    """The end of a time step, its length, and the other ``numbers`` that are known then.

    What is made for a moment is worth keeping if that ``recurs`` in every solution, as those of a forecast do not.
    """

    time: float = 0.0
    length: float = 0.0
    recurs: bool = True
    numbers: tuple[tuple[float, ...], ...] = ()

    @property
    def values(self) -> tuple[Hashable, ...]:
        """One for each of a clock's hands."""
        return self.time, self.length, *self.numbers


@dataclass(frozen=True, eq=False)
class TimeConstants:
    """The Constants that hold a :class:`TimeLevel`. Nothing is differentiated by them."""

    time: fd.Constant = field(default_factory=lambda: fd.Constant(0.0))
    length: fd.Constant = field(default_factory=lambda: fd.Constant(0.0))
    numbers: Sequence[fd.Constant] = ()

    @property
    def constants(self) -> list[fd.Constant]:
        return [self.time, self.length, *self.numbers]

    def set(self, time_level: TimeLevel) -> None:
        for constant, value in zip(self.constants, time_level.values, strict=False):
            constant.dat.data.flat = value

    def copy(self) -> "TimeConstants":
        return TimeConstants(numbers=[fd.Constant(np.zeros(each.ufl_shape)) for each in self.numbers])


@dataclass(frozen=True, eq=False)
class StepInputs:
    """What one step is given."""

    values: InputArrays
    time_level: TimeLevel = TimeLevel()

    def with_value(self, variable: Variable, values: Array) -> "StepInputs":
        return StepInputs({**self.values, variable: values}, self.time_level)


@dataclass(frozen=True, eq=False)
class Variables:
    """All that can change in some forms: the ``items``, and the ``clock`` if they have one."""

    items: Sequence[Variable]
    clock: TimeConstants | None = None

    def set(self, given: StepInputs) -> None:
        for item in self.items:
            item.set(given.values[item])
        if self.clock is not None:
            self.clock.set(given.time_level)

    def within(self, expressions: Iterable[Any]) -> "Variables":
        """Those that the ``expressions`` contain."""
        used = terminals(*expressions)
        uses_clock = self.clock is not None and not used.isdisjoint(self.clock.constants)
        return Variables([item for item in self.items if item.function in used], self.clock if uses_clock else None)


class DependencyCache(Generic[Result]):
    """Results that depend only on what is in ``expressions``, each kept until a variable in those changes.

    There is one for each reading of the clock that recurs, so time steps with the same matrix share its factor.
    Of the other readings only the latest is kept. What depends on a variable that is not given is never kept.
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
        """What of a moment matters."""
        return tuple(compress(time_level.values, self._is_read))

    def get(self, given: StepInputs, make: Callable[[], Result]) -> Result:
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
        self._recurring.clear()
        self._latest.clear()


def add_to(totals: dict[Key, Array], value: Key, term: Array) -> None:
    totals[value] = totals[value] + term if value in totals else term
