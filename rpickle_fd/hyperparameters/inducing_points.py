"""Compares priors on inducing points, where the mesh is much finer than any correlation length that may be fitted.

The inducing points are a subset of the nodes. The field at the other nodes is kriged from them under one typical prior.
What that leaves out is known for this prior, and for any other it is scaled by the variance that is left between the
inducing points.
"""

from dataclasses import dataclass, replace

import numpy as np

from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.linalg.distributed import RowDistributedMatrix, block_width, compact_matrix
from rpickle_fd.priors.factors import NEIGHBOUR_COUNTS, FactorBuilder
from rpickle_fd.priors.fields import KernelField
from rpickle_fd.priors.kernels import Matern, SumKernel, as_sum_kernel
from rpickle_fd.priors.vecchia import OrderingCache, stationary_factor
from rpickle_fd.runtime.arrays import Array

#: There is an inducing point in each box of a grid that is halved this often. The shortest length is 2.5 boxes or more.
HALVINGS = 8
#: There are at least this many inducing points. They are used if the mesh has twice as many nodes as there are.
FEWEST_NODES = 50_000
#: With this variance of a constant, the weights of kriging add up to one.
LEVEL_VARIANCE = 10.0


@dataclass(frozen=True, eq=False)
class InducingSensitivity:
    """The ``sensitivity`` by the inducing points, and the ``remainder`` SᵀC S of the typical prior between them."""

    sensitivity: RowDistributedMatrix
    remainder: Array


class InducingPoints:
    """Inducing points for priors like the ``typical`` one: the ``nodes`` that come first in the Vecchia ordering."""

    def __init__(self, space: Space, factors: FactorBuilder, nodes: Array, typical: Matern) -> None:
        self._space = space
        self._nodes = nodes
        self._orderings = OrderingCache(space, np.empty(0, dtype=int), nodes)
        factor = factors.vecchia(KernelField.of(space, np.zeros(space.size), SumKernel(typical, LEVEL_VARIANCE)))
        self._usual_deviation = np.median(factor.conditional_std[nodes])
        factor.weights[np.isin(factor.order, nodes)] = 0.0
        is_inducing = np.isin(np.arange(space.size), nodes)
        self._kriging = replace(factor, conditional_std=1.0 * is_inducing)
        self._rest = replace(factor, conditional_std=factor.conditional_std * ~is_inducing)

    @classmethod
    def of(cls, space: Space, factors: FactorBuilder, typical: Matern) -> "InducingPoints | None":
        """Return the inducing points of ``space``, or None if they would not be far fewer than its nodes."""
        if space.size < 2 * FEWEST_NODES:
            return None
        ordering = factors.orderings.for_kernel(typical)
        nodes = np.sort(ordering.order[: max(ordering.count_after_halvings(HALVINGS), FEWEST_NODES)])
        return cls(space, factors, nodes, typical) if space.size >= 2 * len(nodes) else None

    def restricted(self, sensitivity: RowDistributedMatrix) -> InducingSensitivity:
        """Turn a ``sensitivity`` S by all the nodes into one by the inducing points."""

        def at_inducing_points(columns: slice) -> Array:
            return self._kriging.transposed_times(sensitivity.columns(columns))[self._nodes]

        comm = sensitivity.comm
        shape = len(self._nodes), sensitivity.column_count
        restricted = compact_matrix(
            at_inducing_points, shape, block_width(sensitivity.height, comm.size), comm, sensitivity.column_sums
        )
        return InducingSensitivity(restricted, self._rest.projected_covariance(sensitivity))

    def projected_covariance(self, restricted: InducingSensitivity, kernel: Matern, like: Matern) -> Array:
        """Return SᵀC S for the covariance C of ``kernel``. The Vecchia neighbours are those of the kernel ``like``."""
        on_points, points = KernelField.of(self._space, np.empty(0), kernel).kernel_and_points
        ours = as_sum_kernel(on_points)
        assert ours is not None
        ordering = self._orderings.for_kernel(like)
        factor = stationary_factor(ours, points[self._nodes], ordering, NEIGHBOUR_COUNTS[0], np.zeros(len(self._nodes)))
        left = (np.median(factor.conditional_std) / self._usual_deviation) ** 2
        return factor.projected_covariance(restricted.sensitivity) + left * restricted.remainder
