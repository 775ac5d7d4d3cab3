"""One measurement in place of several that read the same thing, such as wells in one cell."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.files.records import storable

#: A repeat is outvoted only if it is this many standard deviations from the majority. A smaller miss is scatter.
OUTLIER_DISTANCE = 4.0


@storable("replicate_conflict")
@dataclass(frozen=True)
class ReplicateConflict:
    """What came of repeats that differ by more than their noise.

    Attributes:
        outvoted: the names of those that were left out, each with how far it is off.
        deviation: how far the others differ beyond their noise. That was added to it.
        stated: their noise before.
    """

    outliers: dict[str, float]
    deviation: float
    stated: float


@dataclass(frozen=True, eq=False)
class MergedReplicates:
    """The mean of the repeats that were ``kept``."""

    value: float
    noise: float
    kept: Array
    conflict: ReplicateConflict | None

    @classmethod
    def of(cls, values: Array, noise: Array, names: Array, trusted: Array, significance: float) -> "MergedReplicates":
        """Repeats disagree if chance would give their differences with a probability of at most ``significance``.

        Then a majority that agrees outvotes the rest. Without one, their scatter counts as noise.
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
        return cls(value, weights.sum() ** -0.5 if (variance[kept] + extra).all() else 0.0, kept, conflict)


def _consistent_majority(values: Array, variance: Array, trusted: Array, significance: float) -> Array:
    """Those that are left when the farthest are dropped until the rest agree; or all, if that takes half of them."""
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
    return 1 / variance if variance.all() else (variance == 0).astype(float)


def _consistency_p_value(values: Array, variance: Array) -> float:
    """The chance that measurements of one thing differ by as much as these."""
    noisy = variance > 0
    if not noisy.all() and np.ptp(values[~noisy]):
        return 0.0
    misfit = (values - np.average(values, weights=_precision_weights(variance)))[noisy]
    return float(chdtrc(len(values) - 1, np.sum(misfit**2 / variance[noisy])))
