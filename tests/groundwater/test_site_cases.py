"""The right result of each site in fixtures/sites."""

import re
import subprocess
import sys

import numpy as np
import pytest
from problems import environment
from sites import columns, command, edit, stored

from rpickle_fd.groundwater.site.site import read_site

JARGON = re.compile(r"(?i)\b(state|parameters?|residual|solver?s?|modes|ensemble)\b|DIVERGED|Traceback")


def truth(x, y):
    return np.log(200) + 0.8 * np.sin(x / 350 + 0.5) * np.cos(y / 300) + 0.5 * np.sin((x + 1.3 * y) / 520)


@pytest.fixture
def plain(tmp_path):
    return read_site(stored("plain", tmp_path / "plain"))


@pytest.mark.parametrize(
    "name", ["partitioned", "element_data", "format_spelling", "same_name", "stale_dimension", "hash_names"]
)
def test_other_files_of_the_same_site(tmp_path, plain, name):
    site = read_site(stored(name, tmp_path))

    def facts(site):
        grid = site.aquifer.grid
        ends = [np.sort(grid.points[each.edges].reshape(-1, 2), axis=0) for each in site.boundaries]
        return np.sort(grid.centroids, axis=0), *ends, site.wells.points, site.heads.values, site.logs.values

    assert len(site.wells.names) == 24 and not site.notices.warnings
    assert all(np.allclose(a, b, equal_nan=True) for a, b in zip(facts(site), facts(plain), strict=True))


@pytest.mark.parametrize(
    "name, status, pattern",
    [
        ("plain", 0, "The site is valid. It"),
        ("overlap", 2, r"cells overlap around \((8|9|10|11)\d\d"),
        ("slit", 0, r"16 edges between \(1000, 0\) and \(1000, 1000\) coincide"),
        ("formulas", 2, r"row \d+, well W\d+: transmissivity is the formula in cell E\d+"),
        (
            "depth_to_water",
            2,
            "cannot come from these boundaries.*causes:\n  - the table has depths.*datums.*tags.*units",
        ),
        ("swapped_heads", 2, "cannot come from these boundaries.*causes:\n  - the tags of two boundaries"),
        ("transect", 0, "nothing was tested off that line"),
        ("degrees", 2, "look like degrees of longitude and latitude"),
        ("saveall22", 2, "Mesh.SaveAll = 1 does that"),
        ("conductivity", 2, "'hydraulic conductivity' is ignored: to use it, give the aquifer's thickness"),
    ],
)
def test_what_check_says(tmp_path, capsys, name, status, pattern):
    done = command(capsys, "check", stored(name, tmp_path))
    assert done.status == status and re.search(pattern, done.text, re.DOTALL) and not JARGON.search(done.text)


@pytest.mark.parametrize(
    "scale, shift, top, status, pattern",
    [
        (1 / 0.3048, 0, "", 2, "causes:\n  - the units of length"),
        (1, 30, "", 2, r"causes:\n  - the wells and the boundaries have different datums: .* \+30"),
        (1, -100, "recharge = 1e-4", 2, "causes:\n  - the wells and the boundaries have different datums"),
        (1, 0, "recharge = 0.2", 2, "causes:\n  - the units of time"),
        (1, 2, "", 0, r"\d of 24 heads are outside the 100 to 110"),
        (1, 2, "recharge = 1e-3", 0, "The site is valid. It"),
    ],
)
def test_other_heads_that_cannot_be(tmp_path, capsys, scale, shift, top, status, pattern):
    path = stored("plain", tmp_path)
    edit(path, "samples", f"{top}\nsamples")
    header, *rows = (line.split(",") for line in (tmp_path / "wells.csv").read_text().splitlines())
    rows = [[*row[:3], str(scale * float(row[3]) + shift), row[4]] for row in rows]
    (tmp_path / "wells.csv").write_text("\n".join(map(",".join, [header, *rows])))
    done = command(capsys, "check", path)
    assert done.status == status and re.search(pattern, done.text)


def test_run_refuses_impossible_heads_before_it_writes(tmp_path, capsys):
    done = command(capsys, "run", stored("swapped_heads", tmp_path), "--out", tmp_path / "out")
    assert done.status == 2 and "--force" in done.text and not (tmp_path / "out").exists()


def test_an_error_in_percent(tmp_path):
    logs = read_site(stored("error_percent", tmp_path)).logs
    assert np.allclose(logs.errors[logs.rows], 0.1, rtol=0.01)


def test_conductivity_with_a_thickness(tmp_path, plain):
    for name, expected in (("conductivity", plain.logs.values), ("plain", plain.logs.values - np.log(20))):
        path = stored(name, tmp_path / f"{name}-20")
        edit(path, "samples", "thickness = 20\nsamples")
        site = read_site(path)
        assert site.field == "conductivity" and np.allclose(site.logs.values, expected, equal_nan=True)
        assert np.allclose(site.logs.errors, 0.1)


def test_a_curve_in_two_groups(tmp_path, capsys):
    done = command(capsys, "run", stored("two_groups", tmp_path), "--out", tmp_path / "out")
    fields = columns(tmp_path / "out" / "fields.csv")
    error = fields["parameter_mean"] - truth(fields["x"], fields["y"])
    assert done.status == 0 and np.sqrt(np.mean(error**2)) < 0.1


def test_a_river_inside(tmp_path, capsys):
    done = command(capsys, "run", stored("river_inside", tmp_path), "--out", tmp_path / "out", "--samples", 5)
    budget = columns(tmp_path / "out" / "budget.csv")
    west, east, river = budget["inflow_mean"]
    assert done.status == 0 and budget["name"].tolist() == ["west", "east", "river"]
    assert west > 0 > max(east, river) and abs(west + east + river) < 1e-6 * west and not JARGON.search(done.text)


def test_predictive_deviations_cover_heads_that_were_held_back(tmp_path, capsys):
    path, held = stored("scatter", tmp_path), columns(tmp_path / "held_back.csv")
    assert command(capsys, "run", path, "--out", tmp_path / "out").status == 0
    wells = columns(tmp_path / "out" / "wells.csv")
    rows = np.isin(wells["name"], held["name"])
    assert rows.sum() == 40 and np.isnan(wells["head_measured"][rows]).all()
    scores = (held["head"] - wells["head_predicted"][rows]) / wells["head_predictive_std"][rows]
    assert np.sum(np.abs(scores) <= 2) >= 36 and scores.std() > 0.6


@pytest.mark.slow
def test_a_locale_that_knows_only_ascii(tmp_path):
    path = stored("ascii_locale", tmp_path / "Brünn")
    path.with_name("wells.csv").rename(path.with_name("Brünn.csv"))
    edit(path, "wells.csv", "Brünn.csv")
    done = subprocess.run(
        [sys.executable, "-m", "rpickle_fd", "run", path, "--out", tmp_path / "out", "--samples", "3"],
        env=environment() | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"},
        capture_output=True,
    )
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert done.returncode == 0 and b"Traceback" not in done.stderr
    assert all(name in page for name in ("Doë 瑚", "rivière", "Brünn/site.toml"))
