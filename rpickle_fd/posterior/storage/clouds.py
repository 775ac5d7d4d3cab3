"""Function spaces on a ``VertexOnlyMesh``, which Firedrake's checkpoint files cannot hold, as bytes."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import no_annotations

from rpickle_fd.forward.spaces.cells import cell_centroids
from rpickle_fd.forward.spaces.clouds import is_input_ordering
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array

#: How the bytes start: they are NumPy's, where a checkpoint's are HDF5's.
SIGNATURE = b"PK"


def holds_cloud(content: Array) -> bool:
    return content[: len(SIGNATURE)].tobytes() == SIGNATURE


def cloud_bytes(spaces: Mapping[str, Space]) -> Array:
    """The points in the input's order, and the shape of each sub-space of the ``spaces``. Collective."""
    first = next(iter(spaces.values()))
    arrays: dict[str, Any] = {"points": cell_centroids(first), "input_ordering": is_input_ordering(first.mesh)}
    for name, space in spaces.items():
        arrays[f"{name}_parts"] = len(space.blocks)
        for index, sub in enumerate(space.V.subspaces):
            arrays[f"{name}_shape_{index}"] = np.array(sub.value_shape, dtype=int)
            arrays[f"{name}_symmetric_{index}"] = sub.block_size < sub.value_size
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return np.frombuffer(buffer.getvalue(), dtype=np.uint8)


@no_annotations
def restore_cloud(content: Array, mesh_name: str, names: Sequence[str], comm: MPI.Comm) -> dict[str, Space]:
    """The spaces on the same points, which are now immersed in a box."""
    arrays = np.load(io.BytesIO(content.tobytes()))
    cloud = fd.VertexOnlyMesh(_box_around(arrays["points"], comm), arrays["points"], name=mesh_name)
    if arrays["input_ordering"]:
        cloud = cloud.input_ordering
    spaces = {}
    for name in names:
        parts = [
            _function_space(cloud, arrays[f"{name}_shape_{index}"].tolist(), bool(arrays[f"{name}_symmetric_{index}"]))
            for index in range(arrays[f"{name}_parts"])
        ]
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
