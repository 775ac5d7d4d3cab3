"""Leading eigenpairs of the covariance of a Gaussian field, for its Karhunen-Loève expansion."""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from rpickle_fd.runtime.arrays import Array, blocks, random_stream
from rpickle_fd.runtime.mpi.executor import Executor
from .fields import GaussianField, SnapshotField
from .matrices.factor import CholeskyField

#: The largest square matrix that is formed; larger covariances are only ever applied in blocks.
DENSE_LIMIT = 4000
#: Eigenvalues below this fraction of the largest are rounding error, not modes.
NEGLIGIBLE = 1e-13

Eigensolver = Callable[[Array, int], tuple[Array, Array]]


def field_modes(field: GaussianField, sqrt_weights: Array, count: int, executor: Executor, solve: Eigensolver) -> Array:
    """Return the ``count`` leading eigenvectors of W C W as columns, each times √λ for its eigenvalue λ. Collective.

    C is the covariance of ``field``, and W is diag(``sqrt_weights``). ``solve(matrix, count)`` returns the leading
    eigenpairs of a dense matrix. Modes with negligible eigenvalues are left out.
    """
    size = field.space.size
    if isinstance(field, SnapshotField) and len(field.anomalies) < min(size, DENSE_LIMIT + 1):
        return executor.on_root(lambda: _snapshot_modes(field.anomalies.T * sqrt_weights[:, None], count, solve))
    if size > DENSE_LIMIT:
        return _subspace_iteration(field, sqrt_weights, count, executor, solve)

    def dense() -> Array:
        everything = slice(None)
        weighted = sqrt_weights[:, None] * field.covariance(everything, everything) * sqrt_weights
        values, vectors = _drop_negligible(*solve(weighted, count))
        return vectors * np.sqrt(values)

    return executor.on_root(dense)


def _snapshot_modes(factor: Array, count: int, solve: Eigensolver) -> Array:
    """Return the leading eigenvectors of F Fᵀ times √λ, from the small matrix FᵀF.

    This is the method of snapshots (Sirovich, Q. Appl. Math. 45 (1987), 561).
    """
    _, vectors = _drop_negligible(*solve(factor.T @ factor, min(count, factor.shape[1])))
    return factor @ vectors


def _drop_negligible(values: Array, vectors: Array) -> tuple[Array, Array]:
    """Return the eigenpairs whose eigenvalues are above rounding error."""
    kept = values > NEGLIGIBLE * max(values[0], 0.0)
    return values[kept], vectors[:, kept]


def _subspace_iteration(
    field: GaussianField, sqrt_weights: Array, count: int, executor: Executor, solve: Eigensolver
) -> Array:
    """Return the result of :func:`field_modes` for a covariance that is too large to form.

    Three block products of randomized subspace iteration find the leading subspace, and the Nyström approximation in it
    gives the eigenpairs (Halko, Martinsson and Tropp, SIAM Rev. 53 (2011), 217). A Krylov method would evaluate the
    kernel anew for each of thousands of vectors.
    """
    size = field.space.size
    width = min(size, count + max(count // 4, 20))

    def times(block: Array) -> Array:
        block = sqrt_weights[:, None] * block
        result = np.zeros((size, width))

        def add_rows(rows: slice) -> None:
            result[rows] = field.covariance(rows, slice(None)) @ block

        def add_columns(columns: slice) -> None:
            assert isinstance(field, SnapshotField | CholeskyField)
            result[:, columns] = field.covariance_times(block[:, columns])

        if isinstance(field, SnapshotField | CholeskyField):
            executor.each(add_columns, list(blocks(width, 160)), "modes")
        else:
            executor.each(add_rows, list(blocks(size, 200)), "modes")
        executor.sum_in_place(result)
        result *= sqrt_weights[:, None]
        return result

    image = times(random_stream(0, "subspace").standard_normal((size, width)))
    for _ in range(2):
        basis = executor.on_root(lambda: la.qr(image, mode="economic", overwrite_a=True, check_finite=False)[0])  # noqa: B023
        del image
        image = times(basis)

    def nystrom() -> Array:
        projected = basis.T @ image
        lower = la.cholesky(projected + 1e-14 * np.trace(projected) * np.eye(width), lower=True)
        factor = la.solve_triangular(lower, image.T, lower=True, overwrite_b=True).T
        return _snapshot_modes(factor, count, solve)

    return executor.on_root(nystrom)
