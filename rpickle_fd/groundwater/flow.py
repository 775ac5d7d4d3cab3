"""Steady flow in an aquifer, −∇·(T ∇u) = f: its residual on a Firedrake mesh, and the discharge of each stress."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from pyadjoint import no_annotations

from rpickle_fd import Model
from .grid import Grid
from .schemes import LinearElements, MarkedEdges, TwoPointFluxes
from .stresses import LOG_NORMAL_KEYS, Boundary, FixedHead, Inflow, LeakyBoundary, LeakyZone, Source, Stress

#: A stress and the name of one of its fields: head, inflow, conductance, leakance or rate.
StressKey = tuple[Stress, str]
#: A dry cell keeps this share of the typical saturated thickness, so that its head stays determined.
DRY_FRACTION = 1e-2
#: A river's flow levels off over this share of the range of the boundaries' heads, above and below its bottom.
ROUNDING = 2e-3
_NO_BOTTOM = -1e30


class FlowEquation:
    """The flow in an aquifer as UFL forms: two-point fluxes on quadrilaterals, and linear elements on triangles.

    Stresses of one kind share their coefficients, so the form does not grow with their number.

    Attributes:
        y: the log of transmissivity, or of conductivity if the aquifer has a thickness or a base.
        u: the head.
        scalars: a Function in the "R" space for each value that is ``variable``. It holds the mean of that value, or
            the log of a conductance or leakance, and the forms follow it.
        thickness, base: those of the aquifer as DG0 Functions, or None.
        min_thickness: the saturated thickness that a dry cell keeps.
    """

    @no_annotations
    def __init__(self, aquifer: "Aquifer", comm: Any = fd.COMM_WORLD, variable: Collection[StressKey] = ()) -> None:
        grid, thickness, base = aquifer.grid, aquifer.thickness, aquifer.base
        self.grid, self._stresses = grid, aquifer.stresses
        marked, self._lines = [], {}
        for marker, kind in enumerate((FixedHead, LeakyBoundary, Inflow), 1):
            marked.append(np.vstack([np.empty((0, 2), int), *(each.edges for each in self._of_type(kind))]))
            outer = grid.outer[grid.edge_numbers(marked[-1])]
            self._lines[kind] = MarkedEdges(marker, bool(outer.any()), not outer.all())
        self.mesh = grid.mesh(comm, *marked)
        cells = fd.FunctionSpace(self.mesh, "DG", 0)
        self.y = fd.Function(cells, name="log_transmissivity" if thickness is base is None else "log_conductivity")
        self.u = fd.Function(cells if grid.quadrilateral else fd.FunctionSpace(self.mesh, "CG", 1), name="head")
        self.scalars = {
            (stress, key): fd.Function(fd.FunctionSpace(self.mesh, "R", 0), name=f"{stress.name} {key}").assign(
                _stated_scalar(stress, key)
            )
            for stress, key in variable
        }
        self._scheme = self._discretize(thickness, base)

    @no_annotations
    def model(self, *, derivatives: str | None = None, scale: float = 1.0) -> Model:
        """Return the forward model, with its residual multiplied by ``scale``.

        Any ``scalars`` are unknowns too, after y.
        """
        unknowns = [self.y, *self.scalars.values()] if self.scalars else self.y
        F = self.residual(fd.TestFunction(self.u.function_space()))
        return Model(F if scale == 1 else scale * F, unknowns, self.u, self.bcs, derivatives=derivatives)

    @no_annotations
    def move_to(self, unknowns: Any, u: fd.Function) -> None:
        """Assign other values of the model's unknowns and of the head to the Functions in the forms."""
        for own, other in zip((self.y, *self.scalars.values()), unknowns if self.scalars else [unknowns], strict=True):
            own.assign(other)
        self.u.assign(u)

    def residual(self, v: Any) -> Any:
        """Return the form of the net outflow, tested with ``v``."""
        scheme, lines = self._scheme, self._lines
        if isinstance(scheme, TwoPointFluxes) and self._of_type(FixedHead):
            fixed = self._indicator(self._of_type(FixedHead))
            F = scheme.outflow(v, 1 - fixed("+") if lines[FixedHead].inner else 1)
            F -= scheme.fixed_head(lines[FixedHead], fixed, self._heads, v)
        else:
            F = scheme.outflow(v)
        if self._of_type(LeakyBoundary):
            F -= self._leak(1, v)
        if self._of_type(Inflow):
            F -= scheme.inflow(lines[Inflow], self._inflows, v)
        if self._of_type(LeakyZone):
            F -= self._leakage * v * scheme.at_nodes
        if self._of_type(Source):
            F -= self._sources * v * fd.dx(degree=1)
        return F

    @cached_property
    def bcs(self) -> list[fd.DirichletBC]:
        """The fixed heads on triangles. Where two boundaries meet, the head is the mean of their heads."""
        fixed = self._of_type(FixedHead)
        if self.grid.quadrilateral or not fixed:
            return []
        head = self._at_vertices(fixed, [each.head for each in fixed])
        for each, change in self._changes(fixed, "head"):
            head = head + change * self._at_vertices([each], [np.ones(each.edges.shape)])
        return [fd.DirichletBC(self.u.function_space(), head, self._lines[FixedHead].marker)]

    @no_annotations
    def discharge(self, stress: Stress) -> Any:
        """Return the water that ``stress`` adds per unit time: a number if it is prescribed, or else a 0-form."""
        if isinstance(stress, LeakyBoundary):
            return self._leak(self._indicator([stress]), 1)
        if isinstance(stress, LeakyZone):
            return self._leakage * self._indicator([stress]) * self._scheme.at_nodes
        if isinstance(stress, FixedHead) and isinstance(self._scheme, TwoPointFluxes):
            return self._scheme.fixed_head(self._lines[FixedHead], self._indicator([stress]), self._heads, 1)
        if isinstance(stress, FixedHead):  # The residual at its vertices, which conserves water exactly.
            return self.residual(self._at_vertices([stress], [np.ones(stress.edges.shape)]))
        key, weights = self._prescribed_rate(stress)
        total = float(np.sum(getattr(stress, key) * weights))
        for _, change in self._changes([stress], key):
            return (total + change * weights.sum()) / self.grid.areas.sum() * fd.dx(self.mesh, degree=1)
        return total

    @no_annotations
    def exchanges(self, stress: Stress) -> Callable[[], np.ndarray]:
        """Return a function that gives the present discharge of ``stress`` by vertex, edge or cell. For one rank."""
        if isinstance(stress, Source | Inflow):
            key, weights = self._prescribed_rate(stress)
            stated, mean, scalar = getattr(stress, key), _stated_scalar(stress, key), self.scalars.get((stress, key))
            return lambda: weights * (stated if scalar is None else stated + float(scalar) - mean)
        v = fd.TestFunction(self.u.function_space())
        shares: Any = 1.0
        if isinstance(stress, LeakyBoundary):
            form = self._leak(self._indicator([stress]), v)
        elif isinstance(stress, LeakyZone):
            form = self._leakage * self._indicator([stress]) * v * self._scheme.at_nodes
        elif isinstance(self._scheme, TwoPointFluxes):  # By edge, so that what merely crosses an inner line cancels.
            marking = self._indicator([stress])
            by_edge = marking * fd.TestFunction(marking.function_space())
            form = self._scheme.fixed_head(self._lines[FixedHead], by_edge, self._heads, 1)
        else:
            form = self.residual(v)
            shares = self._at_vertices([stress], [np.ones(stress.edges.shape)]).dat.data_ro
        assembler = get_assembler(form)
        return lambda: shares * assembler.assemble().dat.data_ro

    def _prescribed_rate(self, stress: Source | Inflow) -> tuple[str, np.ndarray]:
        """Return the name of a stress's prescribed value, and the weights by which that is multiplied."""
        if isinstance(stress, Source):
            return "rate", stress.weights
        return "inflow", stress.sinuosity * self.grid.lengths(stress.edges)

    def _discretize(self, thickness: np.ndarray | None, base: np.ndarray | None) -> LinearElements | TwoPointFluxes:
        """Return the scheme for the grid's kind of cell.

        This also sets the head from which a nonlinear solve starts, to one that wets every cell and river bed.
        """
        grid, y = self.grid, self.y
        self.thickness = full = None if thickness is None else grid.cell_function(self.mesh, thickness)
        self.base = floor = None if base is None else grid.cell_function(self.mesh, base)
        head_boundaries = self._of_type(FixedHead) + self._of_type(LeakyBoundary)
        zones = self._of_type(LeakyZone)
        heads = np.concatenate([each.head.ravel() for each in head_boundaries + zones])
        depth = np.ptp(heads) or 1.0
        rounding = fd.Constant(ROUNDING * depth)
        if base is not None:
            beside = [grid.cells_beside(each.edges).repeat(2) for each in head_boundaries]
            below = base[np.concatenate(beside + [each.cells for each in zones])]
            depth = max(np.max(heads - below), 0.0) or depth
            self.u.assign(max(heads.max(), base.max() + depth))
        elif any(each.bottom is not None for each in self._of_type(LeakyBoundary)):
            self.u.assign(heads.max() + depth)
        if floor is None and full is not None:
            y = y + fd.ln(full)
        self.min_thickness = DRY_FRACTION * (depth if thickness is None else min(depth, thickness.min()))
        least = fd.Constant(self.min_thickness)

        def saturated(head: Any) -> Any:
            if floor is None:
                return 1
            return fd.max_value(head - floor if full is None else fd.min_value(head - floor, full), least)

        if grid.quadrilateral:
            return TwoPointFluxes(y, self.u, saturated, grid.cell_function(self.mesh, grid.centroids), rounding)
        return LinearElements(y, self.u, saturated, rounding)

    def _leak(self, weight: Any, v: Any) -> Any:
        """Return the form of the inflow through the leaky boundaries, times ``weight`` and tested with ``v``."""
        return self._scheme.leak(self._lines[LeakyBoundary], weight * self._conductances, self._heads, self._limits, v)

    @cached_property
    def _heads(self) -> Any:
        """The head on each edge of the fixed heads and the leaky boundaries."""
        lines = self._of_type(FixedHead) + self._of_type(LeakyBoundary)
        return self._on_edges(lines, [each.head.mean(axis=1) for each in lines]) + self._shift(lines, "head")

    @cached_property
    def _inflows(self) -> Any:
        """The specified inflow per unit length of each edge."""
        lines = self._of_type(Inflow)
        changes = [change * self._on_edges([each], [each.sinuosity]) for each, change in self._changes(lines, "inflow")]
        return self._on_edges(lines, [each.inflow * each.sinuosity for each in lines]) + sum(changes)

    @cached_property
    def _conductances(self) -> Any:
        """The conductance per unit length of each edge of the leaky boundaries."""
        leaks = self._of_type(LeakyBoundary)
        known = self._on_edges(leaks, [each.conductance * each.sinuosity for each in leaks])
        return known * fd.exp(self._shift(leaks, "conductance"))

    @cached_property
    def _limits(self) -> Any:
        """The head less the bottom on each edge of the leaky boundaries, or None if none has a bottom.

        A drain's limit stays zero when its head varies, and a river's cannot become negative.
        """
        leaks = self._of_type(LeakyBoundary)
        if all(each.bottom is None for each in leaks):
            return None
        depths = [np.mean(each.head - (_NO_BOTTOM if each.bottom is None else each.bottom), axis=1) for each in leaks]
        rivers = [each for each, depth in zip(leaks, depths, strict=True) if depth.any()]
        known = self._on_edges(leaks, depths)
        return fd.max_value(known + self._shift(rivers, "head"), 0) if self._changes(rivers, "head") else known

    @cached_property
    def _leakage(self) -> Any:
        """The water that enters the leaky zones per unit area."""
        zones = self._of_type(LeakyZone)
        leakance = self._on_cells(zones, [each.leakance for each in zones]) * fd.exp(self._shift(zones, "leakance"))
        return leakance * (self._on_cells(zones, [each.head for each in zones]) + self._shift(zones, "head") - self.u)

    @cached_property
    def _sources(self) -> Any:
        """The water that recharge and pumping add per unit area."""

        def density(sources: Sequence[Source], rates: Sequence[float]) -> fd.Function:
            volumes = np.zeros(len(self.grid.cells))
            for source, rate in zip(sources, rates, strict=True):
                volumes[source.cells] += rate * source.weights
            return self.grid.cell_function(self.mesh, volumes / self.grid.areas)

        sources = self._of_type(Source)
        changes = [change * density([each], [1.0]) for each, change in self._changes(sources, "rate")]
        return density(sources, [each.rate for each in sources]) + sum(changes)

    def _of_type(self, kind: type) -> list[Any]:
        """Return the stresses of one class."""
        return [stress for stress in self._stresses if isinstance(stress, kind)]

    def _changes(self, stresses: Sequence[Any], key: str) -> list[tuple[Any, Any]]:
        """Return the ``stresses`` whose ``key`` is variable, each with its change from the stated value."""
        variable = [each for each in stresses if (each, key) in self.scalars]
        return [(each, self.scalars[each, key] - fd.Constant(_stated_scalar(each, key))) for each in variable]

    def _shift(self, stresses: Sequence[Any], key: str) -> Any:
        """Return the change of ``key`` from its stated value, on each of the ``stresses`` in which it is variable."""
        return sum(change * self._indicator([each]) for each, change in self._changes(stresses, key))

    def _indicator(self, stresses: Sequence[Any]) -> fd.Function:
        """Return the function that is 1 on the cells of some zones, or on the edges of some boundaries, and else 0."""
        spread = self._on_cells if isinstance(stresses[0], LeakyZone) else self._on_edges
        return spread(stresses, [1.0] * len(stresses))

    def _on_cells(self, zones: Sequence[LeakyZone], values: Sequence[Any]) -> fd.Function:
        """Return the DG0 function that has each zone's ``values`` in its cells, and is zero elsewhere."""
        everywhere = np.zeros(len(self.grid.cells))
        for zone, value in zip(zones, values, strict=True):
            everywhere[zone.cells] = value
        return self.grid.cell_function(self.mesh, everywhere)

    def _on_edges(self, boundaries: Sequence[Boundary], values: Sequence[Any]) -> fd.Function:
        """Return the function that has each boundary's ``values`` on its edges, and is zero elsewhere."""
        spread = [np.broadcast_to(value, len(each.edges)) for each, value in zip(boundaries, values, strict=True)]
        return self.grid.edge_function(self.mesh, np.vstack([b.edges for b in boundaries]), np.concatenate(spread))

    def _at_vertices(self, boundaries: Sequence[FixedHead], values: Sequence[np.ndarray]) -> fd.Function:
        """Return the CG1 function of ``values``, which are given at both ends of the edges of the ``boundaries``.

        A vertex gets the mean over all its edges that have a fixed head. Edges of other boundaries count as zero.
        """
        size = len(self.grid.points)
        ends = np.bincount(np.vstack([each.edges for each in self._of_type(FixedHead)]).ravel(), minlength=size)
        total = np.bincount(np.vstack([each.edges for each in boundaries]).ravel(), np.vstack(values).ravel(), size)
        return self.grid.vertex_function(self.mesh, total / np.maximum(ends, 1))


def _stated_scalar(stress: Stress, key: str) -> float:
    """Return the mean of a stress's value as its scalar unknown holds it: as a log, if it must be positive."""
    mean = float(np.mean(getattr(stress, key)))
    return float(np.log(mean)) if key in LOG_NORMAL_KEYS else mean


@dataclass(frozen=True, eq=False)
class Aquifer:
    """A grid with its boundary conditions and sources.

    The transmissivity T is exp(y) if there is no ``thickness`` or ``base``. Otherwise y is the log of conductivity,
    and T is exp(y) times the thickness, or the head less the base, or the smaller of the two.

    Attributes:
        thickness, base: a value for each cell, if any.
    """

    grid: Grid
    stresses: tuple[Stress, ...]
    thickness: np.ndarray | None = None
    base: np.ndarray | None = None

    def model(self, comm: Any = fd.COMM_WORLD, *, derivatives: str | None = None, scale: float = 1.0) -> Model:
        """Return the forward model of the flow, with its residual multiplied by ``scale``."""
        return FlowEquation(self, comm).model(derivatives=derivatives, scale=scale)

    def saturated_thickness(self, cells: np.ndarray, heads: np.ndarray) -> np.ndarray:
        """Return the saturated thickness in ``cells`` at these ``heads``. It is negative below the base."""
        full = np.full(len(cells), np.inf) if self.thickness is None else self.thickness[cells]
        return full if self.base is None else np.minimum(full, heads - self.base[cells])
