"""The syntax of ``site.toml``: its keys, their types, and what to say when they are wrong."""

import dataclasses
import json
import tomllib
from typing import Any

from rpickle_fd.groundwater.inputs import rules
from rpickle_fd.groundwater.tables.rejections import REJECTION_KINDS
from rpickle_fd.inference.settings import Settings
from rpickle_fd.runtime.errors import InputError, suggestion
from .files import InputFiles
from .headings import POSITIONS, WELL_COLUMNS
from .rules import ALONG, ANYTHING, ERROR, NUMBER, OVER, POSITIVE, TAG, TEXT, Rule, either, uncertain
from .text import decode_text, read_bytes
from .units import LENGTHS, TIMES, unit_symbol

MAX_MEGABYTES = 1

#: What is given for the whole aquifer, and may be given anew for a zone.
AREAL: dict[str, Rule] = {"recharge": uncertain(OVER), "thickness": OVER, "base": OVER}
#: Which features of a GIS file are meant, and their system if the file does not say.
FEATURES: dict[str, Rule] = {"file": TEXT, "layer": TEXT, "tag": TAG, "tag_attribute": TEXT, "crs": TEXT}
#: How a table of observation wells or of pumping wells is read.
READING: dict[str, Rule] = {
    "file": TEXT,
    "layer": TEXT,
    "crs": TEXT,
    "encoding": TEXT,
    "decimal": rules.one_of(".", ","),
    "positions": either(TEXT, rules.of_file(dict.fromkeys(("file", "name", "layer", "crs", "encoding"), TEXT))),
    "columns": ("a section such as [wells.columns]", lambda value: isinstance(value, dict)),
    "only": rules.FILTER,
    "period": rules.PERIOD,
    "date_format": TEXT,
}
TOP: dict[str, Rule] = {
    "mesh": TEXT,
    "outline": either(TEXT, rules.of_file(FEATURES)),
    "cell_size": POSITIVE,
    "crs": TEXT,
    "encoding": TEXT,
    "samples": rules.whole(1),
    "seed": rules.whole(0),
    "method": rules.one_of("corrected", "rpickle"),
    "moves": rules.whole(1),
    **AREAL,
    "land_surface": OVER,
}
TABLES: dict[str, dict[str, Rule]] = {
    "wells": {
        **READING,
        "head_error": ERROR,
        "log_transmissivity_error": ERROR,
        "log_conductivity_error": ERROR,
        "outliers": rules.FLAG,
        "weights": rules.one_of("inverse error", "relative", "zero only"),
        "leave_out": rules.some_of(*REJECTION_KINDS),
    },
    "settings": {field.name: ANYTHING for field in dataclasses.fields(Settings)} | {"mean": uncertain(NUMBER)},
    "units": {
        "length": ("one of " + ", ".join(LENGTHS), lambda value: bool(unit_symbol(value, LENGTHS))),
        "time": ("one of " + ", ".join(TIMES), lambda value: bool(unit_symbol(value, TIMES))),
    },
    "boundary": {
        **FEATURES,
        "name": TEXT,
        "line": rules.points(2),
        "head": uncertain(ALONG),
        "inflow": uncertain(NUMBER),
        "conductance": uncertain(POSITIVE),
        "bottom": ALONG,
        "discharge": rules.MEASURED,
    },
    "zone": {
        **FEATURES,
        "name": TEXT,
        "polygon": rules.points(3),
        **AREAL,
        "mean": either(uncertain(NUMBER), rules.one_of("measured")),
        "head": uncertain(OVER),
        "leakance": uncertain(POSITIVE),
        "discharge": rules.MEASURED,
    },
    "pumping": {
        **FEATURES,
        **READING,
        "name": TEXT,
        "x": NUMBER,
        "y": NUMBER,
        "rate": uncertain(either(NUMBER, rules.ATTRIBUTE)),
        "radius": either(POSITIVE, rules.ATTRIBUTE),
        "leave_out": rules.some_of("unreadable", "outside"),
        "positive": rules.one_of("extraction", "injection"),
        "combine": rules.one_of("sum", "mean"),
        "interval": rules.one_of("day", "month", "year"),
        "missing": rules.one_of("zero", "mean"),
    },
}
REPEATED = ("boundary", "zone", "pumping")
#: One key of each group is needed.
REQUIRED: dict[str, list[tuple[str, ...]]] = {
    "": [("mesh", "outline")],
    "wells": [("file",)],
    "boundary": [("tag", "file", "line")],
    "zone": [("tag", "file", "polygon")],
    "pumping": [("x", "file"), ("y", "file"), ("rate",)],
}
EXCLUSIVE = (("mesh", "outline"), ("file", "line"), ("file", "polygon"), ("file", "x"), ("file", "y"))
#: Other words that modellers have for our keys.
SYNONYMS = {
    "stage": "head",
    "level": "head",
    "flux": "inflow",
    "leakance": "conductance",
    "conductance": "leakance",
    "bottom": "base",
    "epsg": "crs",
    "dem": "land_surface",
    "ground": "land_surface",
    "top": "land_surface",
    "sign": "positive",
}


def read_site_file(inputs: InputFiles) -> dict[str, Any]:
    """The file's content, with every key known and every value of the right kind.

    Each uncertain value is replaced by its mean, and the table that holds it has the deviation under ``"sd"``. A
    prior's ``mean`` stays as it was given.
    """
    path, content = inputs.path, _parsed(inputs)
    _check(f"{path}", "", content, TOP | dict.fromkeys(TABLES, ANYTHING))
    for name, known in TABLES.items():
        repeated = name in REPEATED
        heading = f"[[{name}]]" if repeated else f"[{name}]"
        if name not in content:
            content[name] = [] if repeated else {}
            continue
        tables = content[name] if repeated else [content[name]]
        if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
            raise InputError(f"{path}: write '{name}' as a section headed {heading}")
        for number, table in enumerate(tables, 1):
            _check(f"{path}, {heading}" + f" number {number}" * repeated, name, table, known)
    columns = content["wells"].get("columns", {})
    _check(f"{path}, [wells.columns]", "columns", columns, dict.fromkeys(WELL_COLUMNS, rules.HEADING))
    for entry in content["pumping"]:
        known = dict.fromkeys((*POSITIONS, "date", "end", "unit"), rules.HEADING)
        _check(f"{path}, [pumping.columns]", "columns", entry.get("columns", {}), known)
    for table in (content, *(entry for name in REPEATED for entry in content[name])):
        estimates = {key: value for key, value in table.items() if rules.is_estimate(value) and key != "mean"}
        table |= {key: value["mean"] for key, value in estimates.items()}
        table["sd"] = {key: float(value["sd"]) for key, value in estimates.items() if value["sd"]}
    return content


def _parsed(inputs: InputFiles) -> dict[str, Any]:
    """A file that is not Unicode is in its own ``encoding``, or else in Windows-1252."""
    path = inputs.record(inputs.path)
    saved = read_bytes(path, MAX_MEGABYTES)
    text, guessed = decode_text(path, saved)
    if guessed and (stated := rules.ENCODING.search(text.split("\n[")[0])):
        text, guessed = decode_text(path, saved, stated[1])
    try:
        content = tomllib.loads(text.replace("\u00a0", " "))
    except (ValueError, RecursionError) as error:
        hint = ""
        if any(quote in text for quote in "“”‘’"):
            hint = '. Use straight quotes (")'
        elif guessed:
            hint = ". Save it as UTF-8"
        elif "\\" in text:
            hint = ". Write paths with / and not \\"
        raise InputError(f"{path}: this is not valid TOML: {error}{hint}") from None
    texts = json.dumps(content, ensure_ascii=False, default=str).split('"') if guessed else []
    if odd := next((each for each in texts if not each.isascii()), None):
        inputs.notes.append(
            f"{path} is not UTF-8 and was read as Windows-1252: if '{odd}' is wrong, save it as UTF-8, or name its "
            'encoding at its top, as in encoding = "cp1250"'
        )
    return content


def _check(place: str, name: str, table: dict[str, Any], known: dict[str, Rule]) -> None:
    for key, value in table.items():
        if key not in known:
            homes = [f"under [{other}]" for other in ("wells", "settings", "units") if key in TABLES[other]]
            homes += ["at the top, above the first section"] * (key in TOP)
            hint = f"it belongs {homes[0]}" if homes else suggestion(SYNONYMS.get(key, key), known)
            raise InputError(f"{place}: unknown key '{key}': {hint}")
        if not known[key][1](value):
            raise InputError(f"{place}: {key} must be {known[key][0]}, not {value!r}")
    for first, *others in REQUIRED.get(name, ()):
        if not table.keys() & {first, *others}:
            raise InputError(f"{place}: '{first}' is missing" + "".join(f", or else '{key}'" for key in others))
    for first, second in EXCLUSIVE:
        if first in table and second in table:
            raise InputError(f"{place}: give '{first}' or '{second}', but not both")
