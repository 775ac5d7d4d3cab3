"""Priors that are not Gaussian, against SciPy's quantiles and against quadrature."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import cellwise, require_distribution, require_taylor_rates, sampled_values, slow
from scipy import stats
from scipy.special import logsumexp

import rpickle_fd as rp
from rpickle_fd.linalg.quantile_map import QuantileMap

DISTRIBUTIONS = {
    "gamma": stats.gamma(2),
    "uniform": stats.uniform(0.1, 0.3),
    "half-Cauchy": stats.halfcauchy(),
    "tiny": stats.lognorm(2, scale=1e-12),
    "cut": stats.truncnorm(-2, np.inf, 1, 0.5),
    "negative": stats.weibull_max(2),
    "student": stats.t(2, 1e6, 3),
    "beta": stats.beta(0.5, 0.5),
}
KERNEL = rp.Matern(1.5, 4.0, 1.5)


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_the_table_gives_scipys_quantiles_and_keeps_to_the_support(name):
    distribution = DISTRIBUTIONS[name]
    table = QuantileMap.of(distribution, name)

    @given(st.floats(-4.5, 4.5), st.floats(-60, 60))
    def check(score, far):
        assert stats.norm.ppf(distribution.cdf(table(score))) == pytest.approx(score, abs=1e-3)
        assert distribution.support()[0] <= table(far) <= distribution.support()[1]

    check()


@pytest.mark.parametrize("name", ["gamma", slow("uniform"), slow("half-Cauchy"), slow("cut")])
def test_the_posterior_of_a_number_is_that_of_quadrature(name):
    prior = DISTRIBUTIONS[name]
    posterior = rp.invert(**cellwise(lambda a, x: a / (1 + a), [0.3], 0.1, prior), samples=400)
    grid = prior.ppf(stats.norm.cdf(np.linspace(-5, 5, 2001)))
    exact = prior.logpdf(grid) + stats.norm.logpdf(0.3, grid / (1 + grid), 0.1)
    require_distribution(sampled_values(posterior.parameter), grid, exact)
    assert float(posterior.parameter.mean) == pytest.approx(posterior.evaluate(lambda a, u: float(a)).mean())


def two_cells(prior, direct=None, total=0.9, noise=0.05, comm=fd.COMM_WORLD):
    """The field has two cells, a distance of 1 apart, and the sum of its values is measured."""
    V = fd.FunctionSpace(fd.IntervalMesh(2, 2, comm=comm), "DG", 0)
    y, u = fd.Function(V), fd.Function(V)
    model = rp.Model((u - y) * fd.TestFunction(V) * fd.dx, y, u)
    return {
        "model": model,
        "parameter_data": direct,
        "state_data": rp.Integral(u * fd.dx, total, noise),
        "prior": prior,
    }


def first_cell(posterior):
    return sampled_values(posterior.parameter)[:, np.argmin(posterior.parameter.space.points)]


def latent_pair():
    correlation = KERNEL(np.array([[0.0]]), np.array([[1.0]])).item() / KERNEL.variance
    return stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]])


def test_a_copula_with_a_direct_measurement_is_that_of_quadrature():
    marginal = stats.beta(2, 3)
    case = two_cells(rp.CopulaPrior(KERNEL, marginal), rp.Observations([1.5], [0.7], 0.2))
    posterior = rp.invert(**case, samples=400)
    scores = np.linspace(-5, 5, 401)
    values = marginal.ppf(stats.norm.cdf(scores))
    joint = latent_pair().logpdf(np.stack(np.meshgrid(scores, scores), axis=-1))
    joint += stats.norm.logpdf(0.9, values[:, None] + values, 0.05) + stats.norm.logpdf(0.7, values, 0.2)
    require_distribution(stats.norm.ppf(marginal.cdf(first_cell(posterior))), scores, logsumexp(joint, axis=1))
    require_taylor_rates(posterior.problem)


@pytest.mark.parametrize("total, noise", [(30.0, 20.0), slow(74.0, 8.0)])
def test_facies_have_only_their_values_with_the_probabilities_of_quadrature(total, noise):
    prior = rp.FaciesPrior(KERNEL, values=[1, 50], proportions=[0.7, 0.3])
    samples = sampled_values(rp.invert(**two_cells(prior, None, total, noise), samples=400).parameter)
    assert set(samples.ravel()) == {1, 50}
    both_low = latent_pair().cdf([stats.norm.ppf(0.7)] * 2)
    sums = np.array([2, 51, 100])
    exact = np.array([both_low, 2 * (0.7 - both_low), both_low - 0.4]) * stats.norm.pdf(total, sums, noise)
    counts = np.sum(samples.sum(axis=1)[:, None] == sums, axis=0)
    assert all(stats.binomtest(k, 400, p).pvalue > 0.002 for k, p in zip(counts, exact / exact.sum(), strict=True))


@pytest.mark.parametrize("noise", [0.0, 0.5])
def test_a_rare_facies_that_was_logged_is_kept_and_informs_its_neighbour(noise):
    case = two_cells(rp.FaciesPrior(KERNEL, [1, 50], [0.95, 0.05]), rp.Observations([1.5], [50.0], noise))
    posterior = rp.invert(**case | {"state_data": None}, samples=300)
    assert posterior.parameter.at([1.5]).mean == 50
    expected = latent_pair().cdf([stats.norm.ppf(0.05)] * 2) / 0.05
    assert stats.binomtest(np.sum(first_cell(posterior) == 50), 300, expected).pvalue > 0.002


@pytest.mark.slow
def test_facies_beside_a_number_are_those_of_quadrature():
    mesh = fd.IntervalMesh(2, 2)
    V = fd.FunctionSpace(mesh, "DG", 0)
    y, u, a = fd.Function(V), fd.Function(V), fd.Function(fd.FunctionSpace(mesh, "R", 0))
    model = rp.Model((u - y - a) * fd.TestFunction(V) * fd.dx, [y, a], u)
    prior = {y: rp.FaciesPrior(KERNEL, [0, 1], [0.7, 0.3]), a: stats.gamma(2, scale=0.5)}
    posterior = rp.invert(model, state_data=rp.Observations([0.5], [1.6], 0.3), prior=prior, samples=200)
    grid = np.linspace(1e-3, 5, 1000)
    likelihood = 0.7 * stats.norm.pdf(1.6, grid, 0.3) + 0.3 * stats.norm.pdf(1.6, grid + 1, 0.3)
    require_distribution(sampled_values(posterior[a]), grid, np.log(likelihood) + prior[a].logpdf(grid))


def test_without_data_three_facies_have_their_proportions():
    case = two_cells(rp.FaciesPrior(KERNEL, [-1, 0, 5], [0.2, 0.5, 0.3])) | {"state_data": None}
    problem = rp.pose(**case)
    values = problem.prior.field(np.random.default_rng(0).standard_normal((20_000, problem.size)))
    assert np.allclose([np.mean(values == value) for value in (-1, 0, 5)], [0.2, 0.5, 0.3], atol=0.01)


def test_a_normal_distribution_is_a_gaussian_prior():
    posterior = rp.invert(**cellwise(lambda a, x: a, [3.0], 2.0, stats.norm(1, 2)), samples=2, method="laplace")
    assert float(posterior.parameter.map) == pytest.approx(2.0, abs=1e-5)


def measured(prior, value):
    return rp.pose(**two_cells(prior, rp.Observations([0.5], [value])))


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: rp.pose(**two_cells(stats.gamma(2))), "CopulaPrior"),
        (lambda: rp.CopulaPrior(KERNEL, stats.poisson(3)), "continuous"),
        (lambda: rp.CopulaPrior(KERNEL, stats.lognorm), "with its parameters"),
        (lambda: rp.CopulaPrior(KERNEL, stats.gamma(-1)), "with its parameters"),
        (lambda: rp.CopulaPrior(KERNEL, stats.invgamma(0.001, scale=0.001)), "too wide"),
        (lambda: measured(rp.CopulaPrior(KERNEL, stats.uniform(0.5, 1)), 0.3), "point 0 has the exact value 0.3"),
        (lambda: measured(rp.FaciesPrior(KERNEL, [1, 5], [0.5, 0.5]), 3.3), "point 0 has the exact value 3.3"),
        (lambda: measured(rp.FaciesPrior(KERNEL, [1, 5, 2], [0.5, 0.3, 0.2]), 5.0), "rise or fall in turn"),
        (lambda: rp.FaciesPrior(KERNEL, [1, 2], [0.5, 0.6]), "add up to 1"),
        (lambda: rp.FaciesPrior(KERNEL, [1, 2, 3], [0.5, 0.5]), "one for each facies"),
        (lambda: rp.invert(**two_cells(rp.CopulaPrior(KERNEL, stats.gamma(2))), method="rpickle"), "not Gaussian"),
        (lambda: rp.invert(**two_cells(rp.FaciesPrior(KERNEL, [0, 1], [0.5, 0.5])), method="nuts"), "facies"),
        (lambda: rp.pose(**two_cells(rp.CopulaPrior(KERNEL, stats.gamma(2))), parameter_modes=1), "only Gaussian"),
    ],
)
def test_what_cannot_be_honoured_is_refused(make, message):
    with pytest.raises(rp.InputError, match=message):
        make()


def test_facies_resume_and_load_and_other_proportions_are_noticed(tmp_path):
    def run(samples, share=0.7, out=tmp_path):
        case = two_cells(rp.FaciesPrior(KERNEL, [1, 50], [share, 1 - share]), None, 30.0, 20.0)
        return rp.invert(**case, samples=samples, method_options={"moves": 2}, out=out), case["model"]

    run(3)
    (resumed, model), (whole, _) = run(6), run(6, out=None)
    loaded = rp.load(tmp_path, model)
    assert loaded.problem is not None
    for other in (resumed, loaded, rp.load(tmp_path)):
        assert np.array_equal(np.sort(sampled_values(other.parameter)), np.sort(sampled_values(whole.parameter)))
    with pytest.raises(rp.StorageError, match="prior marginal"):
        run(6, 0.6)
