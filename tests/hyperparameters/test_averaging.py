"""The samples average over what the data leave open: hyperparameters, extra noise, outliers and lenses."""

import firedrake as fd
import numpy as np
import pytest
from problems import cellwise, diffusion, gaussian_posterior, require_distribution, sampled_values, slow, source_problem
from scipy import stats
from scipy.special import logsumexp

import rpickle_fd as rp
from rpickle_fd.hyperparameters.marginal_likelihood import MarginalLikelihood
from rpickle_fd.inference.conditional import conditional_problem, converted, converted_gradients


@pytest.mark.parametrize("truth, count", [(4, 1), (20, 6), (-1e5, 6), (300, 2)])
def test_precise_values_that_agree_outweigh_the_prior(truth, count):
    slopes = np.arange(count) + 0.5
    posterior = rp.invert(**cellwise(lambda a, x: a * x, truth * slopes, 1e-3, rp.Normal(0, 1)), samples=100)
    mean, variance = gaussian_posterior(np.zeros(1), np.eye(1), slopes[:, None], truth * slopes, 1e-6)
    grid = mean + variance[0] ** 0.5 * np.linspace(-6, 6, 200)
    require_distribution(sampled_values(posterior.parameter), grid, -0.5 * (grid - mean) ** 2 / variance[0])


@pytest.mark.parametrize("value", [3.0, 6.0, 20.0, 1e3, 1e6])
def test_one_value_far_from_the_prior_is_never_explained_away(value):
    posterior = rp.invert(**cellwise(lambda a, x: a, [value], 1e-4 * value**0.5, rp.Normal(0, 1)), samples=50)
    assert np.mean(abs(sampled_values(posterior.parameter) / value - 1) < 0.02) > 0.3


@pytest.mark.parametrize("truth", [3, 20])
def test_one_bad_value_does_not_turn_the_others_into_noise(truth):
    values = truth + np.array([0, 0.05, 0.1, -truth, -0.1, -0.05])
    posterior = rp.invert(**cellwise(lambda a, x: a, values, 0.1, rp.Normal(0, 1)), samples=50)
    assert float(posterior.parameter.mean) == pytest.approx(truth * 500 / 501, abs=0.03)
    assert posterior.diagnostics.figures["wild_state"] == ["point 3"]


def test_extra_noise_does_not_grow_to_please_a_far_prior():
    values = 20 + 0.5 * np.array([-0.7, -1.26, -0.62, 0.04, 1.3, 1.2])
    posterior = rp.invert(**cellwise(lambda a, x: a, values, 0.1, rp.Normal(0, 1)), samples=100)
    (extra,) = posterior.hyperparameters.values()
    assert np.median(extra) == pytest.approx(values.std(ddof=1), rel=0.25)


def test_a_value_in_the_tail_of_a_heavy_tailed_prior_gets_no_extra_noise():
    assert rp.pose(**cellwise(lambda a, x: a, [4.0], 1.0, stats.cauchy(0, 0.1))).averaging is None


def test_many_small_sets_with_too_little_noise_get_nearly_the_interval_of_the_true_noise():
    case = cellwise(lambda a, x: a, 1 + 0.3 * np.random.default_rng(0).standard_normal(180), 0.1, rp.Normal(0, 1))
    whole = case.pop("state_data")
    sets = [rp.Observations(whole.points[k::30], whole.values[k::30], 0.1) for k in range(30)]
    field = rp.invert(**case, state_data=sets, samples=200).parameter
    assert float(field.std) == pytest.approx(0.3 / 180**0.5, rel=0.35)
    assert float(field.mean) == pytest.approx(whole.values.mean(), abs=float(field.std))


def test_a_sampled_scale_does_not_narrow_an_open_prior():
    case = diffusion()
    direct, heads = case.data
    unsure = rp.Observations(heads.points, heads.values, rp.noise.Gaussian(stats.lognorm(0.01, scale=0.003)))
    averaging = rp.pose(case.model, direct, unsure).averaging
    logs = np.log([draw.priors[0].variance for draw in averaging.draws])
    assert averaging.weights @ logs == pytest.approx(np.log(averaging.current.priors[0].variance / 1.38), abs=0.35)


def lens_case(values=(-3.0,), heads=40):
    mesh = fd.UnitSquareMesh(10, 10)
    V, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    y, u, v, bc = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.DirichletBC(V, 0, "on_boundary")
    F = (fd.exp(y) * fd.inner(fd.grad(u), fd.grad(v)) - v) * fd.dx(degree=2)
    real, measured = values[0], values[-1]
    y.interpolate(
        0.3 * fd.sin(4 * x[0]) * fd.cos(3 * x[1]) + real * fd.exp(-((x[0] - 0.3) ** 2 + (x[1] - 0.5) ** 2) / 0.008)
    )
    fd.solve(F == 0, u, bc)
    rng, axis = np.random.default_rng(0), np.arange(1, 10, 2) / 10
    wells, points = np.column_stack([a.ravel() for a in np.meshgrid(axis, axis)]), rng.uniform(0.05, 0.95, (40, 2))
    direct = fd.PointEvaluator(mesh, wells).evaluate(y) + 0.02 * rng.standard_normal(25)
    direct[11] += measured - real
    state = rp.Observations(points, fd.PointEvaluator(mesh, points).evaluate(u) + 1e-3 * rng.standard_normal(40), 1e-3)
    posterior = rp.invert(
        rp.Model(F, y, u, bc), rp.Observations(wells, direct, 0.02), state if heads else None, samples=48
    )
    node = np.argmin(np.linalg.norm(posterior.parameter.space.points - wells[11], axis=1))
    return posterior, np.mean(abs(sampled_values(posterior.parameter)[:, node] - direct[11]) < 0.1)


def test_a_lens_that_the_heads_show_is_kept():
    posterior, share = lens_case()
    assert share == 1 and posterior.diagnostics.figures["lens_probabilities"]["point 11"] > 0.5


@pytest.mark.slow
def test_a_lens_that_the_heads_deny_is_an_outlier():
    posterior, share = lens_case((0.0, -6.0))
    assert share == 0 and posterior.diagnostics.figures["wild_parameter"] == ["point 11"]


def test_without_heads_a_lens_and_an_outlier_share_the_samples_as_reported():
    posterior, share = lens_case(heads=0)
    probability = posterior.diagnostics.figures["outlier_probabilities_parameter"]["point 11"]
    assert 0.25 < probability < 0.75 and share == pytest.approx(1 - probability, abs=0.12)
    assert f"probability {probability:.0%}" in str(posterior)


def test_of_two_neighbours_that_contradict_each_other_either_may_be_the_outlier():
    case = source_problem(fd.UnitIntervalMesh(40))
    wells = np.array([0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.98, 0.9801])
    data = rp.Observations(wells, [0, 0, 0, 0, 0, 0, 0.02, -0.02], 1e-4)
    posterior = rp.invert(case.model, None, data, prior=rp.GaussianPrior(rp.Matern(1.5, 1.0, 0.3)), samples=64)
    probabilities = posterior.diagnostics.figures["outlier_probabilities_state"]
    assert probabilities == pytest.approx({"point 6": 0.5, "point 7": 0.5}, abs=0.05)
    there = posterior.state.at([0.98])
    assert abs(there.mean[0]) < 0.005 and there.std[0] == pytest.approx(0.02, rel=0.1)


@pytest.mark.parametrize("name", ["variance", slow("length")])
def test_a_stated_hyperprior_and_its_field_are_those_of_quadrature(name):
    case = source_problem(fd.UnitIntervalMesh(12), 6, noise=0.01)
    hyperprior, fixed = stats.lognorm(1.0, scale=0.3), {"smoothness": 1.5, "variance": 1.0, "length": 0.3}
    prior = rp.GaussianPrior(rp.Matern(**fixed | {name: hyperprior}))
    posterior = rp.invert(case.model, None, case.data, prior=prior, samples=300)
    points, logs, grid = case.model.parameter_space.points, np.linspace(-6, 4, 200), np.linspace(-12, 12, 1000)
    joint = []
    for log in logs:
        covariance = rp.Matern(**fixed | {name: np.exp(log)})(points, points)
        evidence = stats.multivariate_normal.logpdf(
            case.data.values, cov=case.A @ covariance @ case.A.T + 1e-4 * np.eye(6)
        )
        mean, after = gaussian_posterior(np.zeros(13), covariance, case.A, case.data.values, 1e-4)
        joint.append(
            hyperprior.logpdf(np.exp(log)) + log + evidence + stats.norm.logpdf(grid, mean[0], after[0, 0] ** 0.5)
        )
    require_distribution(np.log(posterior.hyperparameters[name]), logs, logsumexp(joint, axis=1))
    require_distribution(sampled_values(posterior.parameter)[:, 0], grid, logsumexp(joint, axis=0))


@pytest.mark.slow
def test_a_stated_hyperprior_is_exact_where_the_linearization_is_not():
    V = fd.FunctionSpace(fd.IntervalMesh(2, 2), "DG", 0)
    y, u = fd.Function(V), fd.Function(V)
    model = rp.Model((u - fd.exp(3 * y)) * fd.TestFunction(V) * fd.dx, y, u)
    prior = rp.GaussianPrior(rp.Matern(0.5, stats.lognorm(1.5), 1e-3))
    posterior = rp.invert(model, state_data=rp.Observations([0.5], [0.0], 0.1), prior=prior, samples=400)
    logs, grid = np.linspace(-7, 7, 300), np.linspace(-80, 2, 8000)
    joint = stats.norm.logpdf(grid, 0, np.exp(logs / 2)[:, None]) - 50 * np.exp(6 * grid) - logs[:, None] ** 2 / 4.5
    require_distribution(np.log(posterior.hyperparameters["variance"]), logs, logsumexp(joint, axis=1))


@pytest.mark.parametrize("options", [{}, {"smoothness": np.inf}, {"mean": rp.Normal(0, 1)}], ids=str)
def test_each_draw_has_its_own_prior_and_its_samples_keep_their_values_in_the_base(options):
    case = diffusion(size=12 if "smoothness" in options else 6)
    nodes = case.model.parameter_space.points[::9]
    direct = rp.Observations(nodes, np.sin(4 * nodes[:, 0] + 1) * np.cos(3 * nodes[:, 1]))
    base = rp.pose(case.model, direct, case.data[1], **options)
    assert np.ptp(np.log([draw.priors[0].variance for draw in base.averaging.draws])) > 2
    draw = base.averaging.draws[3]
    problem, rng = conditional_problem(base, draw), np.random.default_rng(0)
    exact = draw.priors[0].on(case.model.parameter_space, base.averaging.given_means[0])
    if base.rows == len(case.data[1]):
        exact = rp.condition(case.model.parameter_space, exact, direct)
    std = np.linalg.norm(problem.prior.times(np.eye(problem.size)), axis=1)
    assert np.allclose(std, np.sqrt(exact.variance), atol=0.1 * std.max())
    coefficients = problem.draw(rng)
    assert np.allclose(
        base.unknowns_at(converted(coefficients, problem, base)), problem.unknowns_at(coefficients), atol=1e-4
    )
    weights = rng.standard_normal((len(std), 2))
    ours = converted_gradients(base.prior.transposed_times(weights), base, problem)
    assert np.allclose(ours, problem.prior.transposed_times(weights), atol=1e-4)


def test_a_smooth_kernel_with_another_length_is_expanded_in_the_same_modes():
    space = source_problem(fd.UnitIntervalMesh(60)).model.parameter_space
    base, near, far = (rp.GaussianPrior(rp.SquaredExponential(1.0, length)).on(space) for length in (0.3, 0.2, 0.02))
    modes = rp.expand(base).for_field(near).modes
    assert np.allclose(modes @ modes.T, near.covariance(slice(None), slice(None)), atol=1e-3)
    with pytest.raises(rp.InputError, match="too uncertain"):
        rp.expand(base).for_field(far)


def test_an_averaged_run_resumes_and_its_states_solve_the_pde(tmp_path):
    case = diffusion()
    options = {"method_options": {"moves": 2}}
    rp.invert(case.model, *case.data, samples=3, out=tmp_path, **options)
    resumed = rp.invert(case.model, *case.data, samples=8, out=tmp_path, **options)
    loaded = rp.load(tmp_path, case.model)
    again = rp.sample(loaded.problem, loaded.estimate, 8, **options)
    assert np.allclose(again.coefficients, resumed.coefficients, atol=1e-6)
    assert np.array_equal(loaded.hyperparameters["variance"], again.hyperparameters["variance"])
    assert len(set(loaded.hyperparameters["length"])) > 3
    for number in range(8):
        y, u = loaded.arrays(number)
        assert np.allclose(case.model.solve(y), u, atol=1e-8)


def test_the_fits_grow_linearly_with_the_sets_which_share_one_message(monkeypatch):
    case = source_problem(fd.UnitIntervalMesh(20), 288, 0.02)
    fits, fit = [], MarginalLikelihood.fit
    monkeypatch.setattr(
        MarginalLikelihood, "fit", lambda *arguments, **options: fits.append(1) or fit(*arguments, **options)
    )
    counts = []
    for sets in (6, 24):
        data = [rp.Observations(case.data.points[k::sets], case.data.values[k::sets], 0.002) for k in range(sets)]
        prior = rp.GaussianPrior(rp.Matern(1.5, 1.0, 0.3))
        posterior = rp.invert(case.model, None, data, prior=prior, samples=100, method="laplace", starts=0)
        counts.append(len(fits) - sum(counts))
        (warning,) = posterior.diagnostics.warnings
        assert "extra noise" in warning and len(str(posterior).splitlines()) < 15
    assert counts[1] < 5 * counts[0]
