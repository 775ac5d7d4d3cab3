"""What an application needs beside the inversion itself. The command ``rpickle-fd`` and the demos are built on these.

The names in ``__all__`` are public. They run work on one rank, write files safely, end with a plain message, evaluate
fields, and judge a problem before its long work.
"""

import timeit
from typing import Any

import numpy as np
import scipy.linalg as la

from .forward.graph.memory import P1_ROW_ENTRIES, EquationSize, MemoryUse
from .forward.models.base import ForwardModel
from .forward.spaces.cells import cell_operator
from .forward.spaces.points import point_operator
from .forward.spaces.space import centroids
from .inference.cost import ProblemSizes
from .inference.samplers.methods import METHODS
from .inference.settings import Settings
from .observations.fill_values import is_fill_value
from .posing import formulation_class, read_inputs
from .posterior.storage.tables import cell_table, versions
from .priors.normal import PriorMean
from .runtime.arrays import kd_tree, nudge_zeros, random_stream
from .runtime.console import exit_on_error, parse_arguments, print_once
from .runtime.extras import import_optional
from .runtime.files.atomic import locked, write_atomically
from .runtime.memory import require_memory
from .runtime.mpi.executor import Executor

__all__ = [
    "Executor",
    "PriorMean",
    "cell_operator",
    "cell_table",
    "centroids",
    "check_inputs",
    "estimate_cost",
    "exit_on_error",
    "import_optional",
    "is_fill_value",
    "kd_tree",
    "locked",
    "nudge_zeros",
    "parse_arguments",
    "point_operator",
    "print_once",
    "random_stream",
    "require_memory",
    "versions",
    "write_atomically",
]


def check_inputs(model: ForwardModel, parameter_data: Any, state_data: Any, prior: Any, settings: Settings) -> None:
    """Make the checks with which :func:`pose` begins, and solve nothing. Collective.

    Args:
        model, parameter_data, state_data, prior, settings: as for :func:`invert`, with a single model.

    Raises:
        InputError: if :func:`pose` would refuse these inputs.

    Example:
        >>> tools.check_inputs(model, None, heads, prior, rp.Settings())
    """
    read_inputs(model, settings, parameter_data=parameter_data, state_data=state_data, prior=prior)


def estimate_cost(
    unknowns: int, states: int, measurements: int, samples: int, settings: Settings, method: str | None = None
) -> tuple[float, float]:
    """Estimate the cost of inverting a steady, symmetric PDE of lowest order in 2D, before any model is built.

    Args:
        unknowns, states: the degrees of freedom of the parameter and of the state.
        measurements: the number of measured values.
        samples, settings, method: as for :func:`invert`.

    Returns:
        The seconds on one core, good to a factor of about three, and the bytes of a rank, good to a factor of two.

    Example:
        >>> seconds, rank_bytes = tools.estimate_cost(20_000, 10_000, 300, 500, rp.Settings())
    """
    entries = P1_ROW_ENTRIES[2]
    equation = EquationSize(
        states, entries, dimension=2, jacobian_entries=MemoryUse(own=states * entries), symmetric=True
    )
    matrix = np.eye(800) + 1e-4
    flop_rate = 800**3 / 3 / min(timeit.repeat(lambda: la.lapack.dpotrf(matrix), number=1, repeat=3))
    formulation = formulation_class(settings)
    cost = formulation.cost(ProblemSizes(unknowns, states, measurements, [equation], samples), settings, flop_rate)
    rpickle_samples = METHODS[method or formulation.problem_class.default_method]().cost(samples)
    return cost.setup_seconds + rpickle_samples * cost.sample_seconds, cost.rank_bytes
