"""Function spaces on a ``VertexOnlyMesh``, which Firedrake's checkpoint files cannot hold."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import no_annotations

from rpickle_fd.forward.spaces.cells import cell_centroids
from rpickle_fd.forward.spaces.clouds import is_input_ordering
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array


def cloud_record(spaces: Mapping[str, Space]) -> dict[str, Any]:
    """Return the points in the input's order, and the shape and symmetry of each sub-space. Collective."""
    first = next(iter(spaces.values()))
    parts = {
        name: [[list(sub.value_shape), sub.block_size < sub.value_size] for sub in space.V.subspaces]
        for name, space in spaces.items()
    }
    return {"points": cell_centroids(first), "input_ordering": is_input_ordering(first.mesh), "parts": parts}


@no_annotations
def restore_cloud(record: Mapping[str, Any], mesh_name: str, comm: MPI.Comm) -> dict[str, Space]:
    """Return the spaces of a :func:`cloud_record`, on the same points, which are now immersed in a box."""
    cloud = fd.VertexOnlyMesh(_box_around(record["points"], comm), record["points"], name=mesh_name)
    if record["input_ordering"]:
        cloud = cloud.input_ordering
    spaces = {}
    for name, shapes in record["parts"].items():
        parts = [_function_space(cloud, shape, is_symmetric) for shape, is_symmetric in shapes]
        spaces[name] = Space(parts[0] if len(parts) == 1 else fd.MixedFunctionSpace(parts))
    return spaces


def _function_space(cloud: Any, shape: list[int], symmetric: bool) -> Any:
    if len(shape) > 1:
        return fd.TensorFunctionSpace(cloud, "DG", 0, shape=tuple(shape), symmetry=symmetric or None)
    if shape:
        return fd.VectorFunctionSpace(cloud, "DG", 0, dim=shape[0])
    return fd.FunctionSpace(cloud, "DG", 0)


def _box_around(points: Array, comm: MPI.Comm) -> Any:
    """A mesh with a few cells for each rank."""
    dimension = points.shape[1]
    unit_mesh = (fd.UnitIntervalMesh, fd.UnitSquareMesh, fd.UnitCubeMesh)[dimension - 1]
    box = unit_mesh(2 * comm.size, *[1] * (dimension - 1), comm=comm)
    margin = np.ptp(points, axis=0).max() or np.abs(points).max() or 1.0
    corners = box.coordinates.dat.data
    corners *= np.ptp(points, axis=0) + 2 * margin
    corners += points.min(axis=0) - margin
    return box
