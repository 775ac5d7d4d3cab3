"""Warnings about the prior: of flows that rest on a guessed mean, and of given values that the data contradict."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.stats import rankdata

from rpickle_fd import Matern, Posterior
from rpickle_fd.groundwater.formatting import round_to_sd
from rpickle_fd.groundwater.inputs.notices import Notice
from rpickle_fd.groundwater.site.site import StudySite
from rpickle_fd.groundwater.site.summary import zone_prior_text
from rpickle_fd.groundwater.site.zone_priors import ZonePrior
from rpickle_fd.groundwater.stresses import LOG_NORMAL_KEYS
from .samples import SampleQuantities

#: The data contradict a value if they move it by this many of its prior standard deviations.
FAR = 3.0
#: A flow rests on the guessed means if moving each by its prior sd would move it by this share of its own sd.
SENSITIVE = 0.5
#: The prior's covariance over a zone is averaged over about this many cells.
_CELLS = 400


def prior_dominated_flows(site: StudySite, posterior: Posterior, samples: SampleQuantities) -> list[Notice]:
    """Return a warning if flows of the water budget rest on a guessed prior mean.

    A zone's level is the mean log of the field there. The posterior mean of a flow moves with the prior mean of a level
    by their covariance over that level's prior variance. Flows are far from normal, so their ranks are correlated.
    """
    flows = samples.budget.flows
    varies = flows.std(axis=0) > samples.budget.negligible
    guessed = [k for k, zone in enumerate(site.zone_priors) if zone.given]
    if not guessed or not varies.any():
        return []
    levels = samples.levels[:, guessed]
    deviations = [_prior_deviation(site, posterior.settings, site.zone_priors[k]) for k in guessed]
    left = np.minimum(levels.std(axis=0) / deviations, 1.0)
    with np.errstate(invalid="ignore"):
        together = np.corrcoef(rankdata(np.c_[levels, flows[:, varies]], axis=0).T)
    shifts = left[:, None] * np.nan_to_num(together[: len(guessed), len(guessed) :])
    resting = np.linalg.norm(shifts, axis=0) > SENSITIVE
    if not resting.any():
        return []
    weights = np.abs(shifts[:, resting]).max(axis=1)
    culprits = [site.zone_priors[k] for k, weight in zip(guessed, weights, strict=True) if weight >= weights.max() / 2]
    means = "; ".join(f"in {zone.name} {zone_prior_text(zone)}" for zone in culprits)
    names = [samples.budget.stresses[k].name for k in np.flatnonzero(varies)[resting]]
    finding = (
        f"The water budget rests on the guessed mean of ln {site.field} ({means}). The measurements do not fix it, so "
        f"the flows of {', '.join(names)} are only as good as that guess."
    )
    zones = " and in ".join(zone.name for zone in culprits)
    return [Notice(finding, f"To settle the flows, measure the {site.field} in {zones}, or a discharge.")]


def prior_data_conflicts(site: StudySite, samples: SampleQuantities) -> list[Notice]:
    """Return a warning of each uncertain value or guessed mean that the data moved far from what was given."""
    found = []
    for value, column in zip(site.uncertain, samples.values.T, strict=True):
        scalars = np.log(column) if value.key in LOG_NORMAL_KEYS else column
        if (distance := abs(scalars.mean() - value.prior.mean) / value.prior.std) > FAR:
            unit = value.suffix(site.wells.units)
            given = f"{value.mean:.4g} ± {value.sd:.3g}{unit}"
            found.append((f"the {value.name}", given, _mean_text(column) + unit, distance))
    for zone, column, variances in zip(site.zone_priors, samples.levels.T, samples.variances.T, strict=True):
        # A zone's level also has some of the field's variation. The prior's variance would grow to hide a wrong guess.
        distance = abs(column.mean() - zone.mean) / np.sqrt(zone.sd**2 + variances.mean() or np.inf)
        if zone.given and distance > FAR:
            given = f"{zone.mean:.4g}" + f" ± {zone.sd:.3g}" * (zone.sd > 0)
            found.append((f"the mean of ln {site.field} in {zone.name}", given, _mean_text(column), distance))
    return [
        Notice(
            f"The data moved {name} from the {given} that was given to {mean}, by {distance:.1f} standard deviations. "
            "Either that value is wrong, or it makes up for an error elsewhere.",
            f"Check {name}, its units, and the boundaries.",
        )
        for name, given, mean, distance in found
    ]


def _mean_text(samples: np.ndarray) -> str:
    """Return the mean of ``samples``, rounded to their standard deviation."""
    return round_to_sd(samples.mean(), samples.std(ddof=min(len(samples) - 1, 1)))


def _prior_deviation(site: StudySite, settings: Mapping[str, Any], zone: ZonePrior) -> float:
    """Return the prior sd of a zone's level: that of its guessed mean, with the field's variation in its average."""
    grid, cells = site.grid, zone.cells[:: 1 + len(zone.cells) // _CELLS]
    kernel = Matern(float(settings["smoothness"]), settings["variance"], settings["length"], settings.get("axes"))
    weights = grid.areas[cells] / grid.areas[cells].sum()
    return float(np.sqrt(zone.sd**2 + weights @ kernel(grid.centroids[cells], grid.centroids[cells]) @ weights))
