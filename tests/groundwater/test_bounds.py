"""Readings that are only bounds, such as "<0.5" or a dry well, and errors of 0 among others."""

import re

import numpy as np
import openpyxl
import pyogrio
import pytest
from scipy.stats import norm
from sites import columns, command, edit, forward, read_table_of_wells, stored

import rpickle_fd as rp
from rpickle_fd.groundwater.inputs.notices import Notices
from rpickle_fd.groundwater.inputs.units import SiteUnits
from rpickle_fd.groundwater.report.misfits import missed_wells
from rpickle_fd.groundwater.report.predictions import predict_at_wells
from rpickle_fd.groundwater.site.site import read_site

NAN, FOOT = np.nan, 0.3048
DEPTHS = {"ground": "z", "depth": "dtw"}


def read(folder, content, **keys):
    (folder / "wells.csv").write_text(content, encoding="utf-8")
    return read_table_of_wells(folder / "wells.csv", units=SiteUnits("m", "d"), **keys)


def site_with(folder, *rows):
    """The plain site, whose heads fall from 110 at x = 0 to 100 at x = 2000, with more rows of wells."""
    path = stored("plain", folder)
    with open(folder / "wells.csv", "a", encoding="utf-8") as table:
        table.write("\n".join(rows))
    return path


def run(capsys, path, samples):
    done = command(capsys, "run", path, "--out", path.parent / "out", "--samples", samples)
    assert done.status == 0, done.text
    return done.text, columns(path.parent / "out" / "wells.csv")


def near(expected):
    return pytest.approx(np.array(expected, dtype=float), nan_ok=True)


@pytest.mark.parametrize("cell", ["Dry @ 106.5", "dry (<106.5)", "nearly dry", "dry?"])
def test_a_cell_that_says_more_than_dry_is_refused(tmp_path, cell):
    with pytest.raises(rp.InputError, match="write only the bound"):
        read(tmp_path, f"x,y,head,b\n1,2,{cell},101\n", columns={"bottom": "b"})


def test_a_qualifier_that_is_no_bound_is_named(tmp_path):
    wells = read(tmp_path, "x,y,head,qualifier\n1,2,7,E\n3,4,8,\n")
    assert wells.head == near([7, 8]) and any("qualifier E" in text for text in wells.notices.remarks)


@pytest.mark.parametrize(
    "content, named, bounds",
    [
        *(
            (f"x,y,head\n1,2,{cell}\n", {}, [NAN, 0.5])
            for cell in ("<0.5", "< 0.5", "≤0.5", "<=.5", "=< 5e-1", "＜0.5")
        ),
        *((f"x,y,head\n1,2,{cell}\n", {}, [-3, NAN]) for cell in (">-3", "≥ -3", ">= -3 m")),
        ("x;y;head\n1;2;<0,5\n", {}, [NAN, 0.5]),
        ("x,y,head (ft)\n1,2,>100\n", {}, [100 * FOOT, NAN]),
        *((f"x,y,head,qualifier\n1,2,7,{code}\n", {}, [NAN, 7]) for code in ("<", "U", "N.D.", "less than")),
        ("x,y,z,dtw\n1,2,100,>30\n", DEPTHS, [NAN, 70]),
        ("x,y,z,dtw,status\n1,2,100,<0,flowing\n", DEPTHS, [100, NAN]),
        ("x,y,z,dtw,flag\n1,2,100,30 ft,>\n", DEPTHS | {"qualifier": "flag"}, [NAN, 100 - 30 * FOOT]),
        ("x,y,head,b\n1,2,DRY,91\n", {"bottom": "b"}, [NAN, 91]),
        (
            "x,y,z,dtw,td (ft)\n1,2,100,Dry,30\n",
            DEPTHS | {"ground": "z (m)", "well_depth": "td"},
            [NAN, 100 - 30 * FOOT],
        ),
        ("x,y,z,dtw,td,lev_status_cd\n1,2,100,,30,D\n", DEPTHS | {"well_depth": "td"}, [NAN, 70]),
        ("x,y,head,date\n1,2,<5,1\n1,2,<5,1\n1,2,<7,2\n1,2,>2,3\n", {}, [2, 6]),
    ],
)
def test_a_bound_on_a_head(tmp_path, content, named, bounds):
    wells = read(tmp_path, content, columns=named)
    assert wells.bounds["head"] == near([bounds]) and np.isnan(wells.head).all() and not wells.notices.warnings


@pytest.mark.parametrize(
    "content, named, message",
    [
        (
            "name,x,y,head,Well depth\nA,1,2,dry,9\n",
            {},
            "(?s)well A: it is dry.*unless 'Well depth' gives.*well_depth =",
        ),
        ("name,x,y,head,b\nA,1,2,dry,-9999\n", {"bottom": "b"}, "well A: it is dry.*looks like a code"),
        ("x,y,head,b (m bgl)\n1,2,dry,9\n", {"bottom": "b"}, "name it as well_depth"),
        ("x,y,head,td\n1,2,dry,9\n", {"well_depth": "td"}, "a depth needs a ground"),
        ("x,y,head (ft),b\n1,2,dry,9\n", {"bottom": "b"}, "the head is in ft, but the bottom has no unit"),
        ("x,y,head,b\n1,2,not dry,9\n", {"bottom": "b"}, "'not dry', which is not a number"),
        ("x,y,head,transmissivity,qualifier\n1,2,3,4,<\n", {}, "may belong to its head or its transmissivity"),
        ("x,y,head,lev_status_cd\n1,2,3,2\n", {}, "above or below its level"),
        ("x,y,head,head_error\n1,2,3,<0.1\n", {}, "head_error is '<0.1', which is not a number"),
        ('x,y,head\n1,2,"<1,234"\n', {}, "could be for decimals or thousands"),
        ("x,y,transmissivity\n1,2,<0\n", {}, "must be positive"),
        ("x,y,transmissivity\n1,2,<1\n1,2,>5\n", {}, "cannot be both >5 and <1"),
    ],
)
def test_an_unclear_bound_is_refused(tmp_path, content, named, message):
    with pytest.raises(rp.InputError, match=message):
        read(tmp_path, content, columns=named)


def test_bounds_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (["x", "y", "head", "transmissivity (ft2/d)", "flag"], [1, 2, 330, "> 500"], [3, 4, 5, None, "<"]):
        book.active.append(row)
    book.active["C2"].number_format = '"<"0.0" ft"'
    book.save(tmp_path / "wells.xlsx")
    wells = read_table_of_wells(tmp_path / "wells.xlsx", units=SiteUnits("m", "d"))
    assert wells.bounds["head"][0] == near([NAN, 330 * FOOT])
    assert np.exp(wells.bounds["transmissivity"][0]) == near([500 * FOOT**2, NAN])
    assert "the signs under 'flag' are ignored" in wells.notices.warnings[0]


def test_what_leave_out_and_a_period_do_to_bounds(tmp_path):
    content = "name,x,y,head,b,date\nA,1,2,dry,9,1\nB,2,2,dry,,1\nC,3,2,<5,,1\nD,4,2,dry,9,7\n"
    keys = {"columns": {"bottom": "b"}, "period": [0, 2]}
    assert read(tmp_path, content, leave_out=["dry"], **keys).bounds["head"][:, 1] == near([9, NAN, 5, NAN])
    wells = read(tmp_path, content, leave_out=["dry", "censored"], **keys)
    assert np.isnan(wells.bounds["head"]).all() and "a value: 2 rows, of A, C." in " ".join(wells.notices.remarks)


def test_the_mean_of_a_well_that_is_often_dry(tmp_path):
    levels = norm(100, 1).ppf((np.arange(40) + 0.5) / 40)
    rows = [f"A,1,2,{level if level > 100.2 else 'dry'},100.2,{day}" for day, level in enumerate(levels)]
    rows += ["B,5,2,104,,1", "B,5,2,<110,,2"]
    wells = read(tmp_path, "\n".join(["name,x,y,head,b,date", *rows]), columns={"bottom": "b"}, head_error=0.02)
    assert levels[levels > 100.2].mean() > 100.9 and wells.head == pytest.approx([100, 104], abs=0.05)
    assert 40**-0.5 < wells.head_error[0] < 0.3 and wells.head_error[1] == pytest.approx(0.02)
    assert np.isnan(wells.bounds["head"]).all() and wells.readings.tolist() == [40, 2]


def test_a_bound_on_a_transmissivity_bounds_the_conductivity(tmp_path):
    path = site_with(tmp_path, "A,1000,500,105,<30", "B,1000,700,<104,>28")
    edit(path, "samples", "base = 90\nsamples")
    assert np.exp(read_site(path).logs.bounds[-2:]) == near([[NAN, 30 / 15], [28 / 14, NAN]])


@pytest.mark.parametrize(
    "row, top, message",
    [
        ("A,900,500,<30,", "", r"100 to 110, which the bounds exclude at A \(<30\)"),
        ("A,900,500,<89,", "base = 90", "the upper bound of its head, 89, is not above the aquifer's base"),
        ("A,1022,905,<103,", "", r"disagree: W01 \(105.46\), A \(<103\)"),
        ("A,900,500,<107,", 'method = "rpickle"', r'bounds at A: .* leave_out = \["censored"\]'),
        ("A,900,500,,<50", "settings.parameter_modes = 5", r'cannot use bounds: .* leave_out = \["censored"\]'),
    ],
)
def test_a_bound_that_the_site_cannot_use(tmp_path, capsys, row, top, message):
    edit(path := site_with(tmp_path, row), "samples", f"{top}\nsamples")
    done = command(capsys, "check", path)
    assert done.status == 2 and re.search(message, done.text), done.text


def test_bounds_among_exact_values_get_an_error(tmp_path, capsys):
    path = site_with(tmp_path, "A,900,500,<107,>50")
    edit(path, "head_error = 0.02\nlog_transmissivity_error = 0.1", "")
    site = read_site(path)
    assert site.heads.errors[-2:] == near([0, 0.1]) and site.logs.errors[[0, -1]] == near([0, 0.1])
    said, _ = run(capsys, path, 4)
    assert "head_error is 0.1 at A" in said and "Bounds on the transmissivity: A >50." in said


@pytest.mark.parametrize("cell", ["0", ""])
def test_an_error_of_zero_among_others_is_not_exact(tmp_path, capsys, cell):
    edit(path := stored("plain", tmp_path), "head_error = 0.02", "")
    rows = ["A,300,500,108.5,90,0.02", "B,900,200,105.5,100,0.04", f"C,1500,800,102.5,120,{cell}"]
    (tmp_path / "wells.csv").write_text("\n".join(["name,x,y,head,transmissivity,head_error", *rows]))
    done = command(capsys, "check", path)
    assert done.status == 0 and "head_error is 0 or missing at C, but" in done.text
    assert read_site(path).heads.errors == near([0.02, 0.04, 0.03])


def test_bounds_pull_the_posterior_and_are_reported_as_bounds(tmp_path, capsys):
    path = site_with(tmp_path, "=<b>,1850,150,>101.3,", "T,1400,100,,<90", "far,200,800,>101,>1")
    edit(path, "samples", 'crs = "EPSG:32632"\nsamples')
    first, _ = run(capsys, path, 10)
    said, wells = run(capsys, path, 20)
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    for text in (first, said, page):
        assert "24 with a head (100.88 to 109.6 m), 2 with only a bound on it" in text and "of 24 fell inside" in text
        assert text.count("keeps to the bounds at 2 of 2") == 2
    assert "<td>=&lt;b&gt;</td><td></td><td>&gt;101.3</td>" in page and len(rp.load(tmp_path / "out")) == 20
    assert wells["head_above"][-3:] == near([101.3, NAN, 101]) and wells["transmissivity_below"][-2] == 90
    for name in ("head_measured", "head_residual", "head_held_out", "transmissivity_measured"):
        assert np.isnan(wells[name][-3:]).all()
    assert wells["head_predicted"][-1] > 109 and wells["head_beyond_bound"][-1] == 0
    assert "head_above" in pyogrio.read_info(tmp_path / "out" / "results.gpkg", "wells")["fields"]
    assert forward(capsys, path, 100)[0]["head_beyond_bound"][-3:] == near([100.75 - 101.3, NAN, 0])

    edit(path, "[wells]", '[wells]\nleave_out = ["censored"]')
    assert command(capsys, "run", path, "--out", tmp_path / "out").status == 2
    (tmp_path / "out").rename(tmp_path / "bounded")
    _, without = run(capsys, path, 20)
    assert without["head_predicted"][-3] < 101.2 < 101.28 < wells["head_predicted"][-3]
    excess, unbounded = (np.log(each["transmissivity_predicted"][-2] / 90) for each in (wells, without))
    assert excess < 0.1 and unbounded > 0.2  # One and two stated errors.


def test_a_broken_bound_an_outlier_and_a_lens_are_named(tmp_path, capsys):
    path = site_with(tmp_path, "A,0,250,<109,", "B,1900,300,101.9,")
    said, wells = run(capsys, path, 4)
    assert "does not keep to its bound: A (<109; modelled 1.0 too high)" in said and "bounds at 0 of 1" in said
    assert wells["head_beyond_bound"][-2] == pytest.approx(1)
    site, posterior = read_site(path), rp.load(tmp_path / "out")
    posterior.diagnostics.figures.update(
        outlier_probabilities_state={"B": 0.9},
        outlier_probabilities_parameter={"W01": 0.2, "W02": 0.1},
        lens_probabilities={"W01": 0.7},
    )
    notices = Notices(missed_wells(site, *predict_at_wells(site, posterior)))
    of_head, of_test = notices.warnings
    assert re.search(r"lost their weight: B \(.* an outlier with probability 90%\).* wrong bound .* at A\.", of_head)
    assert re.search(r"kept their weight: W01 \(.* probability 20%; in a lens with probability 70%\)", of_test)
    assert re.search(r"W02 \(.* an outlier with probability 10%\)", notices.remarks[0])
