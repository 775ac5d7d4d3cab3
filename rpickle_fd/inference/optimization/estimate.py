"""The PICKLE estimate: the maximum of the posterior density."""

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
    """Those that carry weight, the heaviest first: a row of coefficients, a loss and a share of the posterior each."""

    coefficients: Array
    losses: Array
    weights: Array


@storable("multistart_report")
@dataclass(frozen=True)
class MultiStartReport:
    """How many ``starts`` were made, how many minima they ``found``, and how many were ``lost`` on the way."""

    starts: int
    found: int
    lost: int
    complete: bool


@storable("map_estimate")
@dataclass(frozen=True, eq=False)
class MapEstimate:
    """The coefficients ζ at the lowest minimum, the loss there, the steps of the first descent, and a free state there.

    ``minima`` is None unless another one carries weight, and ``search`` is None if none was looked for.
    """

    coefficients: Array
    loss: float
    iterations: int
    state: Array | None = None
    minima: Minima | None = None
    search: MultiStartReport | None = None
    seconds: float = 0.0


def require_converged(result: MinimizationResult, advice: str) -> None:
    if result.failure:
        raise SolveError(f"the MAP did not converge: {result.failure}")
    if not result.converged:
        raise SolveError(
            f"the MAP did not converge: the Newton decrement is {result.decrement:.2g} after "
            f"{result.iterations} steps. Watch it with -tao_monitor; raise tao_max_it, or {advice}"
        )
