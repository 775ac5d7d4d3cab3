"""One self-contained HTML page about a site's run."""

import base64
import os
from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

import numpy as np

from ...arrays import Array
from ...files.tables import versions
from ...groundwater.stresses import FixedHead, Leak, Stress
from ...posterior.posterior import Posterior
from ..conditions import described
from ..site import Site
from ..summary import flow_kind
from ..text import printable
from .budget import Budget
from .verdict import Verdict

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 70rem; margin: 2rem auto; padding: 0 1rem }
img { max-width: 100%; height: auto } h2 { margin-top: 2.5rem; border-bottom: 1px solid #ddd }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #eee }
th:first-child, td:first-child { text-align: left; overflow-wrap: anywhere; min-width: 5rem }
.scroll { overflow: auto; max-height: 48rem } thead th { position: sticky; top: 0; background: white }
.warning, .verdict { background: #fff4e0; border-left: 4px solid #e08a00; padding: .4rem .8rem; white-space: pre-line }
.verdict { font-weight: 600; padding: .7rem .8rem }
.good { background: #e6f4ea; border-color: #1e8e3e } .bad { background: #fce8e6; border-color: #c5221f }
"""


def report(
    site: Site,
    posterior: Posterior,
    verdict: Verdict,
    wells: Mapping[str, Array],
    budget: Budget,
    values: Mapping[str, Array],
    images: Mapping[str, bytes],
) -> str:
    """``images`` has the PNG files named site, parameter, state, flow and fit, and held_out if there is one."""

    def image(name: str, description: str) -> str:
        return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(images[name]).decode()}">'

    name = os.fsencode(f"{site.path.resolve().parent.name}/{site.path.name}").decode(errors="replace")
    field, title = site.field, _html(f"Inversion of {name}")
    spread = float(np.exp(2 * np.median(posterior["parameter"].values.std)))
    held_out = "<p>No predictions of held-out measurements were recorded for this run.</p>"
    if "held_out" in images:
        held_out = f"""<p>Each measurement was left out and predicted from others, which shows how well the model
predicts a new well. Bars span 2 standard deviations, measurement error and scatter included. About 95% should reach
the line; those that do not are orange diamonds.</p>
{image("held_out", "Held-out predictions against the measurements")}"""
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title><style>{STYLE}</style></head><body>
<p class="verdict {verdict.grade}">{_html(verdict.line)}</p>
<h1>{title}</h1>
<p>{len(posterior)} posterior samples on {len(site.aquifer.grid.cells)} cells, from {len(site.wells.names)} wells.
In a typical cell, {field} is known to within a factor of {spread:.2g}, with 95% probability.</p>
<h2>Can it be trusted?</h2>
{"".join(f'<p class="warning">{_html(text)}</p>' for text in [*verdict.warnings, *site.notes])}
{_list(verdict.findings)}
<p>Heads, conductances and rates that the site file gives as plain numbers are taken as exact. An error in one shifts
the {field}, and the intervals allow for that only if it is written as <code>{{ mean = …, sd = … }}</code>.</p>
<h2>Held-out predictions</h2>
{held_out}
<h2>{field.capitalize()}</h2>
<p>The natural log of {field}{site.wells.units.label(1 + (field == "transmissivity"), True)}. The 95% interval is the
mean ± 2 standard deviations. Dots are measurements.</p>
{image("parameter", f"Maps of the mean and standard deviation of log-{field}")}
<h2>Head and flow</h2>
<p>Contours of the mean head. Arrows give the direction of flow, not its speed.</p>
{image("flow", "Head contours with flow directions")}
{image("state", "Maps of the mean and standard deviation of head")}
{_values(values) if values else ""}
<h2>Water budget</h2>
{_budget(site, budget)}
<h2>Predictions at the wells</h2>
<p>Measured wells were used in the inversion, so a close fit is expected. Bars and ± are for a new measurement at the
well: they include its error and the scatter that the model does not explain. Bars span 2 standard deviations.</p>
{image("fit", "Predicted less measured values at the wells")}
{_wells(field, wells)}
<h2>The site</h2>
{image("site", "The mesh, its boundaries and the wells")}
{_list([flow_kind(site), *site.wells.remarks])}
<h2>The prior</h2>
<p>What was assumed of the natural log of {field}. <code>summary.json</code> has every setting.</p>
{_prior(posterior.settings)}
<h2>Versions</h2>
{_table(("package", "version"), versions().items())}
<p>Wall time: {sum(posterior.seconds.values()):.0f} s.</p>
</body></html>
"""


def _values(values: Mapping[str, Array]) -> str:
    def row(name: str, given: float, given_std: float, mean: float, std: float, low: float, high: float) -> list[str]:
        interval = f"{_rounded(low, std)} to {_rounded(high, std)}"
        return [name, f"{given:.6g} ± {given_std:.3g}", f"{_rounded(mean, std)} ± {std:.2g}", interval]

    rows = [row(*entries) for entries in zip(*values.values(), strict=True)]
    return f"""<h2>Uncertain values</h2>
<p>These were inverted with the field. ± is one standard deviation. For a head that slopes, this is its mean.</p>
{_table(("value", "given", "inferred", "95% interval"), rows)}"""


def _rounded(value: float, std: float) -> str:
    """To the place of the second digit of ``std``."""
    return f"{value:.{int(np.clip(1 - np.floor(np.log10(std or 1e-6)), 0, 15))}f}"


def _budget(site: Site, budget: Budget) -> str:
    table, flows = budget.table(), budget.flows
    uncertain = [each.stress for each in site.uncertain]
    computed = [stress for stress in budget.stresses if isinstance(stress, FixedHead | Leak) or stress in uncertain]
    measured = {each.stress: f"{_flow(-each.discharge)} ± {_flow(each.sd)}" for each in site.gauges}

    def row(stress: Stress, mean: float, low: float, high: float) -> list[str]:
        interval = "fixed by the others" if len(computed) == 1 else f"{_flow(low)} to {_flow(high)}"
        given = described(stress) + ", uncertain" * (stress in uncertain)
        cells = [stress.name, given, _flow(mean), interval if stress in computed else "given"]
        return cells + [measured.get(stress, "")] * bool(measured)

    rows = list(map(row, budget.stresses, table["inflow_mean"], table["inflow_low"], table["inflow_high"]))
    balance = ""
    if len(rows) > 1 and (entering := flows.clip(0).sum(axis=1).mean()):
        gap = max(np.abs(flows.sum(axis=1)).mean() / entering, 1e-4)
        balance = f" The inflows add up to {_flow(entering)}, and the outflows match them to within {gap:.2%}."
    header = ["boundary or source", "given as", "net inflow" + site.wells.units.label(3, True), "95% interval"]
    return f"""<p>Volume per time: positive into the aquifer, negative out of it. Water may enter along one part of a
boundary and leave along another; these are the net flows.{balance}</p>
{_table(header + ["measured"] * bool(measured), rows)}"""


def _flow(value: float) -> str:
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.3g}"


def _wells(field: str, wells: Mapping[str, Array]) -> str:
    columns = {
        "name": "well",
        "head_measured": "head, measured",
        "head_predicted": "predicted",
        "head_predictive_std": "± sd",
        "head_held_out": "held out",
        f"{field}_measured": f"{field}, measured",
        f"{field}_predicted": "predicted",
        f"log_{field}_predictive_std": "± sd of its log",
    }
    shown = {name: label for name, label in columns.items() if any(value == value for value in wells[name])}
    decimals = int(np.clip(1 - np.floor(np.log10(np.median(wells["head_predictive_std"]) or 1.0)), 1, 6))
    cells = [
        [f"{value:.{decimals}f}" * bool(value == value) for value in wells[name]] if "head" in name else wells[name]
        for name in shown
    ]
    return _table(shown.values(), zip(*cells, strict=True))


def _prior(settings: Mapping[str, Any]) -> str:
    names = {"mean": "mean", "variance": "variance", "smoothness": "Matérn smoothness", "length": "correlation length"}
    rows = [
        (label, settings[name], "from the data" if name in settings["chosen_from_data"] else "in the site file")
        for name, label in names.items()
        if settings.get(name) is not None
    ]
    if settings.get("axes"):
        bearings = [float(np.degrees(np.arctan2(east, north)) % 180) for east, north in np.transpose(settings["axes"])]
        rows.append(("direction of each length, in degrees clockwise from the y axis", bearings, "from the data"))
    return _table(("", "value", "chosen"), rows)


def _list(items: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{_html(text)}</li>" for text in items) + "</ul>"


def _table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    def line(tag: str, cells: Iterable[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{_html(_text(cell))}</{tag}>" for cell in cells) + "</tr>\n"

    body = "".join(line("td", row) for row in rows)
    return f'<div class="scroll"><table><thead>{line("th", header)}</thead><tbody>{body}</tbody></table></div>'


def _html(text: str) -> str:
    return "\n".join(escape(printable(line)) for line in text.split("\n"))


def _text(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    if isinstance(value, float):
        return (
            "" if np.isnan(value) else f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.{3 + (value >= 10)}g}"
        )
    return str(value)
