"""Numbers that databases and rasters write for "not measured"."""

import numpy as np

from ..arrays import Array

CODES = (
    *(-999, -999.9, -999.99, -999.25, -9999, -9999.9, -9999.99, -99999, -999999),
    *(-8888, -32767, -32768, 9999, 99999, 999999),
)
#: Nothing that is measured is this large.
HUGE = 1e20


def are_codes(values: Array | float) -> Array:
    """Also where they were stored in single precision."""
    values = np.asarray(values, dtype=float)
    return np.isin(values, np.r_[CODES, np.array(CODES, dtype=np.float32)]) | (np.abs(values) >= HUGE)
