"""Checks that a grid covers its ground once, in one piece, and in coordinates that flow can be computed in."""

from pathlib import Path

import numpy as np
import shapely

from rpickle_fd.groundwater.gis.frame import MapFrame
from rpickle_fd.groundwater.grid import Grid
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError

#: Two-point fluxes are noticeably wrong where the line between centroids is this far from an edge's normal.
SKEW_DEGREES = 20.0
#: Edges coincide, and cells merely touch, within this share of their size.
TOUCHING = 1e-3


def _point_text(point: Array) -> str:
    return f"({point[0]:.7g}, {point[1]:.7g})"


def outside_hint(grid: Grid, frame: MapFrame, points: Array) -> str:
    """Where the mesh is, and why these ``points`` may have missed it."""
    own, given = frame.from_plane(grid.points), frame.from_plane(points)
    low, high = own.min(axis=0), own.max(axis=0)

    def is_within(points: Array) -> Array:
        return ((low <= points) & (points <= high)).all(axis=1)

    hint = f"The mesh spans x {low[0]:.8g} to {high[0]:.8g} and y {low[1]:.8g} to {high[1]:.8g}."
    if is_within(given).all():
        return f"{hint} The point is in a hole, or just past the boundary."
    if is_within(given[:, ::-1]).mean() > 0.8:
        return f"{hint} With x and y swapped it would be inside: are they swapped?"
    if np.abs(given).max() <= 360 and np.abs(own).max() > 1000:
        return f"{hint} These look like degrees of longitude and latitude: name their system, and the mesh's, with crs."
    return hint


def check_geometry(path: Path, grid: Grid, elevations: Array) -> list[str]:
    """Refuses what cannot be an aquifer, and returns warnings about what is unlikely to be meant."""
    if (flat := np.flatnonzero(~(grid.areas > 1e-12 * np.median(grid.areas)))).size:
        raise InputError(f"{path}: cell {flat[0] + 1} has no area in the x-y plane")
    if (twice := _overlapping_cells(grid)).size:
        raise InputError(
            f"{path}: cells overlap around {_point_text(grid.middles[twice[0]])}, so that ground would count twice. "
            f"Cut "
            "an inner zone out of the surface around it, as in 'Plane Surface(1) = {outer, inner};', and let "
            "neighbouring surfaces share their curves, which BooleanFragments does"
        )
    notes = [
        _unjoined_edges_warning(grid),
        _separate_parts_warning(grid),
        _relief_warning(grid, elevations),
        _skew_warning(grid),
    ]
    return [f"{path}: {note}" for note in notes if note]


def _overlapping_cells(grid: Grid) -> Array:
    """Some cells that overlap others. An overlap is bounded by outer edges, or by edges where the mesh folds."""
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


def _unjoined_edges_warning(grid: Grid) -> str | None:
    ends = grid.points[grid.edges[0][grid.outer]]
    middles, reach = ends.mean(axis=1), TOUCHING * grid.lengths(grid.edges[0][grid.outer])
    tree = shapely.STRtree(shapely.linestrings(ends))
    one, other = tree.query(shapely.points(middles), "dwithin", reach)
    doubled = np.unique(one[one != other])
    if not doubled.size:
        return None
    corners = ends[doubled].reshape(-1, 2)
    along = corners[:, np.argmax(np.ptp(corners, axis=0))]
    return (
        f"{len(doubled)} edges between {_point_text(corners[along.argmin()])} and "
        f"{_point_text(corners[along.argmax()])} coincide with others but are not joined to them, so they are a wall "
        f"that no water crosses. If that is not meant, let the surfaces share one curve, with Coherence or "
        f"BooleanFragments"
    )


def _separate_parts_warning(grid: Grid) -> str | None:
    sizes = np.bincount(grid.pieces)
    if len(sizes) == 1:
        return None
    smallest = grid.middles[grid.pieces == sizes.argmin()]
    return (
        f"the mesh is in {len(sizes)} parts that share no edge; the smallest has {sizes.min()} cells, around "
        f"{_point_text(smallest[len(smallest) // 2])}. If water should pass between them, join their surfaces"
    )


def look_like_degrees(points: Array) -> bool:
    """Local coordinates start near 0, and projected ones are large. Degrees are neither."""
    low, high = points.min(axis=0), points.max(axis=0)
    smaller, larger = np.sort(np.abs(points).max(axis=0))
    size = (high - low).max()
    return bool(smaller <= 90 and larger <= 360 and size <= 15 and np.abs(low + high).max() / 2 >= 2 * size)


def _relief_warning(grid: Grid, elevations: Array) -> str | None:
    if np.ptp(elevations) <= 1e-6 * np.ptp(grid.points, axis=0).max():
        return None
    return f"z runs from {elevations.min():.6g} to {elevations.max():.6g} and is ignored: the mesh is used in plan"


def _skew_warning(grid: Grid) -> str | None:
    vertices, cells = (array[~grid.outer] for array in grid.edges)
    if not grid.quadrilateral or not len(cells):
        return None
    along, across = (
        np.diff(points[pairs], axis=1)[:, 0] for points, pairs in ((grid.points, vertices), (grid.centroids, cells))
    )
    sine = np.abs(np.sum(along * across, axis=1)) / np.linalg.norm(along, axis=1) / np.linalg.norm(across, axis=1)
    skew = np.degrees(np.arcsin(np.minimum(sine, 1.0)))
    if skew.max() <= SKEW_DEGREES:
        return None
    return (
        f"{np.sum(skew > SKEW_DEGREES)} of {len(skew)} edges are skewed by over {SKEW_DEGREES:.0f}°, the worst by "
        f"{skew.max():.0f}° at {_point_text(grid.points[vertices[np.argmax(skew)]].mean(axis=0))}. Two-point fluxes "
        f"are inaccurate there: triangles avoid this"
    )
