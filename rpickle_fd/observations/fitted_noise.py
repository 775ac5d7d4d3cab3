"""What the data call for beyond their stated errors: scatter, errors that they share, and wild values."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.files.records import storable
from .covariance import NoiseBlock, NoiseCovariance
from .observation_set import ObservationSet


@storable("correlated_noise")
@dataclass(frozen=True)
class CorrelatedNoise:
    """Errors that the measurements of one ``component`` in one ``group`` share, as a Matérn kernel.

    Attributes:
        in_time: whether the kernel is one of the times at each point, and not one of the points at each time.
        own_share: how much of the stated noise's variance is left as each measurement's own.
    """

    group: int
    component: int
    in_time: bool
    kernel: Any
    independent_fraction: float = 1.0

    def noise_blocks(self, data: ObservationSet) -> list[NoiseBlock]:
        runs = series(data, data.members(self.group, self.component), self.in_time)
        return [(rows, NoiseCovariance(self.kernel, places)) for rows, places in runs]

    def label(self, data: ObservationSet) -> str:
        """What to call those measurements."""
        has_others = (data.members(self.group, self.component) != (data.group == self.group)).any()
        return data.groups[self.group].label + f" in component {self.component}" * bool(has_others)


@storable("fitted_noise")
@dataclass(frozen=True)
class FittedNoise:
    """``extra_variances`` is a variance for each group. The measurements ``outliers`` are off by their ``outlier_residuals``."""

    extra_variances: list[float]
    correlated: list[CorrelatedNoise] = field(default_factory=list)
    outliers: list[int] = field(default_factory=list)
    outlier_residuals: list[float] = field(default_factory=list)

    @classmethod
    def none(cls, data: ObservationSet) -> "FittedNoise":
        return cls([0.0] * len(data.groups))

    def __bool__(self) -> bool:
        return bool(any(self.extra_variances) or self.correlated or self.outliers)

    def is_outlier(self, data: ObservationSet) -> Array:
        return np.isin(np.arange(len(data)), self.outliers)

    def own_variances(self, data: ObservationSet, noise: Array) -> Array:
        """That of each measurement's independent error, for this stated ``noise``.

        A wild value's is so large that all of them, if they erred one way, would pull like one value whose noise is
        its miss. That leaves them next to no weight, and the loss a sum of squares.
        """
        fractions = np.ones(len(data))
        for each in self.correlated:
            fractions[data.members(each.group, each.component)] = each.independent_fraction
        variances = fractions * noise**2 + np.array(self.extra_variances)[data.group]
        variances[self.outliers] += len(self.outliers) * np.square(self.outlier_residuals)
        return variances

    def added_to(self, data: ObservationSet) -> ObservationSet:
        """The measurements as if all this had been stated."""
        if not self:
            return data
        noise_covariance = data.joined("noise_covariance")
        covariance_rows = data.joined("covariance_row")
        for each in self.correlated:
            for rows, errors in each.noise_blocks(data):
                noise_covariance[rows] = errors
                covariance_rows[rows] = np.arange(len(rows))
        noise = np.sqrt(self.own_variances(data, data.joined("noise")))
        return data.with_columns(noise=noise, noise_covariance=noise_covariance, covariance_row=covariance_rows)


def series(data: ObservationSet, members: Array, in_time: bool) -> list[tuple[Array, Array]]:
    """The runs of those ``members`` that may share errors, with their places: at one time, or ``in_time`` one point."""
    rows = np.flatnonzero(members)
    points = data.joined("points")[rows]
    times = np.nan_to_num(data.joined("times")[rows, None])
    places, fixed = (times, points) if in_time else (points, times)
    _, run, counts = np.unique(fixed, return_inverse=True, return_counts=True, axis=0)
    runs = np.split(np.argsort(run.ravel(), kind="stable"), np.cumsum(counts)[:-1])
    return [(rows[members], places[members]) for members in runs]
