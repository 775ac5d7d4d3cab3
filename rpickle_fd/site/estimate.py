"""A rough forecast of the time and memory of a site's run, and a refusal of what the machine cannot hold."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.linalg as la

from ..errors import InputError
from ..priors.eigen import DENSE_LIMIT
from ..priors.expansion import MANY_MODES
from ..tuning.inputs import ENSEMBLE_SIZES
from ..tuning.surrogate import MAX_NODES
from .site import Site

BASE_BYTES = 400e6


@dataclass(frozen=True)
class Estimate:
    """Seconds on one core, which are good to a factor of about three, and bytes for each rank."""

    setup_seconds: float
    sample_seconds: float
    rank_bytes: float


def estimate(site: Site, samples: int) -> Estimate:
    """Operation counts of the large steps, with all the modes that the automatic choice might keep."""
    grid, settings = site.aquifer.grid, site.settings
    cells = len(grid.cells)
    rows = cells if grid.quadrilateral else len(grid.points)
    modes = sum(
        min(given, size) if isinstance(given, int) else size if size <= DENSE_LIMIT else MANY_MODES
        for given, size in ((settings.parameter_modes, cells), (settings.state_modes, rows))
    )
    members = settings.ensemble_size or min(ENSEMBLE_SIZES[-1], 2 * rows)
    heads, nodes = min(len(site.wells.names), 500), min(cells, MAX_NODES)
    rate, solve = _flop_rate(), 1e-3 + 1.5e-6 * rows**1.1
    dense = max(cells, rows) <= DENSE_LIMIT
    factor = min(rows**3 / 3 if dense else np.inf, rows * modes**2) / (2 * rate)
    eigen = 40 * cells**3 / rate if dense else (3e-8 + 12e3 / rate) * cells**2 + 40 * members * rows * MANY_MODES / rate
    choice = 150 * (heads * solve / 20 + nodes**2 * (3e-8 + 4 * heads / rate))
    memory = 8 * (2.2 * members * rows + 2.5 * modes * max(cells, rows) + 4 * min(max(cells, rows), DENSE_LIMIT) ** 2)
    return Estimate(
        10 + choice + members * solve + eigen + 20 * factor,
        0.02 + 6 * factor + 2e-8 * modes * max(cells, rows),
        BASE_BYTES + memory + 16 * samples * modes,
    )


def require_memory(site: Site, forecast: Estimate, ranks: int) -> None:
    """``ranks`` is how many share this machine."""
    if (needed := ranks * forecast.rank_bytes) > (available := machine_bytes()):
        raise InputError(
            f"{site.path}: {ranks} rank(s) would need about {needed / 1e9:.1f} GB, and this machine has "
            f"{available / 1e9:.1f} GB: use fewer ranks, samples or cells, or a smaller ensemble_size under [settings]"
        )


def machine_bytes() -> float:
    """The physical memory, or the limit of the container or batch job if that is lower."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    membership = Path("/proc/self/cgroup")
    group = Path(membership.read_text().strip().rpartition(":")[2].lstrip("/") if membership.exists() else "")
    for folder in (group, *group.parents):
        for path in (
            Path("/sys/fs/cgroup", folder, "memory.max"),
            Path("/sys/fs/cgroup/memory", folder, "memory.limit_in_bytes"),
        ):
            if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdecimal():
                limits.append(int(text))
    return float(min(limits))


def _flop_rate() -> float:
    matrix, times = np.eye(800) + 1e-4, []
    for _ in range(3):
        started = time.perf_counter()
        la.lapack.dpotrf(matrix)
        times.append(time.perf_counter() - started)
    return 800**3 / 3 / min(times)
