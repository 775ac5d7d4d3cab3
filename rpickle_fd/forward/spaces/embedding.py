"""Finds a mesh's periods, and places its nodes so that a straight line between two is their distance for a prior."""

from dataclasses import dataclass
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


@dataclass(frozen=True, eq=False)
class Embedding:
    """Positions of nodes for a prior. Column k of ``places`` is a length along the mesh's coordinate ``axes[k]``.

    A periodic axis is bent into a circle whose circumference is the period, and has two columns. A kernel that is
    positive definite in every dimension then stays so, which it would not with the distance along the circle.
    """

    places: Array
    axes: Array

    @classmethod
    def of(cls, points: Array, periods: Array, without_height: bool = False) -> "Embedding":
        """Return the embedding of ``points``, given each axis's period or 0. ``without_height`` drops the last axis."""
        if not periods.any() and not without_height:
            return cls(points, np.arange(len(periods)))
        columns = []
        axes = []
        for axis, period in enumerate(periods[:-1] if without_height else periods):
            along = points[:, axis]
            if period:
                radius = period / (2 * np.pi)
                angle = (along - along.min()) / radius
                columns += [radius * np.cos(angle), radius * np.sin(angle)]
                axes += [axis, axis]
            else:
                columns.append(along)
                axes.append(axis)
        return cls(np.column_stack(columns), np.array(axes))

    @property
    def diameter(self) -> float:
        """Return the diagonal of the box around the places, or 1 if they are all the same."""
        return float(np.linalg.norm(np.ptp(self.places, axis=0))) or 1.0


@no_annotations
def has_upright_columns(mesh: Any) -> bool:
    """Return whether an extruded mesh's columns run along its last coordinate, as radial ones do not. Collective."""
    upward = ufl.Jacobian(mesh)[:, mesh.topological_dimension - 1]
    length = fd.assemble(fd.inner(upward, upward) * fd.dx(degree=2))
    height = fd.assemble(upward[mesh.geometric_dimension - 1] ** 2 * fd.dx(degree=2))
    return bool(height >= (1 - 1e-9) * length)


@no_annotations
def periods(mesh: Any) -> Array:
    """Return the period of each coordinate axis of ``mesh``, or 0, from its jumps between cells. Collective."""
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
