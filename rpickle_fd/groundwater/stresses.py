"""What adds water to an aquifer or takes it away. Flows are positive into the aquifer."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class FixedHead:
    """``edges`` are pairs of vertices, on the boundary or inside, and ``head`` has a value for both ends of each."""

    name: str
    edges: np.ndarray
    head: np.ndarray


@dataclass(frozen=True, eq=False)
class LeakyBoundary:
    """A river or general-head boundary: conductance × (head − max(u, bottom)) enters per unit length.

    ``head`` and ``bottom`` are given as for :class:`FixedHead`. With its bottom at its head it is a drain.
    ``sinuosity`` is the length of the real line over that of the edges.
    """

    name: str
    edges: np.ndarray
    head: np.ndarray
    conductance: float
    bottom: np.ndarray | None = None
    sinuosity: float = 1.0


@dataclass(frozen=True, eq=False)
class Inflow:
    """``inflow`` enters through each of the ``edges``, per unit length. ``sinuosity`` is as for :class:`LeakyBoundary`."""

    name: str
    edges: np.ndarray
    inflow: np.ndarray
    sinuosity: float = 1.0


@dataclass(frozen=True, eq=False)
class LeakyZone:
    """leakance × (head − u) enters the ``cells`` per unit area. ``head`` has a value for each."""

    name: str
    cells: np.ndarray
    head: np.ndarray
    leakance: float


@dataclass(frozen=True, eq=False)
class Source:
    """``rate`` × ``weights`` enters the ``cells``.

    The weight of a pumping well is −1. Those of recharge are the areas, times its pattern if it has one.
    """

    name: str
    cells: np.ndarray
    weights: np.ndarray
    rate: float

    @property
    def is_areal(self) -> bool:
        return bool(len(self.cells) > 1 or self.weights[0] > 0)


Boundary = FixedHead | LeakyBoundary | Inflow
#: What ties the aquifer's head to a known one.
HeadCondition = FixedHead | LeakyBoundary | LeakyZone
Stress = Boundary | LeakyZone | Source
#: Values that are positive, so that their logs are inverted.
LOG_NORMAL_KEYS = ("conductance", "leakance")


def specified_heads(stresses: Iterable[Stress]) -> np.ndarray:
    """All the heads that an aquifer is tied to."""
    return np.concatenate([each.head.ravel() for each in stresses if isinstance(each, HeadCondition)])
