"""Turns the results of aquifer tests at the wells into measurements of the field that is inverted."""

import numpy as np
from scipy.interpolate import RBFInterpolator

from rpickle_fd import InputError
from rpickle_fd.groundwater.aquifer.conceptual_model import ConceptualModel
from rpickle_fd.groundwater.flow import Aquifer
from rpickle_fd.groundwater.wells.bounds import clip_to_bounds, has_bound
from rpickle_fd.groundwater.wells.measurements import WellMeasurements
from rpickle_fd.groundwater.wells.wells import Wells
from rpickle_fd.tools import kd_tree


def log_measurements(model: ConceptualModel, wells: Wells) -> WellMeasurements:
    """Return the natural log of the field at each well, or its bounds.

    Where the field is the conductivity, a transmissivity is divided by the saturated thickness at its well.
    """
    tests, given = wells.measurements("transmissivity"), wells.measurements("conductivity")
    if model.field == "transmissivity":
        return tests
    derived = _uses_transmissivity(wells)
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
    if (both := np.flatnonzero(tests.is_known & ~derived)).size:
        names = wells.list_names(both)
        wells.notices.remark(f"The transmissivity is not used where the conductivity is given too: {names}.")
    logs = np.log(np.where(derived, wells.transmissivity / thickness, wells.conductivity))
    errors = np.where(derived, np.hypot(tests.errors, head_errors / thickness), given.errors)
    bounds = given.bounds.copy()
    bounds[derived] = tests.bounds[derived] - np.log(thickness[derived, None])
    return WellMeasurements(logs, errors, bounds)


def _uses_transmissivity(wells: Wells) -> np.ndarray:
    """Return whether each well's conductivity comes from its transmissivity. A value counts before a bound."""
    is_bounded = has_bound(wells.bounds["transmissivity"]) & ~has_bound(wells.bounds["conductivity"])
    return np.isnan(wells.conductivity) & (~np.isnan(wells.transmissivity) | is_bounded)


def needs_head(aquifer: Aquifer, wells: Wells) -> np.ndarray:
    """Return whether each well has a transmissivity, but no head to give the saturated thickness that divides it."""
    return _uses_transmissivity(wells) & np.isnan(wells.head) & (aquifer.base is not None)


def interpolated_heads(wells: Wells, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return heads at the wells ``rows`` and their errors, or None if fewer than three heads are measured.

    An interpolated head keeps to its well's bounds. Its error is taken to be its difference from the nearest one.
    """
    measured = ~np.isnan(wells.head)
    points, first = np.unique(wells.points[measured], axis=0, return_index=True)
    if len(points) < 3 or not len(rows):
        return None
    known = wells.head[measured][first]
    heads = RBFInterpolator(points, known, kernel="linear", degree=0)(wells.points[rows])
    heads = clip_to_bounds(heads, wells.bounds["head"][rows])
    return heads, np.abs(heads - known[kd_tree(points).query(wells.points[rows])[1]])
