"""Estimates the bias that is left in an ensemble of independent chains, from their drift and their autocorrelation."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.files.records import storable

#: A quantity counts as slower than the average one, or as shifted, if it is so by this many standard errors.
STANDARD_ERRORS = 3.0
#: The significance level of late drift and of correlation at a long lag, over all the quantities together.
SIGNIFICANCE = 0.002
#: A quantity is constant if it varies by less than this share of its size.
CONSTANT = 1e-12


@storable("convergence")
@dataclass(frozen=True, eq=False)
class Convergence:
    """A geometric model for each quantity: after n moves its mean is off by ``initial_bias`` × ``rate``ⁿ.

    Biases are in posterior standard deviations. A rate of 1 belongs to a quantity that the moves do not change, however
    many of them are accepted. Its bias is infinite, since nothing bounds it.
    """

    initial_bias: Array
    rate: Array

    @classmethod
    def of(cls, traces: Array, known_rate: float | None = None) -> "Convergence":
        """Fit the model to ``traces``, whose axes are the chain, the number of moves from 0 on, and the quantity.

        Chains with hyperparameters of their own stay correlated with their past, however well they mix. For them a
        ``known_rate`` takes the place of the autocorrelation.
        """
        values = _standardized(traces)
        if not values.shape[2]:  # All the chains are at one point.
            return cls(np.full(1, np.inf), np.ones(1))
        # The mean absolute deviation stands for the width of the distribution.
        values = np.concatenate([values, _standardized(np.abs(values))], axis=2)
        shift, error = mean_and_error(values[:, -1] - values[:, 0])
        is_shifted = np.abs(shift) > STANDARD_ERRORS * error
        rate = np.maximum(known_rate or _autocorrelation_rate(values, is_shifted), _drift_rate(values))
        is_stuck = (values[:, 1:] == values[:, :1]).all(axis=(0, 1)) | (rate >= 1)
        return cls(np.where(is_stuck, np.inf, _initial_bias(values, rate)), np.where(is_stuck, 1.0, rate))

    def bias(self, moves: int) -> float:
        """Return the largest bias of any quantity after that many ``moves``."""
        return float(np.max(self.initial_bias * self.rate**moves))

    def moves_for(self, bias: float) -> float:
        """Return the number of moves after which no quantity is off by more than ``bias``. It may be infinite."""
        if np.any(self.rate >= 1):
            return np.inf
        needed = np.log(np.maximum(self.initial_bias / bias, 1.0)) / -np.log(self.rate)
        return float(np.ceil(needed.max(initial=1.0)))


def mean_and_error(values: Array) -> tuple[Array, Array]:
    """Return the mean over the chains, and its standard error."""
    return values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))


def _critical_value(values: Array) -> float:
    """Return the number of standard errors that chance is unlikely to reach for any quantity, by Student's t."""
    chains, _, quantities = values.shape
    return float(-stdtrit(chains - 1, SIGNIFICANCE / quantities))


def _standardized(traces: Array) -> Array:
    """Scale each quantity by its mean and deviation in the second half of the chains, and drop the constant ones."""
    late = traces[:, traces.shape[1] // 2 :]
    mean, deviation = late.mean(axis=(0, 1)), late.std(axis=(0, 1))
    varies = deviation > CONSTANT * np.abs(late).max(axis=(0, 1))
    return (traces[..., varies] - mean[varies]) / deviation[varies]


def _initial_bias(values: Array, rate: Array) -> Array:
    """Extrapolate the drift of the ensemble, plus its standard error, at that ``rate``.

    The first move may remove a fast part of the bias, which must not be taken to decay at the rate of the slow part.
    So the drift after that move is extrapolated too, and the smaller result counts.
    """
    moves = values.shape[1] - 1

    def from_move(first: int) -> Array:
        shift, error = mean_and_error(values[:, -1] - values[:, first])
        return (np.abs(shift) + error) / np.maximum(rate**first - rate**moves, 1e-300)

    return np.minimum(from_move(0), from_move(min(1, moves - 1)))


def _autocorrelation_rate(values: Array, is_shifted: Array) -> Array:
    """Return the share of each quantity that one move retains, from correlations across the chains.

    The largest of many noisy estimates would be too large. So a quantity has the average rate, unless it is
    significantly slower, or ``is_shifted``, which singles it out beforehand.

    A quantity may have a fast part and a slow one, and the slow one keeps the bias. Its rate is the decay from one lag
    to twice that, wherever the correlation at the longer lag is significant.
    """
    chains, moves = len(values), values.shape[1] - 1
    anomalies = values - values.mean(axis=0)

    def correlation(lag: int, errors: Array | float) -> Array:
        """Return the correlation at that ``lag``, less that many standard ``errors`` of its Fisher transform."""
        early, late = anomalies[:, :-lag], anomalies[:, lag:]
        scale = np.sqrt(np.sum(early**2, axis=(0, 1)) * np.sum(late**2, axis=(0, 1)))
        estimate = np.sum(early * late, axis=(0, 1)) / np.maximum(scale, 1e-300)
        error = np.sqrt(lag / ((chains - 1) * moves))
        return np.tanh(np.arctanh(np.clip(estimate, 0.0, 1 - 1e-12)) - errors * error)

    resolution = 1 / np.sqrt(chains * moves)
    rate = np.maximum(correlation(1, STANDARD_ERRORS * ~is_shifted), max(correlation(1, 0.0).mean(), resolution))
    for lag in 2 ** np.arange(1, moves.bit_length()):
        is_correlated = correlation(lag, _critical_value(values)) > 0
        decay = correlation(lag, 1.0) / np.maximum(correlation(lag // 2, 0.0), 1e-12)
        rate = np.maximum(rate, np.clip(is_correlated * decay, 0.0, 1.0) ** (2 / lag))
    return rate


def _drift_rate(values: Array) -> Array:
    """Return the rate at which the drift of the ensemble dies away, if it is still significant in the second half."""
    half = (values.shape[1] - 1) // 2
    if not half:
        return np.zeros(values.shape[2])
    early, early_error = mean_and_error(values[:, half] - values[:, 0])
    late, late_error = mean_and_error(values[:, -1] - values[:, -1 - half])
    significant = np.maximum(np.abs(late) - _critical_value(values) * late_error, 0.0)
    ratio = significant / np.maximum(np.abs(early) + early_error, 1e-300)
    return np.minimum(ratio, 1.0) ** (1 / (values.shape[1] - 1 - half))
