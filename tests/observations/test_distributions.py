"""Each distribution of noise against SciPy's density, and its posterior against quadrature."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import cellwise, require_distribution, require_taylor_rates, sampled_values, slow
from scipy import stats
from scipy.special import logsumexp

import rpickle_fd as rp

GRID = np.linspace(-6, 6, 2401)
SIGNS = np.array(["<", "", "<", ">"])
VALUES = np.array([0.5, 1.3, 0.8, 0.4])
COUNTS = np.array([0, 2, 0, 1])
#: For each noise: the values, the signs, and SciPy's distribution of the values for a prediction.
CASES = {
    "student": (rp.noise.StudentT(0.3, 3), [0.9, 1.2, 6.0, 1.0], "", lambda u: stats.t(3, u, 0.3)),
    "log-normal": (rp.noise.LogNormal(0.6), VALUES, "", lambda u: stats.lognorm(0.6, scale=u)),
    "poisson": (rp.noise.Poisson(), COUNTS, "", stats.poisson),
    "censored": (0.4, VALUES, SIGNS, lambda u: stats.norm(u, 0.4)),
    "all censored": (rp.noise.LogNormal(0.3), VALUES, "<", lambda u: stats.lognorm(0.3, scale=u)),
    "censored student": (rp.noise.StudentT(0.3, 2), VALUES, SIGNS, lambda u: stats.t(2, u, 0.3)),
}


def log_likelihood(distribution, values, signs):
    density = distribution.logpmf(values) if hasattr(distribution.dist, "logpmf") else distribution.logpdf(values)
    of_signs = [np.asarray(signs) == "<", np.asarray(signs) == ">"]
    return np.select(of_signs, [distribution.logcdf(values), distribution.logsf(values)], density).sum(axis=-1)


def exponential(noise, values, signs="", **options):
    return cellwise(lambda a, x: fd.exp(a), values, noise, rp.Normal(0, 1), censored=signs, **options)


@pytest.mark.parametrize("name", CASES)
def test_the_density_is_scipys_and_its_derivatives_pass_a_taylor_test(name):
    noise, values, signs, distribution = CASES[name]
    problem = rp.pose(**exponential(noise, values, signs), cross_validate=False)

    @given(st.floats(-3, 3))
    def check(a):
        point = problem.at(np.array([a]))
        exact = log_likelihood(distribution(point.u[0]), values, signs)
        assert problem.likelihood.log_density(point.y, point.u) == pytest.approx(exact, abs=1e-7)

    check()
    case = cellwise(lambda a, x: 0.1 * x + fd.exp(a), values, noise, rp.Normal(0, 1), censored=signs)
    require_taylor_rates(rp.pose(**case, cross_validate=False))


@pytest.mark.parametrize("name", [name if name in ("poisson", "censored") else slow(name) for name in CASES])
def test_the_posterior_is_that_of_quadrature(name):
    noise, values, signs, distribution = CASES[name]
    posterior = rp.invert(**exponential(noise, values, signs), samples=400)
    exact = log_likelihood(distribution(np.exp(GRID)[:, None]), values, signs) - GRID**2 / 2
    require_distribution(sampled_values(posterior.parameter), GRID, exact)
    assert not posterior.diagnostics.warnings


def test_forty_counts_with_zeros_give_their_rate():
    counts = np.random.default_rng(0).poisson(2.0, 40)
    posterior = rp.invert(**exponential(rp.noise.Poisson(), counts), samples=200)
    require_distribution(
        sampled_values(posterior.parameter), GRID, counts.sum() * GRID - 40 * np.exp(GRID) - GRID**2 / 2
    )


@pytest.mark.parametrize("kind, unit", [("Gaussian", 1.0), slow("Gaussian", 1e-4), slow("LogNormal", 1.0)])
def test_a_sampled_scale_and_the_unknown_are_those_of_quadrature(kind, unit):
    values = 1.5 + unit * np.array([-0.4, 0.5, 0.1, 0.9])
    posterior = rp.invert(**exponential(getattr(rp.noise, kind)(stats.halfcauchy()), values), samples=400)
    grid, logs = np.log(1.5) + np.sinh(np.linspace(-13, 13, 1201)) * 1e-5, np.linspace(-13, 5, 400)
    u, scales = np.exp(grid)[:, None, None], np.exp(logs)[:, None]
    distribution = stats.norm(u, scales) if kind == "Gaussian" else stats.lognorm(scales, scale=u)
    joint = (
        distribution.logpdf(values).sum(axis=2) + stats.halfcauchy.logpdf(np.exp(logs)) + logs - grid[:, None] ** 2 / 2
    )
    require_distribution(sampled_values(posterior.parameter), grid, logsumexp(joint, axis=1))
    sampled = posterior.hyperparameters["noise scale of the state measurements"]
    require_distribution(np.log(sampled), logs, logsumexp(joint, axis=0, b=np.gradient(grid)[:, None]))


@pytest.mark.parametrize("level, dof", [(20, 10), (13, 3)])
def test_far_values_that_agree_are_not_lost_in_heavy_tails(level, dof):
    values, grid = level + np.array([0, 0.1, -0.1, 0.05, -0.05, 0.02]), np.linspace(-5, 25, 30001)
    case = cellwise(lambda a, x: a, values, rp.noise.StudentT(0.1, dof), rp.Normal(0, 1))
    log_density = stats.t.logpdf(values, dof, grid[:, None], 0.1).sum(axis=1) - grid**2 / 2
    require_distribution(sampled_values(rp.invert(**case, samples=50).parameter), grid, log_density)


@pytest.mark.parametrize("level", [slow(5), 7, slow(8)])
def test_a_sampled_scale_has_both_of_its_modes(level):
    values, grid = level + np.array([0, 0.1, -0.1, 0.05, -0.05, 0.02]), np.linspace(-5, 10, 1501)
    case = cellwise(lambda a, x: a, values, rp.noise.Gaussian(stats.halfcauchy()), rp.Normal(0, 1))
    scales = np.geomspace(1e-3, 1e3, 300)[:, None]
    joint = stats.norm.logpdf(values[:, None, None], grid, scales).sum(axis=0) - grid**2 / 2
    joint += stats.halfcauchy.logpdf(scales) + np.log(scales)
    require_distribution(sampled_values(rp.invert(**case, samples=200).parameter), grid, logsumexp(joint, axis=0))


def test_a_minimization_returns_from_a_prediction_that_is_impossible():
    for noise in (rp.noise.Poisson(), rp.noise.LogNormal(0.1)):
        problem = rp.pose(**cellwise(lambda a, x: a, [400, 400], noise, rp.Normal(-10, 1000)))
        assert problem.unknowns_at(rp.find_map(problem).coefficients)[0] == pytest.approx(400, rel=1e-3)


@pytest.mark.slow
def test_simulated_truths_have_uniform_ranks():
    noise, values, signs, _ = CASES["censored student"]
    posterior = rp.invert(**exponential(noise, values, signs), samples=2)
    assert rp.check_calibration(posterior, lambda a, u: float(a), 12, samples=5).passed


@pytest.mark.parametrize(
    "values, noise, options, message",
    [
        ([1, -2], rp.noise.Poisson(), {"names": ["A", "B"]}, "B has the value -2, but Poisson"),
        ([1, 2.5], rp.noise.Poisson(), {}, "point 1 has the value 2.5"),
        ([0, 2], rp.noise.LogNormal(0.5), {}, "point 0 has the value 0.*detection limit"),
        ([0, 4], [0, 2], {}, "point 0 .* noise of 0.*Poisson"),
        ([1, 2], 0.0, {"censored": ["", "<"]}, "point 1 .* above zero"),
        ([1, 2], 0.1, {"censored": [True, False]}, "write '<'"),
        ([1, 2], 0.1, {"censored": ["<"] * 3}, "lengths differ"),
        ([1, 2], rp.noise.Poisson(), {"censored": "<"}, "cannot be censored"),
        ([1, 2], rp.noise.StudentT(1, 3), {"covariance": np.eye(2)}, "covariance is for Gaussian"),
        ([1, 2], stats.halfcauchy(), {}, r"rp.noise.Gaussian\(stats"),
    ],
)
def test_what_the_noise_cannot_give_is_refused_by_name(values, noise, options, message):
    with pytest.raises(rp.InputError, match=message):
        rp.Observations([0.1, 0.2], values, noise, **options)


def test_a_scale_whose_prior_may_be_negative_is_refused():
    with pytest.raises(rp.InputError, match="cannot be negative"):
        rp.noise.Gaussian(stats.norm(1, 1))


def test_a_raster_and_an_integral_keep_their_noise_and_their_signs():
    signs = [["<", ""], ["", ">"]]
    raster = rp.Observations.from_raster([0, 1], [0, 1], [[1, np.nan], [2, 3]], rp.noise.LogNormal(0.2), censored=signs)
    assert raster.without([1]).censored.tolist() == [-1, 1] and raster.distribution.label == "log-normal"
    model = exponential(1.0, [1.0, 1.0])["model"]
    total = rp.Integral(model.state * fd.dx, 3.0, rp.noise.LogNormal(0.2), censored=">")
    problem = rp.pose(model, state_data=total, prior=rp.Normal(0, 1))
    point = problem.at(np.zeros(1))
    assert problem.likelihood.log_density(point.y, point.u) == pytest.approx(stats.lognorm(0.2, scale=2).logsf(3))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"method": "laplace"}, "cannot honour Poisson noise"),
        ({"method": "rpickle"}, "cannot honour Poisson noise"),
        ({"method": "metropolis"}, "cannot honour Poisson noise"),
    ],
)
def test_a_method_refuses_the_noise_that_it_cannot_honour(options, message):
    with pytest.raises(rp.InputError, match=message):
        rp.invert(**exponential(rp.noise.Poisson(), COUNTS), **options)


def test_a_run_resumes_and_loads_and_notices_another_noise(tmp_path):
    def run(samples, scale=1.0, signs=SIGNS, out=tmp_path):
        case = exponential(rp.noise.StudentT(stats.halfnorm(scale=scale), 4), VALUES, signs)
        return rp.invert(**case, samples=samples, method_options={"moves": 2}, out=out), case["model"]

    run(2)
    (resumed, model), (whole, _) = run(4), run(4, out=None)
    loaded = rp.load(tmp_path, model)
    again = rp.sample(loaded.problem, loaded.estimate, 4, method_options={"moves": 2})
    for other in (resumed, loaded, again):
        assert np.allclose(other.coefficients, whole.coefficients)
        assert np.allclose(*(list(each.hyperparameters.values()) for each in (other, whole)))
    with pytest.raises(rp.StorageError, match="distribution of the state data's noise"):
        run(4, scale=2.0)
    with pytest.raises(rp.StorageError, match="censoring of the state data"):
        run(4, signs=SIGNS[::-1])
