"""The interface of an operation, which computes one value of a graph from others, and of its result."""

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
    """Where a solve may start.

    Attributes:
        own: the user's own guesses, which are tried in turn. None stands for the value of their state.
        near: a guess from a nearby solution, which is tried before those.
        verify: whether the result is compared with that of the user's own solver, as the first one always is.
    """

    own: Sequence[Array | None] = (None,)
    near: Array | None = None
    verify: bool = False


class StepResult(ABC):
    """The ``value`` that a step computed, with its derivatives. Methods are collective, and take vectors or columns.

    A step's source is the right side of an equation, or an addition to a value that is computed directly. The default
    methods are those of an exact, linear operation that holds no matrices.
    """

    def __init__(self, value: Array) -> None:
        self.value = value

    @abstractmethod
    def jvp(self, changes: InputArrays, source: Array | None) -> Array:
        """Return the value's change for ``changes`` of some inputs and of the ``source``; at least one is given."""

    @abstractmethod
    def vjp(self, weights: Array, wanted: Collection[Variable], on_source: bool) -> tuple[InputArrays, Array | None]:
        """Return the gradient of weights·value by each ``wanted`` input, and by the source.

        The gradient with respect to the source may be None unless ``on_source`` asks for it.
        """

    def hvp(self, multiplier: Array, wanted: Collection[Variable]) -> StepHessian:
        """Return the action of the second derivatives that this step adds to a Lagrangian.

        ``multiplier`` is that Lagrangian's gradient with respect to the source, and ``wanted`` are the inputs that can
        change.
        """
        return lambda changes, change: ({}, None)

    def error(self) -> Array:
        """Return an estimate of the value's error, rounding included: the correction of one more iteration."""
        return np.zeros(len(self.value))

    def without_derivatives(self) -> "StepResult":
        """Return this result without its matrices and factors. It makes its own when it needs them."""
        return self


class Operation(Protocol):
    """Computes one value. Steps that do the same thing share an operation, and with it kernels and factors."""

    @property
    def inputs(self) -> Sequence[Variable]:
        """Return the variables that a step must give."""

    def apply(self, given: StepInputs, guesses: InitialGuesses, source: Array | None) -> StepResult:
        """Return the result for the inputs ``given``, or raise :class:`SolveError` if there is none.

        Only an equation uses the ``guesses``, and the ``source``, which is its right side.
        """


class ExplicitOperation(ABC):
    """An operation that computes its value directly from ``variables``, and has a Jacobian for each.

    Values and matrices are whole on every rank, and every method is collective.
    """

    def __init__(self, variables: Variables) -> None:
        self.variables = variables
        self.inputs = variables.items

    @abstractmethod
    def value(self, given: StepInputs) -> Array:
        """Return the value for the inputs ``given``."""

    @abstractmethod
    def jacobian(self, variable: Variable, given: StepInputs) -> Operator:
        """Return the derivative of the value by one input, as a matrix or a linear operator."""

    @abstractmethod
    def hessian(self, given: StepInputs, multiplier: Array, wanted: Collection[Variable]) -> InputHessian:
        """Return the action of the Hessian of multiplier·value, among the ``wanted`` inputs."""

    def apply(self, given: StepInputs, guesses: InitialGuesses, source: Array | None) -> "ExplicitResult":
        return ExplicitResult(self, given, self.value(given))


class ExplicitResult(StepResult):
    """The result of an :class:`ExplicitOperation`. Its Jacobians are made when they are first needed."""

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
