"""Our factor and our products against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from rpickle_fd.linalg.factor import SparseLDU
from rpickle_fd.linalg.fronts import fronts_of
from rpickle_fd.linalg.products import block_product


def dominant(rng, size, density, symmetric):
    """Unless it is symmetric, its pattern is not either."""
    matrix = sp.random(size, size, density, random_state=rng, data_rvs=rng.standard_normal)
    matrix = matrix + matrix.T if symmetric else matrix
    diagonal = (1 + np.ravel(abs(matrix).sum(axis=1))) * rng.choice([-1, 1], size)
    return (matrix + sp.diags(diagonal)).tocsr()


def factor_of(matrix, symmetric):
    factor = SparseLDU(fronts_of(matrix.indptr, matrix.indices))
    return factor, factor.factorize(matrix.data, symmetric)


@settings(max_examples=150)
@given(
    st.integers(0, 10**6),
    st.integers(1, 330),
    st.sampled_from([0, 0.003, 0.02, 0.3]),
    st.booleans(),
    st.integers(0, 70),
)
def test_solves_match_dense_ones(seed, size, density, symmetric, width):
    rng = np.random.default_rng(seed)
    matrix = dominant(rng, size, density, symmetric)
    factor, made = factor_of(matrix, symmetric)
    right = rng.standard_normal((size, width)) * (rng.random((size, 1)) < rng.choice([0.02, 1.0]))
    assert made
    for transposed, dense in ((False, matrix.toarray()), (True, matrix.toarray().T)):
        exact = np.linalg.solve(dense, right)
        assert np.allclose(factor.solve(right, transposed), exact, rtol=0, atol=1e-12)
        assert np.allclose(factor.solve(right.sum(axis=1), transposed), exact.sum(axis=1), rtol=0, atol=1e-11)


def test_units_play_no_part():
    rng = np.random.default_rng(0)
    matrix, right = dominant(rng, 200, 0.02, False), rng.standard_normal((200, 3))
    rows, columns = 10.0 ** rng.uniform(-60, 60, (2, 200))
    factor, _ = factor_of((sp.diags(rows) @ matrix @ sp.diags(columns)).tocsr(), False)
    assert np.allclose(columns[:, None] * factor.solve(rows[:, None] * right), np.linalg.solve(matrix.toarray(), right))


@pytest.mark.parametrize("bad", [0.0, np.nan, np.inf])
def test_a_breakdown_is_reported_and_leaves_no_trace(bad):
    matrix = dominant(np.random.default_rng(1), 90, 0.05, False)
    factor, _ = factor_of(matrix, False)
    broken = matrix.data.copy()
    broken[: matrix.indptr[1]] = bad
    assert not factor.factorize(broken, False)
    assert factor.factorize(matrix.data, False) and np.allclose(matrix @ factor.solve(np.ones(90)), 1)


def test_a_column_does_not_depend_on_its_neighbours_in_the_block():
    matrix = dominant(np.random.default_rng(2), 150, 0.02, True)
    factor, _ = factor_of(matrix, True)
    right = np.random.default_rng(3).standard_normal((150, 40))
    right[7, 5] = np.nan
    solution = factor.solve(right)
    assert np.isnan(solution[:, 5]).any() and np.allclose(matrix @ solution[:, 6:], right[:, 6:])


@given(st.integers(0, 1000), st.integers(1, 40), st.integers(1, 40), st.integers(0, 70))
def test_products_match_dense_ones(seed, height, length, width):
    rng = np.random.default_rng(seed)
    matrix, block = sp.random(height, length, 0.2, random_state=rng), rng.standard_normal((width, length)).T
    for stored in (sp.csr_matrix(matrix), sp.csc_matrix(matrix)):
        assert np.allclose(block_product(stored, block), matrix.toarray() @ block)
