"""Uncertain values and measured discharges, on synthetic sites. Run with -s, the calibration prints its figures."""

import re

import firedrake as fd
import numpy as np
import pytest
from problems import slow
from scipy.stats import lognorm
from sites import LENGTH, WIDTH, about, boundary, columns, command, edit, read_aquifer, stored, strip

import rpickle_fd as rp
from rpickle_fd.groundwater.report.predictions import predict_at_wells
from rpickle_fd.groundwater.report.samples import evaluate_samples
from rpickle_fd.groundwater.site.inverse_problem import SiteInversion
from rpickle_fd.groundwater.site.site import read_site
from rpickle_fd.groundwater.synthetic import synthetic_field


@pytest.mark.parametrize("kind", ["triangles", slow("quadrilaterals")])
def test_the_posterior_of_a_head_and_a_recharge_has_a_closed_form(tmp_path, capsys, kind):
    """With T known, the heads and the discharge are linear in the two."""
    east = boundary("east", head=about(10, 0.5), discharge=about(130, 10))
    known = f"[settings]\nmean = {np.log(100)}\nvariance = 1e-10\nlength = 300\nsmoothness = 0.5\n"
    path = strip(tmp_path, kind, f"recharge = {about(5e-4, 2e-4)}\n{east}{known}")
    x, heads = np.array([110.0, 505.0, 895.0]), np.array([13.3, 12.8, 10.9])
    rows = [f"W{k},{a},75,{b},0.2," for k, (a, b) in enumerate(zip(x, heads, strict=True))]
    (tmp_path / "wells.csv").write_text("\n".join(["name,x,y,head,head_error,transmissivity", *rows]))
    done = command(capsys, "run", path, "--out", tmp_path / "out", "--samples", 200)

    G = np.vstack([np.c_[np.ones(3), (LENGTH**2 - x**2) / 200] / 0.2, [0, LENGTH * WIDTH / 10]])
    precision = np.diag(np.array([0.5, 2e-4]) ** -2)
    covariance = np.linalg.inv(precision + G.T @ G)
    mean, std = covariance @ (precision @ [10, 5e-4] + G.T @ np.r_[heads / 0.2, 13]), np.sqrt(np.diag(covariance))
    values, budget = (columns(tmp_path / "out" / name) for name in ("values.csv", "budget.csv"))
    assert done.status == 0 and values["name"].tolist() == ["head of east", "recharge"]
    assert (np.abs(values["mean"] - mean) < 0.25 * std).all() and np.allclose(values["std"], std, rtol=0.15)
    assert np.allclose(budget["inflow_mean"], np.array([-1, 1]) * LENGTH * WIDTH * values["mean"][1])
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "<td>head of east</td><td>10 ± 0.5</td>" in page and "<td>-130 ± 10</td>" in page
    assert "parameter_mean" in columns(tmp_path / "out" / "fields.csv")

    for old, new in (("sd = 0.5", "sd = 0.6"), ("mean = 130", "mean = 131")):
        edit(path, old, new)
        assert "holds a run with other inputs" in command(capsys, "run", path, "--out", tmp_path / "out").text
        edit(path, new, old)


def test_a_conductance_has_the_mean_and_deviation_given(tmp_path):
    path = stored("river_inside", tmp_path)
    edit(path, "head = 104", f"head = {about(104, 0)}\nconductance = {about(0.3, 0.2)}")
    (value,) = read_site(path).uncertain
    distribution = lognorm(value.prior.std, scale=np.exp(value.prior.mean))
    assert (distribution.mean(), distribution.std()) == pytest.approx((0.3, 0.2))


@pytest.mark.parametrize(
    "old, new, status, pattern",
    [
        ("head = 100", "head = { mean = 100 }", 2, "head must be a number.*sd = "),
        ("head = 100", f"head = {about(100, -1)}", 2, "an sd of 0 or more"),
        ("head = 100", "head = 100\ndischarge = 900", 2, "discharge must be { mean"),
        ("head = 100", f"inflow = -1\ndischarge = {about(900, 50)}", 2, "adds nothing"),
        ("head = 100", f"head = 100\ndischarge = {about(-900, 50)}", 0, "Check its units and its sign"),
        ("head = 100", f"head = 100\ndischarge = {about(900, 50)}", 0, "The site is valid. It"),
        ("head = 110", "head = 102", 2, "cannot come from"),
        ("head = 110", f"head = {about(102, 4)}", 0, "The site is valid. It"),
    ],
)
def test_what_check_says(tmp_path, capsys, old, new, status, pattern):
    edit(path := stored("plain", tmp_path), old, new)
    done = command(capsys, "check", path)
    assert done.status == status and re.search(pattern, done.text)


@pytest.mark.slow
@pytest.mark.usefixtures("plain_samples")
def test_intervals_cover_when_the_recharge_is_twice_its_stated_mean(tmp_path):
    path = stored("river_inside", tmp_path)
    edit(path, "head = 104", "head = 104\nconductance = 2")
    edit(path, "samples", "recharge = 1e-3\nsamples")
    aquifer = read_aquifer(path)
    grid, model = aquifer.grid, aquifer.model()
    edit(path, "recharge = 1e-3", f"recharge = {about(5e-4, 5e-4)}")
    outcomes = []
    for seed in range(10):
        rng, truth = np.random.default_rng(seed), synthetic_field(grid.centroids, ("smooth", "rough")[seed % 2], seed)
        solution = model.state_space.function(model.solve(truth[grid.nearest_cells(model.parameter_space.points)]))
        cells = rng.choice(len(truth), 60, replace=False)
        points = grid.centroids[cells]
        heads = fd.PointEvaluator(model.state_space.mesh, points).evaluate(solution) + 0.02 * rng.standard_normal(60)
        tested = np.exp(truth[cells] + 0.1 * rng.standard_normal(60))
        rows = [
            f"{x},{y},{heads[k] if k < 30 else ''},{tested[k] if k < 12 else ''}" for k, (x, y) in enumerate(points)
        ]
        (tmp_path / "wells.csv").write_text("\n".join(["x,y,head,transmissivity", *rows]))

        posed = SiteInversion(site := read_site(path), fd.COMM_WORLD)
        posterior = rp.invert(posed.model, *posed.data, prior=posed.prior, samples=60, seed=seed)
        logs, predicted = posterior["parameter"].at(grid.centroids), predict_at_wells(site, posterior)[0]
        recharge = evaluate_samples(posed, posterior).values
        outcomes.append(
            [
                np.mean(np.abs(logs.mean - truth) < 2 * logs.std),
                np.mean((np.abs(predicted.mean - heads) < 2 * predicted.predictive_std)[30:]),
                abs(recharge.mean() - 1e-3) < 2 * recharge.std(),
                np.mean(logs.mean - truth),
            ]
        )
    field, held_back, recharges, bias = np.mean(outcomes, axis=0)
    print(f"covered: ln T {field:.1%}, held-back heads {held_back:.1%}, recharge {recharges:.0%}; bias {bias:+.2f}")
    assert 0.88 <= field <= 0.99 and 0.88 <= held_back <= 0.99 and recharges >= 0.8 and abs(bias) < 0.15
