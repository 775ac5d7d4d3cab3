"""The memory and the time that an expanded state takes, from the problem's sizes alone."""

import numpy as np

from rpickle_fd.forward.graph.memory import NUMBER_BYTES
from rpickle_fd.inference.cost import ProblemSizes, model_bytes, table_bytes
from rpickle_fd.inference.posing.memory import free_bytes
from rpickle_fd.inference.settings import ENSEMBLE_SIZES, Settings
from rpickle_fd.inference.time_estimate import Seconds, free_seconds, solve_seconds
from rpickle_fd.priors.eigen import DENSE_LIMIT
from rpickle_fd.priors.expansion import MANY_MODES


def expanded_bytes(sizes: ProblemSizes, settings: Settings) -> float:
    """The peak of a rank. The settings are chosen first, with a free state."""
    modes = _modes(sizes, settings)
    ensemble = 2.2 * _members(sizes, settings) * sizes.state
    bases = 2.5 * modes * sizes.largest_field
    eigenproblem = 4 * min(sizes.largest_field, DENSE_LIMIT) ** 2
    arrays = NUMBER_BYTES * (ensemble + bases + eigenproblem)
    peak = model_bytes(sizes, solutions=1) + arrays + table_bytes(sizes, modes)
    return max(peak, free_bytes(sizes)) if settings.cross_validate else peak


def expanded_seconds(sizes: ProblemSizes, settings: Settings, flop_rate: float) -> Seconds:
    modes = _modes(sizes, settings)
    members = _members(sizes, settings)
    rows = sizes.state
    nodes = sizes.parameter
    dense = sizes.largest_field <= DENSE_LIMIT
    factor = min(rows**3 / 3 if dense else np.inf, rows * modes**2) / (2 * flop_rate)
    if dense:
        eigenproblems = 40 * nodes**3 / flop_rate
    else:
        of_parameter = (3e-8 + 12e3 / flop_rate) * nodes**2
        eigenproblems = of_parameter + 40 * members * rows * MANY_MODES / flop_rate
    choices = free_seconds(sizes, flop_rate).setup
    setup = choices + members * solve_seconds(sizes) + eigenproblems + 20 * factor
    return Seconds(setup, sample=0.02 + 6 * factor + 2e-8 * modes * sizes.largest_field)


def _modes(sizes: ProblemSizes, settings: Settings) -> int:
    """The most that the state and the parameter might keep together."""
    return _most_modes(settings.parameter_modes, sizes.parameter) + _most_modes(settings.state_modes, sizes.state)


def _most_modes(given: int | float | None, size: int) -> int:
    if isinstance(given, int):
        return min(given, size)
    return size if size <= DENSE_LIMIT else MANY_MODES


def _members(sizes: ProblemSizes, settings: Settings) -> int:
    return settings.ensemble_size or min(ENSEMBLE_SIZES[-1], 2 * sizes.state)
