"""Chooses the prior and σ_r² by how well held-out measurements are predicted. docs/automatic-settings.md explains."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la
from scipy.optimize import brentq
from scipy.stats import t as student

from ..arrays import Array, stream
from ..errors import SolveError
from ..model.model import Model, sparse_part
from ..model.observations import Measurements
from ..model.space import coordinate_ranks
from ..parallel.team import Team
from ..priors.fields import GaussianField
from ..priors.state import ADVICE, solve_at_mean
from ..problem.scaling import row_norms, state_units
from .folds import Candidates, Outcome
from .settings import Settings
from .surrogate import Surrogate

FOLDS = 5
#: At most this many measurements of each field take part in the choice. All take part in the inversion.
MAX_MEASUREMENTS = 500
#: The values of the scaled σ_r² that are tried.
RESIDUAL_VARIANCES = 10.0 ** np.arange(-10, -1)
#: σ_r² is harmless while it blurs the state at the measurements by less than this share of their held-out variance.
HARMLESS = 0.25
#: With fewer distinct measurements of the parameter than this, a smoother prior must win more clearly.
FEW = 30


@dataclass(frozen=True)
class Choice:
    """What the cross-validation chose, in plain values.

    Attributes:
        prior: the values that describe the parameter's prior; empty for a user's own prior.
        residual_variance: σ_r² for a residual scaled by ``units``, which has one entry for each sub-space.
        scatter: the variance beyond the stated noise, for the parameter and then each sub-space of the state.
        held_out: for each field, the names, errors and errors in standard deviations of its measurements.
    """

    prior: dict[str, Any]
    residual_variance: float
    units: list[float]
    scatter: list[float]
    held_out: dict[str, list[list[Any]]]
    notes: list[str]


def choose(
    model: Model,
    y_data: Measurements,
    u_data: Measurements,
    settings: Settings,
    prior: GaussianField | None,
    team: Team,
) -> Choice:
    given_mean = model.parameter_space.values_of(0.0 if settings.mean is None else settings.mean, "the prior mean")
    surrogate = Surrogate(
        model, given_mean if prior is None else prior.mean, _thinned(y_data), _thinned(u_data), settings.scale_residual
    )
    candidates = Candidates(surrogate, settings, prior)
    surrogate.units, row_scale = team.once(lambda: _state_spread(surrogate, candidates))
    unit = 1.0 if settings.scale_residual else row_scale**2
    ladder = RESIDUAL_VARIANCES if settings.residual_variance is None else np.array([settings.residual_variance / unit])
    fold = _assign_folds(surrogate.group, keep_one=candidates.free_mean)
    used = [number for number in range(FOLDS) if (fold == number).any()]
    whole, *parts = team.map(lambda k: candidates.run(fold != k, ladder), [FOLDS, *used], "cross-validation")

    held = np.concatenate([np.flatnonzero(fold == number) for number in used] or [np.empty(0, dtype=int)])
    group = surrogate.group[held]
    pooled = [_Pooled([part[index] for part in parts], len(ladder)) for index in range(len(whole))]
    index = _first_good_enough([each.log_scores()[each.rung()] for each in pooled], 1 + (len(surrogate.direct) < FEW))
    best, fitted, rung = pooled[index], whole[index], pooled[index].rung()
    notes, chosen, widening = [], {}, 1.0
    if prior is None:
        if settings.variance is None:
            widening = best.widening(rung, group) * _small_sample_factor(len(surrogate.direct), len(held))
        hyper = fitted.hyperparameters
        chosen = {
            "mean": fitted.mean if candidates.free_mean else None,
            "mean_variance": widening * hyper.variance * candidates.free_mean,
            "smoothness": candidates.smoothnesses[index],
            "variance": widening * hyper.variance,
            "fine_variance": widening * hyper.fine_variance,
            "fine_length": candidates.fine_length,
            "length": hyper.length if settings.length is None else np.asarray(settings.length).tolist(),
        }
        notes = _notes(surrogate, settings, widening)
    z = best.scores(rung, widening)
    held_out = {
        kind: [surrogate.names[held][rows].tolist(), best.errors[rung][rows].tolist(), z[rows].tolist()]
        for kind, rows in (("parameter", group == 0), ("state", group > 0))
    }
    units = [float(surrogate.units[block][0]) for block in model.state_space.blocks]
    return Choice(chosen, float(ladder[rung] * unit), units, fitted.hyperparameters.scatter.tolist(), held_out, notes)


class _Pooled:
    """The held-out predictions of one candidate over all the folds."""

    def __init__(self, outcomes: list[Outcome], rungs: int) -> None:
        self.errors, self._field, self._noise, self._blur = (
            np.hstack([np.empty((rungs, 0)), *(getattr(outcome, name) for outcome in outcomes)])
            for name in ("errors", "field_variance", "noise_variance", "residual_variance")
        )

    def scores(self, rung: int, widening: float) -> Array:
        return self.errors[rung] / np.sqrt(widening * self._field[rung] + self._noise[rung])

    def log_scores(self) -> Array:
        """Log predictive densities with Student's tails, so that one wild measurement cannot decide."""
        return student.logpdf(self.errors, 4, scale=np.sqrt(self._field + self._noise))

    def rung(self) -> int:
        """The largest harmless σ_r², or a larger one if that predicts clearly better."""
        blurred = self._blur[0] > 0
        if not blurred.any():
            return len(self.errors) // 2
        shares = np.median((self._blur / (self._field[0] + self._noise[0]))[:, blurred], axis=1)
        harmless = max(int(np.sum(shares <= HARMLESS)) - 1, 0)
        return harmless + _first_good_enough(list(self.log_scores()[harmless:]))

    def widening(self, rung: int, group: Array) -> float:
        """The factor on the prior's variance, at least 1, that brings the held-out errors in line with it.

        Squared errors are capped, against outliers. The state's are capped sooner, since the linearization
        gives them long tails that the sampler does not have.
        """
        factor = 1.0
        for rows, cap, expected in ((group == 0, 9.0, 0.995), (group > 0, 2.0, 0.742)):

            def excess(widening: float, rows: Array = rows, cap: float = cap, expected: float = expected) -> float:
                return float(np.minimum(self.scores(rung, widening)[rows] ** 2, cap).mean()) - expected

            if rows.sum() >= 3 and excess(factor) > 0:
                factor = 4.0 if excess(4.0) > 0 else brentq(excess, factor, 4.0)
        return factor


def _first_good_enough(log_scores: list[Array], standard_errors: int = 1) -> int:
    """The first candidate whose total is within some standard errors, or one unit, of the best."""
    gaps = max(log_scores, key=np.sum) - np.array(log_scores)
    errors = np.sqrt(gaps.shape[1]) * gaps.std(axis=1, ddof=1) if gaps.shape[1] > 1 else np.inf
    return int(np.argmax(gaps.sum(axis=1) <= np.maximum(standard_errors * errors, 1.0)))


def _small_sample_factor(direct: int, everything: int) -> float:
    """The price of having estimated the prior. A measurement of the state counts as a quarter of a direct one.

    An estimated variance gives Student's interval in place of the normal one, and each of the other fitted
    values (mean, length, smoothness) adds about 1/n to the error of a prediction.
    """
    count = max(direct + (everything - direct) / 4, 6.0)
    return float(student.ppf(0.975, count - 3) / 1.96) ** 2 * (1 + 3 / count)


def _notes(surrogate: Surrogate, settings: Settings, widening: float) -> list[str]:
    values, notes = surrogate.direct_anomaly, []
    if settings.variance is None and len(values) < FEW:
        notes.append(
            f"With only {len(values)} distinct measurement(s) of the parameter the prior is a cautious one: the "
            f"roughest that predicts as well as any, with its variance widened {widening:.1f} times."
        )
    if settings.variance is None and (not len(values) or np.ptp(values) <= 1e-10 * np.abs(values).max()):
        notes.append(
            "The parameter's measurements show no variation, so the search for its variance was centred on 1, "
            "which suits a logarithm. Give the variance if you know it."
        )
    return notes


def _assign_folds(group: Array, keep_one: bool) -> Array:
    """A fold for each measurement, evenly within each group; -1 for one that cannot be spared."""
    fold, start = np.full(len(group), -1), 0
    for number in np.unique(group):
        rows = stream(0, "folds", int(number)).permutation(np.flatnonzero(group == number))
        if len(group) > 1 and not (keep_one and number == 0 and len(rows) == 1):
            fold[rows] = (start + np.arange(len(rows))) % FOLDS
            start += len(rows)
    return fold


def _thinned(data: Measurements) -> Measurements:
    """At most MAX_MEASUREMENTS, in an order that depends on neither the user's nor the units."""
    data = data.take(np.lexsort([data.operator.indices[data.operator.indptr[:-1]], *coordinate_ranks(data.points).T]))
    return data.take(np.sort(stream(0, "thinning").permutation(len(data))[:MAX_MEASUREMENTS]))


def _state_spread(surrogate: Surrogate, candidates: Candidates) -> tuple[Array, float]:
    """The state's spread over a few draws of a first guess at the prior, and a typical norm of a row of J_u."""
    model = surrogate.model
    hyper, level = candidates.first_guess(np.ones(len(surrogate.values), dtype=bool))
    correlation = candidates.correlation(0.5, hyper.length) - candidates.free_mean
    root = la.cholesky(hyper.variance * (correlation + 1e-6 * np.eye(len(correlation))), lower=True)
    centre = surrogate.parameter(np.full(len(root), level))
    guess, states = solve_at_mean(model, centre), []
    for noise in stream(0, "spread").standard_normal((16, len(root))):
        try:
            states.append(model.solve(surrogate.parameter(level + root @ noise), guess))
        except SolveError as error:
            failure = error
    if len(states) < 4:
        raise SolveError(f"for most draws of the prior, {failure}. {ADVICE}")
    units = state_units(model, guess, np.mean((np.array(states) - guess) ** 2, axis=0))
    return units, float(np.median(row_norms(sparse_part(model.jacobian(centre, guess)[1]), units)))
