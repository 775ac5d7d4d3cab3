"""Small helpers for arrays of indices."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components


def group_indices(keys: Iterable[Any]) -> list[list[int]]:
    """Return the indices that share each key, in the order in which the keys first occur."""
    members: dict[Any, list[int]] = {}
    for index, key in enumerate(keys):
        members.setdefault(key, []).append(index)
    return list(members.values())


def connected_parts(pairs: np.ndarray, count: int) -> np.ndarray:
    """Return the number of the connected component of each of ``count`` nodes, which ``pairs`` link."""
    graph = sp.coo_matrix((np.ones(len(pairs)), pairs.T), (count, count))
    return connected_components(graph, directed=False)[1]


def find_sorted(ascending: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the position of each of ``wanted`` in ``ascending``, or -1."""
    return np.where(np.isin(wanted, ascending), np.searchsorted(ascending, wanted), -1)
