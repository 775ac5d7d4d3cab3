"""What a step of a model's chain does: it makes one value from those that it is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from functools import cache, partial
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from rpickle_fd.forward.forms.variables import Given, Values, Variable, Variables
from rpickle_fd.runtime.arrays import Array, Operator

#: Applies a Hessian to changes of a step's inputs and of its value, and gives the parts on each, or None.
StepCurvature: TypeAlias = Callable[[Values, Array], tuple[Values, Array | None]]


class Guesses(NamedTuple):
    """Where a solve may start: ``near`` an earlier solution, and else at each of the user's ``own`` guesses in turn.

    Among those, None stands for the value of their state. With ``judged``, the result is compared with what the user's
    own code gives, as the first one always is.
    """

    own: Sequence[Array | None] = (None,)
    near: Array | None = None
    judged: bool = False


class Outcome(ABC):
    def __init__(self, value: Array) -> None:
        self.value = value

    @abstractmethod
    def jvp(self, changes: Values, source: Array | None) -> Array: ...

    @abstractmethod
    def vjp(self, weights: Array, wanted: Collection[Variable], on_source: bool) -> tuple[Values, Array | None]: ...

    def hvp(self, multiplier: Array, wanted: Collection[Variable]) -> StepCurvature:
        return lambda changes, change: ({}, None)

    def error(self) -> Array:
        return np.zeros(len(self.value))

    def bare(self) -> "Outcome":
        return self


class Operation(Protocol):
    """Steps that do the same thing share one operation, and with it their compiled kernels and their factors."""

    @property
    def inputs(self) -> Sequence[Variable]: ...

    def apply(self, given: Given, guesses: Guesses, source: Array | None) -> Outcome:
        """Raises :class:`SolveError` if there is no value."""


class Explicit(ABC):
    """Such an operation. Its matrices are whole on every rank, and every method is collective."""

    def __init__(self, variables: Variables) -> None:
        self.variables = variables
        self.inputs = variables.items

    @abstractmethod
    def value(self, given: Given) -> Array: ...

    @abstractmethod
    def jacobian(self, variable: Variable, given: Given) -> Operator: ...

    @abstractmethod
    def hessian(self, given: Given, multiplier: Array, wanted: Collection[Variable]) -> Callable[[Values], Values]:
        """That of multiplier·value, among the ``wanted`` inputs."""

    def apply(self, given: Given, guesses: Guesses, source: Array | None) -> "Computed":
        return Computed(self, given, self.value(given))


class Computed(Outcome):
    """Its Jacobians are made when they are first needed."""

    def __init__(self, operation: Explicit, given: Given, value: Array) -> None:
        super().__init__(value)
        self._operation = operation
        self._given = given
        self._jacobian = cache(partial(operation.jacobian, given=given))

    def jvp(self, changes: Values, source: Array | None) -> Array:
        terms = [self._jacobian(variable) @ change for variable, change in changes.items()]
        if source is not None:
            terms.append(source)
        return sum(terms[1:], terms[0])

    def vjp(self, weights: Array, wanted: Collection[Variable], on_source: bool) -> tuple[Values, Array | None]:
        return {variable: self._jacobian(variable).T @ weights for variable in wanted}, weights

    def hvp(self, multiplier: Array, wanted: Collection[Variable]) -> StepCurvature:
        hessian = self._operation.hessian(self._given, multiplier, wanted)
        return lambda changes, change: (hessian(changes), None)

    def bare(self) -> "Computed":
        return Computed(self._operation, self._given, self.value)
