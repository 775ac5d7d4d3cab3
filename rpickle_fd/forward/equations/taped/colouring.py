"""Recovers a sparse matrix from a few products, by perturbing at once columns that share no row."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from rpickle_fd.runtime.arrays import Array


class Colouring:
    """A greedy colouring of the columns of ``pattern``, with ``count`` colours.

    See Curtis, Powell and Reid, J. Inst. Math. Appl. 13 (1974), 117.
    """

    def __init__(self, pattern: sp.csr_matrix) -> None:
        self._pattern = sp.csr_matrix((np.ones(pattern.nnz), pattern.indices, pattern.indptr), shape=pattern.shape)
        conflicts = (self._pattern.T @ self._pattern).tocsr()
        self._colours = np.full(pattern.shape[1], -1)
        for column in range(pattern.shape[1]):
            taken = set(self._colours[conflicts.indices[slice(*conflicts.indptr[column : column + 2])]].tolist())
            self._colours[column] = min(set(range(len(taken) + 1)) - taken)
        self.count = int(self._colours.max()) + 1

    def recover(self, product: Callable[[Array], Array]) -> sp.csr_matrix:
        """Return the matrix whose action is ``product``, from one product for each colour.

        An entry outside the pattern is lumped into one inside or lost, so the caller must check the result.
        """
        pattern = self._pattern
        sweeps = np.array([product((self._colours == colour).astype(float)) for colour in range(self.count)])
        rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        entries = sweeps[self._colours[pattern.indices], rows]
        return sp.csr_matrix((entries, pattern.indices, pattern.indptr), shape=pattern.shape)
