"""What a run of the command gives back, on a synthetic unconfined aquifer with a river inside."""

import io
import re
import shutil
from types import SimpleNamespace
from unittest.mock import MagicMock

import numpy as np
import openpyxl
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from problems import slow
from scipy.optimize import brentq
from sites import LENGTH, MIDDLE, WIDTH, boundary, columns, command, edit, stored, strip

from rpickle_fd import SolveError, cli
from rpickle_fd.groundwater.formatting import round_to_sd
from rpickle_fd.groundwater.inputs.units import SiteUnits
from rpickle_fd.groundwater.report.exports import as_csv, as_workbook
from rpickle_fd.groundwater.report.predictions import Predictions, predict_at_wells
from rpickle_fd.groundwater.report.samples import SampleQuantities, WaterBudget
from rpickle_fd.groundwater.report.terminology import reword_diagnostic, reword_diagnostics
from rpickle_fd.groundwater.report.verdict import judge_run
from rpickle_fd.groundwater.site.site import read_site

K, CONDUCTANCE = 5.0, 0.2


def gain(head):
    return K * (20**2 - head**2) / (2 * MIDDLE) - K * (head**2 - 10**2) / (2 * (LENGTH - MIDDLE))


RIVER_HEAD = brentq(lambda head: gain(head) - CONDUCTANCE * (head - 12), 12, 20)


def exact(x):
    return np.sqrt(np.interp(x, [0, MIDDLE, LENGTH], [20**2, RIVER_HEAD**2, 10**2]))


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("river"), np.random.default_rng(1)
    river = boundary("middle", head=12, conductance=CONDUCTANCE, bottom=11)
    ends = boundary("west", head=20) + boundary("east", head=10)
    path = strip(folder, "triangles", f'base = 0\n[units]\nlength = "m"\ntime = "d"\n{ends}{river}')
    rows = [
        f"W{k},{x},{y},{exact(x) + 0.01 * rng.normal()}," + f"{K * np.exp(0.1 * rng.normal()) / 86400},10" * (k < 10)
        for k, (x, y) in enumerate(rng.random((24, 2)) * [LENGTH, WIDTH])
    ]
    header = "name,x,y,head,conductivity (m/s),conductivity error (%)"
    (folder / "wells.csv").write_text("\n".join([header, *rows, "planned\uffff,700,100,,,"]), encoding="utf-8")
    cli.main(["run", str(path), "--out", str(folder / "out"), "--samples", "60"])
    return folder / "out"


def test_the_budget_holds_the_true_flows(out):
    budget = columns(out / "budget.csv")
    west = K * (20**2 - RIVER_HEAD**2) / (2 * MIDDLE)
    truth = WIDTH * np.array([west, gain(RIVER_HEAD) - west, -gain(RIVER_HEAD)])
    assert budget["name"].tolist() == ["west", "east", "middle"] and abs(budget["inflow_mean"].sum()) < 1e-4
    assert (np.abs(budget["inflow_mean"] - truth) < 3 * budget["inflow_std"]).all()
    assert (budget["inflow_std"] < 0.15 * np.abs(truth)).all()
    assert np.allclose(budget["inflow_high"] - budget["inflow_low"], 3.9 * budget["inflow_std"], rtol=0.3)


def test_a_row_with_only_a_position_is_predicted(out):
    wells = {name: values[-1] for name, values in columns(out / "wells.csv").items()}
    assert abs(wells["head_predicted"] - exact(700)) < 3 * wells["head_std"] < 0.2
    assert wells["head_predictive_std"] ** 2 >= wells["head_std"] ** 2 + 0.01**2 - 1e-12
    assert wells["transmissivity_predicted"] == pytest.approx(K * exact(700), rel=0.2)
    assert openpyxl.load_workbook(out / "wells.xlsx").active["A26"].value == "planned\ufffd"


def test_held_out_heads_are_predicted_less_closely_than_fitted_ones(out):
    wells = {name: values[:-1] for name, values in columns(out / "wells.csv").items()}
    fitted, held_out = (wells[name] - wells["head_measured"] for name in ("head_predicted", "head_held_out"))
    assert fitted.std() < held_out.std() < 0.2 and np.mean(np.abs(held_out) < 2 * wells["head_held_out_std"]) > 0.85
    assert (out / "held_out.png").exists()


def test_the_page_opens_with_its_verdict_and_speaks_of_the_aquifer(out):
    page = (out / "report.html").read_text(encoding="utf-8")
    text = re.sub("<[^>]*>", "", page.split("<body>")[1]).strip()
    assert text.startswith("The run passed its checks") and len(text.splitlines()[0]) < 120
    assert not re.search(r"(?i)\b(state|parameters?|residual|solver?s?|modes)\b", text)
    assert "net inflow (m³/d)" in text and "Head contours with flow directions" in page


@pytest.mark.parametrize("outliers", [True, slow(False)])
def test_a_head_with_a_wrong_datum_loses_its_weight_unless_it_is_believed(out, tmp_path, capsys, outliers):
    shutil.copytree(out.parent, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("out"))
    edit(tmp_path / "site.toml", "[wells]", f"[wells]\noutliers = {str(outliers).lower()}")
    head = (tmp_path / "wells.csv").read_text(encoding="utf-8").splitlines()[15].split(",")[3]
    edit(tmp_path / "wells.csv", head, str(float(head) + 3))
    said = command(capsys, "run", tmp_path / "site.toml", "--out", tmp_path / "out", "--samples", 10).text
    assert "W14" in said and ("write outliers = false under [wells]" in said) == outliers
    if outliers:
        wells = columns(tmp_path / "out" / "wells.csv")
        assert np.abs(wells["head_predicted"] - exact(wells["x"])).max() < 0.1 and "Use with care" in said


def test_held_out_predictions_find_their_wells(tmp_path):
    path = stored("plain", tmp_path)
    rows = ["A and B,100,100,109,200", "C,500,500,107,", "C,900,200,105,", "D,1500,700,102.03,", "E,1500,700,101.97,"]
    (tmp_path / "wells.csv").write_text("\n".join(["name,x,y,head,transmissivity", *rows]))
    field = SimpleNamespace(at=lambda points: SimpleNamespace(mean=np.zeros(5), std=np.full(5, 0.04)))
    record = {"names": ["C (row 4)", "D and E", "A and B"], "errors": [0.5, -1.0, 0.25], "deviations": [0.3] * 3}
    posterior = MagicMock(
        __getitem__=lambda self, name: field,
        settings={"state_scatter": [0.04], "parameter_scatter": 0.0},
        diagnostics=SimpleNamespace(figures={"held_out_state": record}),
    )
    heads, logs = predict_at_wells(read_site(path), posterior)
    assert np.allclose(heads.held_out, [108.75, np.nan, 104.5, 103, 103], equal_nan=True)
    assert np.allclose(heads.predictive_std, 0.06) and np.isnan(logs.held_out).all()


def judged(site, held_out_errors, misfit=0.02, failed=0, bias=0.0, warnings=()):
    """The verdict on a stand-in for a run, with these errors at the wells."""
    posterior = MagicMock(failed=range(failed), info={"remaining_bias": bias})
    posterior.__len__.return_value = 100
    posterior.diagnostics = SimpleNamespace(findings=[], warnings=list(warnings))
    measured, spread = site.heads.values, np.full(len(site.wells.cells), 0.1)
    none, sound = np.full(len(measured), np.nan), (*np.zeros((2, len(measured))), 0, 0)
    errors, bounds, held_out = site.heads.errors, site.heads.bounds, measured + held_out_errors
    heads = Predictions(measured, bounds, errors, measured + misfit, spread, spread, held_out, spread, *sound)
    logs = Predictions(none, bounds, none, none, spread, spread, none, none, *sound)
    samples = SampleQuantities(WaterBudget(site.aquifer.stresses, *np.ones((2, 100, 2))), *np.empty((4, 100, 0)))
    cells = dict.fromkeys(("state_mean", "state_std", "parameter_std"), np.ones(len(site.aquifer.grid.cells)))
    return judge_run(site, posterior, heads, logs, cells, samples)


@pytest.mark.parametrize(
    "missed, options, line",
    [
        (1, {"bias": 3.0}, "Do not rely on this run: the bias of its samples cannot be bounded"),
        (1, {}, r"The run passed its checks: 96%.* Heads are off by 0.051 m\."),
        (1, {"warnings": ["Odd."]}, "Use with care: 96%.*see 1 warning."),
        (None, {}, "Use with care: no measurement was held out"),
        (12, {}, "Do not rely on this run: only 50% of held-out heads"),
        (1, {"misfit": 3.0}, "Do not rely on this run: the model cannot reproduce the measured heads"),
        (1, {"failed": 20}, "Do not rely on this run: 20 of its samples"),
    ],
)
def test_the_verdict(tmp_path, missed, options, line):
    edit(path := stored("plain", tmp_path), "[wells]", '[units]\nlength = "m"\n[wells]')
    errors = np.nan if missed is None else 0.25 * (np.arange(24) < missed)
    assert re.match(line, judged(read_site(path), errors, **options).line)


@pytest.mark.parametrize("sign, lacking", [(1, "an outlet"), (-1, None)])
def test_the_lowest_wells_all_modelled_too_high_point_to_a_missing_outlet(tmp_path, sign, lacking):
    site = read_site(stored("plain", tmp_path))
    lowest = np.argsort(site.heads.values)[:4]
    verdict = judged(site, sign * 3.0 * np.isin(np.arange(24), lowest))
    assert all(site.wells.names[k] in verdict.actions[0] for k in lowest)
    assert (lacking or "Check the head and the position") in verdict.actions[0]
    assert any("Check the head" in action for action in verdict.actions) == (lacking is None)


def test_heads_above_the_ground_reach_the_verdict(tmp_path):
    """The heads of the stand-in for a run are 1 in every cell, and 0.02 above the measured ones at the wells."""
    edit(
        path := stored("plain", tmp_path), "samples", "land_surface = [[0, 0, 2], [2000, 0, -2], [0, 900, 2]]\nsamples"
    )
    verdict = judged(read_site(path), 0.0)
    assert verdict.grade == "doubtful" and "add the drain or spring" in verdict.actions[0]
    assert re.search(r"above the land surface in 7[456]% of the aquifer, by up to (2.9|3.0)", verdict.warnings[0])


@given(st.floats(1e-3, 1e9), st.floats(1e-4, 3))
def test_a_figure_has_only_the_digits_that_its_uncertainty_leaves(value, share):
    text = round_to_sd(value, share * value)
    assert "e" not in text and abs(float(text) - value) <= min(share, 1) * value
    assert len(text.replace(".", "").strip("0")) <= max(2.5 - np.log10(share), 1)


def test_findings_have_units_and_anisotropy_is_in_plan():
    texts = [
        "The fitted prior is anisotropic: the correlation length of parameter is 6.18e+03 along (-0.31, 0.95) and 812 "
        "along (0.95, 0.31).",
        "The state measurements have correlated errors with a standard deviation of 0.3 and a correlation length "
        "of 6e+02 in space, which were fitted.",
    ]
    anisotropy, shared = reword_diagnostics(texts, "transmissivity", SiteUnits("ft", "d"), {})
    assert anisotropy.startswith("In plan") and "6200 ft at 162° clockwise from the y axis, and 810 ft" in anisotropy
    assert "deviation of 0.30 ft and a correlation length of 600 ft" in shared


def test_force_goes_on_and_a_failure_is_told_in_plain_words(tmp_path, capsys, monkeypatch):
    def fail(*arguments, **options):
        raise SolveError("the forward solve failed: DIVERGED_LINEAR_SOLVE")

    monkeypatch.setattr("rpickle_fd.groundwater.command.run.invert", fail)
    done = command(capsys, "run", stored("swapped_heads", tmp_path), "--out", tmp_path / "out", "--force")
    assert "cannot come from" in done.warnings[0]
    assert done.status == 1 and "steady flow fits" in done.text and "DIVERGED" not in done.text


@pytest.mark.parametrize(
    "text, plain",
    [
        (
            "The forward solve failed for 2 of 20 sampled parameters. They were left out; solver_parameters help.",
            "The flow simulation failed for 2 of 20 sampled conductivity fields. They were left out.",
        ),
        (
            "The PDE has an error of variance σ_r² = 0.1, since the state measurements clearly call for one. Look for "
            "a missing source; residual_variance=0 rules it out.",
            "The heads call for water that the site file does not have, so unknown sources and sinks were allowed "
            "everywhere. The water budget leaves them out. Look for a missing source.",
        ),
        (
            "2 state measurement(s) conflict: State Farm (by +1.5); Newton 3 (by -2). Check their values.",
            "2 head measurement(s) conflict: State Farm (by +1.5); Newton 3 (by -2). Check their values.",
        ),
    ],
)
def test_findings_are_retold_for_a_modeller(text, plain):
    assert reword_diagnostic(text, "conductivity", {}) == plain


@given(st.text(st.characters(exclude_categories=()), min_size=1))
@example("a\uffff\ufffe\ud800\x0b\x00")
@example("#N/A")
@example("😀" * 20_000)
def test_any_name_gives_a_workbook_that_opens(name):
    table = {"name": np.array([name], dtype=object), "head": np.array([1.5])}
    cell, head = openpyxl.load_workbook(io.BytesIO(as_workbook(table))).active[2]
    assert head.value == 1.5 and as_csv(table).endswith(b",1.5\r\n") and len(cell.value.encode("utf-16-le")) < 2**16
    assert all(a == b for a, b in zip(cell.value, name, strict=False) if b.isprintable())
