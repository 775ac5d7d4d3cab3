"""The syntax of ``site.toml``: its keys, their types, and what to say when they are wrong."""

import dataclasses
import math
import os
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import InputError, suggestion
from ..problem.settings import Settings
from .text import decode, read_bytes
from .units import LENGTHS, TIMES, symbol

MAX_MEGABYTES = 1

#: What a value must be, in words, and a test of it.
Rule = tuple[str, Callable[[Any], bool]]


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e30 and math.isfinite(value)


def _is_profile(value: Any, least: int = 2) -> bool:
    rows = value if isinstance(value, list) and len(value) >= least else [None]
    return all(isinstance(row, list) and len(row) == 3 and all(map(_is_number, row)) for row in rows)


NUMBER: Rule = ("a number", _is_number)
ERROR: Rule = ("a number, 0 or more", lambda value: _is_number(value) and value >= 0)
TEXT: Rule = ("text in quotes", lambda value: isinstance(value, str) and bool(value.strip()))
POSITIVE: Rule = ("a positive number", lambda value: _is_number(value) and value > 0)
TAG: Rule = ("a physical number or name", lambda value: type(value) in (int, str))
ALONG: Rule = ("a number, or two or more [x, y, value]", lambda value: _is_number(value) or _is_profile(value))
OVER: Rule = ("a number, or three or more [x, y, value]", lambda value: _is_number(value) or _is_profile(value, 3))
ANYTHING: Rule = ("anything", lambda value: True)


def _is_estimate(value: Any, mean: Rule, sd: Rule) -> bool:
    return isinstance(value, dict) and value.keys() == {"mean", "sd"} and mean[1](value["mean"]) and sd[1](value["sd"])


def _or_uncertain(rule: Rule) -> Rule:
    words = f"{rule[0]}, or {{ mean = ..., sd = ... }} with such a mean and an sd of 0 or more"
    return words, lambda value: rule[1](value) or _is_estimate(value, rule, ERROR)


MEASURED: Rule = ("{ mean = ..., sd = ... } with a positive sd", lambda value: _is_estimate(value, NUMBER, POSITIVE))
#: What is given for the whole aquifer, and may be given anew for a zone.
AREAL: dict[str, Rule] = {"recharge": _or_uncertain(NUMBER), "thickness": OVER, "base": OVER}
TOP: dict[str, Rule] = {
    "mesh": TEXT,
    "samples": ("a whole number, 1 or more", lambda value: type(value) is int and value >= 1),
    "seed": ("a whole number, 0 or more", lambda value: type(value) is int and value >= 0),
    **AREAL,
}
TABLES: dict[str, dict[str, Rule]] = {
    "wells": {
        "file": TEXT,
        "head_error": ERROR,
        "log_transmissivity_error": ERROR,
        "log_conductivity_error": ERROR,
        "encoding": TEXT,
        "decimal": ('"." or ","', lambda value: value in (".", ",")),
        "outliers": ("true or false", lambda value: isinstance(value, bool)),
    },
    "settings": {field.name: ANYTHING for field in dataclasses.fields(Settings)} | {"mean": NUMBER},
    "units": {
        "length": ("one of " + ", ".join(LENGTHS), lambda value: bool(symbol(value, LENGTHS))),
        "time": ("one of " + ", ".join(TIMES), lambda value: bool(symbol(value, TIMES))),
    },
    "boundary": {
        "tag": TAG,
        "head": _or_uncertain(ALONG),
        "inflow": _or_uncertain(NUMBER),
        "conductance": _or_uncertain(POSITIVE),
        "bottom": ALONG,
        "discharge": MEASURED,
    },
    "zone": {"tag": TAG, **AREAL},
    "pumping": {"name": TEXT, "x": NUMBER, "y": NUMBER, "rate": _or_uncertain(NUMBER)},
}
REPEATED = ("boundary", "zone", "pumping")
REQUIRED = {
    "": ("mesh", "wells"),
    "wells": ("file",),
    "boundary": ("tag",),
    "zone": ("tag",),
    "pumping": ("x", "y", "rate"),
}
#: Other words that modellers have for our keys.
SYNONYMS = {"stage": "head", "level": "head", "flux": "inflow", "leakance": "conductance", "bottom": "base"}


def read_site_file(path: Path) -> dict[str, Any]:
    """The file's content, with every key known and every value of the right kind.

    Each ``{ mean, sd }`` is replaced by its mean, and the table that holds it has the deviation under ``"sd"``.
    """
    text = decode(path, read_bytes(path, MAX_MEGABYTES))[0].replace("\u00a0", " ")
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = ""
        if any(quote in text for quote in "“”‘’"):
            hint = '. Use straight quotes (")'
        elif "\\" in text:
            hint = ". Write paths with / and not \\"
        raise InputError(f"{path}: this is not valid TOML: {error}{hint}") from None
    _check(f"{path}", "", content, TOP | dict.fromkeys(TABLES, ANYTHING))
    for name, rules in TABLES.items():
        repeated = name in REPEATED
        heading = f"[[{name}]]" if repeated else f"[{name}]"
        value = content.setdefault(name, [] if repeated else {})
        tables = value if repeated else [value]
        if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
            raise InputError(f"{path}: write '{name}' as a section headed {heading}")
        for number, table in enumerate(tables, 1):
            _check(f"{path}, {heading}" + f" number {number}" * repeated, name, table, rules)
    for table in (content, *(entry for name in REPEATED for entry in content[name])):
        estimates = {key: value for key, value in table.items() if isinstance(value, dict) and key not in TABLES}
        table |= {key: value["mean"] for key, value in estimates.items()}
        table["sd"] = {key: float(value["sd"]) for key, value in estimates.items() if value["sd"]}
    return content


def beside(path: Path, name: str) -> Path:
    """A file that the site file names. Where the locale cannot spell the name, it is taken to be in UTF-8."""
    try:
        os.fsencode(name)
    except UnicodeError:
        name = os.fsdecode(name.encode())
    return path.parent / Path(name.strip().replace("\\", "/")).expanduser()


def _check(place: str, name: str, table: dict[str, Any], rules: dict[str, Rule]) -> None:
    for key, value in table.items():
        if key not in rules:
            homes = [f"under [{other}]" for other in ("wells", "settings", "units") if key in TABLES[other]]
            homes += ["at the top, above the first section"] * (key in TOP)
            hint = f"it belongs {homes[0]}" if homes else suggestion(SYNONYMS.get(key, key), rules)
            raise InputError(f"{place}: unknown key '{key}': {hint}")
        if not rules[key][1](value):
            raise InputError(f"{place}: {key} must be {rules[key][0]}, not {value!r}")
    for key in REQUIRED.get(name, ()):
        if key not in table:
            raise InputError(f"{place}: '{key}' is missing")
