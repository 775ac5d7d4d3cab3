"""The boundaries of a site: fixed heads, rivers and inflows."""

import numpy as np

from rpickle_fd.groundwater.stresses import Boundary, FixedHead, Inflow, LeakyBoundary
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from .domain import Domain
from .site_features import SiteFeature
from .stages import StageInterpolator


def build_boundaries(domain: Domain) -> list[Boundary]:
    grid = domain.grid
    owners, found = np.full(len(grid.outer), -1), []
    for index, feature in enumerate(domain.boundaries):
        _require_one_kind(feature)
        edges, sinuosity = domain.edges(feature)
        numbers = grid.edge_numbers(edges)
        taken = owners[numbers] >= 0
        # Lines that meet at a sharp angle are traced along the same edges there.
        if taken.mean() > (0 if feature.shape is None else 0.5):
            other = domain.boundaries[owners[numbers].max()]
            raise InputError(f"{feature.place}: it shares edges with the boundary {other.name!r} above it")
        if taken.any():
            domain.inputs.remarks.append(f"{feature.name} leaves {taken.sum()} edges to the boundaries that it meets.")
        owners[numbers[~taken]] = index
        found.append(_boundary(domain, feature, edges[~taken], sinuosity))
    return found


def _require_one_kind(feature: SiteFeature) -> None:
    entry, place = feature.entry, feature.place
    if ("head" in entry) == ("inflow" in entry):
        raise InputError(f"{place}: give either a head or an inflow")
    feature.require_companions(conductance="head", bottom="conductance")
    if "discharge" in entry and "inflow" in entry and "inflow" not in entry["sd"]:
        raise InputError(f"{place}: its inflow is given exactly, so a measured discharge adds nothing: keep one")


def _boundary(domain: Domain, feature: SiteFeature, edges: Array, sinuosity: float) -> Boundary:
    entry, name = feature.entry, feature.name
    if "inflow" in entry:
        return Inflow(name, edges, np.full(len(edges), float(entry["inflow"])), sinuosity)
    stages = StageInterpolator(domain, feature, edges)
    head = stages.head()
    if "conductance" not in entry:
        return FixedHead(name, edges, head)
    bottom = stages.bottom() if "bottom" in entry else None
    if bottom is not None and (bottom > head).any():
        where = domain.frame.position(domain.grid.points[edges.flat[np.argmax(bottom - head)]])
        raise InputError(f"{feature.place}: its bottom is above its head at {where}; both are elevations")
    return LeakyBoundary(name, edges, head, float(entry["conductance"]), bottom, sinuosity)
