"""Figures. Each function returns a matplotlib ``Figure`` and needs no display; :func:`save` writes one."""

import io
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from pyadjoint import no_annotations
from scipy.stats import binom, gaussian_kde

from .forward.spaces.cells import cell_centroids, cell_operator, input_numbers
from .forward.spaces.space import Space
from .posterior.diagnostics.calibration import Calibration
from .posterior.field import FieldPosterior
from .posterior.history import History
from .posterior.metrics import running_statistics
from .posterior.posterior import Posterior
from .runtime.arrays import Array
from .runtime.errors import InputError
from .runtime.files.atomic import write_atomically
from .runtime.mpi.executor import Executor

__all__ = [
    "convergence",
    "densities",
    "fields",
    "figure_bytes",
    "map_figure",
    "maps",
    "numbers",
    "ranks",
    "save",
    "series",
    "spectrum",
    "style_map",
]

#: The colours of a map that says no or yes.
NO_AND_YES = ("#d55e00", "#cfe3f1")
RANK_BINS = 8


class _NotebookFigure(Figure):
    """A figure that shows itself in a notebook, as a plain ``Figure`` does only once pyplot has been started."""

    def _repr_png_(self) -> bytes:
        return figure_bytes(self)


def save(figure: Figure, path: Path | str, comm: Any = fd.COMM_WORLD) -> None:
    """Write a figure to a file, from the first rank only.

    Args:
        figure: any matplotlib ``Figure``.
        path: the file. Its suffix names the format, such as ``.png``, ``.pdf`` or ``.svg``.
        comm: the communicator over which the call is collective.

    Raises:
        InputError: if matplotlib cannot write that format.

    Example:
        >>> rp.plots.save(rp.plots.maps(posterior.parameter), "parameter.png")
    """
    Executor(comm).on_root(lambda: write_atomically(Path(path), figure_bytes(figure, Path(path))))


def figure_bytes(figure: Figure, path: Path | None = None) -> bytes:
    """Return the bytes of ``figure`` in the format that the suffix of ``path`` names, or else as PNG.

    Args:
        figure: a Matplotlib figure.
        path: a file name, of which only the suffix counts.

    Example:
        >>> png = rp.plots.figure_bytes(rp.plots.maps(posterior.parameter))
    """
    kind = (path.suffix[1:].lower() if path else "") or "png"
    if kind not in figure.canvas.get_supported_filetypes():
        raise InputError(f"{path}: a figure cannot be saved as .{kind}: end its name with .png, .pdf or .svg")
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=110, bbox_inches="tight")
    return buffer.getvalue()


def maps(
    field: FieldPosterior,
    truth: Any = None,
    *,
    points: Array | None = None,
    title: str | None = None,
    component: int = 0,
) -> Figure:
    """Draw maps of a field's posterior mean and standard deviation, on a plane mesh. Collective.

    Values are those at the cells' middles, or dots at the points of a ``VertexOnlyMesh``.

    Args:
        field: the posterior of one field, such as ``posterior.parameter``.
        truth: a Function or a UFL expression. With it, the error and the coverage are drawn too.
        points: positions to mark on the standard deviation, such as those of the observations.
        title: the figure's title, by default the field's name.
        component: the component to draw, if the field has several.

    Returns:
        The matplotlib ``Figure``.

    Raises:
        InputError: if the unknown is one number, or the mesh is not plane.

    Example:
        >>> figure = rp.plots.maps(posterior.parameter, truth, points=heads.points)
    """
    if field.space.scalar:
        raise InputError(f"'{field.name}' is one number and has no map: use plots.numbers")
    polygons = cell_polygons(field.space)
    operator = cell_operator(field.space)
    operator = operator[component :: operator.shape[0] // len(polygons)]
    values = field.statistics_of(operator)
    panels = [("posterior mean", values.mean, "viridis"), ("posterior standard deviation", values.std, "magma")]
    if truth is not None:
        error = np.abs(values.mean - operator @ field.space.values_of(truth, "the truth"))
        # A cell that was measured exactly has neither error nor spread, and counts as covered.
        covered = error <= 2 * values.std + 1e-3 * values.std.max()
        panels.insert(1, ("error of the mean", error, "magma"))
        panels.append(("truth within 2 standard deviations", covered, "coverage"))
    figure, axes = map_figure(polygons, len(panels))
    for axis, (name, data, colours) in zip(axes, panels, strict=True):
        draw_cells(axis, polygons, data, name, colours)
        if points is not None and "deviation" in name and colours != "coverage":
            axis.plot(*np.asarray(points).T, "o", ms=3, mfc="white", mec="black", mew=0.5)
    figure.suptitle(title or field.name)
    return figure


def fields(functions: Mapping[str, fd.Function]) -> Figure:
    """Draw a map of each of some Functions. Collective.

    Args:
        functions: scalar Functions on one plane mesh, by their titles.

    Returns:
        The matplotlib ``Figure``.

    Raises:
        InputError: if the mesh is not plane.

    Example:
        >>> figure = rp.plots.fields({"truth": truth, "a sample": posterior.parameter.samples[0]})
    """
    spaces = [Space(function.function_space()) for function in functions.values()]
    polygons = cell_polygons(spaces[0])
    figure, axes = map_figure(polygons, len(functions))
    for axis, space, (name, function) in zip(axes, spaces, functions.items(), strict=True):
        draw_cells(axis, polygons, cell_operator(space) @ space.gather(function), name, "viridis")
    return figure


def map_figure(polygons: Array, panels: int) -> tuple[Figure, list[Axes]]:
    """Return a figure and the axes of that many ``panels``, in two columns and sized for the cells' ``polygons``.

    Args:
        polygons: the corners of each cell, with the axes (cell, corner, coordinate).
        panels: the number of maps.

    Example:
        >>> figure, axes = rp.plots.map_figure(polygons, 2)
    """
    width, height = np.ptp(polygons.reshape(-1, 2), axis=0)
    columns, rows = min(panels, 2), (panels + 1) // 2
    map_height = float(np.clip(4.3 * height / width, 1.5, 5.5)) if width else 5.5
    figure = _NotebookFigure(figsize=(11.0, rows * (map_height + 0.7) + 0.3), layout="compressed")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(panels)]


def draw_cells(axis: Any, polygons: Any, values: Array, title: str, colours: str) -> None:
    """Draw ``values`` on the cells' ``polygons``, with a colour bar. ``colours`` is a colour map or "coverage"."""
    if len(polygons[0]) == 1:
        area = np.clip(10_000 / len(polygons), 2, 40)
        cells = axis.scatter(*polygons[:, 0].T, s=area, c=values.astype(float), linewidths=0)
    else:
        cells = PolyCollection(polygons, array=values.astype(float), edgecolors="face", linewidths=0.3)
        axis.add_collection(cells)
    if colours == "coverage":
        cells.set(cmap=ListedColormap(NO_AND_YES), clim=(0, 1))
        axis.figure.colorbar(cells, ax=axis, ticks=[0.25, 0.75]).set_ticklabels(["no", "yes"])
    else:
        cells.set_cmap(colours)
        # A few extreme errors or deviations would leave the rest of their map black.
        top = np.quantile(values, 0.97)
        clipped = colours == "magma" and values.max() > 1.5 * top > 0
        if clipped:
            cells.set_clim(0, top)
        axis.figure.colorbar(cells, ax=axis, extend="max" if clipped else "neither")
    style_map(axis, title)


def style_map(axis: Axes, title: str) -> None:
    """Give a map its ``title``, equal scales and plain ticks.

    Args:
        axis: the map's Matplotlib axes.
        title: the text above it.

    Example:
        >>> rp.plots.style_map(axes[0], "head")
    """
    axis.autoscale_view()
    axis.set(title=title, aspect="equal")
    axis.ticklabel_format(useOffset=False, scilimits=(-4, 9))
    axis.xaxis.set_major_locator(MaxNLocator(4))
    axis.tick_params(labelsize=8)


@no_annotations
def cell_polygons(space: Space) -> Array:
    """Return the corners of each cell, in order around it, in the input's cell order. A cloud's point is one corner."""
    mesh = space.mesh
    if mesh.geometric_dimension != 2 or mesh.topological_dimension not in (0, 2):
        raise InputError("maps need a plane mesh: write the fields with VTKFile instead")
    if space.on_cloud:
        return cell_centroids(space)[:, None]
    corners = fd.SpatialCoordinate(mesh)
    family, count = ("DG", 3) if mesh.ufl_cell().is_simplex else ("DQ", 4)
    broken = fd.Function(fd.VectorFunctionSpace(mesh, family, 1, variant="equispaced")).interpolate(corners)
    if mesh.extruded:
        local = broken.dat.data_ro.reshape(-1, count, 2)
    else:
        local = np.empty((mesh.cell_set.size, count, 2))
        numbers = fd.FunctionSpace(mesh, "DG", 0).cell_node_list[: len(local), 0]
        local[numbers] = broken.dat.data_ro_with_halos[broken.function_space().cell_node_list[: len(local)]]
    around = [0, 1, 2] if count == 3 else [0, 1, 3, 2]
    return space.concatenated(local[:, around])[np.argsort(input_numbers(space))]


def densities(posteriors: Mapping[str, Posterior], coefficients: Sequence[int] = (0, 1, 2)) -> Figure:
    """Draw the marginal and joint densities of some coefficients, with the first posterior's MAP marked.

    Args:
        posteriors: the posteriors to overlay, by their labels.
        coefficients: the indices of the coefficients in ζ.

    Returns:
        The matplotlib ``Figure``.

    Example:
        >>> figure = rp.plots.densities({"corrected": posterior, "NUTS": reference}, coefficients=[0, 1])
    """
    count = len(coefficients)
    figure = _NotebookFigure(figsize=(2.5 * count + 1, 2.5 * count + 0.5), layout="constrained")
    first = next(iter(posteriors.values()))
    mode = first.estimate.coefficients[list(coefficients)]
    samples = [each.coefficients[:, list(coefficients)] for each in posteriors.values()]
    low, high = np.quantile(np.vstack(samples), [0.001, 0.999], axis=0)
    grids = np.linspace(low - 0.15 * (high - low), high + 0.15 * (high - low), 50).T
    for row, column, axis in _triangle(figure, [_symbol(first, index) for index in coefficients]):
        for index, values in enumerate(samples):
            if len(np.unique(values[:, row])) < 4:  # A chain that never moved has no density.
                continue
            if row == column:
                axis.plot(grids[row], gaussian_kde(values[:, row])(grids[row]), color=f"C{index}")
            else:
                x, y = np.meshgrid(grids[column], grids[row])
                density = gaussian_kde(values[:, [column, row]].T)([x.ravel(), y.ravel()]).reshape(x.shape)
                levels = density.max() * np.array([0.05, 0.3, 0.7])
                axis.contour(x, y, density, levels, colors=f"C{index}", linewidths=1)
        if row == column:
            axis.axvline(mode[row], color="black", linewidth=1)
            axis.set_yticks([])
        else:
            axis.plot(mode[column], mode[row], "kx")
    handles = [Line2D([], [], color=f"C{index}", label=name) for index, name in enumerate(posteriors)]
    figure.legend(handles=[*handles, Line2D([], [], color="black", marker="x", label="MAP")], loc="upper right")
    return figure


def convergence(posteriors: Mapping[str, Posterior], coefficients: Sequence[int] = (0,)) -> Figure:
    """Draw the running mean and standard deviation of coefficients, over their final values, against the sample count.

    Args:
        posteriors: the posteriors to overlay, by their labels.
        coefficients: the indices of the coefficients in ζ.

    Returns:
        The matplotlib ``Figure``.

    Example:
        >>> figure = rp.plots.convergence({"corrected": posterior})
    """
    figure = _NotebookFigure(figsize=(10, 3.2 * len(coefficients)), layout="constrained")
    for pair, index in zip(figure.subplots(len(coefficients), 2, squeeze=False), coefficients, strict=True):
        for name, posterior in posteriors.items():
            statistics = running_statistics(posterior.coefficients[:, index])
            for axis, values, label in zip(pair, statistics, ("mean", "standard deviation"), strict=True):
                sizes = np.arange(1, len(values) + 1)[min(9, len(values) // 2) :]
                axis.semilogx(sizes, np.abs(values / values[-1])[sizes - 1], label=name, linewidth=1)
                axis.set(xlabel="ensemble size", ylabel="ratio to the final value")
                axis.set_title(f"{label} of {_symbol(posterior, index)}")
    figure.axes[0].legend()
    return figure


def numbers(posterior: Posterior, truths: Mapping[str, float] | None = None) -> Figure:
    """Draw a histogram of each unknown number, and a scatter plot of each pair.

    Args:
        posterior: a posterior with unknown numbers.
        truths: values to mark, by the unknowns' names.

    Returns:
        The matplotlib ``Figure``.

    Raises:
        InputError: if no unknown is a number.

    Example:
        >>> figure = rp.plots.numbers(posterior, {"rate": 2.0})
    """
    fields = [field for field in posterior.fields.values() if field.space.scalar]
    if not fields:
        raise InputError("the posterior has no unknown numbers")
    samples = [field.field_map.field(field.coefficients)[:, 0] for field in fields]
    marks = [(truths or {}).get(field.name, np.nan) for field in fields]
    figure = _NotebookFigure(figsize=(2.6 * len(fields) + 0.8, 2.4 * len(fields) + 0.4), layout="constrained")
    for row, column, axis in _triangle(figure, [field.name for field in fields]):
        if row == column:
            axis.hist(samples[row], bins="auto")
            axis.set_yticks([])
        else:
            axis.plot(samples[column], samples[row], ".", ms=4)
            axis.axhline(marks[row], color="black", linewidth=1)
        axis.axvline(marks[column], color="black", linewidth=1)
    return figure


def series(state: History, points: Array, times: Array | None = None, *, component: int = 0) -> Figure:
    """Draw a state over time at some points, with a band of two standard deviations. Collective.

    Args:
        state: the posterior of a state that changes, such as ``posterior.state``.
        points: the coordinates, with a row for each point.
        times: the times to draw, by default those of the model's steps. Later ones are a forecast.
        component: the component to draw, if the state has several.

    Returns:
        The matplotlib ``Figure``.

    Raises:
        InputError: if the state does not change in time.

    Example:
        >>> figure = rp.plots.series(posterior.state, [(0.5, 0.5)])
    """
    if not isinstance(state, History):
        raise InputError("a series needs the state of an Evolution, or of a Simulation with times")
    where = np.asarray(points, dtype=float).reshape(-1, state.space.points.shape[1])
    times = state.times if times is None else np.asarray(times, dtype=float)
    values = state.at(np.repeat(where, len(times), axis=0), np.tile(times, len(where)))
    means, stds = (part.reshape(len(where), len(times), -1)[..., component] for part in (values.mean, values.std))
    figure = _NotebookFigure(figsize=(7.5, 4.2), layout="constrained")
    axis = figure.subplots()
    for point, mean, std in zip(where, means, stds, strict=True):
        (line,) = axis.plot(times, mean, label="(" + ", ".join(f"{value:.4g}" for value in point) + ")")
        axis.fill_between(times, mean - 2 * std, mean + 2 * std, color=line.get_color(), alpha=0.25, linewidth=0)
    if times.max() > state.times[-1]:
        axis.axvline(state.times[-1], color="black", linestyle="--", linewidth=1, label="start of the forecast")
    axis.set(xlabel="time", ylabel=state.name)
    axis.legend(fontsize=8)
    return figure


def ranks(calibration: Calibration, names: Sequence[str] | None = None) -> Figure:
    """Draw a histogram of the ranks for each value of the quantity, with the band that holds 99% of uniform counts.

    A slope is a bias, a U shows samples that spread too little, and a hump shows samples that spread too much. The
    p-value also weighs the ranks nearest to 0 and 1, so it can be small while every bar is inside the band.

    Args:
        calibration: the result of :func:`check_calibration`.
        names: a title for each value of the quantity.

    Returns:
        The matplotlib ``Figure``.

    Raises:
        InputError: if ``calibration`` is something else, or there are not as many names as values.

    Example:
        >>> figure = rp.plots.ranks(calibration, ["the mean of y"])
    """
    if not isinstance(calibration, Calibration):
        raise InputError(f"plots.ranks takes the result of check_calibration, not a {type(calibration).__name__}")
    names = [names] if isinstance(names, str) else names
    truths, count = calibration.ranks.shape
    titles = [f"value {index}" if count > 1 else "the quantity" for index in range(count)] if names is None else names
    if len(titles) != count:
        raise InputError(f"the quantity has {count} values, but there are {len(titles)} names")
    columns = min(count, 4)
    rows = -(-count // columns)
    figure = _NotebookFigure(figsize=(3.2 * columns, 2.6 * rows), layout="constrained")
    for index, (title, p_value) in enumerate(zip(titles, calibration.p_values, strict=True)):
        axis = figure.add_subplot(rows, columns, index + 1)
        axis.axhspan(*binom.interval(0.99, truths, 1 / RANK_BINS), color="0.88", label="99% of uniform counts")
        axis.hist(calibration.ranks[:, index], RANK_BINS, range=(0, 1), rwidth=0.85)
        axis.axhline(truths / RANK_BINS, color="0.3", linewidth=1)
        axis.set(title=f"{title}: p = {p_value:.2g}", xlabel="rank of the truth among the samples", xlim=(0, 1))
        axis.set_ylabel("truths" if index % columns == 0 else "")
    figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", frameon=False)
    return figure


def spectrum(spectra: Mapping[str, Array]) -> Figure:
    """Draw the eigenvalues of posterior covariances, beside the prior's, which are all 1.

    Args:
        spectra: arrays of eigenvalues, such as ``Laplace.spectrum``, by their labels.

    Returns:
        The matplotlib ``Figure``.

    Example:
        >>> figure = rp.plots.spectrum({"Laplace": rp.Laplace(problem, estimate).spectrum})
    """
    figure = _NotebookFigure(figsize=(6, 4.2), layout="constrained")
    axis = figure.subplots()
    for name, values in spectra.items():
        axis.semilogy(np.arange(1, len(values) + 1), values, marker="." if len(values) < 60 else "", label=name)
    axis.axhline(1.0, color="red", linestyle="--", label="prior")
    axis.set(xlabel="index", ylabel="eigenvalue of the covariance")
    axis.legend()
    return figure


def _triangle(figure: Figure, names: Sequence[str]) -> Iterator[tuple[int, int, Axes]]:
    """Yield the row, column and axes of each panel on and below the diagonal of a grid, with ``names`` at its edges."""
    axes: Any = figure.subplots(len(names), len(names), sharex="col", squeeze=False)
    for (row, column), axis in np.ndenumerate(axes):
        if column > row:
            axis.set_visible(False)
            continue
        if row == len(names) - 1:
            axis.set_xlabel(names[column])
        if column == 0 and row > 0:
            axis.set_ylabel(names[row])
        yield row, column, axis


def _symbol(posterior: Posterior, index: int) -> str:
    """Return the label of coefficient ``index``: the parameter's are ξ, and the others η."""
    index %= posterior.coefficients.shape[1]
    of_parameter = len(posterior.prior)
    if index < of_parameter:
        return rf"$\xi_{{{index + 1}}}$"
    return rf"$\eta_{{{index - of_parameter + 1}}}$"
