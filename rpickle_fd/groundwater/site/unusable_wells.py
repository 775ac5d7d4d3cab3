"""The wells whose measurements one layer of cells cannot represent: below its base, pumped, or with nested screens."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from rpickle_fd.groundwater.aquifer.conceptual_model import ConceptualModel
from rpickle_fd.groundwater.aquifer.drawdown import distances_from, near_pumping_wells
from rpickle_fd.groundwater.formatting import brief_list
from rpickle_fd.groundwater.tables.rejections import Rejection
from rpickle_fd.groundwater.wells.wells import Wells
from rpickle_fd.observations.replicates import OUTLIER_DISTANCE
from rpickle_fd.runtime.arrays import Array, kd_tree
from .aquifer_tests import interpolated_heads, needs_head

#: In cell sizes: within this distance of a pumping well the head is below that of its cell.
IN_WELL = 0.25
#: In cell sizes: wells that are closer than this are at one place.
ONE_PLACE = 0.05


def reject_unusable_wells(model: ConceptualModel, wells: Wells) -> list[Rejection]:
    """Leave their measurements out of ``wells``, and return their faults."""
    cells = model.aquifer.grid.containing(wells.points)
    rejections = (
        _reject_below_base(model, wells, cells, wells.head, "its head")
        + _reject_pumped(model, wells)
        + _reject_nested(model, wells, cells)
    )
    headless = np.flatnonzero(needs_head(model.aquifer, wells))
    if (interpolated := interpolated_heads(wells, headless)) is not None:
        heads = np.full(len(cells), np.nan)
        heads[headless] = interpolated[0]
        rejections += _reject_below_base(model, wells, cells, heads, "the head that the wells around it give")
    return rejections


def disagreeing_wells(model: ConceptualModel, wells: Wells, cells: Array, values: Array, errors: Array) -> list[Array]:
    """Sets of wells at one place whose ``values`` differ by more than their errors, and the way between them, allow."""
    rows = np.flatnonzero(~np.isnan(values))
    if len(rows) < 2:
        return []
    points, sizes = wells.points[rows], model.aquifer.grid.sizes[cells[rows]]
    values, errors = values[rows], errors[rows]
    one, other = kd_tree(points).query_pairs(ONE_PLACE * sizes.max(), output_type="ndarray").T
    apart = np.linalg.norm(points[one] - points[other], axis=1) / sizes[one]
    allowed = OUTLIER_DISTANCE * np.hypot(errors[one], errors[other]) + apart * np.ptp(values)
    in_cone = near_pumping_wells(model, wells, cells)[rows[one]] & (apart > 0)
    at_odds = (apart <= ONE_PLACE) & (np.abs(values[one] - values[other]) > allowed) & ~in_cone
    graph = sp.coo_matrix((np.ones(at_odds.sum()), (one[at_odds], other[at_odds])), (len(rows),) * 2)
    places = connected_components(graph, directed=False)[1]
    return [rows[places == place] for place in np.flatnonzero(np.bincount(places) > 1)]


def _reject_below_base(
    model: ConceptualModel, wells: Wells, cells: Array, heads: Array, subject: str
) -> list[Rejection]:
    if (base := model.aquifer.base) is None:
        return []
    return [
        wells.reject(
            k, "below base", f"{subject}, {heads[k]:.6g}, is not above the aquifer's base, {base[cells[k]]:.6g}"
        )
        for k in np.flatnonzero(heads <= base[cells]).tolist()
    ]


def _reject_pumped(model: ConceptualModel, wells: Wells) -> list[Rejection]:
    rejections = []
    for source, pump in model.pumps.items():
        if pump.radius is None and pump.rate:
            size = model.aquifer.grid.sizes[source.cells[0]]
            near = (distances_from(pump, wells, size) < IN_WELL * size) & ~np.isnan(wells.head)
            text = f"its head is in or right beside {source.name}, and no cell shows that drawdown"
            rejections += [wells.reject(k, "pumped", text) for k in np.flatnonzero(near).tolist()]
    return rejections


def _reject_nested(model: ConceptualModel, wells: Wells, cells: Array) -> list[Rejection]:
    rejections = []
    for rows in disagreeing_wells(model, wells, cells, wells.head, wells.head_error):
        listing = brief_list([f"{wells.names[k]} ({wells.head[k]:.6g})" for k in rows])
        rejections += [wells.reject(k, "nested", f"the heads at this place disagree: {listing}") for k in rows]
    return rejections
