"""Checks what a modeller would question at a glance: tests at one place that disagree, and uphill rivers."""

import heapq
import re
from collections import defaultdict

import numpy as np

from rpickle_fd.groundwater.aquifer.river_line import UPHILL
from rpickle_fd.groundwater.formatting import brief_list
from rpickle_fd.groundwater.site.site import StudySite
from rpickle_fd.groundwater.site.unusable_wells import disagreeing_wells
from rpickle_fd.groundwater.stresses import FixedHead, Inflow, LeakyBoundary
from rpickle_fd.groundwater.wells.bounds import bounds_text

_RIVER = re.compile(r"river|stream|creek|brook|canal|drain", re.IGNORECASE)


def check_conflicts(site: StudySite) -> None:
    """Warn of tests at one place that disagree, and of each river that runs uphill."""
    logs, bounds, labels = site.logs.values, site.logs.bounds, site.wells.labels
    levels = np.fmax(logs, np.fmax(*bounds.T))

    def described(row: int) -> str:
        return f"{labels[row]} ({bounds_text(np.exp(bounds[row])) or format(np.exp(logs[row]), '.6g')})"

    places = [
        " and ".join(map(described, rows[np.argsort(levels[rows])[[0, -1]]]))
        for rows in disagreeing_wells(site, site.wells, site.logs)
    ]
    if places:
        site.notices.warn(
            f"{site.wells.path}: these values of {site.field} are at one place, but disagree: "
            f"{brief_list(places, 20)}. Their difference counts as their error. If they are from different depths, "
            "keep those of this aquifer, with only under [wells]"
        )
    for line in site.boundaries:
        if not isinstance(line, Inflow):
            _check_downhill(site, line)


def _check_downhill(site: StudySite, line: FixedHead | LeakyBoundary) -> None:
    """Warn if a boundary is a river whose stage rises on the way to its lower end.

    A fixed head on the aquifer's edge may be a contour of the water table, and counts as a river only by its name.
    """
    is_on_edge = site.grid.outer[site.grid.edge_numbers(line.edges)].all()
    if isinstance(line, FixedHead) and is_on_edge and not _RIVER.search(line.name):
        return
    rise, vertex = _deepest_hollow(line.edges, line.head)
    if rise > UPHILL * np.ptp(line.head):
        degrees = np.bincount(line.edges.ravel())
        unless = ", unless that is a second outlet" * bool(degrees[vertex] == 1 and degrees.max() > 2)
        site.notices.warn(
            f"{site.path}: {line.name} runs uphill: from {site.domain.frame.position(site.grid.points[vertex])} its "
            f"head rises by {rise:.3g} on the way to its lower end. Check its gauges, and their datums{unless}"
        )


def _deepest_hollow(edges: np.ndarray, heads: np.ndarray) -> tuple[float, int]:
    """Return how far water must rise at most to reach the lowest end of its line, and the vertex where it must.

    The levels at which each vertex spills are found by flooding from the ends, with a priority queue.
    """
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
