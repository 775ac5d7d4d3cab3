"""Decides which columns of a table of wells are read, and how their numbers are converted."""

import itertools
import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

from rpickle_fd import InputError
from rpickle_fd.groundwater.formatting import closest_word
from rpickle_fd.groundwater.gis.frame import MapFrame, factor_to_axes
from rpickle_fd.groundwater.inputs.headings import (
    BELOW,
    BOTTOMS,
    COLUMNS,
    ELEVATIONS,
    PERCENT,
    POSITIONS,
    ROW_UNIT_COLUMNS,
    SCALE,
    YEAR,
    HeadingMeaning,
    NamedColumns,
    heading_key,
    heading_meanings,
    position_columns,
)
from rpickle_fd.groundwater.inputs.notices import Notices
from rpickle_fd.groundwater.inputs.schema import TableSection
from rpickle_fd.groundwater.inputs.units import SiteUnits, Unit, parse_unit
from .table import RawTable, is_number, row_place

#: The power of length in each quantity, whether it is per time, and an example of its unit.
_DIMENSIONS = {
    **dict.fromkeys(("x", "y", "head", "ground", "depth", *BOTTOMS, "radius"), (1, False, "m")),
    "rate": (3, True, "m3/d"),
    "transmissivity": (2, True, "m2/d"),
    "conductivity": (1, True, "m/d"),
}
#: Headings that are too short or too loose to take on trust.
_LIKELY = {"t": "transmissivity", "k": "conductivity", "kh": "conductivity", "h": "head", "water_level": "head"}
_FRACTION = r"rel\.?|relative|fraction|cv"
_HARMLESS = r"|±|\+/?-|(1 ?)?(σ|sigma|sd|s\.d\.|std)|standard deviation|abs\.?|absolute"
_MEASURED = "ground|depth|bottom|well_depth|transmissivity|conductivity|rate"
#: Words that change what the numbers mean, with the columns where they do and the remedy.
_REFUSALS = (
    (r"\b(log(10|e|arithm\w*)?|ln|lg)\b", f"head|{_MEASURED}", "must hold the value itself, not its logarithm"),
    (f"{BELOW}|depth", "head", "is a depth: give heads as elevations above one datum"),
    (f"{BELOW}|depth", "bottom", "is a depth: name it as well_depth, and not as bottom"),
    (r"\b([hkm]?pa|[md]?bar|psi[ag]?|atm)\b", "head.*|depth", "is a pressure: give heads as elevations above a datum"),
    (PERCENT, f"x|y|head.*|radius|{_MEASURED}", "cannot be in percent: give it in the site's units"),
    (SCALE, ".*", "has a scale factor: multiply it out"),
)
#: The cells of a row by the names of their columns, with the number of the ``row`` and all its ``cells``.
Record = dict[str, Any]
Section = TypeVar("Section", bound=TableSection)


@dataclass(frozen=True)
class TableColumn:
    """A column that is read, with its ``index`` in the table.

    ``factor`` converts its numbers to the site's units, or to a fraction of the value if it is ``relative``. ``unit``
    is the one that its heading states. The table's column of units applies to it if it ``has_row_units``.
    """

    index: int
    factor: float
    relative: bool
    unit: Unit | None
    has_row_units: bool


@dataclass(eq=False)
class WellRecords(Generic[Section]):
    """A table of observation wells or of pumping wells, with its columns identified and its rows as ``records``.

    Attributes:
        options, named: the table's section of the site file, and the columns that are named for it.
        crs: the CRS of the positions, or None for the site's.
        units: the site's units. Where the site file gives none, those of the headings stand for them.
        columns: the columns that are read, by their usual names.
        decimals: the decimal mark of each of those columns.
    """

    table: RawTable
    options: Section
    named: NamedColumns
    frame: MapFrame
    crs: Any
    units: SiteUnits
    columns: dict[str, TableColumn] = field(default_factory=dict)
    records: list[Record] = field(default_factory=list)
    decimals: dict[str, str] = field(default_factory=dict)
    notices: Notices = field(default_factory=Notices)

    @property
    def path(self) -> Path:
        return self.table.path

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the two columns of the position."""
        return position_columns(list(self.columns))

    @property
    def unused(self) -> dict[int, str]:
        """The headings of the columns that are not read, by their indices."""
        used = {column.index for column in self.columns.values()}
        return {index: heading for index, heading in enumerate(self.table.header) if index not in used}

    def heading(self, name: str) -> str:
        """Return the heading that the column ``name`` has in the file."""
        return self.table.header[self.columns[name].index]

    def place(self, record: Record) -> str:
        """Return the file, row and well of a record, to open a message."""
        return row_place(self.path, record["row"], record["name"])

    def factor(self, name: str, unit: Unit) -> float:
        """Return the factor that converts a value of the column ``name`` from ``unit``."""
        metres = name in POSITIONS and self.frame.axis_metres(self.crs)
        return factor_to_axes(unit, metres) if metres else unit.factor(self.units)


def unit_in_cell(name: str, words: str) -> Unit | None:
    """Return the unit that ``words`` beside a number state, if they are just a unit of the column ``name``."""
    unit = parse_unit(words)
    is_refused = any(re.fullmatch(columns, name) and re.search(each, words.lower()) for each, columns, _ in _REFUSALS)
    has_dimension = _quantity(name) in _DIMENSIONS and not name.startswith("log_")
    fits = unit and has_dimension and unit.dimension == dimension_of(name)
    return unit if fits and not is_refused else None


def read_header(rows: WellRecords, with_conductivity: bool) -> None:
    """Set ``rows.columns`` and ``rows.units`` from the table's headings.

    Conductivity is read only ``with_conductivity``, since it is of no use unless the aquifer's thickness is known.
    """
    path, table, named = rows.path, rows.table, rows.named
    in_degrees = rows.frame.crs is not None and rows.frame.axis_metres(rows.crs) is None
    parts = heading_meanings(table.header, named)
    indices = _choose_columns(rows, parts, with_conductivity)
    labels = {name: table.header[index] for name, index in indices.items()}
    for name in (name for name in indices if name in named and _quantity(name) in _DIMENSIONS):
        if any(word.endswith("?") for word in parts[indices[name]][1]):
            raise InputError(
                f"{path}: the unit of '{labels[name]}' cannot be made out: give it after that heading, as in "
                f'{name} = "{labels[name]} ({_DIMENSIONS[_quantity(name)][2]})"'
            )
    meanings = {
        name: _column_unit(f"{path}: the column '{labels[name]}'", name, parts[index][1], rows.notices)
        for name, index in indices.items()
        if _quantity(name) in _DIMENSIONS and not (name in POSITIONS and in_degrees)
    }
    stated = {name: unit for name, unit in meanings.items() if isinstance(unit, Unit)}
    units = (unit or _common_unit(path, kind, stated, labels) for kind, unit in vars(rows.units).items())
    rows.units = SiteUnits(*units)
    for name, index in indices.items():
        meaning = meanings.get(name, (1.0, False))
        factor, relative = (rows.factor(name, meaning), False) if isinstance(meaning, Unit) else meaning
        is_beside_units = "unit" in indices and (index < table.second_column) == (indices["unit"] < table.second_column)
        has_row_units = name in ROW_UNIT_COLUMNS and is_beside_units
        rows.columns[name] = TableColumn(index, factor, relative, stated.get(name), has_row_units)
        subject = f"The column '{labels[name]}'"
        if relative:
            rows.notices.remark(f"{subject} is taken as relative to each well's value.")
        elif name == "rate" and name not in stated and not has_row_units:
            rows.notices.remark(f"{subject} is taken to be in the site's units{rows.units.label(3, True)}.")
        elif factor != 1:
            rows.notices.remark(f"{subject} is converted: multiplied by {factor:.6g}.")
    if indices.keys() & {"depth", "well_depth"} and "ground" not in indices:
        raise InputError(f"{path}: a depth needs a ground: name its column under [wells.columns]")
    pairs = [("ground", "depth"), ("depth", "ground"), ("well_depth", "ground")]
    for name, other in [*pairs, *itertools.product(("head", "ground", "depth"), BOTTOMS)]:
        is_converted = {name, other} <= indices.keys() and rows.columns[name].factor != 1
        if is_converted and other not in stated and not rows.columns[other].has_row_units:
            raise InputError(
                f"{path}: the {name} is in {stated[name].length}, but the {other} has no unit: give it under "
                f'[wells.columns], as in {other} = "{labels[other]} ({stated[name].length})"'
            )


def dimension_of(name: str) -> tuple[int, bool]:
    """Return the power of length in the column ``name``, and whether it is per time."""
    return _DIMENSIONS[_quantity(name)][:2]


def _quantity(name: str) -> str:
    """Return the quantity of a column. That of an error is the quantity whose error it is."""
    return name.removeprefix("log_").removesuffix("_error")


def _choose_columns(rows: WellRecords, parts: list[HeadingMeaning], with_conductivity: bool) -> dict[str, int]:
    """Return the index of each column to read, given the meanings of the headings. Warn of likely oversights."""
    path, headings, named, notices = rows.path, rows.table.header, rows.named, rows.notices
    keys, listing = [part[0] for part in parts], f"the header has {', '.join(headings)}"
    for name, given in named.items():
        if given and name not in keys:
            raise InputError(f"{path}: there is no column '{given}' for {name}; {listing}")
    indices: dict[str, int] = {}
    electrical = [bool(re.search(r"[µμumd(\[ ](S|mhos?) ?/ ?c?m", heading, re.IGNORECASE)) for heading in headings]
    for name in (name for name in COLUMNS if name in position_columns(keys) or name not in POSITIONS):
        matches = [k for k, key in enumerate(keys) if key == name and not electrical[k]]
        matches = [k for k in matches if not heading_key(headings[k]).startswith((*ELEVATIONS, YEAR))] or matches
        exact = [k for k in matches if headings[k].lower() == name]
        matches = exact or [k for k in matches if not parts[k][2]] or matches
        if matches and name == "conductivity" and not with_conductivity:
            notices.warn(
                f"{path}: the column '{headings[matches[0]]}' is ignored: to use it, give the aquifer's thickness, "
                "or its base if it is unconfined, at the top of the site file"
            )
        elif matches and (with_conductivity or "conductivity" not in name):
            if len(matches) > 1 and name not in ("name", "date", "weight", "status"):
                raise InputError(f"{path}: the header has more than one column for {name}: name the one that is meant")
            indices[name] = matches[0]
    measured = ["head", "transmissivity", *["conductivity"] * with_conductivity]
    read = {*indices, *named, *["head"] * ("depth" in indices)}
    lacking = [name for name in COLUMNS if _quantity(name) in measured and name not in read]
    for heading, key in zip(headings, keys, strict=True):
        meant = _LIKELY[key] if _LIKELY.get(key) in lacking else closest_word(key, lacking)
        if meant and key not in COLUMNS:
            if key not in _LIKELY and meant in measured[:2] and "conductivity" not in indices:
                raise InputError(f"{path}: there is no column '{meant}'; {listing}")
            notices.warn(f"{path}: the column '{heading}' is ignored: did you mean '{meant}'?")
    for name in ("transmissivity", "conductivity"):
        if f"{name}_error" in indices and f"log_{name}_error" in indices:
            raise InputError(f"{path}: keep one of the columns {name}_error and log_{name}_error")
    if "head" not in read:
        notices.warn(f"{path} has no column 'head', so none is measured; {listing}")
    if not read & {*measured[1:]}:  # This is no warning, since a prior must then be given in place of the tests.
        notices.remark(f"{path} has no column '{measured[-1]}', so none is measured; {listing}")
    if "weight" in indices and "weight" not in named:
        cells = rows.table.distinct(indices["weight"])
        if 2 * sum(map(is_number, cells)) < len(cells):
            notices.warn(f"{path}: the column '{headings[indices.pop('weight')]}' is ignored, as it is not numbers")
    is_unconfirmed = "unit" in indices and "unit" not in named and "rate" not in indices
    if is_unconfirmed and not any(parse_unit(str(cell)) for cell in rows.table.distinct(indices["unit"])):
        del indices["unit"]  # It names a geological unit.
    return indices


def _column_unit(place: str, name: str, parts: list[str], notices: Notices) -> Unit | tuple[float, bool]:
    """Return the unit that the ``parts`` of a heading state; or else a factor, and whether it is relative.

    Words that cannot be followed are refused.
    """
    quantity, is_error = _quantity(name), name.endswith("_error")
    power, per_time, example = _DIMENSIONS[quantity]
    found: list[Unit | tuple[float, bool]] = []
    for part in parts:
        text, unit = part.lower().replace("_", " "), parse_unit(part)
        for words, columns, remedy in _REFUSALS:
            if re.fullmatch(columns, name) and re.search(words, text):
                raise InputError(f"{place} {remedy}")
        if name.startswith("log_") and (unit or re.fullmatch(r"-|1|ln\b.*|log(10)?\b.*", text)):
            if "log10" in text.replace(" ", ""):  # Any unit is ignored, since a difference of logarithms has none.
                found.append((math.log(10), False))
        elif is_error and per_time and re.fullmatch(f"{PERCENT}|{_FRACTION}", text):
            found.append((0.01 if re.fullmatch(PERCENT, text) else 1.0, True))
        elif unit and unit.dimension == (power, per_time):
            found.append(unit)
        elif re.fullmatch(_HARMLESS, text):
            continue
        elif is_error and re.search(rf"\d|%|^-$|var|\bci\b|interval|factor|range|log|\bln\b|{_FRACTION}", text):
            raise InputError(f"{place} must hold one standard deviation, such as in {example}, and not '{part}'")
        elif name == "rate" and not unit and any(map(parse_unit, parts)):
            continue
        elif unit or name == "rate" or (per_time and re.search(r"/|\bper\b|-1|darc|\bmd\b|[a-z][23]\b", text)):
            raise InputError(f"{place} has '{part}', which is not a known unit of {quantity}, such as {example}")
        elif name in ("x", "y") and re.search(r"°|\bdeg|\bdd\b", text):
            raise InputError(
                f"{place} is in degrees, but would be taken as a length: name its coordinate system with crs"
            )
        elif not any(map(parse_unit, parts)):
            tell = notices.remark if name in ("x", "y") else notices.warn  # Wrong positions would miss the mesh.
            tell(f"{place} is taken to be in the site's units, since '{part}' is not a known unit")
    if (0.01, True) in found and (1.0, True) in found:
        found.remove((1.0, True))
    if len(set(found)) > 1:
        raise InputError(f"{place} has more than one unit")
    return found[0] if found else (1.0, False)


def _common_unit(path: Path, kind: str, stated: dict[str, Unit], labels: dict[str, str]) -> str | None:
    """Return the unit of length or of time that the headings agree on. Errors may be in another unit."""
    example = "d" if kind == "time" else "m"
    fix = f'say which unit of {kind} the mesh and the site file use, such as {kind} = "{example}"'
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
