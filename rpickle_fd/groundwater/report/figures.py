"""Drawings of a site, of its flow, and of the predictions at its wells."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import CenteredNorm, LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from matplotlib.tri import Triangulation

from rpickle_fd.groundwater.formatting import number_text
from rpickle_fd.groundwater.grid import Grid
from rpickle_fd.groundwater.inputs.text import printable
from rpickle_fd.groundwater.site.site import StudySite
from rpickle_fd.groundwater.site.summary import stress_text
from rpickle_fd.groundwater.stresses import FixedHead, LeakyZone
from rpickle_fd.plots import figure_bytes, map_figure, style_map
from .predictions import Predictions

#: With more wells than this their names would hide the map.
MAX_LABELS = 80
#: The largest residuals are named on their map, each at another offset in case they are neighbours.
WORST = ((5, 7), (5, -13), (-55, 7))
#: About this many arrows show the flow.
ARROWS = 220
_LINE_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7f3c8d", "#999933")


def render_figures(figures: Mapping[str, Figure | None]) -> dict[str, bytes]:
    """Return the bytes of each figure that is not None, in the format that its file's name asks for."""
    with warnings.catch_warnings():
        # A name in a script that the font lacks is still in the tables.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        return {name: figure_bytes(figure, Path(name)) for name, figure in figures.items() if figure is not None}


def site_figure(site: StudySite) -> Figure:
    """Draw the mesh with its zones, stresses and wells."""
    grid, wells = site.grid, site.wells
    figure, axis = _new_map(grid)
    _add_cells(axis, grid, facecolors="#f7f7f2", edgecolors="0.8", linewidths=0.3)
    for index, (name, cells) in enumerate(site.zones.items()):
        _add_cells(axis, grid, cells, facecolors=f"C{(index + 2) % 10}", alpha=0.2, linewidths=0, label=_label(name))
    _draw_stresses(axis, site)

    _mark(axis, wells.points[site.logs.rows], site.field, marker="s", ms=8, mfc="none", mec="#b35806")
    _mark(axis, wells.points[site.heads.rows], "head", marker="o", ms=3.5, color="#08306b")
    _mark(
        axis, wells.points[site.logs.bounded], f"bound on the {site.field}", marker="D", ms=8, mfc="none", mec="#b35806"
    )
    _mark(axis, wells.points[site.heads.bounded], "bound on the head", marker="o", ms=4.5, mfc="white", mec="#08306b")
    _mark(axis, wells.points[~site.is_measured], "only predicted", marker="x", ms=5, color="0.3")
    for name, point in zip(wells.names, wells.points, strict=True) if len(wells.names) <= MAX_LABELS else ():
        axis.annotate(_label(name[:20]), point, xytext=(2, 4), textcoords="offset points", fontsize=6)
    style_map(axis, f"{len(grid.cells)} cells, {site.is_measured.sum()} measured wells")
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def field_figure(site: StudySite, logs: np.ndarray, deviations: np.ndarray) -> Figure:
    """Draw the field in its own units, and the factor that its 95% interval reaches either way."""
    figure, axes = map_figure(site.grid.points[site.grid.cells], 2)
    panels = {
        f"median {site.field}{site.field_unit}": (logs, "viridis"),
        "known to within a factor of": (2 * deviations, "magma"),
    }
    for axis, (title, (values, colours)) in zip(axes, panels.items(), strict=True):
        low, high = np.exp([values.min(), max(values.max(), values.min() + 0.01)])
        cells = _add_cells(axis, site.grid, array=np.exp(values), cmap=colours, norm=LogNorm(low, high))
        cells.set(edgecolor="face", linewidth=0.3)
        steps = (1.0,) if high > 1e3 * low else (1.0, 2.0, 5.0)
        ticks = LogLocator(subs=steps) if high > 8 * low else MaxNLocator(5)
        figure.colorbar(cells, ax=axis, ticks=ticks, format="%g").ax.yaxis.set_minor_formatter(NullFormatter())
        style_map(axis, title)
    axes[1].plot(*site.wells.points[site.logs.rows].T, "o", ms=3, mfc="white", mec="black", mew=0.5)
    return figure


def residual_figure(site: StudySite, heads: np.ndarray) -> Figure | None:
    """Map the modelled less the measured heads, if any. The marks point up or down, so that they print in grey."""
    rows, grid = site.heads.rows, site.grid
    if not rows.size:
        return None
    errors, points = (heads - site.heads.values)[rows], site.wells.points[rows]
    largest = np.abs(errors).max() or 1.0
    figure, axis = _new_map(grid)
    _draw_stresses(axis, site)
    style = {"cmap": "RdBu_r", "norm": CenteredNorm(0, largest), "edgecolors": "0.15", "linewidths": 0.6, "zorder": 3}
    for chosen, marker in ((errors >= 0, "^"), (errors < 0, "v")):
        sizes = 20 + 200 * np.abs(errors[chosen]) / largest
        marks = axis.scatter(*points[chosen].T, sizes, errors[chosen], marker=marker, **style)
    for k, offset in zip(np.argsort(-np.abs(errors)), WORST, strict=False):
        label = _label(f"{site.wells.names[rows[k]][:20]} {'+' * int(errors[k] > 0)}{number_text(errors[k])}")
        axis.annotate(label, points[k], xytext=offset, textcoords="offset points", fontsize=8)
    figure.colorbar(marks, ax=axis, label="modelled − measured head" + site.wells.units.label(1), shrink=0.8)
    style_map(axis, "residuals of the heads: ▲ modelled too high, ▼ too low")
    return figure


def flow_figure(site: StudySite, cell_heads: np.ndarray, vertex_heads: np.ndarray | None) -> Figure:
    """Draw contours of the head, and arrows down its gradient. Quadrilaterals have no ``vertex_heads``."""
    grid = site.grid
    if vertex_heads is None:
        heads = np.r_[_vertex_heads(site, cell_heads), cell_heads]
        corners, middles = grid.cells.ravel(), len(grid.points) + np.arange(len(grid.cells)).repeat(4)
        triangles = np.column_stack([corners, np.roll(grid.cells, -1, axis=1).ravel(), middles])
        nodes = np.vstack([grid.points, grid.centroids])
    else:
        heads, nodes, triangles = vertex_heads, grid.points, grid.cells
    mesh = Triangulation(nodes[:, 0], nodes[:, 1], triangles)
    figure, axis = _new_map(grid)
    levels = MaxNLocator(20, steps=[1, 2, 2.5, 5, 10]).tick_values(heads.min(), heads.max())
    filled = axis.tricontourf(mesh, heads, levels, cmap="YlGnBu", alpha=0.55)
    axis.clabel(axis.tricontour(mesh, heads, levels, colors="0.3", linewidths=0.6), fontsize=8, fmt="%g")
    figure.colorbar(filled, ax=axis, label="head" + site.wells.units.label(1), format="%g", shrink=0.8)
    points, downhill = _flow_directions(grid, mesh, heads)
    axis.quiver(*points.T, *downhill.T, angles="xy", pivot="mid", scale=48, width=0.0022, color="0.15")
    _draw_stresses(axis, site)
    _mark(axis, site.wells.points[site.heads.rows], "measured head", marker="o", ms=4, mfc="white", mec="black")
    style_map(axis, "head and direction of flow")
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def fit_figure(predicted: Mapping[str, Predictions]) -> Figure:
    """Plot predicted less measured values against the measured ones, with two predictive standard deviations."""
    shown = {
        name: each for name, each in predicted.items() if not np.isnan(np.c_[each.measured, each.bounds]).all()
    } or predicted
    figure = Figure(figsize=(5.5 * len(shown), 4), layout="constrained")
    for axis, (name, each) in zip(figure.subplots(1, len(shown), squeeze=False)[0], shown.items(), strict=True):
        _draw_errors(axis, each.measured, each.mean - each.measured, each.predictive_std)
        _draw_bounds(axis, each)
        axis.axhline(0, color="black", linewidth=0.8)
        axis.set(xlabel=f"measured {name}", ylabel="predicted − measured", title=name)
    return figure


def held_out_figure(predicted: Mapping[str, Predictions]) -> Figure | None:
    """Plot the held-out predictions, if any, against the measurements.

    Their errors are plotted below, since a wide range of values would hide them.
    """
    shown = {name: each for name, each in predicted.items() if each.scores.size}
    if not shown:
        return None
    figure = Figure(figsize=(5.5 * len(shown), 7), layout="constrained")
    axes = figure.subplots(2, len(shown), squeeze=False, sharex="col", height_ratios=(3, 2))
    for (top, bottom), (name, each) in zip(axes.T, shown.items(), strict=True):
        errors, middle = each.held_out - each.measured, float(np.nanmean(each.measured))
        _draw_errors(top, each.measured, errors, each.held_out_std, each.measured)
        _draw_errors(bottom, each.measured, errors, each.held_out_std)
        top.axline((middle, middle), slope=1, color="black", linewidth=0.8)
        bottom.axhline(0, color="black", linewidth=0.8)
        inside = f"{each.inside} of {len(each.scores)} inside their 95% intervals"
        top.set(ylabel="predicted without it", title=f"{name}: {inside}")
        bottom.set(xlabel=f"measured {name}", ylabel="predicted − measured")
    return figure


def _draw_bounds(axis: Any, predicted: Predictions) -> None:
    """Plot how far the predictions are beyond their bounds, against the nearest values that keep to those."""
    excess, is_broken = predicted.excess, predicted.breaks_bound
    is_kept = ~np.isnan(excess) & ~is_broken
    for rows, colour, label in ((is_kept, "0.3", "bound, kept"), (is_broken, "#d55e00", "bound, broken")):
        if rows.any():
            style = {"fmt": "s", "ms": 5, "color": colour, "mfc": "white", "elinewidth": 0.6, "label": label}
            axis.errorbar((predicted.mean - excess)[rows], excess[rows], 2 * predicted.predictive_std[rows], **style)
            axis.legend(fontsize=8)


def _draw_errors(
    axis: Any, measured: np.ndarray, errors: np.ndarray, deviations: np.ndarray, origin: np.ndarray | float = 0.0
) -> None:
    """Plot ``origin + errors`` with bars of two ``deviations``, and mark the points whose bars miss."""
    missed = np.abs(errors) > 2 * deviations
    for rows, style in ((~missed, {"fmt": "o", "color": "#0072b2"}), (missed, {"fmt": "D", "color": "#d55e00"})):
        axis.errorbar(measured[rows], (origin + errors)[rows], 2 * deviations[rows], ms=3, elinewidth=0.6, **style)
    axis.ticklabel_format(useOffset=False)


def _new_map(grid: Grid) -> tuple[Figure, Any]:
    """Return a figure in the proportions of the grid, and its axes."""
    width, height = np.ptp(grid.points, axis=0)
    figure = Figure(figsize=(10, float(np.clip(8.5 * height / width, 2, 8)) + 1.5), layout="constrained")
    return figure, figure.subplots()


def _draw_stresses(axis: Any, site: StudySite) -> None:
    """Draw the site's leaky zones, boundaries and pumping wells."""
    grid = site.grid
    for zone in (each for each in site.aquifer.stresses if isinstance(each, LeakyZone)):
        part, label = grid.part(zone.cells), _label(f"{zone.name}: {stress_text(zone)}")
        _add_edges(axis, part, part.edges[0][part.outer], label, colors="#008b8b", linewidths=1.8, linestyles=":")
    closed = grid.outer.copy()
    for index, boundary in enumerate(site.boundaries):
        closed[grid.edge_numbers(boundary.edges)] = False
        colour, label = _LINE_COLOURS[index % len(_LINE_COLOURS)], _label(f"{boundary.name}: {stress_text(boundary)}")
        _add_edges(axis, grid, boundary.edges, label, colors=colour, linewidths=3.5)
    if closed.any():
        _add_edges(axis, grid, grid.edges[0][closed], "no flow", colors="0.25", linewidths=1)
    pumps = np.array([pump.point for pump in site.pumps.values()])
    _mark(axis, pumps, "pumping", marker="*", ms=11, color="crimson")
    axis.use_sticky_edges = False
    axis.margins(0.02)


def _mark(axis: Any, points: np.ndarray, label: str, **style: Any) -> None:
    """Plot the ``points`` as one entry of the legend, if there are any."""
    if len(points):
        axis.plot(*points.T, linestyle="", label=label, **style)


def _label(name: str) -> str:
    """Return a name that Matplotlib shows as it is. It would hide one that starts with _, and typeset one with $."""
    return " " + printable(name).replace("$", r"\$")


def _add_cells(axis: Any, grid: Grid, cells: Any = slice(None), **style: Any) -> PolyCollection:
    """Draw some cells of the grid, or all of them."""
    return axis.add_collection(PolyCollection(list(grid.points[grid.cells[cells]]), **style))


def _add_edges(axis: Any, grid: Grid, edges: np.ndarray, label: str, **style: Any) -> None:
    """Draw the ``edges``, which are pairs of vertices, as one entry of the legend."""
    axis.add_collection(LineCollection(list(grid.points[edges]), label=label, **style))


def _vertex_heads(site: StudySite, cell_heads: np.ndarray) -> np.ndarray:
    """Return heads at the vertices of quadrilaterals, for contours.

    They are the fixed heads where there are any. Elsewhere they are the mean over the cells around, each extended along
    its own slope.
    """
    grid = site.grid
    pairs = grid.edges[1][~grid.outer]
    steps, rises = np.diff(grid.centroids[pairs], axis=1)[:, 0], np.diff(cell_heads[pairs], axis=1)
    normal, right = np.zeros((len(cell_heads), 2, 2)), np.zeros((len(cell_heads), 2, 1))
    for side in pairs.T:  # Least squares over each cell's neighbours.
        np.add.at(normal, side, steps[:, :, None] * steps[:, None])
        np.add.at(right, side, (steps * rises)[..., None])
    slopes = np.linalg.pinv(normal, 1e-3) @ right
    corners = cell_heads[:, None] + ((grid.points[grid.cells] - grid.centroids[:, None]) @ slopes)[..., 0]
    heads = np.bincount(grid.cells.ravel(), corners.ravel()) / np.bincount(grid.cells.ravel())
    for boundary in site.boundaries:
        if isinstance(boundary, FixedHead) and all(each.stress is not boundary for each in site.uncertain):
            heads[boundary.edges] = boundary.head
    return heads


def _flow_directions(grid: Grid, mesh: Triangulation, heads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the points of a lattice that are in the aquifer, and a unit vector down the gradient at each."""
    corners, values = np.column_stack([mesh.x, mesh.y])[mesh.triangles], heads[mesh.triangles]
    sides, rises = corners[:, 1:] - corners[:, :1], values[:, 1:] - values[:, :1]
    slopes = (np.linalg.pinv(sides) @ rises[..., None])[..., 0] * np.abs(np.linalg.det(sides))[:, None]
    slopes = slopes.reshape(len(grid.cells), -1, 2).sum(axis=1)
    step = max(np.sqrt(grid.areas.sum() / ARROWS), np.ptp(grid.points, axis=0).max() / 32)
    low, high = grid.points.min(axis=0), grid.points.max(axis=0)
    counts = np.maximum(np.round((high - low) / step), 1).astype(int)
    axes = [low[k] + (high - low)[k] * (np.arange(counts[k]) + 0.5) / counts[k] for k in (0, 1)]
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    cells = grid.containing(points)
    sizes = np.linalg.norm(slopes[cells], axis=1)
    drawn = (cells >= 0) & (sizes > 0)
    return points[drawn], -slopes[cells[drawn]] / sizes[drawn, None]
