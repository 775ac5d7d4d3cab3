"""Finds outliers: observations that the others contradict by more than any likely field explains.

Suspects are excluded one by one, the covariance model is fitted without them, and each then gets its probability
from its leave-one-out prediction. The stated noise is taken to be Gaussian. The rest of an error is taken to be
heavy-tailed, since real fields have channels and lenses, and a fitted noise is itself uncertain.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import norm

from rpickle_fd.inference.hyperparameters import Lens
from rpickle_fd.observations.observation_set import SMALLEST_SET, ObservationSet
from rpickle_fd.priors.fields import SnapshotField
from rpickle_fd.runtime.arrays import Array, kd_tree
from rpickle_fd.runtime.errors import SolveError
from .components import PENALTY, ExtraNoise
from .correlated_noise import IndependentFraction
from .leave_one_out import LeaveOneOutPredictions
from .linear_model import LinearGaussianModel, OutlierResiduals
from .marginal_likelihood import CovarianceFit, MarginalLikelihood, covariance_of
from .stepwise import score
from .super_observations import space_time_points

#: An outlier adds two hyperparameters: which observation it is, and how far it is off.
OUTLIER_PENALTY = 2 * PENALTY
#: At most this share of a kind of observation are outliers. More than that is extra noise.
MOST_OUTLIER_SHARE = 0.25
#: A value is a suspect beyond this many standard deviations; sooner where fitted extra noise may mask many like it.
SUSPECT_SCORE, SUSPECT_SCORE_WITH_EXTRA_NOISE = 3.5, 2.5
#: The first MAP does not chase values that lie this many times as far out as the bulk of their kind.
GROSS_FACTOR = 10.0
#: Student's degrees of freedom for the prior's part of an error: where the field alone could make it, and elsewhere.
HEAVY_TAIL_DOF, USUAL_TAIL_DOF = 2.5, 6.0
#: How often suspects are looked for anew, with a covariance model that was fitted without the earlier ones.
PASSES = 4
#: A measurement that is in an average is compared with this many of its neighbours.
NEIGHBOURS = 8
#: The radii of a lens, as shares of the distance to the nearest other measurement of its field.
LENS_RADII = (0.03, 0.1, 0.2, 0.35)
#: A lens is less probable than a bad reading beyond about this many standard deviations of its field.
LENS_SCALE = 100.0

Key = TypeVar("Key")


def gross_outliers(data: ObservationSet) -> dict[int, float]:
    """Return the outliers that show by their values alone, such as a −9999, each with its offset from the median."""
    values = data.column("values")
    residuals = np.zeros(len(data))
    for kind in np.unique(data.component_index):
        rows = np.flatnonzero(data.component_index == kind)
        offsets = values[rows] - np.median(values[rows])
        spread = np.quantile(np.abs(offsets), 1 - MOST_OUTLIER_SHARE, method="lower")
        bulk = np.hypot(spread, np.sqrt(data.variances[rows]))
        residuals[rows] = np.where((np.abs(offsets) > GROSS_FACTOR * bulk) & (bulk > 0), offsets, 0.0)
    return _by_row(residuals, (residuals != 0) & _may_be_outlier(data))


@dataclass(frozen=True, eq=False)
class OutlierResult:
    """The result of :func:`find_outliers`.

    Attributes:
        fit, outliers: the outliers, and the fit without them.
        suspects: each suspect's leave-one-out error and its variance, from a fit that no suspect had a part in.
        probabilities: for each suspect, the probability of each outlier that would explain it, by its row and error.
            That is the suspect itself, or a value that contradicts it and that the others cannot tell from it.
    """

    fit: CovarianceFit
    outliers: OutlierResiduals
    suspects: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    probabilities: Sequence[dict[tuple[int, float], float]] = ()


def find_outliers(
    linear_model: LinearGaussianModel,
    fit: CovarianceFit,
    excluded: OutlierResiduals,
    refit: Callable[[CovarianceFit, OutlierResiduals], CovarianceFit],
) -> OutlierResult:
    """Find the outliers, starting from a ``fit`` that was made without the ``excluded`` observations.

    ``refit`` takes a fit and other observations to exclude, and returns the fit without those.
    """
    for _ in range(PASSES if _may_be_outlier(linear_model.data).any() else 0):
        suspects = _OutlierTest(linear_model, fit, excluded).suspects()
        if suspects.keys() == excluded.keys():
            break
        excluded = suspects
        fit = refit(fit, excluded)
    if not excluded:
        return OutlierResult(fit, {})
    test = _OutlierTest(linear_model, fit, excluded)
    outliers, predictions, log_odds = test.outliers()
    fit = fit if outliers.keys() == excluded.keys() else refit(fit, outliers)
    group = linear_model.data.group
    for number in np.unique(group[list(outliers)]).tolist():
        fit, outliers = _or_extra_noise(linear_model, fit, outliers, number)
    # The tails of an extra noise are no suspects. They only looked so under a fit that left them out.
    noisy = {each.group for each in fit.covariance_model if isinstance(each, ExtraNoise)} - set(group[list(outliers)])
    odds = {row: each for row, each in log_odds.items() if group[row] not in noisy}
    return OutlierResult(fit, outliers, {row: predictions[row] for row in odds}, test.probabilities(outliers, odds))


def _or_extra_noise(
    linear_model: LinearGaussianModel, fit: CovarianceFit, outliers: OutlierResiduals, group: int
) -> tuple[CovarianceFit, OutlierResiduals]:
    """Return ``fit`` and ``outliers``, or extra noise in place of one ``group``'s outliers if that scores better.

    The score does not see the single values in an average, so it cannot judge outliers among those.
    """
    data = linear_model.data
    others = {row: error for row, error in outliers.items() if data.group[row] != group}
    if not data.groups[group].may_have_extra_noise or not np.isin(list(outliers), linear_model.superobs.single).all():
        return fit, outliers
    noise = ExtraNoise(group, data.groups[group].kind == "parameter")
    start = {noise: noise.initial_values(linear_model)} | fit.covariance_model
    noisier = MarginalLikelihood(linear_model, others).fit(start, fit_scales=False)
    return min((fit, outliers), (noisier, others), key=lambda each: score(each[0]) + OUTLIER_PENALTY * len(each[1]))


def lens_probabilities(
    linear_model: LinearGaussianModel, result: OutlierResult, row: int, error: float
) -> dict[Lens, float]:
    """Return the probability of each lens that would make the outlier in ``row`` right. Only a field's value has any.

    A lens is as probable as a bad reading before the other observations are compared with its effect on them. That
    takes a forward solve for each radius. Collective over the mesh.
    """
    data, superobs, point = linear_model.data, linear_model.superobs, linear_model.point
    if data.is_state[row] or row not in superobs.single:
        return {}
    index = int(data.parameter.block[row])
    spec = linear_model.inputs.prior_specs[index]
    if spec.marginal is not None or isinstance(spec.field, SnapshotField):
        return {}
    covariance = linear_model.fixed_covariance({}) + covariance_of(linear_model, result.fit.covariance_model)
    is_excluded = np.isin(superobs.single, [row, *result.outliers])
    anomaly = np.where(is_excluded, 0.0, linear_model.anomaly(result.outliers))
    inverse = LeaveOneOutPredictions.of(covariance, anomaly, is_excluded).inverse
    log_odds = -np.log1p(error**2 / (LENS_SCALE**2 * np.diag(covariance)[superobs.single == row].item()))
    distances = np.linalg.norm(
        data.parameter.points[data.parameter.block == index] - data.parameter.points[row], axis=1
    )
    spacing = distances[distances > 0].min(initial=spec.part.space.embedding.diameter)
    nodes = tuple(np.flatnonzero(abs(data.parameter.operator[row][:, spec.part.place].toarray()) > 1e-9).tolist())
    logs = {}
    for lens in (Lens(row, index, nodes, error, float(share * spacing)) for share in LENS_RADII):
        y = point.y.copy()
        y[spec.part.place] += lens.on(spec.part.space)
        with suppress(SolveError), np.errstate(all="ignore"):
            u = linear_model.inputs.model.solution(y, point.u, point.source).u
            effect = superobs.weights @ (data.operator(y, u) - data.operator(point.y, point.u))
            gain = effect @ inverse @ (anomaly - effect / 2)
            logs[lens] = np.nan_to_num(gain, nan=-np.inf) + log_odds - np.log(len(LENS_RADII))
    return _from_log_odds(logs)


def _from_log_odds(log_odds: dict[Key, float]) -> dict[Key, float]:
    """Return the probabilities of exclusive alternatives, from their log odds against none of them."""
    return dict(zip(log_odds, softmax([*log_odds.values(), 0.0])[:-1].tolist(), strict=True))


class _OutlierTest:
    """Tests all the observations under one ``fit``, which was made without the ``excluded`` ones."""

    def __init__(self, linear_model: LinearGaussianModel, fit: CovarianceFit, excluded: OutlierResiduals) -> None:
        self._linear_model = linear_model
        self._data = data = linear_model.data
        self._superobs = linear_model.superobs
        self._excluded = np.isin(np.arange(len(data)), list(excluded))
        self._anomaly = linear_model.anomaly(excluded)
        self._covariance = linear_model.fixed_covariance({}) + covariance_of(linear_model, fit.covariance_model)
        self._is_averaged = ~np.isin(np.arange(len(data)), linear_model.superobs.single)
        #: The kind of each super-observation.
        self._kinds = data.component_index[self._superobs.weights.indices[self._superobs.weights.indptr[:-1]]]
        extra_noise = np.zeros(len(data))
        self._noise = linear_model.noise**2
        for each, values in fit.covariance_model.items():
            if isinstance(each, ExtraNoise):
                extra_noise[data.group == each.group] = values[0]
            elif isinstance(each, IndependentFraction):
                self._noise[data.component_mask(each.group, each.component)] *= values[0]
        self._stated_noise = self._noise.copy()
        self._noise += extra_noise
        scores = np.where(extra_noise > 0, SUSPECT_SCORE_WITH_EXTRA_NOISE, SUSPECT_SCORE)
        self._thresholds = scores * self._robust_scales()[data.component_index]

    def suspects(self) -> dict[int, float]:
        """Return the suspected outliers, each with its leave-one-out error.

        Within an average, a lone outlier shows against its neighbours, and a patch of them by the average itself.
        """
        isolated, _ = self._averaged_suspects(self._excluded)
        anomaly = self._linear_model.anomaly(dict.fromkeys(np.flatnonzero(isolated).tolist(), 0.0))
        in_contradicted = self._superobs.weights.T @ self._contradicted_rows(anomaly) > 0
        averaged, errors = self._averaged_suspects(isolated | in_contradicted)
        return _by_row(errors, averaged | (in_contradicted & ~self._is_averaged))

    def outliers(self) -> tuple[OutlierResiduals, dict[int, tuple[float, float]], dict[int, float]]:
        """Return the excluded values that are more likely outliers than not, and what each suspect's last test gave.

        That is its error with the variance, and its log odds. A suspect that is cleared may clear others.
        """
        excluded = self._excluded.copy()
        predictions: dict[int, tuple[float, float]] = {}
        log_odds: dict[int, float] = {}
        while True:
            errors, variances, informed = self._leave_one_out(excluded)
            rows = np.flatnonzero(excluded).tolist()
            predictions |= {row: (errors[row], variances[row]) for row in rows}
            log_odds |= zip(rows, self._log_odds(excluded, errors, variances, informed), strict=True)
            if not (cleared := [row for row in rows if log_odds[row] < 0]):
                return _by_row(errors, excluded), predictions, log_odds
            excluded[cleared] = False

    def probabilities(
        self,
        outliers: OutlierResiduals,
        log_odds: dict[int, float],
    ) -> list[dict[tuple[int, float], float]]:
        """Return :attr:`OutlierResult.probabilities` from the suspects' ``log_odds`` and the likeliest ``outliers``."""
        excluded = np.isin(np.arange(len(self._data)), list(outliers))
        errors, variances, _ = self._leave_one_out(excluded)
        inverse = self._predictions(excluded).inverse
        single = self._superobs.single
        is_rival = self._superobs.is_single & (_may_be_outlier(self._data) & ~self._excluded)[single]
        found = []
        for row, own in log_odds.items():
            logs = {(row, float(errors[row])): own}
            if excluded[row] and not self._is_averaged[row]:
                # These are the others' leave-one-out errors once the outlier is taken back, by a rank-one update.
                weights = (inverse @ self._covariance[single == row][0])[is_rival]
                precisions = np.diag(inverse)[is_rival] + weights**2 / variances[row]
                rivals = (errors[single] * np.diag(inverse))[is_rival] - weights * errors[row] / variances[row]
                rivals /= precisions
                gains = _outlier_gain(rivals, 1 / precisions) - _outlier_gain(errors[row], variances[row])
                keys = zip(single[is_rival].tolist(), rivals.tolist(), strict=True)
                logs |= dict(zip(keys, own + gains, strict=True))
            found.append(_from_log_odds(logs))
        return found

    def _log_odds(self, tested: Array, errors: Array, variances: Array, informed: Array) -> Array:
        """Return the log odds that each value in the mask ``tested`` is an outlier, from :meth:`_leave_one_out`."""
        noise = np.minimum(self._stated_noise, variances)[tested]
        dof = np.where(informed & self._data.is_state, USUAL_TAIL_DOF, HEAVY_TAIL_DOF)[tested]
        if_regular = _log_density(errors[tested], noise, variances[tested] - noise, dof)
        return _outlier_log_density(errors[tested], variances[tested]) - if_regular

    def _contradicted_rows(self, anomaly: Array) -> Array:
        """Return the mask of the super-observations that the others contradict.

        The worst is excluded first, since it spoils the predictions of the rest.
        """
        weights = self._superobs.weights
        sizes = np.diff(weights.indptr)
        quota = _most_outliers(self._data)
        thresholds = weights @ self._thresholds
        is_open = weights @ ~_may_be_outlier(self._data) == 0
        is_contradicted = np.zeros(len(sizes), dtype=bool)
        inverse = LeaveOneOutPredictions.of(self._covariance, anomaly, is_contradicted).inverse
        while (rows := np.flatnonzero(is_open & ~is_contradicted & (sizes <= quota[self._kinds]))).size:
            scores = np.abs(inverse @ np.where(is_contradicted, 0.0, anomaly))[rows] / np.sqrt(np.diag(inverse)[rows])
            excess = scores / thresholds[rows]
            if excess.max() <= 1:
                break
            worst = rows[np.argmax(excess)]
            is_contradicted[worst] = True
            quota[self._kinds[worst]] -= sizes[worst]
            inverse = inverse - np.outer(inverse[worst], inverse[worst] / inverse[worst, worst])
        return is_contradicted

    def _averaged_suspects(self, excluded: Array) -> tuple[Array, Array]:
        """Return the mask of the suspects within averages, given the mask ``excluded``; and all the errors."""
        data = self._data
        errors, variances, _ = self._leave_one_out(excluded)
        excess = np.abs(errors) / np.sqrt(variances) / self._thresholds
        is_candidate = (excess > 1) & self._is_averaged & _may_be_outlier(data)
        found = np.zeros(len(data), dtype=bool)
        for kind, quota in enumerate(_most_outliers(data)):
            rows = np.flatnonzero(is_candidate & (data.component_index == kind))
            found[rows[np.argsort(-excess[rows])][:quota]] = True
        return found, errors

    def _robust_scales(self) -> Array:
        """Return each kind's robust deviation of standardized errors, at most 1: outliers inflate what is fitted."""
        is_single = self._superobs.is_single
        predictions = self._predictions(self._excluded)
        scores = np.abs(predictions.errors) / np.sqrt(predictions.variances)
        scales = np.ones(len(_most_outliers(self._data)))
        for kind in np.unique(self._kinds[is_single]):
            bulk = np.median(scores[is_single & (self._kinds == kind)]) / norm.ppf(0.75)
            if 0 < bulk < 1:
                scales[kind] = bulk
        return scales

    def _predictions(self, excluded: Array) -> LeaveOneOutPredictions:
        """Predict the super-observations, without those that hold just one observation of the mask ``excluded``."""
        rows = self._superobs.is_single & excluded[self._superobs.single]
        return LeaveOneOutPredictions.of(self._covariance, self._anomaly, rows)

    def _leave_one_out(self, excluded: Array) -> tuple[Array, Array, Array]:
        """Return each observation's error and variance, and whether the others explain most of its prior variance.

        An observation in an average has dense neighbours. Its error is its residual at the MAP, less the median one of
        the neighbours that are not ``excluded``. It takes the rest from the nearest unaveraged observation.
        """
        data, superobs = self._data, self._superobs
        predictions = self._predictions(excluded)
        singles = superobs.single[superobs.is_single]
        errors = np.zeros(len(data))
        errors[singles] = predictions.errors[superobs.is_single]
        row = np.zeros(len(data), dtype=int)
        row[singles] = np.flatnonzero(superobs.is_single)
        averaged = self._is_averaged
        for kind in np.unique(data.component_index[averaged]):
            members = np.flatnonzero(data.component_index == kind)
            in_averages = members[averaged[members]]
            unaveraged = members[~averaged[members]]
            if len(unaveraged):
                places = space_time_points(data)
                residuals = self._linear_model.residuals
                kept = members[~excluded[members]]
                _, near = kd_tree(places[kept]).query(places[in_averages], min(NEIGHBOURS + 1, len(kept)))
                others = np.where(
                    excluded[in_averages, None], near[:, :-1], near[:, 1:]
                )  # A kept one is its own nearest.
                errors[in_averages] = residuals[in_averages] - np.median(residuals[kept[others]], axis=1)
                row[in_averages] = row[unaveraged[kd_tree(places[unaveraged]).query(places[in_averages])[1]]]
        noise_there = superobs.variances(self._noise)[row]
        variances = predictions.variances[row]
        variances = np.where(averaged, np.maximum(variances - noise_there, 0.0) + self._noise, variances)
        informed = predictions.variances < 0.5 * np.diag(self._covariance)
        return errors, variances, informed[row]


def _outlier_log_density(errors: Array, variances: Array) -> Array:
    """Return the log prior probability of an outlier, plus the log density of its error with that as its own noise."""
    return norm.logpdf(1.0) - np.log(np.abs(errors) + np.sqrt(variances)) - OUTLIER_PENALTY


def _outlier_gain(errors: Array, variances: Array) -> Array:
    """Return how far the log density of all the data rises if a value with this leave-one-out error is an outlier."""
    return _outlier_log_density(errors, variances) - norm.logpdf(errors, scale=np.sqrt(variances))


def _log_density(errors: Array, noise: Array, of_prior: Array, dof: Array) -> Array:
    """Return the log density of ``errors`` that are a normal plus a Student's t variable.

    The first has the variance ``noise``. The second has the squared scale ``of_prior`` and ``dof`` degrees of freedom.
    """
    factors = np.geomspace(0.03, 1e8, 80)[:, None]
    log_weights = -dof / 2 * (np.log(factors) + 1 / factors)
    log_weights -= logsumexp(log_weights, axis=0)
    return logsumexp(log_weights + norm.logpdf(errors, scale=np.sqrt(noise + factors * of_prior)), axis=0)


def _most_outliers(data: ObservationSet) -> Array:
    """Return how many observations of each kind may be outliers."""
    counts = np.bincount(data.component_index)
    return np.where(counts >= SMALLEST_SET, MOST_OUTLIER_SHARE * counts, 0).astype(int)


def _may_be_outlier(data: ObservationSet) -> Array:
    """Return the mask of the observations that the user does not vouch for, and whose kind is numerous enough."""
    return ~data.column("trusted") & (_most_outliers(data) > 0)[data.component_index]


def _by_row(errors: Array, chosen: Array) -> dict[int, float]:
    """Return the ``errors`` in the mask ``chosen``, as a dictionary by row."""
    return {row: float(errors[row]) for row in np.flatnonzero(chosen).tolist()}
