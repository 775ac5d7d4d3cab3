"""The maximum a posteriori (MAP) estimate, and the other minima of the loss."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import SolveError
from rpickle_fd.runtime.files.records import storable
from .tao import MinimizationResult

#: The MAP's Newton decrement is this share of a sample's.
MAP_TOLERANCE_FACTOR = 0.01

#: TAO's options and their prefix.
TaoOptions = tuple[Mapping[str, Any] | None, str | None]


@storable("minima")
@dataclass(frozen=True, eq=False)
class Minima:
    """The minima of the loss that carry posterior weight, the heaviest first.

    Attributes:
        coefficients: ζ, with a row for each minimum.
        losses: the loss at each.
        weights: each one's share of the posterior, by its Laplace approximation. They add up to 1.

    Example:
        >>> if estimate.minima is not None:
        ...     print(estimate.minima.weights)
    """

    coefficients: Array
    losses: Array
    weights: Array


@storable("multistart_report")
@dataclass(frozen=True)
class MultiStartReport:
    """The record of a multistart search for other minima.

    Attributes:
        starts: the number of descents from draws of the prior.
        found: the number of distinct minima, the first one included.
        lost: the number of descents that did not converge.
        complete: whether another start is unlikely to find a new minimum.
    """

    starts: int
    found: int
    lost: int
    complete: bool


@storable("map_estimate")
@dataclass(frozen=True, eq=False)
class MapEstimate:
    """The result of :func:`find_map`.

    Attributes:
        coefficients: ζ at the lowest minimum of the loss.
        loss: the loss there.
        iterations: the number of steps of the first descent.
        state: the array u there; None for the paper's problem, whose coefficients give the state.
        minima: the :class:`Minima`, or None unless another one than the MAP carries weight.
        search: the record of the multistart search, with ``starts``, ``found``, ``lost`` and ``complete``; or None if
            there was none.
        seconds: the wall time of the search.

    Example:
        >>> estimate = rp.find_map(problem)
        >>> y = problem.unknowns_at(estimate.coefficients)
    """

    coefficients: Array
    loss: float
    iterations: int
    state: Array | None = None
    minima: Minima | None = None
    search: MultiStartReport | None = None
    seconds: float = 0.0


def require_converged(result: MinimizationResult, advice: str) -> None:
    """Raise :class:`SolveError` unless the descent to the MAP converged. ``advice`` ends the message."""
    if result.failure:
        raise SolveError(f"the MAP did not converge: {result.failure}")
    if not result.converged:
        raise SolveError(
            f"the MAP did not converge: the Newton decrement is {result.decrement:.2g} after "
            f"{result.iterations} steps. Watch it with -tao_monitor; raise tao_max_it, or {advice}"
        )
