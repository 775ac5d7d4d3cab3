"""The paper's measures of an estimate against a known truth, and two small tools for studies."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from rpickle_fd.forward.spaces.cells import cell_neighbours
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError, require_count


@dataclass(frozen=True)
class Metrics:
    """The errors of an estimate against a known truth. It prints on one line.

    Coverage and LPP are over the unobserved values, and are NaN for an estimate without a standard deviation.

    Attributes:
        relative_l2: ‖mean − truth‖₂ / ‖truth‖₂.
        max_error: ‖mean − truth‖∞.
        coverage: the share of the truth within two standard deviations of the mean.
        lpp: the log predictive probability, −Σ (e² / 2σ² + ½ log 2πσ²).

    Example:
        >>> posterior.parameter.score(truth).coverage
    """

    relative_l2: float
    max_error: float
    coverage: float = float("nan")
    lpp: float = float("nan")

    def __str__(self) -> str:
        errors = f"relative l2 error {self.relative_l2:.4g}, max error {self.max_error:.3g}"
        return errors if np.isnan(self.lpp) else f"{errors}, coverage {self.coverage:.1%}, LPP {self.lpp:.0f}"

    @classmethod
    def of(cls, truth: Array, mean: Array, std: Array | None = None, unobserved: Array | None = None) -> "Metrics":
        """Score ``mean`` and ``std`` against ``truth``. Coverage and LPP are over the mask ``unobserved``, if any."""
        error = mean - truth
        errors = float(np.linalg.norm(error) / np.linalg.norm(truth)), float(np.abs(error).max())
        if std is None:
            return cls(*errors)
        if unobserved is not None:
            error = error[unobserved]
            std = std[unobserved]
        std = np.maximum(std, 1e-100)
        lpp = -np.sum(0.5 * (error / std) ** 2 + 0.5 * np.log(2 * np.pi * std**2))
        return cls(*errors, float(np.mean(np.abs(error) <= 2 * std)), float(lpp))


def running_statistics(samples: Array) -> tuple[Array, Array]:
    """Compute the mean and the standard deviation of the first m samples, for every m.

    Args:
        samples: an array whose first axis runs over the samples.

    Returns:
        The running mean and the running standard deviation, each shaped like ``samples``. The first deviation is NaN.

    Example:
        >>> mean, std = rp.running_statistics(posterior.coefficients[:, 0])
    """
    count = np.arange(1, len(samples) + 1).reshape(-1, *[1] * (samples.ndim - 1))
    centre = samples.mean(axis=0)
    mean = np.cumsum(samples - centre, axis=0) / count
    squares = np.maximum(np.cumsum((samples - centre) ** 2, axis=0) - count * mean**2, 0.0)
    return centre + mean, np.sqrt(squares / np.where(count > 1, count - 1, np.nan))


@no_annotations
def neighbour_average(field: Any, rounds: int = 1) -> fd.Function:
    """Smooth a cellwise constant field: replace each cell by the mean of itself and its neighbours. Collective.

    Args:
        field: a scalar DG0 Function. Two cells are neighbours if they share a facet.
        rounds: how often to do so.

    Returns:
        A new Function in the same space.

    Raises:
        InputError: if ``field`` is not a scalar DG0 Function, or ``rounds`` is not a count.

    Example:
        >>> smooth = rp.neighbour_average(truth, rounds=3)
    """
    require_count("rounds", rounds, 0)
    if not isinstance(field, fd.Function) or field.ufl_shape or field.ufl_element().embedded_superdegree != 0:
        raise InputError("neighbour averaging needs a scalar DG0 Function")
    cells = Space(field.function_space())
    neighbours = cell_neighbours(cells)
    values = cells.gather(field)
    for _ in range(rounds):
        values = neighbours @ values / np.diff(neighbours.indptr)
    return cells.function(values, field.name())
