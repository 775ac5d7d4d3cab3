"""Runs a site and writes what a modeller takes away: tables, a VTK file, figures and the report."""

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import firedrake as fd

from .. import plots
from ..arrays import Array
from ..errors import InputError, InversionWarning, SolveError, StorageError
from ..files.archive import unwritable, write_atomically
from ..files.run import locked
from ..files.tables import cell_table
from ..inversion import invert
from ..posterior.posterior import Posterior
from .arguments import pose
from .plausibility import what_to_check
from .report.budget import Budget, water_budget
from .report.exports import as_csv, as_vtk, as_workbook
from .report.figures import fit_figure, flow_figure, held_out_figure, site_figure
from .report.page import report
from .report.predictions import predict, well_table
from .report.verdict import Verdict, judge
from .report.wording import in_plain_words
from .site import Site
from .uncertain import value_table


def run_site(site: Site, out: Path, samples: int) -> Verdict:
    """Invert ``site`` into the folder ``out``, or resume the run there. Collective over all ranks."""
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    posed = pose(site, ensemble.comm)
    team = posed.model.team(ensemble)
    with locked(out, team):
        with errors_in_plain_words(site), warnings.catch_warnings():
            # The verdict tells of these too, in other words.
            warnings.filterwarnings("ignore", ".*left out", InversionWarning)
            posterior = invert(
                posed.model,
                *posed.data,
                prior=posed.prior,
                samples=samples,
                seed=site.seed,
                settings=site.settings,
                ensemble=ensemble,
                out=out,
            )
        budget = water_budget(site.aquifer.stresses, posed.flow, posterior)
        values = value_table(site.uncertain, posed.value_samples(posterior)) if site.uncertain else {}
        return team.once(lambda: _write(site, posterior, budget, values, out))


@contextmanager
def errors_in_plain_words(site: Site) -> Iterator[None]:
    try:
        yield
    except SolveError:
        raise SolveError(
            f"{site.path}: no {site.field} could be found whose steady flow fits the wells. {what_to_check(site)}; and "
            "that the errors under [wells] are not too small"
        ) from None
    except StorageError as error:
        raise StorageError(in_plain_words(str(error), site.field)) from None
    except InputError as error:
        raise InputError(f"{site.path}: {in_plain_words(str(error), site.field)}") from None


@contextmanager
def any_script() -> Iterator[None]:
    """For drawing names in a script that the font lacks. They are still in the tables."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        yield


def _write(site: Site, posterior: Posterior, budget: Budget, values: dict[str, Array], out: Path) -> Verdict:
    (heads, logs), cells, points = predict(site, posterior), cell_table(posterior), site.wells.points
    wells, verdict = well_table(site, heads, logs), judge(site, posterior, heads, logs, cells["state_mean"])
    head, log = "head" + site.wells.units.label(1), f"natural log of {site.field}"
    with any_script():
        figures = {
            "site": site_figure(site),
            "parameter": plots.maps(posterior["parameter"], points=points[site.logs.rows], title=log),
            "state": plots.maps(posterior.state, points=points[site.heads.rows], title=head),
            "flow": flow_figure(site, posterior, cells["state_mean"]),
            "fit": fit_figure({head: heads, f"ln {site.field}": logs}),
            "held_out": held_out_figure({head: heads, f"ln {site.field}": logs}),
        }
        images = {name: plots.rendered(figure) for name, figure in figures.items() if figure is not None}
    for name, content in images.items():
        write_atomically(out / f"{name}.png", content)
    write_atomically(out / "wells.csv", as_csv(wells))
    write_atomically(out / "budget.csv", as_csv(budget.table()))
    if values:
        write_atomically(out / "values.csv", as_csv(values))
    try:
        workbook, vtk = as_workbook(wells), as_vtk(site.aquifer.grid, cells)
    except OSError as error:
        raise unwritable(Path(tempfile.gettempdir()), error) from None
    write_atomically(out / "wells.xlsx", workbook)
    write_atomically(out / "fields.vtu", vtk)
    write_atomically(out / "report.html", report(site, posterior, verdict, wells, budget, values, images))
    return verdict
