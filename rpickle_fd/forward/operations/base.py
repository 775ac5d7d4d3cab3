"""What a step of a model's chain does: it makes one value from those that it is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from functools import cache, partial
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from rpickle_fd.forward.forms.variables import InputArrays, StepInputs, Variable, Variables
from rpickle_fd.runtime.arrays import Array, Operator

#: Applies a Hessian to changes of some variables.
InputHessian: TypeAlias = Callable[[InputArrays], InputArrays]
#: Applies a Hessian to changes of a step's inputs and of its value, and gives the parts on each, or None.
StepHessian: TypeAlias = Callable[[InputArrays, Array], tuple[InputArrays, Array | None]]


class InitialGuesses(NamedTuple):
    """Where a solve may start: ``near`` an earlier solution, and else at each of the user's ``own`` guesses in turn.

    Among those, None stands for the value of their state. With ``verify``, the result is compared with what the user's
    own code gives, as the first one always is.
    """

    own: Sequence[Array | None] = (None,)
    near: Array | None = None
    verify: bool = False


class StepResult(ABC):
    def __init__(self, value: Array) -> None:
        self.value = value

    @abstractmethod
    def jvp(self, changes: InputArrays, source: Array | None) -> Array: ...

    @abstractmethod
    def vjp(
        self, weights: Array, wanted: Collection[Variable], on_source: bool
    ) -> tuple[InputArrays, Array | None]: ...

    def hvp(self, multiplier: Array, wanted: Collection[Variable]) -> StepHessian:
        return lambda changes, change: ({}, None)

    def error(self) -> Array:
        return np.zeros(len(self.value))

    def without_derivatives(self) -> "StepResult":
        return self


class Operation(Protocol):
    """Steps that do the same thing share one operation, and with it their compiled kernels and their factors."""

    @property
    def inputs(self) -> Sequence[Variable]: ...

    def apply(self, given: StepInputs, guesses: InitialGuesses, source: Array | None) -> StepResult:
        """Raises :class:`SolveError` if there is no value."""


class ExplicitOperation(ABC):
    """Such an operation. Its matrices are whole on every rank, and every method is collective."""

    def __init__(self, variables: Variables) -> None:
        self.variables = variables
        self.inputs = variables.items

    @abstractmethod
    def value(self, given: StepInputs) -> Array: ...

    @abstractmethod
    def jacobian(self, variable: Variable, given: StepInputs) -> Operator: ...

    @abstractmethod
    def hessian(self, given: StepInputs, multiplier: Array, wanted: Collection[Variable]) -> InputHessian:
        """That of multiplier·value, among the ``wanted`` inputs."""

    def apply(self, given: StepInputs, guesses: InitialGuesses, source: Array | None) -> "ExplicitResult":
        return ExplicitResult(self, given, self.value(given))


class ExplicitResult(StepResult):
    """Its Jacobians are made when they are first needed."""

    def __init__(self, operation: ExplicitOperation, given: StepInputs, value: Array) -> None:
        super().__init__(value)
        self._operation = operation
        self._given = given
        self._jacobian = cache(partial(operation.jacobian, given=given))

    def jvp(self, changes: InputArrays, source: Array | None) -> Array:
        terms = [self._jacobian(variable) @ change for variable, change in changes.items()]
        if source is not None:
            terms.append(source)
        return sum(terms[1:], terms[0])

    def vjp(self, weights: Array, wanted: Collection[Variable], on_source: bool) -> tuple[InputArrays, Array | None]:
        return {variable: self._jacobian(variable).T @ weights for variable in wanted}, weights

    def hvp(self, multiplier: Array, wanted: Collection[Variable]) -> StepHessian:
        hessian = self._operation.hessian(self._given, multiplier, wanted)
        return lambda changes, change: (hessian(changes), None)

    def without_derivatives(self) -> "ExplicitResult":
        return ExplicitResult(self._operation, self._given, self.value)
