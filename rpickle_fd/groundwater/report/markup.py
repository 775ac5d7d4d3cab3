"""The pieces of the report's HTML, and its style on screen and on paper."""

import base64
from collections.abc import Iterable
from html import escape
from typing import Any

import numpy as np

from rpickle_fd.groundwater.inputs.text import printable

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 70rem; margin: 2rem auto; padding: 0 1rem }
img { max-width: 100%; height: auto } h2 { margin-top: 2.5rem; border-bottom: 1px solid #ddd }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; margin: .8rem 0 }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #eee }
th:first-child, td:first-child { text-align: left; overflow-wrap: anywhere; min-width: 5rem }
.words th, .words td { text-align: left; overflow-wrap: anywhere } p, li, h1 { overflow-wrap: anywhere }
.scroll { overflow: auto; max-height: 48rem } thead th { position: sticky; top: 0; background: white }
.warning, .verdict { background: #fff4e0; border-left: 4px solid #e08a00; padding: .4rem .8rem; white-space: pre-line }
.verdict { font-weight: 600; padding: .7rem .8rem }
.summary { display: grid; grid-template-columns: repeat(auto-fit, minmax(17rem, 1fr)); gap: 0 2rem }
.summary h2 { margin-top: .5rem; font-size: 1.2em } .summary ul { padding-left: 1.1rem } .summary li { margin: .4rem 0 }
.good { background: #e6f4ea; border-color: #1e8e3e } .bad { background: #fce8e6; border-color: #c5221f }
@page { margin: 16mm; @bottom-center { content: counter(page) " of " counter(pages); font: 9pt sans-serif } }
@media print {
  body { font-size: 10pt; max-width: none; margin: 0; padding: 0 } h2 { margin-top: 1.4rem }
  table { font-size: 8pt } th, td { padding: .08rem .45rem } thead th { position: static }
  .scroll { overflow: visible; max-height: none } img { display: block; margin: .4rem auto; max-height: 115mm }
  h2, h2 + p { break-after: avoid } p, img, tr, .short { break-inside: avoid }
}
"""
#: A table with up to this many rows stays on one sheet.
SHORT = 15


def html(text: str) -> str:
    return "\n".join(escape(printable(line)) for line in text.split("\n"))


def image(content: bytes, description: str) -> str:
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(content).decode()}">'


def listing(items: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{html(text)}</li>" for text in items) + "</ul>"


def table(header: Iterable[str], rows: Iterable[Iterable[Any]], of_words: bool = False) -> str:
    def line(tag: str, cells: Iterable[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html(shown(cell))}</{tag}>" for cell in cells) + "</tr>\n"

    body = [line("td", row) for row in rows]
    classes = "scroll" + " words" * of_words + " short" * (len(body) <= SHORT)
    return (
        f'<div class="{classes}"><table><thead>{line("th", header)}</thead><tbody>{"".join(body)}</tbody></table></div>'
    )


def shown(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(shown, value))
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return ""
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.{3 + (value >= 10)}g}"
