"""Super-observations: a few hundred averages that stand for all the observations during empirical Bayes."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from rpickle_fd.inference.optimization.hessians import TALL_ENTRIES
from rpickle_fd.observations.observation_set import ObservationSet
from rpickle_fd.runtime.arrays import Array, random_stream

#: The most super-observations, and the fewest that a large mesh cuts that to.
MOST_ROWS, FEWEST_ROWS = 700, 250


@dataclass(frozen=True, eq=False)
class SuperObservations:
    """Weighted averages of the observations. Each observation is in exactly one.

    Attributes:
        weights: the averaging matrix, with a row for each super-observation.
        group: the group of the observations in each row.
        single: the observation that a row holds alone, or −1.
    """

    weights: sp.csr_matrix
    group: Array
    single: Array

    @classmethod
    def of(cls, data: ObservationSet, nodes: int, noise: Array) -> "SuperObservations":
        """Return the super-observations of ``data``, for unknowns with this many ``nodes``, weighted by ``noise``."""
        most = int(np.clip(TALL_ENTRIES // nodes, FEWEST_ROWS, MOST_ROWS))
        weights = _averaging_matrix(_partition(data, most), noise)
        first = weights.indices[weights.indptr[:-1]]
        is_single = np.diff(weights.indptr) == 1
        return cls(weights, data.group[first], np.where(is_single, first, -1))

    def __len__(self) -> int:
        return len(self.group)

    @property
    def is_single(self) -> Array:
        """The mask of the rows that hold a single observation."""
        return self.single >= 0

    def variances(self, of_measurements: Array) -> Array:
        """Return the variance of each row, for independent observations with the variances ``of_measurements``."""
        return self.weights.power(2) @ of_measurements


def _partition(data: ObservationSet, most: int) -> list[Array]:
    """Divide the observations among about ``most`` rows or fewer, and return the indices in each.

    Half of a large group's rows are single observations, which show the noise. The others average the rest locally, one
    component at a time.
    """
    counts = np.bincount(data.group)
    # The most rows of one group. Small groups stay whole, and large ones share the rest equally.
    allowed = max((cap for cap in range(2, most + 1) if np.minimum(counts, cap).sum() <= most), default=2)
    places = space_time_points(data)
    component = data.column("component")
    rows: list[Array] = []
    for number, count in enumerate(counts):
        members = np.flatnonzero(data.group == number)
        members = members[random_stream(0, "summary", number).permutation(count)]
        singles = count if count <= allowed else allowed // 2
        rows.extend(np.sort(members[:singles])[:, None])
        rest = members[singles:]
        components = np.unique(component[rest])
        for index in components:
            clusters = max((allowed - singles) // len(components), 1)
            rows.extend(_clusters(rest[component[rest] == index], places, clusters))
    return rows


def space_time_points(data: ObservationSet) -> Array:
    """Return the observations' points. Times that differ are one more coordinate, scaled to the longest other one."""
    points = data.column("points")
    times = np.nan_to_num(data.column("times"))
    if not len(times) or not np.ptp(times):
        return points
    extent = np.ptp(points, axis=0).max() or 1.0
    return np.column_stack([points, times * extent / np.ptp(times)])


def _clusters(members: Array, places: Array, count: int) -> list[Array]:
    """Split ``members`` into ``count`` compact clusters of equal size, by halving along the longest side."""
    if count == 1 or len(members) == 1:
        return [members]
    where = places[members]
    # Ties between sides, and between places along a side, are settled the same way whatever the rounding.
    sides = np.ptp(where, axis=0) * (1 + 1e-3 * np.arange(where.shape[1]))
    resolution = 1e-9 * sides.max() or 1.0
    along = np.round(where[:, np.argmax(sides)] / resolution)
    members = members[np.argsort(along, kind="stable")]
    lower = count // 2
    cut = max(len(members) * lower // count, 1)
    return _clusters(members[:cut], places, lower) + _clusters(members[cut:], places, count - lower)


def _averaging_matrix(rows: list[Array], noise: Array) -> sp.csr_matrix:
    """Return the matrix that averages the observations of each row: by their precision, or equally if any is exact."""
    if not rows:
        return sp.csr_matrix((0, len(noise)))
    precisions = [1 / noise[row] ** 2 if noise[row].all() else np.ones(len(row)) for row in rows]
    entries = np.concatenate([precision / precision.sum() for precision in precisions])
    starts = np.cumsum([0, *map(len, rows)])
    return sp.csr_matrix((entries, np.concatenate(rows), starts), shape=(len(rows), len(noise)))
