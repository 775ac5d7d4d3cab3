"""Inverts a site, and writes what a modeller takes away: tables, maps, figures and the report."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

import firedrake as fd

from rpickle_fd import InputError, InversionWarning, Posterior, SolveError, StorageError, invert, plots
from rpickle_fd.groundwater.checks.plausibility import no_flow_advice
from rpickle_fd.groundwater.report import figures
from rpickle_fd.groundwater.report.exports import as_csv, as_workbook, cell_columns, map_files
from rpickle_fd.groundwater.report.page import render_report
from rpickle_fd.groundwater.report.predictions import predict_at_wells, well_table
from rpickle_fd.groundwater.report.samples import SampleQuantities, evaluate_samples, value_table
from rpickle_fd.groundwater.report.terminology import in_site_terms
from rpickle_fd.groundwater.report.verdict import Verdict, judge_run
from rpickle_fd.groundwater.site.inverse_problem import SiteInversion
from rpickle_fd.groundwater.site.site import StudySite
from rpickle_fd.tools import Executor, cell_table, locked
from .outputs import recording_library_results, require_free_for_run, write_outputs


def run_site(site: StudySite, out: Path, samples: int) -> Verdict:
    """Invert ``site`` into the folder ``out``, or resume the run there. Collective over all ranks."""
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    inversion = SiteInversion(site, ensemble.comm)
    executor = Executor(inversion.model.comm, ensemble)
    executor.on_root(lambda: require_free_for_run(out, site.domain.inputs))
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
                seed=site.file.seed,
                method=site.file.method,
                method_options=None if site.file.moves is None else {"moves": site.file.moves},
                settings=inversion.settings,
                ensemble=ensemble,
                out=out,
            )
        of_samples = evaluate_samples(inversion, posterior)
        return executor.on_root(lambda: _write_results(site, posterior, of_samples, out))


@contextmanager
def errors_in_site_terms(site: StudySite) -> Iterator[None]:
    """Reword the errors that the library raises in this context, for a user of the command."""
    try:
        yield
    except SolveError:
        raise SolveError(
            f"{site.path}: no {site.field} could be found whose steady flow fits the wells. {no_flow_advice(site)}; "
            f"and that the errors under [wells] are not too small"
        ) from None
    except StorageError as error:
        raise StorageError(in_site_terms(str(error), site.field)) from None
    except InputError as error:
        raise InputError(f"{site.path}: {in_site_terms(str(error), site.field)}") from None


def _write_results(site: StudySite, posterior: Posterior, samples: SampleQuantities, out: Path) -> Verdict:
    """Write the results of an inversion into the folder ``out``, and return the verdict. For one rank."""
    grid, cells, budget = site.grid, cell_table(posterior), samples.budget.table()
    heads, logs = predict_at_wells(site, posterior, samples.cone_heads)
    wells = well_table(site, heads, logs)
    verdict = judge_run(site, posterior, heads, logs, cells, samples)
    head = "head" + site.wells.units.label(1)
    predicted = {head: heads, f"ln {site.field}": logs}
    at_vertices = None if grid.quadrilateral else posterior.state.at(grid.points).mean
    drawings = {
        "site.png": figures.site_figure(site),
        "parameter.png": figures.field_figure(site, cells["parameter_mean"], cells["parameter_std"]),
        "state.png": plots.maps(posterior.state, points=site.wells.points[site.heads.rows], title=head),
        "flow.png": figures.flow_figure(site, cells["state_mean"], at_vertices),
        "residuals.png": figures.residual_figure(site, heads.mean),
        "fit.png": figures.fit_figure(predicted),
        "held_out.png": figures.held_out_figure(predicted),
    }
    files = figures.render_figures(drawings) | map_files(site, cells, cell_columns(site, cells), wells, budget)
    files |= {"wells.csv": as_csv(wells), "wells.xlsx": as_workbook(wells), "budget.csv": as_csv(budget)}
    if site.uncertain:
        files["values.csv"] = as_csv(value_table(site.uncertain, samples.values))
    files["report.html"] = render_report(site, posterior, verdict, predicted, wells, samples, files).encode()
    write_outputs(out, files, site.domain.inputs)
    return verdict
