"""Judges whether a site's run can be trusted, and tells a client how far off and how precise its results are."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rpickle_fd import Posterior
from rpickle_fd.groundwater.formatting import count_text, number_text
from rpickle_fd.groundwater.inputs.notices import Notice, Notices
from rpickle_fd.groundwater.site.inverse_problem import scalar_names
from rpickle_fd.groundwater.site.site import StudySite
from .misfits import broken_bounds, dry_cells, heads_above_ground, missed_wells
from .predictions import Predictions
from .prior_sensitivity import prior_data_conflicts, prior_dominated_flows
from .samples import SampleQuantities, WaterBudget
from .terminology import reword_diagnostics


@dataclass(frozen=True)
class Verdict:
    """The verdict on a run, and what a client needs beside it.

    Attributes:
        grade, line: "good", "doubtful" or "bad", and the one line that says it.
        accuracy, reliable, actions: how far off the model is, what to rely on, and what to do.
        warnings, findings: the warnings behind the grade, and the library's other diagnostics.
    """

    grade: str
    line: str
    accuracy: list[str]
    reliable: list[str]
    actions: list[str]
    warnings: list[str]
    findings: list[str]


def judge_run(
    site: StudySite,
    posterior: Posterior,
    heads: Predictions,
    logs: Predictions,
    cells: Mapping[str, np.ndarray],
    samples: SampleQuantities,
) -> Verdict:
    """Return the verdict on a run. ``cells`` has the columns of ``fields.csv``."""
    tested = {"heads": heads, f"{site.field} values": logs}
    guessed = prior_dominated_flows(site, posterior, samples)
    missed = Notices(missed_wells(site, heads, logs))
    notices = [each for each in missed if each.level != "remark"]
    notices += broken_bounds(site, heads, "head") + broken_bounds(site, logs, site.field)
    for name, each in tested.items():
        if _is_undercovered(each, 2):
            action = f"Take the intervals of the {name} as too narrow. Check their stated errors and the boundaries."
            notices.append(Notice(f"Only {_coverage_text(name, each)}.", action))
    notices += guessed + prior_data_conflicts(site, samples)
    notices += dry_cells(site, cells["state_mean"]) + heads_above_ground(site, cells["state_mean"], heads.mean)
    names = {name: f"the {each.name}" for name, each in zip(scalar_names(site), site.uncertain, strict=True)}
    others = reword_diagnostics(posterior.diagnostics.warnings, site.field, site.wells.units, names)
    findings = missed.remarks + reword_diagnostics(posterior.diagnostics.findings, site.field, site.wells.units, names)
    actions = [each.action for each in notices if each.action]
    if unread := len(others) + len(site.notices.warnings):
        actions.append(f"Read the {count_text(unread, 'other ' * bool(notices) + 'warning')} below.")

    grade, line = _grade(site, posterior, tested, bool(guessed), len(notices) + unread)
    reliable = precision(site, heads, cells, samples.budget, bool(guessed))
    if grade == "bad":
        reliable = ["Nothing, until the cause in the first line is mended."]
        actions = actions or ["Check the boundaries, the sources and the stated errors, and run again."]
    actions = actions or ["Nothing more is needed. The checks speak only for where there are wells."]
    warnings = [*map(str, notices), *others]
    return Verdict(grade, line, accuracy(site, heads, logs), reliable, actions, warnings, findings)


def _grade(
    site: StudySite, posterior: Posterior, tested: Mapping[str, Predictions], is_guessed: bool, warnings: int
) -> tuple[str, str]:
    """Return the grade of a run that has that many ``warnings``, and the line that says it."""
    heads, unit = tested["heads"], site.wells.units.suffix(1)
    error = f" Heads are off by {number_text(fit.rms)}{unit}." if (fit := heads.held_out_fit or heads.fit) else ""
    poor = [f"only {_coverage_text(name, each)}" for name, each in tested.items() if _is_undercovered(each, 3)]
    if _is_unexplained(heads):
        poor.append("the model cannot reproduce the measured heads")
    if len(posterior.failed) > 0.1 * len(posterior):
        poor.append(f"{len(posterior.failed)} of its samples could not be computed")
    if posterior.info.get("remaining_bias", 0.0) > 1:  # In posterior standard deviations.
        poor.append("the bias of its samples cannot be bounded")
    if poor:
        return "bad", f"Do not rely on this run: {poor[0]}.{error}"
    care = "Use with care: " + "the water budget rests on a guess; " * is_guessed
    if not any(each.scores.size for each in tested.values()):
        return "doubtful", f"{care}no measurement was held out to test the run.{error}"
    coverage = _coverage_text("measurements", *tested.values())
    if warnings:
        return "doubtful", f"{care}{coverage}; see {count_text(warnings, 'warning')}.{error}"
    return "good", f"The run passed its checks: {coverage}.{error}"


def _coverage_text(name: str, *predicted: Predictions) -> str:
    """Return a clause on the share of the held-out values that fell inside their 95% intervals."""
    share = sum(each.inside for each in predicted) / sum(each.scores.size for each in predicted)
    return f"{share:.0%} of held-out {name} fell inside their 95% intervals"


def _is_undercovered(predicted: Predictions, standard_errors: float) -> bool:
    """Return whether the held-out coverage is below 90% by that many ``standard_errors``."""
    count = predicted.scores.size
    return bool(predicted.inside < 0.9 * count - standard_errors * np.sqrt(0.09 * count))


def _is_unexplained(heads: Predictions) -> bool:
    """Return whether the misfit of the heads is far above their stated errors, and a good part of their spread.

    Wells that lost their weight are judged by the coverage instead, so that one wrong datum does not condemn a run.
    """
    measured = ~np.isnan(heads.measured) & ~heads.is_outlier
    if measured.sum() < 3:
        return False
    misfit = np.sqrt(np.mean((heads.mean - heads.measured)[measured] ** 2))
    allowed = max(3 * np.sqrt(np.mean(heads.errors[measured] ** 2)), 0.3 * heads.measured[measured].std())
    return bool(misfit > allowed > 0)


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
    for name, each in (("head", heads), (site.field, logs)):
        if count := int(np.sum(~np.isnan(each.excess))):
            kept, worst = count - each.breaks_bound.sum(), np.nanmax(np.abs(each.excess))
            size = f"{number_text(worst)}{unit}" if each is heads else f"{number_text(100 * np.expm1(worst))}%"
            sentences.append(
                f"The {name} is only bounded at {count_text(count, 'well')}, which no error or coverage here includes. "
                f"The result keeps to the bounds at {kept} of {count}, within its uncertainty."
            )
            if worst:
                sentences[-1] += f" Its mean is beyond one by {size} at most."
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
