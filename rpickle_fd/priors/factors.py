"""Chooses an untruncated covariance factor for a prior: its own, an exact low-rank one, or else a Vecchia factor."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.observations.located import LocatedObservations
from rpickle_fd.runtime.arrays import Array, random_stream
from .expansion import Expansion
from .fields import GaussianField, KernelField, SnapshotField
from .kernels import Matern, as_sum_kernel
from .maps import CovarianceFactor
from .matrices.factor import CholeskyFactor, CholeskyField
from .vecchia import OrderingCache, VecchiaFactor, factor_error, vecchia_factor

#: A low-rank factor is exact if no node's unexplained variance exceeds this fraction of the largest variance.
CHOLESKY_TOLERANCE = 1e-9
#: A low-rank factor with up to this many columns is cheaper than a Vecchia factor.
FEW_MODES = 500
#: A Vecchia factor tries these numbers of neighbours until the relative error of its standard deviations is within the
#: tolerance. That is looser for a fitted prior, whose own standard deviation is known less well than that.
NEIGHBOUR_COUNTS = (16, 24, 40, 64)
GIVEN_PRIOR_TOLERANCE, FITTED_PRIOR_TOLERANCE = 0.01, 0.05
#: If the looser tolerance is missed, a low-rank factor is tried with up to this many entries and this many columns.
MODE_ENTRIES, MOST_MODES = 50_000_000, 4000
#: Each step through the numbers of neighbours divides the error by about this.
ERROR_REDUCTION = 3

#: An untruncated covariance factor of a prior, before any data.
FullFactor = SnapshotField | VecchiaFactor | CholeskyFactor


class FactorBuilder:
    """Builds covariance factors of priors on one space, and conditions them on data. Collective over the mesh.

    Args:
        space: the space of the unknown.
        data: the direct observations of the unknown. Nodes that are observed exactly come first in the ordering.
        expand: returns the Karhunen-Loève expansion of a field with a given number of modes.
    """

    def __init__(
        self, space: Space, data: LocatedObservations, expand: Callable[[GaussianField, int], Expansion]
    ) -> None:
        self._expand = expand
        operator = data.operator.copy()
        operator.data[np.abs(operator.data) < 1e-9] = 0.0
        operator.eliminate_zeros()
        #: Which observations are exact values of single nodes, and those nodes.
        self._at_node = (np.diff(operator.indptr) == 1) & data.exact
        self._nodes = operator[self._at_node].indices
        self.orderings = OrderingCache(space, self._nodes)

    def full_factor(self, field: GaussianField, accuracy: float | None, prefers_sparse: bool = False) -> FullFactor:
        """Return an untruncated covariance factor of ``field``: its own, a low-rank one or a Vecchia factor.

        ``accuracy`` is the tolerance for :func:`factor_error`. With None, the factor is only good enough to compare
        priors. With ``prefers_sparse``, a Vecchia factor is taken if it has that accuracy.
        """
        if isinstance(field, SnapshotField):
            return field
        if isinstance(field, CholeskyField):
            return replace(field.factor, mean=field.mean)
        assert isinstance(field, KernelField)
        if field.mean_factor.size and not field.explained.size:
            # Neighbours would not tie the separate patches of one zone together.
            plain = self.full_factor(KernelField.of(field.space, field.mean, field.kernel), accuracy, prefers_sparse)
            if not isinstance(plain, SnapshotField):
                return replace(plain, mean_factor=field.mean_factor)
            return replace(plain, anomalies=np.vstack([field.mean_factor.T, plain.anomalies]))
        modes = None if prefers_sparse else _low_rank_field(field, FEW_MODES)
        if modes is not None:
            return modes
        if accuracy is None:
            return self.vecchia(field)
        factor = self._vecchia_to_tolerance(field, accuracy)
        if factor.relative_error > max(accuracy, FITTED_PRIOR_TOLERANCE):
            modes = _low_rank_field(field, min(MODE_ENTRIES // len(factor), MOST_MODES))
        return factor if modes is None else modes

    def vecchia(
        self, field: KernelField, count: int = NEIGHBOUR_COUNTS[0], like: Matern | None = None
    ) -> VecchiaFactor:
        """Return a Vecchia factor with ``count`` neighbours, for the anisotropy of ``like`` or of the field."""
        kernel = as_sum_kernel(field.kernel)
        matern = like or (Matern(0.5, 1.0, 1.0) if kernel is None else kernel.matern)
        return vecchia_factor(field, self.orderings.for_kernel(matern), count)

    def conditioned(self, whole: FullFactor, data: LocatedObservations) -> tuple[CovarianceFactor, Array]:
        """Return the factor conditioned on the ``data`` that it can absorb, and a mask of the remaining data.

        A low-rank factor absorbs all. A Vecchia factor absorbs exact values of nodes, which cost it nothing. A
        Cholesky factor absorbs none.
        """
        if isinstance(whole, SnapshotField):
            return self._expand(whole.conditioned(data), whole.rank), np.zeros(len(data), dtype=bool)
        if isinstance(whole, CholeskyFactor) or not self._at_node.any() or data.noise[self._at_node].any():
            return whole, np.ones(len(data), dtype=bool)
        return whole.conditioned_on_nodes(self._nodes, data.values[self._at_node]), ~self._at_node

    def _vecchia_to_tolerance(self, field: KernelField, accuracy: float) -> VecchiaFactor:
        """Return the Vecchia factor with about the fewest neighbours that give ``accuracy``, or else with the most."""
        choice = 0
        last = len(NEIGHBOUR_COUNTS) - 1
        while True:
            factor = self.vecchia(field, NEIGHBOUR_COUNTS[choice])
            error = factor_error(factor, field)
            if error <= accuracy or choice == last:
                return replace(factor, relative_error=error)
            climb = 2 if error > ERROR_REDUCTION * accuracy else 1
            choice = min(choice + climb, last)


def draw_anomalies(whole: FullFactor, rng: np.random.Generator, count: int) -> Array:
    """Return ``count`` draws of the field less its mean, as columns."""
    if isinstance(whole, CovarianceFactor):
        return whole.times(rng.standard_normal((len(whole), count)))
    return whole.anomalies.T @ rng.standard_normal((len(whole.anomalies), count))


def _low_rank_field(field: KernelField, most: int) -> SnapshotField | None:
    """Return ``field`` with a pivoted Cholesky factor of at most ``most`` columns, or None if it needs more."""
    size = field.space.size
    if size > 3 * most:  # A subset of the nodes has no higher rank, and fails sooner.
        some = np.sort(random_stream(0, "rank").permutation(size)[: 3 * most // 2])
        if _pivoted_cholesky(field, some, most) is None:
            return None
    factor = _pivoted_cholesky(field, slice(None), most)
    return None if factor is None else SnapshotField.from_factor(field.space, field.mean, factor)


def _pivoted_cholesky(field: KernelField, nodes: Array | slice, most: int) -> Array | None:
    """Return a matrix A of at most ``most`` rows whose AᵀA is the covariance of ``nodes``, or None if it needs more.

    See Harbrecht, Peters and Schneider, Appl. Numer. Math. 62 (2012), 428.
    """
    numbers = np.arange(field.space.size)[nodes]
    unexplained = field.variance[nodes].copy()
    enough = CHOLESKY_TOLERANCE * unexplained.max()
    rows = np.empty((min(most, len(unexplained)), len(unexplained)))
    preference = 1 + 1e-3 * random_stream(0, "pivots").random(len(unexplained))  # Settles ties whatever the rounding.
    for rank in range(len(rows)):
        if unexplained.max() <= enough:
            return rows[:rank]
        pivot = int(np.argmax(unexplained * preference))
        column = field.covariance(numbers[pivot : pivot + 1], nodes)[0] - rows[:rank, pivot] @ rows[:rank]
        rows[rank] = column / np.sqrt(unexplained[pivot])
        unexplained -= rows[rank] ** 2
    return rows if unexplained.max() <= enough else None
