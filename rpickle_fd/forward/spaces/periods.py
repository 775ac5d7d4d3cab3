"""The periods of a mesh, from the jumps of its coordinates between cells."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from .clouds import is_cloud
from .elements import factors

#: Jumps are equal if they differ by this fraction of the mesh's extent, or by this fraction of its coordinates.
SAME, ROUNDING = 1e-7, 1e-14


@no_annotations
def periods(mesh: Any) -> Array:
    """Return the period of each coordinate axis of ``mesh``, or 0 where it has none. Collective."""
    dimension = mesh.geometric_dimension
    is_broken = any(factor.sobolev_space == ufl.L2 for factor in factors(mesh.coordinates.ufl_element()))
    if is_cloud(mesh) or not is_broken:
        return np.zeros(dimension)
    vertices = fd.VectorFunctionSpace(mesh, "CG", 1)

    def extreme(access: Any) -> Array:
        values = fd.assemble(fd.interpolate(fd.SpatialCoordinate(mesh), vertices, access=access)).dat.data_ro
        return np.concatenate(mesh.comm.allgather(values.reshape(-1, dimension)))

    lowest = extreme(fd.MIN)
    highest = extreme(fd.MAX)
    extent = (highest.max(axis=0) - lowest.min(axis=0)).max()
    return _periods_from_jumps(highest - lowest, SAME * extent + ROUNDING * np.abs(highest).max())


def _periods_from_jumps(jumps: Array, tolerance: float) -> Array:
    """Return each axis's period from the ``jumps`` of the coordinates, which have a row for each vertex.

    Each seam must shift one axis, and always by the same length.
    """
    crosses = jumps > tolerance
    found = np.where(crosses.any(axis=0), jumps.max(axis=0), 0.0)
    is_regular = np.all(np.abs(jumps - found)[crosses] <= tolerance)
    crosses_alone = crosses[crosses.sum(axis=1) == 1].any(axis=0)
    if not is_regular or not crosses_alone[found > 0].all():
        raise InputError(
            "the mesh's coordinates jump between cells, but not by one period along each coordinate axis, so a prior "
            "cannot wrap around it: give a periodic mesh seams that are level with each other, and any other mesh "
            "continuous coordinates"
        )
    return found
