"""Leading eigenpairs of a covariance, by SLEPc."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.linalg as la
from firedrake.petsc import PETSc

from rpickle_fd.runtime.arrays import Array, blocks, stream
from rpickle_fd.runtime.errors import SolveError
from rpickle_fd.runtime.extras import slepc
from rpickle_fd.runtime.mpi.executor import Executor
from rpickle_fd.runtime.petsc_options import inserted_options
from .fields import GaussianField, SnapshotField

#: The largest square matrix that is formed; larger covariances are only ever applied in blocks.
DENSE_LIMIT = 4000
#: Eigenvalues below this share of the largest are rounding, not modes.
NEGLIGIBLE = 1e-13

Eigensolver = Callable[[Array, int], tuple[Array, Array]]


def symmetric_eigenpairs(
    matrix: Array, count: int, parameters: Mapping[str, Any] | None = None, prefix: str | None = None
) -> tuple[Array, Array]:
    """The ``count`` largest eigenvalues of a dense symmetric matrix, falling, and eigenvectors as columns.

    A Krylov method sees one direction of each eigenspace, and so can miss copies of a repeated eigenvalue. It is run
    again from a new vector, with what was found deflated, until it finds nothing larger.
    """
    # Krylov-Schur wins only for a small share of the spectrum.
    is_krylov = len(matrix) > 500 and count < len(matrix) // 10
    options = "krylovschur" if is_krylov else "lapack", parameters, prefix, np.abs(np.diag(matrix)).max() or 1.0
    values, vectors = _by_slepc(matrix, count, None, *options)
    for attempt in range(count * is_krylov):
        start = stream(0, "eigenvector", attempt).standard_normal(len(matrix))
        more, directions = _by_slepc(matrix - (vectors * values) @ vectors.T, 1, start, *options)
        missed = more > values[-1] + 1e-9 * values[0]
        if not missed.any():
            break
        values, vectors = np.r_[values, more[missed]], np.c_[vectors, directions[:, missed]]
        leading = np.argsort(-values, kind="stable")[:count]
        values, vectors = values[leading], vectors[:, leading]
    return values, vectors


def _by_slepc(
    matrix: Array,
    count: int,
    start: Array | None,
    method: str,
    parameters: Mapping[str, Any] | None,
    prefix: str | None,
    scale: float,
) -> tuple[Array, Array]:
    SLEPc = slepc()
    size = len(matrix)
    operator = PETSc.Mat().createDense((size, size), array=matrix / scale, comm=PETSc.COMM_SELF)
    eps = SLEPc.EPS().create(PETSc.COMM_SELF)
    try:
        eps.setOperators(operator)
        eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setType(method)
        if start is not None:
            eps.setInitialSpace(PETSc.Vec().createWithArray(start, comm=PETSc.COMM_SELF))
        eps.setDimensions(count)
        eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        eps.setTolerances(1e-12)
        with inserted_options(parameters, prefix) as used:
            eps.setOptionsPrefix(used or None)
            eps.setFromOptions()
            eps.solve()
        if eps.getConverged() < count:
            raise SolveError(f"SLEPc's {eps.getType()} found {eps.getConverged()} of {count} eigenpairs")
        vector = operator.createVecRight()
        values = np.empty(count)
        vectors = np.empty((count, size))
        for index in range(count):
            values[index] = eps.getEigenpair(index, vector).real
            vectors[index] = vector.array_r
        return scale * values, vectors.T
    finally:
        eps.destroy()
        operator.destroy()


def field_eigenpairs(
    field: GaussianField, root_weights: Array, count: int, executor: Executor, solve: Eigensolver
) -> tuple[Array, Array]:
    """Leading eigenvalues λ of W C W with W = diag(``root_weights``), and its eigenvectors times √λ."""
    size = field.space.size
    if isinstance(field, SnapshotField) and len(field.anomalies) < min(size, DENSE_LIMIT + 1):
        return executor.on_root(lambda: _from_factor(field.anomalies.T * root_weights[:, None], count, solve))
    if size > DENSE_LIMIT:
        return _by_subspace_iteration(field, root_weights, count, executor, solve)

    def dense() -> tuple[Array, Array]:
        everything = slice(None)
        weighted = root_weights[:, None] * field.covariance(everything, everything) * root_weights
        values, vectors = _above_rounding(*solve(weighted, count))
        return values, vectors * np.sqrt(values)

    return executor.on_root(dense)


def _from_factor(factor: Array, count: int, solve: Eigensolver) -> tuple[Array, Array]:
    """The eigenpairs of F Fᵀ from those of the small FᵀF: the method of snapshots."""
    values, vectors = _above_rounding(*solve(factor.T @ factor, min(count, factor.shape[1])))
    return values, factor @ vectors


def _above_rounding(values: Array, vectors: Array) -> tuple[Array, Array]:
    kept = values > NEGLIGIBLE * max(values[0], 0.0)
    return values[kept], vectors[:, kept]


def _by_subspace_iteration(
    field: GaussianField, root_weights: Array, count: int, executor: Executor, solve: Eigensolver
) -> tuple[Array, Array]:
    """Three block products find the leading subspace, and SLEPc solves the Nyström approximation in it.

    A Krylov method would evaluate the kernel anew for each of thousands of vectors.
    """
    size = field.space.size
    width = min(size, count + max(count // 4, 20))

    def times(block: Array) -> Array:
        block = root_weights[:, None] * block
        result = np.zeros((size, width))

        def add_rows(rows: slice) -> None:
            result[rows] = field.covariance(rows, slice(None)) @ block

        def add_columns(columns: slice) -> None:
            assert isinstance(field, SnapshotField)
            result[:, columns] = field.anomalies.T @ (field.anomalies @ block[:, columns])

        if isinstance(field, SnapshotField):
            executor.each(add_columns, list(blocks(width, 160)), "modes")
        else:
            executor.each(add_rows, list(blocks(size, 200)), "modes")
        executor.sum_in_place(result)
        result *= root_weights[:, None]
        return result

    image = times(stream(0, "subspace").standard_normal((size, width)))
    for _ in range(2):
        basis = executor.on_root(lambda: la.qr(image, mode="economic", overwrite_a=True, check_finite=False)[0])  # noqa: B023
        del image
        image = times(basis)

    def nystrom() -> tuple[Array, Array]:
        projected = basis.T @ image
        root = la.cholesky(projected + 1e-14 * np.trace(projected) * np.eye(width), lower=True)
        factor = la.solve_triangular(root, image.T, lower=True, overwrite_b=True).T
        return _from_factor(factor, count, solve)

    return executor.on_root(nystrom)
