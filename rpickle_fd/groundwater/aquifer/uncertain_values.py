"""What the site file gives as ``{ mean, sd }``: values that are inverted with the field, and measured discharges."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rpickle_fd import Normal
from rpickle_fd.groundwater.inputs.units import SiteUnits
from rpickle_fd.groundwater.stresses import LOG_NORMAL_KEYS, Source, Stress


@dataclass(frozen=True, eq=False)
class UncertainValue:
    """The value ``key`` of a ``stress``, which is inverted with the field. The stress holds its mean.

    A head that slopes is uncertain by one common shift.
    """

    stress: Stress
    key: str
    sd: float

    @property
    def name(self) -> str:
        """The name of the value in messages and tables."""
        is_recharge = isinstance(self.stress, Source) and self.stress.is_areal
        return self.stress.name if is_recharge else f"{self.key} of {self.stress.name}"

    @property
    def mean(self) -> float:
        """The mean that the site file gives, averaged over the stress if it varies."""
        return float(np.mean(getattr(self.stress, self.key)))

    @property
    def prior(self) -> Normal:
        """The prior of the scalar unknown. A positive value is log-normal, with the mean and sd that were given."""
        if self.key not in LOG_NORMAL_KEYS:
            return Normal(self.mean, self.sd)
        variance = float(np.log1p((self.sd / self.mean) ** 2))
        return Normal(float(np.log(self.mean)) - variance / 2, variance**0.5)

    def suffix(self, units: SiteUnits) -> str:
        """Return the unit of the value, to follow a number, if the site's ``units`` are known."""
        if self.key == "leakance":
            return f" /{units.time}" * bool(units.time)
        is_pumping = isinstance(self.stress, Source) and not self.stress.is_areal
        return units.suffix(3 if is_pumping else 1 + (self.key == "inflow"), self.key != "head")

    def from_scalar(self, scalar: Any) -> Any:
        """Return the value for its scalar unknown, which holds the log of a positive value."""
        return np.exp(scalar) if self.key in LOG_NORMAL_KEYS else scalar


@dataclass(frozen=True, eq=False)
class MeasuredDischarge:
    """The measured net outflow of the aquifer through a boundary or a leaky zone."""

    stress: Stress
    discharge: float
    sd: float


def value_table(values: list[UncertainValue], samples: np.ndarray) -> dict[str, np.ndarray]:
    """Return the columns of ``values.csv``. ``samples`` has a column for each of the ``values``."""
    low, high = np.quantile(samples, [0.025, 0.975], axis=0)
    return {
        "name": np.array([each.name for each in values], dtype=object),
        "given_mean": np.array([each.mean for each in values]),
        "given_std": np.array([each.sd for each in values]),
        "mean": samples.mean(axis=0),
        "std": samples.std(axis=0, ddof=min(len(samples) - 1, 1)),
        "low": low,
        "high": high,
    }
