"""The flow for one given field, by which a modeller can check a site against a model that they trust."""

from pathlib import Path

import numpy as np
from mpi4py import MPI

from rpickle_fd import plots
from rpickle_fd.forward.spaces.cells import cell_operator
from rpickle_fd.forward.spaces.points import point_operator
from rpickle_fd.groundwater.aquifer.spatial_values import SpatialValue
from rpickle_fd.groundwater.checks.plausibility import no_flow_advice
from rpickle_fd.groundwater.formatting import number_text
from rpickle_fd.groundwater.inputs.text import decode_text, read_bytes
from rpickle_fd.groundwater.report.exports import as_csv, as_vtk, derived_columns, geopackage, packed
from rpickle_fd.groundwater.report.figures import flow_figure, ignore_missing_glyphs, residual_figure
from rpickle_fd.groundwater.report.misfits import dry_cells, heads_above_ground
from rpickle_fd.groundwater.report.predictions import FitStatistics, position_table
from rpickle_fd.groundwater.report.samples import WaterBudget, gross_flows
from rpickle_fd.groundwater.site.inverse_problem import pose_site
from rpickle_fd.groundwater.site.site import StudySite
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError, SolveError
from .outputs import write_outputs

MAX_MEGABYTES = 20


def read_field(site: StudySite, given: str, choice: dict[str, str], is_log: bool) -> Array:
    """The natural log in each cell, from a number, a list with a number for each cell, or a map of it."""
    cells, place = np.arange(len(site.aquifer.grid.cells)), f"--field {given}"

    def logs(values: Array, factor: float = 1.0) -> Array:
        if not is_log and (values <= 0).any():
            raise InputError(f"{place}: a {site.field} must be positive, not {np.nanmin(values):g}. Is it --log?")
        if is_log and (np.abs(values) > 50).any():
            raise InputError(f"{place}: {np.nanmax(np.abs(values)):g} cannot be the natural log of a {site.field}")
        return (values if is_log else np.log(values)) + np.log(factor)

    try:
        number = float(given)
    except ValueError:
        number = np.nan
    if "unit" in choice and (np.isfinite(number) or given.lower().endswith(".txt")):
        raise InputError(f"{place}: --unit is for a raster, a GIS file or a table. Give this in the site's units")
    if np.isfinite(number):
        return logs(np.full(len(cells), number))
    path = Path(given).absolute()
    if path.suffix.lower() == ".txt":
        return logs(_read_cell_values(site.domain.inputs.record(path), len(cells)))
    choice = choice | {"file": str(path)}
    return SpatialValue.read(site.domain, choice, place, site.field, converted=logs, is_log=is_log).over(cells)


def run_forward(site: StudySite, logs: Array, out: Path) -> list[str]:
    """Writes the results for the field with these ``logs``, and returns what there is to say. For one rank."""
    if (out / "checkpoint").exists():
        raise InputError(f"{out} holds an inversion, whose results would be overwritten: use another --out")
    inversion, grid = pose_site(site, MPI.COMM_SELF, variable=False), site.aquifer.grid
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
    x, y = site.domain.frame.from_plane(grid.centroids).T
    files = {
        "wells.csv": as_csv(wells),
        "budget.csv": as_csv(budget),
        "fields.csv": as_csv({"x": x, "y": y, **cells}),
        "fields.vtu": packed(lambda: as_vtk(grid, cells)),
    }
    if site.domain.is_mapped:
        files["results.gpkg"] = packed(lambda: geopackage(site, cells, wells, budget))
    with ignore_missing_glyphs():
        at_vertices = None if grid.quadrilateral else point_operator(space, grid.points) @ solution
        figures = {"flow": flow_figure(site, heads, at_vertices), "residuals": residual_figure(site, at_wells)}
        files |= {f"{name}.png": plots.rendered(each) for name, each in figures.items() if each is not None}
    write_outputs(out, files, site.domain.inputs)
    concerns = *dry_cells(site, heads), *heads_above_ground(site, heads, at_wells)
    return _budget_lines(site, budget, FitStatistics.between(at_wells, site.wells.head)) + [
        f"Warning: {each}" for each in concerns
    ]


def _read_cell_values(path: Path, count: int) -> Array:
    text = decode_text(path, read_bytes(path, MAX_MEGABYTES))[0]
    try:
        values = np.array([float(line) for line in text.split("\n") if line.strip() and not line.startswith("#")])
    except ValueError as error:
        raise InputError(f"{path}: each line must have one number: {error}") from None
    if len(values) != count or not np.isfinite(values).all():
        raise InputError(f"{path}: it has {np.isfinite(values).sum()} numbers, and the mesh {count} cells")
    return values


def _budget_lines(site: StudySite, budget: dict[str, Array], fit: FitStatistics | None) -> list[str]:
    units = site.wells.units
    rows: list[tuple[str, ...]] = [("", "in", "out", "net inflow")]
    rows += [
        (name, *(number_text(each, 4) for each in (a, b, net)))
        for name, net, a, b in zip(*budget.values(), strict=True)
    ]
    rows.append(("total", *(number_text(budget[name].sum(), 4) for name in ("gross_inflow", "gross_outflow")), ""))
    width = max(len(row[0]) for row in rows)
    lines = [f"Water budget{units.label(3, True)}:"]
    lines += [f"  {name:<{width}}{''.join(f'{cell:>12}' for cell in cells)}".rstrip() for name, *cells in rows]
    if fit is not None:
        count, mean, _, rms, scaled = fit.cells()
        lines.append(
            f"Modelled less measured heads{units.label(1)}, of {count}: mean error {mean}, RMS error {rms}"
            + (f", scaled RMS {scaled}." if scaled else ".")
        )
    return lines
