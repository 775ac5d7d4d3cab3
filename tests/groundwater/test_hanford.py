"""The published problem against values from the authors' code."""

import json
import shutil

import numpy as np
import pytest
from problems import run, slow

import rpickle_fd as rp
from rpickle_fd.groundwater.hanford import Hanford, paper_settings


@pytest.fixture(scope="module")
def site(hanford_data):
    return Hanford.read(hanford_data)


@pytest.fixture(scope="module")
def model(site):
    return site.model()


@pytest.fixture(scope="module")
def posed(site, model):
    cases = {case: site.experiment(model, case) for case in ("high", "low")}
    return {
        c: (e, rp.pose(model, e.parameter_data, e.state_data, settings=paper_settings(c))) for c, e in cases.items()
    }


@pytest.mark.parametrize("derivatives", ["ufl", "pyadjoint"])
def test_residual_and_heads(site, hanford_reference, derivatives):
    model = site.model(derivatives=derivatives)
    for case in ("high", "low"):
        experiment = site.experiment(model, case)
        assert np.abs(experiment.heads - hanford_reference[f"head_{case}"]).max() < 1e-8
    cells = np.argsort(experiment.order)
    residual = model.steady.residual(hanford_reference["probe_y"][cells], hanford_reference["probe_head"][cells])
    assert np.abs(residual - hanford_reference["probe_residual"][cells]).max() < 1e-8


@pytest.mark.parametrize("case", ["high", "low"])
def test_kriged_means_and_eigenvalues(posed, hanford_reference, case):
    experiment, problem = posed[case]
    assert np.allclose(problem.parameter.mean[experiment.order], hanford_reference[f"kriged_{case}"], rtol=1e-3, atol=0)
    assert np.allclose(problem.parameter.eigenvalues, hanford_reference[f"eigenvalues_{case}"], rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    "case, variance, error",
    [
        ("high", 1e-1, pytest.approx(0.108, abs=0.002)),
        ("high", 1e-2, pytest.approx(0.101, abs=0.002)),
        ("low", 1.0, pytest.approx(0.00766, rel=0.05)),
        ("low", 1e-1, pytest.approx(0.00665, rel=0.05)),
        ("low", 1e-2, pytest.approx(0.00572, rel=0.05)),
    ],
)
def test_map_errors(posed, case, variance, error):
    experiment, problem = posed[case]
    estimate = rp.find_map(problem.with_variance(variance))
    assert experiment.score(problem.at(estimate.coefficients).y).relative_l2 == error


@pytest.mark.parametrize("case", [slow("high"), "low"])
def test_pyadjoint_gives_the_same_samples(site, posed, case):
    problem = posed[case][1]
    taped = rp.Problem(site.model(derivatives="pyadjoint"), problem.parameter, problem.state, 1e-2)
    estimate = rp.find_map(problem)
    ours, theirs = (each.at(estimate.coefficients).jacobian for each in (problem, taped))
    assert all(abs(a - b).max() < 1e-10 * abs(a).max() for a, b in zip(ours, theirs, strict=True))
    losses = [rp.sample(each, estimate, 2).draws.stats["loss"] for each in (problem, taped)]
    assert np.allclose(*losses, rtol=0, atol=0.02)


@pytest.mark.parametrize("resolution, cells, wells", [("4x", 5900, 408), ("16x", 23600, 459)])
def test_finer_meshes_hold_the_same_site(site, hanford_data, resolution, cells, wells):
    fine = Hanford.read(hanford_data, resolution)
    assert (len(fine.truth()), len(fine.head_cells()), len(fine.parameter_cells())) == (cells, wells, 100)
    assert fine.aquifer.grid.areas.sum() == pytest.approx(site.aquifer.grid.areas.sum(), rel=1e-3)


def test_missing_and_truncated_files_are_named(hanford_data, tmp_path):
    with pytest.raises(rp.InputError, match="geom_1x.mat is missing"):
        Hanford.read(tmp_path)
    for name in ("geom/geom_1x.mat", "bc/bc_1x.mat", "yobs/yobs_100_1x.npy", "yobs/Y_smooth.out"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copyfile(hanford_data / name, tmp_path / name)
    site = Hanford.read(tmp_path)
    for name, read in (
        ("yobs/yobs_100_1x.npy", site.parameter_cells),
        ("yobs/Y_smooth.out", lambda: site.truth("low")),
        ("geom/geom_1x.mat", lambda: Hanford.read(tmp_path)),
    ):
        (tmp_path / name).write_bytes((hanford_data / name).read_bytes()[:3000])
        with pytest.raises(rp.InputError, match=f"{name}.*truncated"):
            read()


@pytest.mark.slow
def test_the_demo_on_two_ranks_gives_the_serial_samples(hanford_data, hanford_reference, posed, tmp_path):
    done = run("demos/hanford.py", "--data", hanford_data, "--case", "low", "--samples", 50, "--out", tmp_path, ranks=2)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["format"], summary["samples"], summary["failed"]) == (4, 50, 0)
    assert set(summary["seconds"]) == {"prior", "map", "sampling"} and done.stdout.count("posterior mean:") == 1
    table = np.genfromtxt(tmp_path / "fields.csv", delimiter=",", names=True)
    assert np.allclose(np.column_stack([table["x"], table["y"]]), hanford_reference["centroids"], atol=1e-12)
    experiment, problem = posed["low"]
    serial = rp.sample(problem, rp.find_map(problem), 50).parameter.values
    assert np.allclose(table["parameter_mean"], serial.mean[experiment.order], atol=1e-8)
    assert np.allclose(table["parameter_std"], serial.std[experiment.order], atol=1e-8)
    assert (tmp_path / "parameter.png").stat().st_size > 10_000


@pytest.mark.parametrize("method", ["rpickle", pytest.param("corrected", marks=pytest.mark.slow)])
def test_the_automatic_settings_beat_the_papers_and_fit_the_heads(site, model, method):
    experiment = site.experiment(model, "high")
    posterior = rp.invert(model, experiment.parameter_data, experiment.state_data, samples=30, method=method)
    score = experiment.score_posterior(posterior)
    assert score.relative_l2 < 0.079 and 0.92 < score.coverage < 0.98
    assert posterior.diagnostics.figures["forward_misfit"] < 0.03 and not posterior.failed


@pytest.mark.slow
def test_restarts_leave_the_local_minimum_that_continuation_finds(site, model):
    """With 200 y values, continuation alone ends at an error of 0.090."""
    experiment = site.experiment(model, "high", 200)
    problem = rp.pose(model, experiment.parameter_data, experiment.state_data, settings=paper_settings("high", 1e-4))
    error = experiment.score(problem.at(rp.find_map(problem).coefficients).y).relative_l2
    assert error == pytest.approx(0.0792, abs=0.003)
