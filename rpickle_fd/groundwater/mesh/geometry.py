"""Checks that a mesh covers its area once, in one piece, and in coordinates in which flow can be computed."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import shapely

from rpickle_fd import InputError
from rpickle_fd.groundwater.gis.frame import MapFrame
from rpickle_fd.groundwater.grid import Grid

#: Two-point fluxes are noticeably wrong where the line between centroids is this far from an edge's normal.
SKEW_DEGREES = 20.0
#: Edges coincide, and cells merely touch, within this share of their size.
TOUCHING = 1e-3


def _point_text(point: np.ndarray) -> str:
    """Return a point as text, for a message."""
    return f"({point[0]:.7g}, {point[1]:.7g})"


def outside_hint(grid: Grid, frame: MapFrame, points: np.ndarray) -> str:
    """Return a sentence on where the mesh is, and why these ``points`` may have missed it."""
    if not len(points := points[np.isfinite(points).all(axis=1)]):
        return "Check their coordinate system."
    own, given = frame.from_plane(grid.points), frame.from_plane(points)
    low, high = own.min(axis=0), own.max(axis=0)

    def is_within(points: np.ndarray) -> np.ndarray:
        return ((low <= points) & (points <= high)).all(axis=1)

    hint = f"The mesh spans x {low[0]:.8g} to {high[0]:.8g} and y {low[1]:.8g} to {high[1]:.8g}."
    if is_within(given).all():
        return f"{hint} The point is in a hole, or just past the boundary."
    if is_within(given[:, ::-1]).mean() > 0.8:
        return f"{hint} With x and y swapped it would be inside: are they swapped?"
    if np.abs(given).max() <= 360 and np.abs(own).max() > 1000:
        return f"{hint} These look like degrees: name their coordinate system, and the mesh's, with crs."
    return hint


def check_geometry(path: Path, grid: Grid, elevations: np.ndarray) -> list[str]:
    """Refuse a mesh that cannot be an aquifer, and return warnings of what is unlikely to be meant."""
    if (flat := np.flatnonzero(~(grid.areas > 1e-12 * np.median(grid.areas)))).size:
        raise InputError(f"{path}: cell {flat[0] + 1} has no area in the x-y plane")
    if (twice := _overlapping_cells(grid)).size:
        raise InputError(
            f"{path}: cells overlap around {_point_text(grid.middles[twice[0]])}, so that ground would count twice. "
            "Cut an inner zone out of the surface around it, as in 'Plane Surface(1) = {outer, inner};', and let "
            "neighbouring surfaces share their curves, which BooleanFragments does"
        )
    warnings = [*_unjoined_edges(grid), *_separate_parts(grid), *_relief(grid, elevations), *_skewed_edges(grid)]
    return [f"{path}: {warning}" for warning in warnings]


def _overlapping_cells(grid: Grid) -> np.ndarray:
    """Return some cells that overlap others. An overlap is bounded by outer edges, or by folds of the mesh."""
    sides = np.stack([grid.cells, np.roll(grid.cells, -1, axis=1)], axis=2)
    sides = np.where(grid.anticlockwise[:, None, None], sides, sides[..., ::-1])
    keys = sides @ np.array([len(grid.points), 1])
    _, first, count = np.unique(keys, return_index=True, return_counts=True)
    if (count > 1).any():  # Two cells lie on the same side of an edge.
        return first[count > 1] // grid.cells.shape[1]
    shapes = shapely.make_valid(shapely.polygons(grid.points[grid.cells] - grid.points[0]))
    rim = np.unique(grid.edges[1][grid.outer, 0])
    near, other = shapely.STRtree(shapes).query(shapes[rim])
    one, other = rim[near[rim[near] != other]], other[rim[near] != other]
    shared = shapely.area(shapely.intersection(shapes[one], shapes[other]))
    return one[shared > TOUCHING * np.minimum(grid.areas[one], grid.areas[other])]


def _unjoined_edges(grid: Grid) -> Iterator[str]:
    """Yield a warning if outer edges lie on one another, and so form a wall."""
    ends = grid.points[grid.edges[0][grid.outer]]
    middles, reach = ends.mean(axis=1), TOUCHING * grid.lengths(grid.edges[0][grid.outer])
    one, other = shapely.STRtree(shapely.linestrings(ends)).query(shapely.points(middles), "dwithin", reach)
    if (doubled := np.unique(one[one != other])).size:
        corners = ends[doubled].reshape(-1, 2)
        along = corners[:, np.argmax(np.ptp(corners, axis=0))]
        first, last = map(_point_text, corners[[along.argmin(), along.argmax()]])
        yield (
            f"{len(doubled)} edges between {first} and {last} coincide with others but are not joined to them, so "
            "they are a wall that no water crosses. If that is not meant, let the surfaces share one curve, with "
            "Coherence or BooleanFragments"
        )


def _separate_parts(grid: Grid) -> Iterator[str]:
    """Yield a warning if the mesh is in several parts that share no edge."""
    if len(sizes := np.bincount(grid.pieces)) > 1:
        smallest = grid.middles[grid.pieces == sizes.argmin()]
        yield (
            f"the mesh is in {len(sizes)} parts that share no edge; the smallest has {sizes.min()} cells, around "
            f"{_point_text(smallest[len(smallest) // 2])}. If water should pass between them, join their surfaces"
        )


def look_like_degrees(points: np.ndarray) -> bool:
    """Return whether coordinates look like degrees.

    Local coordinates start near 0, and projected ones are large. Degrees are neither.
    """
    low, high = points.min(axis=0), points.max(axis=0)
    smaller, larger = np.sort(np.abs(points).max(axis=0))
    size = (high - low).max()
    return bool(smaller <= 90 and larger <= 360 and size <= 15 and np.abs(low + high).max() / 2 >= 2 * size)


def _relief(grid: Grid, elevations: np.ndarray) -> Iterator[str]:
    """Yield a warning if the mesh is not flat."""
    if np.ptp(elevations) > 1e-6 * np.ptp(grid.points, axis=0).max():
        yield f"z runs from {elevations.min():.6g} to {elevations.max():.6g} and is ignored: the mesh is used in plan"


def _skewed_edges(grid: Grid) -> Iterator[str]:
    """Yield a warning if quadrilaterals are so skewed that two-point fluxes are inaccurate."""
    vertices, cells = (array[~grid.outer] for array in grid.edges)
    along, across = np.diff(grid.points[vertices], axis=1)[:, 0], np.diff(grid.centroids[cells], axis=1)[:, 0]
    sine = np.abs(np.sum(along * across, axis=1)) / np.linalg.norm(along, axis=1) / np.linalg.norm(across, axis=1)
    skew = np.degrees(np.arcsin(np.minimum(sine, 1.0)))
    if grid.quadrilateral and (skew > SKEW_DEGREES).any():
        yield (
            f"{np.sum(skew > SKEW_DEGREES)} of {len(skew)} edges are skewed by over {SKEW_DEGREES:.0f}°, the worst by "
            f"{skew.max():.0f}° at {_point_text(grid.points[vertices[np.argmax(skew)]].mean(axis=0))}. Two-point "
            "fluxes are inaccurate there: triangles avoid this"
        )
