"""Whether a site's run can be trusted: one line, what a client needs beside it, and the warnings behind it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rpickle_fd.groundwater.formatting import counted, figure
from rpickle_fd.groundwater.site.inverse_problem import identifiers
from rpickle_fd.groundwater.site.site import Site
from rpickle_fd.inference.samplers.corrected.sampler import UNBOUNDED_BIAS
from rpickle_fd.posterior.posterior import Posterior
from rpickle_fd.runtime.arrays import Array
from .accuracy import accuracy, precision
from .misfits import Concern, above_ground, dry_cells, missed_wells
from .predictions import Fit, Predicted
from .prior_sensitivity import moved_far, resting_on_guesses
from .samples import Sampled
from .terminology import retold


@dataclass(frozen=True)
class Verdict:
    """``grade`` is good, doubtful or bad.

    Attributes:
        accuracy, reliable, actions: how far off the model is, what to rely on, and what to do.
        warnings, findings: the details.
    """

    grade: str
    line: str
    accuracy: list[str]
    reliable: list[str]
    actions: list[str]
    warnings: list[str]
    findings: list[str]


def judge(
    site: Site, posterior: Posterior, heads: Predicted, logs: Predicted, cells: Mapping[str, Array], samples: Sampled
) -> Verdict:
    """``cells`` has the columns of ``fields.csv``."""
    tested = {"heads": heads, f"{site.field} values": logs}
    guessed = resting_on_guesses(site, posterior, samples)
    concerns = [*missed_wells(site, heads, logs), *_narrow_intervals(tested), *guessed, *moved_far(site, samples)]
    concerns += dry_cells(site, cells["state_mean"]) + above_ground(site, cells["state_mean"], heads.mean)
    names = {identifier: f"the {each.name}" for identifier, each in zip(identifiers(site), site.uncertain, strict=True)}
    others, findings = (
        retold(texts, site.field, site.wells.units, names)
        for texts in (posterior.diagnostics.warnings, posterior.diagnostics.findings)
    )
    actions = [each.action for each in concerns if each.action]
    if unread := len(others) + len(site.notes):
        actions.append(f"Read the {counted(unread, 'other ' * bool(concerns) + 'warning')} below.")

    grade, line = _graded(site, posterior, tested, bool(guessed), len(concerns) + unread)
    reliable = precision(site, heads, cells, samples.budget, bool(guessed))
    if grade == "bad":
        reliable = ["Nothing, until the cause in the first line is mended."]
        actions = actions or ["Check the boundaries, the sources and the stated errors, and run again."]
    actions = actions or ["Nothing more is needed. The checks speak only for where there are wells."]
    return Verdict(
        grade, line, accuracy(site, heads, logs), reliable, actions, [*map(str, concerns), *others], findings
    )


def _graded(
    site: Site, posterior: Posterior, tested: Mapping[str, Predicted], is_guessed: bool, warnings: int
) -> tuple[str, str]:
    """Return the grade, and the line that says it."""
    heads, unit = tested["heads"], site.wells.units.suffix(1)
    fitted, held_out = Fit.of(heads.mean, heads.measured), Fit.of(heads.held_out, heads.measured)
    error = f" Heads are off by {figure(fit.rms)}{unit}." if (fit := held_out or fitted) else ""
    poor = [f"only {_coverage(name, each)}" for name, each in tested.items() if _is_undercovered(each, 3)]
    if _is_unexplained(heads):
        poor.append("the model cannot reproduce the measured heads")
    if len(posterior.failed) > 0.1 * len(posterior):
        poor.append(f"{len(posterior.failed)} of its samples could not be computed")
    if posterior.info.get("remaining_bias", 0.0) > UNBOUNDED_BIAS:
        poor.append("the bias of its samples cannot be bounded")
    if poor:
        return "bad", f"Do not rely on this run: {poor[0]}.{error}"
    care = "Use with care: " + "the water budget rests on a guess; " * is_guessed
    if not any(each.scores.size for each in tested.values()):
        return "doubtful", f"{care}no measurement was held out to test the run.{error}"
    coverage = _coverage("measurements", *tested.values())
    if warnings:
        return "doubtful", f"{care}{coverage}; see {counted(warnings, 'warning')}.{error}"
    return "good", f"The run passed its checks: {coverage}.{error}"


def _coverage(name: str, *predicted: Predicted) -> str:
    share = sum(each.inside for each in predicted) / sum(each.scores.size for each in predicted)
    return f"{share:.0%} of held-out {name} fell inside their 95% intervals"


def _is_undercovered(predicted: Predicted, standard_errors: float) -> bool:
    """Whether the held-out coverage is below 90% by that many ``standard_errors``."""
    count = predicted.scores.size
    return bool(predicted.inside < 0.9 * count - standard_errors * np.sqrt(0.09 * count))


def _narrow_intervals(tested: Mapping[str, Predicted]) -> list[Concern]:
    return [
        Concern(
            f"Only {_coverage(name, each)}.",
            f"Take the intervals of the {name} as too narrow, and check their stated errors and the boundaries.",
        )
        for name, each in tested.items()
        if _is_undercovered(each, 2)
    ]


def _is_unexplained(heads: Predicted) -> bool:
    """Whether the misfit is far above the stated errors, and a good part of how the heads vary.

    Wells that lost their weight are judged by the coverage instead, so that one wrong datum does not condemn a run.
    """
    measured = ~np.isnan(heads.measured) & ~heads.wild
    if measured.sum() < 3:
        return False
    misfit = np.sqrt(np.mean((heads.mean - heads.measured)[measured] ** 2))
    allowed = max(3 * np.sqrt(np.mean(heads.errors[measured] ** 2)), 0.3 * heads.measured[measured].std())
    return bool(misfit > allowed > 0)
