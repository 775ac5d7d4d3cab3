"""The demos at a small size. The bound on each one's error is a little over what it reaches at that size."""

import json
import runpy
import sys

import pyadjoint
import pytest
from numpy.linalg import norm
from problems import ROOT, slow


@pytest.fixture
def demo(tmp_path, monkeypatch):
    def run(name, *flags):
        monkeypatch.syspath_prepend(ROOT / "demos")
        monkeypatch.setattr(sys, "argv", [name, *map(str, flags), "--out", str(tmp_path)])
        with pyadjoint.stop_annotating(), pyadjoint.set_working_tape():
            return runpy.run_path(str(ROOT / "demos" / f"{name}.py"))

    return run


@pytest.mark.parametrize(
    "name, size, share_of_kriging",
    [
        ("heat", 6, 0.60),
        slow("elasticity", 8, 0.56),
        slow("darcy_3d", 4, 0.54),
        slow("transient", 7, 0.75),
        slow("taped", 16, 0.34),
    ],
)
@pytest.mark.usefixtures("plain_samples")
def test_each_demo_beats_kriging(demo, name, size, share_of_kriging, tmp_path):
    demo(name, "--size", size, "--samples", 16)
    summary = json.loads((tmp_path / "summary.json").read_text())
    ours, kriging = summary["metrics"]["posterior"], summary["metrics"]["kriging"]
    assert ours["relative_l2"] < share_of_kriging * kriging["relative_l2"]
    assert summary["failed"] == 0 and ours["coverage"] > 0.8


@pytest.mark.parametrize(
    "name, size, samples, share_of_spread",
    [
        slow("ice_shelf", 12, 12, 0.84),
        slow("stokes", 5, 12, 0.57),
        slow("pumping_tests", 6, 12, 0.60),
        ("plume", 10, 40, 0.17),
    ],
)
@pytest.mark.usefixtures("plain_samples")
def test_the_other_demos_learn_their_field(demo, name, size, samples, share_of_spread, tmp_path):
    names = demo(name, "--size", size, "--samples", samples)
    truth = next(names[key] for key in ("y", "log_T", "c_old") if key in names)
    field = names["posterior"][truth]
    exact = field.space.gather(truth)
    assert (field.values.mean - exact).std() < share_of_spread * exact.std() and field.score(truth).coverage > 0.8
    assert not names["posterior"].failed and (tmp_path / f"{field.name}.png").is_file()


@pytest.mark.slow
def test_the_facies_are_found_better_than_by_their_prior(demo, tmp_path):
    names = demo("facies", "--size", 8, "--samples", 16)
    ours, of_prior = (norm(each - names["is_sand"]) for each in (names["probability"], names["SAND_SHARE"]))
    assert ours < 0.8 * of_prior and not names["is_detected"].all() and (tmp_path / "facies.png").is_file()


@pytest.mark.slow
@pytest.mark.usefixtures("plain_samples")
def test_the_hanford_inflow_is_found(demo, hanford_data):
    factor = demo("hanford_inflow", "--data", hanford_data, "--samples", 12)["posterior"]["inflow_factor"]
    assert abs(float(factor.mean) - 1.5) < 3 * float(factor.std) < 0.9


@pytest.mark.slow
@pytest.mark.usefixtures("plain_samples")
def test_the_hanford_tutorial_gives_the_papers_error_and_then_a_smaller_one(demo, hanford_data):
    names = demo("hanford_tutorial", "--data", hanford_data, "--samples", 2)
    truth = names["model"].parameter_space.gather(names["y"])
    paper, default = (norm(names[key].parameter.values.map - truth) / norm(truth) for key in ("paper", "default"))
    assert paper == pytest.approx(0.101, abs=0.003) and default < 0.079
