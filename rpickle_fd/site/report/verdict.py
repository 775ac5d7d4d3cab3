"""Whether a site's run can be trusted: one line, and the warnings and findings behind it."""

import re
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...posterior.posterior import Posterior
from ..arguments import identifiers
from ..mesh.geometry import position
from ..site import Site
from .predictions import Predicted
from .wording import finding


@dataclass(frozen=True)
class Verdict:
    """``grade`` is good, doubtful or bad."""

    grade: str
    line: str
    warnings: list[str]
    findings: list[str]


def judge(site: Site, posterior: Posterior, heads: Predicted, logs: Predicted, cell_heads: Array) -> Verdict:
    diagnostics = posterior.diagnostics
    names = {identifier: f"the {each.name}" for identifier, each in zip(identifiers(site), site.uncertain, strict=True)}
    warnings = [finding(text, site.field, names) for text in diagnostics.warnings] + _dry_cells(site, cell_heads)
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
    if misfit := _unexplained(heads):
        poor.append(f"the model misses the measured heads by {misfit:.2g}")
    if len(posterior.failed) > 0.1 * len(posterior):
        poor.append(f"{len(posterior.failed)} of its samples could not be computed")
    if poor:
        return Verdict("bad", f"Do not rely on this run: {poor[0]}.", warnings, findings)
    if not shares:
        return Verdict("doubtful", "Use with care: no measurement was held out to test the run.", warnings, findings)
    tested = f"{np.average(shares, weights=counts):.0%} of held-out measurements fell inside their 95% intervals"
    if count := len(warnings) + len(site.notes):
        line = f"Use with care: {tested}, but see {count} warning{'s' * (count > 1)}."
        return Verdict("doubtful", line, warnings, findings)
    return Verdict("good", f"The run passed its checks: {tested}.", warnings, findings)


def _unexplained(heads: Predicted) -> float:
    """The root mean square misfit, if it is far above the stated errors and a good part of how the heads vary."""
    measured = ~np.isnan(heads.measured) & ~heads.wild
    if measured.sum() < 3:
        return 0.0
    misfit = float(np.sqrt(np.mean((heads.mean - heads.measured)[measured] ** 2)))
    allowed = max(3 * np.sqrt(np.mean(heads.errors[measured] ** 2)), 0.3 * heads.measured[measured].std())
    return misfit * bool(misfit > allowed > 0)


def _dry_cells(site: Site, cell_heads: Array) -> list[str]:
    grid, base = site.aquifer.grid, site.aquifer.base
    if base is None or not (dry := cell_heads <= base).any():
        return []
    return [
        f"In {dry.sum()} of {len(dry)} cells the head is below the base, most of all at "
        f"{position(grid.centroids[np.argmax(base - cell_heads)])}. Those cells are dry and their heads mean nothing: "
        "check the base and the pumping rates."
    ]
