"""The memory and the time that an expanded state takes, from the problem's sizes alone."""

import numpy as np

from rpickle_fd.forward.graph.memory import NUMBER_BYTES
from rpickle_fd.inference.cost import Cost, ProblemSizes, model_bytes, reduced_cost, sample_bytes, solve_seconds
from rpickle_fd.inference.settings import Settings
from rpickle_fd.priors.eigen import DENSE_LIMIT
from rpickle_fd.priors.expansion import MANY_MODES
from .ensemble import ENSEMBLE_SIZES


def pickle_cost(sizes: ProblemSizes, settings: Settings, flop_rate: float = np.inf) -> Cost:
    """Return the cost with an expanded state. The hyperparameters are estimated first, with a free one."""
    estimation = reduced_cost(sizes, flop_rate)
    modes = _most_modes(settings.parameter_modes, sizes.parameter) + _most_modes(settings.state_modes, sizes.state)
    members = settings.ensemble_size or min(ENSEMBLE_SIZES[-1], 2 * sizes.state)
    rows = sizes.state
    nodes = sizes.parameter

    numbers = 2.2 * members * rows + 2.5 * modes * sizes.largest_field + 4 * min(sizes.largest_field, DENSE_LIMIT) ** 2
    peak = model_bytes(sizes, solutions=1) + NUMBER_BYTES * numbers + sample_bytes(sizes, modes)
    if settings.cross_validate:
        peak = max(peak, estimation.rank_bytes)

    is_dense = sizes.largest_field <= DENSE_LIMIT
    factor = min(rows**3 / 3 if is_dense else np.inf, rows * modes**2) / (2 * flop_rate)
    if is_dense:
        eigenproblems = 40 * nodes**3 / flop_rate
    else:
        of_parameter = (3e-8 + 12e3 / flop_rate) * nodes**2
        eigenproblems = of_parameter + 40 * members * rows * MANY_MODES / flop_rate
    setup = estimation.setup_seconds + members * solve_seconds(sizes) + eigenproblems + 20 * factor
    return Cost(peak, setup, 0.02 + 6 * factor + 2e-8 * modes * sizes.largest_field)


def _most_modes(given: int | float | None, size: int) -> int:
    """Return the most modes that a field of this ``size`` might keep, if its setting is ``given``."""
    if isinstance(given, int):
        return min(given, size)
    return size if size <= DENSE_LIMIT else MANY_MODES
