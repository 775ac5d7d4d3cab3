"""Joins a table of readings to the table of their wells' positions, by the wells' names."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from rpickle_fd.groundwater.gis.features import attribute_text
from rpickle_fd.groundwater.inputs.headings import COLUMNS, POSITIONS, heading_meanings, split_heading
from rpickle_fd.groundwater.inputs.text import fold_name
from rpickle_fd.runtime.errors import InputError
from .table import RawTable


@dataclass(frozen=True, order=True)
class JoinedRow:
    """The numbers of a row in the two tables, or 0 where the well is not in one. ``file`` is the second table's."""

    first: int
    second: int
    file: str = field(compare=False)

    def __str__(self) -> str:
        if not self.second:
            return f"{self.first} (whose name is not in {self.file})"
        if not self.first:
            return f"{self.second} of {self.file}"
        return f"{self.first} (with row {self.second} of {self.file})"


def join_tables(
    readings: RawTable,
    positions: RawTable,
    paths: tuple[Path, Path],
    names: tuple[int, int],
    named: Mapping[str, str | bool],
) -> RawTable:
    """Give each row of ``readings`` the cells of its well in ``positions``. ``names`` are the columns of the names.

    A well with no reading keeps a row of its own. Of two headings that are or mean the same, the readings' counts,
    unless it is that of a position. The other gets the name of its file, and so is not recognized. The site file has
    ``named`` some columns.
    """
    wells = _rows_by_name(positions, names[1], paths[1])
    width, file = len(readings.header), paths[1].name
    first = [f"{paths[0].name}: {each}" if split_heading(each)[0] in POSITIONS else each for each in readings.header]
    taken = {fold_name(each) for each in first if each}
    others = [index for index in range(len(positions.header)) if index != names[1]]
    meant = {name for name, *_ in heading_meanings(first, named) if name in COLUMNS}
    second = []
    for heading in (positions.header[k] for k in others):
        is_taken = fold_name(heading) in taken or heading_meanings([heading], named)[0][0] in meant
        second.append(f"{file}: " * is_taken + heading)

    rows, unread = [], dict(wells)
    for number, cells in readings.rows:
        cells = _pad_row(readings, number, cells, paths[0])
        name = _name_key(cells[names[0]])
        other, place = wells.get(name, (0, [""] * len(positions.header)))
        unread.pop(name, None)
        rows.append((JoinedRow(number, other, file), cells + [place[k] for k in others]))
    if len(unread) == len(wells):
        raise InputError(f"{paths[0]}: no name under '{readings.header[names[0]]}' is that of a well in {paths[1]}")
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


def _rows_by_name(table: RawTable, column: int, path: Path) -> dict[str, tuple[int, list[Any]]]:
    wells: dict[str, tuple[int, list[Any]]] = {}
    for number, cells in table.rows:
        cells = _pad_row(table, number, cells, path)
        if name := _name_key(cells[column]):
            earlier, known = wells.setdefault(name, (number, cells))
            if known != cells:
                raise InputError(
                    f"{path}: rows {earlier} and {number} differ, but are both of the well {cells[column]}, so its "
                    "readings could belong to either: keep one"
                )
    return wells


def _pad_row(table: RawTable, number: int, cells: list[Any], path: Path) -> list[Any]:
    width = len(table.header)
    if any(cell != "" for cell in cells[width:]) or (table.delimiter == " " and len(cells) < width):
        raise InputError(f"{path}, row {number}: the row has {len(cells)} cells and the header {width}")
    return cells[:width] + [""] * (width - len(cells))


def _name_key(name: Any) -> str:
    return fold_name(attribute_text(name))
