"""Anderson acceleration and the Nyström sketch, against dense linear algebra."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rpickle_fd.linalg.anderson import AndersonAcceleration
from rpickle_fd.linalg.nystrom import sketched_eigenpairs


@given(st.integers(0, 99))
def test_anderson_acceleration_finds_the_fixed_point_of_a_slow_linear_iteration(seed):
    rng = np.random.default_rng(seed)
    rates, fixed_point = np.array([0.02, 0.1, 0.5]), rng.standard_normal(3)
    mixing, x = AndersonAcceleration(), np.zeros(3)
    for _ in range(10):
        step = rates * (fixed_point - x)
        mixing.add(x, step)
        mixed = mixing.mixed_step()
        x = x + (step if mixed is None else mixed)
    assert np.allclose(x, fixed_point, atol=1e-3), "the plain iteration would have gone a fifth of the slowest way"


def test_the_nystrom_sketch_is_exact_for_a_low_rank_and_grows_for_a_high_one():
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((700, 700)))[0]
    for rank in (20, 400):
        exact = np.geomspace(1e6, 100, rank)
        matrix = basis[:, :rank] * exact @ basis[:, :rank].T
        values, vectors = sketched_eigenpairs(matrix.__matmul__, 700, 700, 30.0)
        assert np.allclose(values, exact, rtol=1e-6)
        assert np.allclose(matrix @ vectors, vectors * values, atol=1e-2)
