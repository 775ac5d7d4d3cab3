"""Runs a site and writes what a modeller takes away: tables, files for ParaView and a GIS, figures and the report."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

import firedrake as fd

from rpickle_fd import plots
from rpickle_fd.groundwater.aquifer.uncertain_values import value_table
from rpickle_fd.groundwater.checks.plausibility import no_flow_advice
from rpickle_fd.groundwater.report.exports import as_csv, as_vtk, as_workbook, cell_columns, geopackage, packed
from rpickle_fd.groundwater.report.figures import (
    field_figure,
    fit_figure,
    flow_figure,
    held_out_figure,
    ignore_missing_glyphs,
    residual_figure,
    site_figure,
)
from rpickle_fd.groundwater.report.page import render_report
from rpickle_fd.groundwater.report.predictions import predict_at_wells, well_table
from rpickle_fd.groundwater.report.samples import SampleQuantities, evaluate_samples
from rpickle_fd.groundwater.report.terminology import about_stored_run, in_site_terms
from rpickle_fd.groundwater.report.verdict import Verdict, judge_run
from rpickle_fd.groundwater.site.inverse_problem import pose_site
from rpickle_fd.groundwater.site.site import StudySite
from rpickle_fd.inversion import invert
from rpickle_fd.posterior.posterior import Posterior
from rpickle_fd.runtime.errors import InputError, InversionWarning, SolveError, StorageError
from rpickle_fd.runtime.mpi.executor import Executor
from rpickle_fd.storage.run import locked
from rpickle_fd.storage.tables import cell_table
from .outputs import (
    RUN_RESULTS,
    recording_library_results,
    require_replaceable,
    require_unedited_library_results,
    write_outputs,
)


def run_site(site: StudySite, out: Path, samples: int) -> Verdict:
    """Invert ``site`` into the folder ``out``, or resume the run there. Collective over all ranks."""
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    inversion = pose_site(site, ensemble.comm)
    executor = Executor(inversion.model.comm, ensemble)
    executor.on_root(lambda: require_replaceable(out, RUN_RESULTS, site.domain.inputs))
    executor.on_root(lambda: require_unedited_library_results(out, site.domain.inputs))
    with locked(out, executor):
        recording = recording_library_results(out) if executor.comm.rank == 0 else nullcontext()
        with recording, errors_in_site_terms(site), warnings.catch_warnings():
            # The verdict tells of these too, in other words.
            warnings.filterwarnings("ignore", ".*(left out|take more moves)", InversionWarning)
            posterior = invert(
                inversion.model,
                *inversion.data,
                prior=inversion.prior,
                samples=samples,
                seed=site.seed,
                method=site.method,
                method_options=None if site.moves is None else {"moves": site.moves},
                settings=inversion.settings,
                ensemble=ensemble,
                out=out,
            )
        of_samples = evaluate_samples(inversion, posterior)
        return executor.on_root(lambda: _write_results(site, posterior, of_samples, out))


@contextmanager
def errors_in_site_terms(site: StudySite) -> Iterator[None]:
    try:
        yield
    except SolveError:
        raise SolveError(
            f"{site.path}: no {site.field} could be found whose steady flow fits the wells. {no_flow_advice(site)}; "
            f"and that the errors under [wells] are not too small"
        ) from None
    except StorageError as error:
        raise StorageError(about_stored_run(str(error), site.field)) from None
    except InputError as error:
        raise InputError(f"{site.path}: {in_site_terms(str(error), site.field)}") from None


def _write_results(site: StudySite, posterior: Posterior, samples: SampleQuantities, out: Path) -> Verdict:
    grid, cells, budget = site.aquifer.grid, cell_table(posterior), samples.budget.table()
    heads, logs = predict_at_wells(site, posterior, samples.cone_heads)
    wells = well_table(site, heads, logs)
    verdict = judge_run(site, posterior, heads, logs, cells, samples)
    head = "head" + site.wells.units.label(1)
    at_vertices = None if grid.quadrilateral else posterior.state.at(grid.points).mean
    with ignore_missing_glyphs():
        figures = {
            "site": site_figure(site),
            "parameter": field_figure(site, cells["parameter_mean"], cells["parameter_std"]),
            "state": plots.maps(posterior.state, points=site.wells.points[site.heads.rows], title=head),
            "flow": flow_figure(site, cells["state_mean"], at_vertices),
            "residuals": residual_figure(site, heads.mean),
            "fit": fit_figure({head: heads, f"ln {site.field}": logs}),
            "held_out": held_out_figure({head: heads, f"ln {site.field}": logs}),
        }
        images = {name: plots.rendered(figure) for name, figure in figures.items() if figure is not None}
    files = {f"{name}.png": content for name, content in images.items()}
    files |= {"wells.csv": as_csv(wells), "budget.csv": as_csv(budget)}
    if site.uncertain:
        files["values.csv"] = as_csv(value_table(site.uncertain, samples.values))
    files["wells.xlsx"] = packed(lambda: as_workbook(wells))
    files["fields.vtu"] = packed(lambda: as_vtk(grid, cells))
    if site.domain.is_mapped:
        files["results.gpkg"] = packed(lambda: geopackage(site, cell_columns(site, cells), wells, budget))
    files["report.html"] = render_report(site, posterior, verdict, (heads, logs), wells, samples, images).encode()
    write_outputs(out, files, site.domain.inputs)
    return verdict
