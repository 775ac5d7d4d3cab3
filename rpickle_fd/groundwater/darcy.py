"""Steady flow in an aquifer, −∇·(T ∇u) = f, described by arrays."""

from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import firedrake as fd
import numpy as np

from rpickle_fd.forward.models.model import Model
from rpickle_fd.runtime.arrays import Array
from .flow import FlowEquation, StressKey
from .grid import Grid
from .schemes import TwoPointFluxes
from .stresses import FixedHead, Inflow, Source, Stress


def two_point_flow(y: Any, u: Any, v: Any, centroid: Any, head: Any, has_head: Any, inflow: Any) -> Any:
    """The net outflow of each cell by two-point fluxes, for the log-transmissivity y, and u and v in DG0.

    ``centroid`` is that of each cell's area. Through a boundary face flows what its ``head`` draws where ``has_head``
    is 1, less the ``inflow`` per unit length.
    """
    fluxes = TwoPointFluxes(y, u, lambda head: 1, centroid)
    return fluxes.outflow(v) + (has_head * (u - head) / fluxes.resistance - inflow) * v * fd.ds(degree=0)


@dataclass(frozen=True, eq=False)
class Aquifer:
    """A grid with its boundary conditions and sources, given as plain arrays, as named ``stresses``, or both.

    T is exp(y) if there is no ``thickness`` or ``base``. Otherwise y is the log of conductivity, and T is exp(y)
    times the thickness, or the head less the base, or the smaller of the two.

    Attributes:
        head_edges, inflow_edges: pairs of vertices.
        heads: the head at both ends of each head edge.
        inflows: the inflow per unit length through each inflow edge.
        sources: the water added to each cell per unit time, if any.
        thickness, base: a value for each cell, if any.
    """

    grid: Grid
    head_edges: Array = field(default_factory=lambda: np.empty((0, 2), int))
    heads: Array = field(default_factory=lambda: np.empty((0, 2)))
    inflow_edges: Array = field(default_factory=lambda: np.empty((0, 2), int))
    inflows: Array = field(default_factory=lambda: np.empty(0))
    sources: Array | None = None
    _: KW_ONLY
    stresses: tuple[Stress, ...] = ()
    thickness: Array | None = None
    base: Array | None = None

    def flow(self, comm: Any = fd.COMM_WORLD, variable: Collection[StressKey] = ()) -> FlowEquation:
        stresses = list(self.stresses)
        if len(self.head_edges):
            stresses.append(FixedHead("head", self.head_edges, self.heads))
        if len(self.inflow_edges):
            stresses.append(Inflow("inflow", self.inflow_edges, self.inflows))
        if self.sources is not None and self.sources.any():
            stresses.append(Source("sources", np.arange(len(self.sources)), self.sources, 1.0))
        return FlowEquation(self.grid, stresses, self.thickness, self.base, comm, variable)

    def model(self, comm: Any = fd.COMM_WORLD, *, derivatives: str | None = None, scale: float = 1.0) -> Model:
        """The residual is times ``scale``."""
        return self.flow(comm).model(derivatives=derivatives, scale=scale)

    def saturated_thickness(self, cells: Array, heads: Array) -> Array:
        """The saturated thickness in ``cells`` at these ``heads``; negative where a head is below the base."""
        full = np.full(len(cells), np.inf) if self.thickness is None else self.thickness[cells]
        return full if self.base is None else np.minimum(full, heads - self.base[cells])
