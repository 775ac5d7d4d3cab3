"""Steady flow in a confined aquifer, −∇·(exp(y) ∇u) = f, as UFL forms."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import dot, dS, ds, dx, exp, grad, jump
from pyadjoint import no_annotations
from scipy.spatial import cKDTree

from ..arrays import Array
from ..model.model import Model
from .grid import Grid


def two_point_flow(y: Any, u: Any, v: Any, centroid: Any, head: Any, has_head: Any, inflow: Any) -> Any:
    """The net outflow of each cell by two-point fluxes, for y, u and v in DG0.

    With c from a cell's centroid to the middle of a face, the half transmissibility per unit length is
    t = exp(y) |c·n| / |c|². The flux through an inner face is (u⁺ − u⁻) / (1/t⁺ + 1/t⁻). Through a boundary
    face it is t (u − head) where ``has_head`` is 1, less the ``inflow`` per unit length.
    """
    mesh = v.ufl_function_space().mesh()
    c, n = fd.SpatialCoordinate(mesh) - centroid, fd.FacetNormal(mesh)
    resistance = exp(-y) * (dot(c, c) / abs(dot(c, n)))
    inner = jump(u) * jump(v) / (resistance("+") + resistance("-"))
    outer = (has_head * (u - head) / resistance - inflow) * v
    return inner * dS(degree=0) + outer * ds(degree=0)


def conforming_flow(y: Any, u: Any, v: Any, inflow: Any) -> Any:
    """∫ exp(y) ∇u·∇v dx − ∫ inflow v ds, for a continuous u. Heads are imposed strongly."""
    return exp(y) * dot(grad(u), grad(v)) * dx(degree=1) - inflow * v * ds(degree=1)


@dataclass(frozen=True, eq=False)
class Aquifer:
    """A grid with its boundary conditions and sources.

    Attributes:
        head_edges, inflow_edges: pairs of vertices.
        heads: the head at both ends of each head edge.
        inflows: the inflow per unit length through each inflow edge.
        sources: the water added to each cell per unit time, if any.
    """

    grid: Grid
    head_edges: Array
    heads: Array
    inflow_edges: Array
    inflows: Array
    sources: Array | None = None

    @no_annotations
    def model(self, comm: Any = fd.COMM_WORLD, *, derivatives: str | None = None, scale: float = 1.0) -> Model:
        """Two-point fluxes on quadrilaterals, linear elements on triangles. The residual is times ``scale``."""
        grid = self.grid
        mesh = grid.mesh(comm, self.head_edges)
        cells = fd.FunctionSpace(mesh, "DG", 0)
        V = cells if grid.quadrilateral else fd.FunctionSpace(mesh, "CG", 1)
        y, u, v = fd.Function(cells, name="log_transmissivity"), fd.Function(V, name="head"), fd.TestFunction(V)
        inflow = grid.edge_function(mesh, self.inflow_edges, self.inflows)
        if grid.quadrilateral:
            head = grid.edge_function(mesh, self.head_edges, self.heads.mean(axis=1))
            has_head = grid.edge_function(mesh, self.head_edges, np.ones(len(self.heads)))
            F, bcs = two_point_flow(y, u, v, grid.cell_function(mesh, grid.centroids), head, has_head, inflow), []
        else:
            F, bcs = conforming_flow(y, u, v, inflow), [fd.DirichletBC(V, self._vertex_heads(V), 1)]
        if self.sources is not None and self.sources.any():
            F -= grid.cell_function(mesh, self.sources / grid.areas) * v * dx(degree=1)
        return Model(F if scale == 1 else scale * F, y, u, bcs, derivatives=derivatives)

    def _vertex_heads(self, V: Any) -> fd.Function:
        """The heads at the ends of the head edges; the mean where two boundaries meet."""
        vertices, which = np.unique(self.head_edges.ravel(), return_inverse=True)
        values = np.bincount(which, self.heads.ravel()) / np.bincount(which)
        where = fd.Function(fd.VectorFunctionSpace(V.mesh(), "CG", 1)).interpolate(V.mesh().coordinates)
        function = fd.Function(V)
        function.dat.data_wo[:] = values[cKDTree(self.grid.points[vertices]).query(where.dat.data_ro)[1]]
        return function
