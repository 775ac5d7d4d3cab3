"""The head in and beside a pumping well, whose cone of depression is steeper than any cell can show.

Close to the well the flow is radial, so Thiem's solution gives the drawdown that the mesh misses. This is the well
model of Peaceman (Society of Petroleum Engineers Journal 18, 1978, 183), with its equivalent radius computed for the
mesh at hand.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from rpickle_fd.groundwater.flow import Aquifer, FlowEquation
from rpickle_fd.groundwater.grid import Grid
from rpickle_fd.groundwater.inputs.text import fold_name
from rpickle_fd.groundwater.stresses import FixedHead, Source
from rpickle_fd.groundwater.wells.rates import PumpingWell
from rpickle_fd.groundwater.wells.wells import Wells
from rpickle_fd.tools import point_operator
from .conceptual_model import ConceptualModel

#: Beyond this many cells from a well, the mesh has its cone right.
NEAR = 2.0
#: The mesh's own cone is computed out to this many cells from the well, or four times as far as any point.
REACH = 8


@dataclass(frozen=True, eq=False)
class DrawdownCorrection:
    """The drawdown that the mesh misses at the observation wells near a pumping well with a radius.

    ``rows`` are the indices of those wells, with their ``cells``, and with ``points`` that are clear of the cells'
    edges. ``missed`` has, for each pumping well, the missing drawdown at them for a unit rate and transmissivity.
    """

    aquifer: Aquifer
    rows: np.ndarray
    cells: np.ndarray
    points: np.ndarray
    missed: dict[Source, np.ndarray]

    @classmethod
    def for_wells(cls, model: ConceptualModel, wells: Wells) -> "DrawdownCorrection":
        """Compute the correction for the ``wells`` that are near a pumping well with a radius."""
        grid, cells, missed = model.grid, wells.cells, {}
        points = wells.points + 1e-3 * (grid.centroids[cells] - wells.points)
        for source, near, radii in _near_pumps(model, wells):
            centre, missed[source] = model.pumps[source].point, np.zeros(len(cells))
            missed[source][near] = missed_drawdown(grid, centre, source.cells[0], points[near], radii)
        rows = np.flatnonzero(np.any([np.zeros(len(cells)), *missed.values()], axis=0))
        return cls(model.aquifer, rows, cells[rows], points[rows], {key: own[rows] for key, own in missed.items()})

    def heads(self, flow: FlowEquation, heads: np.ndarray, logs: np.ndarray) -> np.ndarray:
        """Return the corrected heads, from the mesh's ``heads`` and the field's ``logs`` at the wells.

        The pumping rates are those that ``flow`` has at present.
        """
        rates = {source: float(flow.scalars.get((source, "rate"), source.rate)) for source in self.missed}
        fall = sum(rates[source] * missed for source, missed in self.missed.items()) * np.exp(-logs)
        layer = self.aquifer.base, self.aquifer.thickness
        base, thickness = (None if each is None else each[self.cells] for each in layer)
        return apply_drawdown(heads, fall, base, thickness, flow.min_thickness)

    def expressions(self, flow: FlowEquation, chosen: np.ndarray) -> list[tuple[np.ndarray, Any]]:
        """Return the ``chosen`` wells in sets that have no two in one cell, each with its corrected head in UFL."""
        grid, seen = self.aquifer.grid, Counter[int]()
        sets = np.full(len(self.rows), -1)
        for index in np.flatnonzero(chosen):
            sets[index] = seen[self.cells[index]]
            seen[self.cells[index]] += 1

        def head(members: np.ndarray) -> Any:
            def on_cells(values: np.ndarray) -> fd.Function:
                everywhere = np.bincount(self.cells[members], values[members], len(grid.cells))
                return grid.cell_function(flow.mesh, everywhere)

            varied = [source for source in self.missed if (source, "rate") in flow.scalars]
            known = [source.rate * missed for source, missed in self.missed.items() if source not in varied]
            fall = on_cells(np.sum([np.zeros(len(self.rows)), *known], axis=0))
            parts = [fall, *(flow.scalars[source, "rate"] * on_cells(self.missed[source]) for source in varied)]
            return apply_drawdown(flow.u, sum(parts) * fd.exp(-flow.y), flow.base, flow.thickness, flow.min_thickness)

        groups = [np.flatnonzero(sets == number) for number in range(sets.max(initial=-1) + 1)]
        return [(members, head(members)) for members in groups]


def near_pumping_wells(model: ConceptualModel, wells: Wells) -> np.ndarray:
    """Return whether each of the ``wells`` is near a pumping well that has a radius."""
    return np.any([np.zeros(len(wells.names)), *(near for _, near, _ in _near_pumps(model, wells))], axis=0)


def _near_pumps(model: ConceptualModel, wells: Wells) -> Iterator[tuple[Source, np.ndarray, np.ndarray]]:
    """Yield each pumping well that has a radius, which of the ``wells`` are near it, and their distances."""
    sizes = model.grid.sizes
    for source, pump in model.pumps.items():
        if pump.radius is not None:
            distances = distances_from(pump, wells, sizes[source.cells[0]])
            if (near := distances < NEAR * np.maximum(sizes[source.cells[0]], sizes[wells.cells])).any():
                yield source, near, distances[near].clip(pump.radius)


def distances_from(pump: PumpingWell, wells: Wells, size: float) -> np.ndarray:
    """Return the distance of each observation well from a pumping well.

    A well that has the pumping well's name, and is within a cell's ``size`` of it, is that well and has the distance 0.
    """
    distances = np.linalg.norm(wells.points - pump.point, axis=1)
    is_named = np.array([fold_name(name) == fold_name(pump.name) for name in wells.names], dtype=bool)
    return np.where(is_named & (distances < size) & pump.is_named, 0.0, distances)


def missed_drawdown(grid: Grid, well: np.ndarray, cell: int, points: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Return Thiem's drawdown at ``distances`` from a well less the mesh's at ``points``, for a unit rate and T.

    The mesh's drawdown is solved for on a patch around the well's ``cell``, with Thiem's heads on the rim.
    """
    size = grid.sizes[cell]
    near = np.linalg.norm(grid.points[grid.cells] - well, axis=2).min(axis=1) < max(REACH * size, 4 * distances.max())
    cells = np.union1d(np.flatnonzero(near), [cell, *grid.containing(points)])
    patch = grid.part(cells)

    def thiem(distance: np.ndarray) -> np.ndarray:
        return np.log(distance / size) / (2 * np.pi)

    rim = patch.edges[0][patch.outer]
    to_rim = np.linalg.norm(patch.points[rim] - well, axis=2).clip(size / 10)
    pump = Source("well", np.flatnonzero(cells == cell), -np.ones(1), 1.0)
    model = Aquifer(patch, (FixedHead("rim", rim, thiem(to_rim)), pump)).model(fd.COMM_SELF)
    return point_operator(model.state_space, points) @ model.solve(np.zeros(len(cells))) - thiem(distances)


def apply_drawdown(head: Any, fall: Any, base: Any, thickness: Any, least: float) -> Any:
    """Return the ``head`` after its Kirchhoff potential has dropped by ``fall``. For arrays or UFL.

    The potential is the integral of the saturated thickness over the head, or the head itself if ``base`` and
    ``thickness`` are None. The saturated thickness is ``least`` or more.
    """
    if base is None:
        return head - (fall if thickness is None else fall / thickness)
    wet = _clip(head - base, least, thickness)
    potential = wet * (head - base - wet / 2) - fall
    wet = _clip(2 * potential, least**2, None if thickness is None else thickness**2) ** 0.5
    return base + wet / 2 + potential / wet


def _clip(value: Any, low: float, high: Any) -> Any:
    """Return an array or a UFL expression limited to ``low`` and ``high``, which may be None."""
    if isinstance(value, np.ndarray):
        return value.clip(low, high)
    return fd.max_value(value if high is None else fd.min_value(value, high), fd.Constant(low))
