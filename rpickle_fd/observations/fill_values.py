"""Fill values: the numbers that databases and rasters write for "not measured"."""

import numpy as np

from rpickle_fd.runtime.arrays import Array

FILL_VALUES = (
    *(-999, -999.9, -999.99, -999.25, -9999, -9999.9, -9999.99, -99999, -999999, -9999999, -99999999),
    *(-8888, 9999, 99999, 999999, 9999999, 99999999, -1e10),
    *(-(2**15), 1 - 2**15, 2**15 - 1, 2**16 - 1, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1),  # The limits of integers.
)
#: These fill values are so often real data that they count only where they stand apart from the other values.
AMBIGUOUS_FILL_VALUES = (-99, -99.9, -99.99)
#: The fill values of floating-point formats start here, and run to netCDF's 9.97e36 and GDAL's 3.4e38.
HUGE_FILL_VALUE = 1e20


def is_fill_value(values: Array | float) -> Array:
    """Return whether each of ``values`` is a usual fill value, also where it was stored in single precision.

    Args:
        values: a number or an array. A fill value, such as −9999, stands for "not measured".

    Example:
        >>> raster[tools.is_fill_value(raster)] = np.nan
    """
    values = np.asarray(values, dtype=float)
    known = np.r_[FILL_VALUES, np.array(FILL_VALUES, dtype=np.float32)]
    return np.isin(values, known) | (np.abs(values) >= HUGE_FILL_VALUE)


def fill_value_among(values: Array) -> float | None:
    """Return a usual fill value that stands apart from the other ``values``, which may be in any unit.

    A pressure of 99999 Pa is data if another value is within half of it, and so is a viscosity of 1e21 Pa s if another
    is within a factor of a million. Three or more other values must also span a tenth of the way to it. With no other
    value, only the negative codes count.
    """
    is_candidate = is_fill_value(values) | np.isin(values, AMBIGUOUS_FILL_VALUES)
    others = values[~is_candidate]
    for fill_value in np.unique(values[is_candidate]).tolist():
        if abs(fill_value) >= HUGE_FILL_VALUE:
            is_apart = others.size and np.abs(others).max() < 1e-6 * HUGE_FILL_VALUE
        else:
            near = min(abs(fill_value) / 2, 10 * np.ptp(others) if others.size > 2 else np.inf)
            is_apart = (others.size or fill_value < 0) and not np.any(np.abs(others - fill_value) < near)
        if is_apart:
            return float(fill_value)
    return None
