"""The outcome of an operation that computes its value directly, and has a sparse matrix for each of its slopes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence

import numpy as np

from rpickle_fd.runtime.arrays import Array, Operator
from .operation import Guesses, StepCurvature
from .variables import Given, Values, Variable


class Explicit(ABC):
    """Such an operation. Its matrices are whole on every rank, and every method is collective."""

    @property
    @abstractmethod
    def inputs(self) -> Sequence[Variable]: ...

    @abstractmethod
    def value(self, given: Given) -> Array: ...

    @abstractmethod
    def jacobian(self, variable: Variable, given: Given) -> Operator: ...

    @abstractmethod
    def hessian(self, given: Given, multiplier: Array, wanted: Collection[Variable]) -> Callable[[Values], Values]:
        """That of multiplier·value, among the ``wanted`` inputs."""

    def apply(self, given: Given, guesses: Guesses, source: Array | None) -> "Computed":
        return Computed(self, given, self.value(given))


class Computed:
    """Its Jacobians are made when they are first needed."""

    def __init__(self, operation: Explicit, given: Given, value: Array) -> None:
        self._operation = operation
        self._given = given
        self.value = value
        self._jacobians: dict[Variable, Operator] = {}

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

    def error(self) -> Array:
        return np.zeros(len(self.value))

    def bare(self) -> "Computed":
        return Computed(self._operation, self._given, self.value)

    def _jacobian(self, variable: Variable) -> Operator:
        if variable not in self._jacobians:
            self._jacobians[variable] = self._operation.jacobian(variable, self._given)
        return self._jacobians[variable]
