"""The loss's Hessian as a whole, and the coordinates in which it is the identity."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.linalg as la

from ..arrays import Array, blocks
from ..expanded.factors import gauss_newton_hessian
from ..parallel.team import Team
from ..problem.free import FreePoint, FreeTerms
from ..problem.problem import Problem
from ..solver.hessians import leading_part

#: With a free state and more coefficients than this, NUTS's metric is the leading part of the Hessian.
DENSE_METRIC = 3000


def dense_hessian(point: Any, multiplier: Array | None = None) -> Array:
    """I + GᵀG, plus the second derivatives of the residual weighted by ``multiplier`` if there is one."""
    if isinstance(point, FreePoint):
        G = point.dense_jacobian()
        hessian = G.T @ G
        hessian[np.diag_indices(len(hessian))] += 1.0
    else:
        hessian = np.tril(gauss_newton_hessian(point))
        hessian += np.tril(hessian, -1).T
    if multiplier is not None:
        curvature = point.curvature(multiplier)
        for columns in blocks(len(hessian), 500):
            hessian[:, columns] += curvature(np.eye(len(hessian), columns.stop - columns.start, -columns.start))
    return hessian


class Metric:
    """Offsets T w of the coefficients, for standard normal w, have the metric as their precision. Here T = I."""

    def coloured(self, w: Array) -> Array:
        """T w."""
        return w

    def whitened(self, offset: Array) -> Array:
        return offset

    def gradient(self, of_coefficients: Array) -> Array:
        """Tᵀ g."""
        return self.coloured(of_coefficients)


class DenseMetric(Metric):
    """The metric is L Lᵀ."""

    def __init__(self, lower: Array) -> None:
        self._lower = np.asfortranarray(lower)

    def coloured(self, w: Array) -> Array:
        return la.blas.dtrsv(self._lower, w, lower=1, trans=1)

    def whitened(self, offset: Array) -> Array:
        return offset @ self._lower

    def gradient(self, of_coefficients: Array) -> Array:
        return la.blas.dtrsv(self._lower, of_coefficients, lower=1)


class LowRankMetric(Metric):
    """The metric is I + V Λ Vᵀ."""

    def __init__(self, values: Array, vectors: Array) -> None:
        self._roots, self._vectors = np.sqrt(1 + values), vectors

    def coloured(self, w: Array) -> Array:
        return w + self._vectors @ ((1 / self._roots - 1) * (w @ self._vectors))

    def whitened(self, offset: Array) -> Array:
        return offset + self._vectors @ ((self._roots - 1) * (offset @ self._vectors))


def metric_from(record: Mapping[str, Any]) -> Metric:
    return DenseMetric(record["lower"]) if "lower" in record else LowRankMetric(record["values"], record["vectors"])


def averaged_metric(problem: Problem, samples: Array, team: Team) -> dict[str, Any]:
    """The Gauss-Newton Hessian averaged over ``samples``, as a record for :func:`metric_from`. Collective."""
    # Fixed groups, summed in order, give the same digits on any number of ranks; chains amplify any difference.
    groups = np.array_split(samples, 4)

    def mean(term: Any) -> Array:
        sums = team.map(lambda group: sum(term(problem.at(sample)) for sample in group), groups, "metric")
        return np.asarray(sum(sums)) / len(samples)

    if isinstance(problem.terms, FreeTerms) and problem.size > DENSE_METRIC:
        parts = leading_part(lambda block: mean(lambda at: at.pull(at.push(block))), problem.size, problem.size)
        return dict(zip(("values", "vectors"), team.once(lambda: parts), strict=True))
    hessian = mean(dense_hessian)
    return {"lower": team.once(lambda: la.cholesky(hessian, lower=True))}
