"""The head in and beside a pumping well, whose cone is steeper than any cell can show.

Close to the well the flow is radial, so Thiem's solution gives what the mesh misses. This is Peaceman's well model,
with its equivalent radius computed for the mesh at hand.
"""

from typing import Any

import firedrake as fd
import numpy as np

from rpickle_fd.forward.spaces.points import point_operator
from rpickle_fd.runtime.arrays import Array
from .darcy import Aquifer
from .grid import Grid
from .stresses import FixedHead, Source

#: The mesh's own cone is computed out to this many cells from the well, or four times as far as any point.
REACH = 8


def missed_drawdown(grid: Grid, well: Array, cell: int, points: Array, distances: Array) -> Array:
    """Thiem's drawdown at ``distances`` from a well less the mesh's at ``points``, for a unit rate and T.

    The mesh's is solved for around the well's ``cell``, with Thiem's heads on the rim.
    """
    size = grid.sizes[cell]
    near = np.linalg.norm(grid.points[grid.cells] - well, axis=2).min(axis=1) < max(REACH * size, 4 * distances.max())
    cells = np.union1d(np.flatnonzero(near), [cell, *grid.containing(points)])
    patch = grid.part(cells)

    def thiem(distance: Array) -> Array:
        return np.log(distance / size) / (2 * np.pi)

    rim = patch.edges[0][patch.outer]
    to_rim = np.linalg.norm(patch.points[rim] - well, axis=2).clip(size / 10)
    pump = Source("well", np.flatnonzero(cells == cell), -np.ones(1), 1.0)
    model = Aquifer(patch, stresses=(FixedHead("rim", rim, thiem(to_rim)), pump)).model(fd.COMM_SELF)
    return point_operator(model.state_space, points) @ model.solve(np.zeros(len(cells))) - thiem(distances)


def lowered(head: Any, fall: Any, base: Any, thickness: Any, least: float) -> Any:
    """The ``head`` after its integral of the saturated thickness has dropped by ``fall``. For arrays or UFL.

    Without a ``base`` or ``thickness``, which may be None, that integral is the head itself. The saturated thickness is
    ``least`` or more.
    """
    if base is None:
        return head - (fall if thickness is None else fall / thickness)
    wet = _clipped(head - base, least, thickness)
    potential = wet * (head - base - wet / 2) - fall
    wet = _clipped(2 * potential, least**2, None if thickness is None else thickness**2) ** 0.5
    return base + wet / 2 + potential / wet


def _clipped(value: Any, low: float, high: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.clip(low, high)
    return fd.max_value(value if high is None else fd.min_value(value, high), fd.Constant(low))
