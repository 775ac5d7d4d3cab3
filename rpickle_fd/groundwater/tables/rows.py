"""Reads the table of a ``[wells]`` or ``[[pumping]]`` section into records, and groups those by well."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from rpickle_fd import InputError
from rpickle_fd.groundwater.arrays import group_indices
from rpickle_fd.groundwater.gis.features import attribute_text, is_vector_file
from rpickle_fd.groundwater.gis.frame import MapFrame, given_crs
from rpickle_fd.groundwater.inputs.files import InputFiles
from rpickle_fd.groundwater.inputs.headings import (
    COLUMNS,
    NUMERIC,
    POSITIONS,
    NamedColumns,
    heading_meanings,
    position_columns,
    split_heading,
)
from rpickle_fd.groundwater.inputs.schema import TableSection
from rpickle_fd.groundwater.inputs.text import fold_name
from rpickle_fd.groundwater.inputs.units import SiteUnits
from .cells import number_and_words
from .columns import Record, Section, WellRecords, read_header
from .datums import crs_of_axes, stated_crs
from .records import UNNAMED, read_records
from .sheets import Row
from .stated_units import require_no_dropped_unit
from .table import GEOMETRY, RawTable, decimal_mark, read_feature_table, read_table

#: A position is written with fewer decimals than this.
MOST_DECIMALS = 9


def read_rows(
    inputs: InputFiles, options: Section, named: NamedColumns, frame: MapFrame, units: SiteUnits, with_k: bool = False
) -> WellRecords[Section]:
    """Read the table of a ``[wells]`` or ``[[pumping]]`` section, joined to its table of positions if it has one.

    ``named`` are the columns that the section names, and ``units`` are those that the site file gives. Columns of
    hydraulic conductivity are read only ``with_k``.
    """
    path = inputs.file(options.file)
    if options.positions is None:
        table, named, given = _read_one_table(path, options, named)
    else:
        table, named, given = _read_joined_tables(path, inputs.file(options.positions.file), options, named)

    def read(crs: Any) -> WellRecords:
        rows = WellRecords(table, options, named, frame, crs, units)
        read_header(rows, with_k)
        read_records(rows)
        return rows

    rows = read(crs_of_axes(path, position_columns(_column_names(table.header, named)), frame, given))
    if not rows.records:
        raise InputError(f"{path}: there are no wells below the header")
    if crs := stated_crs(rows, is_given=given is not None):
        rows = read(crs)  # The unit of the axes decides how the headings are read.
        rows.notices.remark(f"Positions are in {crs.name}, as the table says.")
    require_no_dropped_unit(rows)
    _find_decimal_marks(rows)
    if table.encoding_guessed and (odd := [each["name"] for each in rows.records if not each["name"].isascii()]):
        remedy = f"if '{odd[0]}' is wrong, set encoding under {options.heading}"
        rows.notices.warn(f"{path} is not UTF-8 and was read as Windows-1252: {remedy}")
    inputs.require_same_units(rows.units, path)
    return rows


def group_by_well(rows: WellRecords, chosen: np.ndarray, positions: np.ndarray) -> list[list[int]]:
    """Group the indices of the ``chosen`` records by well. Records with one name and position are of one well.

    For a well with a name, a position that is another one rounded counts as that one.
    """
    keys = []
    seen: dict[str, list[np.ndarray]] = defaultdict(list)
    first_alike: dict[tuple[Any, ...], np.ndarray] = {}
    for k in chosen:
        name, position = rows.records[k]["name"], positions[k]
        identity = "" if name.startswith(UNNAMED) else fold_name(name)
        if (key := (identity, *position)) not in first_alike:
            first_alike[key] = _same_but_rounded(position, seen[identity]) if identity else position
            seen[identity].append(first_alike[key])
        keys.append((identity, *first_alike[key]))
    return [chosen[members].tolist() for members in group_indices(keys)]


def _same_but_rounded(position: np.ndarray, earlier: list[np.ndarray]) -> np.ndarray:
    """Return the first ``earlier`` position that is ``position`` with more or fewer decimals, or else itself."""
    if not earlier:
        return position
    others = np.array(earlier)
    matches = [(position.round(n) == others) | (others.round(n) == position) for n in range(MOST_DECIMALS)]
    is_alike = np.any(matches, axis=0).all(axis=1)
    return earlier[int(is_alike.argmax())] if is_alike.any() else position


def _column_names(headings: list[str], named: NamedColumns) -> list[str]:
    """Return the usual name of the column under each of the ``headings``."""
    return [name for name, *_ in heading_meanings(headings, named)]


def _read_one_table(path: Path, options: TableSection, named: NamedColumns) -> tuple[RawTable, NamedColumns, Any]:
    """Return a table with positions, the columns that are named for it, and its CRS if one is given or stated."""
    if is_vector_file(path):
        table, crs = read_feature_table(path, options, options.heading)
        return table, {**named, **GEOMETRY}, crs
    if options.tag is not None:
        raise InputError(f"{path}: a tag picks features of a GIS file. Pick the rows of a table with only")
    wanted = " and ".join(f"'{named[name]}'" for name in POSITIONS if named.get(name)) or (
        "the columns x and y, or longitude and latitude (other headings can be named under "
        f"[{options.heading.strip('[]')}.columns], and a second table that has them as positions)"
    )
    table = read_table(path, lambda cells: position_columns(_column_names(cells, named)), wanted, options.encoding)
    return table, named, given_crs(options, f"{path}, crs under {options.heading}")


def _read_joined_tables(
    path: Path, second: Path, options: TableSection, named: NamedColumns
) -> tuple[RawTable, NamedColumns, Any]:
    """Join the table at ``path`` to the ``second``, which has the positions. Return as :func:`_read_one_table` does."""
    if is_vector_file(path):
        raise InputError(f"{path} has its own points, so it needs no positions")
    own_keys, heading = options.positions.given() if options.positions else {}, named.get("name")
    second_heading = own_keys.pop("name", heading)
    positions, all_named, crs = _read_one_table(second, options.model_copy(update=own_keys), named)

    def is_header(cells: list[str]) -> bool:
        return len(cells) > 1 and "name" in _column_names(cells, named)

    wanted = f"the column '{heading or 'name'}', by which it is joined to {second.name}"
    readings = read_table(path, is_header, wanted, options.encoding)
    names = _name_column(readings, heading), _name_column(positions, second_heading)
    return join_tables(readings, positions, names, named), {**all_named, "name": readings.header[names[0]]}, crs


def _name_column(table: RawTable, heading: Any) -> int:
    """Return the index of the column with that ``heading``, or else of the one recognized as the wells' names."""
    for named in ({"name": heading} if heading else {}, {}):
        if found := [k for k, name in enumerate(_column_names(table.header, named)) if name == "name"]:
            return min(found, key=lambda k: table.header[k].lower() != "name")
    raise InputError(
        f"{table.path}: say which column has the wells' names, as in positions = {{ file = ..., name = ... }}; it has "
        f"{', '.join(table.header)}"
    )


def _find_decimal_marks(rows: WellRecords) -> None:
    """Set ``rows.decimals``. The columns that come from one file share their decimal mark."""
    table = rows.table
    for is_second, delimiter in ((False, table.delimiter), (True, table.second_delimiter)):
        names = [name for name, each in rows.columns.items() if (each.index >= table.second_column) == is_second]
        numeric = [name for name in names if name in NUMERIC]
        first: dict[Any, Record] = {}
        for record, name in itertools.product(rows.records, numeric):
            first.setdefault(record[name], record)
        cells = [(rows.place(record), number_and_words(cell)[0]) for cell, record in first.items()]
        rows.decimals |= dict.fromkeys(names, rows.options.decimal or decimal_mark(cells, delimiter))


@dataclass(frozen=True, order=True)
class JoinedRow:
    """The numbers of a row in two joined tables, or 0 where the well is not in one. ``file`` is the second table."""

    first: int
    second: int
    file: str = field(compare=False)

    def __str__(self) -> str:
        if not self.second:
            return f"{self.first} (whose name is not in {self.file})"
        if not self.first:
            return f"{self.second} of {self.file}"
        return f"{self.first} (with row {self.second} of {self.file})"


def join_tables(readings: RawTable, positions: RawTable, names: tuple[int, int], named: NamedColumns) -> RawTable:
    """Give each row of ``readings`` the cells of its well in ``positions``. ``names`` are the columns of the names.

    A well with no reading keeps a row of its own. Of two headings that are or mean the same, that of the readings
    counts, unless it is a position. The other gets the name of its file, and so is not recognized.
    """
    wells: dict[str, Row] = {}
    for name, number, cells in _named_rows(positions, names[1]):
        if name and wells.setdefault(name, (number, cells))[1] != cells:
            raise InputError(
                f"{positions.path}: rows {wells[name][0]} and {number} differ, but are both of the well "
                f"{cells[names[1]]}, so its readings could belong to either: keep one"
            )
    width, file = len(readings.header), positions.path.name
    first = [f"{readings.path.name}: " * (split_heading(each)[0] in POSITIONS) + each for each in readings.header]
    taken = {fold_name(each) for each in first if each}
    others = [index for index in range(len(positions.header)) if index != names[1]]
    meant = COLUMNS.keys() & _column_names(first, named)
    second = []
    for heading in (positions.header[k] for k in others):
        is_taken = fold_name(heading) in taken or _column_names([heading], named)[0] in meant
        second.append(f"{file}: " * is_taken + heading)

    rows, unread = [], dict(wells)
    for name, number, cells in _named_rows(readings, names[0]):
        other, place = wells.get(name, (0, positions.pad([])))
        unread.pop(name, None)
        rows.append((JoinedRow(number, other, file), cells + [place[k] for k in others]))
    if len(unread) == len(wells):
        heading = readings.header[names[0]]
        raise InputError(f"{readings.path}: no name under '{heading}' is that of a well in {positions.path}")
    for other, place in unread.values():
        cells = [place[names[1]] if index == names[0] else "" for index in range(width)]
        rows.append((JoinedRow(0, other, file), cells + [place[k] for k in others]))
    return replace(
        readings,
        above=readings.above + [(JoinedRow(0, number, file), cells) for number, cells in positions.above],
        header=first + second,
        rows=rows,
        encoding_guessed=readings.encoding_guessed or positions.encoding_guessed,
        second_column=width,
        second_delimiter=positions.delimiter,
    )


def _named_rows(table: RawTable, column: int) -> Iterator[tuple[str, int, list[Any]]]:
    """Yield each row's folded name from ``column``, its number, and its cells, one for each heading."""
    for number, cells in table.rows:
        table.require_aligned(f"{table.path}, row {number}", cells)
        cells = table.pad(cells)[: len(table.header)]
        yield fold_name(attribute_text(cells[column])), number, cells
