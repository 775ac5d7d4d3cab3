"""The cells of a mesh: values in them, in the order of the mesh's input, and how they connect.

The cells of a ``VertexOnlyMesh`` are its points.
"""

from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from pyadjoint import no_annotations

from rpickle_fd.runtime.arrays import Array
from .bordered import BorderedAssembler
from .clouds import point_numbers
from .matrices import MatrixReader
from .points import interpolation_operator
from .space import Space, centroids, coordinate_ranks


def cell_operator(space: Space) -> sp.csr_matrix:
    """Return the matrix that evaluates a field at the middle of each cell: a row for each cell and component.

    Args:
        space: a model's ``parameter_space`` or ``state_space``. The cells are in the order of the mesh's input.

    Example:
        >>> tools.cell_operator(model.state_space) @ model.solve(y_values)
    """
    return interpolation_operator(space, fd.FunctionSpace(space.mesh, "DG", 0), input_numbers(space))


def cell_centroids(space: Space) -> Array:
    """Return the centroid of each cell, in the order of the mesh's input."""
    mesh = space.mesh
    middles = mesh.coordinates.dat.data_ro if space.on_cloud else centroids(mesh)
    return space.concatenated(middles.reshape(-1, mesh.geometric_dimension))[np.argsort(input_numbers(space))]


@no_annotations
def input_numbers(space: Space) -> Array:
    """Return the input's number of each cell, in Firedrake's order of DG0. Extruded cells are sorted by position."""
    mesh: Any = space.mesh
    if space.on_cloud:
        return np.argsort(np.argsort(space.concatenated(point_numbers(mesh))))
    if mesh.extruded:
        middles = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(fd.SpatialCoordinate(mesh))
        return np.argsort(np.lexsort(coordinate_ranks(space.concatenated(middles.dat.data_ro)).T[::-1]))
    cells = mesh.cell_closure[: mesh.cell_set.size, -1].astype(np.int64)
    if mesh.sfBC is not None:
        # The star forest of the distribution says from which rank and number each point of the mesh came.
        _, leaves, roots = mesh.sfBC.getGraph()
        origin = np.zeros(leaves.max(initial=-1) + 1, dtype=np.int64)
        origin[leaves] = (roots[:, 0].astype(np.int64) << 32) + roots[:, 1]
        cells = origin[cells]
    else:
        cells += space.comm.rank << 32
    return np.argsort(np.argsort(space.concatenated(cells)))


def cell_incidence(space: Space, cells: Space) -> sp.csr_matrix:
    """Return the matrix that marks which degrees of freedom belong to which cells of the DG0 space ``cells``."""
    test = fd.TestFunction(space.V)
    total = sum(test[index] for index in np.ndindex(*test.ufl_shape))
    return _pattern(total * fd.TrialFunction(cells.V) * fd.dx, space, cells)


def cell_neighbours(cells: Space) -> sp.csr_matrix:
    """Return the matrix that marks which cells of a DG0 space share a facet. Each is its own neighbour."""
    if cells.on_cloud:
        return sp.identity(cells.size, format="csr")
    p = fd.TrialFunction(cells.V)
    q = fd.TestFunction(cells.V)
    facets = fd.dS_h + fd.dS_v if cells.mesh.extruded else fd.dS
    return _pattern(p * q * fd.dx + fd.avg(p) * fd.avg(q) * facets, cells, cells)


@no_annotations
def _pattern(form: Any, rows: Space, columns: Space) -> sp.csr_matrix:
    """Return the sparsity pattern of a 2-form, as a matrix of ones in the order of the two spaces."""
    matrix = BorderedAssembler(form, rows, columns)() if rows.numbers else fd.assemble(form, mat_type="aij").petscmat
    pattern = MatrixReader(rows, matrix, rows.positions, columns.positions, (rows.size, columns.size))(matrix)
    pattern.data[:] = 1.0
    return pattern
