"""Turns the results of aquifer tests at the wells into measurements of the field that is inverted."""

import numpy as np
from scipy.interpolate import RBFInterpolator

from rpickle_fd import InputError
from rpickle_fd.groundwater.aquifer.conceptual_model import ConceptualModel
from rpickle_fd.groundwater.flow import Aquifer
from rpickle_fd.groundwater.wells.wells import Wells
from rpickle_fd.tools import kd_tree


def log_measurements(model: ConceptualModel, wells: Wells) -> tuple[np.ndarray, np.ndarray]:
    """Return the natural log of the field at each well, and its error.

    Where the field is the conductivity, a transmissivity is divided by the saturated thickness at its well.
    """
    if model.field == "transmissivity":
        return np.log(wells.transmissivity), wells.log_transmissivity_error
    given, tested = ~np.isnan(wells.conductivity), ~np.isnan(wells.transmissivity)
    derived = tested & ~given
    heads, head_errors = wells.head.copy(), np.zeros(len(wells.names))
    if (headless := np.flatnonzero(needs_head(model.aquifer, wells))).size:
        if (interpolated := interpolated_heads(wells, headless)) is None:
            raise InputError(
                f"{wells.place(headless[0])}: in an unconfined aquifer a transmissivity needs the well's head, which "
                "gives the saturated thickness: add it, or give the conductivity"
            )
        heads[headless], head_errors[headless] = interpolated
        names = wells.list_names(headless)
        wells.notices.remark(f"The saturated thickness is from the heads around, at tested wells with none: {names}.")
    thickness = model.aquifer.saturated_thickness(wells.cells, heads)
    if (both := np.flatnonzero(given & tested)).size:
        names = wells.list_names(both)
        wells.notices.remark(f"The transmissivity is not used where the conductivity is given too: {names}.")
    derived_errors = np.hypot(wells.log_transmissivity_error, head_errors / thickness)
    logs = np.log(np.where(derived, wells.transmissivity / thickness, wells.conductivity))
    return logs, np.where(derived, derived_errors, wells.log_conductivity_error)


def needs_head(aquifer: Aquifer, wells: Wells) -> np.ndarray:
    """Return whether each well has a transmissivity, but no head to give the saturated thickness that divides it."""
    is_tested = ~np.isnan(wells.transmissivity) & np.isnan(wells.conductivity)
    return is_tested & np.isnan(wells.head) & (aquifer.base is not None)


def interpolated_heads(wells: Wells, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return heads at the wells ``rows`` and their errors, or None if fewer than three heads are measured.

    The error of an interpolated head is taken to be its difference from the nearest measured head.
    """
    measured = ~np.isnan(wells.head)
    points, first = np.unique(wells.points[measured], axis=0, return_index=True)
    if len(points) < 3 or not len(rows):
        return None
    known = wells.head[measured][first]
    heads = RBFInterpolator(points, known, kernel="linear", degree=0)(wells.points[rows])
    return heads, np.abs(heads - known[kd_tree(points).query(wells.points[rows])[1]])
