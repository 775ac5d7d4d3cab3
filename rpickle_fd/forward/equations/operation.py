"""What a step of a model's chain does: it makes one value from those that it is given."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, Protocol, TypeAlias

from rpickle_fd.runtime.arrays import Array
from .variables import Given, Values, Variable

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


class Outcome(Protocol):
    """The ``value`` that a step made, with its derivatives. Methods are collective, and take vectors or columns."""

    value: Array

    def jvp(self, changes: Values, source: Array | None) -> Array:
        """The change of the value for changes of some inputs, and of the source. At least one is given."""

    def vjp(self, weights: Array, wanted: Collection[Variable], on_source: bool) -> tuple[Values, Array | None]:
        """The gradient of weights·value by the ``wanted`` inputs, and by the source if that is asked for.

        The source is the right side of an equation, or an addition to a value that is prescribed.
        """

    def hvp(self, multiplier: Array, wanted: Collection[Variable]) -> StepCurvature:
        """The second derivatives that this step adds to a Lagrangian whose gradient by the source is ``multiplier``."""

    def error(self) -> Array:
        """The size of the value's error, rounding included: the correction that one more iteration would make."""

    def bare(self) -> "Outcome":
        """The same, without the matrices and factors that were made for it. It makes its own when it needs them."""


class Operation(Protocol):
    """Steps that do the same thing share one operation, and with it their compiled kernels and their factors."""

    @property
    def inputs(self) -> Sequence[Variable]: ...

    def apply(self, given: Given, guesses: Guesses, source: Array | None) -> Outcome:
        """Raises :class:`SolveError` if there is no value."""
