"""The stresses of an aquifer: whatever adds water to it or takes water away. Flows are positive into the aquifer."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class FixedHead:
    """A specified-head boundary.

    ``edges`` are pairs of vertices, on the mesh's boundary or inside it, and ``head`` has a value for both ends of
    each.
    """

    name: str
    edges: np.ndarray
    head: np.ndarray


@dataclass(frozen=True, eq=False)
class LeakyBoundary:
    """A river or general-head boundary, where conductance × (head − max(u, bottom)) enters per unit length.

    ``head`` and ``bottom`` are given as for :class:`FixedHead`. With its bottom at its head the boundary is a drain.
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
    """A specified-flux boundary, where ``inflow`` enters through each of the ``edges`` per unit length.

    ``sinuosity`` is as for :class:`LeakyBoundary`.
    """

    name: str
    edges: np.ndarray
    inflow: np.ndarray
    sinuosity: float = 1.0


@dataclass(frozen=True, eq=False)
class LeakyZone:
    """An area where leakance × (head − u) enters per unit area. ``head`` has a value for each of the ``cells``."""

    name: str
    cells: np.ndarray
    head: np.ndarray
    leakance: float


@dataclass(frozen=True, eq=False)
class Source:
    """Recharge or a pumping well, by which ``rate`` × ``weights`` enters the ``cells``.

    The weight of a pumping well is −1. The weights of recharge are the cells' areas, times its pattern if it has one.
    """

    name: str
    cells: np.ndarray
    weights: np.ndarray
    rate: float

    @property
    def is_areal(self) -> bool:
        """Whether the source is recharge, and not a pumping well."""
        return bool(len(self.cells) > 1 or self.weights[0] > 0)


Boundary = FixedHead | LeakyBoundary | Inflow
#: A stress that ties the aquifer's head to a known head.
HeadCondition = FixedHead | LeakyBoundary | LeakyZone
Stress = Boundary | LeakyZone | Source
#: The values that are positive, so that their logs are inverted.
LOG_NORMAL_KEYS = ("conductance", "leakance")


def specified_heads(stresses: Iterable[Stress]) -> np.ndarray:
    """Return all the heads that the ``stresses`` tie the aquifer to."""
    return np.concatenate([each.head.ravel() for each in stresses if isinstance(each, HeadCondition)])
