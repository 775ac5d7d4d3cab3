"""The Monte Carlo errors of a posterior mean and of a posterior standard deviation, for the draws of any sampler."""

import math

import numpy as np

from rpickle_fd.inference.sampler import Draws, by_chain
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.mpi.sample_array import row_batches

#: The errors are medians over at most this many coefficients, evenly spaced.
MONITORED_COEFFICIENTS = 200


def monte_carlo_errors(draws: Draws) -> tuple[float, float]:
    """Return the standard error of a mean and that of a standard deviation, both in posterior standard deviations.

    The second is the error of the mean of half the squared anomalies. It thus grows with the kurtosis, and has an
    effective sample size of its own: the draws of NUTS are antithetic, but their squares are not.
    """
    count, size = draws.coefficients.shape
    stride = math.ceil(size / MONITORED_COEFFICIENTS)
    values = np.vstack([np.array(batch[:, ::stride]) for batch in row_batches(draws.coefficients)])
    values = values[:, np.ptp(values, axis=0) > 0]
    if count < 4 or not values.size:
        effective = count if values.size else 1
        return effective**-0.5, (2 * effective) ** -0.5
    anomalies = (values - values.mean(axis=0)) / values.std(axis=0)

    def error_of_mean(terms: Array) -> float:
        time = autocorrelation_time(by_chain(terms, draws.chains)) if draws.correlated else 1.0
        return float(np.median(np.sqrt(terms.var(axis=0) * time / count)))

    return error_of_mean(anomalies), error_of_mean(anomalies**2 / 2)


def autocorrelation_time(chains: Array) -> Array:
    """Return the integrated autocorrelation time of each column, for ``chains`` with the axes (chain, draw, column).

    This is Geyer's initial monotone sequence estimator (Stat. Sci. 7 (1992) 473). The anomalies are taken from the mean
    of all the chains, so chains that disagree count as correlated.
    """
    length = chains.shape[1]
    spectrum = np.fft.rfft(chains - chains.mean(axis=(0, 1)), 2 * length, axis=1)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, : length // 2 * 2].mean(axis=0)
    pairs = (covariance[0::2] + covariance[1::2]) / np.maximum(covariance[0], 1e-300)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0.0).sum(axis=0) - 1
    return np.maximum(time, 1 / np.log10(max(chains.shape[0] * length, 10)))
