"""Factorizations that apply the inverse of the Gauss-Newton Hessian H = I + GᵀG of an expanded state.

A right-hand side is a pair (a, b) that stands for a + Gᵀb. G has entries up to 1e6, so adding the two up would
bury the small part in the rounding of the large one.
"""

import ctypes
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.typing import DTypeLike

from rpickle_fd.linalg.c_library import CLibrary, as_doubles, as_int32, empty_aligned
from rpickle_fd.priors.eigen import DENSE_LIMIT
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import SolveError
from .basis import BasisLinearization

#: Smaller factorizations take so little time that they are always fresh and in double precision.
COSTLY_FLOPS = 1e8

_c = CLibrary(Path(__file__).with_name("gram.c"))


@dataclass
class FactorSolve:
    """The solution z = H⁻¹(a + Gᵀb), its ``image`` G z, the ``energy`` zᵀHz, and the pair (a, b) to carry on with."""

    z: Array
    image: Array
    energy: float
    a: Array
    b: Array


class HessianFactor(ABC):
    """A Cholesky factor made at ``point``. At other points, or in single precision, it is approximate."""

    def __init__(self, point: BasisLinearization, matrix: Array) -> None:
        self.point = point
        self.single = matrix.dtype == np.float32
        cholesky = la.get_lapack_funcs("potrf", [matrix])
        self.lower, failed = cholesky(matrix, lower=True, overwrite_a=True, clean=False)
        if failed or not np.isfinite(self.lower[-1, -1]):
            raise la.LinAlgError("not positive definite")
        self._substitute = la.get_blas_funcs("trsv", [matrix])

    def exact_at(self, point: BasisLinearization) -> bool:
        """Return whether the factor was made at ``point``, and in double precision."""
        return point is self.point and not self.single

    def log_determinant(self) -> float:
        """Return log det H."""
        return 2 * float(np.log(np.diag(self.lower)).sum())

    @abstractmethod
    def solve(self, point: BasisLinearization, a: Array, b: Array) -> FactorSolve:
        """Apply H⁻¹ to a + Gᵀb, with the G of ``point``. The result is approximate where the factor is."""

    def _inverse(self, vector: Array) -> Array:
        """Solve with the factored matrix."""
        half = self._substitute(self.lower, vector.astype(self.lower.dtype), lower=1, overwrite_x=1)
        return self._substitute(self.lower, half, lower=1, trans=1, overwrite_x=1).astype(float, copy=False)


class DualFactor(HessianFactor):
    """Factors the N×N matrix S = I + G Gᵀ.

    A solve moves a multiplier μ from one half of the pair to the other, (a − Gᵀμ, b + μ), which leaves
    a + Gᵀb as it was. The best μ makes the pair (z, G z). For any other, ``energy`` is too large, never too
    small, so an approximate factor cannot stop the iteration early.
    """

    def __init__(self, point: BasisLinearization, dtype: DTypeLike) -> None:
        super().__init__(point, dual_matrix(point.jacobian, point.basis.covariances, dtype))

    def solve(self, point: BasisLinearization, a: Array, b: Array) -> FactorSolve:
        pushed = point.jvp(a, self.single) if a.any() else 0.0
        multiplier = self._inverse(pushed - b)
        z = a - point.vjp(multiplier, self.single)
        image = b + multiplier
        return FactorSolve(z, image, energy=float(z @ z + image @ image), a=z, b=image)


class PrimalFactor(HessianFactor):
    """Factors the M×M matrix H itself."""

    def __init__(self, point: BasisLinearization, dtype: DTypeLike) -> None:
        super().__init__(point, point.lower_hessian(dtype))

    def solve(self, point: BasisLinearization, a: Array, b: Array) -> FactorSolve:
        total = a + point.vjp(b, self.single) if b.any() else a
        z = self._inverse(total)
        image = point.jvp(z, self.single)
        return FactorSolve(z, image, energy=float(total @ z), a=total, b=np.zeros_like(b))


def factor_flops(point: BasisLinearization) -> tuple[float, float]:
    """Return the operations of a dual and of a primal factorization; infinity for one that is not possible."""
    N, M = point.problem.rows, point.problem.size
    primal = N * M**2 + M**3 / 3
    if not point.sparse or max(len(point.y), len(point.u)) > DENSE_LIMIT:
        return np.inf, primal
    dual = N**3 / 3 + 40 * N * (len(point.y) + len(point.u))
    return dual, primal


def is_costly(point: BasisLinearization) -> bool:
    """Return whether a factor is worth reusing or approximating."""
    return not point.sparse or min(factor_flops(point)) > COSTLY_FLOPS


def factorize(point: BasisLinearization, single: bool = False) -> HessianFactor:
    """Return the cheaper factorization at ``point``; in ``single`` precision if that is asked, pays and works."""
    dual, primal = factor_flops(point)
    kind: type[DualFactor | PrimalFactor] = DualFactor if dual < primal else PrimalFactor
    if single and point.sparse and is_costly(point):
        with suppress(la.LinAlgError):
            return kind(point, np.float32)
    try:
        return kind(point, np.float64)
    except la.LinAlgError:
        raise SolveError("the Gauss-Newton Hessian is singular to rounding, or NaN: raise residual_variance") from None


class _GramTerm(ctypes.Structure):
    """One term J C Jᵀ as the kernel reads it: J in CSR form, the dense C of that ``size``, and a work array."""

    _fields_ = [
        *((name, ctypes.c_void_p) for name in ("starts", "columns", "entries", "covariance", "work")),
        ("size", ctypes.c_long),
    ]


def dual_matrix(jacobians: Sequence[sp.csr_matrix], covariances: Sequence[Array], dtype: DTypeLike) -> Array:
    """Return S = I + G Gᵀ as I + Σ J C Jᵀ over the two fields, in Fortran order. Only the lower triangle is set.

    SciPy's sparse products take several times as long as the Cholesky factorization that follows, so this is a small
    C kernel. PyOP2 compiles and caches it like any of Firedrake's.
    """
    rows = jacobians[0].shape[0]
    arrays = [
        (as_int32(J.indptr), as_int32(J.indices), as_doubles(J.data), as_doubles(C), empty_aligned(2 * 16 * len(C)))
        for J, C in zip(jacobians, covariances, strict=True)
    ]
    terms = (_GramTerm * 2)(*(_GramTerm(*(array.ctypes.data for array in term), len(term[3])) for term in arrays))
    result = np.empty((rows, rows), dtype, order="F")
    _c("gram", terms, rows, int(result.dtype == np.float32), result.T)
    return result
