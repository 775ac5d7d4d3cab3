"""What the wells say of one quantity: values and bounds, with their errors."""

from dataclasses import dataclass, replace

import numpy as np

from .bounds import has_bound


@dataclass(frozen=True, eq=False)
class WellMeasurements:
    """A value or bounds for each well, and their standard deviation. What is not known is NaN.

    ``bounds`` has a lower and an upper limit for each well. A well with a value has none.
    """

    values: np.ndarray
    errors: np.ndarray
    bounds: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        """The indices of the wells that have a value."""
        return np.flatnonzero(~np.isnan(self.values))

    @property
    def bounded(self) -> np.ndarray:
        """The indices of the wells that have only bounds."""
        return np.flatnonzero(has_bound(self.bounds))

    @property
    def is_known(self) -> np.ndarray:
        """Whether each well has a value or a bound."""
        return ~np.isnan(self.values) | has_bound(self.bounds)

    def with_positive_errors(self, fallback: float) -> "WellMeasurements":
        """Return a copy in which an error of 0 is the median of the others, since exact data would outweigh those.

        If no value has an error, the values stay exact. A bound cannot be, so it gets the ``fallback`` if none has one.
        """
        stated = self.errors[self.is_known & (self.errors > 0)]
        chosen = self.is_known if self.errors[self.rows].any() else has_bound(self.bounds)
        typical = np.median(stated) if stated.size else fallback
        return replace(self, errors=np.where(chosen & (self.errors == 0), typical, self.errors))
