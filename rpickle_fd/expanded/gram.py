"""Forms S = I + G Gᵀ from the sparse Jacobians and the covariances, without G.

SciPy's sparse products take several times as long as the Cholesky factorization that follows, so this is a small
C kernel. PyOP2 compiles and caches it like any of Firedrake's.
"""

import ctypes
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from ..arrays import Array
from ..pyop2_internals import compiled


class _Term(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_void_p) for name in ("starts", "columns", "entries", "covariance", "work")),
        ("size", ctypes.c_long),
    ]


@cache
def _kernel() -> Any:
    kernel = compiled(Path(__file__).with_suffix(".c")).gram
    kernel.argtypes = [ctypes.POINTER(_Term), ctypes.c_int, ctypes.c_int, ctypes.c_void_p]
    kernel.restype = None
    return kernel


def dual_matrix(jacobians: Sequence[sp.csr_matrix], covariances: Sequence[Array], dtype: DTypeLike) -> Array:
    """I + Σ J C Jᵀ over the two fields, in Fortran order. Only the lower triangle is set."""
    rows = jacobians[0].shape[0]
    arrays = [
        (
            np.ascontiguousarray(J.indptr, np.int32),
            np.ascontiguousarray(J.indices, np.int32),
            np.ascontiguousarray(J.data, float),
            np.ascontiguousarray(C, float),
            _aligned(2 * 16 * len(C)),
        )
        for J, C in zip(jacobians, covariances, strict=True)
    ]
    terms = (_Term * 2)(*(_Term(*(array.ctypes.data for array in term), len(term[3])) for term in arrays))
    result = np.empty((rows, rows), dtype, order="F")
    _kernel()(terms, rows, result.dtype == np.float32, result.ctypes.data)
    return result


def _aligned(count: int) -> Array:
    """Scratch space that starts on a cache line."""
    room = np.empty(count + 8)
    return room[-room.ctypes.data % 64 // 8 :][:count]
