"""What a modeller would question at a glance: tests at one place that disagree, and rivers that run uphill."""

import heapq
import re
from collections import defaultdict

import numpy as np

from rpickle_fd.groundwater.aquifer.river_network import UPHILL
from rpickle_fd.groundwater.formatting import brief_list
from rpickle_fd.groundwater.site.site import StudySite
from rpickle_fd.groundwater.site.unusable_wells import disagreeing_wells
from rpickle_fd.groundwater.stresses import FixedHead, LeakyBoundary
from rpickle_fd.runtime.arrays import Array

_RIVER = re.compile(r"river|stream|creek|brook|canal|drain", re.IGNORECASE)


def find_conflicts(site: StudySite) -> list[str]:
    return [*_disagreeing_tests(site), *_uphill_rivers(site)]


def _disagreeing_tests(site: StudySite) -> list[str]:
    logs, labels = site.logs.values, site.wells.labels
    places = [
        " and ".join(f"{labels[k]} ({np.exp(logs[k]):.6g})" for k in rows[np.argsort(logs[rows])[[0, -1]]])
        for rows in disagreeing_wells(site.conceptual_model, site.wells, site.cells, logs, site.logs.errors)
    ]
    if not places:
        return []
    return [
        f"{site.wells.path}: these values of {site.field} are at one place, but disagree: {brief_list(places, 20)}. "
        f"Their difference counts as their error. If they are from different depths, keep those of this aquifer, with "
        f"only under [wells]"
    ]


def _uphill_rivers(site: StudySite) -> list[str]:
    """A fixed head on the aquifer's edge may be a contour of the water table, and is a river only by its name."""
    grid, notes = site.aquifer.grid, []
    for line in (each for each in site.boundaries if isinstance(each, FixedHead | LeakyBoundary)):
        is_river = (
            isinstance(line, LeakyBoundary)
            or _RIVER.search(line.name)
            or not grid.outer[grid.edge_numbers(line.edges)].all()
        )
        rise, vertex = _deepest_hollow(line.edges, line.head) if is_river else (0.0, 0)
        if rise > UPHILL * np.ptp(line.head):
            degrees = np.bincount(line.edges.ravel())
            unless = ", unless that is a second outlet" * bool(degrees[vertex] == 1 and degrees.max() > 2)
            notes.append(
                f"{site.path}: {line.name} runs uphill: from {site.domain.frame.position(grid.points[vertex])} its "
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
