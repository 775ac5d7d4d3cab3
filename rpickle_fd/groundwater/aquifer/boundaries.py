"""The boundaries of a site: fixed heads, rivers and inflows."""

import numpy as np

from rpickle_fd.groundwater.stresses import Boundary, FixedHead, Inflow, Leak
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from .domain import Ground
from .site_features import Located
from .stages import Stages


def build_boundaries(ground: Ground) -> list[Boundary]:
    grid = ground.grid
    owners, found = np.full(len(grid.outer), -1), []
    for index, located in enumerate(ground.boundaries):
        _require_one_kind(located)
        edges, sinuosity = ground.edges(located)
        numbers = grid.edge_numbers(edges)
        taken = owners[numbers] >= 0
        # Lines that meet at a sharp angle are traced along the same edges there.
        if taken.mean() > (0 if located.shape is None else 0.5):
            other = ground.boundaries[owners[numbers].max()]
            raise InputError(f"{located.place}: it shares edges with the boundary {other.name!r} above it")
        if taken.any():
            ground.inputs.remarks.append(f"{located.name} leaves {taken.sum()} edges to the boundaries that it meets.")
        owners[numbers[~taken]] = index
        found.append(_boundary(ground, located, edges[~taken], sinuosity))
    return found


def _require_one_kind(located: Located) -> None:
    entry, place = located.entry, located.place
    if ("head" in entry) == ("inflow" in entry):
        raise InputError(f"{place}: give either a head or an inflow")
    located.require_companions(conductance="head", bottom="conductance")
    if "discharge" in entry and "inflow" in entry and "inflow" not in entry["sd"]:
        raise InputError(f"{place}: its inflow is given exactly, so a measured discharge adds nothing: keep one")


def _boundary(ground: Ground, located: Located, edges: Array, sinuosity: float) -> Boundary:
    entry, name = located.entry, located.name
    if "inflow" in entry:
        return Inflow(name, edges, np.full(len(edges), float(entry["inflow"])), sinuosity)
    stages = Stages(ground, located, edges)
    head = stages.head()
    if "conductance" not in entry:
        return FixedHead(name, edges, head)
    bottom = stages.bottom() if "bottom" in entry else None
    if bottom is not None and (bottom > head).any():
        where = ground.frame.position(ground.grid.points[edges.flat[np.argmax(bottom - head)]])
        raise InputError(f"{located.place}: its bottom is above its head at {where}; both are elevations")
    return Leak(name, edges, head, float(entry["conductance"]), bottom, sinuosity)
