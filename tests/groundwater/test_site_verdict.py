"""Guessed means, and what the checks and the verdict say of them. Run with -s, the calibration prints its figures."""

import hashlib
import re
from dataclasses import asdict

import numpy as np
import pytest
from sites import about, columns, command, edit, forward, read_aquifer, stored

from rpickle_fd.groundwater.report.page import prior_table
from rpickle_fd.groundwater.site.site import read_site
from rpickle_fd.inference.hyperparameters import MaternHyperparameters

CLAY = "polygon = [[800, 0], [1200, 0], [1200, 1000], [800, 1000]]"


def append(path, text):
    path.write_text(f"{path.read_text()}\n{text}\n")
    return path


def synthetic(path, capsys, logs, tested, rng):
    """Fills the table from the field ``logs``, with tests where x is ``tested``. Returns the true inflow."""
    grid = read_aquifer(path).grid
    points = rng.uniform([20, 20], [1980, 980], (30, 2))
    np.savetxt(path.with_name("truth.txt"), logs(grid.centroids))
    np.savetxt(path.with_name("wells.csv"), points, delimiter=",", header="x,y", comments="")
    wells, budget = forward(capsys, path, path.with_name("truth.txt"), "--log")
    heads = wells["head_predicted"] + 0.02 * rng.standard_normal(30)
    tests = np.exp(logs(grid.centroids)[grid.containing(points)] + 0.1 * rng.standard_normal(30))
    rows = np.c_[points, heads, np.where(tested(points[:, 0]), tests, np.nan)]
    np.savetxt(path.with_name("wells.csv"), rows, delimiter=",", header="x,y,head,transmissivity", comments="")
    return budget["inflow"][0]


def inverted(capsys, path, samples=40):
    done = command(capsys, "run", path, "--out", path.parent / "out", "--samples", samples)
    assert done.status == 0, done.text
    return done.text, {name: column[0] for name, column in columns(path.parent / "out" / "budget.csv").items()}


def wavy(points):
    return 5.3 + 0.8 * np.sin(points[:, 0] / 350) * np.cos(points[:, 1] / 300)


def test_a_budget_from_heads_alone_rests_on_the_guess_and_holds_the_truth(tmp_path, capsys):
    path = append(stored("plain", tmp_path), "[settings]\nmean = 4.3\nvariance = 1")
    truth = synthetic(path, capsys, wavy, lambda x: x < 0, np.random.default_rng(0))
    said, west = inverted(capsys, path)
    assert west["inflow_low"] < truth < west["inflow_high"] and west["inflow_high"] > 15 * west["inflow_low"]
    assert "Use with care: the water budget rests on a guess" in said and "4.3 ± 1, a guess" in said
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "<td>mean in the aquifer</td><td>4.3 ± 1, a guess: a transmissivity of 74</td>" in page


@pytest.mark.slow
@pytest.mark.usefixtures("plain_samples")
def test_ten_budgets_from_heads_alone(tmp_path, capsys):
    """Each truth is a Matérn field about its own mean, and each guess is anywhere within its sd of that."""
    held = []
    for seed in range(10):
        rng, path = np.random.default_rng(seed), stored("plain", tmp_path / str(seed))
        centroids, mean = read_aquifer(path).grid.centroids, rng.uniform(2, 7)
        distances = np.linalg.norm(centroids[:, None] - centroids, axis=2) * np.sqrt(3) / rng.uniform(200, 800)
        logs = rng.multivariate_normal(np.full(len(centroids), mean), (1 + distances) * np.exp(-distances))
        append(path, f"[settings]\nmean = {about(mean + rng.uniform(-1, 1), 1)}\nvariance = 1")
        truth = synthetic(path, capsys, lambda _, logs=logs: logs, lambda x: x < 0, rng)
        said, west = inverted(capsys, path, 100)
        held.append(west["inflow_low"] < truth < west["inflow_high"])
        assert "rests on a guess" in said
    print(f"the budget's interval held the truth {sum(held)} times in 10")
    assert sum(held) >= 8


@pytest.mark.slow
def test_a_known_recharge_frees_the_budget_from_the_guess_and_may_refute_it(tmp_path, capsys):
    path = append(stored("plain", tmp_path), f"[settings]\nmean = {about(1, 1)}\nvariance = 0.2")
    edit(path, "samples", "recharge = 3e-3\nsamples")
    synthetic(path, capsys, wavy, lambda x: x < 0, np.random.default_rng(0))
    done = command(capsys, "run", path, "--out", tmp_path / "out", "--force")
    assert "rests on" not in done.text and re.search(
        r"moved the mean of ln transmissivity .* 1 ± 1 .* to 5\.", done.text
    )


@pytest.mark.slow
def test_each_zone_has_its_own_prior(tmp_path, capsys):
    """Only the sand is tested. The heads tell how much tighter the clay is."""
    path = append(stored("plain", tmp_path), f'[[zone]]\nname = "clay"\n{CLAY}\nmean = {about(3, 1.5)}')

    def logs(points):
        return np.where(np.abs(points[:, 0] - 1000) < 200, 1.6, 6.2) + 0.2 * np.sin(points[:, 1] / 200)

    truth = synthetic(path, capsys, logs, lambda x: np.abs(x - 1000) > 400, np.random.default_rng(1))
    said, west = inverted(capsys, path)
    assert west["inflow_low"] < truth < west["inflow_high"] < 1.7 * west["inflow_low"] and "rests on" not in said


@pytest.mark.slow
def test_a_wrong_guess_is_told_of_though_the_variance_would_hide_it(tmp_path, capsys):
    said, _ = inverted(capsys, append(stored("plain", tmp_path), f"[settings]\nmean = {about(2, 0.3)}"))
    assert re.search(r"moved the mean of ln transmissivity .* 2 ± 0.3 .* to 5\.", said) and "rests on" not in said


@pytest.mark.slow
def test_one_poor_test_does_not_free_the_budget_from_the_guess(tmp_path, capsys):
    path = append(stored("plain", tmp_path), "[settings]\nmean = 3\nvariance = 0.3")
    synthetic(path, capsys, wavy, lambda x: x == x[0], np.random.default_rng(0))
    edit(path, "log_transmissivity_error = 0.1", "log_transmissivity_error = 3")
    assert "the water budget rests on a guess" in inverted(capsys, path)[0]


def test_a_value_that_the_data_move_far_and_the_whole_report(tmp_path, capsys):
    edit(path := stored("plain", tmp_path), "samples", f"recharge = {about(2e-3, 4e-4)}\nsamples")
    edit(path, "[wells]", '[units]\nlength = "m"\ntime = "d"\n[wells]')
    said, _ = inverted(capsys, path, 20)
    assert re.search(r"moved the recharge from the 0.002 ± 0.0004 m/d that was given to .*, by [45]\.\d standard", said)

    page, wells = (
        (tmp_path / "out" / "report.html").read_text(encoding="utf-8"),
        columns(tmp_path / "out" / "wells.csv"),
    )
    errors = (wells["head_predicted"] - wells["head_measured"])[:24]
    rms = np.sqrt(np.mean(errors**2))
    fit = [
        24,
        errors.mean(),
        np.abs(errors).mean(),
        rms,
        100 * rms / np.ptp(wells["head_measured"][:24]),
    ]
    shown = re.findall(r"<td>([^<%]*)", re.search(r"head \(m\), fitted(.*)", page)[1])
    assert list(map(float, shown)) == [float(f"{each:.2g}") for each in fit]
    assert all(
        hashlib.sha256((tmp_path / name).read_bytes()).hexdigest() in page
        for name in ("site.toml", "mesh.msh", "wells.csv")
    )


def test_the_report_has_each_number_of_the_prior(tmp_path):
    chosen = MaternHyperparameters(1.5, 0.32, [650.0, 76.0], [[0.6, -0.8], [0.8, 0.6]], 5.1, 0.21, 0.43, 14.0)
    shown = prior_table(read_site(stored("plain", tmp_path)), asdict(chosen) | {"chosen_from_data": ["mean"]})
    numbers = [str(value).split(":")[0] for _, value, _ in shown[1:]]
    assert numbers == ["5.1", "0.21", "0.32", "1.5", "[650.0, 76.0]", "[37, 127]", "0.43", "14"]


@pytest.mark.parametrize(
    "text, guesses",
    [
        ("", []),
        ("[settings]\nmean = 5", [(5, 0)]),
        (f"[settings]\nmean = {about(5, 2)}", [(5, 2)]),
        (f"[[zone]]\n{CLAY}\nmean = 2\n[settings]\nmean = 5\nvariance = 4", [(2, 2), (5, 0)]),
    ],
)
def test_how_sure_a_mean_is(tmp_path, text, guesses):
    assert [(each.mean, each.sd) for each in read_site(append(stored("plain", tmp_path), text)).zone_priors] == guesses


PUMP = '[[pumping]]\nname = "PW"\nx = 1022\ny = 905\nrate = 1'
RIVER = "[[boundary]]\nline = [[100, 500], [1900, 500]]\nconductance = 1e-3\n"
RIVER += "head = [[100, 500, {}], [900, 500, {}], [1900, 500, {}]]"


@pytest.mark.parametrize(
    "text, rows, pattern",
    [
        (PUMP, "", 'well W01: its head is in or right beside pumping well PW.*leave_out = ."pumped"'),
        (PUMP, "PW,1060,890,105.3,", "well W01: its head is in .*well PW: its head is in"),
        (f"{PUMP}\nradius = 0.1", "", "allowed for at W01.*The site is valid. It"),
        ("", "deep,1023,905,103,", r'disagree: W01 \(105.46\), deep \(103\).*leave_out = ."nested"'),
        ("", "again,1022,905,105.5,", "The site is valid. It"),
        ("", "again,1022,905,,1600", r"transmissivity are at one place, but disagree: W01 \(159.8\) and again"),
        (RIVER.format(108, 109, 101), "", "runs uphill: from .* rises by (0.[89]|1 )"),
        (RIVER.format(108, 101, 102), "", "runs uphill"),
        (RIVER.format(101, 107, 108), "", "The site is valid. It"),
        (f"[[zone]]\n{CLAY}\nmean = 2", "", "say how sure its mean is"),
    ],
)
def test_what_check_names(tmp_path, capsys, text, rows, pattern):
    with open(append(stored("plain", tmp_path), text).with_name("wells.csv"), "a") as table:
        table.write(rows)
    assert re.search(pattern, command(capsys, "check", tmp_path / "site.toml").text, re.DOTALL)


def test_the_verdict_counts_the_wells_that_lost_their_weight(tmp_path, capsys):
    """A fifth of the wells are 1 to 2 m off. Every figure of the first screen is that of wells.csv."""
    rng = np.random.default_rng(1)
    points = rng.uniform([100, 100], [1900, 900], (50, 2))
    heads = 110 - points[:, 0] / 200 + rng.normal(0, 0.02, 50) + np.r_[np.linspace(1, 2, 10) * ([1, -1] * 5), [0] * 40]
    path = append(stored("plain", tmp_path), "[settings]\nmean = 5\nvariance = 0.5")
    np.savetxt(path.with_name("wells.csv"), np.c_[points, heads], delimiter=",", header="x (m),y,head", comments="")
    said, _ = inverted(capsys, path, 10)
    wells = columns(tmp_path / "out" / "wells.csv")
    errors = wells["head_held_out"] - wells["head_measured"]
    inside, rms = np.sum(np.abs(errors) <= 2 * wells["head_held_out_std"]), np.sqrt(np.mean(errors**2))
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert inside <= 40 and "has no column" not in page.split("Fit to the measurements")[0]
    for text in (said, page):
        assert set(re.findall(r"(\d+)% of held-out", text)) == {str(2 * inside)} and f"{inside} of 50 fell" in text
        assert (
            f"Heads are off by {rms:.2f} m" in text
            and "linearized flow model" not in text
            and "may be outliers" not in text
        )
        worst = r"the well in row 11 \(modelled (1.9|2.0) m too high; an outlier with probability 100%\)"
        assert re.search(f"lost their weight: {worst}", text)
