"""Forms S = I + G Gᵀ from the sparse Jacobians and the covariances, without G.

SciPy's sparse products take several times as long as the Cholesky factorization that follows, so this is a small
C kernel. PyOP2 compiles and caches it like any of Firedrake's.
"""

import ctypes
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from rpickle_fd.linalg.c_library import CLibrary, as_doubles, as_int32, empty_aligned
from rpickle_fd.runtime.arrays import Array

_c = CLibrary(Path(__file__).with_suffix(".c"))


class _GramTerm(ctypes.Structure):
    """One term J C Jᵀ as the kernel reads it: J in CSR form, the dense C of that ``size``, and a work array."""

    _fields_ = [
        *((name, ctypes.c_void_p) for name in ("starts", "columns", "entries", "covariance", "work")),
        ("size", ctypes.c_long),
    ]


def dual_matrix(jacobians: Sequence[sp.csr_matrix], covariances: Sequence[Array], dtype: DTypeLike) -> Array:
    """Return I + Σ J C Jᵀ over the two fields, in Fortran order. Only the lower triangle is set."""
    rows = jacobians[0].shape[0]
    arrays = [
        (as_int32(J.indptr), as_int32(J.indices), as_doubles(J.data), as_doubles(C), empty_aligned(2 * 16 * len(C)))
        for J, C in zip(jacobians, covariances, strict=True)
    ]
    terms = (_GramTerm * 2)(*(_GramTerm(*(array.ctypes.data for array in term), len(term[3])) for term in arrays))
    result = np.empty((rows, rows), dtype, order="F")
    _c("gram", terms, rows, int(result.dtype == np.float32), result.T)
    return result
