"""The statistics of the fit that modellers report."""

from dataclasses import dataclass

import numpy as np

from rpickle_fd.groundwater.site.text import figure
from rpickle_fd.runtime.arrays import Array


@dataclass(frozen=True)
class Fit:
    """Of modelled less measured values. ``scaled`` is the RMS over the range of the measurements, or NaN."""

    count: int
    mean: float
    absolute: float
    rms: float
    scaled: float

    @classmethod
    def of(cls, modelled: Array, measured: Array) -> "Fit | None":
        known = ~np.isnan(modelled - measured)
        if not known.any():
            return None
        errors = (modelled - measured)[known]
        rms = float(np.sqrt(np.mean(errors**2)))
        scaled = rms / (np.ptp(measured[known]) or np.nan)
        return cls(len(errors), float(errors.mean()), float(np.abs(errors).mean()), rms, float(scaled))

    def cells(self) -> list[str]:
        scaled = "" if np.isnan(self.scaled) else f"{figure(100 * self.scaled)}%"
        return [
            str(self.count),
            "+" * (self.mean > 0) + figure(self.mean),
            figure(self.absolute),
            figure(self.rms),
            scaled,
        ]
