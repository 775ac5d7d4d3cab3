"""The posterior of one field. Samples are kept as coefficients and turned into fields on demand."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..arrays import Array, blocks
from ..model.observations import Data, locate, point_operator
from ..model.space import Space
from ..priors.expansion import Expansion
from .metrics import Metrics, metrics


@dataclass(frozen=True, eq=False)
class Values:
    """The posterior mean, standard deviation and MAP as arrays, the same on every rank."""

    mean: Array
    std: Array
    map: Array


class FieldPosterior:
    """The posterior of the parameter or of the state.

    ``mean``, ``std``, ``map`` and each of ``samples`` are Functions in the field's own space. ``std`` includes
    the variance of the truncated modes where the settings account for them; the samples do not.
    """

    def __init__(
        self, name: str, space: Space, expansion: Expansion, coefficients: Array, estimate: Array, extra_variance: Array
    ) -> None:
        self.name, self.space, self.expansion = name, space, expansion
        self.coefficients, self.map_coefficients, self.extra_variance = coefficients, estimate, extra_variance

    @cached_property
    def mean(self) -> fd.Function:
        return self.space.function(self.values.mean, f"{self.name}_mean")

    @cached_property
    def std(self) -> fd.Function:
        return self.space.function(self.values.std, f"{self.name}_std")

    @cached_property
    def map(self) -> fd.Function:
        return self.space.function(self.values.map, f"{self.name}_map")

    @property
    def samples(self) -> Sequence[fd.Function]:
        return _Samples(self)

    @cached_property
    def values(self) -> Values:
        """The statistics at the degrees of freedom, which are at ``space.points``."""
        return self.through(None)

    def at(self, points: ArrayLike) -> Values:
        """The statistics at any points: an entry for each, or a row if the field has components. Collective."""
        where = np.asarray(points, dtype=float).reshape(-1, self.space.points.shape[1])
        values = self.through(point_operator(self.space, where))
        shape = (len(where), -1) if self.space.V.value_shape else (-1,)
        return Values(*(array.reshape(shape) for array in vars(values).values()))

    def through(self, operator: sp.csr_matrix | None) -> Values:
        """The statistics of ``operator`` times the field."""
        mean, modes, extra = self.expansion.mean, self.expansion.modes, self.extra_variance
        if operator is not None:
            mean, extra = operator @ mean, (abs(operator) @ np.sqrt(extra)) ** 2
        centre, count = self.coefficients.mean(axis=0), len(self.coefficients)
        origin = centre if count > 1 else self.map_coefficients  # One sample has a spread only about the MAP.
        result = Values(mean.copy(), np.zeros(len(mean)), mean.copy())
        for rows in blocks(len(mean), 2048):
            part = modes[rows] if operator is None else operator[rows] @ modes
            result.mean[rows] += part @ centre
            result.map[rows] += part @ self.map_coefficients
            for batch in blocks(len(self.coefficients), 256):
                result.std[rows] += np.sum(((self.coefficients[batch] - origin) @ part.T) ** 2, axis=0)
        result.std[:] = np.sqrt(result.std / max(count - 1, 1) + extra)
        return result

    def score(self, truth: Any, observed: Data = None) -> Metrics:
        """The metrics against ``truth``, a Function or expression.

        Coverage and LPP leave out the values that ``observed`` data read directly, and boundary values.
        """
        operator = locate(self.space, observed).operator
        unobserved = self.expansion.variance > 0
        unobserved[operator.indices[operator.data > 1 - 1e-9]] = False
        return metrics(self.space.values_of(truth, "the truth"), self.values.mean, self.values.std, unobserved)


class _Samples(Sequence[fd.Function]):
    def __init__(self, field: FieldPosterior) -> None:
        self._field = field

    def __len__(self) -> int:
        return len(self._field.coefficients)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        field = self._field
        return field.space.function(field.expansion.field(field.coefficients[index]), field.name)
