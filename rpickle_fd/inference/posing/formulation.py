"""What :func:`invert` and :func:`pose` ask of a kind of state. The loss that it poses is a :class:`Terms`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from rpickle_fd.forward.models.base import ForwardModel
from rpickle_fd.inference.cost import ProblemSizes
from rpickle_fd.inference.problem import Problem
from rpickle_fd.inference.settings import Settings
from rpickle_fd.inference.setup import Hyperparameters
from rpickle_fd.inference.time_estimate import Seconds
from rpickle_fd.observations.fitted_noise import FittedNoise
from rpickle_fd.priors.factors import PriorMap
from rpickle_fd.priors.fields import GaussianField
from rpickle_fd.priors.prior import Prior
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.findings import Finding, Standard

if TYPE_CHECKING:
    from .arguments import Inputs
    from .builder import ProblemBuilder


@dataclass(frozen=True, eq=False)
class Posed:
    """What a :class:`Problem` is made from, in a form that can be stored.

    Attributes:
        state: arrays and plain values that only the kind of state reads.
        settings: the choices behind it all.
    """

    parameter: PriorMap
    unresolved_variances: tuple[Array, Array]
    state: Mapping[str, Any]
    settings: dict[str, Any]


class Formulation(ABC):
    """A way to hold the state.

    Attributes:
        name: for ``settings["state"]``.
        default_method: the sampler that is used unless another is named.
        unused_settings: those that it does not choose when they are left open.
        repeats_are_noise: whether any disagreement of repeated measurements counts as noise, and not only a clear one.
    """

    name: str
    default_method: str
    unused_settings: tuple[str, ...]
    repeats_are_noise: bool

    @abstractmethod
    def __init__(self, model: ForwardModel, prior: Prior | None) -> None:
        """Reads the user's ``prior`` of the state, if there is one."""

    @abstractmethod
    def check(self, inputs: "Inputs") -> None:
        """Raise :class:`InputError` for what this kind cannot take."""

    @staticmethod
    @abstractmethod
    def rank_bytes(sizes: ProblemSizes, settings: Settings) -> float:
        """The peak memory of one rank, good to a factor of two."""

    @staticmethod
    @abstractmethod
    def seconds(sizes: ProblemSizes, settings: Settings, flop_rate: float) -> Seconds:
        """The time that a steady model takes."""

    @abstractmethod
    def signature(self, inputs: "Inputs") -> dict[str, Any]:
        """What this kind adds to the numbers by which inputs are recognized."""

    @abstractmethod
    def pose(
        self, inputs: "Inputs", priors: list[GaussianField], choice: Hyperparameters, builder: "ProblemBuilder"
    ) -> Posed:
        """Its ``settings`` have ``residual_variance``, and the figures of the state's modes. Collective."""

    @abstractmethod
    def problem(self, inputs: "Inputs", posed: Posed) -> Problem:
        """Collective."""

    @abstractmethod
    def remarks(self, settings: Mapping[str, Any]) -> list[Finding]:
        """What the user should know about how the problem was posed."""

    def residual_variance(
        self, inputs: "Inputs", choice: Hyperparameters, units: Array, blur: Callable[[], Array]
    ) -> float:
        """σ_r², once the rest has been chosen with a free state whose prior deviations are ``units``.

        ``blur()`` is the variance that σ_r = 1 would add to each held-out prediction, as a share of what it has.
        """
        return choice.residual_variance

    def standard(self, inputs: "Inputs", errors: FittedNoise) -> Standard | None:
        """For the measurements that the samples should reproduce, though they are not terms of the loss."""
        return None
