"""Leading eigenpairs of a dense symmetric matrix, by SLEPc."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from rpickle_fd.runtime.arrays import Array, random_stream
from rpickle_fd.runtime.errors import SolveError
from rpickle_fd.runtime.extras import import_slepc
from rpickle_fd.runtime.petsc_options import inserted_options


def symmetric_eigenpairs(
    matrix: Array, count: int, parameters: Mapping[str, Any] | None = None, prefix: str | None = None
) -> tuple[Array, Array]:
    """Return the ``count`` largest eigenvalues of a dense symmetric matrix, descending, and eigenvectors as columns.

    SLEPc runs LAPACK, or the Krylov-Schur method (Stewart, SIAM J. Matrix Anal. Appl. 23 (2001), 601). A Krylov method
    sees one direction of each eigenspace, and so can miss copies of a repeated eigenvalue. It is therefore restarted
    from a new vector, with the known eigenpairs deflated, until it finds nothing larger. ``parameters`` and ``prefix``
    give the user's PETSc options.
    """
    # Krylov-Schur wins only for a small share of the spectrum.
    is_krylov = len(matrix) > 500 and count < len(matrix) // 10
    options = partial(inserted_options, parameters, prefix)
    scale = np.abs(np.diag(matrix)).max() or 1.0
    solve = partial(_slepc_eigenpairs, method="krylovschur" if is_krylov else "lapack", scale=scale, options=options)
    values, vectors = solve(matrix, count, None)
    for attempt in range(count * is_krylov):
        start = random_stream(0, "eigenvector", attempt).standard_normal(len(matrix))
        more, directions = solve(matrix - (vectors * values) @ vectors.T, 1, start)
        missed = more > values[-1] + 1e-9 * values[0]
        if not missed.any():
            break
        values, vectors = np.r_[values, more[missed]], np.c_[vectors, directions[:, missed]]
        leading = np.argsort(-values, kind="stable")[:count]
        values, vectors = values[leading], vectors[:, leading]
    return values, vectors


def _slepc_eigenpairs(
    matrix: Array, count: int, start: Array | None, method: str, scale: float, options: Callable[[], Any]
) -> tuple[Array, Array]:
    """Return the ``count`` leading eigenpairs from one serial solve of the EPS type ``method``.

    The matrix is divided by ``scale``, since the tolerance is absolute. ``start`` is the initial vector, if any.
    ``options`` returns a context that inserts the user's options and yields their prefix.
    """
    SLEPc = import_slepc()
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
        with options() as used:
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
