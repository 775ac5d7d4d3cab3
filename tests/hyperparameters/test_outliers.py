"""Outliers lose their weight, and values that are surprising but right keep theirs."""

import firedrake as fd
import numpy as np
import pytest
from problems import gaussian_posterior, slow, source_problem

import rpickle_fd as rp

KERNEL = rp.Matern(1.5, 1.0, 0.3)


def spoiled(data, misses, **options):
    values = data.values.copy()
    values[list(misses)] += list(misses.values())
    return rp.Observations(data.points, values, data.noise, **options)


def outliers_in(posterior, kind="state"):
    return {int(name.split()[1].rstrip(",")) for name in posterior.diagnostics.figures[f"wild_{kind}"]}


def fitted(case, data, **options):
    return rp.invert(case.model, None, data, samples=2, **{"prior": rp.GaussianPrior(KERNEL)} | options)


def distance(posterior, case, rows):
    """From the MAP to the closed form for these ``rows``, in its standard deviations."""
    points = case.model.parameter_space.points
    data = case.data
    mean, covariance = gaussian_posterior(
        np.zeros(len(points)), KERNEL(points, points), case.A[rows], data.values[rows], data.noise[rows] ** 2
    )
    ours = case.model.parameter_space.gather(posterior.parameter.map)
    return np.abs((ours - mean) / np.sqrt(np.diag(covariance))).max()


@pytest.mark.parametrize(
    "count, misses",
    [
        (40, {3: 0.05, 17: -0.02}),
        (40, {5: -7531.0, 6: 2.5e15, 20: 0.03}),
        (40, dict.fromkeys(range(8), 0.04)),
        (1500, {row: (-1) ** row * (0.02 + row / 500) for row in range(75)}),
    ],
    ids=["two", "vast ones", "a fifth, all one way", "among dense data"],
)
def test_the_posterior_is_that_of_the_other_values(count, misses):
    case = source_problem(fd.UnitIntervalMesh(40), count)
    posterior = fitted(case, spoiled(case.data, misses))
    assert outliers_in(posterior) == set(misses) and not any(posterior.settings["scatter"].values())
    assert distance(posterior, case, np.setdiff1d(np.arange(count), list(misses))) < 0.3
    (warning,) = [text for text in posterior.diagnostics.warnings if "Monte Carlo" not in text]
    assert "lost their weight" in warning and "outliers=False" in warning


@pytest.mark.parametrize("fault", ["a cloud", slow("a gap"), slow("two scan lines")])
def test_outlying_pixels_side_by_side_do_not_vouch_for_each_other(fault):
    case = source_problem(fd.UnitSquareMesh(10, 10))
    line = np.linspace(0.03, 0.97, 30)
    X, Y = np.meshgrid(line, line)
    pixels = np.column_stack([X.ravel(), Y.ravel()])
    state = case.model.state_space.function(case.model.solve(case.truth))
    values = fd.PointEvaluator(case.u.function_space().mesh(), pixels).evaluate(state)
    values += 1e-3 * np.random.default_rng(0).standard_normal(900)
    bad = np.isin(Y, line[[11, 12]]).ravel() if fault == "two scan lines" else np.hypot(X - 0.4, Y - 0.6).ravel() < 0.11
    values[bad] = -7531 if fault == "a gap" else values[bad] + 0.05
    posterior = fitted(case, rp.Observations(pixels, values, 1e-3))
    others = fitted(case, rp.Observations(pixels[~bad], values[~bad], 1e-3), cross_validate=False)
    assert outliers_in(posterior) == set(np.flatnonzero(bad)) and not posterior.settings["shared_errors"]
    std = np.sqrt(rp.Laplace(others.problem, others.estimate).variances()[0].dat.data_ro)
    assert np.abs((posterior.parameter.map.dat.data_ro - others.parameter.map.dat.data_ro) / std).max() < 0.1


def test_a_logger_that_died_loses_its_weight_and_the_others_keep_theirs():
    mesh = fd.UnitIntervalMesh(10)
    V, R = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
    rate, u, previous = fd.Function(R), fd.Function(V), fd.Function(V)
    F = (u - previous - rate * (1 + fd.SpatialCoordinate(mesh)[0])) * fd.TestFunction(V) * fd.dx
    model = rp.Evolution(F, rate, u, previous, times=np.arange(21.0))
    x, times = (each.ravel() for each in np.meshgrid(np.linspace(0.1, 0.9, 6), np.arange(1.0, 21)))
    slopes = (1 + x) * times
    values = 0.3 * slopes + 0.02 * np.random.default_rng(0).standard_normal(120)
    dead = x == x[2]
    values[dead] = 0
    data = rp.Observations(x, values, 0.02, times=times)
    posterior = rp.invert(model, None, data, prior=rp.Normal(0, 1), samples=2)
    assert outliers_in(posterior) == set(np.flatnonzero(dead)) and not posterior.settings["shared_errors"]
    mean, variance = gaussian_posterior(np.zeros(1), np.eye(1), slopes[~dead, None], values[~dead], 0.02**2)
    assert float(posterior.parameter.map) == pytest.approx(mean[0], abs=0.1 * variance[0, 0] ** 0.5)


def with_repeats(case, misses):
    """Point 0 is measured again, once for each of the ``misses``."""
    rows = np.r_[np.arange(len(case.data)), np.zeros(len(misses), dtype=int)]
    values = case.data.values[rows] + np.r_[np.zeros(len(case.data)), misses]
    return rp.Observations(case.data.points[rows], values, case.data.noise[rows])


def test_repeats_that_agree_outvote_one_that_does_not():
    case = source_problem(fd.UnitIntervalMesh(40), 20)
    posterior = fitted(case, with_repeats(case, [1e-3, -1e-3, 0.5]))
    others = fitted(case, with_repeats(case, [1e-3, -1e-3]))
    assert outliers_in(posterior) == {22} and np.allclose(posterior.coefficients, others.coefficients)


def test_repeats_with_no_majority_are_named():
    case = source_problem(fd.UnitIntervalMesh(40), 20)
    posterior = fitted(case, with_repeats(case, [0.5]))
    assert any("at one place" in text and "point 0 and point 20" in text for text in posterior.diagnostics.warnings)
    assert distance(posterior, case, np.arange(1, 20)) < 0.3


@pytest.mark.parametrize("other, expected", [("well 3", "well 3 of set 0"), ("spring", "well 3")])
def test_an_outlier_gets_its_set_only_if_another_set_has_its_name(other, expected):
    case = source_problem(fd.UnitIntervalMesh(40), 40)
    wells = spoiled(case.data, {3: 0.05}, names=[f"well {k}" for k in range(40)])
    bounds = rp.Observations([0.5, 0.5], [-9.0, 9.0], 0.01, censored=[">", "<"], names=[other] * 2)
    assert fitted(case, [wells, bounds]).diagnostics.figures["wild_state"] == [expected]


def test_a_value_whose_square_overflows_is_refused():
    with pytest.raises(rp.InputError, match="leave out what was not measured"):
        rp.Observations([0.1, 0.2], [1.0, np.finfo(float).min])


def test_clean_values_keep_their_weight():
    lost = 0
    for seed in range(5):
        case = source_problem(fd.UnitIntervalMesh(30), 100, seed=seed)
        lost += len(outliers_in(fitted(case, case.data)))
    assert lost <= 1


def test_values_that_are_believed_keep_their_weight(tmp_path):
    case = source_problem(fd.UnitIntervalMesh(40), 40)
    posterior = fitted(case, spoiled(case.data, {3: 0.05}, outliers=False), out=tmp_path)
    assert not outliers_in(posterior) and "point 3" in posterior.diagnostics.figures["conflicts_state"]
    with pytest.raises(rp.StorageError, match="outliers=False"):
        fitted(case, spoiled(case.data, {3: 0.05}), out=tmp_path)


def test_extra_noise_is_not_taken_for_outliers_nor_raised_by_them():
    case = source_problem(fd.UnitIntervalMesh(30), 100, 0.01)
    boastful = rp.Observations(case.data.points, case.data.values, 0.001)
    posterior = fitted(case, spoiled(boastful, {1: 0.2, 2: -0.3, 3: 0.1}))
    assert outliers_in(posterior) == {1, 2, 3} and posterior.settings["state_scatter"][0] == pytest.approx(
        0.01, rel=0.2
    )


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
def test_the_only_well_in_a_channel_keeps_its_weight_and_a_wrong_unit_does_not(seed):
    mesh = fd.UnitSquareMesh(20, 20)
    V, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    y, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    F = (fd.exp(y) * fd.inner(fd.grad(u), fd.grad(v)) - v) * fd.dx(degree=2)
    bcs = [fd.DirichletBC(V, 1, 1), fd.DirichletBC(V, 0, 2)]
    y.interpolate(0.7 * fd.sin(5 * x[0] + seed) * fd.cos(4 * x[1]) + 3.5 * fd.exp(-(((x[1] - 0.5) / 0.05) ** 2)))
    fd.solve(F == 0, u, bcs)
    rng = np.random.default_rng(seed)
    wells = rng.random((30, 2))
    wells = np.vstack([[0.5, 0.5], wells[abs(wells[:, 1] - 0.5) > 0.12]])
    data = []
    for field, points, noise in ((y, wells, 0.05), (u, rng.random((30, 2)), 0.005)):
        values = fd.PointEvaluator(mesh, points).evaluate(field) + noise * rng.standard_normal(len(points))
        data.append(rp.Observations(points, values, noise))
    posterior = rp.invert(rp.Model(F, y, u, bcs), spoiled(data[0], {4: np.log(86400)}), data[1], samples=2)
    assert outliers_in(posterior, "parameter") == {4} and not outliers_in(posterior)
    there = fd.PointEvaluator(mesh, wells[:1]).evaluate(posterior.parameter.map)
    assert there == pytest.approx(data[0].values[0], abs=0.1)
    assert "point 0" in posterior.diagnostics.figures["conflicts_parameter"]
