"""A plane mesh as arrays in its file's order, and the way from those arrays to Firedrake's functions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from firedrake.mesh import plex_from_cell_list
from scipy.sparse.csgraph import connected_components

from rpickle_fd.forward.spaces.space import centroids
from rpickle_fd.runtime.arrays import Array, kd_tree


@dataclass(frozen=True, eq=False)
class Grid:
    """``points`` has a row for each vertex, and ``cells`` the three or four vertices around each cell."""

    points: Array
    cells: Array

    @property
    def quadrilateral(self) -> bool:
        return self.cells.shape[1] == 4

    @cached_property
    def middles(self) -> Array:
        """The mean of each cell's corners."""
        return self.points[self.cells].mean(axis=1)

    @cached_property
    def areas(self) -> Array:
        return np.abs(self._fans[0].sum(axis=1))

    @cached_property
    def sizes(self) -> Array:
        """The side of the regular cell with the same area."""
        return np.sqrt(self.areas / (1 if self.quadrilateral else np.sqrt(3) / 4))

    @property
    def anticlockwise(self) -> Array:
        return self._fans[0].sum(axis=1) > 0

    @cached_property
    def centroids(self) -> Array:
        """The centre of each cell's area, which for a quadrilateral is not the mean of its corners."""
        areas, centres = self._fans
        return self.middles + np.einsum("ck,ckd->cd", areas, centres) / areas.sum(axis=1)[:, None]

    @cached_property
    def edges(self) -> tuple[Array, Array]:
        """Each edge's two vertices, and its two cells; the second is -1 on the boundary."""
        pairs = np.sort(np.stack([self.cells, np.roll(self.cells, -1, axis=1)], axis=2).reshape(-1, 2), axis=1)
        vertices, first, edge = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
        owner = np.arange(len(pairs)) // self.cells.shape[1]
        cells = np.column_stack([owner[first], np.full(len(first), -1)])
        second = np.setdiff1d(np.arange(len(pairs)), first)
        cells[edge.ravel()[second], 1] = owner[second]
        return vertices, cells

    @property
    def outer(self) -> Array:
        """Whether each of ``edges`` is on the boundary."""
        return self.edges[1][:, 1] < 0

    @cached_property
    def pieces(self) -> Array:
        """For each cell, the number of the part that it is in. Cells that share an edge are in one part."""
        pairs = self.edges[1][~self.outer]
        links = sp.coo_matrix((np.ones(len(pairs)), pairs.T), (len(self.cells),) * 2)
        return connected_components(links, directed=False)[1]

    def edge_numbers(self, pairs: Array) -> Array:
        """Where each pair of vertices is in ``edges``, or -1."""
        weights = np.array([len(self.points), 1])
        known, wanted = self.edges[0] @ weights, np.sort(pairs, axis=1) @ weights
        return np.where(np.isin(wanted, known), np.searchsorted(known, wanted), -1)

    def lengths(self, pairs: Array) -> Array:
        return np.linalg.norm(self.points[pairs[:, 0]] - self.points[pairs[:, 1]], axis=1)

    def mesh(self, comm: Any = fd.COMM_WORLD, *marked_edges: Array) -> Any:
        """The Firedrake mesh. The sets of ``marked_edges``, pairs of vertices, get the markers 1, 2 and so on."""
        plex = plex_from_cell_list(2, self.cells, self.points, comm)
        plex.createLabel("Face Sets")
        for marker, edges in enumerate(marked_edges if comm.rank == 0 else (), 1):
            for pair in edges + plex.getDepthStratum(0)[0]:
                plex.setLabelValue("Face Sets", plex.getJoin(pair.astype(fd.PETSc.IntType))[0], marker)
        return fd.Mesh(plex, comm=comm)

    def cell_function(self, mesh: Any, values: Array) -> fd.Function:
        """The DG0 function with a value, or a vector, for each cell in this grid's order."""
        V = fd.FunctionSpace(mesh, "DG", 0) if values.ndim == 1 else fd.VectorFunctionSpace(mesh, "DG", 0)
        function = fd.Function(V)
        function.dat.data_wo[:] = values[self.nearest_cells(centroids(mesh))]
        return function

    def edge_function(self, mesh: Any, edges: Array, values: Array) -> fd.Function:
        """The function with one value on each of ``edges``, pairs of vertices, and zero on the others."""
        V, numbers = fd.FunctionSpace(mesh, "HDiv Trace", 0), self.edge_numbers(edges)
        inside = not self.outer[numbers].all()
        cells = np.where(self.outer[:, None], self.edges[1][:, :1], self.edges[1])
        keys = np.hstack([self.points[self.edges[0]].mean(axis=1), self.centroids[cells].mean(axis=1)])
        everywhere = np.bincount(numbers, values, len(keys))
        return self._function_by_position(
            V, lambda f: f * fd.ds + (fd.avg(f) * fd.dS if inside else 0), keys, everywhere
        )

    def vertex_function(self, mesh: Any, values: Array) -> fd.Function:
        """The CG1 function on triangles with a value for each vertex in this grid's order."""
        total = np.zeros((len(self.points), 3))
        np.add.at(total, self.cells, (self.areas[:, None] * np.c_[self.centroids, np.ones(len(self.cells))])[:, None])
        around = total[:, :2] / total[:, 2:]
        # Weighted by its hat function, a triangle's mean position is a quarter of the way from centroid to vertex.
        keys = np.hstack([0.25 * self.points + 0.75 * around, around])
        return self._function_by_position(fd.FunctionSpace(mesh, "CG", 1), lambda f: f * fd.dx, keys, values)

    def part(self, cells: Array) -> "Grid":
        """The grid of these ``cells`` alone."""
        used, corners = np.unique(self.cells[cells], return_inverse=True)
        return Grid(self.points[used], corners.reshape(len(cells), -1))

    def nearest_cells(self, points: Array) -> Array:
        """The cells whose centroids are nearest to ``points``."""
        return kd_tree(self.centroids).query(points)[1]

    def containing(self, points: Array) -> Array:
        """The cell that holds each point, or -1. A point on the boundary is inside."""
        corners = self.points[self.cells]
        reach = 1e-5 * np.sqrt(self.areas)
        low, high = corners.min(axis=1) - reach[:, None], corners.max(axis=1) + reach[:, None]
        found = np.full(len(points), -1)
        for index, (x, y) in enumerate(points):
            near = np.flatnonzero((low[:, 0] <= x) & (x <= high[:, 0]))
            for cell in near[(low[near, 1] <= y) & (y <= high[near, 1])]:
                a = corners[cell] - (x, y)
                b = np.roll(a, -1, axis=0)
                turn = np.arctan2(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0], np.sum(a * b, axis=1)).sum()
                share = np.clip(np.sum(a * (a - b), axis=1) / np.maximum(np.sum((a - b) ** 2, axis=1), 1e-300), 0, 1)
                if abs(turn) > 4 or np.linalg.norm(a + share[:, None] * (b - a), axis=1).min() <= reach[cell]:
                    found[index] = cell
                    break
        return found

    def _function_by_position(self, V: Any, integral: Callable[[Any], Any], keys: Array, values: Array) -> fd.Function:
        """Each of ``values`` goes to the basis function over which x and the cells' centroids have the mean ``keys``.

        The centroids tell apart the two sides of a wall, whose edges and vertices coincide.
        """
        v, function = fd.TestFunction(V), fd.Function(V)
        x, centroid = fd.SpatialCoordinate(V.mesh()), self.cell_function(V.mesh(), self.centroids)
        size, *moments = (fd.assemble(integral(f * v)).dat.data_ro.copy() for f in (1.0, *x, *centroid))
        found = np.flatnonzero(size > 0)
        function.dat.data[found] = values[kd_tree(keys).query(np.column_stack(moments)[found] / size[found, None])[1]]
        return function

    @cached_property
    def _fans(self) -> tuple[Array, Array]:
        """Signed areas and centres of the triangles between each cell's middle and its edges."""
        a = self.points[self.cells] - self.middles[:, None]
        b = np.roll(a, -1, axis=1)
        return 0.5 * (a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]), (a + b) / 3
