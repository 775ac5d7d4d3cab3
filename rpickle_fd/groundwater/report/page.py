"""One self-contained HTML page about a site's run, from ``report.html.j2`` and ``report.css``."""

import base64
import os
from collections.abc import Mapping
from typing import Any

import jinja2
import numpy as np

from rpickle_fd import Posterior
from rpickle_fd.groundwater.formatting import number_text, range_text
from rpickle_fd.groundwater.inputs.text import printable
from rpickle_fd.groundwater.site.site import StudySite
from rpickle_fd.groundwater.site.summary import aquifer_text, well_counts_text
from rpickle_fd.tools import versions
from .exports import Columns
from .predictions import Predictions
from .samples import SampleQuantities
from .tables import budget_table, prior_table, values_table, wells_table
from .verdict import Verdict


def render_report(
    site: StudySite,
    posterior: Posterior,
    verdict: Verdict,
    predicted: Mapping[str, Predictions],
    wells: Columns,
    samples: SampleQuantities,
    files: Mapping[str, bytes],
) -> str:
    """Return the HTML of the report.

    ``predicted`` has the heads and the field's logs by their labels. The PNG images among the ``files`` are embedded.
    """
    loader = jinja2.PackageLoader(__name__.rpartition(".")[0], "")
    jinja = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, finalize=_display)
    jinja.filters.update(number=number_text, range=range_text, file_name=_file_name)
    budget, entering = samples.budget, samples.budget.entering.sum(axis=1).mean()
    return jinja.get_template("report.html.j2").render(
        site=site,
        posterior=posterior,
        verdict=verdict,
        predicted=predicted,
        images={name: base64.b64encode(content).decode() for name, content in files.items() if name.endswith(".png")},
        well_counts=well_counts_text(site),
        aquifer=aquifer_text(site),
        imbalance=entering and max(np.abs(budget.flows.sum(axis=1)).mean() / entering, 1e-4),
        values=values_table(site, samples.values) if site.uncertain else None,
        budget=budget_table(site, budget),
        prior=prior_table(site, posterior.settings),
        wells=wells_table(site, wells),
        checksums={
            os.path.relpath(path, site.path.parent): each for path, each in site.domain.inputs.checksums.items()
        },
        versions=versions(),
    )


def _file_name(name: str) -> str:
    """Return a file's name as text, taking it for UTF-8 where the locale cannot spell it."""
    return os.fsencode(name).decode(errors="replace")


def _display(value: Any) -> Any:
    """Return the text for a value in the template, which Jinja then escapes. Markup from a macro passes unchanged."""
    if hasattr(value, "__html__"):
        return value
    if isinstance(value, list):
        return ", ".join(map(_display, value))
    if not isinstance(value, float):
        return "\n".join(map(printable, str(value).split("\n")))
    if np.isnan(value):
        return ""
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.{3 + (value >= 10)}g}"
