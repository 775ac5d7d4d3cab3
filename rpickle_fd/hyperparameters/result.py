"""The choice that the last fit amounts to, with its priors widened, and with what it says of the data."""

from dataclasses import replace

import numpy as np

from rpickle_fd.inference.posing.hyperparameters import Choice, HeldOut, Learned
from rpickle_fd.runtime.arrays import Array
from .components import Account
from .empirical_bayes import Rounds
from .leave_one_out import Predictions
from .linear_model import View
from .marginal_likelihood import Likelihood, covariance_of
from .matern_components import Fine, OpenField, Variation
from .outliers import Verdict

#: With fewer distinct measurements of a field than this, the diagnostics say how far its prior was widened.
FEW = 30


def outcome(rounds: Rounds) -> Choice:
    """Each prior is widened by one standard error. Collective over the mesh."""
    view = rounds.view
    inputs, summary = view.inputs, view.summary
    account = rounds.fit.account
    aside = np.isin(summary.single, list(rounds.wild))
    anomaly = view.anomaly(rounds.wild)
    fitted = Predictions.of(view.errors({}) + covariance_of(view, account), anomaly, aside)
    weights = fitted.inverse @ np.where(aside, 0.0, anomaly)

    variations = [term for term in account if isinstance(term, Variation)]
    standard_errors = Likelihood(view, rounds.wild).standard_errors(account)
    widened = dict(account)
    for term in variations:
        widened |= _widened(account, term, standard_errors[term])
    choice = rounds.choice(widened)
    notes = []
    for term in variations:
        field = term.field
        variance = account[term][0]
        prior = choice.priors[field.index]
        assert prior is not None
        if prior.mean is not None:  # It was left open, and moves to its posterior value.
            shift = variance * view.sensitivity(field.index).sums @ weights
            choice = choice.with_prior(field.index, replace(prior, mean=prior.mean + float(shift)))
        if field.belief.variance is None:
            notes += _notes(field, widened[term][0] / variance)

    def blur() -> Array:
        """The variance that σ_r = 1 would add to each held-out prediction, as a share of what it has."""
        return (np.diag(view.linear.model_error) / fitted.variances)[summary.alone]

    predictions = Predictions.of(view.errors({}) + covariance_of(view, widened), anomaly, aside)
    return replace(
        choice,
        residual_variance=inputs.kind.residual_variance(inputs, choice, view.scales.units, blur),
        held_out=_held_out(view, predictions, rounds.verdict),
        notes=notes,
        learned=_learned(view, account, fitted.inverse),
    )


def _held_out(view: View, predictions: Predictions, verdict: Verdict) -> HeldOut:
    """A suspect that kept its weight has bent the fit toward itself, so it is shown as it was judged."""
    alone = view.summary.alone
    rows = view.summary.single[alone]
    errors = predictions.errors[alone]
    variances = predictions.variances[alone]
    for place in np.flatnonzero(np.isin(rows, list(verdict.suspects))):
        errors[place], variances[place] = verdict.suspects[rows[place]]
    return HeldOut(
        names=view.data.joined("names")[rows].tolist(),
        errors=errors.tolist(),
        deviations=np.sqrt(variances).tolist(),
        groups=view.data.group[rows].tolist(),
        wild=np.flatnonzero(np.isin(rows, list(verdict.wild))).tolist(),
    )


def _of_field(account: Account, index: int) -> Account:
    """The terms that make up the prior of one part of the unknowns."""
    return {
        term: values
        for term, values in account.items()
        if isinstance(term, Variation | Fine) and term.field.index == index
    }


def _widened(account: Account, term: Variation, standard_errors: Array) -> Account:
    """The terms of its field with a higher variance, or with a shorter length where the variance was given."""
    if term.field.belief.variance is None:
        factor = np.exp(standard_errors[0])
        own = _of_field(account, term.field.index)
        return {each: np.append(factor * values[0], values[1:]) for each, values in own.items()}
    values = account[term].copy()
    values[1:2] -= standard_errors[1:2]
    return {term: values}


def _learned(view: View, account: Account, inverse: Array) -> Learned:
    """From C⁻¹: a part fixes tr(C⁻¹ its own covariance) directions, and the numbers are left with I − G C⁻¹Gᵀ."""
    directions = [
        float(np.vdot(inverse, given + covariance_of(view, _of_field(account, index))))
        for index, given in enumerate(view.of_parts)
    ]
    slopes = [
        np.sqrt(belief.field.variance) * view.sensitivity(index).sums
        for index, belief in enumerate(view.inputs.beliefs)
        if belief.field is not None and belief.part.space.scalar
    ]
    G = np.reshape(slopes, (len(slopes), len(inverse)))
    covariance = np.eye(len(G)) - G @ inverse @ G.T
    return Learned(directions, covariance.tolist())


def _notes(field: OpenField, widening: float) -> list[str]:
    direct = field.direct
    subject = field.belief.subject
    notes = []
    if len(direct) < FEW:
        notes.append(
            f"With only {len(direct)} distinct measurement(s) of {subject} the prior is a cautious one: its "
            f"variance is {widening:.1f} times the most likely, which is one standard error more."
        )
    if not len(direct) or np.ptp(direct) <= 1e-10 * np.abs(direct).max():
        notes.append(
            f"The measurements of {subject} show no variation, so the search for its variance was centred on 1, "
            "which suits a logarithm. Give the variance if you know it."
        )
    return notes
