"""How the result bears on what the site file gave: whether it rests on a guess, and whether it contradicts a value."""

import numpy as np
from scipy.stats import rankdata

from ...groundwater.stresses import POSITIVE
from ...posterior.posterior import Posterior
from ..site import Site
from ..summary import guessed
from .samples import Sampled

#: A value has moved far if it is this many of its standard deviations from what was given.
FAR = 3.0
#: A flow rests on the guesses if moving each by its sd would move the flow by this share of its own.
RESTS = 0.5


def resting_on_guesses(site: Site, samples: Sampled) -> list[str]:
    """A posterior mean moves with its prior's by their posterior covariance over the prior's variance.

    Flows are far from normal, so their ranks are correlated. A zone's mean field stands for its level.
    """
    flows = samples.budget.flows
    varies = flows.std(axis=0) > 1e-6 * samples.budget.entering.sum(axis=1).mean()
    guesses = [k for k, guess in enumerate(site.guesses) if guess.given and not guess.tests]
    if not guesses or not varies.any():
        return []
    levels, deviations = samples.levels[:, guesses], np.array([site.guesses[k].sd for k in guesses])
    spread = levels.std(axis=0)
    left = spread / np.maximum(np.maximum(deviations, spread), 1e-300)  # The share of each guess's sd that remains.
    with np.errstate(invalid="ignore"):
        together = np.corrcoef(rankdata(np.c_[levels, flows[:, varies]], axis=0).T)
    shifts = left[:, None] * np.nan_to_num(together[: len(guesses), len(guesses) :])
    resting = np.linalg.norm(shifts, axis=0) > RESTS
    if not resting.any():
        return []
    weights = np.abs(shifts[:, resting]).max(axis=1)
    culprits = [site.guesses[k] for k, weight in zip(guesses, weights, strict=True) if weight >= weights.max() / 2]
    means = "; ".join(f"in {guess.name} {guessed(guess)}" for guess in culprits)
    names = [samples.budget.stresses[k].name for k in np.flatnonzero(varies)[resting]]
    return [
        f"The water budget rests on the guessed mean of ln {site.field} ({means}). No well measures it there and the "
        f"heads do not fix it, so the flows of {', '.join(names)} are only as good as that guess. A measured "
        f"{site.field} or discharge would settle them."
    ]


def moved_far(site: Site, posterior: Posterior, samples: Sampled) -> list[str]:
    found = []
    for value, column in zip(site.uncertain, samples.values.T, strict=True):
        scalars = np.log(column) if value.key in POSITIVE else column
        if (distance := abs(scalars.mean() - value.prior.mean) / value.prior.std) > FAR:
            found.append((f"the {value.name}", f"{value.mean:.4g} ± {value.sd:.3g}", column.mean(), distance))
    # The mean over a zone also has some of the field's own variance.
    variance = (posterior.settings.get("variance") or 0.0) if site.guesses else 0.0
    for guess, column in zip(site.guesses, samples.levels.T, strict=True):
        distance = abs(column.mean() - guess.mean) / np.sqrt(guess.sd**2 + variance)
        if guess.given and distance > FAR:
            given = f"{guess.mean:.4g}" + f" ± {guess.sd:.3g}" * (guess.sd > 0)
            found.append((f"the mean of ln {site.field} in {guess.name}", given, column.mean(), distance))
    return [
        f"The data moved {name} from the {given} that was given to {mean:.4g}, by {distance:.1f} standard deviations. "
        "Either that value is wrong, or it makes up for a fault elsewhere: check it, its units, and the boundaries."
        for name, given, mean, distance in found
    ]
