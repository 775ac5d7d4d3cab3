"""Drawings of a site and of the fit at its wells."""

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from ..arrays import Array
from ..plots import style_map
from .site import Site

#: With more wells than this their names would hide the map.
MAX_LABELS = 80


def site_figure(site: Site) -> Figure:
    grid, wells = site.aquifer.grid, site.wells
    figure = Figure(figsize=(10, 8), layout="constrained")
    axis = figure.subplots()
    axis.add_collection(
        PolyCollection(list(grid.points[grid.cells]), facecolors="#f7f7f2", edgecolors="0.8", linewidths=0.3)
    )
    outline = grid.edges[0][grid.edges[1][:, 1] < 0]
    axis.add_collection(LineCollection(list(grid.points[outline]), colors="0.25", linewidths=1, label="no flow"))
    for index, (label, edges) in enumerate(site.boundaries.items()):
        lines = list(grid.points[edges])
        axis.add_collection(
            LineCollection(lines, colors=f"C{index}", linewidths=3.5, label=" " + label.replace("$", r"\$"))
        )
    axis.plot(
        *wells.points[~np.isnan(wells.transmissivity)].T, "s", ms=8, mfc="none", mec="#b35806", label="transmissivity"
    )
    axis.plot(*wells.points[~np.isnan(wells.head)].T, "o", ms=3.5, color="#08306b", label="head")
    if site.pumping:
        axis.plot(*([pump[key] for pump in site.pumping] for key in "xy"), "v", ms=9, color="crimson", label="pumping")
    for name, point in zip(wells.names, wells.points, strict=True) if len(wells.names) <= MAX_LABELS else ():
        axis.annotate(name[:20], point, xytext=(4, 4), textcoords="offset points", fontsize=6, parse_math=False)
    style_map(axis, f"{len(grid.cells)} cells, {len(wells.names)} wells")
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def fit_figure(table: dict[str, Array]) -> Figure:
    """Predicted less measured values against the measured ones, with two posterior standard deviations."""
    figure = Figure(figsize=(11, 4), layout="constrained")
    for axis, name in zip(figure.subplots(1, 2), ("head", "log_transmissivity"), strict=True):
        measured, label = table[f"{name}_measured"], name.replace("_", "-")
        axis.errorbar(
            measured, table[f"{name}_predicted"] - measured, 2 * table[f"{name}_std"], fmt="o", ms=3, elinewidth=0.6
        )
        axis.axhline(0, color="black", linewidth=0.8)
        axis.set(xlabel=f"measured {label}", ylabel="predicted − measured", title=label)
    return figure
