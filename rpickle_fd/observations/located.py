"""Observations located in a space, with their sparse observation operator."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import scipy.sparse as sp

from rpickle_fd.forward.derivatives import DerivedQuantity
from rpickle_fd.forward.spaces.space import coordinate_ranks
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.files.records import storable
from .covariance import NoiseBlock, has_correlated_noise, noise_blocks
from .datasets import Integral, Observations
from .replicates import merge_values

Dataset: TypeAlias = Observations | Integral | fd.Function
#: The ``block`` of derived observations, which are integrals or values of an expression.
DERIVED = -1


@storable("located_observations")
@dataclass(frozen=True)
class LocatedObservations:
    """Observations located in a space, as a table with one row for each value, in the user's order.

    Attributes:
        operator: the sparse observation operator. A derived observation has a row of zeros.
        values: the observed values.
        noise: the standard deviations of their independent noise, or else the scales of their ``distribution``.
        points: their coordinates.
        block: the index of the observed sub-space, or ``DERIVED``. Values of one sub-space share their units.
        names: what messages call them.
        data_set: the index of the user's data set that each came from.
        component: the observed component of the field.
        times: the time of each, or NaN.
        experiment: the index of the experiment.
        quantity: the :class:`DerivedQuantity` that predicts a derived observation, and None for the others.
        quantity_entry: the index of the prediction among the values of that quantity.
        trusted: whether the value is exempt from the test for outliers.
        noise_covariance: the :class:`NoiseCovariance` of correlated noise that is added to ``noise``, or None.
        covariance_row: the index of the observation in that covariance.
        conflict: the :class:`ReplicateConflict` among the replicates that the row was merged from, or None.
        distribution: the :class:`NoiseDistribution`; or None for Gaussian noise of a known scale, without censoring.
        censored: −1 if the value is only known to be below the given one, 1 if it is above, and else 0.
    """

    operator: sp.csr_matrix
    values: Array
    noise: Array
    points: Array
    block: Array
    names: Array
    data_set: Array
    component: Array
    times: Array
    experiment: Array
    quantity: Array
    quantity_entry: Array
    trusted: Array
    noise_covariance: Array
    covariance_row: Array
    conflict: Array
    distribution: Array
    censored: Array

    @classmethod
    def of(cls, operator: sp.csr_matrix, points: Array, **columns: Any) -> "LocatedObservations":
        """Build the table from ``columns`` by name. A column may be one value for all rows, and most have a default."""
        kinds: dict[str, type] = {"values": float, "noise": float, "times": float, "trusted": bool}
        objects = "quantity", "noise_covariance", "conflict", "distribution"
        kinds |= dict.fromkeys(("names", *objects), object)
        defaults = {"times": np.nan, "names": "", **dict.fromkeys(objects)}
        names = [name for name in cls.__dataclass_fields__ if name not in ("operator", "points")]
        arrays: dict[str, Array] = {
            name: np.full(len(points), columns.get(name, defaults.get(name, 0)), kinds.get(name, int)) for name in names
        }
        return cls(operator=operator, points=points, **arrays)

    @classmethod
    def stacked(cls, parts: Sequence["LocatedObservations"]) -> "LocatedObservations":
        """Return the rows of all ``parts`` as one table."""
        operators, *others = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(sp.vstack(operators, format="csr"), *map(join_columns, others))

    def derived(self) -> list[tuple[DerivedQuantity, sp.csr_matrix]]:
        """Return each derived quantity, with the matrix that maps its values to the rows of this table."""
        rows_of: dict[int, list[int]] = {}
        for row in np.flatnonzero(self.block == DERIVED).tolist():
            rows_of.setdefault(id(self.quantity[row]), []).append(row)
        terms = []
        for rows in rows_of.values():
            placing = sp.csr_matrix((np.ones(len(rows)), (rows, self.quantity_entry[rows])), (len(self), len(rows)))
            terms.append((self.quantity[rows[0]], placing))
        return terms

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Array) -> "LocatedObservations":
        """Return the table of the given ``rows``."""
        return LocatedObservations(*(part[rows] for part in vars(self).values()))

    def noise_blocks(self) -> list[NoiseBlock]:
        """Return the blocks of correlated noise."""
        return noise_blocks(self.noise_covariance, self.covariance_row)

    @property
    def exact(self) -> Array:
        """A mask of the observations that have no noise of any kind."""
        return (self.noise == 0) & ~has_correlated_noise(self.noise_covariance)

    @property
    def is_gaussian(self) -> Array:
        """A mask of the observations that have Gaussian noise of a known scale, and are not censored."""
        return np.equal(self.distribution, np.array(None))

    def variances(self) -> Array:
        """Return the total noise variance of each observation, independent and correlated."""
        variances = self.noise**2
        for rows, errors in self.noise_blocks():
            variances[rows] += errors.variances()
        return variances

    def covariance(self) -> Array:
        """Return the covariance of the noise, as a dense matrix."""
        matrix = np.diag(self.noise**2)
        for rows, errors in self.noise_blocks():
            matrix[np.ix_(rows, rows)] += errors.between(slice(None), slice(None))
        return matrix

    def merge_replicates(self, significance: float = 1.0) -> "LocatedObservations":
        """Return the table with each set of replicates merged into one row, in an order that the operator fixes.

        Replicates have the same row of the operator, as wells in one cell may. Derived observations and those with
        correlated or non-Gaussian noise are never merged. ``significance`` is the level of the test in
        :func:`merge_values`. With 1, all the spread of replicates counts as noise.
        """
        if not len(self):
            return self
        probe = np.random.default_rng(0).random((self.operator.shape[1], 2))
        keys = coordinate_ranks(np.vstack([self.operator @ probe, [[0, 0], [1, 1]]]))[:-2]
        is_never_merged = (self.block == DERIVED) | has_correlated_noise(self.noise_covariance) | ~self.is_gaussian
        if is_never_merged.any():
            keys = np.column_stack([is_never_merged * (1 + np.arange(len(self))), keys])
        _, first, group, counts = np.unique(keys, True, True, True, axis=0)
        result = self.take(first)
        members = np.argsort(group.ravel(), kind="stable")
        ends = np.cumsum(counts)
        for index in np.flatnonzero(counts > 1):
            rows = members[ends[index] - counts[index] : ends[index]]
            result.values[index], result.noise[index], kept, result.conflict[index] = merge_values(
                self.values[rows], self.noise[rows], self.names[rows], self.trusted[rows], significance
            )
            rows = rows[kept]
            result.data_set[index] = self.data_set[rows[np.argmin(self.noise[rows])]]
            result.trusted[index] = self.trusted[rows].any()
            result.names[index] = " and ".join(self.names[rows])
        return result


def join_columns(columns: Sequence[Array]) -> Array:
    """Join one column of several :class:`LocatedObservations`. Points of fewer dimensions are padded with zeros."""
    if columns[0].ndim == 2:
        width = max(each.shape[1] for each in columns)
        columns = [np.pad(each, [(0, 0), (0, width - each.shape[1])]) for each in columns]
    return np.concatenate(columns)


Data: TypeAlias = Dataset | Sequence[Dataset] | LocatedObservations | None
