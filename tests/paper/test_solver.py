"""The factorizations and the minimizer against dense algebra and SciPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from problems import QUICK, diffusion
from scipy.optimize import least_squares

import rpickle_fd as rp
from rpickle_fd.paper import factors
from rpickle_fd.paper.factors import dual_matrix


@pytest.fixture(scope="module")
def problem():
    case = diffusion(nonlinear=True)
    return rp.pose(case.model, *case.data, **QUICK)


@given(st.integers(0, 1000), st.integers(1, 70), st.integers(1, 70), st.sampled_from([np.float32, np.float64]))
def test_the_c_kernel_forms_s(seed, rows, columns, dtype):
    rng = np.random.default_rng(seed)
    jacobians = [sp.random(rows, n, 0.1, "csr", random_state=seed + n) for n in (columns, rows)]
    covariances = [root @ root.T for root in (rng.random((n, 3)) for n in (columns, rows))]
    exact = np.eye(rows) + sum(J @ C @ J.T for J, C in zip(jacobians, covariances, strict=True))
    assert np.allclose(
        np.tril(dual_matrix(jacobians, covariances, dtype)), np.tril(exact), rtol=50 * np.finfo(dtype).eps
    )


@pytest.mark.parametrize("kind", [factors.DualFactor, factors.PrimalFactor])
def test_factors_invert_the_gauss_newton_hessian(problem, kind):
    rng = np.random.default_rng(0)
    point = problem.at(0.1 * rng.standard_normal(problem.size))
    a, b, G = rng.standard_normal(problem.size), rng.standard_normal(problem.rows), point.dense_jacobian()
    H = np.eye(problem.size) + G.T @ G
    exact, factor = np.linalg.solve(H, a + G.T @ b), kind(point, np.float64)
    assert np.allclose(factor.solve(point, a, b).z, exact, atol=1e-6)
    assert factor.log_determinant() == pytest.approx(np.linalg.slogdet(H)[1])
    stale = factors.DualFactor(problem.at(np.zeros(problem.size)), np.float32)
    assert stale.solve(point, a, b).energy >= exact @ H @ exact


@pytest.mark.parametrize("path", ["exact", "single dual", "single primal"])
def test_samples_are_the_minima_that_scipy_finds(problem, monkeypatch, path):
    if path != "exact":
        monkeypatch.setattr(factors, "COSTLY_FLOPS", 0.0)
        monkeypatch.setattr(factors, "factor_flops", lambda point: (1, 2) if "dual" in path else (2, 1))
    estimate = rp.find_map(problem)
    posterior = rp.sample(problem, estimate, 3, seed=5)
    for k, sample in enumerate(posterior.coefficients):
        centre, target = problem.perturbation(5, k)
        best = least_squares(
            lambda z, c=centre, t=target: np.r_[problem.at(z).residual - t, z - c],
            estimate.coefficients,
            lambda z: np.vstack([problem.at(z).dense_jacobian(), np.eye(problem.size)]),
        )
        assert problem.at(sample).loss(centre, target) == pytest.approx(best.cost, abs=1e-2)
        assert np.linalg.norm(sample - best.x) < 0.15


def test_tao_takes_its_options(problem, capfd):
    easy = problem.with_variance(1e-1)
    ours = rp.find_map(easy, solver_parameters={"tao_monitor": None, "tao_view": None}, options_prefix="mine")
    printed = capfd.readouterr().out
    assert "Function value" in printed and "Tao Object: (mine_)" in printed
    theirs = rp.find_map(easy, solver_parameters={"tao_type": "lmvm", "tao_max_it": 3000, "tao_gatol": 1e-3})
    assert theirs.loss == pytest.approx(ours.loss, abs=1e-4)
    with pytest.raises(rp.SolveError, match="MAP did not converge"):
        rp.find_map(problem, solver_parameters={"tao_max_it": 1, "tao_gatol": 1e-9})


def test_samples_that_do_not_converge_are_listed_and_left_out(problem):
    estimate = rp.find_map(problem)
    complete = rp.sample(problem, estimate, 30)
    steps = complete.draws.stats["iterations"]
    limit = int(np.sort(steps)[2])
    with pytest.warns(rp.InversionWarning, match="did not converge"):
        partial = rp.sample(problem, estimate, 30, solver_parameters={"tao_max_it": limit})
    assert partial.failed == tuple(np.flatnonzero(steps > limit)) and "did not converge" in str(partial)
    assert np.array_equal(partial.coefficients, complete.coefficients[steps <= limit])
    with pytest.raises(rp.SolveError, match="30 of 30"):
        rp.sample(problem, estimate, 30, solver_parameters={"tao_max_it": 1, "tao_gatol": 1e-9})
