"""A rough forecast of the time and memory of a site's run, and a refusal of what the machine cannot hold."""

import time
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ..errors import InputError
from ..parallel.memory import machine_bytes
from ..priors.eigen import DENSE_LIMIT
from ..priors.expansion import MANY_MODES
from ..problem.memory_estimate import Sizes, rank_bytes
from .site import Site


@dataclass(frozen=True)
class Estimate:
    """Seconds on one core, which are good to a factor of about three, and bytes for each rank."""

    setup_seconds: float
    sample_seconds: float
    rank_bytes: float


def estimate(site: Site, samples: int) -> Estimate:
    """From operation counts of the large steps."""
    grid, settings = site.aquifer.grid, site.settings
    cells, wells = len(grid.cells), len(site.wells.names)
    sizes = Sizes(cells, cells if grid.quadrilateral else len(grid.points), wells, dimension=2)
    rate, rows = _flop_rate(), sizes.state
    solve = 2e-3 + 1e-6 * rows**1.05
    linearization = min(wells, 2000) * (60 * sizes.factor_entries + 2 * min(wells, 2000) * cells) / rate
    setup = 5 + 100 * (solve + linearization) + 500 * min(wells, 700) ** 3 / rate
    sample = 15 * solve + 4 * linearization
    if settings.expanded:
        modes, members, dense = sizes.modes(settings), sizes.members(settings), max(cells, rows) <= DENSE_LIMIT
        factor = min(rows**3 / 3 if dense else np.inf, rows * modes**2) / (2 * rate)
        eigen = (
            40 * cells**3 / rate if dense else (3e-8 + 12e3 / rate) * cells**2 + 40 * members * rows * MANY_MODES / rate
        )
        setup += members * solve + eigen + 20 * factor
        sample = 0.02 + 6 * factor + 2e-8 * modes * max(cells, rows)
    return Estimate(setup, sample, rank_bytes(sizes, settings, settings.expanded))


def require_memory(site: Site, forecast: Estimate, ranks: int) -> None:
    """``ranks`` is how many share this machine."""
    if (needed := ranks * forecast.rank_bytes) > (available := machine_bytes()):
        raise InputError(
            f"{site.path}: {ranks} rank(s) would need about {needed / 1e9:.1f} GB, and this machine has "
            f"{available / 1e9:.1f} GB: use fewer ranks or cells"
        )


def _flop_rate() -> float:
    matrix, times = np.eye(800) + 1e-4, []
    for _ in range(3):
        started = time.perf_counter()
        la.lapack.dpotrf(matrix)
        times.append(time.perf_counter() - started)
    return 800**3 / 3 / min(times)
