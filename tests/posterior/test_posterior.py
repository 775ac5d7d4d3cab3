"""Statistics, metrics, the sweep and the figures."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import QUICK, diffusion
from scipy.stats import norm

import rpickle_fd as rp
from rpickle_fd import plots
from rpickle_fd.forward.spaces.cells import cell_centroids
from rpickle_fd.posterior.metrics import Metrics


@pytest.fixture(scope="module")
def case():
    case = diffusion()
    case.posterior = rp.invert(case.model, *case.data, samples=40, parameter_modes=12, **QUICK)
    return case


def test_statistics_are_those_of_the_samples_plus_the_truncated_modes(case):
    field = case.posterior.parameter
    samples = np.array([sample.dat.data_ro for sample in field.samples])
    whole = rp.condition(field.space, rp.fit_prior(field.space, case.data[0]), case.data[0])
    tail = field.space.function(whole.variance - (field.field_map.modes**2).sum(axis=1)).dat.data_ro
    assert np.allclose(field.mean.dat.data_ro, samples.mean(axis=0)) and tail.min() > 1e-6
    assert np.allclose(field.std.dat.data_ro**2, samples.var(axis=0, ddof=1) + tail)
    assert field.mean.function_space() == case.y.function_space()


def test_a_quantity_is_evaluated_with_the_sampled_or_the_solved_state(case):
    posterior = case.posterior
    sampled, solved = (posterior.evaluate(lambda y, u: u * fd.dx, resolve=flag) for flag in (False, True))
    u = case.u.copy(deepcopy=True)
    fd.solve(fd.replace(case.F, {case.y: posterior.parameter.samples[3], case.u: u}) == 0, u, case.bcs)
    assert solved[3] == pytest.approx(fd.assemble(u * fd.dx))
    assert sampled[3] == pytest.approx(fd.assemble(posterior.state.samples[3] * fd.dx)) != solved[3]


def test_samples_go_into_firedrakes_files(case, tmp_path):
    field = case.posterior.parameter
    fd.VTKFile(str(tmp_path / "y.pvd")).write(field.mean, field.std, field.samples[0])
    with fd.CheckpointFile(str(tmp_path / "y.h5"), "w") as file:
        file.save_function(field.samples[1], idx=1)
    with fd.CheckpointFile(str(tmp_path / "y.h5"), "r") as file:
        loaded = file.load_function(file.load_mesh(), "parameter", idx=1)
    assert fd.norm(loaded) == pytest.approx(fd.norm(field.samples[1])) and (tmp_path / "y.pvd").exists()


def test_metrics_by_hand():
    truth, mean, std = np.array([3.0, 4, 0]), np.array([3.0, 5, 0.3]), np.array([0, 0.4, 0.2])
    score = Metrics.of(truth, mean, std, np.array([False, True, True]))
    assert score.relative_l2 == pytest.approx(1.09**0.5 / 5) and (score.max_error, score.coverage) == (1, 0.5)
    assert score.lpp == pytest.approx(norm.logpdf(truth[1:], mean[1:], std[1:]).sum())


@given(st.integers(0, 1000), st.integers(2, 30))
def test_running_statistics(seed, count):
    samples = 1e6 + np.random.default_rng(seed).random((30, 2))
    mean, std = rp.running_statistics(samples)
    assert np.allclose(mean[count - 1], samples[:count].mean(axis=0), rtol=1e-14)
    assert np.allclose(std[count - 1], samples[:count].std(axis=0, ddof=1))


def test_neighbour_averaging():
    mesh = fd.IntervalMesh(4, 4)
    spike = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(
        fd.conditional(fd.SpatialCoordinate(mesh)[0] < 1, 36, 0)
    )
    assert np.allclose(
        fd.PointEvaluator(mesh, [[0.5], [1.5], [2.5], [3.5]]).evaluate(rp.neighbour_average(spike, 2)), [15, 10, 4, 0]
    )


def test_the_sweep_prefers_a_residual_variance_that_uses_the_pde(case):
    points = np.random.default_rng(3).random((15, 2))
    validation = rp.Observations(points, fd.PointEvaluator(case.mesh, points).evaluate(case.y))
    problem = rp.pose(case.model, *case.data, **QUICK)
    for options in ({"reference": case.y, "criterion": "error"}, {"parameter_validation": validation}):
        result = rp.sweep(problem, [1e2, 1e-5], samples=40, **options)
        assert result.best == 1e-5 == result.posterior.problem.residual_variance and len(result.scores) == 2
        assert result.posterior.problem.parameter is problem.parameter


def test_maps_draw_each_cells_own_value(case):
    space = case.model.parameter_space
    cells = plots.maps(case.posterior.parameter, case.y).axes[0].collections[0]
    middles = np.array([path.vertices[:3].mean(axis=0) for path in cells.get_paths()])
    assert np.allclose(middles, cell_centroids(space))
    assert np.allclose(cells.get_array(), case.posterior.parameter.at(middles).mean)


def test_densities_convergence_and_spectrum_show_their_data(case):
    posterior = case.posterior
    joint = plots.densities({"a": posterior, "b": posterior}, (0, -1)).axes[2]
    assert np.array_equal(joint.lines[0].get_xydata()[0], posterior.estimate.coefficients[[0, -1]])
    sizes, ratios = plots.convergence({"a": posterior}).axes[1].lines[0].get_data()
    first = posterior.coefficients[:, 0]
    assert ratios[0] == pytest.approx(first[: sizes[0]].std(ddof=1) / first.std(ddof=1)) and ratios[-1] == 1
    assert plots.spectrum({"a": np.array([1, 0.1])}).axes[0].lines[0].get_ydata().tolist() == [1, 0.1]


def test_one_sample_is_the_first_of_many_and_warns_of_its_error(case):
    single = rp.sample(case.posterior.problem, case.posterior.estimate, 1)
    assert np.array_equal(single.coefficients[0], case.posterior.coefficients[0])
    assert np.isfinite(single.parameter.values.std).all() and "Take 100 samples" in str(single)
