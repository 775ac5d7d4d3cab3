"""The boundary conditions of a site: fixed heads, rivers and inflows."""

import numpy as np

from rpickle_fd import InputError
from rpickle_fd.groundwater.inputs.schema import BoundarySection
from rpickle_fd.groundwater.stresses import Boundary, FixedHead, Inflow, LeakyBoundary
from .domain import Domain
from .site_features import SiteFeature
from .spatial_values import SpatialValue
from .stages import along_boundary


def build_boundaries(domain: Domain) -> list[Boundary]:
    """Return the condition of each ``[[boundary]]``. Where lines share a few edges, the first has them."""
    grid = domain.grid
    owners, found = np.full(len(grid.outer), -1), []
    for index, feature in enumerate(domain.boundaries):
        edges, sinuosity = domain.edges(feature)
        numbers = grid.edge_numbers(edges)
        taken = owners[numbers] >= 0
        # Lines that meet at a sharp angle are traced along the same edges there.
        if taken.mean() > (0 if feature.shape is None else 0.5):
            other = domain.boundaries[owners[numbers].max()]
            raise InputError(f"{feature.place}: it shares edges with the boundary {other.name!r} above it")
        if taken.any():
            domain.inputs.notices.remark(f"{feature.name} leaves {taken.sum()} edges to the boundaries that it meets.")
        owners[numbers[~taken]] = index
        found.append(_build_boundary(domain, feature, edges[~taken], sinuosity))
    return found


def _build_boundary(
    domain: Domain, feature: SiteFeature[BoundarySection], edges: np.ndarray, sinuosity: float
) -> Boundary:
    """Return the boundary condition that a ``[[boundary]]`` sets on its ``edges``."""
    entry, name, place = feature.entry, feature.name, feature.place
    if entry.inflow:
        if entry.discharge and not entry.inflow.sd:
            raise InputError(f"{place}: its inflow is given exactly, so a measured discharge adds nothing: keep one")
        return Inflow(name, edges, np.full(len(edges), entry.inflow.mean), sinuosity)
    assert entry.head is not None
    stage = SpatialValue.read(domain, entry.head.mean, place, "head", with_lines=True)
    head, bottom = along_boundary(stage, stage, feature, edges), None
    if entry.conductance is None:
        return FixedHead(name, edges, head)
    if entry.bottom is not None:
        bed = SpatialValue.read(domain, entry.bottom, place, "bottom", with_lines=True)
        # A bottom that has the gauges of the head follows the same branches, and so stays below it.
        shares_gauges = stage.points is not None and bed.points is not None and np.array_equal(stage.points, bed.points)
        bottom = along_boundary(bed, stage if shares_gauges else bed, feature, edges)
        if (bottom > head).any():
            where = domain.frame.position(domain.grid.points[edges.flat[np.argmax(bottom - head)]])
            raise InputError(f"{place}: its bottom is above its head at {where}; both are elevations")
    return LeakyBoundary(name, edges, head, entry.conductance.mean, bottom, sinuosity)
