"""The choices made from the data: calibration, units, awkward data and diagnostics."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from problems import diffusion, gaussian_posterior, source_problem

import rpickle_fd as rp
from rpickle_fd.groundwater.experiment import TwinExperiment
from rpickle_fd.groundwater.flow import Aquifer
from rpickle_fd.groundwater.grid import Grid
from rpickle_fd.groundwater.stresses import FixedHead, Inflow
from rpickle_fd.groundwater.synthetic import KINDS, synthetic_field
from rpickle_fd.observations.locating import locate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def rectangle(n=10):
    """A small aquifer with an inflow on the left and a head on the right."""
    index = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
    points = np.stack(np.meshgrid(np.linspace(0, 1.3, n + 1), np.linspace(0, 1, n + 1), indexing="ij"), -1).reshape(
        -1, 2
    )
    cells = np.stack([index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]], -1).reshape(-1, 4)
    left, right = (np.column_stack([side[:-1], side[1:]]) for side in (index[0], index[-1]))
    stresses = FixedHead("right", right, np.full((n, 2), 10.0)), Inflow("left", left, np.full(n, 800.0))
    return Aquifer(Grid(points, cells), stresses)


@pytest.fixture(scope="module")
def aquifer():
    return rectangle()


def measured(aquifer, kind, seed, noise=(0.05, 0.005)):
    cells = np.random.default_rng(seed).choice(100, 30, replace=False)
    truth = synthetic_field(aquifer.grid.centroids, kind, seed)
    return TwinExperiment.measure(aquifer.grid, aquifer.model(), truth, cells[:12], cells, noise, seed)


@pytest.mark.slow
@pytest.mark.usefixtures("plain_samples")
def test_intervals_cover_and_the_mean_beats_kriging(aquifer):
    ours, kriging = [], []
    for seed, kind in enumerate(2 * KINDS):
        case = measured(aquifer, kind, seed, (0.05, 0.005) if seed < 3 else (0, 0))
        space, data = case.model.parameter_space, case.parameter_data
        ours.append(case.score_posterior(rp.invert(case.model, data, case.state_data, samples=60)))
        kriging.append(case.score(rp.condition(space, rp.fit_prior(space, data), data).mean))
    assert 0.88 < np.mean([score.coverage for score in ours]) < 0.99
    assert np.mean([a.relative_l2 / b.relative_l2 for a, b in zip(ours, kriging, strict=True)]) < 0.85


def test_units_and_origin_do_not_matter(aquifer):
    case = measured(aquifer, "rough", 1)

    def posterior(length=1.0, head=1.0, transmissivity=1.0, shift=0.0):
        grid = Grid(length * aquifer.grid.points + shift, aquifer.grid.cells)
        right, left = aquifer.stresses
        inflows = left.inflow * head * transmissivity / length
        model = Aquifer(grid, (replace(right, head=head * right.head), replace(left, inflow=inflows))).model()
        y, u = case.parameter_data, case.state_data
        y = rp.Observations(length * y.points + shift, y.values + np.log(transmissivity), y.noise)
        u = rp.Observations(length * u.points + shift, head * u.values, head * u.noise)
        result = rp.invert(model, y, u, samples=10, method="rpickle")
        y, u = result.parameter.values, result.state.values
        return (y.mean - np.log(transmissivity), y.std), (u.mean / head, u.std / head)

    reference = posterior()
    for change in ({"length": 1e3}, {"head": 1e3}, {"transmissivity": 1e-3}, {"shift": 5e6}):
        for (mean, std), (expected_mean, expected_std) in zip(posterior(**change), reference, strict=True):
            assert np.abs((mean - expected_mean) / expected_std).max() < 0.01, change
            assert np.abs(std / expected_std - 1).max() < 0.01, change


def test_the_state_prior_is_not_counted_twice():
    """For a linear PDE the exact posterior is a Gaussian in y alone. With no inflation its variance is halved."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(20), "CG", 1)
    y, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    model = rp.Model((u.dx(0) * v.dx(0) - y * v) * fd.dx, y, u, fd.DirichletBC(V, 0, 1))
    prior, data = rp.GaussianPrior(rp.Matern(1.5, 1.0, 0.3)), rp.Observations([0.5, 1.0], [0.1, 0.15], 0.01)
    A = locate(model.state_space, data).operator @ np.column_stack([model.solve(e) for e in np.eye(21)])
    C = prior.kernel(*[model.parameter_space.points] * 2)
    exact = np.diag(C - C @ A.T @ np.linalg.solve(A @ C @ A.T + 1e-4 * np.eye(2), A @ C))
    for options, low, high in (({}, 0.85, 1.05), ({"state_inflation": 1.0}, 0.4, 0.6)):
        problem = rp.pose(model, state_data=data, prior=prior, **options)
        variance = model.parameter_space.gather(rp.Laplace(problem, rp.find_map(problem)).variances()[0])
        assert low < np.median(variance / exact) < high


@pytest.mark.parametrize("kind", ["single", "constant", "repeated", "coincident", "no state data", "one of each"])
def test_awkward_data_give_a_sensible_result(kind):
    case = diffusion()
    (y, u), close = case.data, np.array([[0.4, 0.45], [0.4 + 1e-6, 0.45]])
    data, expected = {
        "single": ((rp.Observations(y.points[:1], y.values[:1]), u), "average over"),
        "constant": ((rp.Observations(y.points, np.full(7, 0.1)), u), "no variation"),
        "repeated": (([y, y], [u, rp.Observations(u.points, u.values + 0.01)]), "merged"),
        "coincident": (
            ([y, rp.Observations(close, [0.0, 0.3])], [u, rp.Observations(close, [0.6, 0.62])]),
            "extra noise",
        ),
        "no state data": ((y, None), "average over"),
        "one of each": (
            (rp.Observations(y.points[:1], [0.0]), rp.Observations(u.points[:1], u.values[:1])),
            "average over",
        ),
    }[kind]
    posterior = rp.invert(case.model, *data, samples=20)
    values = posterior.parameter.values
    assert expected in str(posterior) and not posterior.failed
    assert (
        np.abs(values.mean).max() < 4
        and 0.01 < np.median(values.std) < 4
        and np.isfinite(posterior.state.values.std).all()
    )


def test_a_leave_one_out_prediction_is_that_of_the_posterior_without_its_measurement():
    case, kernel = source_problem(fd.UnitIntervalMesh(30), count=8), rp.Matern(1.5, 1.0, 0.3)
    posterior = rp.invert(case.model, None, case.data, prior=rp.GaussianPrior(kernel), samples=2)
    points, values, expected = case.model.parameter_space.points, case.data.values, []
    for index, row in enumerate(case.A):
        rest = np.arange(8) != index
        mean, covariance = gaussian_posterior(np.zeros(31), kernel(points, points), case.A[rest], values[rest], 2e-3**2)
        expected.append([values[index] - row @ mean, np.sqrt(row @ covariance @ row + 2e-3**2)])
    ours = posterior.diagnostics.figures["held_out_state"]
    assert np.allclose(sorted(zip(ours["errors"], ours["deviations"], strict=True)), sorted(expected), rtol=1e-3)


def test_a_wrong_measurement_is_named(aquifer):
    case = measured(aquifer, "smooth", 0)
    heads = case.state_data
    wrong = rp.Observations(heads.points, heads.values + 3.0 * (np.arange(30) == 17), heads.noise, names=range(30))
    posterior = rp.invert(case.model, case.parameter_data, wrong, samples=10)
    assert posterior.diagnostics.figures["conflicts_state"][0] == "17" and "outliers" in str(posterior)


def test_given_settings_are_kept_and_the_others_recorded(aquifer):
    case = measured(aquifer, "smooth", 0)
    given = {"mean": 6.0, "smoothness": 1.5, "length": 0.3, "state_modes": 40, "residual_variance": 1e-4}
    settings = rp.invert(case.model, case.parameter_data, case.state_data, samples=2, **given).settings
    assert {name: settings[name] for name in given} == given
    assert settings["chosen_from_data"] == ["variance", "parameter_modes", "ensemble_size"]
