"""The flow for one given field, by which a modeller can check a site against a model that they trust."""

from pathlib import Path

import numpy as np
from mpi4py import MPI

from rpickle_fd import InputError, SolveError
from rpickle_fd.groundwater.aquifer.spatial_values import SpatialValue
from rpickle_fd.groundwater.checks.plausibility import no_flow_advice
from rpickle_fd.groundwater.formatting import count_text, number_text
from rpickle_fd.groundwater.inputs.schema import ValueFile
from rpickle_fd.groundwater.inputs.text import decode_text, read_bytes
from rpickle_fd.groundwater.report.exports import as_csv, derived_columns, map_files
from rpickle_fd.groundwater.report.figures import flow_figure, render_figures, residual_figure
from rpickle_fd.groundwater.report.misfits import dry_cells, heads_above_ground
from rpickle_fd.groundwater.report.predictions import FitStatistics, bound_columns, bound_excess, position_table
from rpickle_fd.groundwater.report.samples import WaterBudget, gross_flows
from rpickle_fd.groundwater.site.inverse_problem import SiteInversion
from rpickle_fd.groundwater.site.site import StudySite
from rpickle_fd.tools import cell_operator, point_operator
from .outputs import write_outputs

MAX_MEGABYTES = 20


def read_field(site: StudySite, given: ValueFile, is_log: bool) -> np.ndarray:
    """Return the natural log of the field in each cell.

    ``given.file`` is the argument of ``--field``: a number, a ``.txt`` file with a number for each cell, or a map.
    """
    cells, place = np.arange(len(site.grid.cells)), f"--field {given.file}"

    def logs(values: np.ndarray, factor: float = 1.0) -> np.ndarray:
        if not is_log and (values <= 0).any():
            raise InputError(f"{place}: a {site.field} must be positive, not {np.nanmin(values):g}. Is it --log?")
        if is_log and (np.abs(values) > 50).any():
            raise InputError(f"{place}: {np.nanmax(np.abs(values)):g} cannot be the natural log of a {site.field}")
        return (values if is_log else np.log(values)) + np.log(factor)

    try:
        number = float(given.file)
    except ValueError:
        number = np.nan
    if given.unit and (np.isfinite(number) or given.file.lower().endswith(".txt")):
        raise InputError(f"{place}: --unit is for a raster, a GIS file or a table. Give this in the site's units")
    if np.isfinite(number):
        return logs(np.full(len(cells), number))
    path = Path(given.file).absolute()
    if path.suffix.lower() == ".txt":
        return logs(_read_cell_values(site.domain.inputs.record(path), len(cells)))
    choice = given.model_copy(update={"file": str(path)})
    return SpatialValue.read(site.domain, choice, place, site.field, converted=logs, is_log=is_log).over(cells)


def run_forward(site: StudySite, logs: np.ndarray, out: Path) -> list[str]:
    """Write the results for the field with these ``logs``, and return the lines to print. For one rank."""
    if (out / "checkpoint").exists():
        raise InputError(f"{out} holds an inversion, whose results would be overwritten: use another --out")
    inversion, grid = SiteInversion(site, MPI.COMM_SELF, variable=False), site.grid
    try:
        solution = inversion.model.solve(logs[inversion.cells])
    except SolveError:
        raise SolveError(f"{site.path}: no steady flow was found for this field. {no_flow_advice(site)}") from None
    inversion.move_to(logs[inversion.cells], solution)
    space, stresses = inversion.model.state_space, site.aquifer.stresses
    heads = cell_operator(space) @ solution
    at_wells = inversion.heads_at_wells() if site.wells.names else np.empty(0)
    flows = WaterBudget(stresses, *gross_flows(stresses, inversion.flow)()[:, None]).table()

    budget = {"name": flows["name"], "inflow": flows["inflow_mean"]}
    budget |= {name: flows[name] for name in ("gross_inflow", "gross_outflow")}
    cells = {"head": heads, site.field: np.exp(logs), **derived_columns(site, logs, heads)}
    wells = position_table(site) | {"head_measured": site.wells.head, "head_predicted": at_wells}
    wells["head_residual"] = at_wells - site.wells.head
    excess = bound_excess(at_wells, site.heads.bounds)
    wells |= bound_columns("head", site.heads.bounds) | {"head_beyond_bound": excess}
    x, y = site.domain.frame.from_plane(grid.centroids).T
    at_vertices = None if grid.quadrilateral else point_operator(space, grid.points) @ solution
    figures = {"flow.png": flow_figure(site, heads, at_vertices), "residuals.png": residual_figure(site, at_wells)}
    files = {"wells.csv": as_csv(wells), "budget.csv": as_csv(budget), "fields.csv": as_csv({"x": x, "y": y, **cells})}
    files |= map_files(site, cells, cells, wells, budget) | render_figures(figures)
    write_outputs(out, files, site.domain.inputs)
    warnings = [f"Warning: {each}" for each in dry_cells(site, heads) + heads_above_ground(site, heads, at_wells)]
    lines = _budget_lines(site, budget, FitStatistics.between(at_wells, site.wells.head))
    if count := site.heads.bounded.size:
        lines.append(f"The heads keep to their bounds at {np.sum(excess == 0)} of {count_text(count, 'well')}.")
    return lines + warnings


def _read_cell_values(path: Path, count: int) -> np.ndarray:
    """Read a text file that has a line with one number for each of ``count`` cells."""
    text = decode_text(path, read_bytes(path, MAX_MEGABYTES))[0]
    try:
        values = np.array([float(line) for line in text.split("\n") if line.strip() and not line.startswith("#")])
    except ValueError as error:
        raise InputError(f"{path}: each line must have one number: {error}") from None
    if len(values) != count or not np.isfinite(values).all():
        raise InputError(f"{path}: it has {np.isfinite(values).sum()} numbers, and the mesh {count} cells")
    return values


def _budget_lines(site: StudySite, budget: dict[str, np.ndarray], fit: FitStatistics | None) -> list[str]:
    """Return the water budget as a table in plain text, and a line on the ``fit`` of the heads."""
    units = site.wells.units
    rows: list[tuple[str, ...]] = [("", "in", "out", "net inflow")]
    for name, net, entering, leaving in zip(*budget.values(), strict=True):
        rows.append((name, *(number_text(each, 4) for each in (entering, leaving, net))))
    rows.append(("total", *(number_text(budget[name].sum(), 4) for name in ("gross_inflow", "gross_outflow")), ""))
    width = max(len(row[0]) for row in rows)
    lines = [f"Water budget{units.label(3, True)}:"]
    lines += [f"  {name:<{width}}{''.join(f'{cell:>12}' for cell in cells)}".rstrip() for name, *cells in rows]
    if fit is not None:
        count, mean, _, rms, scaled = fit.cells()
        errors = f"mean error {mean}, RMS error {rms}" + f", scaled RMS {scaled}" * bool(scaled)
        lines.append(f"Modelled less measured heads{units.label(1)}, of {count}: {errors}.")
    return lines
