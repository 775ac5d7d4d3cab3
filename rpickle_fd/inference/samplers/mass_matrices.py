"""Mass matrices of Hamiltonian Monte Carlo: averages of the loss's Gauss-Newton Hessian."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from rpickle_fd.inference.optimization.hessians import leading_eigenpairs
from rpickle_fd.inference.optimization.linearization import Linearization
from rpickle_fd.inference.problem import Problem
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.files.records import storable
from rpickle_fd.runtime.mpi.executor import Executor


class MassMatrix:
    """A mass matrix M, given by a factor T with T Tᵀ = M⁻¹. This base class is the identity."""

    def coloured(self, w: Array) -> Array:
        """Return T w, which has the precision M if w is standard normal."""
        return w

    def whitened(self, offset: Array) -> Array:
        """Return T⁻¹ times an ``offset`` of the coefficients."""
        return offset

    def gradient(self, of_coefficients: Array) -> Array:
        """Turn the gradient g with respect to the coefficients into Tᵀg, that with respect to w."""
        return self.coloured(of_coefficients)


@storable("low_rank_mass_matrix")
@dataclass(frozen=True, eq=False)
class LowRankMassMatrix(MassMatrix):
    """M = I + V Λ Vᵀ, with the ``vectors`` V and the ``values`` Λ. T is symmetric, and so suits any basis alike."""

    values: Array
    vectors: Array

    def coloured(self, w: Array) -> Array:
        return w + self.vectors @ ((1 / np.sqrt(1 + self.values) - 1) * (w @ self.vectors))

    def whitened(self, offset: Array) -> Array:
        return offset + self.vectors @ ((np.sqrt(1 + self.values) - 1) * (offset @ self.vectors))

    def in_eigenpairs(self) -> "LowRankMassMatrix":
        """Return this matrix, which is given by its eigenpairs already."""
        return self


@storable("dense_mass_matrix")
@dataclass(frozen=True, eq=False)
class DenseMassMatrix(MassMatrix):
    """M = L Lᵀ, with the Cholesky factor L as ``lower``, in Fortran order."""

    lower: Array

    def coloured(self, w: Array) -> Array:
        return la.blas.dtrsv(self.lower, w, lower=1, trans=1)

    def whitened(self, offset: Array) -> Array:
        return offset @ self.lower

    def gradient(self, of_coefficients: Array) -> Array:
        return la.blas.dtrsv(self.lower, of_coefficients, lower=1)

    def in_eigenpairs(self) -> LowRankMassMatrix:
        """Return the same matrix by its eigenpairs."""
        values, vectors = la.eigh(self.lower @ self.lower.T, subset_by_value=(1 + 1e-6, np.inf))
        return LowRankMassMatrix(values - 1, vectors)


def averaged_mass_matrix(problem: Problem, samples: Array, executor: Executor) -> DenseMassMatrix | LowRankMassMatrix:
    """Return the Gauss-Newton Hessian averaged over the rows of ``samples``. Collective."""
    # Fixed groups, summed in order, give the same digits on any number of ranks; chains amplify any difference.
    groups = np.array_split(samples, 4)

    def mean(term: Callable[[Linearization], Array]) -> Array:
        sums = executor.map(lambda group: sum(term(problem.at(sample)) for sample in group), groups, "mass matrix")
        return np.asarray(sum(sums)) / len(samples)

    def product(block: Array) -> Array:
        return mean(lambda point: _gram_times(point, block))

    if problem.size > problem.largest_dense:
        eigenpairs = leading_eigenpairs(product, problem.size, problem.size)
        return executor.on_root(lambda: LowRankMassMatrix(*eigenpairs))
    hessian = mean(lambda point: point.hessian())
    return executor.on_root(lambda: DenseMassMatrix(np.asfortranarray(la.cholesky(hessian, lower=True))))


def _gram_times(point: Linearization, block: Array) -> Array:
    """Return GᵀG ``block``. That takes two solves for each column, so G is formed instead where it has fewer rows."""
    if point.problem.rows < 2 * block.shape[1]:
        G = point.dense_jacobian()
        return G.T @ (G @ block)
    return point.vjp(point.jvp(block))
