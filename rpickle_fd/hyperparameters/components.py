"""The causes of variation that may be fitted to the measurements. Each gives them a covariance, times a factor."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from rpickle_fd.inference.posing.hyperparameters import Choice
from rpickle_fd.runtime.arrays import Array

if TYPE_CHECKING:
    from .linear_model import View

#: What an account pays for a number that it adds: that must make the data e³, or 20, times as likely.
PRICE = 3.0
#: Scatter does nothing below this share of the variance of its group's least noise, and an error of the model below
#: this share of its typical variance.
NEGLIGIBLE_SCATTER, NEGLIGIBLE_MODEL_ERROR = 0.01, 1e-14
#: The factor of an extra may be this many times its typical one. Its fit starts at this share of that.
HIGHEST_EXTRA, FIRST_EXTRA = 20.0, 2.5e-3


@dataclass(frozen=True)
class Range:
    """That of a term's factor."""

    typical: float
    lowest: float
    highest: float

    @classmethod
    def of_extra(cls, typical: float, negligible: float) -> "Range":
        return cls(typical, min(negligible, 1e-3 * typical), HIGHEST_EXTRA * typical)


class Term(ABC):
    """Terms are equal if they stand for the same cause. The numbers of a ``shape`` are logarithms, near 0 by its prior.

    Attributes:
        extra: whether the factor is likely to be zero. Then the term is left out unless it earns its price.
        held: the factor with which the term is in a view's covariance already.
    """

    extra = True
    held = 0.0

    @property
    def price(self) -> float:
        """By how much it must raise the log likelihood."""
        return PRICE

    @property
    def shape_bounds(self) -> list[tuple[float, float]]:
        return []

    @abstractmethod
    def range(self, view: "View") -> Range: ...

    @abstractmethod
    def covariance(self, view: "View", shape: Array, near: Array) -> Array:
        """That of the summary for a factor of 1, or its diagonal. It is smooth in ``shape`` while ``near`` stays."""

    @abstractmethod
    def chosen(self, choice: Choice, factor: float, shape: Array) -> Choice:
        """``choice`` with this term."""

    def first(self, view: "View") -> Array:
        """The factor with which an extra is first tried."""
        return np.array([FIRST_EXTRA * self.range(view).typical])


#: The terms that are to explain the data, each with its factor and then its shape.
Account: TypeAlias = dict[Term, Array]


def factor_of(account: Account, term: Term) -> float:
    return float(account[term][0]) if term in account else term.held


@dataclass(frozen=True)
class Scatter(Term):
    """Independent errors of one group of measurements, beyond their stated noise."""

    group: int
    of_parameter: bool = field(default=False, compare=False)

    @property
    def price(self) -> float:
        """A rough field explains the parameter's just as well, and keeps the measured values in its intervals."""
        return 5 * PRICE if self.of_parameter else PRICE

    def range(self, view: "View") -> Range:
        least = view.scales.noise[view.data.group == self.group].min()
        return Range.of_extra(view.typical[self.group], NEGLIGIBLE_SCATTER * least**2)

    def covariance(self, view: "View", shape: Array, near: Array) -> Array:
        return view.summary.variances((view.data.group == self.group).astype(float))

    def chosen(self, choice: Choice, factor: float, shape: Array) -> Choice:
        scatter = list(choice.errors.scatter)
        scatter[self.group] = factor
        return replace(choice, errors=replace(choice.errors, scatter=scatter))


@dataclass(frozen=True)
class ModelError(Term):
    """An error of the PDE, whose factor is σ_r²."""

    @property
    def price(self) -> float:
        """It looks much like scatter, which is the milder thing to assume."""
        return 2 * PRICE

    def range(self, view: "View") -> Range:
        """Its typical size is that which would blur the data by their typical variance."""
        largest = np.max(np.diag(view.linear.model_error) / view.typical[view.summary.group]) or 1.0
        return Range.of_extra(1 / largest, NEGLIGIBLE_MODEL_ERROR / largest)

    def covariance(self, view: "View", shape: Array, near: Array) -> Array:
        return view.linear.model_error

    def chosen(self, choice: Choice, factor: float, shape: Array) -> Choice:
        return replace(choice, residual_variance=factor)
