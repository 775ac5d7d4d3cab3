"""Tables and cell values as the bytes of files that spreadsheets and ParaView open."""

import csv
import io
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from rpickle_fd.groundwater.grid import Grid
from rpickle_fd.groundwater.site.text import printable
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.files.atomic import write_error


def as_csv(table: Mapping[str, Array]) -> bytes:
    """An apostrophe goes before a name that a spreadsheet would run as a formula."""
    text = io.StringIO()
    guarded = [[_guarded(first), *rest] for first, *rest in _rows(table)]
    csv.writer(text).writerows([list(table), *guarded])
    # Excel needs a byte-order mark to see UTF-8, and other readers are better off without one.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig", errors="replace")


def as_workbook(table: Mapping[str, Array]) -> bytes:
    """Unlike CSV, a workbook can say that a name such as 007 or 3-12 is text."""
    import openpyxl  # Slow to import.

    book, content = openpyxl.Workbook(), io.BytesIO()
    sheet = book.active
    sheet.append(list(table))
    for number, (name, *rest) in enumerate(_rows(table), 2):
        # Excel's limit on a cell is in UTF-16 code units.
        sheet.append([printable(name).encode("utf-16-le")[: 2 * 32767].decode("utf-16-le", "ignore"), *rest])
        cell = sheet.cell(number, 1)
        cell.data_type, cell.number_format = "s", "@"
    book.save(content)
    return content.getvalue()


def as_vtk(grid: Grid, columns: Mapping[str, Array]) -> bytes:
    fields = {name: [values] for name, values in columns.items() if name not in ("x", "y")}
    cells = [("quad" if grid.quadrilateral else "triangle", grid.cells)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fields.vtu"
        meshio.Mesh(np.pad(grid.points, [(0, 0), (0, 1)]), cells, cell_data=fields).write(path)
        return path.read_bytes()


def packed(pack: Callable[[], bytes]) -> bytes:
    """For the libraries that write by way of a temporary file."""
    try:
        return pack()
    except OSError as error:
        raise write_error(Path(tempfile.gettempdir()), error) from None


def _guarded(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@")) else cell


def _rows(table: Mapping[str, Array]) -> list[list[Any]]:
    return [[None if value != value else value for value in row] for row in zip(*table.values(), strict=True)]
