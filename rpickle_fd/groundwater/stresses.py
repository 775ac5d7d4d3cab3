"""What adds water to an aquifer or takes it away. Flows are positive into the aquifer."""

from dataclasses import dataclass

from ..arrays import Array


@dataclass(frozen=True, eq=False)
class FixedHead:
    """``edges`` are pairs of vertices, on the boundary or inside, and ``head`` has a value for both ends of each."""

    name: str
    edges: Array
    head: Array


@dataclass(frozen=True, eq=False)
class Leak:
    """A river or general-head boundary: conductance × (head − max(u, bottom)) enters per unit length.

    ``head`` and ``bottom`` are given as for :class:`FixedHead`. With its bottom at its head it is a drain.
    """

    name: str
    edges: Array
    head: Array
    conductance: float
    bottom: Array | None = None


@dataclass(frozen=True, eq=False)
class Inflow:
    """``inflow`` enters through each of the ``edges``, per unit length."""

    name: str
    edges: Array
    inflow: Array


@dataclass(frozen=True, eq=False)
class Source:
    """``rate`` × ``weights`` enters the ``cells``. The weights are areas for recharge, and −1 for a pumping well."""

    name: str
    cells: Array
    weights: Array
    rate: float

    @property
    def is_areal(self) -> bool:
        return bool(self.weights[0] > 0)


Boundary = FixedHead | Leak | Inflow
Stress = Boundary | Source
