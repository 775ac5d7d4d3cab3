"""A prior that is stated as a mean and a standard deviation."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from ..arrays import Array
from ..errors import InputError, require_positive
from ..spaces.space import Space
from .fields import SnapshotField


@dataclass(frozen=True, eq=False)
class Normal:
    """A normal distribution with this ``mean`` and standard deviation ``std``.

    For a field they are those at each point, and the correlation is chosen from the data. With ``zones``, a Function
    or an expression whose value names the zone of each node, the field has one independent value in each zone.
    The ``mean`` of a field may itself be a field.
    """

    mean: Any
    std: float
    zones: Any = None

    def __post_init__(self) -> None:
        require_positive("the standard deviation of a Normal prior", self.std)

    def on(self, space: Space, mean: Any) -> SnapshotField:
        """The prior of a number, or of a field with zones."""
        zones = self._zones_on(space)
        in_zone = np.unique(zones)[:, None] == zones
        return SnapshotField.of_root(space, space.values_of(mean, "the prior mean"), self.std * in_zone)

    def _zones_on(self, space: Space) -> Array:
        """The zone of each node."""
        if space.scalar:
            if isinstance(self.zones, fd.Function):
                raise InputError("one number has no zones")
            return np.zeros(1)
        values = space.values_of(self.zones, "the zones")
        zones = np.rint(values)
        if not np.allclose(values, zones, rtol=0, atol=1e-6):
            raise InputError("the zones must be whole numbers at the nodes of the field: put both in DG0")
        return zones
