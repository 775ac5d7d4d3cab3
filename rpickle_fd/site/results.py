"""Runs a site and writes what a modeller takes away: tables, a VTK file, figures and the report."""

import csv
import io
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import firedrake as fd
import meshio
import numpy as np

from .. import plots
from ..arrays import Array
from ..files.archive import unwritable, write_atomically
from ..files.run import locked
from ..files.tables import cell_table
from ..groundwater.grid import Grid
from ..inversion import invert
from ..posterior.posterior import Posterior
from .figures import fit_figure, site_figure
from .report import report
from .site import Site


def run_site(site: Site, out: Path, samples: int) -> Posterior:
    """Invert ``site`` into the folder ``out``, or resume the run there. Collective over all ranks."""
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    model, data = site.aquifer.model(ensemble.comm), site.observations()
    team = model.team(ensemble)
    with locked(out, team):
        posterior = invert(
            model, *data, samples=samples, seed=site.seed, settings=site.settings, ensemble=ensemble, out=out
        )
        team.once(lambda: _write(site, posterior, out))
    return posterior


def well_table(site: Site, posterior: Posterior) -> dict[str, Array]:
    wells = site.wells
    head, log = posterior.state.at(wells.points), posterior.parameter.at(wells.points)
    return {
        "name": np.array(wells.names, dtype=object),
        "x": wells.points[:, 0],
        "y": wells.points[:, 1],
        "head_measured": wells.head,
        "head_predicted": head.mean,
        "head_std": head.std,
        "transmissivity_measured": wells.transmissivity,
        "transmissivity_predicted": np.exp(log.mean),
        "log_transmissivity_measured": np.log(wells.transmissivity),
        "log_transmissivity_predicted": log.mean,
        "log_transmissivity_std": log.std,
    }


def _write(site: Site, posterior: Posterior, out: Path) -> None:
    wells, (y_data, u_data) = well_table(site, posterior), site.observations()
    figures = {
        "site": site_figure(site),
        "parameter": plots.maps(posterior.parameter, points=y_data.points, title="natural log of transmissivity"),
        "state": plots.maps(posterior.state, points=u_data.points, title="head"),
        "fit": fit_figure(wells),
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # A name in a script that the font lacks is still in the tables.
        images = {name: plots.rendered(figure) for name, figure in figures.items()}
    for name, content in images.items():
        write_atomically(out / f"{name}.png", content)
    rows = [[None if value != value else value for value in row] for row in zip(*wells.values(), strict=True)]
    write_atomically(out / "wells.csv", _csv(list(wells), rows))
    try:
        workbook, vtk = _workbook(list(wells), rows), _vtk(site.aquifer.grid, cell_table(posterior))
    except OSError as error:
        raise unwritable(Path(tempfile.gettempdir()), error) from None
    write_atomically(out / "wells.xlsx", workbook)
    write_atomically(out / "fields.vtu", vtk)
    write_atomically(out / "report.html", report(site, posterior, wells, images))


def _csv(header: list[str], rows: list[list[Any]]) -> bytes:
    """An apostrophe goes before a name that a spreadsheet would run as a formula."""
    text = io.StringIO()
    guarded = [["'" * name.startswith(("=", "+", "-", "@")) + name, *rest] for name, *rest in rows]
    csv.writer(text).writerows([header, *guarded])
    # Excel needs a byte-order mark to see UTF-8, and other readers are better off without one.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")


def _workbook(header: list[str], rows: list[list[Any]]) -> bytes:
    """Unlike CSV, a workbook can say that a name such as 007 or 3-12 is text."""
    import openpyxl  # Slow to import.

    book, content = openpyxl.Workbook(), io.BytesIO()
    sheet = book.active
    sheet.append(header)
    for number, (name, *rest) in enumerate(rows, 2):
        sheet.append([re.sub(r"[\x00-\x1f]", " ", name), *rest])
        cell = sheet.cell(number, 1)
        cell.data_type, cell.number_format = "s", "@"
    book.save(content)
    return content.getvalue()


def _vtk(grid: Grid, columns: dict[str, Array]) -> bytes:
    fields = {name: [values] for name, values in columns.items() if name not in ("x", "y")}
    cells = [("quad" if grid.quadrilateral else "triangle", grid.cells)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fields.vtu"
        meshio.Mesh(np.pad(grid.points, [(0, 0), (0, 1)]), cells, cell_data=fields).write(path)
        return path.read_bytes()
