"""A prior that is stated as a mean and a standard deviation."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError, require_positive
from .fields import SnapshotField


@dataclass(frozen=True, eq=False)
class Normal:
    """A normal distribution with this ``mean`` and standard deviation ``std``.

    For a field they are those at each point, and the correlation is chosen from the data. With ``zones``, a Function
    or an expression whose value names the zone of each node, the field has one independent value in each zone.
    The ``mean`` of a field may itself be a field.

    Given as the mean of another prior, it says that the level of that mean is a guess: one level for the whole field,
    or an independent one for each of the ``zones``.
    """

    mean: Any
    std: float
    zones: Any = None

    def __post_init__(self) -> None:
        require_positive("the standard deviation of a Normal prior", self.std)

    def on(self, space: Space, mean: Any) -> SnapshotField:
        """The prior of a number, or of a field with zones."""
        if isinstance(mean, Normal):
            raise InputError("the mean of a number, or of a field with zones, cannot be a Normal: raise its std")
        return SnapshotField.of_root(space, space.values_of(mean, "the prior mean"), self.levels(space).T)

    def levels(self, space: Space) -> Array:
        """A column for each zone, which is ``std`` at its nodes and else zero."""
        zones = self._zones_on(space)
        return self.std * (zones[:, None] == np.unique(zones))

    def _zones_on(self, space: Space) -> Array:
        """The zone of each node."""
        if space.scalar and isinstance(self.zones, fd.Function):
            raise InputError("one number has no zones")
        if space.scalar or self.zones is None:
            return np.zeros(space.size)
        values = space.values_of(self.zones, "the zones")
        zones = np.rint(values)
        if not np.allclose(values, zones, rtol=0, atol=1e-6):
            raise InputError("the zones must be whole numbers at the nodes of the field: put both in DG0")
        return zones


@dataclass(frozen=True, eq=False)
class PriorMean:
    """A prior's mean as it was read: ``values`` + ``levels`` β, for standard normal β."""

    values: Array
    levels: Array

    def described(self) -> dict[str, Any]:
        """In plain values, where its level is uncertain."""
        if not self.levels.size:
            return {}
        return {
            "mean": "a field" if np.ptp(self.values) else float(self.values[0]),
            "mean_variance": float(np.max(np.sum(self.levels**2, axis=1))),
            "mean_levels": self.levels.shape[1],
        }


def read_mean(mean: Any, space: Space) -> PriorMean:
    """From a number, a field or a :class:`Normal`."""
    if isinstance(mean, PriorMean):
        return mean
    if not isinstance(mean, Normal):
        return PriorMean(space.values_of(mean, "the prior mean"), np.empty((space.size, 0)))
    guess = read_mean(mean.mean, space)
    return PriorMean(guess.values, np.hstack([guess.levels, mean.levels(space)]))
