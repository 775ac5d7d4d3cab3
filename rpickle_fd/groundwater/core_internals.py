"""The imports from the core of the package that are not public names, but for three in ``report.figures``."""
# ruff: noqa: F401

import timeit

import numpy as np
import scipy.linalg as la

from rpickle_fd import Settings
from rpickle_fd.forward.graph.memory import P1_ROW_ENTRIES, EquationSize, Held
from rpickle_fd.forward.spaces.cells import cell_operator
from rpickle_fd.forward.spaces.points import point_operator
from rpickle_fd.forward.spaces.space import centroids
from rpickle_fd.inference.memory_estimate import ProblemSizes
from rpickle_fd.inference.samplers.corrected.sampler import UNBOUNDED_BIAS
from rpickle_fd.inference.samplers.methods import METHODS
from rpickle_fd.inversion import checked_inputs, kind_of_state
from rpickle_fd.observations.fill_values import CODES, HUGE, are_codes
from rpickle_fd.posterior.metrics import Metrics, metrics
from rpickle_fd.priors.normal import PriorMean
from rpickle_fd.runtime.arrays import kd_tree, off_zero, stream
from rpickle_fd.runtime.console import parse, plain_errors, say
from rpickle_fd.runtime.extras import extra
from rpickle_fd.runtime.memory import require_memory
from rpickle_fd.runtime.mpi.executor import Executor
from rpickle_fd.storage.archive import write_atomically
from rpickle_fd.storage.run import locked
from rpickle_fd.storage.tables import cell_table, versions


def estimate_cost(
    cells: int, heads: int, wells: int, samples: int, settings: Settings, method: str | None
) -> tuple[float, float]:
    """Return the seconds of an inversion on one core, to a factor of about three, and its bytes on each rank.

    Only counts are needed, so no model is built. ``heads`` is the number of degrees of freedom of the head.
    """
    row_entries = P1_ROW_ENTRIES[2]
    flow = EquationSize(heads, row_entries, dimension=2, slope_entries=Held(own=heads * row_entries), symmetric=True)
    formulation = kind_of_state(settings)
    sampler = METHODS[method or formulation.default_method]
    sizes = ProblemSizes(cells, heads, wells, [flow], samples)
    matrix = np.eye(800) + 1e-4
    flop_rate = 800**3 / 3 / min(timeit.repeat(lambda: la.lapack.dpotrf(matrix), number=1, repeat=3))
    seconds = formulation.seconds(sizes, settings, flop_rate)
    return seconds.setup + sampler.cost(samples) * seconds.sample, formulation.rank_bytes(sizes, settings)
