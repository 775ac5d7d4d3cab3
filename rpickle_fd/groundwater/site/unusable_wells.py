"""Finds the wells that one layer of cells cannot represent: below its base, pumped, or with nested screens."""

import numpy as np

from rpickle_fd.groundwater.aquifer.conceptual_model import ConceptualModel
from rpickle_fd.groundwater.aquifer.drawdown import distances_from, near_pumping_wells
from rpickle_fd.groundwater.arrays import connected_parts
from rpickle_fd.groundwater.formatting import brief_list
from rpickle_fd.groundwater.tables.rejections import Rejection
from rpickle_fd.groundwater.wells.measurements import WellMeasurements
from rpickle_fd.groundwater.wells.readings import DISAGREEMENT_SDS
from rpickle_fd.groundwater.wells.wells import Wells
from rpickle_fd.tools import kd_tree
from .aquifer_tests import interpolated_heads, needs_head

#: In cell sizes: within this distance of a pumping well the head is below that of its cell.
IN_WELL = 0.25
#: In cell sizes: wells that are closer than this are at one place.
ONE_PLACE = 0.05


def reject_unusable_wells(model: ConceptualModel, wells: Wells) -> list[Rejection]:
    """Clear from ``wells`` the measurements that one layer of cells cannot represent, and return the reasons."""
    rejections = _reject_below_base(model, wells, wells.head, "its head")
    rejections += _reject_below_base(model, wells, wells.bounds["head"][:, 1], "the upper bound of its head")
    for source, pump in model.pumps.items():
        if pump.radius is None and pump.rate:
            size = model.grid.sizes[source.cells[0]]
            near = (distances_from(pump, wells, size) < IN_WELL * size) & wells.measurements("head").is_known
            text = f"its head is in or right beside {source.name}, and no cell shows that drawdown"
            rejections += [wells.reject(k, "pumped", text) for k in np.flatnonzero(near).tolist()]
    for rows in disagreeing_wells(model, wells, wells.measurements("head")):
        listing = brief_list(f"{wells.names[k]} ({wells.head_text(k)})" for k in rows)
        rejections += [wells.reject(k, "nested", f"the heads at this place disagree: {listing}") for k in rows]
    headless = np.flatnonzero(needs_head(model.aquifer, wells))
    if (interpolated := interpolated_heads(wells, headless)) is not None:
        heads = np.full(len(wells.names), np.nan)
        heads[headless] = interpolated[0]
        rejections += _reject_below_base(model, wells, heads, "the head that the wells around it give")
    return rejections


def disagreeing_wells(model: ConceptualModel, wells: Wells, data: WellMeasurements) -> list[np.ndarray]:
    """Return sets of wells at one place whose values or bounds differ by more than their errors and distance allow."""
    rows = np.flatnonzero(data.is_known)
    if len(rows) < 2:
        return []
    points, sizes = wells.points[rows], model.grid.sizes[wells.cells[rows]]
    limits, errors = np.fmax(data.bounds, data.values[:, None])[rows], data.errors[rows]
    one, other = kd_tree(points).query_pairs(ONE_PLACE * sizes.max(), output_type="ndarray").T
    apart = np.linalg.norm(points[one] - points[other], axis=1) / sizes[one]
    allowed = DISAGREEMENT_SDS * np.hypot(errors[one], errors[other]) + apart * np.ptp(limits[~np.isnan(limits)])
    gaps = np.fmax(limits[one, 0] - limits[other, 1], limits[other, 0] - limits[one, 1])
    in_cone = near_pumping_wells(model, wells)[rows[one]] & (apart > 0)
    at_odds = (apart <= ONE_PLACE) & (gaps > allowed) & ~in_cone
    places = connected_parts(np.c_[one, other][at_odds], len(rows))
    return [rows[places == place] for place in np.flatnonzero(np.bincount(places) > 1)]


def _reject_below_base(model: ConceptualModel, wells: Wells, heads: np.ndarray, subject: str) -> list[Rejection]:
    """Reject the wells whose ``heads`` are not above the aquifer's base. ``subject`` names such a head."""
    if (base := model.aquifer.base) is None:
        return []
    text = "{}, {:.6g}, is not above the aquifer's base, {:.6g}"
    low = np.flatnonzero(heads <= base[wells.cells]).tolist()
    return [wells.reject(k, "below base", text.format(subject, heads[k], base[wells.cells[k]])) for k in low]
