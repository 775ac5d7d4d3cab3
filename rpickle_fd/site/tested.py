"""What the wells' tests say of the field that is inverted."""

import numpy as np
from scipy.interpolate import RBFInterpolator

from ..arrays import Array, kd_tree
from ..errors import InputError
from ..groundwater.darcy import Aquifer
from .text import some
from .wells.wells import Wells


def field_of(aquifer: Aquifer) -> str:
    return "transmissivity" if aquifer.thickness is aquifer.base is None else "conductivity"


def tested_logs(aquifer: Aquifer, wells: Wells, cells: Array) -> tuple[Array, Array]:
    """The natural logs and their errors. Conductivity is transmissivity over the saturated thickness at its well."""
    if field_of(aquifer) == "transmissivity":
        return np.log(wells.transmissivity), wells.log_transmissivity_error
    given, tested = ~np.isnan(wells.conductivity), ~np.isnan(wells.transmissivity)
    derived = tested & ~given
    heads, doubts = wells.head.copy(), np.zeros(len(cells))
    if aquifer.base is not None and (headless := np.flatnonzero(derived & np.isnan(heads))).size:
        heads[headless], doubts[headless] = _interpolated(wells, headless)
    thickness = aquifer.saturated(cells, heads)
    if aquifer.base is not None:
        for k in np.flatnonzero(thickness <= 0).tolist():
            raise InputError(
                f"{wells.place(k)}: its head, {heads[k]:.6g}, is not above the aquifer's base, "
                f"{aquifer.base[cells[k]]:.6g}: both are elevations above one datum"
            )
    if (both := np.flatnonzero(given & tested)).size:
        names = some([wells.names[k] for k in both])
        wells.remarks.append(f"The transmissivity is not used where the conductivity is given too: {names}.")
    return (
        np.log(np.where(derived, wells.transmissivity / thickness, wells.conductivity)),
        np.where(derived, np.hypot(wells.log_transmissivity_error, doubts / thickness), wells.log_conductivity_error),
    )


def _interpolated(wells: Wells, rows: Array) -> tuple[Array, Array]:
    """Heads at ``rows`` from the measured ones. How far each is from the nearest of those stands for its error."""
    measured = ~np.isnan(wells.head)
    points, first = np.unique(wells.points[measured], axis=0, return_index=True)
    if len(points) < 3:
        raise InputError(
            f"{wells.place(rows[0])}: in an unconfined aquifer a transmissivity needs the well's head, which gives "
            "the saturated thickness: add it, or give the conductivity"
        )
    known = wells.head[measured][first]
    heads = RBFInterpolator(points, known, kernel="linear", degree=0)(wells.points[rows])
    names = some([wells.names[k] for k in rows])
    wells.remarks.append(f"The saturated thickness is from the heads around, at tested wells with none: {names}.")
    return heads, np.abs(heads - known[kd_tree(points).query(wells.points[rows])[1]])
