"""Sites and the command."""

import csv
import json
import re
import shutil

import meshio
import numpy as np
import openpyxl
import pytest
from problems import run
from sites import DATA, edit, read_aquifer

from rpickle_fd import cli
from rpickle_fd.forward.spaces.cells import cell_operator
from rpickle_fd.runtime import memory


@pytest.fixture
def site(tmp_path):
    cli.main(["example", str(tmp_path)])
    return tmp_path / "site.toml"


def strip(folder, mesh, text):
    """A site on a 1000 by 400 rectangle in map coordinates, with boundaries west, east and sides."""
    shutil.copy(DATA / mesh, folder)
    (folder / "strip.toml").write_text(f'mesh = "{mesh}"\n{text}\n[wells]\nfile = "wells.csv"\n')
    return folder / "strip.toml"


def heads(path, transmissivity):
    aquifer = read_aquifer(path)
    model = aquifer.model()
    solution = model.solve(np.full(model.parameter_space.size, np.log(transmissivity)))
    return aquifer.grid.centroids - [500_000, 5_000_000], cell_operator(model.state_space) @ solution


@pytest.mark.parametrize("mesh", ["triangles-2.2.msh", "triangles-4.1.msh", "quadrilaterals-4.1-binary.msh"])
def test_flow_matches_closed_forms(tmp_path, mesh):
    boundaries = '[[boundary]]\ntag = "West"\ninflow = 0.5\n[[boundary]]\ntag = 2\nhead = 10.0'
    points, solution = heads(strip(tmp_path, mesh, f"recharge = 1e-3\n{boundaries}"), 100.0)
    x = points[:, 0]
    assert np.allclose(solution, 10 + (0.5 * (1000 - x) + 0.5e-3 * (1000**2 - x**2)) / 100, atol=0.02)

    slope = '[[boundary]]\ntag = "{}"\nhead = [[{x}, 5000000, 10], [{x}, 5000400, 14]]\n'
    across = slope.format("west", x=500_000) + slope.format("east", x=501_000) + slope.format("sides", x=500_500)
    points, solution = heads(strip(tmp_path, mesh, across), 100.0)
    assert np.allclose(solution, 10 + points[:, 1] / 100, atol=1e-8)

    pumped = '[[boundary]]\ntag = "east"\nhead = 10.0\n[[pumping]]\nx = 500110\ny = 5000210\nrate = 200'
    points, solution = heads(strip(tmp_path, mesh, pumped), 100.0)
    far = points[:, 0] > 600
    assert np.allclose(solution[far], 10 - 200 / 400 / 100 * (1000 - points[far, 0]), atol=0.01)


@pytest.mark.parametrize(
    "name, old, new, message",
    [
        ("site.toml", "samples", "sampels", "unknown key 'sampels': did you mean 'samples'?"),
        ("site.toml", "head_error", "seed", "belongs at the top"),
        ("site.toml", "samples = 300", 'samples = "many"', "samples must be a whole number"),
        (
            "site.toml",
            '"river"',
            '"rivr"',
            "no such boundary; it has 1 (river), 2 (upland), 3 (rock); did you mean 'river'?",
        ),
        ("site.toml", '"upland"', "1", "shares edges"),
        ("site.toml", "head = [", "inflow = 1 # [", "no head boundary"),
        ("site.toml", "rate = 600", "rate = 600\n[settings]\nparameter_modes = 9000", "more modes than exist"),
        ("site.toml", "x = 514211", "x = 1", "pumping well town supply: (1, 5143949) is outside"),
        ("site.toml", '"wells.csv"', '"well.csv"', "well.csv: no such file"),
        ("site.toml", '"aquifer.msh"', "“aquifer.msh”", "straight quotes"),
        ("wells.csv", "512927,5143695", "5143695,512927", "row 2, well W01: (5143695, 512927) is outside the mesh"),
        ("wells.csv", "name,x,y", "name,y,x", "swapped"),
        ("wells.csv", "512927,5143695", "-119.5,46.4", "degrees"),
        ("wells.csv", "512927,5143695", "513400,5144400", "in a hole"),
        ("aquifer.msh", "$EndElements\n", "", "truncated"),
        ("aquifer.msh", "2.2 0 8", "4.0 0 8", "version 2.2 or 4.1"),
    ],
)
def test_faults_end_with_status_2_and_their_cause(site, capsys, name, old, new, message):
    edit(site.parent / name, old, new)
    with pytest.raises(SystemExit) as stop:
        cli.main(["check", str(site)])
    error = capsys.readouterr().err
    assert stop.value.code == 2 and message in error and name in error.replace("well.csv", "site.toml")


def test_a_machine_that_is_too_small_is_refused(site, monkeypatch, capsys):
    monkeypatch.setattr(memory, "machine_bytes", lambda: 1e8)
    with pytest.raises(SystemExit):
        cli.main(["run", str(site), "--out", str(site.parent / "out")])
    assert memory.LIMIT_VARIABLE in capsys.readouterr().err and not (site.parent / "out").exists()
    monkeypatch.setenv(memory.LIMIT_VARIABLE, "inf")
    cli.main(["check", str(site)])


def test_check_draws_the_site_and_warns_of_skewed_cells(site, capsys):
    cli.main(["check", str(site)])
    assert "Estimate for 300 samples" in capsys.readouterr().out and (site.parent / "site-check.png").exists()
    mesh = meshio.gmsh.read(site.parent / "aquifer.msh")
    mesh.points[100, :2] += 75
    meshio.gmsh.write(site.parent / "aquifer.msh", mesh, "2.2", binary=False)
    with pytest.warns(UserWarning, match="skewed"):
        cli.main(["check", str(site)])


def test_the_example_does_not_overwrite_edits(site):
    edit(site, "300", "301")
    with pytest.raises(SystemExit):
        cli.main(["example", str(site.parent)])
    assert "301" in site.read_text()


def test_the_example_is_what_its_generator_writes(tmp_path):
    run("meshes/make_aquifer.py", "--out", tmp_path)
    assert all(path.read_text() == (tmp_path / path.name).read_text() for path in cli.EXAMPLE.iterdir())


@pytest.mark.slow
def test_a_whole_run_on_two_ranks(site):
    names, out = ["<script>alert(1)</script>", "=1+1", "007", "$x^{$"], site.parent / "out"
    for number, name in enumerate(names, 1):
        edit(site.parent / "wells.csv", f"W0{number}", name)
    done = run("-m", "rpickle_fd", "run", site, "--out", out, "--samples", 60, ranks=2, cwd=site.parent)
    assert done.stdout.count("The correction moved") == 1 and "WARNING" not in done.stdout + done.stderr
    table, truth = np.genfromtxt(out / "fields.csv", delimiter=",", names=True), np.loadtxt(site.parent / "truth.txt")
    assert np.mean(np.abs(table["parameter_mean"] - truth) < 2 * table["parameter_std"]) > 0.88
    assert np.corrcoef(table["parameter_mean"], truth)[0, 1] > 0.85
    assert np.allclose(meshio.read(out / "fields.vtu").cell_data["parameter_std"][0], table["parameter_std"])
    wells = list(csv.DictReader((out / "wells.csv").read_text().splitlines()))
    assert (
        wells[1]["name"] == "'=1+1"
        and max(abs(float(w["head_predicted"]) - float(w["head_measured"])) for w in wells[4:]) < 0.08
    )
    cells = [row[0] for row in openpyxl.load_workbook(out / "wells.xlsx").active.iter_rows(2, 5)]
    assert [(cell.value, cell.data_type) for cell in cells] == [(name, "s") for name in names]
    page = (out / "report.html").read_text()
    text, images = re.subn(r'src="data:image/png;base64,[\w+/=]+"', "", page)
    assert images >= 5 and "&lt;script&gt;" in text
    assert not re.search(r"<script|https?:|src=|href=\"[^#]|url\(|@import", text)
    assert json.loads((out / "summary.json").read_text())["ranks"] == 2

    edit(site.parent / "wells.csv", "100.99", "101.00")
    refused = run("-m", "rpickle_fd", "run", site, "--out", out, ranks=2, status=2)
    assert (
        refused.stderr.count("error: ") == 1 and "the head data" in refused.stderr and "Traceback" not in refused.stderr
    )


def test_a_whole_run_on_triangles(tmp_path):
    path = strip(
        tmp_path, "triangles-4.1.msh", "[[boundary]]\ntag = 1\ninflow = 0.5\n[[boundary]]\ntag = 2\nhead = 10.0"
    )
    points = np.random.default_rng(0).random((15, 2)) * [1000, 400]
    rows = [
        f"W{k},{500_000 + x},{5_000_000 + y},{10 + (1000 - x) / 200},{'100' * (k < 4)}"
        for k, (x, y) in enumerate(points)
    ]
    (tmp_path / "wells.csv").write_text("\n".join(["name,x,y,head,transmissivity", *rows]))
    cli.main(["run", str(path), "--out", str(tmp_path / "out"), "--samples", "20"])
    table = np.genfromtxt(tmp_path / "out" / "fields.csv", delimiter=",", names=True)
    assert np.allclose(table["parameter_mean"], np.log(100), atol=0.1)
    assert np.allclose(table["state_mean"], 10 + (501_000 - table["x"]) / 200, atol=0.05)
