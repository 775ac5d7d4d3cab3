"""A square root of the whole of the parameter's covariance: modes where few enough hold it, and else a sparse one."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from ..arrays import Array, stream
from ..data.measurements import Measurements
from ..spaces.space import Space
from .expansion import Expansion
from .fields import GaussianField, KernelField, SnapshotField
from .kernels import layers
from .ordering import Ordering
from .sparse import SparseRoot, root_error, sparse_root

#: Modes hold a prior if no node is left with more than this share of the largest variance.
LEFT_OVER = 1e-9
#: Up to this many modes are cheaper to apply than they are to avoid.
FEW_MODES = 500
#: The neighbours of a sparse root grow until no standard deviation is off by more than is asked: ``ACCURATE`` for the
#: user's prior, and ``INACCURATE`` for a fitted one, whose own deviation is known less well than that.
NEIGHBOURS = (16, 24, 40, 64)
ACCURATE, INACCURATE = 0.01, 0.05
#: Where they cannot get below ``INACCURATE``, as many modes are tried as fit in this many numbers.
MODE_ENTRIES = 50_000_000


class Root(Protocol):
    """field = mean + L ξ with standard normal ξ. No algorithm knows how L is stored."""

    @property
    def mean(self) -> Array: ...

    @property
    def share(self) -> float:
        """The share of the prior's variance that it holds."""

    def __len__(self) -> int: ...

    def times(self, coefficients: Array) -> Array: ...

    def transposed_times(self, values: Array) -> Array: ...

    def field(self, coefficients: Array) -> Array: ...

    def draw(self, rng: np.random.Generator) -> Array: ...

    def coefficients_of(self, field: Array) -> Array: ...

    def shared(self, comm: Any) -> "Root": ...


class Roots:
    """Makes roots of priors on ``space``, and conditions them on ``data``. Not collective, but for ``expand``."""

    def __init__(self, space: Space, data: Measurements, expand: Callable[[GaussianField, int], Expansion]) -> None:
        self._space, self._expand = space, expand
        operator = data.operator.copy()
        operator.data[np.abs(operator.data) < 1e-9] = 0.0
        operator.eliminate_zeros()
        self._at_node = (np.diff(operator.indptr) == 1) & (data.noise == 0)
        self._nodes = operator[self._at_node].indices
        self._orderings: dict[tuple[float, ...], Ordering] = {}

    def whole(self, field: GaussianField, accuracy: float | None) -> SnapshotField | SparseRoot:
        """A root of ``field``. With no ``accuracy`` it is only good enough for comparing priors."""
        if isinstance(field, SnapshotField):
            return field
        assert isinstance(field, KernelField)
        if (factor := _low_rank(field, FEW_MODES)) is not None:
            return factor
        rung = 0
        while True:
            root = self.sparse(field, NEIGHBOURS[rung])
            if accuracy is None or (root := replace(root, error=root_error(root, field))).error <= accuracy:
                return root
            if rung == len(NEIGHBOURS) - 1:
                break
            # One rung divides the error by about three.
            rung = min(rung + 1 + (root.error > 3 * accuracy), len(NEIGHBOURS) - 1)
        if root.error > INACCURATE and (factor := _low_rank(field, min(MODE_ENTRIES // len(root), 4000))) is not None:
            return factor
        return root

    def sparse(self, field: KernelField, count: int = NEIGHBOURS[0]) -> SparseRoot:
        parts = layers(field.kernel)
        lengths = np.atleast_1d(parts[0][0].length if parts else 1.0)
        if (key := tuple(lengths / lengths[0])) not in self._orderings:
            self._orderings[key] = Ordering(self._space.points / key, self._nodes)
        return sparse_root(field, self._orderings[key], count)

    def conditioned(self, whole: SnapshotField | SparseRoot, data: Measurements) -> tuple[Root, Array]:
        """The root given as many of the ``data`` as it can take, and which are left for the loss.

        Modes take all. A sparse root takes exact values of nodes, which cost it nothing.
        """
        if isinstance(whole, SnapshotField):
            return self._expand(whole.conditioned(data), whole.rank), np.zeros(len(data), dtype=bool)
        if not self._at_node.any() or data.noise[self._at_node].any():
            return whole, np.ones(len(data), dtype=bool)
        return whole.pinned(self._nodes, data.values[self._at_node]), ~self._at_node


def anomalies(whole: SnapshotField | SparseRoot, rng: np.random.Generator, count: int) -> Array:
    """``count`` draws of the field less its mean, as columns."""
    if isinstance(whole, SparseRoot):
        return whole.times(rng.standard_normal((len(whole), count)))
    return whole.anomalies.T @ rng.standard_normal((len(whole.anomalies), count))


def _low_rank(field: KernelField, most: int) -> SnapshotField | None:
    """``field`` from a Cholesky factor with pivoting, if at most ``most`` columns hold it."""
    size = field.space.size
    if size > 3 * most:  # What fails on some of the nodes fails on all, and fails sooner.
        some = np.sort(stream(0, "rank").permutation(size)[: 3 * most // 2])
        if _pivoted_cholesky(field, some, most) is None:
            return None
    factor = _pivoted_cholesky(field, slice(None), most)
    # An ensemble has one member more than its rank.
    return None if factor is None else SnapshotField(field.space, field.mean, np.vstack([factor, np.zeros(size)]))


def _pivoted_cholesky(field: KernelField, nodes: Array | slice, most: int) -> Array | None:
    numbers = np.arange(field.space.size)[nodes]
    left = field.variance[nodes].copy()
    enough, rows = LEFT_OVER * left.max(), np.empty((min(most, len(left)), len(left)))
    preference = 1 + 1e-3 * stream(0, "pivots").random(len(left))  # Settles ties whatever the rounding.
    for rank in range(len(rows)):
        if left.max() <= enough:
            return rows[:rank]
        pivot = int(np.argmax(left * preference))
        column = field.covariance(numbers[pivot : pivot + 1], nodes)[0] - rows[:rank, pivot] @ rows[:rank]
        rows[rank] = column / np.sqrt(left[pivot])
        left -= rows[rank] ** 2
    return rows if left.max() <= enough else None
