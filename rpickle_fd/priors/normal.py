"""A prior that is stated as a mean and a standard deviation."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError, require_positive
from rpickle_fd.runtime.files.records import storable
from .fields import SnapshotField


@dataclass(frozen=True, eq=False)
class Normal:
    """A normal prior for a number or a field, stated as a mean and a standard deviation.

    For a field they hold at each point, and the correlation is estimated from the data. Given as the mean of another
    prior, a ``Normal`` makes that mean uncertain: by one offset for the whole field, or an independent one for each
    zone.

    Args:
        mean: a number. The mean of a field may also be a Function or a UFL expression.
        std: the standard deviation.
        zones: a Function or an expression whose whole-number values label the zone of each node. The field then has one
            independent value in each zone.

    Raises:
        InputError: if ``std`` is not a positive, finite number.

    Example:
        >>> posterior = rp.invert(model, state_data=heads, prior={recharge: rp.Normal(2.0, 1.0)})
        >>> uncertain_mean = rp.GaussianPrior(kernel, mean=rp.Normal(0.5, 1.0, zones=units))
    """

    mean: Any
    std: float
    zones: Any = None

    def __post_init__(self) -> None:
        require_positive("the standard deviation of a Normal prior", self.std)

    def on(self, space: Space, mean: Any) -> SnapshotField:
        """Discretize the prior of a number, or of a field with zones.

        Args:
            space: the space of the unknown.
            mean: the mean to use, as a number, a Function or a UFL expression.

        Returns:
            The Gaussian field, with one independent value for each zone.

        Raises:
            InputError: if ``mean`` is itself a ``Normal``, or the zones are invalid.
        """
        if isinstance(mean, Normal):
            raise InputError("the mean of a number, or of a field with zones, cannot be a Normal: raise its std")
        return SnapshotField.from_factor(space, space.values_of(mean, "the prior mean"), self.zone_factor(space).T)

    def zone_factor(self, space: Space) -> Array:
        """Return the covariance factor of the zones' values.

        Args:
            space: the space of the unknown.

        Returns:
            A column for each zone, which is ``std`` at the zone's nodes and zero elsewhere.

        Raises:
            InputError: if the zones are not whole numbers at the nodes, or the unknown is one number.
        """
        if space.scalar and isinstance(self.zones, fd.Function):
            raise InputError("one number has no zones")
        if space.scalar or self.zones is None:
            return np.full((space.size, 1), self.std)
        values = space.values_of(self.zones, "the zones")
        zones = np.rint(values)
        if not np.allclose(values, zones, rtol=0, atol=1e-6):
            raise InputError("the zones must be whole numbers at the nodes of the field: put both in DG0")
        return self.std * (zones[:, None] == np.unique(zones))


@storable("prior_mean")
@dataclass(frozen=True, eq=False)
class PriorMean:
    """A prior's mean at the nodes: ``values`` + ``mean_factor`` β, with standard normal offsets β, if any.

    Args:
        values: the mean at each node, in the order of ``space.points``.
        mean_factor: a column for each uncertain offset, with its standard deviation at each node.

    Example:
        >>> mean = tools.PriorMean(values, 0.5 * in_zone[:, None])
        >>> rp.invert(model, state_data=heads, mean=mean, variance=1.0)
    """

    values: Array
    mean_factor: Array

    def as_settings(self) -> dict[str, Any]:
        """Return plain values that describe an uncertain mean in a posterior's settings. A known mean has none."""
        if not self.mean_factor.size:
            return {}
        return {
            "mean": "a field" if np.ptp(self.values) else float(self.values[0]),
            "mean_variance": float(np.max(np.sum(self.mean_factor**2, axis=1))),
            "mean_levels": self.mean_factor.shape[1],
        }


def read_mean(mean: Any, space: Space) -> PriorMean:
    """Return the :class:`PriorMean` on ``space`` of a number, a Function, a UFL expression or a :class:`Normal`."""
    if isinstance(mean, PriorMean):
        return mean
    if not isinstance(mean, Normal):
        return PriorMean(space.values_of(mean, "the prior mean"), np.empty((space.size, 0)))
    guess = read_mean(mean.mean, space)
    return PriorMean(guess.values, np.hstack([guess.mean_factor, mean.zone_factor(space)]))
