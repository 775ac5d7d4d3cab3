"""The noise that was fitted beyond the stated noise: extra noise, correlated noise and outliers."""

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
    """Fitted correlated noise of the observations of one ``component`` in one ``group``.

    Attributes:
        in_time: whether the noise is correlated in time at each point. Otherwise it is correlated in space at each
            time.
        kernel: the Matérn kernel of the times or of the points.
        independent_fraction: the fraction of the stated noise variance that remains independent.
    """

    group: int
    component: int
    in_time: bool
    kernel: Any
    independent_fraction: float = 1.0

    def noise_blocks(self, data: ObservationSet) -> list[NoiseBlock]:
        """Return this noise as one block for each point or each time, with rows of ``data``."""
        runs = split_into_series(data, data.component_mask(self.group, self.component), self.in_time)
        return [(rows, NoiseCovariance(self.kernel, places)) for rows, places in runs]

    def label(self, data: ObservationSet) -> str:
        """Return what messages call the observations that have this noise."""
        has_others = (data.component_mask(self.group, self.component) != (data.group == self.group)).any()
        return data.groups[self.group].label + f" in component {self.component}" * bool(has_others)


@storable("fitted_noise")
@dataclass(frozen=True)
class FittedNoise:
    """The fitted additions to the stated noise. The object is false if there are none.

    Attributes:
        extra_variances: the variance of the extra independent noise in each group.
        correlated: the fitted correlated noise.
        outliers: the rows of the observations that are outliers.
        outlier_residuals: how far each outlier is from its prediction.
        scale_scores: for each scale that is sampled, the normal score of its value under its prior.
    """

    extra_variances: list[float]
    correlated: list[CorrelatedNoise] = field(default_factory=list)
    outliers: list[int] = field(default_factory=list)
    outlier_residuals: list[float] = field(default_factory=list)
    scale_scores: list[float] = field(default_factory=list)

    @classmethod
    def none(cls, data: ObservationSet) -> "FittedNoise":
        """Return the fitted noise that adds nothing to ``data``."""
        return cls([0.0] * len(data.groups), scale_scores=[0.0] * len(data.sampled_scales))

    def __bool__(self) -> bool:
        return bool(any(self.extra_variances) or self.correlated or self.outliers)

    def is_outlier(self, data: ObservationSet) -> Array:
        """Return a mask of the outliers among ``data``."""
        return np.isin(np.arange(len(data)), self.outliers)

    def independent_variances(self, data: ObservationSet, noise: Array) -> Array:
        """Return the variance of each observation's independent noise, given the stated standard deviations ``noise``.

        An outlier's variance is so large that all outliers, if they erred one way, would pull like one value whose
        noise is its residual. That leaves them next to no weight, and the loss a sum of squares.
        """
        fractions = np.ones(len(data))
        for each in self.correlated:
            fractions[data.component_mask(each.group, each.component)] = each.independent_fraction
        for (prior, rows), score in zip(data.sampled_scales, self.scale_scores, strict=True):
            fractions[rows] = (prior(score) / prior.median) ** 2
        variances = fractions * noise**2 + np.array(self.extra_variances)[data.group]
        variances[self.outliers] += len(self.outliers) * np.square(self.outlier_residuals)
        return variances

    def added_to(self, data: ObservationSet) -> ObservationSet:
        """Return ``data`` as if the user had stated the fitted noise."""
        if not self and not self.scale_scores:
            return data
        noise_covariance = data.column("noise_covariance")
        covariance_rows = data.column("covariance_row")
        for each in self.correlated:
            for rows, errors in each.noise_blocks(data):
                noise_covariance[rows] = errors
                covariance_rows[rows] = np.arange(len(rows))
        noise = np.sqrt(self.independent_variances(data, data.column("noise")))
        return data.with_columns(noise=noise, noise_covariance=noise_covariance, covariance_row=covariance_rows)


def split_into_series(data: ObservationSet, members: Array, in_time: bool) -> list[tuple[Array, Array]]:
    """Split the masked ``members`` into sets whose noise may be correlated, and return each one's rows and locations.

    With ``in_time``, a set is the time series at one point. Otherwise it is all the points at one time.
    """
    rows = np.flatnonzero(members)
    points = data.column("points")[rows]
    times = np.nan_to_num(data.column("times")[rows, None])
    places, fixed = (times, points) if in_time else (points, times)
    _, run, counts = np.unique(fixed, return_inverse=True, return_counts=True, axis=0)
    runs = np.split(np.argsort(run.ravel(), kind="stable"), np.cumsum(counts)[:-1])
    return [(rows[members], places[members]) for members in runs]
