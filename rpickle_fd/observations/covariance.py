"""The covariance of correlated noise, given as a kernel of the observations' locations or as a matrix."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from rpickle_fd.linalg.vecchia.regressions import NOT_A_COVARIANCE
from rpickle_fd.runtime.arrays import Array, blocks, read_only
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.files.records import storable

Kernel = Callable[[Array, Array], Array]

#: A kernel or a matrix is checked for negative eigenvalues at about this many points.
CHECKED_POINTS = 200


@storable("noise_covariance")
@dataclass(frozen=True, eq=False)
class NoiseCovariance:
    """The covariance of a block of errors that are correlated with each other, and independent of all others.

    Attributes:
        covariance: a kernel, or a dense or sparse matrix.
        locations: for each error, its point for the kernel, or the index of its row in the matrix.
    """

    covariance: Any
    locations: Array

    def take(self, members: Array | slice) -> "NoiseCovariance":
        """Return the covariance of the errors at the indices ``members``."""
        return replace(self, locations=self.locations[members])

    def between(self, first: Array | slice, second: Array | slice) -> Array:
        """Return the dense covariance matrix between the errors at the indices ``first`` and ``second``."""
        if callable(self.covariance):
            return np.array(self.covariance(self.locations[first], self.locations[second]), dtype=float)
        part = self.covariance[np.ix_(self.locations[first], self.locations[second])]
        return part.toarray() if sp.issparse(part) else part

    def variances(self) -> Array:
        """Return the variance of each error."""
        if not callable(self.covariance):
            return self.covariance.diagonal()[self.locations]
        return np.concatenate([np.diag(self.between(some, some)) for some in blocks(len(self.locations), 64)])


#: Some rows of a list of observations, and the covariance of their correlated noise.
NoiseBlock = tuple[Array, NoiseCovariance]


def noise_blocks(noise_covariance: Array, covariance_rows: Array) -> list[NoiseBlock]:
    """Group observations into blocks of correlated noise.

    ``noise_covariance`` has each observation's :class:`NoiseCovariance` or None, and ``covariance_rows`` its index in
    that.
    """
    members: dict[int, list[int]] = {}
    for row in np.flatnonzero(has_correlated_noise(noise_covariance)).tolist():
        members.setdefault(id(noise_covariance[row]), []).append(row)
    return [(np.array(rows), noise_covariance[rows[0]].take(covariance_rows[rows])) for rows in members.values()]


def has_correlated_noise(noise_covariance: Array) -> Array:
    """Return a mask of the observations that have correlated noise, from their column ``noise_covariance``."""
    return np.array([errors is not None for errors in noise_covariance], dtype=bool)


def covariance_columns(covariance: Any, points: Array, components: int) -> dict[str, Any]:
    """Return the columns ``noise_covariance`` and ``covariance_row`` of located observations with this ``covariance``.

    Each of the ``points`` has ``components`` consecutive values. The components are independent, unless the covariance
    is a matrix with a row for each value.
    """
    if covariance is None:
        return {}
    count = len(points)
    if not callable(covariance) and covariance.shape[0] == count * components:
        covariance_rows = np.arange(count * components)
        return {"noise_covariance": NoiseCovariance(covariance, covariance_rows), "covariance_row": covariance_rows}
    places = points if callable(covariance) else np.arange(count)
    each = np.array([NoiseCovariance(covariance, places) for _ in range(components)])
    return {"noise_covariance": np.tile(each, count), "covariance_row": np.repeat(np.arange(count), components)}


def checked_covariance(given: Any, points: Array, values: int) -> Any:
    """Check the user's noise covariance, and return the kernel, a copy of the matrix, or None.

    A matrix must have a row for each of the ``points``, or ``values`` rows.
    """
    if given is None:
        return None
    if callable(given):
        if len(points):
            require_kernel(given, points, "the kernel given as covariance")
        return given
    try:
        matrix = (
            sp.csr_matrix(given, dtype=float, copy=True) if sp.issparse(given) else read_only(np.array(given, float))
        )
    except (TypeError, ValueError):
        raise InputError(f"covariance must be a kernel or a matrix, not {type(given).__name__}") from None
    sides = dict.fromkeys((len(points), values))
    if matrix.shape not in [(side, side) for side in sides]:
        wanted = " or ".join(f"{side} by {side}" for side in sides)
        raise InputError(f"covariance must be a kernel or a matrix of {wanted}, not of shape {matrix.shape}")
    if not np.isfinite(matrix.data if sp.issparse(matrix) else matrix).all():
        raise InputError("covariance holds NaN or infinity")
    if len(points):
        _require_covariance(matrix, "the matrix given as covariance")
    return matrix


def restrict_covariance(covariance: Any, kept: Array, count: int) -> Any:
    """Return the kernel or matrix ``covariance`` for the ``kept`` ones of ``count`` points."""
    if covariance is None or callable(covariance):
        return covariance
    rows = np.arange(covariance.shape[0]).reshape(count, -1)[kept].ravel()
    return covariance[np.ix_(rows, rows)]


def require_kernel(kernel: Kernel, points: Array, name: str) -> None:
    """Raise :class:`InputError` unless ``kernel`` gives a finite covariance matrix on a sample of ``points``."""
    if not callable(kernel):
        raise InputError(f"{name} must be a function of two arrays of points, not {type(kernel).__name__}")
    points = points[:: max(len(points) // CHECKED_POINTS, 1)]
    shape = np.shape(kernel(points, points[:1]))
    if shape != (len(points), 1):
        raise InputError(
            f"for {len(points)} points and 1 point {name} must give a ({len(points)}, 1) matrix, not {shape}"
        )
    matrix = np.asarray(kernel(points, points), dtype=float)
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} gives NaN or infinity")
    if not matrix.any():
        raise InputError(f"{name} {NOT_A_COVARIANCE}")
    _require_covariance(matrix, name)


def _require_covariance(matrix: Any, name: str) -> None:
    """Raise :class:`InputError` unless ``matrix`` is symmetric and positive semi-definite.

    It is scaled to a correlation matrix first. Only a sample of its rows is searched for a negative eigenvalue.
    """
    variances = matrix.diagonal()
    if (variances < 0).any():
        raise InputError(f"{name} {NOT_A_COVARIANCE}")
    scaling = sp.diags(np.where(variances > 0, variances, 1.0) ** -0.5)
    correlation = scaling @ matrix @ scaling
    some = np.arange(0, len(variances), max(len(variances) // CHECKED_POINTS, 1))
    part = NoiseCovariance(correlation, some).between(slice(None), slice(None))
    if abs(correlation - correlation.T).max() > 1e-6 or la.eigvalsh(part)[0] < -1e-5:
        raise InputError(f"{name} {NOT_A_COVARIANCE}")
