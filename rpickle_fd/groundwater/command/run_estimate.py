"""A rough forecast of the time and memory of a site's run."""

import time
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from rpickle_fd.forward.graph.memory import P1_ROW_ENTRIES, EquationSize, Held
from rpickle_fd.groundwater.site.site import StudySite
from rpickle_fd.inference.memory_estimate import ProblemSizes
from rpickle_fd.inference.samplers.methods import METHODS
from rpickle_fd.inversion import kind_of_state


@dataclass(frozen=True)
class RunEstimate:
    """Seconds on one core, which are good to a factor of about three, and bytes for each rank."""

    seconds: float
    rank_bytes: float


def estimate_run(site: StudySite, samples: int) -> RunEstimate:
    """From the counts of cells and wells, before there is a model."""
    grid = site.aquifer.grid
    cells = len(grid.cells)
    rows = cells if grid.quadrilateral else len(grid.points)
    row_entries = P1_ROW_ENTRIES[2]
    flow = EquationSize(rows, row_entries, dimension=2, slope_entries=Held(own=rows * row_entries), symmetric=True)
    kind = kind_of_state(site.settings)
    sampler = METHODS[site.method or kind.default_method]
    sizes = ProblemSizes(cells, rows, len(site.wells.names), [flow], samples)
    seconds = kind.seconds(sizes, site.settings, _flop_rate())
    return RunEstimate(seconds.setup + sampler.cost(samples) * seconds.sample, kind.rank_bytes(sizes, site.settings))


def _flop_rate() -> float:
    matrix, times = np.eye(800) + 1e-4, []
    for _ in range(3):
        started = time.perf_counter()
        la.lapack.dpotrf(matrix)
        times.append(time.perf_counter() - started)
    return 800**3 / 3 / min(times)
