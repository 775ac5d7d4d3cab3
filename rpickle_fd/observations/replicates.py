"""Merges replicates: observations of the same quantity, such as wells in one cell."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.files.records import storable

#: A replicate is an outlier only if it is this many standard deviations from the majority. Less counts as extra noise.
OUTLIER_DISTANCE = 4.0


@storable("replicate_conflict")
@dataclass(frozen=True)
class ReplicateConflict:
    """The outcome for replicates that differ by more than their stated noise.

    Attributes:
        outliers: the names of the replicates that were left out, each with its difference from the merged value.
        extra_std: the standard deviation of the extra noise that was added to explain the others' differences.
        stated_std: the root mean square of their stated noise.
    """

    outliers: dict[str, float]
    extra_std: float
    stated_std: float


def merge_values(
    values: Array, noise: Array, names: Array, trusted: Array, significance: float
) -> tuple[float, float, Array, ReplicateConflict | None]:
    """Return the precision-weighted mean of replicates, its standard deviation, a mask of those kept, and any conflict.

    They conflict if a chi-squared test gives a p-value of at most ``significance``. Then a consistent majority is kept
    and the rest are outliers, unless they are ``trusted``. Without such a majority, all are kept and their excess
    spread counts as extra noise.
    """
    variance = noise**2
    kept = np.ones(len(values), dtype=bool)
    extra = 0.0
    if significance == 1 or _consistency_p_value(values, variance) <= significance:
        kept = _consistent_majority(values, variance, trusted, significance)
        extra = max(values.var(ddof=1) - variance.mean(), 0.0) if kept.all() else 0.0
    weights = _precision_weights(variance[kept] + extra)
    value = float(weights @ values[kept] / weights.sum())
    outliers = dict(zip(names[~kept], (values[~kept] - value).tolist(), strict=True))
    conflict = ReplicateConflict(outliers, extra**0.5, variance.mean() ** 0.5) if outliers or extra else None
    return value, weights.sum() ** -0.5 if (variance[kept] + extra).all() else 0.0, kept, conflict


def _consistent_majority(values: Array, variance: Array, trusted: Array, significance: float) -> Array:
    """Return a mask of the replicates that remain when the farthest from the median are dropped until the rest agree.

    All remain if that would drop half of them, a trusted one, or one within ``OUTLIER_DISTANCE``; or if any is exact.
    """
    kept = np.ones(len(values), dtype=bool)
    farthest = np.argsort(-np.abs(values - np.median(values)), kind="stable")
    for row in farthest[: (len(values) - 1) // 2]:
        if trusted[row] or not variance.all():
            break
        kept[row] = False
        if _consistency_p_value(values[kept], variance[kept]) > significance:
            std = np.sqrt(variance + variance[kept].mean())
            is_outlier = np.abs(values - values[kept].mean()) > OUTLIER_DISTANCE * std
            return kept if is_outlier[~kept].all() else np.ones(len(values), dtype=bool)
    return np.ones(len(values), dtype=bool)


def _precision_weights(variance: Array) -> Array:
    """Return the inverse variances. If any value is exact, only the exact ones get weight."""
    return 1 / variance if variance.all() else (variance == 0).astype(float)


def _consistency_p_value(values: Array, variance: Array) -> float:
    """Return the p-value of the chi-squared test that ``values`` are observations of one number."""
    noisy = variance > 0
    if not noisy.all() and np.ptp(values[~noisy]):
        return 0.0
    misfit = (values - np.average(values, weights=_precision_weights(variance)))[noisy]
    return float(chdtrc(len(values) - 1, np.sum(misfit**2 / variance[noisy])))
