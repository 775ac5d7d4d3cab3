"""Chooses what the settings leave open by how well measurements are predicted. docs/automatic-settings.md explains."""

from dataclasses import replace

import numpy as np
from scipy.stats import t as student

from ..arrays import Array
from ..problem.arguments import Inputs
from ..problem.choice import Choice, ChosenPrior, HeldOut
from ..problem.free.parts import FreePoser
from .candidates import Candidates
from .field import OpenField
from .held_out import Outcome

#: With fewer distinct measurements of the parameter than this, a smoother prior must win more clearly.
FEW = 30
#: Stands for the state among the numbers of the unknowns' parts.
STATE = -1


def choose(inputs: Inputs, poser: FreePoser) -> Choice:
    """Collective over the mesh."""
    data = inputs.data
    candidates = Candidates(inputs, poser)
    best = _best_outcome(inputs, candidates)
    # The measurements that were held out, and the part of the unknowns that each of them reads.
    rows = candidates.summary.single[candidates.summary.alone]
    part = np.where(data.of_state, STATE, data.joined("block"))[rows]

    priors = list(best.choice.priors)
    widenings = np.ones(len(priors))
    notes = []
    for index, field in candidates.fields.items():
        prior = priors[index]
        if prior is not None and field.belief.variance is None:
            factor = best.widening(part == index, part == STATE)
            factor *= _small_sample_factor(len(field.direct), len(data.state))
            priors[index] = _widened(prior, factor)
            widenings[index] = factor
            notes += _notes(field, factor)
    choice = replace(best.choice, priors=priors, notes=notes)

    variance = inputs.kind.residual_variance(inputs, choice, candidates.scales.units, lambda: _blur(candidates, best))
    widening = np.where(part == STATE, widenings.max(), widenings[part])
    held_out = HeldOut(
        names=data.joined("names")[rows].tolist(),
        errors=best.errors.tolist(),
        deviations=np.sqrt(best.variance(widening)).tolist(),
        groups=data.group[rows].tolist(),
    )
    return replace(choice, residual_variance=variance, held_out=held_out)


def _best_outcome(inputs: Inputs, candidates: Candidates) -> Outcome:
    """Try ever smoother priors while they predict better, and take the roughest that is about as good as any."""
    outcomes: list[Outcome] = []
    scores: list[Array] = []
    for smoothness in candidates.smoothnesses:
        outcome = candidates.fitted(smoothness)
        if outcomes and _gives_up_measured_values(inputs, outcome, outcomes[-1]):
            break
        outcomes.append(outcome)
        scores.append(outcome.log_scores())
        if scores[-1].sum() < max(score.sum() for score in scores):
            break  # A still smoother prior would do still worse.
    few = any(len(field.direct) < FEW for field in candidates.fields.values())
    return outcomes[_first_good_enough(scores, standard_errors=2 if few else 1)]


def _gives_up_measured_values(inputs: Inputs, smoother: Outcome, rougher: Outcome) -> bool:
    """Whether the smoother prior calls noise what the rougher takes as the field. Its intervals would leave it out."""
    scatters = zip(inputs.data.groups, smoother.choice.scatter, rougher.choice.scatter, strict=True)
    return any(group.kind == "parameter" and new > 0 and old == 0 for group, new, old in scatters)


def _first_good_enough(log_scores: list[Array], standard_errors: int) -> int:
    """The first candidate whose total is within some standard errors, or one unit, of the best."""
    gaps = max(log_scores, key=np.sum) - np.array(log_scores)
    count = gaps.shape[1]
    standard_error = np.sqrt(count) * gaps.std(axis=1, ddof=1) if count > 1 else np.inf
    good_enough = gaps.sum(axis=1) <= np.maximum(standard_errors * standard_error, 1.0)
    return int(np.argmax(good_enough))


def _widened(prior: ChosenPrior, factor: float) -> ChosenPrior:
    return replace(
        prior,
        variance=factor * prior.variance,
        mean_variance=factor * prior.mean_variance,
        fine_variance=factor * prior.fine_variance,
    )


def _blur(candidates: Candidates, outcome: Outcome) -> Array:
    """The variance that σ_r = 1 would add to each held-out prediction, as a share of what it has."""
    added = np.diag(candidates.linear.model_error)[candidates.summary.alone]
    return added / outcome.variance()


def _small_sample_factor(direct: int, indirect: int) -> float:
    """The price of having estimated the prior. A measurement of the state counts as a quarter of a direct one.

    An estimated variance gives Student's interval in place of the normal one, and each of the other fitted
    values (mean, length, smoothness) adds about 1/n to the error of a prediction.
    """
    count = max(direct + indirect / 4, 6.0)
    fitted = 3
    wider_interval = float(student.ppf(0.975, count - fitted) / 1.96)
    return wider_interval**2 * (1 + fitted / count)


def _notes(field: OpenField, widening: float) -> list[str]:
    direct = field.direct
    subject = field.belief.subject
    notes = []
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
