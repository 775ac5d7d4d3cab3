"""What the wells' tests say of the field that is inverted."""

import numpy as np
from scipy.interpolate import RBFInterpolator

from rpickle_fd.groundwater.darcy import Aquifer
from rpickle_fd.groundwater.formatting import brief_list
from rpickle_fd.groundwater.wells.wells import Wells
from rpickle_fd.runtime.arrays import Array, kd_tree
from rpickle_fd.runtime.errors import InputError


def inverted_quantity(aquifer: Aquifer) -> str:
    return "transmissivity" if aquifer.thickness is aquifer.base is None else "conductivity"


def log_measurements(aquifer: Aquifer, wells: Wells, cells: Array) -> tuple[Array, Array]:
    """The natural logs and their errors. Conductivity is transmissivity over the saturated thickness at its well."""
    if inverted_quantity(aquifer) == "transmissivity":
        return np.log(wells.transmissivity), wells.log_transmissivity_error
    given, tested = ~np.isnan(wells.conductivity), ~np.isnan(wells.transmissivity)
    derived = tested & ~given
    heads, doubts = wells.head.copy(), np.zeros(len(cells))
    if (headless := np.flatnonzero(needs_head(aquifer, wells))).size:
        if (interpolated := interpolated_heads(wells, headless)) is None:
            raise InputError(
                f"{wells.place(headless[0])}: in an unconfined aquifer a transmissivity needs the well's head, which "
                "gives the saturated thickness: add it, or give the conductivity"
            )
        heads[headless], doubts[headless] = interpolated
        names = brief_list([wells.names[k] for k in headless])
        wells.remarks.append(f"The saturated thickness is from the heads around, at tested wells with none: {names}.")
    thickness = aquifer.saturated_thickness(cells, heads)
    if (both := np.flatnonzero(given & tested)).size:
        names = brief_list([wells.names[k] for k in both])
        wells.remarks.append(f"The transmissivity is not used where the conductivity is given too: {names}.")
    return (
        np.log(np.where(derived, wells.transmissivity / thickness, wells.conductivity)),
        np.where(derived, np.hypot(wells.log_transmissivity_error, doubts / thickness), wells.log_conductivity_error),
    )


def needs_head(aquifer: Aquifer, wells: Wells) -> Array:
    """Whether each well has a transmissivity, and no head to give the saturated thickness that divides it."""
    is_tested = ~np.isnan(wells.transmissivity) & np.isnan(wells.conductivity)
    return is_tested & np.isnan(wells.head) & (aquifer.base is not None)


def interpolated_heads(wells: Wells, rows: Array) -> tuple[Array, Array] | None:
    """Interpolate the measured heads at ``rows``, if there are three or more.

    How far each result is from the nearest measured head stands for its error.
    """
    measured = ~np.isnan(wells.head)
    points, first = np.unique(wells.points[measured], axis=0, return_index=True)
    if len(points) < 3 or not len(rows):
        return None
    known = wells.head[measured][first]
    heads = RBFInterpolator(points, known, kernel="linear", degree=0)(wells.points[rows])
    return heads, np.abs(heads - known[kd_tree(points).query(wells.points[rows])[1]])
