"""Chooses what the settings leave open by how well measurements are predicted. docs/automatic-settings.md explains."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.stats import t as student

from ..arrays import Array
from ..problem.arguments import Inputs
from ..problem.choice import Choice, HeldOut
from ..problem.free.parts import FreePoser
from .candidates import Candidates, Outcome
from .field import OpenField

#: With fewer distinct measurements of the parameter than this, a smoother prior must win more clearly.
FEW = 30


def choose(inputs: Inputs, poser: FreePoser) -> Choice:
    """Collective over the mesh."""
    data, candidates = inputs.data, Candidates(inputs, poser)
    rows = candidates.summary.single[candidates.summary.single >= 0]
    outcomes: list[Outcome] = []
    for smoothness in candidates.smoothnesses:
        outcome = candidates.fitted(smoothness)
        if outcomes and _gives_up_measured_values(inputs, outcome, outcomes[-1]):
            break
        outcomes.append(outcome)
        scores = [_log_scores(outcome) for outcome in outcomes]
        if scores[-1].sum() < max(score.sum() for score in scores):
            break  # A still smoother prior would do still worse.
    few = any(len(field.direct) < FEW for field in candidates.fields.values())
    best = outcomes[_first_good_enough(scores, 1 + few)]
    priors, notes, widenings = list(best.choice.priors), [], np.ones(len(inputs.beliefs))
    part = np.where(data.of_state, -1, data.joined("block"))[rows]
    for index, field in candidates.fields.items():
        if (prior := priors[index]) is not None and field.belief.variance is None:
            factor = _widening(best, part == index, part < 0) * _small_sample_factor(len(field.direct), len(data.state))
            wider = {name: factor * getattr(prior, name) for name in ("variance", "mean_variance", "fine_variance")}
            priors[index], widenings[index] = replace(prior, **wider), factor
            notes += _notes(field, factor)
    choice, widening = replace(best.choice, priors=priors, notes=notes), np.r_[widenings, widenings.max()][part]
    variance = inputs.kind.residual_variance(inputs, choice, candidates.scales.units, lambda: _blur(candidates, best))
    choice = replace(choice, residual_variance=variance)
    deviations = np.sqrt(widening * best.field_variance + best.noise_variance)
    names = data.joined("names")[rows]
    return replace(choice, held_out=HeldOut(*(a.tolist() for a in (names, best.errors, deviations, data.group[rows]))))


def _gives_up_measured_values(inputs: Inputs, smoother: Outcome, rougher: Outcome) -> bool:
    """Whether the smoother prior calls noise what the rougher takes as the field. Its intervals would leave it out."""
    scatters = zip(inputs.data.groups, smoother.choice.scatter, rougher.choice.scatter, strict=True)
    return any(group.kind == "parameter" and new > 0 == old for group, new, old in scatters)


def _log_scores(outcome: Outcome) -> Array:
    """Log predictive densities with Student's tails, so that one wild measurement cannot decide."""
    return student.logpdf(outcome.errors, 4, scale=np.sqrt(outcome.field_variance + outcome.noise_variance))


def _widening(outcome: Outcome, direct: Array, of_state: Array) -> float:
    """The factor on the prior's variance, at least 1, that brings the held-out errors in line with it.

    Squared errors are capped, against outliers. The state's are capped sooner, since the linearization
    gives them long tails that the sampler does not have.
    """
    factor = 1.0
    for rows, cap, expected in ((direct, 9.0, 0.995), (of_state, 2.0, 0.742)):

        def excess(widening: float, rows: Array = rows, cap: float = cap, expected: float = expected) -> float:
            squares = outcome.errors**2 / (widening * outcome.field_variance + outcome.noise_variance)
            return float(np.minimum(squares[rows], cap).mean()) - expected

        if rows.sum() >= 3 and excess(factor) > 0:
            factor = 4.0 if excess(4.0) > 0 else brentq(excess, factor, 4.0)
    return factor


def _blur(candidates: Candidates, outcome: Outcome) -> Array:
    """The variance that σ_r = 1 would add to each held-out prediction, as a share of what it has."""
    added = np.diag(candidates.linear.model_error)[candidates.summary.single >= 0]
    return added / (outcome.field_variance + outcome.noise_variance)


def _first_good_enough(log_scores: list[Array], standard_errors: int = 1) -> int:
    """The first candidate whose total is within some standard errors, or one unit, of the best."""
    gaps = max(log_scores, key=np.sum) - np.array(log_scores)
    errors = np.sqrt(gaps.shape[1]) * gaps.std(axis=1, ddof=1) if gaps.shape[1] > 1 else np.inf
    return int(np.argmax(gaps.sum(axis=1) <= np.maximum(standard_errors * errors, 1.0)))


def _small_sample_factor(direct: int, indirect: int) -> float:
    """The price of having estimated the prior. A measurement of the state counts as a quarter of a direct one.

    An estimated variance gives Student's interval in place of the normal one, and each of the other fitted
    values (mean, length, smoothness) adds about 1/n to the error of a prediction.
    """
    count = max(direct + indirect / 4, 6.0)
    return float(student.ppf(0.975, count - 3) / 1.96) ** 2 * (1 + 3 / count)


def _notes(field: OpenField, widening: float) -> list[str]:
    notes, direct, subject = [], field.direct, field.belief.subject
    if len(direct) < FEW:
        notes.append(
            f"With only {len(direct)} distinct measurement(s) of {subject} the prior is a cautious one: the "
            f"roughest that predicts as well as any, with its variance widened {widening:.1f} times."
        )
    if not len(direct) or np.ptp(direct) <= 1e-10 * np.abs(direct).max():
        notes.append(
            f"The measurements of {subject} show no variation, so the search for its variance was centred on 1, "
            "which suits a logarithm. Give the variance if you know it."
        )
    return notes
