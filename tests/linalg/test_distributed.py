"""Matrices whose rows the ranks divide, against NumPy's whole ones."""

from functools import partial

import numpy as np
import pytest
from mpi4py import MPI

from rpickle_fd.linalg import distributed

WORLD = MPI.COMM_WORLD


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("seed", range(20))
def test_any_part_of_a_divided_matrix_acts_as_the_whole_does(seed, monkeypatch):
    is_rounded = seed % 2
    monkeypatch.setattr(distributed, "DOUBLE_ENTRIES", 0 if is_rounded else 1000)
    close = partial(np.allclose, rtol=0, atol=1e-5 if is_rounded else 1e-13)
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((rng.integers(1, 30), rng.integers(1, 9)))
    divided = distributed.compact_matrix(lambda columns: matrix[:, columns], matrix.shape, 4, WORLD)
    assert len(divided.local) <= len(matrix) // WORLD.size + 1
    start = rng.integers(len(matrix))
    rows = slice(start, rng.integers(start, len(matrix)) + 1, rng.integers(1, 4))
    part, whole = divided.take_rows(rows), matrix[rows]
    weights, values = rng.standard_normal(whole.shape[1]), rng.standard_normal((len(whole), 3))
    assert close(part.columns(), whole) and close(part.column_sums, whole.sum(axis=0))
    assert close(part.times(weights), whole @ weights) and close(part.gram(), whole.T @ whole)
    assert close(part.transposed_times(values), whole.T @ values)
    columns = slice(*sorted(rng.choice(whole.shape[1] + 1, 2, replace=False)))
    assert close(part.columns(columns), whole[:, columns])


@pytest.mark.parallel([1, 2])
def test_a_gram_matrix_in_single_precision_keeps_small_singular_values_in_any_units(monkeypatch):
    monkeypatch.setattr(distributed, "DOUBLE_ENTRIES", 0)
    monkeypatch.setattr(distributed, "CHUNKS_PER_ITEM", 3)
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((height, 40)))[0] for height in (10_000, 40))
    values, units = np.logspace(-5, 0, 40), 10.0 ** rng.uniform(-100, 100, 40)
    matrix = np.column_stack([left * values @ right * units, np.zeros(10_000)])
    gram = distributed.compact_matrix(lambda columns: matrix[:, columns], matrix.shape, 16, WORLD).gram()
    assert not gram[-1].any()
    assert np.allclose(np.linalg.eigvalsh(gram[:-1, :-1] / np.outer(units, units)), values**2, rtol=1e-3, atol=0)
