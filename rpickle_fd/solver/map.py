"""The PICKLE estimate: the maximum of the posterior density."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..arrays import Array
from ..errors import SolveError
from .tao import Minimum

#: The MAP's Newton decrement is this share of a sample's.
TIGHTER = 0.01

#: TAO's options and their prefix.
Options = tuple[Mapping[str, Any] | None, str | None]


@dataclass(frozen=True, eq=False)
class MapEstimate:
    """The coefficients ζ at the minimum, the loss there, the steps that all stages took, and a free state there."""

    coefficients: Array
    loss: float
    iterations: int
    state: Array | None = None


def require_converged(result: Minimum, remedy: str) -> None:
    if result.failure:
        raise SolveError(f"the MAP did not converge: {result.failure}")
    if not result.converged:
        raise SolveError(
            f"the MAP did not converge: the Newton decrement is {result.decrement:.2g} after "
            f"{result.iterations} steps. Watch it with -tao_monitor; raise tao_max_it, or {remedy}"
        )
