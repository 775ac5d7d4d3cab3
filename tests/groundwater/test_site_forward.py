"""The forward run against closed forms: wells with a radius, leaky zones, recharge that varies, gross flows."""

import numpy as np
import pytest
import shapely
from problems import slow
from sites import (
    LENGTH,
    MIDDLE,
    WIDTH,
    about,
    boundary,
    columns,
    command,
    edit,
    forward,
    section,
    strip,
    write_features,
)

T, RATE, RADIUS, WELL = 100.0, 300.0, 0.15, np.array([611.0, 83.0])
ENDS = boundary("west", head=20) + boundary("east", head=20)
PUMP = f'[[pumping]]\nname = "PW"\nx = {WELL[0]}\ny = {WELL[1]}\nrate = {RATE}\nradius = {RADIUS}\n'
both_kinds = pytest.mark.parametrize("kind", ["triangles", slow("quadrilaterals")])


def with_wells(path, points, heads=None):
    heads = [""] * len(points) if heads is None else heads
    rows = [f"W{k},{x},{y},{head}" for k, ((x, y), head) in enumerate(zip(points, heads, strict=True))]
    path.with_name("wells.csv").write_text("\n".join(["name,x,y,head", *rows]))
    return path


def cone(points):
    """The drawdown times T of the well between the strip's two fixed heads, by images in its sides."""
    x, y = np.transpose(points)[..., None]
    images = np.add.outer(2 * WIDTH * np.arange(-40, 41), [WELL[1], -WELL[1]]).ravel()
    across = np.cosh(np.pi * (y - images) / LENGTH)
    ratios = (across - np.cos(np.pi * (x + WELL[0]) / LENGTH)) / (across - np.cos(np.pi * (x - WELL[0]) / LENGTH))
    return RATE / (4 * np.pi) * np.log(ratios).sum(axis=1)


def meshed(folder, kind, text):
    """The strip with a mesh of this kind, or as an outline with this cell size."""
    path = strip(folder, kind, text)
    if not isinstance(kind, str):
        write_features(folder / "strip.geojson", [shapely.box(0, 0, LENGTH, WIDTH)])
        edit(path, 'mesh = "strip.msh"', f'outline = "strip.geojson"\ncell_size = {kind}')
    return path


@pytest.mark.parametrize("kind", ["triangles", 60, 15, slow("quadrilaterals")])
def test_the_heads_in_and_beside_a_well_with_a_radius(tmp_path, capsys, kind):
    beside = WELL + [[0, 0], [2, 1], [-6, 5], [20, 0]]
    wells, _ = forward(capsys, with_wells(meshed(tmp_path, kind, ENDS + PUMP), beside), T)
    drawdowns = cone(beside + [[RADIUS, 0], [0, 0], [0, 0], [0, 0]]) / T
    print(f"{kind}: the drawdowns are off by {np.abs((20 - wells['head_predicted']) / drawdowns - 1).max():.2%}")
    assert np.allclose(20 - wells["head_predicted"], drawdowns, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("size", [150, 40])
@pytest.mark.parametrize("layer", ["", "thickness = 10", "base = 0", "base = 0\nthickness = 19"])
def test_a_well_on_an_island_has_thiems_head(tmp_path, capsys, size, layer):
    path = with_wells(meshed(tmp_path, size, layer + "\n" + boundary("outline", head=20) + PUMP), [WELL])
    write_features(tmp_path / "strip.geojson", [shapely.Point(WELL).buffer(1000, 64)])
    field = 10.0 if layer else T
    fall = RATE / (2 * np.pi * field) * np.log(1000 / RADIUS)
    heads = {"": 20 - fall, "thickness = 10": 20 - fall / 10, "base = 0": np.sqrt(400 - 2 * fall)}
    expected = heads.get(layer, np.sqrt(19**2 - 2 * (fall - 19)))
    assert 20 - forward(capsys, path, field)[0]["head_predicted"][0] == pytest.approx(20 - expected, rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("kind, layer", [("triangles", ""), ("quadrilaterals", ""), ("triangles", "base = 0")])
def test_the_heads_at_a_pumped_well_give_the_field_and_the_rate(tmp_path, capsys, kind, layer):
    """Two of them share a cell. A measured discharge tells the rate from the field.

    The water is taken from the middle of the well's cell, which changes that discharge by up to 4%.
    """
    field, points = (5.0 if layer else T), np.vstack([WELL + [[RADIUS, 0], [1, 1]], [[200, 75], [800, 125]]])
    heads = np.sqrt(400 - 2 * cone(points) / field) if layer else 20 - cone(points) / field
    gauged = boundary("west", head=20, discharge=about(-RATE * (1 - WELL[0] / LENGTH), 1)) + boundary("east", head=20)
    prior = f"[settings]\nmean = {about(np.log(field) - 1, 1)}\nvariance = 1e-4\nlength = 300\n"
    pump = PUMP.replace(f"rate = {RATE}", f"rate = {about(250, 100)}")
    path = with_wells(strip(tmp_path, kind, f"{layer}\n{gauged}{pump}{prior}"), np.vstack([WELL, points[1:]]), heads)
    edit(path, "head_error = 0.01", "head_error = 0.1")
    assert command(capsys, "run", path, "--out", tmp_path / "out", "--samples", 30).status == 0
    wells, values = (columns(tmp_path / "out" / name) for name in ("wells.csv", "values.csv"))
    assert wells["conductivity_predicted" if layer else "transmissivity_predicted"][0] == pytest.approx(field, rel=0.04)
    assert values["mean"][0] == pytest.approx(RATE, rel=0.05) and np.allclose(wells["head_predicted"], heads, atol=0.1)


@both_kinds
def test_a_leaky_zone_alone_holds_the_head(tmp_path, capsys, kind):
    """Water that enters in the west crosses the left zone, and leaks away in the right one."""
    x = np.array([110, 415, 595, 895])
    text = boundary("west", inflow=0.5) + section("zone", "right", head=10, leakance=1e-3)
    wells, budget = forward(capsys, with_wells(strip(tmp_path, kind, text), np.c_[x, np.full(4, 75)]), T)
    factor = np.sqrt(T / 1e-3)
    rise = 0.5 * factor / T * np.cosh((LENGTH - x.clip(MIDDLE)) / factor) / np.sinh((LENGTH - MIDDLE) / factor)
    assert np.allclose(wells["head_predicted"] - 10, rise + 0.5 * (MIDDLE - x).clip(0) / T, rtol=3e-3)
    assert budget["name"][1] == "leakage in right" and budget["inflow"] == pytest.approx([100, -100])


@pytest.mark.slow
def test_an_uncertain_leakance_and_recharge_are_found(tmp_path, capsys):
    x = np.linspace(50, 950, 10)
    zone = section("zone", "right", head=10, leakance=1e-3) + boundary("west", inflow=0.5)
    path = strip(tmp_path, "triangles", f"recharge = [[0, 0, 0], [1000, 0, 4e-4], [0, 200, 0]]\n{zone}")
    heads = forward(capsys, with_wells(path, np.c_[x, np.full(10, 75)]), T)[0]["head_predicted"]
    edit(with_wells(path, np.c_[x, np.full(10, 75)], heads), "leakance = 0.001", f"leakance = {about(5e-4, 5e-4)}")
    edit(path, "[[0, 0, 0], [1000, 0, 4e-4], [0, 200, 0]]", about("[[0, 0, 0], [1000, 0, 2e-4], [0, 200, 0]]", 1e-4))
    edit(path, "[wells]", f"[settings]\nmean = {np.log(T)}\nvariance = 1e-8\nlength = 300\n[wells]")
    assert command(capsys, "run", path, "--out", tmp_path / "out", "--samples", 30).status == 0
    values = columns(tmp_path / "out" / "values.csv")
    assert (np.abs(values["mean"] - [1e-3, 2e-4]) < values["std"]).all() and (values["std"] < values["mean"] / 5).all()


@both_kinds
def test_gross_flows_are_those_of_each_direction(tmp_path, capsys, kind):
    """Recharge changes its sign halfway along, and the line in the middle is crossed by far more than it takes."""
    text = "recharge = [[0, 0, 1e-3], [1000, 0, -1e-3], [0, 200, 1e-3]]\n" + boundary("west", head=20)
    path = strip(tmp_path, kind, text + boundary("east", head=10) + boundary("middle", head=16))
    _, budget = forward(capsys, with_wells(path, [[1, 1]]), T)
    assert np.allclose(budget["gross_inflow"] - budget["gross_outflow"], budget["inflow"])
    assert [budget[name][3] for name in ("gross_inflow", "gross_outflow")] == pytest.approx([50, 50], rel=0.01)
    assert budget["gross_inflow"][2] < 1e-6 and abs(budget["inflow"].sum()) < 1e-6


def test_a_field_may_be_given_in_each_way(tmp_path, capsys):
    """Two transmissivities in series."""
    path = with_wells(
        strip(tmp_path, "triangles", boundary("west", head=20) + boundary("east", head=10)), [[400, 9]], [12]
    )
    halves = [shapely.box(0, 0, LENGTH, WIDTH), shapely.box(0, 0, MIDDLE, WIDTH)]
    write_features(tmp_path / "units.shp", halves, T=[300, 50], porosity=[0.3, 0.1])
    (tmp_path / "field.asc").write_text("ncols 5\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 200\n50 50 300 300 300\n")
    forward(capsys, path, tmp_path / "field.asc")
    np.savetxt(tmp_path / "logs.txt", np.log(columns(tmp_path / "forward" / "fields.csv")["transmissivity"]))
    for name, *options in (["field.asc"], ["units.shp", "--attribute", "t"], ["logs.txt", "--log"]):
        wells, budget = forward(capsys, path, tmp_path / name, *options)
        assert budget["inflow"] == pytest.approx([WIDTH, -WIDTH]) and wells["head_residual"] == pytest.approx(
            0, abs=1e-8
        )


@pytest.mark.parametrize(
    "field, out, message",
    [("-3", "out", "Is it --log"), ("absent.tif", "out", "no such file"), ("5", ".", "would be overwritten")],
)
def test_what_the_forward_run_refuses(tmp_path, capsys, field, out, message):
    path = with_wells(strip(tmp_path, "triangles", ENDS + PUMP), [[1, 1]])
    done = command(capsys, "forward", path, f"--field={field}", "--out", tmp_path / out)
    assert done.status == 2 and message in done.text and "W0" in (tmp_path / "wells.csv").read_text()


def test_it_needs_no_wells(tmp_path, capsys):
    path = strip(tmp_path, "triangles", ENDS + PUMP)
    path.write_text(path.read_text().split("[wells]")[0])
    assert forward(capsys, path, T)[1]["inflow"][2] == -RATE
