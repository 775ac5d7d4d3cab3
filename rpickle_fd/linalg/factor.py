"""Multifrontal factorization A = L D U without pivoting, laid out for fast solves with a block of right-hand sides.

See Duff and Reid, ACM Trans. Math. Softw. 9 (1983), 302, and Liu, SIAM Rev. 34 (1992), 82.

The solves of PETSc, CHOLMOD and MUMPS take a block column by column, or through BLAS calls that are too small to pay on
the fronts of a mesh. benchmarks/kernels.py compares them.
"""

import ctypes
from pathlib import Path

import numpy as np

from rpickle_fd.runtime.arrays import Array
from .c_library import CLibrary, address, as_doubles, empty_aligned, structure_type
from .fronts import Fronts

#: The kernels read and write up to this many numbers before or past a row, and take up to this many more rows.
OVERRUN = 16

_factoring = CLibrary(Path(__file__).with_suffix(".c"))
_solving = CLibrary(Path(__file__).with_name("solve.c"))
#: The ``Sweeps`` structure of solve.c.
_Sweeps = structure_type("", "layout forward backward inverses reached")


class SparseLDU:
    """The LDU factors of a matrix with the sparsity pattern of ``fronts``. The storage is reused for the next matrix.

    There is no pivoting, so the caller must check the accuracy of the solutions.
    """

    def __init__(self, fronts: Fronts) -> None:
        self._fronts = fronts
        self._triangles: list[Array] = []
        self._inverses = np.empty(fronts.size)
        self._dense = empty_aligned(2 * fronts.largest_front + OVERRUN)
        self._reached = np.empty(fronts.size, np.int8)

    def factorize(self, entries: Array, symmetric: bool) -> bool:
        """Factor the matrix with these CSR ``entries``. Return False if a pivot is zero or not finite.

        Of a ``symmetric`` matrix only one triangle is read.
        """
        fronts = self._fronts
        if len(entries) != fronts.matrix_entries:
            raise ValueError("the matrix has another pattern than its fronts")
        count = 1 if symmetric else 2
        while len(self._triangles) < count:
            self._triangles.append(np.zeros(fronts.entries + 2 * OVERRUN)[OVERRUN:])
        triangles = self._triangles[0], self._triangles[count - 1]
        dense_size = (fronts.largest_front // OVERRUN * OVERRUN + 2 * OVERRUN) ** 2
        workspace = fronts.workspace(count * (dense_size + fronts.stack_entries) + OVERRUN)
        marks = np.empty(3 * fronts.size, np.int32)
        outputs = *triangles, self._inverses
        _factoring("factor", fronts.layout, as_doubles(entries), count, *outputs, workspace, dense_size, marks)
        for triangle in triangles:
            triangle[fronts.entries :] = 0.0  # A sweep multiplies these by zero.
        self._sweeps = {False: self._sweep_arrays(*reversed(triangles)), True: self._sweep_arrays(*triangles)}
        return bool(np.isfinite(self._inverses).all() and self._inverses.all())

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        """Solve with the matrix or its transpose, for a vector or for the columns of a block."""
        size = self._fronts.size
        if len(rhs) != size:
            raise ValueError(f"the matrix has {size} rows, not {len(rhs)}")
        sweeps = self._sweeps[transposed]
        rhs = as_doubles(rhs)
        solution = empty_aligned(*rhs.shape)
        width = rhs.size // size
        if width == 1:
            _solving("solve_one", sweeps, rhs, solution, self._fronts.workspace(size), self._dense)
        else:
            strip = self._fronts.workspace(size * _solving("strip_for", width))
            _solving("solve_block", sweeps, rhs, solution, width, strip)
        return solution

    def _sweep_arrays(self, forward: Array, backward: Array) -> ctypes.Structure:
        """Return the C argument for ``forward`` and ``backward`` substitution with these triangles."""
        arrays = forward, backward, self._inverses, self._reached
        return _Sweeps(ctypes.addressof(self._fronts.layout), *map(address, arrays))
