"""Observations located in a space, with the sparse matrix that reads them off a field."""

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
from .covariance import NoiseBlock, is_shared, noise_blocks
from .datasets import Integral, Observations
from .replicates import MergedReplicates

Dataset: TypeAlias = Observations | Integral | fd.Function
#: The ``block`` of derived measurements.
DERIVED = -1


@storable("located_observations")
@dataclass(frozen=True)
class LocatedObservations:
    """Observations located in a space, one row for each value, in the user's order."""

    operator: sp.csr_matrix
    values: Array
    noise: Array
    points: Array
    #: The sub-space that each value belongs to; values of one sub-space share their units.
    block: Array
    names: Array
    #: Which of the user's sets each value came from, and which component of the field it reads.
    data_set: Array
    component: Array
    #: When it was measured, or NaN; and in which experiment.
    times: Array
    experiment: Array
    #: A derived measurement has a row of zeros, and is entry ``entry`` of its ``quantity``. For others that is None.
    quantity: Array
    entry: Array
    #: Whether it keeps its weight whatever the others say.
    trusted: Array
    #: The errors that it shares with others on top of its ``noise``, or None; and its place among them.
    noise_covariance: Array
    covariance_row: Array
    #: A :class:`Dispute` among the repeats that it was merged from, or None.
    conflict: Array

    @classmethod
    def of(cls, operator: sp.csr_matrix, points: Array, **columns: Any) -> "LocatedObservations":
        """Columns may be one value for all, and most have a default."""
        kinds: dict[str, type] = {"values": float, "noise": float, "times": float, "trusted": bool}
        kinds |= {"names": object, "quantity": object, "noise_covariance": object, "conflict": object}
        defaults = {"times": np.nan, "quantity": None, "names": "", "noise_covariance": None, "conflict": None}
        names = [name for name in cls.__dataclass_fields__ if name not in ("operator", "points")]
        arrays: dict[str, Array] = {
            name: np.full(len(points), columns.get(name, defaults.get(name, 0)), kinds.get(name, int)) for name in names
        }
        return cls(operator=operator, points=points, **arrays)

    @classmethod
    def stacked(cls, parts: Sequence["LocatedObservations"]) -> "LocatedObservations":
        operators, *others = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(sp.vstack(operators, format="csr"), *map(concatenated, others))

    def derived(self) -> list[tuple[DerivedQuantity, sp.csr_matrix]]:
        """Each term, with the matrix that takes its entries to these rows."""
        rows: dict[int, list[int]] = {}
        for row in np.flatnonzero(self.block == DERIVED).tolist():
            rows.setdefault(id(self.quantity[row]), []).append(row)
        return [
            (
                self.quantity[own_rows[0]],
                sp.csr_matrix((np.ones(len(own_rows)), (own_rows, self.entry[own_rows])), (len(self), len(own_rows))),
            )
            for own_rows in rows.values()
        ]

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Array) -> "LocatedObservations":
        return LocatedObservations(*(part[rows] for part in vars(self).values()))

    def noise_blocks(self) -> list[NoiseBlock]:
        return noise_blocks(self.noise_covariance, self.covariance_row)

    @property
    def exact(self) -> Array:
        """Which have no error of any kind."""
        return (self.noise == 0) & ~is_shared(self.noise_covariance)

    def variances(self) -> Array:
        """That of each one's whole error."""
        variances = self.noise**2
        for rows, errors in self.noise_blocks():
            variances[rows] += errors.variances()
        return variances

    def covariance(self) -> Array:
        """That of the errors, as a dense matrix."""
        matrix = np.diag(self.noise**2)
        for rows, errors in self.noise_blocks():
            matrix[np.ix_(rows, rows)] += errors.between(slice(None), slice(None))
        return matrix

    def merged(self, significance: float = 1.0) -> "LocatedObservations":
        """One measurement in place of those that read the same thing, such as wells in one cell, sorted by place.

        ``significance`` is that of :meth:`MergedReplicates.of`. With 1, all their scatter counts as noise.
        """
        if not len(self):
            return self
        probe = np.random.default_rng(0).random((self.operator.shape[1], 2))
        keys = coordinate_ranks(np.vstack([self.operator @ probe, [[0, 0], [1, 1]]]))[:-2]
        is_never_merged = (self.block == DERIVED) | is_shared(self.noise_covariance)
        if is_never_merged.any():  # These are never merged.
            keys = np.column_stack([is_never_merged * (1 + np.arange(len(self))), keys])
        _, first, group, counts = np.unique(keys, True, True, True, axis=0)
        result = self.take(first)
        members = np.argsort(group.ravel(), kind="stable")
        ends = np.cumsum(counts)
        for index in np.flatnonzero(counts > 1):
            rows = members[ends[index] - counts[index] : ends[index]]
            merged = MergedReplicates.of(
                self.values[rows], self.noise[rows], self.names[rows], self.trusted[rows], significance
            )
            rows = rows[merged.kept]
            result.values[index] = merged.value
            result.noise[index] = merged.noise
            result.conflict[index] = merged.conflict
            result.data_set[index] = self.data_set[rows[np.argmin(self.noise[rows])]]
            result.trusted[index] = self.trusted[rows].any()
            result.names[index] = " and ".join(self.names[rows])
        return result


def concatenated(columns: Sequence[Array]) -> Array:
    """Join one column of several :class:`LocatedObservations`. Points on a mesh of fewer dimensions are padded with zeros."""
    if columns[0].ndim == 2:
        width = max(each.shape[1] for each in columns)
        columns = [np.pad(each, [(0, 0), (0, width - each.shape[1])]) for each in columns]
    return np.concatenate(columns)


Data: TypeAlias = Dataset | Sequence[Dataset] | LocatedObservations | None
