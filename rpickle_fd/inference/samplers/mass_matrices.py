"""The metrics of NUTS and HMC: coordinates in which an average of the loss's Hessian is the identity."""

from collections.abc import Callable, Mapping

import numpy as np
import scipy.linalg as la

from rpickle_fd.inference.optimization.hessians import leading_part
from rpickle_fd.inference.optimization.linearization import Linearization
from rpickle_fd.inference.problem import Problem
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.mpi.executor import Executor


class MassMatrix:
    """Offsets T w of the coefficients, for standard normal w, have the metric as their precision. Here T = I."""

    def coloured(self, w: Array) -> Array:
        """T w."""
        return w

    def whitened(self, offset: Array) -> Array:
        return offset

    def gradient(self, of_coefficients: Array) -> Array:
        """Tᵀ g."""
        return self.coloured(of_coefficients)


class DenseMassMatrix(MassMatrix):
    """The metric is L Lᵀ."""

    def __init__(self, lower: Array) -> None:
        self._lower = np.asfortranarray(lower)

    def coloured(self, w: Array) -> Array:
        return la.blas.dtrsv(self._lower, w, lower=1, trans=1)

    def whitened(self, offset: Array) -> Array:
        return offset @ self._lower

    def gradient(self, of_coefficients: Array) -> Array:
        return la.blas.dtrsv(self._lower, of_coefficients, lower=1)


class LowRankMassMatrix(MassMatrix):
    """The metric is I + V Λ Vᵀ."""

    def __init__(self, values: Array, vectors: Array) -> None:
        self._roots = np.sqrt(1 + values)
        self._vectors = vectors

    def coloured(self, w: Array) -> Array:
        return w + self._vectors @ ((1 / self._roots - 1) * (w @ self._vectors))

    def whitened(self, offset: Array) -> Array:
        return offset + self._vectors @ ((self._roots - 1) * (offset @ self._vectors))


def metric_from(record: Mapping[str, Array]) -> MassMatrix:
    return (
        DenseMassMatrix(record["lower"])
        if "lower" in record
        else LowRankMassMatrix(record["values"], record["vectors"])
    )


def in_eigenpairs(record: dict[str, Array]) -> dict[str, Array]:
    """The same metric, as a record whose root is symmetric. Unlike a Cholesky factor, that suits any basis alike."""
    if "lower" not in record:
        return record
    values, vectors = la.eigh(record["lower"] @ record["lower"].T, subset_by_value=(1 + 1e-6, np.inf))
    return {"values": values - 1, "vectors": vectors}


def averaged_mass_matrix(problem: Problem, samples: Array, executor: Executor) -> dict[str, Array]:
    """The Gauss-Newton Hessian averaged over ``samples``, as a record for :func:`metric_from`. Collective."""
    # Fixed groups, summed in order, give the same digits on any number of ranks; chains amplify any difference.
    groups = np.array_split(samples, 4)

    def mean(term: Callable[[Linearization], Array]) -> Array:
        sums = executor.map(lambda group: sum(term(problem.at(sample)) for sample in group), groups, "metric")
        return np.asarray(sum(sums)) / len(samples)

    def product(block: Array) -> Array:
        return mean(lambda point: _gram_times(point, block))

    if problem.size > problem.terms.largest_dense:
        values, vectors = leading_part(product, problem.size, problem.size)
        return executor.on_root(lambda: {"values": values, "vectors": vectors})
    hessian = mean(lambda point: point.hessian())
    return {"lower": executor.on_root(lambda: la.cholesky(hessian, lower=True))}


def _gram_times(point: Linearization, block: Array) -> Array:
    """GᵀG ``block``. That takes two solves for each column, so G is formed instead where it has fewer rows."""
    if point.problem.rows < 2 * block.shape[1]:
        G = point.dense_jacobian()
        return G.T @ (G @ block)
    return point.vjp(point.jvp(block))
