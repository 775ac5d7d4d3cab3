"""Interpolates a field from its own mesh, a coarser one or a boundary's, to the mesh of a form."""

from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl

from rpickle_fd.forward.spaces.clouds import is_cloud
from rpickle_fd.forward.spaces.points import MeshPoints, OutsideMeshError
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.errors import InputError

#: A node may be this many cell widths outside the coarser mesh of an unknown, as it is along a curved boundary.
OVERHANG = 0.5


def matching_space(name: str, space: Space, mesh: Any) -> Any:
    """Return the function space on ``mesh`` that is most like ``space``. ``name`` is for messages."""
    element = space.V.ufl_element()
    if len(space.blocks) > 1 or not space.nodal:
        raise InputError(f"'{name}' is on another mesh, which only a Lagrange field that is not mixed can be")
    continuous = element.sobolev_space != ufl.L2
    if not continuous and space.mesh.topological_dimension < mesh.topological_dimension:
        raise InputError("a discontinuous field on a boundary's mesh needs a measure with intersect_measures")
    family = "CG" if continuous and not is_cloud(mesh) else "DG"
    degree = 0 if is_cloud(mesh) else element.degree()
    shape = space.V.value_shape
    if len(shape) > 1:
        return fd.TensorFunctionSpace(mesh, family, degree, shape=shape)
    if shape:
        return fd.VectorFunctionSpace(mesh, family, degree, dim=shape[0])
    return fd.FunctionSpace(mesh, family, degree)


def transfer_matrix(name: str, space: Space, carrier: Space) -> sp.csr_matrix:
    """Return the matrix that evaluates a field in ``space`` at the nodes of ``carrier``.

    A field on a boundary's mesh is zero at the nodes off that boundary.
    """
    width = carrier.V.block_size
    points = carrier.points[::width]
    boundary = space.mesh.topological_dimension < carrier.mesh.topological_dimension
    if space.mesh.geometric_dimension != points.shape[1] or space.comm.size != carrier.comm.size:
        raise InputError(f"the mesh of '{name}' needs the coordinates and the communicator of the state's mesh")
    if not carrier.nodal:
        raise InputError(f"'{name}' can be interpolated only into a Lagrange space")
    kept = np.arange(len(points))
    try:
        cloud = MeshPoints(space.mesh, points, 1e-6 if boundary else OVERHANG)
    except OutsideMeshError as error:
        if not boundary or len(error.indices) == len(points):
            raise InputError(f"the mesh of '{name}' does not cover the state's: {error}") from None
        kept = np.setdiff1d(kept, error.indices)
        cloud = MeshPoints(space.mesh, points[kept], 1e-6)
    values = cloud.operator(space)
    rows = (width * kept[:, None] + np.arange(width)).ravel()
    on_it = np.ones(len(rows))
    if boundary:  # Points near a boundary's mesh are projected onto it.
        distances = np.linalg.norm(values @ space.points - carrier.points[rows], axis=1)
        on_it[distances > 1e-6 * np.ptp(points)] = 0.0
    placing = sp.csr_matrix((on_it, (rows, np.arange(len(rows)))), (carrier.size, len(rows)))
    return (placing @ values).tocsr()
