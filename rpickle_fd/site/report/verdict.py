"""Whether a site's run can be trusted: one line, and the warnings and findings behind it."""

import re
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...posterior.posterior import Posterior
from ...samplers.corrected.sampler import UNBOUNDED_BIAS
from ..arguments import identifiers
from ..checks.conflicts import disagreeing
from ..site import Site
from ..text import counted
from .predictions import Predicted
from .reliance import moved_far, resting_on_guesses
from .samples import Sampled
from .wording import finding


@dataclass(frozen=True)
class Verdict:
    """``grade`` is good, doubtful or bad."""

    grade: str
    line: str
    warnings: list[str]
    findings: list[str]


def judge(
    site: Site, posterior: Posterior, heads: Predicted, logs: Predicted, cell_heads: Array, samples: Sampled
) -> Verdict:
    diagnostics = posterior.diagnostics
    names = {identifier: f"the {each.name}" for identifier, each in zip(identifiers(site), site.uncertain, strict=True)}
    guessed = resting_on_guesses(site, posterior, samples)
    warnings = [*guessed, *moved_far(site, samples)]
    warnings += [finding(text, site.field, names) for text in diagnostics.warnings] + dry_cells(site, cell_heads)
    findings = [finding(text, site.field, names) for text in diagnostics.findings]
    if site.gauges:  # They are held out with the heads.
        for texts in (warnings, findings):
            texts[:] = [re.sub(r"^(Held out .*? head) ", r"\1 and discharge ", text) for text in texts]
    shares, counts, poor = [], [], []
    for kind, name, predicted in (("state", "heads", heads), ("parameter", f"{site.field} values", logs)):
        if (share := diagnostics.figures.get(f"held_out_coverage_{kind}")) is not None:
            shares.append(share)
            counts.append(np.sum(~np.isnan(predicted.measured)))
            if share < 0.9 - 3 * np.sqrt(0.09 / counts[-1]):
                poor.append(f"only {share:.0%} of held-out {name} fell inside their 95% intervals")
    if misfit := _unexplained(heads, disagreeing(site, site.heads)):
        poor.append(f"the model misses the measured heads by {misfit:.2g}")
    if len(posterior.failed) > 0.1 * len(posterior):
        poor.append(f"{len(posterior.failed)} of its samples could not be computed")
    if posterior.info.get("remaining_bias", 0.0) > UNBOUNDED_BIAS:
        poor.append("the bias of its samples cannot be bounded")
    if poor:
        return Verdict("bad", f"Do not rely on this run: {poor[0]}.", warnings, findings)
    care = "Use with care: " + "the water budget rests on a guess; " * bool(guessed)
    if not shares:
        return Verdict("doubtful", f"{care}no measurement was held out to test the run.", warnings, findings)
    tested = f"{np.average(shares, weights=counts):.0%} of held-out measurements fell inside their 95% intervals"
    if count := len(warnings) + len(site.notes):
        line = f"{care}{tested}, but see {counted(count, 'warning')}."
        return Verdict("doubtful", line, warnings, findings)
    return Verdict("good", f"The run passed its checks: {tested}.", warnings, findings)


def _unexplained(heads: Predicted, twins: list[Array]) -> float:
    """The root mean square misfit, if it is far above the stated errors and a good part of how the heads vary.

    No model could match ``twins`` that disagree, so they say nothing against this one.
    """
    measured = ~np.isnan(heads.measured) & ~heads.wild
    for rows in twins:
        measured[rows] = False
    if measured.sum() < 3:
        return 0.0
    misfit = float(np.sqrt(np.mean((heads.mean - heads.measured)[measured] ** 2)))
    allowed = max(3 * np.sqrt(np.mean(heads.errors[measured] ** 2)), 0.3 * heads.measured[measured].std())
    return misfit * bool(misfit > allowed > 0)


def dry_cells(site: Site, cell_heads: Array) -> list[str]:
    grid, base = site.aquifer.grid, site.aquifer.base
    if base is None or not (dry := cell_heads <= base).any():
        return []
    where = site.ground.frame.position(grid.centroids[np.argmax(base - cell_heads)])
    return [
        f"In {dry.sum()} of {len(dry)} cells the head is below the base, most of all at {where}. Those cells are dry "
        "and their heads mean nothing: check the base and the pumping rates."
    ]
