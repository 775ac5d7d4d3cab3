"""Which columns of a table of wells are read, and how their numbers are converted."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from rpickle_fd.groundwater.gis.frame import MapFrame, factor_to_axes
from rpickle_fd.groundwater.inputs.headings import (
    BELOW,
    COLUMNS,
    ELEVATIONS,
    MEASURED,
    PERCENT,
    POSITIONS,
    ROW_UNIT_COLUMNS,
    SCALE,
    YEAR,
    HeadingMeaning,
    heading_key,
    heading_meanings,
    position_columns,
)
from rpickle_fd.groundwater.inputs.units import SiteUnits, Unit, parse_unit
from rpickle_fd.runtime.errors import InputError, suggestion
from .options import Options
from .table import RawTable, is_number

#: The power of length in each quantity, whether it is per time, and an example of its unit.
_DIMENSIONS = {
    **dict.fromkeys(("x", "y", "head", "ground", "depth", "radius"), (1, False, "m")),
    "rate": (3, True, "m3/d"),
    "transmissivity": (2, True, "m2/d"),
    "conductivity": (1, True, "m/d"),
}
#: Headings that are too short or too loose to take on trust.
_LIKELY = {"t": "transmissivity", "k": "conductivity", "kh": "conductivity", "h": "head", "water_level": "head"}
_FRACTION = r"rel\.?|relative|fraction|cv"
_HARMLESS = r"|±|\+/?-|(1 ?)?(σ|sigma|sd|s\.d\.|std)|standard deviation|abs\.?|absolute"
#: Words that change what the numbers mean, with the columns where they do and the remedy.
_REFUSALS = (
    (
        r"\b(log(10|e|arithm\w*)?|ln|lg)\b",
        "head|ground|depth|transmissivity|conductivity|rate",
        "must hold the value itself, not its logarithm",
    ),
    (f"{BELOW}|depth", "head", "is a depth: give heads as elevations above one datum"),
    (
        r"\b([hkm]?pa|[md]?bar|psi[ag]?|atm)\b",
        "head.*|depth",
        "is a pressure: give heads as elevations above one datum",
    ),
    (
        PERCENT,
        "x|y|head.*|ground|depth|transmissivity|conductivity|rate|radius",
        "cannot be in percent: give it in the site's units",
    ),
    (SCALE, ".*", "has a scale factor: multiply it out"),
)


@dataclass(frozen=True)
class TableColumn:
    """``factor`` converts its numbers to the site's units, or to a fraction of the value if it is ``relative``.

    ``unit`` is the one that its heading states. The table's column of units applies to it if it ``has_row_units``.
    """

    index: int
    factor: float = 1.0
    relative: bool = False
    unit: Unit | None = None
    has_row_units: bool = False


@dataclass
class TableHeader:
    """The columns that are used, and the units of the site. ``notes`` are warnings, and ``remarks`` are not.

    ``axis_metres`` is the size of the unit of the table's coordinate system, if it has one that is a length.
    """

    columns: dict[str, TableColumn] = field(default_factory=dict)
    units: SiteUnits = SiteUnits()
    notes: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    axis_metres: float | None = None

    def factor(self, name: str, unit: Unit) -> float:
        """Return the factor that converts a value of the column ``name`` from ``unit``."""
        return (
            factor_to_axes(unit, self.axis_metres)
            if name in POSITIONS and self.axis_metres
            else unit.factor(self.units)
        )


def unit_in_cell(name: str, words: str) -> Unit | None:
    """The unit that ``words`` beside a number state, if they are just a unit of the column ``name``."""
    unit = parse_unit(words)
    is_refused = any(re.fullmatch(columns, name) and re.search(each, words.lower()) for each, columns, _ in _REFUSALS)
    has_dimension = _quantity(name) in _DIMENSIONS and not name.startswith("log_")
    fits = unit and has_dimension and unit.dimension == dimension_of(name)
    return unit if fits and not is_refused else None


def read_header(
    path: Path, table: RawTable, options: Options, units: SiteUnits, with_conductivity: bool, frame: MapFrame, crs: Any
) -> TableHeader:
    """``units`` are those of the site file, and ``crs`` is the table's coordinate system if it is not the site's.

    Conductivity is of use only where the aquifer's thickness is known.
    """
    header, headings, named = TableHeader(axis_metres=frame.axis_metres(crs)), table.header, options.columns
    in_degrees = frame.crs is not None and header.axis_metres is None
    parts = heading_meanings(headings, named)
    for name, given in named.items():
        if given and name not in [part[0] for part in parts]:
            raise InputError(f"{path}: there is no column '{given}' for {name}; the header has {', '.join(headings)}")
    indices = _choose_columns(path, headings, parts, named, with_conductivity, header)
    if "weight" in indices and "weight" not in named and not _holds_numbers(table, indices["weight"]):
        header.notes.append(f"{path}: the column '{headings[indices.pop('weight')]}' is ignored, as it is not numbers")
    if "unit" in indices and not ("unit" in named or "rate" in indices or _holds_units(table, indices["unit"])):
        del indices["unit"]  # It names a geological unit.
    labels = {name: headings[index] for name, index in indices.items()}
    for name in (name for name in indices if name in named and _quantity(name) in _DIMENSIONS):
        if any(word.endswith("?") for word in parts[indices[name]][1]):
            raise InputError(
                f"{path}: the unit of '{labels[name]}' cannot be made out: give it after that heading, as in "
                f'{name} = "{labels[name]} ({_DIMENSIONS[_quantity(name)][2]})"'
            )
    meanings = {
        name: _column_unit(f"{path}: the column '{labels[name]}'", name, parts[index][1], header)
        for name, index in indices.items()
        if _quantity(name) in _DIMENSIONS and not (name in POSITIONS and in_degrees)
    }
    stated = {name: unit for name, unit in meanings.items() if isinstance(unit, Unit)}
    header.units = SiteUnits(
        *(getattr(units, kind) or _common_unit(path, kind, stated, labels) for kind in ("length", "time"))
    )
    for name, index in indices.items():
        meaning = meanings.get(name, (1.0, False))
        if isinstance(meaning, Unit):
            column = TableColumn(index, header.factor(name, meaning), unit=meaning)
        else:
            column = TableColumn(index, *meaning)
        if name in ROW_UNIT_COLUMNS and "unit" in indices:
            is_same_file = (index < table.second_column) == (indices["unit"] < table.second_column)
            column = replace(column, has_row_units=is_same_file)
        header.columns[name] = column
        if column.relative:
            header.remarks.append(f"The column '{labels[name]}' is taken as relative to each well's value.")
        elif name == "rate" and column.unit is None and not column.has_row_units:
            site_unit = header.units.label(3, True)
            header.remarks.append(f"The column '{labels[name]}' is taken to be in the site's units{site_unit}.")
        elif column.factor != 1:
            header.remarks.append(f"The column '{labels[name]}' is converted: multiplied by {column.factor:.6g}.")
    if "depth" in indices and "ground" not in indices:
        raise InputError(f"{path}: a depth needs a ground: name its column under [wells.columns]")
    for name, other in (("ground", "depth"), ("depth", "ground")):
        is_converted = "depth" in indices and header.columns[name].factor != 1
        if is_converted and other not in stated and not header.columns[other].has_row_units:
            raise InputError(
                f"{path}: the {name} is in {stated[name].length}, but the {other} has no unit: give it under "
                f'[wells.columns], as in {other} = "{labels[other]} ({stated[name].length})"'
            )
    return header


def _holds_numbers(table: RawTable, index: int) -> bool:
    cells = table.distinct(index)
    return 2 * sum(map(is_number, cells)) >= len(cells)


def _holds_units(table: RawTable, index: int) -> bool:
    return any(parse_unit(str(cell)) for cell in table.distinct(index))


def dimension_of(name: str) -> tuple[int, bool]:
    """The power of length in the column ``name``, and whether it is per time."""
    return _DIMENSIONS[_quantity(name)][:2]


def _quantity(name: str) -> str:
    return name.removeprefix("log_").removesuffix("_error")


def _choose_columns(
    path: Path,
    headings: list[str],
    parts: list[HeadingMeaning],
    named: Mapping[str, str | bool],
    with_conductivity: bool,
    header: TableHeader,
) -> dict[str, int]:
    notes = header.notes
    indices: dict[str, int] = {}
    electrical = [bool(re.search(r"[µμumd(\[ ](S|mhos?) ?/ ?c?m", heading, re.IGNORECASE)) for heading in headings]
    axes = position_columns([part[0] for part in parts])
    for name in (name for name in COLUMNS if name in axes or name not in POSITIONS):
        matches = [index for index, part in enumerate(parts) if part[0] == name and not electrical[index]]
        matches = [
            index for index in matches if not heading_key(headings[index]).startswith((*ELEVATIONS, YEAR))
        ] or matches
        exact = [index for index in matches if headings[index].lower() == name]
        matches = exact or [index for index in matches if not parts[index][2]] or matches
        if matches and "conductivity" in name and not with_conductivity:
            notes += [
                f"{path}: the column '{headings[matches[0]]}' is ignored: to use it, give the aquifer's thickness, "
                "or its base if it is unconfined, at the top of the site file"
            ] * (name == "conductivity")
        elif len(matches) > 1 and name not in ("name", "date", "weight", "status"):
            raise InputError(f"{path}: the header has more than one column for {name}: name the one that is meant")
        elif matches:
            indices[name] = matches[0]
    measured = ["head", "transmissivity", *["conductivity"] * with_conductivity]
    read = {*indices, *named, *["head"] * ("depth" in indices)}
    unused = [name for name in COLUMNS if _quantity(name) in ("head", *MEASURED[2:]) and name not in read]
    unused = [name for name in unused if with_conductivity or "conductivity" not in name]
    listing = f"the header has {', '.join(headings)}"
    for heading, (key, _, _) in zip(headings, parts, strict=True):
        hint = f"did you mean '{_LIKELY[key]}'?" if _LIKELY.get(key) in unused else suggestion(key, unused)
        if key and key not in COLUMNS and hint.startswith("did"):
            if key not in _LIKELY and (meant := hint.split("'")[1]) in measured[:2] and "conductivity" not in indices:
                raise InputError(f"{path}: there is no column '{meant}'; {listing}")
            notes.append(f"{path}: the column '{heading}' is ignored: {hint}")
    for name in ("transmissivity", "conductivity"):
        if f"{name}_error" in indices and f"log_{name}_error" in indices:
            raise InputError(f"{path}: keep one of the columns {name}_error and log_{name}_error")
    for name, kinds in (("head", measured[:1]), (measured[-1], measured[1:])):
        if not read & {*kinds}:
            said = notes if name == "head" else header.remarks  # A prior must then be given in place of the tests.
            said.append(f"{path} has no column '{name}', so none is measured; {listing}")
    return indices


def _column_unit(place: str, name: str, parts: list[str], header: TableHeader) -> Unit | tuple[float, bool]:
    """The column's unit; or else a factor, and whether it is relative. Words that cannot be followed are refused."""
    quantity, is_error = _quantity(name), name.endswith("_error")
    power, per_time, example = _DIMENSIONS[quantity]
    found: list[Unit | tuple[float, bool]] = []
    for part in parts:
        text, unit = part.lower().replace("_", " "), parse_unit(part)
        for words, columns, remedy in _REFUSALS:
            if re.fullmatch(columns, name) and re.search(words, text):
                raise InputError(f"{place} {remedy}")
        if name.startswith("log_") and (unit or re.fullmatch(r"-|1|ln\b.*|log(10)?\b.*", text)):
            found += [(math.log(10), False)] * (
                "log10" in text.replace(" ", "")
            )  # A difference of logarithms has no unit.
        elif is_error and per_time and re.fullmatch(f"{PERCENT}|{_FRACTION}", text):
            found.append((0.01 if re.fullmatch(PERCENT, text) else 1.0, True))
        elif unit and unit.dimension == (power, per_time):
            found.append(unit)
        elif re.fullmatch(_HARMLESS, text):
            continue
        elif is_error and re.search(rf"\d|%|^-$|var|\bci\b|interval|factor|range|log|\bln\b|{_FRACTION}", text):
            raise InputError(
                f"{place} must hold one standard deviation, such as in {example}, and '{part}' is not that"
            )
        elif name == "rate" and not unit and any(map(parse_unit, parts)):
            continue
        elif unit or name == "rate" or (per_time and re.search(r"/|\bper\b|-1|darc|\bmd\b|[a-z][23]\b", text)):
            raise InputError(f"{place} has '{part}', which is not a known unit of {quantity}, such as {example}")
        elif name in ("x", "y") and re.search(r"°|\bdeg|\bdd\b", text):
            raise InputError(f"{place} is in degrees, but would be taken as a length: name its system with crs")
        elif not any(map(parse_unit, parts)):
            said = header.remarks if name in ("x", "y") else header.notes  # Wrong positions would miss the mesh.
            said.append(f"{place} is taken to be in the site's units, since '{part}' is not a known unit")
    if (0.01, True) in found and (1.0, True) in found:
        found.remove((1.0, True))
    if len(set(found)) > 1:
        raise InputError(f"{place} has more than one unit")
    return found[0] if found else (1.0, False)


def _common_unit(path: Path, kind: str, stated: dict[str, Unit], labels: dict[str, str]) -> str | None:
    """The unit of length or of time that the headings agree on. Errors may be in another, and are converted."""
    fix = (
        f'say which unit of {kind} the mesh and the site file use, such as {kind} = "{"d" if kind == "time" else "m"}"'
    )
    for errors in (False, True):
        columns = [name for name, unit in stated.items() if name.endswith("_error") == errors and getattr(unit, kind)]
        found = {getattr(stated[name], kind): labels[name] for name in columns}
        if len(found) > 1:
            first, second, *_ = found.values()
            raise InputError(f"{path}: '{first}' and '{second}' differ in their units: {fix} under [units]")
        for unit, label in found.items():
            if errors and kind == "length" and unit not in ("m", "ft"):
                raise InputError(f"{path}: '{label}' is in {unit}, but its values have no unit: {fix} under [units]")
            return unit
    return None
