"""Triangles that fill an outline and follow the lines in it, from Gmsh.

Lines from a GIS cross, overlap and miss each other by little. Their points are thinned and snapped, and a segment that
still conflicts with another is not forced on the mesh: tracing the line finds the edges nearest to it.
"""

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np
import shapely

from rpickle_fd import InputError
from rpickle_fd.groundwater.grid import Grid
from rpickle_fd.groundwater.inputs.notices import Notices
from rpickle_fd.tools import import_optional, kd_tree
from .gmsh import MAX_CELLS
from .tracing import PARTING, pieces_within

#: The number of cells if the site file gives no size.
DEFAULT_CELLS = 2000
FEWEST_CELLS = 10
#: In cell sizes: the detail of a line that is dropped, and the distance within which points become one.
DETAIL, SNAP = 0.1, 0.3
#: In cell sizes: rings that are closer than this touch.
PINCH = 1e-3
#: In cell sizes: the cells at a pumping well, and the distance over which they grow to their full size.
AT_WELLS, AROUND_WELLS = 0.25, 3.0
#: The directions of the corners between which each side of an outline runs, anticlockwise.
SIDES = {
    "west": ((-1, 1), (-1, -1)),
    "south": ((-1, -1), (1, -1)),
    "east": ((1, -1), (1, 1)),
    "north": ((1, 1), (-1, 1)),
}
_TRIANGLE = np.sqrt(3) / 4


def cell_size(outline: Any, given: float | None, place: str) -> float:
    """Return the ``given`` size of the cells if it suits the outline, or else one that gives the default count."""
    if given is None:
        return float(f"{np.sqrt(outline.area / DEFAULT_CELLS / _TRIANGLE):.2g}")
    count = outline.area / (_TRIANGLE * given**2)
    if not FEWEST_CELLS <= count <= MAX_CELLS:
        raise InputError(
            f"{place}: a cell_size of {given:g} gives {count:.2g} cells, and there must be {FEWEST_CELLS} to "
            f"{MAX_CELLS}. It is a length in the site's unit, not in degrees; {cell_size(outline, None, place):g} "
            f"gives about {DEFAULT_CELLS}"
        )
    return given


def clean_outline(outline: Any, size: float, notices: Notices) -> Any:
    """Return the outline without the gaps and specks that cells of this ``size`` cannot show.

    Each change is remarked on in ``notices``.
    """
    closed = close_gaps(outline, DETAIL * size)
    if outline.length - closed.length > DETAIL * size:
        notices.remark(f"Gaps and holes in the outline that are narrower than {DETAIL * size:g} are closed.")
        outline = closed
    if _has_pinch(outline, size):
        notices.remark(f"Rings of the outline touch. To part them, all its edges are moved in by {PARTING * size:g}.")
        outline = outline.buffer(-PARTING * size, join_style="mitre")
    parts = shapely.get_parts(outline)
    if (specks := shapely.area(parts) < _TRIANGLE * size**2).any() and not specks.all():
        notices.remark(f"Parts of the outline that are smaller than a cell are dropped: {specks.sum()}.")
        outline = shapely.multipolygons(parts[~specks])
    return outline


def close_gaps(area: Any, width: float) -> Any:
    """Return an area with its gaps and holes closed that are narrower than ``width``."""
    return area.buffer(width / 2, join_style="mitre").buffer(-width / 2, join_style="mitre")


def _has_pinch(outline: Any, size: float) -> bool:
    """Return whether two rings touch, as those of a polygonized raster do. Gmsh may never finish with that."""
    rings = shapely.get_rings(shapely.get_parts(outline))
    return shapely.STRtree(rings).query(rings, "dwithin", PINCH * size).shape[1] > len(rings)


def outline_side(outline: Any, name: str) -> Any:
    """Return the west, south, east or north side of the outline's largest ring.

    A side runs between two corners, which are the points that reach furthest diagonally.
    """
    ring = max(shapely.get_parts(outline), key=shapely.area).exterior
    points = shapely.get_coordinates(ring if ring.is_ccw else ring.reverse())[:-1]
    start, end = np.argmax(points / np.ptp(points, axis=0) @ np.transpose(SIDES[name]), axis=0)
    return shapely.linestrings(np.roll(points, -start, axis=0)[: max((end - start) % len(points), 1) + 1])


def mesh_outline(outline: Any, lines: Sequence[Any], wells: np.ndarray, size: float, place: str) -> Grid:
    """Fill an outline with triangles that follow the ``lines``.

    Their sides have the length ``size``, and are shorter around the ``wells``.
    """
    pieces = [piece for line in lines for piece in pieces_within(line, outline, size)]
    ends = np.array([piece[k] for piece in pieces for k in (0, -1)]).reshape(-1, 2)
    if not _has_pinch(simple := shapely.simplify(outline, DETAIL * size), size):
        outline = simple
    surfaces = [
        [_ring_points(ring, ends, size) for ring in shapely.get_rings(part)] for part in shapely.get_parts(outline)
    ]
    rim = np.vstack([ring for rings in surfaces for ring in rings])
    points, segments = _embedded_segments(outline, rim, pieces, size)
    middles = points[segments].mean(axis=1)
    inner = [segments[shapely.contains_xy(part, *middles.T)] for part in shapely.get_parts(outline)]
    origin = rim.mean(axis=0)
    counts = [[len(ring) for ring in rings] for rings in surfaces]
    gmsh = _import_gmsh()
    try:
        nodes, cells = _triangulate(gmsh, (points - origin) / size, counts, inner, (wells - origin) / size)
    except Exception as error:  # Gmsh has no class of its own.
        raise InputError(f"{place}: Gmsh could not mesh it: {error}. Try another cell_size") from None
    if len(cells) > MAX_CELLS:
        raise InputError(f"{place}: {len(cells)} cells are over the limit of {MAX_CELLS}: raise cell_size")
    grid = Grid(origin + size * nodes, cells)
    if not np.isclose(grid.areas.sum(), outline.area, rtol=1e-6):
        raise InputError(f"{place}: Gmsh could not fill it. Try another cell_size")
    return grid.part(np.arange(len(cells)))


def _ring_points(ring: Any, ends: np.ndarray, size: float) -> np.ndarray:
    """Return points on a ring, at most ``size`` apart, with one wherever a line has one of its ``ends`` on it."""
    corners = shapely.get_coordinates(ring)
    at = np.r_[0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1))]
    stations = list(at)
    near = shapely.points(ends)[shapely.dwithin(shapely.points(ends), ring, SNAP * size)]
    for station in shapely.line_locate_point(ring, near):
        if np.abs(np.subtract(stations, station)).min() > DETAIL * size:
            stations.append(station)
    points = np.column_stack([np.interp(np.sort(stations), at, axis) for axis in corners.T])
    return shapely.get_coordinates(shapely.segmentize(shapely.linestrings(points), size))[:-1]


def _embedded_segments(
    outline: Any, rim: np.ndarray, pieces: list[np.ndarray], size: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return points, those of the ``rim`` first, and the segments between them that the mesh must follow.

    The segments stand for the ``pieces`` of the lines. They lie inside the outline, and meet only at their ends.
    """
    lines = [shapely.segmentize(shapely.simplify(shapely.linestrings(piece), DETAIL * size), size) for piece in pieces]
    inner, owners = shapely.get_coordinates(np.array(lines, dtype=object), return_index=True)
    points = np.vstack([rim, inner])
    boundary = outline.boundary
    shapely.prepare([outline, boundary])
    at_rim = shapely.dwithin(boundary, shapely.points(inner), SNAP * size) | ~shapely.contains_xy(outline, *inner.T)
    stands_for = np.r_[np.arange(len(rim)), np.where(at_rim, kd_tree(rim).query(inner)[1], -1)]
    for index, near in enumerate(kd_tree(points).query_ball_point(inner, SNAP * size), len(rim)):
        if stands_for[index] < 0:
            stands_for[[other for other in near if stands_for[other] < 0]] = index
    ends = stands_for[len(rim) :]
    pairs = np.unique(np.sort(np.c_[ends[:-1], ends[1:]][owners[:-1] == owners[1:]], axis=1), axis=0)
    pairs = pairs[(pairs[:, 0] != pairs[:, 1]) & (pairs[:, 1] >= len(rim))]
    if not len(pairs):
        return points, pairs
    segments = shapely.linestrings(points[pairs])
    cores = shapely.linestrings(np.array([[0.99, 0.01], [0.01, 0.99]]) @ points[pairs])
    kept = shapely.contains_properly(outline, cores)
    used = np.unique(stands_for)
    segment, point = shapely.STRtree(shapely.points(points[used])).query(segments, "dwithin", DETAIL * size / 2)
    kept[segment[(pairs[segment] != used[point, None]).all(axis=1)]] = False
    for first, second in shapely.STRtree(segments).query(segments, "crosses").T:
        kept[second] &= not (kept[first] and first < second)
    return points, pairs[kept]


def _triangulate(
    gmsh: Any, points: np.ndarray, counts: list[list[int]], inner: list[np.ndarray], wells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and triangles that Gmsh makes for a cell size of 1.

    Each surface has rings with ``counts`` of the first points, and its ``inner`` segments.
    """
    with _gmsh_session(gmsh):
        options = {"General.Terminal": 0, "Mesh.MeshSizeMax": 1.001, "Mesh.MeshSizeExtendFromBoundary": 0}
        for name, value in options.items():
            gmsh.option.setNumber(name, value)
        geo, field = gmsh.model.geo, gmsh.model.mesh.field
        on_rings = np.arange(sum(map(sum, counts)))
        tags = {index: geo.addPoint(*points[index], 0) for index in np.union1d(on_rings, np.vstack(inner))}

        def curves(pairs: np.ndarray) -> list[int]:
            return [geo.addLine(tags[start], tags[end]) for start, end in pairs]

        rings = iter(np.split(on_rings, np.cumsum(np.concatenate(counts))))
        embedded = {}
        for own, segments in zip(counts, inner, strict=True):
            loops = [geo.addCurveLoop(curves(np.c_[ring, np.roll(ring, -1)])) for ring in islice(rings, len(own))]
            embedded[geo.addPlaneSurface(loops)] = curves(segments)
        centres = [geo.addPoint(*well, 0) for well in wells]
        geo.synchronize()
        for surface, lines in embedded.items():
            gmsh.model.mesh.embed(1, lines, 2, surface)
        if centres:
            distance, sizes = field.add("Distance"), field.add("MathEval")
            field.setNumbers(distance, "PointsList", centres)
            field.setString(sizes, "F", f"{AT_WELLS} + {(1 - AT_WELLS) / AROUND_WELLS} * F{distance}")
            field.setAsBackgroundMesh(sizes)
        gmsh.model.mesh.generate(2)
        numbers, coordinates, _ = gmsh.model.mesh.getNodes()
        corners = gmsh.model.mesh.getElementsByType(2)[1]
    order = np.argsort(numbers)
    return coordinates.reshape(-1, 3)[order, :2], np.searchsorted(numbers[order], corners).reshape(-1, 3)


@contextmanager
def _gmsh_session(gmsh: Any) -> Iterator[None]:
    """Start Gmsh, and finalize it afterwards.

    Ctrl-C kills the process while Gmsh runs, since Python could not interrupt it. Gmsh does not restore the handler
    itself.
    """
    handler = signal.getsignal(signal.SIGINT) if threading.current_thread() is threading.main_thread() else None
    gmsh.initialize(readConfigFiles=False, interruptible=handler is not None)
    try:
        yield
    finally:
        gmsh.finalize()
        if handler is not None:
            signal.signal(signal.SIGINT, handler)


def _import_gmsh() -> Any:
    """Import Gmsh, and name the libraries of the system that it may lack."""
    try:
        return import_optional("gmsh", "gis")
    except OSError as error:
        raise ImportError(
            f"Gmsh lacks a library of the system ({error}). On Debian: apt-get install libglu1-mesa libgl1 libxcursor1 "
            "libxft2 libxinerama1"
        ) from error
