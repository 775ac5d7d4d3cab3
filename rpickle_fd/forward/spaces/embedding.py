"""Places the nodes so that the straight line between two of them is their distance for a prior."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from rpickle_fd.runtime.arrays import Array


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
