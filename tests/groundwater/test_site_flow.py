"""The kinds of boundary, zone and aquifer against closed forms, on a strip where the flow runs along x."""

import firedrake as fd
import numpy as np
import pytest
from problems import slow
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from sites import DATA, LENGTH, MIDDLE, WIDTH, boundary, read_aquifer, section, strip, write_mesh

import rpickle_fd as rp
from rpickle_fd.groundwater.flow import FlowEquation

L, A, T, K = LENGTH, MIDDLE, 100.0, 5.0
WEST, EAST = boundary("west", head=20), boundary("east", head=10)
both_kinds = pytest.mark.parametrize("kind", ["triangles", slow("quadrilaterals")])


def solved(flow, stresses, value):
    """The positions along x, the heads there, and each stress's inflow per unit width."""
    model = flow.model()
    heads = model.solve(np.r_[np.full(len(flow.grid.cells), np.log(value)), [*map(float, flow.scalars.values())]])
    flow.y.assign(np.log(value))
    model.state_space.scatter(heads, flow.u)
    forms = {stress.name: flow.discharge(stress) for stress in stresses}
    inflows = {name: (f if isinstance(f, float) else fd.assemble(f)) / WIDTH for name, f in forms.items()}
    assert abs(sum(inflows.values())) < 1e-7
    return model.state_space.points[:, 0], heads, inflows


def solve(tmp_path, kind, text, value=T):
    aquifer = read_aquifer(strip(tmp_path, kind, text))
    return solved(FlowEquation(aquifer), aquifer.stresses, value)


def kinked(x, west, middle, east):
    return np.interp(x, [0, A, L], [west, middle, east])


@both_kinds
def test_a_fixed_head_inside(tmp_path, kind):
    x, heads, inflows = solve(tmp_path, kind, WEST + EAST + boundary("middle", head=12))
    assert np.allclose(heads, kinked(x, 20, 12, 10), atol=1e-9)
    assert inflows == pytest.approx(
        {"west": T * 8 / A, "east": -T * 2 / (L - A), "middle": T * 2 / (L - A) - T * 8 / A}
    )


@both_kinds
def test_an_inflow_inside(tmp_path, kind):
    x, heads, inflows = solve(tmp_path, kind, EAST + boundary("middle", inflow=0.5))
    assert np.allclose(heads, kinked(x, 13, 13, 10), atol=1e-9) and inflows["east"] == pytest.approx(-0.5)


@both_kinds
@pytest.mark.parametrize(
    "stage, bottom, regime",
    [(13, None, "linked"), (19, 15, "linked"), (19, 18.5, "perched"), (13, 13, "linked"), (18, 18, "perched")],
    ids=["general head", "losing river", "perched river", "drain", "dry drain"],
)
def test_a_river_inside(tmp_path, kind, stage, bottom, regime):
    c, west, east = 0.3, T / A, T / (L - A)
    if regime == "linked":
        head = (20 * west + 10 * east + c * stage) / (west + east + c)
    else:
        head = (20 * west + 10 * east + c * (stage - bottom)) / (west + east)
    assert bottom is None or (head > bottom) == (regime == "linked")
    river = boundary("middle", head=stage, conductance=c, **({} if bottom is None else {"bottom": bottom}))
    x, heads, inflows = solve(tmp_path, kind, WEST + EAST + river)
    assert np.allclose(heads, kinked(x, 20, head, 10), atol=1e-8)
    assert inflows["middle"] == pytest.approx(c * (stage - max(head, bottom or 0)), abs=1e-9)


@both_kinds
def test_general_heads_on_the_edge_need_no_fixed_head(tmp_path, kind):
    text = boundary("west", head=20, conductance=0.2) + boundary("east", head=10, conductance=0.5)
    x, heads, inflows = solve(tmp_path, kind, text)
    q = 10 / (1 / 0.2 + L / T + 1 / 0.5)
    assert np.allclose(heads, 20 - q / 0.2 - q * x / T, atol=1e-9) and inflows == pytest.approx({"west": q, "east": -q})


@both_kinds
def test_recharge_by_zone_replaces_that_of_the_rest(tmp_path, kind):
    x, heads, inflows = solve(tmp_path, kind, "recharge = 2e-4\n" + section("zone", "left", recharge=1e-3) + EAST)
    right = np.maximum(x, A)
    drop = 8e-4 * A * (L - right) + 1e-4 * (L**2 - right**2) + 5e-4 * (A**2 - np.minimum(x, A) ** 2)
    assert np.allclose(heads, 10 + drop / T, atol=3e-3)
    assert inflows == pytest.approx({"recharge on left": 0.4, "recharge": 0.12, "east": -0.52})


@both_kinds
def test_conductivity_with_a_thickness_by_zone(tmp_path, kind):
    x, heads, inflows = solve(
        tmp_path, kind, "thickness = 20\n" + section("zone", "left", thickness=5) + WEST + EAST, K
    )
    q = 10 / (A / (5 * K) + (L - A) / (20 * K))
    assert np.allclose(heads, kinked(x, 20, 20 - q * A / (5 * K), 10), atol=1e-9) and inflows["west"] == pytest.approx(
        q
    )


@both_kinds
def test_dupuits_parabola(tmp_path, kind):
    x, heads, inflows = solve(tmp_path, kind, "base = 2\nrecharge = 1e-3\n" + WEST + EAST, K)
    assert np.allclose(heads, 2 + np.sqrt(18**2 - (18**2 - 8**2) * x / L + 1e-3 * x * (L - x) / K), atol=0.01)
    assert inflows["west"] == pytest.approx(K * (18**2 - 8**2) / (2 * L) - 1e-3 * L / 2, abs=1e-3)


@both_kinds
@pytest.mark.parametrize("conductance", [None, 0.2])
def test_a_river_in_an_unconfined_aquifer(tmp_path, kind, conductance):
    def gain(h):
        return K * (20**2 - h**2) / (2 * A) - K * (h**2 - 10**2) / (2 * (L - A))

    head = 12 if conductance is None else brentq(lambda h: gain(h) - conductance * (h - 12), 12, 20)
    river = boundary("middle", head=12, **({"conductance": conductance, "bottom": 11} if conductance else {}))
    x, heads, inflows = solve(tmp_path, kind, "base = 0\n" + WEST + EAST + river, K)
    assert np.allclose(heads, np.sqrt(kinked(x, 20**2, head**2, 10**2)), atol=2e-3)
    assert inflows["middle"] == pytest.approx(-gain(head), rel=2e-3)


@both_kinds
def test_an_aquifer_that_is_confined_where_it_is_full(tmp_path, kind):
    x, heads, _ = solve(tmp_path, kind, "base = 0\nthickness = 15\n" + WEST + EAST, K)
    potential = np.interp(x, [0, L], [15 * 20 - 15**2 / 2, 10**2 / 2])
    assert np.allclose(heads, np.where(potential > 15**2 / 2, potential / 15 + 7.5, np.sqrt(2 * potential)), atol=5e-3)


@both_kinds
def test_a_sloping_base(tmp_path, kind):
    text = "base = [[0, 0, 25], [0, 200, 25], [1000, 0, 0]]\n" + boundary("west", inflow=0.8) + EAST
    x, heads, _ = solve(tmp_path, kind, text, K)
    exact = solve_ivp(lambda x, h: -0.8 / (K * (h - 25 * (1 - x / L))), (L, 0), [10.0], dense_output=True, rtol=1e-9)
    assert np.allclose(heads, exact.sol(x)[0], atol=0.02)


@both_kinds
def test_pumping_that_dries_its_cell_still_has_a_steady_flow(tmp_path, kind):
    text = "base = 0\n" + WEST + EAST + "[[pumping]]\nx = 710\ny = 90\nrate = 460"
    x, heads, inflows = solve(tmp_path, kind, text, K)
    assert heads.min() < 0 and np.mean(heads < 0) < 0.1
    assert inflows["west"] == pytest.approx(K * (20**2 - 10**2) / (2 * L) + 460 / WIDTH * (1 - 710 / L), rel=0.03)


@both_kinds
def test_each_side_of_a_wall_keeps_its_own_head(tmp_path, kind):
    square = np.array([[0, 0], [100, 0], [100, WIDTH], [0, WIDTH]])
    points = np.vstack([square, square + [100, 0], [[50, 0], [50, WIDTH], [150, 0], [150, WIDTH]]])
    cells = np.array([[0, 8, 9, 3], [8, 1, 2, 9], [4, 10, 11, 7], [10, 5, 6, 11]])
    cells = np.vstack([cells[:, :3], cells[:, [0, 2, 3]]]) if kind == "triangles" else cells
    lines = {"west": [[0, 3]], "before": [[1, 2]], "behind": [[4, 7]], "east": [[5, 6]]}
    path = strip(tmp_path, kind, WEST + EAST + boundary("before", head=18) + boundary("behind", head=13))
    write_mesh(tmp_path / "strip.msh", points, cells, lines)
    aquifer = read_aquifer(path)
    inflows = solved(FlowEquation(aquifer), aquifer.stresses, T)[2]
    assert inflows == pytest.approx({"west": 2, "before": -2, "behind": 3, "east": -3})


@pytest.mark.parametrize("kind", [slow("triangles"), "quadrilaterals"])
@pytest.mark.usefixtures("plain_samples")
def test_any_value_can_be_a_scalar_function(tmp_path, kind):
    def text(recharge, inflow, stage, conductance, head, rate):
        lines = boundary("west", inflow=inflow) + boundary("middle", head=stage, conductance=conductance, bottom=17.5)
        return f"recharge = {recharge}\n{lines}{boundary('east', head=head)}[[pumping]]\nx = 710\ny = 90\nrate = {rate}"

    aquifer = read_aquifer(strip(tmp_path, kind, text(1e-4, 0.1, 18, 0.3, 10, 20)))
    west, middle, east, recharge, well = aquifer.stresses
    values = {(recharge, "rate"): 2e-4, (west, "inflow"): 0.2, (middle, "head"): 19, (middle, "conductance"): 0.1}
    values |= {(east, "head"): 11, (well, "rate"): 30}
    flow = FlowEquation(aquifer, variable=values)
    for (stress, key), value in values.items():
        flow.scalars[stress, key].assign(np.log(value) if key == "conductance" else value)
    _, heads, inflows = solved(flow, aquifer.stresses, T)
    _, expected, budget = solve(tmp_path, kind, text(*values.values()))
    assert np.allclose(heads, expected, atol=1e-8) and inflows == pytest.approx(budget)


def test_a_site_of_every_kind_of_entry_keeps_its_recorded_residual():
    model, recorded = read_aquifer(DATA / "released-site.toml").model(), np.load(DATA / "released-residuals.npz")
    y, u = (np.cos(np.arange(space.size)) for space in (model.parameter_space, model.state_space))
    assert np.allclose(model.steady.residual(y, u), recorded["triangles"], rtol=1e-9, atol=1e-9)
    assert np.allclose(model.initial_state[model.steady.fixed], recorded["triangles_fixed"], rtol=1e-13)


@pytest.mark.parametrize(
    "text, message",
    [
        (boundary("east", inflow=1, conductance=1) + WEST, "a conductance needs a head"),
        (boundary("east", head=9, bottom=8), "a bottom needs a conductance"),
        (boundary("east", head=9, conductance=1, bottom=10), "bottom is above its head"),
        (boundary("east", head=9, conductance=0), "conductance must be a positive number"),
        (boundary("east", stage=9), "did you mean 'head'"),
        (boundary("left", head=9), "'left' is a physical surface"),
        (WEST + EAST + section("zone", "lefft", recharge=1), "no such zone.*did you mean 'left'"),
        (WEST + EAST + 2 * section("zone", "left", recharge=1), "both give a recharge"),
        (WEST + EAST + section("zone", "left", thickness=1), "80 cells around .* are in no zone with a thickness"),
        ("thickness = -3\n" + WEST + EAST, "must be positive"),
        ("base = 15\n" + WEST + EAST, "'east', 10, is below the aquifer's base"),
        ("base = [[0, 0, 1], [1, 1, 1], [2, 2, 1]]\n" + WEST + EAST, "all on one line"),
        (boundary("east", head=9, conductance=1), "no water flows"),
        (WEST + EAST + '[units]\nlength = "furlong"', "length must be one of m, km"),
    ],
)
def test_what_cannot_be_meant_is_refused(tmp_path, text, message):
    with pytest.raises(rp.InputError, match=f"site.toml.*{message}"):
        read_aquifer(strip(tmp_path, "quadrilaterals", text))
