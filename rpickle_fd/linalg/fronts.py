"""Symbolic analysis for the multifrontal factorization. It depends only on the sparsity pattern, so factors share it.

The ordering is METIS's nested dissection (Karypis and Kumar, SIAM J. Sci. Comput. 20 (1998), 359). The fronts are
relaxed supernodes of the elimination tree (Liu, SIAM J. Matrix Anal. Appl. 11 (1990), 134).
"""

import hashlib
from pathlib import Path
from weakref import WeakValueDictionary

import numpy as np
import pymetis
import scipy.sparse as sp

from rpickle_fd.runtime.arrays import Array
from .c_library import CLibrary, as_int32, empty_aligned, structure_type

#: A subtree of the elimination tree with at most this many columns is one front.
FEW_COLUMNS = 16
#: Any other front may store this many explicit zeros, plus one for every ``ENTRIES_PER_ZERO`` of its entries.
FEW_ZEROS, ENTRIES_PER_ZERO = 24, 16

_c = CLibrary(Path(__file__).with_suffix(".c"))
#: The ``Layout`` structure of layout.h.
_Layout = structure_type("size count", "order firsts parents row_starts rows value_starts starts columns sources")


class Fronts:
    """The elimination order and the dense fronts of a square sparse matrix. Its pattern need not be symmetric.

    Consecutive columns of the factor that have nearly the same rows form one front.

    Args:
        starts: the CSR row pointers.
        columns: the CSR column indices.

    Attributes:
        matrix_entries: the number of stored entries of the matrix.
        entries: the number of entries of one triangle of the factor.
        operations: the number of multiplications that it takes to compute one triangle.
        largest_front: the largest number of rows of a front.
        stack_entries: the peak size of the stack of update matrices, for one triangle.
        layout: the ``Layout`` structure of layout.h.
    """

    def __init__(self, starts: Array, columns: Array) -> None:
        self.size = size = len(starts) - 1
        self.matrix_entries = len(columns)
        numbered = sp.csr_matrix((np.arange(1, len(columns) + 1), columns, starts), shape=(size, size))
        pattern = (numbered + numbered.T).astype(bool)
        order = _postorder(pattern, _nested_dissection(pattern))
        pattern = _permute(pattern, order)
        parents = _elimination_tree(pattern)
        heights = np.ones(size, np.int32)
        _c("count_heights", size, *_csr_indices(pattern), parents, heights, np.empty(size, np.int32))

        firsts = np.empty(size + 1, np.int32)
        relaxation = FEW_COLUMNS, FEW_ZEROS, ENTRIES_PER_ZERO
        count = _c("join_columns", size, parents, heights, _subtree_sizes(parents), *relaxation, firsts)
        firsts = firsts[: count + 1].copy()
        lasts = firsts[1:] - 1
        widths = np.diff(firsts).astype(np.int64)
        below = heights[lasts].astype(np.int64) - 1
        front_of = np.repeat(np.arange(count, dtype=np.int32), widths)
        front_parents = as_int32(np.where(parents[lasts] < 0, -1, front_of[parents[lasts]]))

        row_starts = _offsets(widths + below)
        rows = np.empty(row_starts[-1], np.int32)
        marks = np.empty(count, np.int32)
        _c("list_rows", size, *_csr_indices(pattern), front_of, front_parents, row_starts.copy(), marks, rows)

        value_starts = _offsets(widths * (widths - 1) // 2 + widths * below)
        self.entries = int(value_starts[-1])
        self.operations = float(np.sum(heights.astype(float) ** 2) / 2)
        self.largest_front = int((widths + below).max())
        self.stack_entries = _peak_stack_entries(below * (below + 1) // 2, front_parents)
        self._arrays = {
            "order": order,
            "firsts": firsts,
            "parents": front_parents,
            "row_starts": row_starts,
            "rows": rows,
            "value_starts": value_starts,
            **_entry_sources(pattern, _permute(numbered, order)),
        }
        self.layout = _Layout(size, count, **{name: array.ctypes.data for name, array in self._arrays.items()})
        self._workspace = np.empty(0)

    def workspace(self, count: int) -> Array:
        """Return scratch space of at least ``count`` doubles, for one kernel call at a time.

        It is kept between calls, since the system would clear new pages for each.
        """
        if len(self._workspace) < count:
            self._workspace = empty_aligned(count)
        return self._workspace


_in_use: WeakValueDictionary[bytes, Fronts] = WeakValueDictionary()


def fronts_of(starts: Array, columns: Array) -> Fronts:
    """Return the :class:`Fronts` of a CSR pattern. They are cached for as long as any factor uses them."""
    key = b"".join(hashlib.sha256(as_int32(part).data).digest() for part in (starts, columns))
    fronts = _in_use.get(key)
    if fronts is None:
        fronts = _in_use[key] = Fronts(starts, columns)
    return fronts


def _nested_dissection(pattern: sp.csr_matrix) -> Array:
    """Return METIS's fill-reducing order of a symmetric pattern."""
    links = (sp.triu(pattern, 1) + sp.tril(pattern, -1)).tocsr()
    if not links.nnz:
        return np.arange(pattern.shape[0])
    index = pymetis.zero_copy_dtype()
    graph = pymetis.CSRAdjacency(links.indptr.astype(index), links.indices.astype(index))
    return np.asarray(pymetis.nested_dissection(graph)[0])


def _postorder(pattern: sp.csr_matrix, order: Array) -> Array:
    """Return ``order`` rearranged as a postorder of its elimination tree, which gives the same fill.

    Each front then comes right after the subtrees whose update matrices it needs.
    """
    size = len(order)
    places = np.empty(size, np.int32)
    parents = _elimination_tree(_permute(pattern, order))
    _c("place_subtrees", size, parents, _subtree_sizes(parents), places)
    rearranged = np.empty(size, np.int32)
    rearranged[places] = order
    return rearranged


def _elimination_tree(pattern: sp.csr_matrix) -> Array:
    """Return the parent of each column in the elimination tree, or −1 for a root."""
    size = pattern.shape[0]
    parents = np.empty(size, np.int32)
    _c("find_parents", size, *_csr_indices(pattern), parents, np.empty(size, np.int32))
    return parents


def _subtree_sizes(parents: Array) -> Array:
    """Return the number of columns in the subtree of each column."""
    counts = np.ones(len(parents), np.int32)
    _c("count_subtrees", len(parents), parents, counts)
    return counts


def _entry_sources(pattern: sp.csr_matrix, numbered: sp.csr_matrix) -> dict[str, Array]:
    """Return the upper triangle in CSR form, with the index in the matrix of each entry and of its transpose, or −1.

    ``numbered`` is the permuted matrix with 1 + that index as its values.
    """
    upper = sp.triu(pattern, format="coo")
    numbered.sort_indices()
    pairs = (upper.row, upper.col), (upper.col, upper.row)
    numbers = np.column_stack([np.ravel(numbered[pair]) if upper.nnz else [] for pair in pairs])
    starts = _offsets(np.bincount(upper.row, minlength=pattern.shape[0]))
    return {"starts": starts, "columns": as_int32(upper.col), "sources": as_int32(numbers - 1)}


def _peak_stack_entries(update_sizes: Array, parents: Array) -> int:
    """Return the peak size of the stack, when each front pops its children's update matrices and pushes its own."""
    taken = np.bincount(parents + 1, update_sizes, len(update_sizes) + 1)[1:]
    return int(np.cumsum(update_sizes - taken).max())


def _permute(matrix: sp.csr_matrix, order: Array) -> sp.csr_matrix:
    """Return ``matrix`` with its rows and its columns in the given ``order``."""
    return matrix[order][:, order]


def _csr_indices(pattern: sp.csr_matrix) -> tuple[Array, Array]:
    """Return the row pointers and the column indices, as the C functions take them."""
    return as_int32(pattern.indptr), as_int32(pattern.indices)


def _offsets(counts: Array) -> Array:
    """Return where each of consecutive segments with these ``counts`` starts, and where the last ends."""
    return np.append(0, np.cumsum(counts, dtype=np.int64))
