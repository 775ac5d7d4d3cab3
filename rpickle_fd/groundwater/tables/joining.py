"""Joins a table of readings to the table of their wells' positions, by the wells' names."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from rpickle_fd import InputError
from rpickle_fd.groundwater.gis.features import attribute_text
from rpickle_fd.groundwater.inputs.headings import COLUMNS, POSITIONS, NamedColumns, heading_meanings, split_heading
from rpickle_fd.groundwater.inputs.text import fold_name
from .sheets import Row
from .table import RawTable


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
    meant = {name for name, *_ in heading_meanings(first, named) if name in COLUMNS}
    second = []
    for heading in (positions.header[k] for k in others):
        is_taken = fold_name(heading) in taken or heading_meanings([heading], named)[0][0] in meant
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
