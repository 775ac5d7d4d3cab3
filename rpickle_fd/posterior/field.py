"""The posterior of one field. Samples are kept as coefficients and turned into fields on demand."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from rpickle_fd.forward.spaces.points import point_operator
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.inference.problem import StateMap
from rpickle_fd.observations.located import Data
from rpickle_fd.observations.locating import locate
from rpickle_fd.priors.expansion import Expansion
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.mpi.sample_array import row_batches
from .metrics import Metrics


@dataclass(frozen=True, eq=False)
class Values:
    """The posterior's statistics as arrays, the same on every rank.

    Attributes:
        mean: the posterior mean.
        std: the posterior standard deviation.
        map: the value at the MAP.

    Example:
        >>> values = posterior.parameter.at([(0.5, 0.5)])
        >>> values.mean + 2 * values.std
    """

    mean: Array
    std: Array
    map: Array


@dataclass(eq=False, repr=False)
class FieldPosterior:
    """The posterior of one unknown or one state, such as ``posterior.parameter``.

    Attributes:
        name: the field's name.
        space: its space. ``space.points`` has the positions of the entries of its arrays.
        coefficients: what the samples store of the field, with a row for each.

    Example:
        >>> field = posterior.parameter
        >>> VTKFile("parameter.pvd").write(field.mean, field.std)
        >>> field.samples[0]
    """

    name: str
    space: Space
    field_map: StateMap
    coefficients: Array
    map_coefficients: Array
    extra_variance: Array

    @cached_property
    def mean(self) -> fd.Function:
        """The posterior mean, as a Function in the field's own space."""
        return self.space.function(self.values.mean, f"{self.name}_mean")

    @cached_property
    def std(self) -> fd.Function:
        """The posterior standard deviation, as a Function.

        It includes the variance of the truncated modes where the settings account for them. The samples do not.
        """
        return self.space.function(self.values.std, f"{self.name}_std")

    @cached_property
    def map(self) -> fd.Function:
        """The field at the MAP, as a Function."""
        return self.space.function(self.values.map, f"{self.name}_map")

    @property
    def samples(self) -> Sequence[fd.Function]:
        """The samples, as a sequence of Functions. Each is made when it is asked for."""
        return _Samples(self)

    @cached_property
    def values(self) -> Values:
        """The statistics at the degrees of freedom, which are at ``space.points``."""
        return self.statistics_of(None)

    def at(self, points: ArrayLike) -> Values:
        """Compute the statistics at any points. Collective.

        Args:
            points: the coordinates, with a row for each point.

        Returns:
            The :class:`Values`, with an entry for each point, or a row if the field has components.

        Raises:
            InputError: if the unknown is one number, or a point is outside the mesh.
        """
        if self.space.scalar:
            raise InputError(f"'{self.name}' is one number: use float(posterior[...].mean)")
        where = np.asarray(points, dtype=float).reshape(-1, self.space.points.shape[1])
        return self._reshaped(self.statistics_of(point_operator(self.space, where)), len(where))

    def _reshaped(self, values: Values, points: int) -> Values:
        """Return flat ``values`` with a row for each of that many ``points``, if the field has components."""
        shape = (points, -1) if self.space.V.value_shape else (-1,)
        return Values(*(array.reshape(shape) for array in vars(values).values()))

    def statistics_of(self, operator: sp.csr_matrix | None) -> Values:
        """Compute the statistics of a linear function of the field.

        Args:
            operator: a sparse matrix with a column for each degree of freedom, or None for the identity.

        Returns:
            The :class:`Values`, with an entry for each row of ``operator``.
        """
        field_map = self.field_map
        extra = self.extra_variance
        if operator is not None:
            extra = (abs(operator) @ np.sqrt(extra)) ** 2
            if isinstance(field_map, Expansion) and operator.shape[0] < operator.shape[1]:
                # It is cheaper to apply it to the modes once than to every sample.
                field_map = replace(field_map, mean=operator @ field_map.mean, modes=operator @ field_map.modes)
                operator = None

        def read(coefficients: Array) -> Array:
            values = field_map.field(coefficients)
            return values if operator is None else (operator @ values.T).T

        # Sums about the MAP keep their digits, and keep values that all samples share exact.
        mode = read(self.map_coefficients)
        count = len(self.coefficients)
        total = np.zeros(len(mode))
        squares = np.zeros(len(mode))
        for batch in row_batches(self.coefficients, max(len(mode), self.space.size)):
            offsets = read(batch) - mode
            total += offsets.sum(axis=0)
            squares += np.einsum("kn,kn->n", offsets, offsets)
        # One sample has a spread only about the MAP.
        variance = np.maximum(squares - total**2 / count, 0.0) / (count - 1) if count > 1 else squares
        return Values(mode + total / count, np.sqrt(variance + extra), mode)

    def score(self, truth: Any, observed: Data = None) -> Metrics:
        """Compare the posterior with a known truth. Collective.

        Args:
            truth: a Function or a UFL expression.
            observed: :class:`Observations` of this field. Coverage and LPP leave out the values that they read
                directly, and always those with no variance, such as boundary values.

        Returns:
            The :class:`Metrics`.
        """
        operator = locate(self.space, observed).operator
        unobserved = self.values.std > 0
        unobserved[operator.indices[operator.data > 1 - 1e-9]] = False
        return Metrics.of(self.space.values_of(truth, "the truth"), self.values.mean, self.values.std, unobserved)


class _Samples(Sequence[fd.Function]):
    """The samples of a field, as a sequence that makes each Function on demand."""

    def __init__(self, field: FieldPosterior) -> None:
        self._field = field

    def __len__(self) -> int:
        return len(self._field.coefficients)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        field = self._field
        return field.space.function(field.field_map.field(field.coefficients[index]), field.name)
