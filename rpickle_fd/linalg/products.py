"""Products of SciPy's compressed matrices with blocks."""

from pathlib import Path

import scipy.sparse as sp

from rpickle_fd.runtime.arrays import Array, Operator
from .c_library import CLibrary, as_doubles, as_int32, empty_aligned

_c = CLibrary(Path(__file__).with_suffix(".c"))


def block_product(matrix: Operator, block: Array) -> Array:
    """Return ``matrix @ block``, by the faster C kernel if the matrix is CSR or CSC and the block has two axes."""
    is_supported = block.ndim == 2 and isinstance(matrix, sp.csr_matrix | sp.csc_matrix) and matrix.nnz < 2**31
    if not is_supported or len(block) != matrix.shape[1]:
        return matrix @ block
    result = empty_aligned(matrix.shape[0], block.shape[1])
    transposed = isinstance(matrix, sp.csc_matrix)
    if transposed:
        result.fill(0.0)
    compressed = as_int32(matrix.indptr), as_int32(matrix.indices), as_doubles(matrix.data)
    _c("multiply", transposed, len(matrix.indptr) - 1, *compressed, as_doubles(block), result, block.shape[1])
    return result
