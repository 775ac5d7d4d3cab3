"""Compares priors on a net of the nodes, where the mesh is much finer than any length that may be chosen.

The field at the other nodes is kriged from the net under one typical prior. What that leaves out is known for this
prior, and for any other it is scaled by the variance that is left between the nodes of the net.
"""

from dataclasses import dataclass, replace

import numpy as np

from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.linalg.distributed import RowDistributedMatrix, block_width, compact
from rpickle_fd.priors.factors import NEIGHBOURS, FactorBuilder
from rpickle_fd.priors.fields import KernelField
from rpickle_fd.priors.kernels import Matern, SumKernel, as_sum_kernel
from rpickle_fd.priors.vecchia import Orderings, stationary_factor
from rpickle_fd.runtime.arrays import Array

#: The net has a node in each box of a grid that is halved this often. The shortest length is 2.5 boxes or more.
HALVINGS = 8
#: It has at least this many nodes, and is of use if the mesh has twice as many as it has.
FEWEST_NODES = 50_000
#: With this variance of a constant, the weights of kriging add up to one.
LEVEL_VARIANCE = 10.0


@dataclass(frozen=True, eq=False)
class InducingSensitivity:
    """A derivative S as one by the nodes of the net, and SᵀC S for what the typical prior has ``between`` them."""

    sensitivity: RowDistributedMatrix
    between: Array


class InducingPoints:
    """Of these ``nodes``, which are the first in the order of the ``roots``, for priors like the ``typical`` one."""

    def __init__(self, space: Space, roots: FactorBuilder, nodes: Array, typical: Matern) -> None:
        self._space = space
        self._nodes = nodes
        self._orderings = Orderings(space, np.empty(0, dtype=int), nodes)
        root = roots.sparse(KernelField.of(space, np.zeros(space.size), SumKernel(typical, LEVEL_VARIANCE)))
        self._usual_deviation = np.median(root.deviations[nodes])
        root.weights[np.isin(root.order, nodes)] = 0.0
        on_net = np.isin(np.arange(space.size), nodes)
        self._kriging = replace(root, deviations=1.0 * on_net)
        self._rest = replace(root, deviations=root.deviations * ~on_net)

    @classmethod
    def of(cls, space: Space, roots: FactorBuilder, typical: Matern) -> "InducingPoints | None":
        """None if it would not be much smaller than the mesh."""
        if space.size < 2 * FEWEST_NODES:
            return None
        ordering = roots.orderings.near_for(typical)
        nodes = np.sort(ordering.order[: max(ordering.count_after(HALVINGS), FEWEST_NODES)])
        return cls(space, roots, nodes, typical) if space.size >= 2 * len(nodes) else None

    def gathered(self, sensitivity: RowDistributedMatrix) -> InducingSensitivity:
        def on_net(columns: slice) -> Array:
            return self._kriging.transposed_times(sensitivity.columns(columns))[self._nodes]

        comm = sensitivity.comm
        shape = len(self._nodes), sensitivity.count
        gathered = compact(on_net, shape, block_width(sensitivity.height, comm.size), comm, sensitivity.sums)
        return InducingSensitivity(gathered, self._rest.seen_through(sensitivity))

    def seen(self, gathered: InducingSensitivity, kernel: Matern, like: Matern) -> Array:
        """SᵀC S for the covariance C of ``kernel``, with neighbours that are near for the one that it is ``like``."""
        on_points, points = KernelField.of(self._space, np.empty(0), kernel).placed
        ours = as_sum_kernel(on_points)
        assert ours is not None
        ordering = self._orderings.near_for(like)
        root = stationary_factor(ours, points[self._nodes], ordering, NEIGHBOURS[0], np.zeros(len(self._nodes)))
        left = (np.median(root.deviations) / self._usual_deviation) ** 2
        return root.seen_through(gathered.sensitivity) + left * gathered.between
