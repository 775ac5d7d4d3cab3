"""A sampling method: the options that a user gives, and the way from a :class:`Driver` to the samples."""

import json
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpickle_fd.inference.driver import Driver
from rpickle_fd.inference.problem import Problem
from rpickle_fd.inference.sampler import Draws, Sampler
from rpickle_fd.runtime.errors import InputError, require_count
from rpickle_fd.runtime.files.records import plain


class SamplingMethod(ABC):
    """A method tunes one or more :class:`Sampler` objects, has the driver run them, and reports on the result.

    A subclass is a dataclass whose fields are the ``method_options``.

    Attributes:
        name: the value of ``method=`` that selects it.
        correlated: whether its samples are successive states of Markov chains.
        averages: whether its samples average over the hyperparameters. Otherwise they have the central ones.
        needs_gaussian_parts: whether it rests on a Gaussian prior and Gaussian noise.
        takes_facies: whether it corrects for the smoothing of the steps between facies.
    """

    name: str
    correlated = False
    averages = False
    needs_gaussian_parts = False
    takes_facies = False

    @property
    def options(self) -> dict[str, Any]:
        """The options by name, in plain values."""
        return dict(vars(self))

    def check(self, samples: int) -> None:  # noqa: B027
        """Raise :class:`InputError` for bad options, before any long work."""

    def require_suited(self, problem: Problem) -> None:
        """Refuse a ``problem`` whose prior or noise this method would not honour."""
        faults = problem.non_gaussian_parts if self.needs_gaussian_parts else []
        if not faults and not self.averages and problem.averaging is not None and problem.averaging.has_hyperpriors:
            faults = ["a distribution for a hyperparameter"]
        if not self.takes_facies and problem.has_smoothed_facies:
            faults = faults or ["facies"]
        if faults:
            raise InputError(f"method='{self.name}' cannot honour {' and '.join(faults)}: use the default method")

    def cost(self, samples: int) -> float:
        """Return the typical work of a run, in rPICKLE samples."""
        return samples

    @abstractmethod
    def draw(self, driver: Driver) -> Draws:
        """Draw the samples. Collective."""


@dataclass
class UserSamplerMethod(SamplingMethod):
    """Runs the user's own ``sampler`` as it is."""

    sampler: Sampler

    def __post_init__(self) -> None:
        self.name = type(self.sampler).__name__
        self.correlated = self.sampler.chains is not None

    @property
    def options(self) -> dict[str, Any]:
        attributes = {name: getattr(self.sampler, name, None) for name in dir(self.sampler) if name[0] != "_"}
        options = {name: value for name, value in attributes.items() if _is_data(value)}
        return json.loads(json.dumps(options, default=plain))

    def check(self, samples: int) -> None:
        require_count("the sampler's warmup", self.sampler.warmup, 0)
        if self.sampler.chains is not None:
            require_count("the sampler's chains", self.sampler.chains)
            require_count(f"samples, for {self.sampler.chains} chains,", samples, self.sampler.chains)

    def draw(self, driver: Driver) -> Draws:
        table = driver.run("sampler", self.sampler)
        return driver.draws(self.name, table, chains=self.sampler.chains or 1, correlated=self.correlated)


def _is_data(value: object) -> bool:
    """Return whether ``value`` is a number, a string, an array or None, or a list or a dictionary of such values."""
    if isinstance(value, dict):
        return all(isinstance(key, str | int) and _is_data(each) for key, each in value.items())
    if isinstance(value, list | tuple):
        return all(map(_is_data, value))
    return isinstance(value, int | float | str | np.generic | np.ndarray | None)
