"""A plane mesh as arrays in its file's order, and the way from those arrays to Firedrake's functions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import firedrake as fd
import numpy as np
import shapely
from firedrake.mesh import plex_from_cell_list

from rpickle_fd.tools import centroids, kd_tree
from .arrays import connected_parts, find_sorted


@dataclass(frozen=True, eq=False)
class Grid:
    """A plane mesh. ``points`` has a row for each vertex, and ``cells`` the three or four vertices of each cell."""

    points: np.ndarray
    cells: np.ndarray

    @property
    def quadrilateral(self) -> bool:
        return self.cells.shape[1] == 4

    @cached_property
    def middles(self) -> np.ndarray:
        """The mean of each cell's corners."""
        return self.points[self.cells].mean(axis=1)

    @cached_property
    def areas(self) -> np.ndarray:
        return np.abs(self._fans[0].sum(axis=1))

    @cached_property
    def sizes(self) -> np.ndarray:
        """The side of the regular triangle or square that has each cell's area."""
        return np.sqrt(self.areas / (1 if self.quadrilateral else np.sqrt(3) / 4))

    @property
    def anticlockwise(self) -> np.ndarray:
        """Whether the vertices of each cell run anticlockwise."""
        return self._fans[0].sum(axis=1) > 0

    @cached_property
    def centroids(self) -> np.ndarray:
        """The centre of each cell's area, which for a quadrilateral is not the mean of its corners."""
        areas, centres = self._fans
        return self.middles + np.einsum("ck,ckd->cd", areas, centres) / areas.sum(axis=1)[:, None]

    @cached_property
    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The two vertices of each edge, and its two cells. The second cell is -1 on the mesh's boundary."""
        pairs = np.sort(np.stack([self.cells, np.roll(self.cells, -1, axis=1)], axis=2).reshape(-1, 2), axis=1)
        vertices, first, edge = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
        owner = np.arange(len(pairs)) // self.cells.shape[1]
        cells = np.column_stack([owner[first], np.full(len(first), -1)])
        second = np.setdiff1d(np.arange(len(pairs)), first)
        cells[edge.ravel()[second], 1] = owner[second]
        return vertices, cells

    @property
    def outer(self) -> np.ndarray:
        """Whether each of the ``edges`` is on the mesh's boundary."""
        return self.edges[1][:, 1] < 0

    @cached_property
    def pieces(self) -> np.ndarray:
        """The number of the connected part that each cell is in. Cells that share an edge are in one part."""
        return connected_parts(self.edges[1][~self.outer], len(self.cells))

    def edge_numbers(self, pairs: np.ndarray) -> np.ndarray:
        """Return the index in ``edges`` of each pair of vertices, or -1."""
        weights = np.array([len(self.points), 1])
        return find_sorted(self.edges[0] @ weights, np.sort(pairs, axis=1) @ weights)

    def lengths(self, pairs: np.ndarray) -> np.ndarray:
        """Return the distance between each pair of vertices."""
        return np.linalg.norm(self.points[pairs[:, 0]] - self.points[pairs[:, 1]], axis=1)

    def mesh(self, comm: Any = fd.COMM_WORLD, *marked_edges: np.ndarray) -> Any:
        """Return the Firedrake mesh.

        The sets of ``marked_edges``, pairs of vertices, get the markers 1, 2 and so on.
        """
        plex = plex_from_cell_list(2, self.cells, self.points, comm)
        plex.createLabel("Face Sets")
        for marker, edges in enumerate(marked_edges if comm.rank == 0 else (), 1):
            for pair in edges + plex.getDepthStratum(0)[0]:
                plex.setLabelValue("Face Sets", plex.getJoin(pair.astype(fd.PETSc.IntType))[0], marker)
        return fd.Mesh(plex, comm=comm)

    def cell_function(self, mesh: Any, values: np.ndarray) -> fd.Function:
        """Return the DG0 function with a value, or a vector, for each cell in this grid's order."""
        V = fd.FunctionSpace(mesh, "DG", 0) if values.ndim == 1 else fd.VectorFunctionSpace(mesh, "DG", 0)
        function = fd.Function(V)
        function.dat.data_wo[:] = values[self.nearest_cells(centroids(mesh))]
        return function

    def edge_function(self, mesh: Any, edges: np.ndarray, values: np.ndarray) -> fd.Function:
        """Return the function with one value on each of ``edges``, pairs of vertices, and zero on the others."""
        V, numbers = fd.FunctionSpace(mesh, "HDiv Trace", 0), self.edge_numbers(edges)
        inside = not self.outer[numbers].all()
        cells = np.where(self.outer[:, None], self.edges[1][:, :1], self.edges[1])
        keys = np.hstack([self.points[self.edges[0]].mean(axis=1), self.centroids[cells].mean(axis=1)])
        everywhere = np.bincount(numbers, values, len(keys))
        return self._function_by_position(
            V, lambda f: f * fd.ds + (fd.avg(f) * fd.dS if inside else 0), keys, everywhere
        )

    def vertex_function(self, mesh: Any, values: np.ndarray) -> fd.Function:
        """Return the CG1 function on triangles with a value for each vertex in this grid's order."""
        total = np.zeros((len(self.points), 3))
        np.add.at(total, self.cells, (self.areas[:, None] * np.c_[self.centroids, np.ones(len(self.cells))])[:, None])
        around = total[:, :2] / total[:, 2:]
        # Weighted by its hat function, a triangle's mean position is a quarter of the way from centroid to vertex.
        keys = np.hstack([0.25 * self.points + 0.75 * around, around])
        return self._function_by_position(fd.FunctionSpace(mesh, "CG", 1), lambda f: f * fd.dx, keys, values)

    def part(self, cells: np.ndarray) -> "Grid":
        """Return the grid of these ``cells`` alone."""
        used, corners = np.unique(self.cells[cells], return_inverse=True)
        return Grid(self.points[used], corners.reshape(len(cells), -1))

    def nearest_cells(self, points: np.ndarray) -> np.ndarray:
        """Return the cells whose centroids are nearest to ``points``."""
        return kd_tree(self.centroids).query(points)[1]

    def containing(self, points: np.ndarray) -> np.ndarray:
        """Return the first cell that holds each point, or -1. A point on the mesh's boundary is inside."""
        reach, found = 1e-5 * np.sqrt(self.areas), np.full(len(points), len(self.cells))
        known = np.flatnonzero(np.isfinite(points).all(axis=1))
        tree, places = _cell_index(self), shapely.points(points[known])
        point, cell = tree.query(places, "dwithin", reach.max())
        is_inside = shapely.dwithin(tree.geometries[cell], places[point], reach[cell])
        np.minimum.at(found, known[point[is_inside]], cell[is_inside])
        return np.where(found < len(self.cells), found, -1)

    def cells_beside(self, pairs: np.ndarray) -> np.ndarray:
        """Return a cell beside each edge, which is given by its pair of vertices."""
        return self.edges[1][self.edge_numbers(pairs), 0]

    def _function_by_position(
        self, V: Any, integral: Callable[[Any], Any], keys: np.ndarray, values: np.ndarray
    ) -> fd.Function:
        """Return the function in ``V`` with ``values``, which are matched to its basis functions by position.

        The ``keys`` of a value are the means of x and of the cells' centroids over its basis function, in the measure
        of ``integral``. The centroids tell apart the two sides of a wall, whose edges and vertices coincide.
        """
        v, function = fd.TestFunction(V), fd.Function(V)
        x, centroid = fd.SpatialCoordinate(V.mesh()), self.cell_function(V.mesh(), self.centroids)
        size, *moments = (fd.assemble(integral(f * v)).dat.data_ro.copy() for f in (1.0, *x, *centroid))
        found = np.flatnonzero(size > 0)
        function.dat.data[found] = values[kd_tree(keys).query(np.column_stack(moments)[found] / size[found, None])[1]]
        return function

    @cached_property
    def _fans(self) -> tuple[np.ndarray, np.ndarray]:
        """The signed areas and the centres of the triangles between each cell's middle and its edges."""
        a = self.points[self.cells] - self.middles[:, None]
        b = np.roll(a, -1, axis=1)
        return 0.5 * (a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]), (a + b) / 3


@lru_cache(maxsize=1)
def _cell_index(grid: Grid) -> shapely.STRtree:
    """Return a spatial index of the cells. It is kept apart from the grid, which is sent to other ranks."""
    return shapely.STRtree(shapely.polygons(grid.points[grid.cells]))
