"""The points of a ``VertexOnlyMesh``: their order in its input, and their matching to other points."""

from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from rpickle_fd.runtime.arrays import Array, kd_tree
from rpickle_fd.runtime.mpi.collectives import rank_offset

#: Two points are the same if they are this fraction of the cloud's extent apart, or this fraction of their coordinates.
SAME, ROUNDING = 1e-9, 1e-14


def is_cloud(mesh: Any) -> bool:
    """Return whether ``mesh`` is a ``VertexOnlyMesh``."""
    return bool(mesh.topological_dimension == 0)


def is_input_ordering(cloud: Any) -> bool:
    """Return whether ``cloud`` is the ``input_ordering`` of another ``VertexOnlyMesh``."""
    return cloud.topology.input_ordering_swarm is None


@no_annotations
def point_numbers(cloud: Any) -> Array:
    """Return the index in the input of each point that this rank owns. The ranks' inputs count in turn. Collective."""
    given = cloud if is_input_ordering(cloud) else cloud.input_ordering
    numbers = fd.Function(fd.FunctionSpace(given, "DG", 0))
    count = len(numbers.dat.data_ro)
    numbers.dat.data_wo[:] = rank_offset(cloud.comm, count) + np.arange(count)
    if given is not cloud:
        numbers = fd.assemble(fd.interpolate(numbers, fd.FunctionSpace(cloud, "DG", 0)))
    return np.rint(numbers.dat.data_ro).astype(np.int64)


def duplicate_indices(rows: Array) -> Array:
    """Return, for each of ``rows``, how many equal ones come before it."""
    _, group = np.unique(rows, axis=0, return_inverse=True)
    order = np.argsort(group.ravel(), kind="stable")
    in_order = group.ravel()[order]
    copies = np.empty(len(rows), dtype=int)
    copies[order] = np.arange(len(rows)) - np.searchsorted(in_order, in_order)
    return copies


def matching_nodes(nodes: Array, points: Array, copies: Array) -> Array:
    """Return the index among ``nodes`` of each of the ``points``, or −1.

    Where several nodes are equal, ``copies`` says which is meant, modulo their number.
    """
    places, group, counts = np.unique(nodes, axis=0, return_inverse=True, return_counts=True)
    distances, nearest = kd_tree(places).query(points)
    tolerance = SAME * np.ptp(nodes, axis=0).max() + ROUNDING * np.abs(nodes).max()
    by_place = np.argsort(group.ravel(), kind="stable")
    starts = np.cumsum(counts) - counts
    found = by_place[starts[nearest] + copies % counts[nearest]]
    return np.where(distances <= tolerance, found, -1)
