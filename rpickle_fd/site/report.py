"""One self-contained HTML page about a site's run."""

import base64
from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

import numpy as np

from ..arrays import Array
from ..files.tables import versions
from ..posterior.posterior import Posterior
from .site import Site

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 70rem; margin: 2rem auto; padding: 0 1rem }
img { max-width: 100%; height: auto } h2 { margin-top: 2.5rem; border-bottom: 1px solid #ddd }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #eee }
th:first-child, td:first-child { text-align: left; overflow-wrap: anywhere }
.scroll { overflow: auto; max-height: 48rem } thead th { position: sticky; top: 0; background: white }
.warning { background: #fff4e0; border-left: 4px solid #e08a00; padding: .4rem .8rem }
"""
WELL_COLUMNS = {
    "name": "well",
    "head_measured": "head, measured",
    "head_predicted": "predicted",
    "head_std": "± sd",
    "transmissivity_measured": "transmissivity, measured",
    "transmissivity_predicted": "predicted",
    "log_transmissivity_std": "± sd of its log",
}


def report(site: Site, posterior: Posterior, wells: Mapping[str, Array], images: Mapping[str, bytes]) -> str:
    """``images`` has the PNG files named site, parameter, state and fit."""

    def image(name: str, description: str) -> str:
        return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(images[name]).decode()}">'

    diagnostics, chosen = posterior.diagnostics, posterior.settings["chosen_from_data"]
    title = escape(f"Inversion of {site.path.resolve().parent.name}/{site.path.name}")
    spread = float(np.exp(2 * np.median(posterior.parameter.values.std)))
    settings = [
        (name, value, "from the data" * (name in chosen))
        for name, value in posterior.settings.items()
        if name != "chosen_from_data" and value is not None
    ]
    seconds = ", ".join(f"{stage} {value:.0f} s" for stage, value in posterior.seconds.items())
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title><style>{STYLE}</style></head><body>
<h1>{title}</h1>
<p>{len(posterior)} posterior samples on {len(site.aquifer.grid.cells)} cells, from {len(site.wells.names)} wells.
In a typical cell, transmissivity is known to within a factor of {spread:.2g}, with 95% probability.</p>
<h2>Can it be trusted?</h2>
{"".join(f'<p class="warning">{escape(text)}</p>' for text in [*diagnostics.warnings, *site.notes])}
<ul>{"".join(f"<li>{escape(text)}</li>" for text in diagnostics.findings)}</ul>
<p>Above, the <i>parameter</i> is the natural log of transmissivity and the <i>state</i> is the head. The boundary
conditions, recharge and pumping are taken as exact.</p>
<h2>Transmissivity</h2>
<p>The natural log of transmissivity. The 95% interval is the mean ± 2 standard deviations. Dots are measurements.</p>
{image("parameter", "Maps of the mean and standard deviation of log-transmissivity")}
<h2>Head</h2>
{image("state", "Maps of the mean and standard deviation of head")}
<h2>Fit at the wells</h2>
<p>These wells were used in the inversion, so a close fit is expected. Bars span 2 posterior standard deviations.</p>
{image("fit", "Predicted less measured values at the wells")}
{_table(WELL_COLUMNS.values(), zip(*(wells[name] for name in WELL_COLUMNS), strict=True))}
<h2>The site</h2>
{image("site", "The mesh, its boundaries and the wells")}
<h2>Settings</h2>
{_table(("setting", "value", "chosen"), settings)}
<p>Wall time: {seconds}.</p>
<h2>Versions</h2>
{_table(("package", "version"), versions().items())}
</body></html>
"""


def _table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    def line(tag: str, cells: Iterable[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(_text(cell))}</{tag}>" for cell in cells) + "</tr>\n"

    body = "".join(line("td", row) for row in rows)
    return f'<div class="scroll"><table><thead>{line("th", header)}</thead><tbody>{body}</tbody></table></div>'


def _text(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.6g}" if abs(value) >= 10 else f"{value:.3g}"
    return str(value)
