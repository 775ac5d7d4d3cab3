"""One self-contained HTML page about a site's run."""

import os
from collections.abc import Mapping

import numpy as np

from rpickle_fd.groundwater.aquifer.uncertain_values import value_table
from rpickle_fd.groundwater.site.site import StudySite
from rpickle_fd.groundwater.site.summary import aquifer_text, remarks, well_counts_text
from rpickle_fd.posterior.posterior import Posterior
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.storage.tables import versions
from .markup import STYLE, html, image, listing, table
from .predictions import Predictions
from .samples import SampleQuantities, WaterBudget
from .tables import budget_table, errors_table, fit_table, inputs_table, prior_table, values_table, wells_table
from .verdict import Verdict


def render_report(
    site: StudySite,
    posterior: Posterior,
    verdict: Verdict,
    predicted: tuple[Predictions, Predictions],
    wells: Mapping[str, Array],
    samples: SampleQuantities,
    images: Mapping[str, bytes],
) -> str:
    """``images`` has the PNG files named site, parameter, state, flow and fit, and any residuals and held_out."""
    name = os.fsencode(f"{site.path.resolve().parent.name}/{site.path.name}").decode(errors="replace")
    field, title = site.field, html(f"Inversion of {name}")
    accuracy = verdict.accuracy or ["No head was measured, and no well was held out."]
    odds = "<p>Each range should hold the truth 19 times in 20.</p>" * (verdict.grade != "bad")
    residuals = image(images["residuals"], "Map of the heads' residuals") if "residuals" in images else ""
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title><style>{STYLE}</style></head><body>
<p class="verdict {verdict.grade}">{html(verdict.line)}</p>
<h1>{title}</h1>
<div class="summary">
<section><h2>How far off is it?</h2>{listing(accuracy)}</section>
<section><h2>What to rely on</h2>{listing(verdict.reliable)}{odds}</section>
<section><h2>What to do</h2>{listing(verdict.actions)}</section>
</div>
<h2>Can it be trusted?</h2>
<p>{len(posterior)} posterior samples on {len(site.aquifer.grid.cells)} cells, with the seed {site.seed}.
Wells: {well_counts_text(site)}.</p>
{"".join(f'<p class="warning">{html(text)}</p>' for text in [*verdict.warnings, *site.notes])}
{listing(verdict.findings)}
<p>Heads, conductances and rates that the site file gives as plain numbers are taken as exact. An error in one shifts
the {field}, and the intervals allow for that only if it is written as <code>{{ mean = …, sd = … }}</code>.</p>
<h2>Fit to the measurements</h2>
<p>An error is the modelled value less the measured one, and the scaled RMS is over the range of the measurements.
Every well counts. Fitted values were used in the inversion, so they are expected to be close. Held-out ones say
more.</p>
{fit_table(site, *predicted)}
{residuals}
<h2>Held-out predictions</h2>
{_held_out(images)}
<h2>{field.capitalize()}</h2>
<p>The median {field}{site.field_unit}. Its 95% interval runs from the median over the factor to the median times the
factor. Dots are measurements.</p>
{image(images["parameter"], f"Maps of the median {field} and of its uncertainty")}
<h2>Head and flow</h2>
<p>Contours of the mean head. Arrows give the direction of flow, not its speed.</p>
{image(images["flow"], "Head contours with flow directions")}
{image(images["state"], "Maps of the mean and standard deviation of head")}
{_values(site, samples)}
<h2>Water budget</h2>
<p>Volume per time, as means over the samples. Each is rounded to its uncertainty, so the rows need not add up.
Water may enter along one part of a boundary and leave along another. The net inflow is what comes
in less what goes out, and the interval is that of the net inflow.{_balance(samples.budget)}</p>
{budget_table(site, samples.budget)}
<h2>The prior</h2>
<p>What was assumed of the natural log of {field}, and the standard deviations of the measurements' errors.
<code>summary.json</code> has every setting.</p>
{prior_table(site, posterior.settings)}
{errors_table(site, *predicted)}
<h2>The site</h2>
{image(images["site"], "The mesh, its boundaries and the wells")}
{listing([aquifer_text(site), *remarks(site)])}
<h2>Predictions at the wells</h2>
<p>Bars and ± are for a new measurement at the well: they include its error and the scatter that the model does not
explain. Bars span 2 standard deviations.</p>
{image(images["fit"], "Predicted less measured values at the wells")}
{wells_table(site, wells)}
<h2>Inputs and versions</h2>
{inputs_table(site)}
{table(("package", "version"), versions().items(), of_words=True)}
<p>Wall time: {sum(posterior.seconds.values()):.0f} s.</p>
</body></html>
"""


def _held_out(images: Mapping[str, bytes]) -> str:
    if "held_out" not in images:
        return "<p>No predictions of held-out measurements were recorded for this run.</p>"
    return f"""<p>Each measurement was left out and predicted from others, which shows how well the model
predicts a new well. Bars span 2 standard deviations, measurement error and scatter included. About 95% should reach
the line; those that do not are orange diamonds.</p>
{image(images["held_out"], "Held-out predictions against the measurements")}"""


def _values(site: StudySite, samples: SampleQuantities) -> str:
    if not site.uncertain:
        return ""
    return f"""<h2>Uncertain values</h2>
<p>These were inverted with the field. ± is one standard deviation. For a value that varies, this is its mean.</p>
{values_table(site, value_table(site.uncertain, samples.values))}"""


def _balance(budget: WaterBudget) -> str:
    if not (entering := budget.entering.sum(axis=1).mean()):
        return ""
    gap = max(np.abs(budget.flows.sum(axis=1)).mean() / entering, 1e-4)
    return f" The outflows match the inflows to within {gap:.2%}."
