"""The sentences for a client: how far off the model is, and how closely it fixes heads, the field and the flows."""

from collections.abc import Mapping

import numpy as np

from rpickle_fd.groundwater.formatting import count_text, number_text
from rpickle_fd.groundwater.site.site import StudySite
from .predictions import Predictions
from .samples import WaterBudget


def accuracy(site: StudySite, heads: Predictions, logs: Predictions) -> list[str]:
    """Return sentences on how far the predictions miss the measurements. Outliers count too."""
    unit, sentences = site.wells.units.suffix(1), []
    if held_out := heads.held_out_fit:
        errors = np.abs(heads.held_out - heads.measured)
        worst = int(np.nanargmax(errors))
        sentences.append(
            f"Each predicted without its own well, the heads are off by {number_text(held_out.rms)}{unit} (root mean "
            f"square). Half are within {number_text(np.nanmedian(errors))}{unit}, and the worst, "
            f"{site.wells.mentions[worst]}, is off by {number_text(errors[worst])}{unit}; {_coverage_sentence(heads)}"
        )
    elif fitted := heads.fit:
        sentences.append(
            f"The model misses the heads that it was fitted to by {number_text(fitted.rms)}{unit} (root mean square). "
            f"None was held out, and a new well may be missed by more."
        )
    if held_out := logs.held_out_fit:
        factor, coverage = number_text(np.exp(held_out.rms)), _coverage_sentence(logs)
        sentences.append(f"Without its own test, a {site.field} is off by a factor of {factor}; {coverage}")
    if heads.scores.size and logs.scores.size:
        inside, tested = heads.inside + logs.inside, heads.scores.size + logs.scores.size
        sentences[-1] += f" With the heads that makes {inside} of {tested}, or {inside / tested:.0%}."
    return sentences


def precision(
    site: StudySite, heads: Predictions, cells: Mapping[str, np.ndarray], budget: WaterBudget, is_guessed: bool
) -> list[str]:
    """Return sentences on the 95% intervals of a typical cell and of the total inflow.

    The budget ``is_guessed`` if it rests on a guessed prior mean.
    """
    units = site.wells.units
    widths = 2 * np.sqrt(cells["state_std"] ** 2 + heads.scatter**2 + heads.shared**2)
    typical, widest = (f"±{number_text(each)}{units.suffix(1)}" for each in (np.median(widths), widths.max()))
    factor = number_text(np.exp(2 * np.median(cells["parameter_std"])))
    total = budget.entering.sum(axis=1)
    mean, low, high = (budget.text(each, total.std()) for each in (total.mean(), *np.quantile(total, [0.025, 0.975])))
    interval = f", or between {low} and {high}" * (low != high)
    caveat = " Do not rely on this: it rests on a guess." * is_guessed
    outliers = count_text(int(heads.is_outlier.sum()), "well")
    return [
        f"Heads: to {typical} in a typical place, and to {widest} where they are least known."
        + f" The model cannot match {outliers}, and others like that may be further off."
        * bool(heads.is_outlier.any()),
        f"{site.field.capitalize()}: to within a factor of {factor} in a typical place.",
        f"Flows: {mean}{units.suffix(3, True)} enters the aquifer{interval}.{caveat}",
    ]


def _coverage_sentence(predicted: Predictions) -> str:
    """Return a sentence on how many held-out measurements fell inside their intervals."""
    tested, measured = predicted.scores.size, int(np.sum(~np.isnan(predicted.measured)))
    untested = f" The other {count_text(measured - tested, 'well')} could not be held out." * (measured > tested)
    return f"{predicted.inside} of {tested} fell inside their 95% intervals.{untested}"
