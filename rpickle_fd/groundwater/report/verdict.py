"""Judges whether a site's run can be trusted."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rpickle_fd import Posterior
from rpickle_fd.groundwater.formatting import count_text, number_text
from rpickle_fd.groundwater.inputs.notices import Notice
from rpickle_fd.groundwater.site.inverse_problem import scalar_names
from rpickle_fd.groundwater.site.site import StudySite
from .accuracy import accuracy, precision
from .misfits import dry_cells, heads_above_ground, missed_wells
from .predictions import Predictions
from .prior_sensitivity import prior_data_conflicts, prior_dominated_flows
from .samples import SampleQuantities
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
    notices = missed_wells(site, heads, logs)
    for name, each in tested.items():
        if _is_undercovered(each, 2):
            action = f"Take the intervals of the {name} as too narrow. Check their stated errors and the boundaries."
            notices.append(Notice(f"Only {_coverage_text(name, each)}.", action))
    notices += guessed + prior_data_conflicts(site, samples)
    notices += dry_cells(site, cells["state_mean"]) + heads_above_ground(site, cells["state_mean"], heads.mean)
    names = {name: f"the {each.name}" for name, each in zip(scalar_names(site), site.uncertain, strict=True)}
    others = reword_diagnostics(posterior.diagnostics.warnings, site.field, site.wells.units, names)
    findings = reword_diagnostics(posterior.diagnostics.findings, site.field, site.wells.units, names)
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
