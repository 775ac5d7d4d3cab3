"""What a modeller would question at a glance: heads in pumped wells, twins that disagree, rivers that run uphill."""

import heapq
import re
from collections import defaultdict

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ...arrays import Array, kd_tree
from ...data.repeats import WILD
from ...groundwater.stresses import FixedHead, Leak
from ..aquifer.branches import UPHILL
from ..aquifer.cones import distances_from
from ..site import Measured, Site
from ..text import some

#: In cell sizes: within this distance of a pumping well the head is below that of its cell.
IN_WELL = 0.25
#: In cell sizes: wells that are closer than this are at one place.
ONE_PLACE = 0.05
_RIVER = re.compile(r"river|stream|creek|brook|canal|drain", re.IGNORECASE)


def conflicts(site: Site) -> list[str]:
    return [*_in_pumped_wells(site), *_twins(site), *_uphill(site)]


def disagreeing(site: Site, data: Measured) -> list[Array]:
    """Sets of rows at one place whose values differ by more than their errors, and the way between them, allow."""
    rows = data.rows
    if len(rows) < 2:
        return []
    points, sizes = site.wells.points[rows], site.aquifer.grid.sizes[site.cells[rows]]
    values, errors = data.values[rows], data.errors[rows]
    one, other = kd_tree(points).query_pairs(ONE_PLACE * sizes.max(), output_type="ndarray").T
    apart = np.linalg.norm(points[one] - points[other], axis=1) / sizes[one]
    allowed = WILD * np.hypot(errors[one], errors[other]) + apart * np.ptp(values)
    in_cone = np.isin(rows[one], site.cones.rows) & (apart > 0)
    at_odds = (apart <= ONE_PLACE) & (np.abs(values[one] - values[other]) > allowed) & ~in_cone
    graph = sp.coo_matrix((np.ones(at_odds.sum()), (one[at_odds], other[at_odds])), (len(rows),) * 2)
    places = connected_components(graph, directed=False)[1]
    return [rows[places == place] for place in np.flatnonzero(np.bincount(places) > 1)]


def _in_pumped_wells(site: Site) -> list[str]:
    found = []
    for source, pump in site.built.pumps.items():
        if pump.radius is None and pump.rate:
            size = site.aquifer.grid.sizes[source.cells[0]]
            near = np.flatnonzero(distances_from(pump, site.wells, size) < IN_WELL * size)
            found += [f"{site.wells.names[k]} (at {source.name})" for k in np.intersect1d(near, site.heads.rows)]
    if not found:
        return []
    return [
        f"{site.wells.path}: these heads are in or right beside a pumped well: {some(found, 20)}. No cell shows that "
        f"drawdown, so the {site.field} there would come out far too low. Give the radius under [[pumping]], or leave "
        "the head out"
    ]


def _twins(site: Site) -> list[str]:
    notes, labels = [], site.wells.labels
    for what, data, shown in (("heads", site.heads, np.asarray), (f"values of {site.field}", site.logs, np.exp)):
        places = [
            " and ".join(
                f"{labels[k]} ({shown(data.values[k]):.6g})" for k in rows[np.argsort(data.values[rows])[[0, -1]]]
            )
            for rows in disagreeing(site, data)
        ]
        if places:
            more = f"; and at {len(places) - 20} more places" * (len(places) > 20)
            notes.append(
                f"{site.wells.path}: these {what} are at one place, but disagree: {'; '.join(places[:20])}{more}. One "
                "layer cannot match both, so they count for little. If they are from different depths or times, keep "
                "those of this aquifer, with only or period under [wells]"
            )
    return notes


def _uphill(site: Site) -> list[str]:
    """A fixed head on the aquifer's edge may be a contour of the water table, and is a river only by its name."""
    grid, notes = site.aquifer.grid, []
    for line in (each for each in site.boundaries if isinstance(each, FixedHead | Leak)):
        is_river = (
            isinstance(line, Leak) or _RIVER.search(line.name) or not grid.outer[grid.edge_numbers(line.edges)].all()
        )
        rise, vertex = _deepest_hollow(line.edges, line.head) if is_river else (0.0, 0)
        if rise > UPHILL * np.ptp(line.head):
            degrees = np.bincount(line.edges.ravel())
            unless = ", unless that is a second outlet" * bool(degrees[vertex] == 1 and degrees.max() > 2)
            notes.append(
                f"{site.path}: {line.name} runs uphill: from {site.ground.frame.position(grid.points[vertex])} its "
                f"head rises by {rise:.3g} on the way to its lower end. Check its gauges, and their datums{unless}"
            )
    return notes


def _deepest_hollow(edges: Array, heads: Array) -> tuple[float, int]:
    """How far water would have to rise to reach the lowest end of its line, at the vertex where that is furthest."""
    level = dict(zip(edges.ravel().tolist(), heads.ravel().tolist(), strict=True))
    neighbours = defaultdict(list)
    for one, other in edges.tolist():
        neighbours[one].append(other)
        neighbours[other].append(one)
    spill: dict[int, float] = {}
    for outlet in sorted((vertex for vertex in level if len(neighbours[vertex]) == 1), key=level.__getitem__):
        front = [(level[outlet], outlet)]
        while front:
            height, vertex = heapq.heappop(front)
            if vertex not in spill:
                spill[vertex] = height
                for other in neighbours[vertex]:
                    heapq.heappush(front, (max(height, level[other]), other))
    return max(((height - level[vertex], vertex) for vertex, height in spill.items()), default=(0.0, 0))
