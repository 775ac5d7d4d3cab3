"""The rows of a table of observation wells or of pumping wells, with their columns and their coordinate system."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rpickle_fd.groundwater.arrays import group_indices
from rpickle_fd.groundwater.gis.features import is_vector_file
from rpickle_fd.groundwater.gis.frame import MapFrame, parse_crs
from rpickle_fd.groundwater.inputs.headings import NUMERIC, POSITIONS, heading_meanings, position_columns
from rpickle_fd.groundwater.inputs.text import fold_name
from rpickle_fd.groundwater.inputs.units import SiteUnits
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from .cells import number_and_words, read_column
from .columns import TableHeader, read_header
from .datums import crs_of_axes, stated_crs
from .joining import join_tables
from .options import Options
from .records import UNNAMED, Record, read_records, with_unit_row
from .rejections import Rejection
from .stated_units import require_no_dropped_unit
from .table import GEOMETRY, RawTable, decimal_mark, read_feature_table, read_table, row_place

#: A position is written with fewer decimals than this.
MOST_DECIMALS = 9


@dataclass(frozen=True, eq=False)
class WellRecords:
    """The ``records`` of the ``table`` at ``path``.

    Attributes:
        axes, crs: the two columns of the position, and their system if it is not the site's.
        decimals: the decimal mark of each column.
    """

    path: Path
    options: Options
    table: RawTable
    header: TableHeader
    records: list[Record]
    axes: tuple[str, ...]
    crs: Any
    decimals: Mapping[str, str]

    def column(self, name: str) -> tuple[Array, Array, list[Rejection]]:
        """Return a column's values, or NaN; which of them are fractions of another value; and its unusable cells."""
        return read_column(self.records, name, self.header, self.decimals[name])

    def wells(self, chosen: Array, positions: Array) -> list[list[int]]:
        """Group the ``chosen`` records by well. Records with one name and one of the ``positions`` are of one well.

        For a well with a name, a position that is another one rounded counts as that one.
        """
        keys = []
        seen: dict[str, list[Array]] = defaultdict(list)
        first_alike: dict[tuple[Any, ...], Array] = {}
        for k in chosen:
            name, position = self.records[k]["name"], positions[k]
            identity = "" if name.startswith(UNNAMED) else fold_name(name)
            if (key := (identity, *position)) not in first_alike:
                first_alike[key] = _same_but_rounded(position, seen[identity]) if identity else position
                seen[identity].append(first_alike[key])
            keys.append((identity, *first_alike[key]))
        return [np.asarray(chosen)[members].tolist() for members in group_indices(keys)]


def read_rows(
    path: Path, options: Options, units: SiteUnits, frame: MapFrame, with_conductivity: bool = False
) -> WellRecords:
    """``units`` are those that the site file gives."""
    table, options, crs = (
        _read_one_table(path, options) if options.positions is None else _read_joined_tables(path, options)
    )
    axes = position_columns(_column_names(table.header, options))
    is_crs_given = crs is not None
    crs = crs_of_axes(path, axes, frame, crs)

    def read(crs: Any) -> tuple[TableHeader, list[Record]]:
        header = read_header(path, table, options, units, with_conductivity, frame, crs)
        return header, read_records(path, table, header, options.only)

    header, records = read(crs)
    if not records:
        raise InputError(f"{path}: there are no wells below the header")
    if named := stated_crs(path, table, header, records, frame, crs, is_crs_given):
        crs = named
        header, records = read(crs)  # The unit of the axes decides how the headings are read.
        header.remarks.append(f"Positions are in {crs.name}, as the table says.")
    require_no_dropped_unit(path, table, header, records, options)
    return WellRecords(
        path, options, table, header, records, axes, crs, _decimal_marks(path, table, header, records, options)
    )


def _same_but_rounded(position: Array, earlier: list[Array]) -> Array:
    """The first of the ``earlier`` positions that is ``position`` with more or fewer decimals, or else that itself."""
    if not earlier:
        return position
    others = np.array(earlier)
    matches = [(position.round(n) == others) | (others.round(n) == position) for n in range(MOST_DECIMALS)]
    is_alike = np.any(matches, axis=0).all(axis=1)
    return earlier[int(is_alike.argmax())] if is_alike.any() else position


def _column_names(headings: list[str], options: Options) -> list[str]:
    return [name for name, *_ in heading_meanings(headings, options.columns)]


def _read_one_table(path: Path, options: Options) -> tuple[RawTable, Options, Any]:
    """Also return the options as they apply to the table, and the system of its coordinates if one is stated."""
    crs = None if options.crs is None else parse_crs(options.crs, f"{path}, crs under {options.section}")
    if is_vector_file(path):
        choice = {
            key: value for key in ("layer", "tag", "tag_attribute") if (value := getattr(options, key)) is not None
        }
        table, stated = read_feature_table(path, choice, options.section)
        return table, replace(options, columns={**options.columns, **GEOMETRY}), crs or stated
    if options.tag is not None:
        raise InputError(f"{path}: a tag picks features of a GIS file. Pick the rows of a table with only")
    named = [f"'{options.columns[name]}'" for name in POSITIONS if options.columns.get(name)]
    wanted = " and ".join(named) or (
        "the columns x and y, or longitude and latitude (other headings can be named under "
        f"[{options.section.strip('[]')}.columns], and a second table that has them as positions)"
    )
    table = read_table(
        path, lambda cells: bool(position_columns(_column_names(cells, options))), wanted, options.encoding
    )
    return with_unit_row(table), options, crs


def _read_joined_tables(path: Path, options: Options) -> tuple[RawTable, Options, Any]:
    """The table at ``path`` with the columns of the table of positions, as :func:`_read_one_table` returns it."""
    choice = dict(options.positions or {})
    second_path, second_name = choice.pop("file"), choice.pop("name", options.columns.get("name"))
    if is_vector_file(path):
        raise InputError(f"{path} has its own points, so it needs no positions")
    positions, applied, crs = _read_one_table(second_path, replace(options, **choice))

    def is_header(cells: list[str]) -> bool:
        return len(cells) > 1 and "name" in _column_names(cells, options)

    heading = options.columns.get("name") or "name"
    wanted = f"the column '{heading}', by which it is joined to {second_path.name}"
    readings = with_unit_row(read_table(path, is_header, wanted, options.encoding))
    names = _name_column(readings, options.columns.get("name"), path), _name_column(positions, second_name, second_path)
    table = join_tables(readings, positions, (path, second_path), names, options.columns)
    return table, replace(applied, columns={**applied.columns, "name": readings.header[names[0]]}), crs


def _name_column(table: RawTable, heading: Any, path: Path) -> int:
    """The column with that ``heading``, or else the one that is recognized as the wells' names."""
    for named in ({"name": heading} if heading else {}, {}):
        if found := [k for k, (name, *_) in enumerate(heading_meanings(table.header, named)) if name == "name"]:
            return min(found, key=lambda k: table.header[k].lower() != "name")
    raise InputError(
        f"{path}: say which column has the wells' names, as in positions = {{ file = ..., name = ... }}; it has "
        f"{', '.join(table.header)}"
    )


def _decimal_marks(
    path: Path, table: RawTable, header: TableHeader, records: list[Record], options: Options
) -> dict[str, str]:
    """The columns that come from one file share their decimal mark."""
    marks: dict[str, str] = defaultdict(lambda: options.decimal or ".")
    for is_second, delimiter in () if options.decimal else ((False, table.delimiter), (True, table.second_delimiter)):
        names = [name for name, each in header.columns.items() if (each.index >= table.second_column) == is_second]
        numeric = [name for name in names if name in NUMERIC]
        first: dict[Any, Record] = {}
        for record in records:
            for name in numeric:
                first.setdefault(record[name], record)
        cells = [
            (row_place(path, each["row"], each["name"]), number_and_words(cell)[0]) for cell, each in first.items()
        ]
        marks |= dict.fromkeys(names, decimal_mark(cells, delimiter))
    return marks
