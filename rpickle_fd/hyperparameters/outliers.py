"""Finds wild values: those that the other measurements contradict by more than any likely field explains.

Suspects are set aside one by one, the terms are fitted without them, and each is then judged by the rest. A noise is
taken at its word. A prior is not, since real fields have channels and lenses, so its share of a miss has long tails.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm

from rpickle_fd.observations.observation_set import SMALLEST_SET, ObservationSet
from rpickle_fd.runtime.arrays import Array, kd_tree
from .components import PENALTY, ExtraNoise, variance_of
from .correlated_noise import IndependentFraction
from .leave_one_out import LeaveOneOutPredictions
from .linear_model import LinearGaussianModel, OutlierResiduals
from .marginal_likelihood import Fit, covariance_of
from .super_observations import places_of

#: A wild value adds two numbers: which it is, and how far it is off.
OUTLIER_PENALTY = 2 * PENALTY
#: At most this share of a kind of measurement is wild. More than that is scatter.
MINORITY = 0.25
#: A value is a suspect beyond this many standard deviations; sooner where fitted scatter may hide many like it.
SUSPECT, SUSPECT_IN_SCATTER = 3.5, 2.5
#: The first MAP does not chase values that lie this many times as far out as the bulk of their kind.
FAR_OUT = 10.0
#: Student's degrees of freedom for the prior's share of a miss: where the field alone could make it, and elsewhere.
LONG_TAILS, TAILS = 2.5, 6.0
#: How often suspects are looked for anew, with terms that were fitted without the earlier ones.
PASSES = 4
#: A measurement that is in an average is compared with this many of its neighbours.
NEIGHBOURS = 8


def far_out(data: ObservationSet) -> dict[int, float]:
    """By their values alone, such as a −9999 that stands for none."""
    values = data.joined("values")
    misses = np.zeros(len(data))
    for kind in np.unique(data.kinds):
        rows = np.flatnonzero(data.kinds == kind)
        offsets = values[rows] - np.median(values[rows])
        bulk = np.hypot(np.quantile(np.abs(offsets), 1 - MINORITY, method="lower"), np.sqrt(data.variances[rows]))
        misses[rows] = np.where((np.abs(offsets) > FAR_OUT * bulk) & (bulk > 0), offsets, 0.0)
    return _as_misses(misses, (misses != 0) & _may_be_wild(data))


@dataclass(frozen=True, eq=False)
class OutlierResult:
    """The ``outliers`` values, and the ``fit`` without them.

    ``suspects`` has each one's error and its variance, from a fit that none of them had a part in.
    """

    fit: Fit
    outliers: OutlierResiduals
    suspects: Mapping[int, tuple[float, float]]


def find_outliers(
    linear_model: LinearGaussianModel, fit: Fit, aside: OutlierResiduals, refit: Callable[[Fit, OutlierResiduals], Fit]
) -> OutlierResult:
    """``fit`` was made with the values ``aside``, as ``refit`` makes one."""
    for _ in range(PASSES if _may_be_wild(linear_model.data).any() else 0):
        suspects = _OutlierTest(linear_model, fit, aside).suspects()
        if suspects.keys() == aside.keys():
            break
        aside = suspects
        fit = refit(fit, aside)
    if not aside:
        return OutlierResult(fit, {}, {})
    outliers, predictions = _OutlierTest(linear_model, fit, aside).outliers()
    return OutlierResult(fit if outliers.keys() == aside.keys() else refit(fit, outliers), outliers, predictions)


class _OutlierTest:
    """Looks at all the measurements under one ``fit``, which was made with the values ``aside``."""

    def __init__(self, linear_model: LinearGaussianModel, fit: Fit, aside: OutlierResiduals) -> None:
        self._linear_model = linear_model
        self._data = data = linear_model.data
        self._summary = linear_model.summary
        self._aside = np.isin(np.arange(len(data)), list(aside))
        self._anomaly = linear_model.anomaly(aside)
        self._covariance = linear_model.errors({}) + covariance_of(linear_model, fit.covariance_model)
        self._is_averaged = ~np.isin(np.arange(len(data)), linear_model.summary.single)
        #: The kind of each row of the summary.
        self._kinds = data.kinds[linear_model.summary.weights.indices[linear_model.summary.weights.indptr[:-1]]]
        scatter = np.array([variance_of(fit.covariance_model, ExtraNoise(group)) for group in range(len(data.groups))])[
            data.group
        ]
        self._noise = linear_model.scales.noise**2
        for term in [term for term in fit.covariance_model if isinstance(term, IndependentFraction)]:
            self._noise[data.members(term.group, term.component)] *= variance_of(fit.covariance_model, term)
        self._noise += scatter
        self._allowed = np.where(scatter > 0, SUSPECT_IN_SCATTER, SUSPECT) * self._scales()[data.kinds]

    def suspects(self) -> dict[int, float]:
        """Within an average a lone wild value shows against its neighbours, and a patch of them by the average."""
        lone, _ = self._confirmed(self._aside)
        odd = self._odd_rows(self._linear_model.anomaly(dict.fromkeys(np.flatnonzero(lone).tolist(), 0.0)))
        in_odd_rows = self._summary.weights.T @ odd > 0
        averaged, errors = self._confirmed(lone | in_odd_rows)
        return _as_misses(errors, averaged | (in_odd_rows & ~self._is_averaged))

    def outliers(self) -> tuple[dict[int, float], dict[int, tuple[float, float]]]:
        """Those of the values aside that earn their price, and each one's error and variance when it was judged.

        One that is cleared may clear others.
        """
        aside = self._aside.copy()
        predictions: dict[int, tuple[float, float]] = {}
        while True:
            errors, variances, informed = self._held_out(aside)
            predictions |= {row: (errors[row], variances[row]) for row in np.flatnonzero(aside).tolist()}
            noise = np.minimum(self._noise, variances)[aside]
            tails = np.where(informed & self._data.of_state, TAILS, LONG_TAILS)[aside]
            if_right = _log_density(errors[aside], noise, variances[aside] - noise, tails)
            if_wild = norm.logpdf(1.0) - np.log(np.abs(errors[aside]) + np.sqrt(variances[aside])) - OUTLIER_PENALTY
            cleared = np.flatnonzero(aside)[if_right > if_wild]
            if not len(cleared):
                return _as_misses(errors, aside), predictions
            aside[cleared] = False

    def _odd_rows(self, anomaly: Array) -> Array:
        """Those of the summary that the others contradict. The worst goes first, as it spoils their predictions."""
        weights = self._summary.weights
        sizes = np.diff(weights.indptr)
        room = _room(self._data)
        allowed = weights @ self._allowed
        is_open = weights @ ~_may_be_wild(self._data) == 0
        odd = np.zeros(len(sizes), dtype=bool)
        inverse = LeaveOneOutPredictions.of(self._covariance, anomaly, odd).inverse
        while (rows := np.flatnonzero(is_open & ~odd & (sizes <= room[self._kinds]))).size:
            scores = np.abs(inverse @ np.where(odd, 0.0, anomaly))[rows] / np.sqrt(np.diag(inverse)[rows])
            excess = scores / allowed[rows]
            if excess.max() <= 1:
                break
            worst = rows[np.argmax(excess)]
            odd[worst] = True
            room[self._kinds[worst]] -= sizes[worst]
            inverse = inverse - np.outer(inverse[worst], inverse[worst] / inverse[worst, worst])
        return odd

    def _confirmed(self, aside: Array) -> tuple[Array, Array]:
        """Which of the averaged measurements are suspects when these are ``aside``, and everyone's error."""
        data = self._data
        errors, variances, _ = self._held_out(aside)
        excess = np.abs(errors) / np.sqrt(variances) / self._allowed
        found = np.zeros(len(data), dtype=bool)
        for kind, room in enumerate(_room(data)):
            rows = np.flatnonzero((excess > 1) & self._is_averaged & _may_be_wild(data) & (data.kinds == kind))
            found[rows[np.argsort(-excess[rows])][:room]] = True
        return found, errors

    def _scales(self) -> Array:
        """What each kind's bulk is off by, if that is less than expected: wild values inflate what is fitted."""
        alone = self._summary.alone
        scores = LeaveOneOutPredictions.of(self._covariance, self._anomaly, self._rows_of(self._aside)).scores
        scales = np.ones(len(_room(self._data)))
        for kind in np.unique(self._kinds[alone]):
            bulk = np.median(scores[alone & (self._kinds == kind)]) / norm.ppf(0.75)
            if 0 < bulk < 1:
                scales[kind] = bulk
        return scales

    def _rows_of(self, measurements: Array) -> Array:
        return self._summary.alone & measurements[self._summary.single]

    def _held_out(self, aside: Array) -> tuple[Array, Array, Array]:
        """Each measurement's error and variance, and whether the others explain most of what its prior leaves open.

        One that is in an average has dense neighbours. It is compared with the MAP, less what those that are not
        aside are off by, and takes the rest from the nearest that is alone.
        """
        data, summary = self._data, self._summary
        predictions = LeaveOneOutPredictions.of(self._covariance, self._anomaly, self._rows_of(aside))
        singles = summary.single[summary.alone]
        errors = np.zeros(len(data))
        errors[singles] = predictions.errors[summary.alone]
        row = np.zeros(len(data), dtype=int)
        row[singles] = np.flatnonzero(summary.alone)
        averaged = self._is_averaged
        for kind in np.unique(data.kinds[averaged]):
            members = np.flatnonzero(data.kinds == kind)
            mine = members[averaged[members]]
            alone = members[~averaged[members]]
            if len(alone):
                places = places_of(data)
                residuals = self._linear_model.linear.residuals
                kept = members[~aside[members]]
                _, near = kd_tree(places[kept]).query(places[mine], min(NEIGHBOURS + 1, len(kept)))
                errors[mine] = residuals[mine] - np.median(residuals[kept[near[:, 1:]]], axis=1)
                row[mine] = row[alone[kd_tree(places[alone]).query(places[mine])[1]]]
        noise_there = summary.variances(self._noise)[row]
        variances = predictions.variances[row]
        variances = np.where(averaged, np.maximum(variances - noise_there, 0.0) + self._noise, variances)
        informed = predictions.variances < 0.5 * np.diag(self._covariance)
        return errors, variances, informed[row]


def _log_density(errors: Array, noise: Array, of_prior: Array, tails: Array) -> Array:
    """Of a normal error with the variance ``noise``, plus one of Student's with the squared scale ``of_prior``."""
    factors = np.geomspace(0.03, 1e8, 80)[:, None]
    log_weights = -tails / 2 * (np.log(factors) + 1 / factors)
    log_weights -= logsumexp(log_weights, axis=0)
    return logsumexp(log_weights + norm.logpdf(errors, scale=np.sqrt(noise + factors * of_prior)), axis=0)


def _room(data: ObservationSet) -> Array:
    """How many values of each kind may be wild."""
    counts = np.bincount(data.kinds)
    return np.where(counts >= SMALLEST_SET, MINORITY * counts, 0).astype(int)


def _may_be_wild(data: ObservationSet) -> Array:
    return ~data.joined("trusted") & (_room(data) > 0)[data.kinds]


def _as_misses(errors: Array, chosen: Array) -> dict[int, float]:
    return {row: float(errors[row]) for row in np.flatnonzero(chosen).tolist()}
