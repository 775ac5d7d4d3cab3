"""Synthetic fields of log-transmissivity, for the example aquifer and for testing calibration."""

import numpy as np

from rpickle_fd import Matern
from rpickle_fd.tools import kd_tree, random_stream
from .formatting import require_choice

KINDS = ("smooth", "rough", "zoned")
MEAN = 6.0


def synthetic_field(points: np.ndarray, kind: str, seed: int) -> np.ndarray:
    """Return a random field at ``points``.

    Its ``kind`` is "smooth" for Matérn 5/2, "rough" for Matérn 1/2, or "zoned" for zones of constant value, which no
    Gaussian prior describes.
    """
    require_choice("kind of field", kind, KINDS)
    rng = random_stream(seed, f"{kind} field")
    diameter, spread = float(np.linalg.norm(np.ptp(points, axis=0))), rng.uniform(0.6, 1.2)
    if kind == "zoned":
        centres = points[rng.choice(len(points), rng.integers(5, 13), replace=False)]
        return MEAN + spread * rng.standard_normal(len(centres))[kd_tree(centres).query(points)[1]]
    kernel = Matern(2.5 if kind == "smooth" else 0.5, spread**2, diameter * rng.uniform(0.08, 0.2))
    root = np.linalg.cholesky(kernel(points, points) + 1e-10 * np.eye(len(points)))
    return MEAN + root @ rng.standard_normal(len(points))
