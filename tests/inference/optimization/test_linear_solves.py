"""Conjugate gradients, the Gauss-Newton Hessians and the Laplace approximation, against dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from least_squares import linear
from mpi4py import MPI

from rpickle_fd.inference.optimization import hessians
from rpickle_fd.inference.optimization.gaussians import ImplicitGaussian
from rpickle_fd.runtime.mpi.executor import Executor

sizes = st.integers(1, 25)


def exact_step(G, a, b, inflation):
    return np.linalg.solve(np.eye(len(a)) + G.T @ G / inflation, a + G.T @ b / inflation)


@given(sizes, sizes, st.integers(0, 99), st.sampled_from([1.0, 50.0]))
def test_cg_solves_with_the_hessian_of_another_jacobian_as_preconditioner(rows, size, seed, inflation):
    problem, G = linear(rows, size, seed, strongest=30)
    other, _ = linear(rows, size, seed, strongest=10)
    rng = np.random.default_rng(seed)
    a, b = rng.standard_normal(size), rng.standard_normal(rows)
    step = hessians.hessian_at(other.at(np.zeros(size))).solve(problem.at(np.zeros(size)), a, b, inflation)
    z = exact_step(G, a, b, inflation)
    assert step.solved
    assert np.allclose(step.z, z, atol=1e-4)
    assert np.allclose(step.image, G @ z, atol=1e-3)
    assert step.energy == pytest.approx(z @ z + np.sum((G @ z) ** 2) / inflation, rel=1e-3)


@pytest.mark.parametrize("rows, size", [(8, 20), (20, 8)])
def test_cg_solves_columns_side_by_side_and_the_determinant_is_exact(rows, size):
    problem, G = linear(rows, size)
    point = problem.at(np.zeros(size))
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((size, 3)), rng.standard_normal((rows, 3))
    a[:, 0] = b[:, 0] = 0  # A column that is solved from the start must not spoil the others.
    hessian = hessians.hessian_at(point)
    assert np.allclose(hessian.solve(point, a, b).z, exact_step(G, a, b, 1.0), atol=1e-6)
    assert hessian.log_determinant() == pytest.approx(np.linalg.slogdet(np.eye(size) + G.T @ G)[1])


def test_cg_that_runs_out_of_steps_says_so_and_never_understates_the_decrement():
    problem, G = linear(12, 30)
    other, _ = linear(12, 30, seed=1, strongest=1)
    a, b = np.ones(30), np.ones(12)
    step = hessians.hessian_at(other.at(a)).solve(problem.at(a), a, b, limit=2)
    z = exact_step(G, a, b, 1.0)
    assert not step.solved
    assert step.energy >= z @ z + np.sum((G @ z) ** 2)


def test_a_low_rank_hessian_preconditions_where_no_dense_one_is_formed(monkeypatch):
    monkeypatch.setattr(hessians, "DENSE_SIDE", 60)
    problem, G = linear(100, 120)
    point = problem.at(np.zeros(120))
    hessian = hessians.hessian_at(point)
    step = hessian.solve(point, np.ones(120), np.ones(100))
    assert isinstance(hessian, hessians.LowRankHessian)
    assert np.allclose(step.z, exact_step(G, np.ones(120), np.ones(100), 1.0), atol=1e-5)
    assert step.iterations < 60


def test_the_offsets_of_the_laplace_approximation_have_the_inverse_hessian_as_covariance():
    problem, G = linear(5, 7)
    gaussian = ImplicitGaussian(problem, np.zeros(7))
    gaussian.share(Executor(MPI.COMM_SELF))
    factor = gaussian.offsets(*np.split(np.eye(12), [7]))
    assert np.allclose(factor @ factor.T, np.linalg.inv(np.eye(7) + G.T @ G), atol=1e-7)
