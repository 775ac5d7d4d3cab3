"""How the result bears on what the site file gave: whether it rests on a guess, and whether it contradicts a value."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.stats import rankdata

from rpickle_fd.groundwater.formatting import rounded
from rpickle_fd.groundwater.site.site import Site
from rpickle_fd.groundwater.site.summary import guessed
from rpickle_fd.groundwater.site.zone_priors import Guess
from rpickle_fd.groundwater.stresses import POSITIVE
from rpickle_fd.posterior.posterior import Posterior
from rpickle_fd.priors.kernels import Matern
from rpickle_fd.runtime.arrays import Array
from .misfits import Concern
from .samples import Sampled

#: A value has moved far if it is this many of its standard deviations from what was given.
FAR = 3.0
#: A flow rests on the guesses if moving each by its prior sd would move the flow by this share of its own.
RESTS = 0.5
#: The prior's covariance over a zone is averaged over about this many cells.
_CELLS = 400


def resting_on_guesses(site: Site, posterior: Posterior, samples: Sampled) -> list[Concern]:
    """A posterior mean moves with the prior mean of a zone's level by their covariance over that level's variance.

    The level is the mean log of the field there. Flows are far from normal, so their ranks are correlated.
    """
    flows = samples.budget.flows
    varies = flows.std(axis=0) > samples.budget.negligible
    guesses = [k for k, guess in enumerate(site.guesses) if guess.given]
    if not guesses or not varies.any():
        return []
    levels = samples.levels[:, guesses]
    deviations = [_prior_deviation(site, posterior.settings, site.guesses[k]) for k in guesses]
    left = np.minimum(levels.std(axis=0) / deviations, 1.0)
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
    finding = (
        f"The water budget rests on the guessed mean of ln {site.field} ({means}). The measurements do not fix it, so "
        f"the flows of {', '.join(names)} are only as good as that guess."
    )
    zones = " and in ".join(guess.name for guess in culprits)
    return [Concern(finding, f"To settle the flows, measure the {site.field} in {zones}, or a discharge.")]


def moved_far(site: Site, samples: Sampled) -> list[Concern]:
    found = []
    for value, column in zip(site.uncertain, samples.values.T, strict=True):
        scalars = np.log(column) if value.key in POSITIVE else column
        if (distance := abs(scalars.mean() - value.prior.mean) / value.prior.std) > FAR:
            unit = value.suffix(site.wells.units)
            given = f"{value.mean:.4g} ± {value.sd:.3g}{unit}"
            found.append((f"the {value.name}", given, _inferred(column) + unit, distance))
    for guess, column, variances in zip(site.guesses, samples.levels.T, samples.variances.T, strict=True):
        # A zone's level also has some of the field's variation. The prior's variance would grow to hide a wrong guess.
        distance = abs(column.mean() - guess.mean) / np.sqrt(guess.sd**2 + variances.mean() or np.inf)
        if guess.given and distance > FAR:
            given = f"{guess.mean:.4g}" + f" ± {guess.sd:.3g}" * (guess.sd > 0)
            found.append((f"the mean of ln {site.field} in {guess.name}", given, _inferred(column), distance))
    return [
        Concern(
            f"The data moved {name} from the {given} that was given to {mean}, by {distance:.1f} standard deviations. "
            "Either that value is wrong, or it makes up for a fault elsewhere.",
            f"Check {name}, its units, and the boundaries.",
        )
        for name, given, mean, distance in found
    ]


def _inferred(samples: Array) -> str:
    return rounded(samples.mean(), samples.std(ddof=min(len(samples) - 1, 1)))


def _prior_deviation(site: Site, settings: Mapping[str, Any], guess: Guess) -> float:
    """That of the zone's level: the guess's own, and what is left of the field's variation in its mean."""
    grid, cells = site.aquifer.grid, guess.cells[:: 1 + len(guess.cells) // _CELLS]
    kernel = Matern(float(settings["smoothness"]), settings["variance"], settings["length"], settings.get("axes"))
    weights = grid.areas[cells] / grid.areas[cells].sum()
    return float(np.sqrt(guess.sd**2 + weights @ kernel(grid.centroids[cells], grid.centroids[cells]) @ weights))
