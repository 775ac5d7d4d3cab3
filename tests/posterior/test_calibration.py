"""Simulation-based calibration passes an exact sampler, and rejects a biased one."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, exp
from problems import cellwise, source_problem
from scipy import stats

import rpickle_fd as rp
from rpickle_fd import plots
from rpickle_fd.posterior.diagnostics.calibration import Calibration


def linear(comm=fd.COMM_WORLD, **options):
    case = source_problem(fd.UnitIntervalMesh(10, comm=comm), count=3)
    return rp.invert(case.model, None, case.data, prior=rp.GaussianPrior(rp.Matern(1.5, 1, 0.3)), samples=2, **options)


def test_the_exact_samples_of_a_linear_problem_pass(tmp_path):
    calibration = rp.check_calibration(linear(), lambda y, u: [y * dx, fd.assemble(u * dx), 1.0], 60)
    assert calibration.passed and calibration.ranks.shape == (60, 3) and "passed" in str(calibration)
    figure = plots.ranks(calibration, ["y", "u", "a constant"])
    assert [sum(bar.get_height() for bar in axis.containers[0]) for axis in figure.axes] == [60] * 3


@pytest.mark.parametrize("method", ["laplace", pytest.param("corrected", marks=pytest.mark.slow)])
def test_a_plateau_fails_the_laplace_approximation_but_not_the_default(method):
    problem = cellwise(lambda k, x: exp(-3 * k) / (1 + exp(-3 * k)), [0.5], 0.05, rp.Normal(1, 2))
    posterior = rp.invert(**problem, samples=2, starts=0, method=method)
    calibration = rp.check_calibration(posterior, lambda k, u: (float(k) - 1) ** 2, 80, samples=7)
    assert calibration.passed == (method == "corrected"), calibration


@pytest.mark.parametrize("shift, spread, fault", [(0.5, 1, "too low"), (0, 1.5, "too little"), (0, 0.6, "too much")])
def test_the_verdict_names_the_fault(shift, spread, fault):
    ranks = stats.norm.cdf(shift + spread * np.random.default_rng(0).standard_normal((150, 1)))
    assert fault in str(Calibration("rpickle", 15, ranks, 0))


def test_uniform_ranks_fail_once_in_a_hundred_times():
    rng = np.random.default_rng(0)
    assert sum(not Calibration("corrected", 15, rng.random((50, 2)), 0).passed for _ in range(400)) <= 9


def test_what_cannot_be_calibrated_is_refused(tmp_path):
    posterior = linear(out=tmp_path)
    with pytest.raises(rp.InputError, match="loaded"):
        rp.check_calibration(rp.load(tmp_path), lambda y, u: y * dx)
    with pytest.raises(rp.InputError, match="truths"):
        rp.check_calibration(posterior, lambda y, u: y * dx, truths=3)
    with pytest.raises(rp.InputError, match="NaN"):
        rp.check_calibration(posterior, lambda y, u: np.nan, truths=10)
    for constant in (1.0, []):
        with pytest.raises(rp.InputError, match="cannot test"):
            rp.check_calibration(posterior, lambda y, u: constant, truths=10, samples=1)  # noqa: B023
    with pytest.raises(rp.InputError, match="must be a function"):
        rp.check_calibration(posterior, posterior.parameter.mean * dx)
    with pytest.raises(rp.InputError, match="method_options"):
        rp.check_calibration(posterior, lambda y, u: y * dx, method_options=3)
    with pytest.raises(rp.InputError, match="not a .*Problem"):
        rp.check_calibration(posterior.problem, lambda y, u: y * dx)
    with pytest.raises(rp.InputError, match="not a Posterior"):
        plots.ranks(posterior)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("split", [False, True])
def test_two_ranks_give_the_ranks_of_one(split):
    def ranks(comm, ensemble=None):
        mesh = fd.UnitIntervalMesh(8, comm=comm)
        V = fd.FunctionSpace(mesh, "CG", 1)
        y, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
        model = rp.Model((u.dx(0) * v.dx(0) - y * v) * dx, y, u, fd.DirichletBC(V, 0, 1))
        data, prior = rp.Observations([0.5], [0.1], 0.02), rp.GaussianPrior(rp.Matern(1.5, 1, 0.3))
        posterior = rp.invert(model, None, data, prior=prior, samples=2, ensemble=ensemble)
        return rp.check_calibration(posterior, lambda y, u: y * dx, 10, samples=3).ranks

    ensemble = fd.Ensemble(fd.COMM_WORLD, 2 if split else 1)
    assert np.allclose(ranks(ensemble.comm, ensemble), ranks(fd.COMM_SELF))
