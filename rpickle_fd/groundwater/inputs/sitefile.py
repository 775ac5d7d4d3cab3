"""Reads ``site.toml``, and words pydantic's errors for a modeller."""

import json
import operator
import re
import tomllib
from functools import reduce
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import ValidationError

from rpickle_fd import InputError
from rpickle_fd.groundwater.formatting import suggestion
from . import schema
from .files import InputFiles
from .text import decode_text, read_bytes

MAX_MEGABYTES = 1
_ENCODING = re.compile(r"""^\s*encoding\s*=\s*["']([\w .:-]+)["']""", re.MULTILINE)
#: The model and the heading of each section, by the keys that lead to it.
_SECTIONS: dict[tuple[str, ...], tuple[type[schema.TomlTable], str]] = {
    (): (schema.SiteFile, ""),
    ("wells",): (schema.WellsSection, "[wells]"),
    ("settings",): (schema.SettingsSection, "[settings]"),
    ("units",): (schema.UnitsSection, "[units]"),
    ("boundary",): (schema.BoundarySection, "[[boundary]]"),
    ("zone",): (schema.ZoneSection, "[[zone]]"),
    ("pumping",): (schema.PumpingSection, "[[pumping]]"),
    ("wells", "columns"): (schema.WellHeadings, "[wells.columns]"),
    ("pumping", "columns"): (schema.PumpingHeadings, "[pumping.columns]"),
}
_SINGLE_SECTIONS = ("wells", "settings", "units")
#: Other words that modellers have for our keys.
SYNONYMS = {
    **dict.fromkeys(("stage", "level"), "head"),
    **dict.fromkeys(("dem", "ground", "top"), "land_surface"),
    "flux": "inflow",
    "leakance": "conductance",
    "conductance": "leakance",
    "bottom": "base",
    "epsg": "crs",
    "sign": "positive",
}


def read_site_file(inputs: InputFiles) -> schema.SiteFile:
    """Read and validate the site file at ``inputs.path``."""
    content = _read_toml(inputs)
    try:
        return schema.SiteFile.model_validate(content)
    except ValidationError as invalid:
        # A misspelt key comes first, since it may be why another is missing.
        error = min(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise InputError(_error_message(inputs.path, content, error)) from None


def _read_toml(inputs: InputFiles) -> dict[str, Any]:
    """Parse the site file. If it is not Unicode, it is in its own ``encoding``, or else in Windows-1252."""
    path = inputs.record(inputs.path)
    saved = read_bytes(path, MAX_MEGABYTES)
    text, guessed = decode_text(path, saved)
    if guessed and (stated := _ENCODING.search(text.split("\n[")[0])):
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
        inputs.notices.warn(
            f"{path} is not UTF-8 and was read as Windows-1252: if '{odd}' is wrong, save it as UTF-8, or name its "
            'encoding at its top, as in encoding = "cp1250"'
        )
    return content


def _error_message(path: Path, content: dict[str, Any], error: Any) -> str:
    """Word one of pydantic's errors about ``content``: the section, the key, and what was expected."""
    location = error["loc"]
    keys = tuple(part for part in location if isinstance(part, str))
    section = max((each for each in _SECTIONS if keys[: len(each)] == each), key=len)
    model, heading = _SECTIONS[section]
    numbers = [f" number {part + 1}" for part in location[1:2] if section and isinstance(part, int)]
    place = f"{path}, {heading}{''.join(numbers)}" if section else str(path)
    if keys == section and error["type"] == "value_error":
        return f"{place}: {error['ctx']['error']}"
    if keys == section:
        return f"{path}: write '{keys[-1]}' as a section headed {heading}"
    key, table = keys[len(section)], reduce(operator.getitem, location[: len(section) + len(numbers)], content)
    if key not in model.model_fields:
        homes = [f"under [{name}]" for name in _SINGLE_SECTIONS if key in _SECTIONS[name,][0].model_fields]
        homes += ["at the top, above the first section"] * (key in schema.SiteFile.model_fields)
        hint = f"it belongs {homes[0]}" if homes else suggestion(SYNONYMS.get(key, key), model.model_fields)
        return f"{place}: unknown key '{key}': {hint}"
    if key not in table:
        return f"{place}: '{key}' is missing"
    return f"{place}: {key} must be {_expected(model.model_fields[key].rebuild_annotation())}, not {table[key]!r}"


def _expected(kind: Any) -> str:
    """Say in words which values a type of the schema allows."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is Annotated:
        return arguments[-1]
    if origin is Literal:
        return " or ".join(map(json.dumps, arguments))
    if origin is list:
        return f"a list out of {json.dumps(get_args(arguments[0]))}"
    if origin is not None:
        return ", or ".join(_expected(each) for each in arguments if each is not type(None))
    if issubclass(kind, schema.FileReference):
        return f"a file's name, or {{ file = ... }} with any of {', '.join(list(kind.model_fields)[1:])}"
    mean, sd = (_expected(field.rebuild_annotation()) for field in kind.model_fields.values())
    if issubclass(kind, schema.MaybeUncertain):
        return f"{mean}, or {{ mean = ..., sd = ... }} with such a mean and an sd of 0 or more"
    return f"{{ mean = ..., sd = ... }} where sd is {sd}"
