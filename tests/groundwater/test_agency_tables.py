"""Tables as agencies export them: named columns, depths, dated readings, weights, and wells that cannot be used."""

import datetime
from contextlib import nullcontext

import numpy as np
import openpyxl
import pytest
from sites import command, edit, read_table_of_wells, stored

import rpickle_fd as rp
from rpickle_fd.groundwater.inputs.units import SiteUnits
from rpickle_fd.groundwater.site.site import read_site

RDB = (
    '# Synthetic "levels, by site\n' * 80
    + "agency_cd\tsite_no\tdec_lat_va\tdec_long_va\talt_va\tlev_dt\tlev_va\tsl_lev_va\tlev_status_cd\n"
    + "5s\t15s\t16s\t16s\t8s\t10d\t12s\t12s\t1s\n"
    + "USGS\t0400001\t40.0\t-100.0\t400\t2021-03-01\t50\t\t1\n"
    + "USGS\t0400001\t40.0\t-100.0\t400\t2021-04\t52\t\t1\n"
    + "USGS\t0400001\t40.0\t-100.0\t400\t2021-05-01\t90\t\tP\n"
    + "USGS\t0400001\t40.0\t-100.0\t400\t1987\t20\t\t1\n"
    + "USGS\t0400002\t40.005\t-100.0\t410\t2021-03-01\t\t345\t1\n"
)
NAMED = '[wells.columns]\nhead = "sl_lev_va (ft)"\nground = "alt_va (ft)"\ndepth = "lev_va (ft)"\n'


def read(tmp_path, content, **options):
    (tmp_path / "wells.csv").write_text(content, encoding="utf-8")
    return read_table_of_wells(tmp_path / "wells.csv", **options)


def test_an_rdb_file_in_degrees_and_feet(tmp_path):
    path = stored("plain", tmp_path)
    (tmp_path / "wells.rdb").write_text(RDB)
    edit(path, "samples", 'crs = "+proj=tmerc +lat_0=40 +lon_0=-100 +x_0=700 +y_0=100"\nsamples')
    edit(path, '"wells.csv"', '"wells.rdb"\nperiod = [2021-01-01, 2021-12-31]\nonly = { lev_status_cd = 1 }')
    path.write_text(f"{path.read_text()}{NAMED}[settings]\nmean = 5\nvariance = 1\n")
    wells = read_site(path).wells
    assert wells.names == ["0400001", "0400002"] and wells.readings.tolist() == [2, 1]
    assert np.allclose(wells.head, [349 * 0.3048, 345 * 0.3048]) and wells.rows == [83, 87]
    assert np.allclose(wells.points, [[700, 100], [700, 655.2]], atol=0.1)
    assert np.allclose(wells.head_error, [np.hypot(0.02, 0.3048), 0.02])


def test_an_error_quotes_the_header_and_not_a_comment(tmp_path):
    with pytest.raises(rp.InputError, match="wells.columns.*first row is 'agency_cd, site_no, north"):
        read(tmp_path, RDB.replace("dec_lat_va", "north"))


@pytest.mark.parametrize(
    "header, columns, head",
    [
        ("Groundwater Elevation (m),other", {}, 100),
        ("GWE,head (m)", {}, 10),
        ("head,WL 2021 [ft]", {"head": "wl 2021"}, 3.048),
        ("head,dtw_ft", {"head": False, "ground": "head (m)", "depth": "dtw_ft"}, 96.952),
        ("TOC (ft),DTW (ft btoc)", {"ground": "TOC (ft)", "depth": "DTW"}, 27.432),
        ("head,depth", {}, 100),
        ("ground_m,dtw_ft_bgs", {"ground": "ground_m", "depth": "dtw_ft_bgs"}, 96.952),
        ("ground_m,DTW_ftbtoc", {"ground": "ground_m", "depth": "DTW_ftbtoc"}, 96.952),
        ("ground_m,DTW_cmbgl", {"ground": "ground_m", "depth": "DTW_cmbgl"}, 99.9),
        ("ground_m,DTWft", {"ground": "ground_m", "depth": "DTWft"}, 96.952),
        ("Feet above MSL,other", {"head": "Feet above MSL"}, 30.48),
        ("WL_ftamsl,other", {"head": "WL_ftamsl"}, 30.48),
        ("GroundM,DepthFt", {"ground": "GroundM", "depth": "DepthFt"}, 96.952),
        ('z (m),"Depth, feet below land"', {"ground": "z", "depth": "Depth, feet below land"}, 96.952),
    ],
)
def test_which_column_is_the_head(tmp_path, header, columns, head):
    wells = read(tmp_path, f"x,y,{header}\n1,2,100,10\n", columns=columns, units=SiteUnits("m"))
    assert wells.head[0] == pytest.approx(head)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"columns": {"head": "c"}}, "no column 'c' for head; the header has x, y, a"),
        ({"columns": {"depth": "a"}}, "a depth needs a ground"),
        ({"columns": {"ground": "a (ft)", "depth": "b"}}, r'depth has no unit.*depth = "b \(ft\)"'),
        ({"columns": {"ground": "empty", "depth": "b"}}, "a depth, but no ground"),
        ({"columns": {"head": "a"}, "period": [1, 2]}, "a period needs dates"),
        ({"only": {"b": [1, 2]}}, "leaves no row, since 'b' has just '10'"),
    ],
)
def test_what_cannot_be_followed_is_refused(tmp_path, options, message):
    with pytest.raises(rp.InputError, match=message):
        read(tmp_path, "x,y,a,b,empty\n1,2,100,10,\n", units=SiteUnits("m"), **options)


@pytest.mark.parametrize(
    "name, heading, message",
    [
        ("head", "WL_mbgl", "is a depth"),
        ("head", "WL_m_bgl", "is a depth"),
        ("transmissivity", "Log10T", "not its logarithm"),
        ("transmissivity", "T x1000 ft2/d", "scale factor"),
        ("conductivity", "K_1e-5_m_s", "scale factor"),
        ("transmissivity", "T_m2hr", "cannot be made out"),
        ("conductivity", "K_fpd", "cannot be made out"),
    ],
)
def test_what_a_named_heading_says_is_not_lost(tmp_path, name, heading, message):
    with pytest.raises(rp.InputError, match=message):
        read(
            tmp_path,
            f"x,y,{heading}\n1,2,3\n",
            columns={name: heading},
            units=SiteUnits("m", "d"),
            with_conductivity=True,
        )


def test_a_well_with_two_readings_at_odds_is_named_and_hides_no_other(tmp_path):
    heads = [("A", 100), ("A", 1001), ("B", 105), ("B", 105.1), ("B", 150.1), ("C", 110)]
    rows = "".join(f"{name},{ord(name)},2,{head},2021-01-0{k}\n" for k, (name, head) in enumerate(heads, 1))
    with pytest.raises(rp.InputError, match="well A: its two readings differ .* 100 in row 2, 1001 in row 3"):
        read(tmp_path, f"name,x,y,head,date\n{rows}", head_error=0.02)
    wells = read(tmp_path, f"name,x,y,head,date\n{rows}", head_error=0.02, leave_out=["nested"])
    assert wells.head[1] == pytest.approx(105.05)
    assert "B (row 6: 150.1)" in wells.notices.warnings[-1] and np.isnan(wells.head[0])


def dated(dates):
    return "name,x,y,head,date\n" + "".join(f'A,1,2,{10 * k},"{day}"\n' for k, day in enumerate(dates))


@pytest.mark.parametrize(
    "dates, options",
    [
        (["2020-12-31", "2021-01-01T00:00", "2021-03-31 23:59", "2021-04-01"], {}),
        (["31/12/2020", "1/1/2021", "31/03/2021", "01/04/2021"], {}),
        (["12/31/2020", "1/1/2021 9:30 AM", "3/31/2021", "4/1/2021"], {}),
        (["31-Dec-2020", "1 JAN 2021", "31-Mar-2021", ""], {}),
        (["December 31, 2020", "Jan 1, 2021", "31 March 2021", "Apr. 1 2021"], {}),
        (["44196", "44197", "44286.9", "44287"], {}),
        (["44196", "44197", "44561,9", "44562"], {"period": [2021, 2021]}),
        (["12/2020", "01/2021", "02/2021", "03/2021"], {"date_format": "%m/%Y", "period": ["2021", "2021-03-10"]}),
        (["20201231", "20210101", "20210331", "20210401"], {}),
        (["2021", "2021-01", "2021-03", "2021-04"], {}),
        (["01.12.20", "01.01.21", "01.03.21", "01.04.21"], {"date_format": "%d.%m.%y"}),
        (["2020-06-01", "2021-01-01", "2021-12-31", "2022-01-01"], {"period": [2021, 2021]}),
        (["2019.9", "2020.0", "2021.75", "2022.0"], {"period": [2020, 2021]}),
        (["2020-01-01", "2021-01-01", "2021-02-01", "unknown"], {"leave_out": ["unreadable"]}),
        (["9", "10", "99.5", "100"], {"period": [10, 99.5]}),
    ],
)
def test_a_period_takes_its_readings(tmp_path, dates, options):
    wells = read(tmp_path, dated(dates), **{"period": [datetime.date(2021, 1, 1), "2021-03"]} | options)
    assert (wells.head.tolist(), wells.readings.tolist(), wells.head_error.tolist()) == ([15], [2], [5])


def test_the_dates_of_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (["x", "y", "head", "Date"], *([1, 2, year, datetime.date(year, 2, 3)] for year in (2020, 2021))):
        book.active.append(row)
    book.save(tmp_path / "wells.xlsx")
    assert read_table_of_wells(tmp_path / "wells.xlsx", period=[2021, 2022], date_format="%d/%m/%Y").head.tolist() == [
        2021
    ]


@pytest.mark.parametrize(
    "dates, message",
    [
        (["01/02/2021", "03/04/2021"], "could have its day or its month first"),
        (["2021-01-01", "spring"], "row 3, well A: the date 'spring' cannot be read"),
        (["2019-01-01", "2019-02-01"], "2 readings from 2019-01-01 to 2019-02-01, none is in the period"),
    ],
)
def test_dates_matter_only_to_a_period(tmp_path, dates, message):
    assert read(tmp_path, dated(dates)).head.tolist() == [5]
    with pytest.raises(rp.InputError, match=message):
        read(tmp_path, dated(dates), period=["2021-01-01", "2021-02-15"])


@pytest.mark.parametrize(
    "heading, given, expected",
    [
        ("T_ft2_d", "", 0.3048**2),
        ("T in m2/s", "", 86400),
        ("T_m2s", " (m2/s)", 86400),
        ("T_m2s", "", r'cannot be made out.*"T_m2s \(m2/d\)"'),
        ("T_gpdft", "", "cannot be made out"),
        ("T in feet squared per day", "", "cannot be made out"),
        ("log10_T", "", "not its logarithm"),
        ("lnT", " (m2/d)", "not its logarithm"),
        ("T_pumping_test", "", 1),
    ],
)
def test_a_named_heading_is_converted_or_refused(tmp_path, heading, given, expected):
    with pytest.raises(rp.InputError, match=expected) if isinstance(expected, str) else nullcontext():
        wells = read(
            tmp_path, f"x,y,{heading}\n1,2,1\n", columns={"transmissivity": heading + given}, units=SiteUnits("m", "d")
        )
        assert wells.transmissivity[0] == pytest.approx(expected)


@pytest.mark.parametrize("outliers, head", [(True, 105.5), (False, 330.5)])
def test_readings_that_a_mean_would_hide_are_named(tmp_path, outliers, head):
    rows = [f"A,1,1,{level},{day}" for day, level in enumerate([105.4, 105.5, 1005.5, 105.6])]
    rows += ["B,2,2,101,1", "B,2,2,98,1", "C,3,3,107,1", "C,3,3,108,2"]
    content = "\n".join(["name,x,y,head,date", *rows])
    wells = read(tmp_path, content, head_error=0.05, outliers=outliers, leave_out=["nested"])
    assert wells.head == pytest.approx([head, np.nan, 107.5], nan_ok=True)
    assert wells.notices.warnings[0].endswith(": A (row 4: 1005.5)")


def test_a_status_names_dry_and_pumped_wells(tmp_path):
    content = "name,x,y,head,lev_status_cd\nA,1,1,5,1\nB,1,2,,D\nC,1,3,2,P\n"
    with pytest.raises(rp.InputError, match="well C: by 'lev_status_cd', the well was affected by pumping"):
        read(tmp_path, content)
    wells = read(tmp_path, content, leave_out=["pumped"])
    assert "No level, with the status dry: B." in wells.notices.remarks and np.isnan(wells.head[2])
    assert read(tmp_path, content, columns={"status": False}).head[2] == 2


@pytest.mark.parametrize(
    "header, cells, valid",
    [("ground,depth", "115,9", False), ("ground,depth", "115,60", True), ("elevation,duration_h", "105,24", True)],
)
def test_other_numbers_beside_tests_alone(tmp_path, capsys, header, cells, valid):
    path = stored("plain", tmp_path)
    (tmp_path / "wells.csv").write_text(f"x,y,transmissivity,{header}\n5,5,100,{cells}\n900,500,200,{cells}\n")
    assert (command(capsys, "check", path).status == 0) == valid


def test_a_logger_counts_as_one_well_and_its_test_as_one_test(tmp_path):
    rows = "".join(f"A,1,2,{k % 2},{k},250\n" for k in range(6000))
    wells = read(tmp_path, f"name,x,y,head,date,transmissivity\n{rows}", log_transmissivity_error=0.1)
    assert (wells.head.tolist(), wells.transmissivity.tolist(), wells.readings.tolist()) == ([0.5], [250], [6000])
    assert wells.log_transmissivity_error.tolist() == [0.1]


@pytest.mark.parametrize(
    "options, errors",
    [
        ({"head_error": 0.06}, [0.05, 0.06, 0.3]),
        ({"head_error": 0.1, "weights": "zero only"}, [0.1, 0.1, 0.3]),
        ({"head_error": 0.1}, None),
        ({}, None),
        ({"head_error": 1.0, "weights": "inverse error"}, [0.05, 1.0, 0.3]),
        ({"head_error": 0.1, "weights": "relative"}, [0.005, 0.1, 0.3]),
    ],
)
def test_weights(tmp_path, options, errors):
    rows = "A,1,1,5,9,20,\nB,1,2,5,9,,\nC,1,3,5,9,20,0.3\nD,1,4,dry,9,0,\n"
    with nullcontext() if errors else pytest.raises(rp.InputError, match="unclear what the weights are"):
        wells = read(tmp_path, f"name,x,y,head,transmissivity,weight,head_error\n{rows}", **options)
        assert np.allclose(wells.head_error[:3], errors) and not wells.notices.warnings
        assert np.isnan([wells.head[3], wells.transmissivity[3]]).all() and "1 row, of D" in wells.notices.remarks[0]


def test_unusable_wells_are_listed_at_once_and_left_out_on_request(tmp_path, capsys):
    path, names = stored("plain", tmp_path), ["D", "C", "N", "S", "P", *(f"F{k}" for k in range(12))]
    rows = ["D,5,5,Dry,70", "C,6,6,flowing,", "N,7,7,NM,", "S,8,8,-9999,", "P,,,105,"]
    with open(tmp_path / "wells.csv", "a") as table:
        table.write("\n".join(rows + [f"F{k},{2001 + k},5,100," for k in range(12)]))
    done = command(capsys, "check", path)
    assert done.status == 2 and all(f" {name}" in done.text for name in names)
    edit(path, "[wells]", '[wells]\nleave_out = ["dry", "outside"]')
    done = command(capsys, "check", path)
    assert done.status == 2 and "well C" in done.text and "well D" not in done.text
    edit(path, 'leave_out = ["dry", "outside"]', done.text.split("write ")[1].split(" under")[0])
    site = read_site(path)
    assert len(site.heads.rows) == 24 and site.wells.names[24:] == names[:4] and site.wells.transmissivity[24] == 70
    assert all(f" {name}" in " ".join(site.wells.notices.remarks) for name in names)


@pytest.mark.parametrize(
    "heading, option, message",
    [
        ("Wasserspiegel", "", "no head was read, but 'Wasserspiegel' may hold water levels"),
        ("DTW", "", "no head was read, but 'DTW'"),
        ("Wasserspiegel", "columns = { head = false }", "The site is valid"),
        ("xyz", "", "no head was read, but 'xyz'"),
        ("head", 'only = { name = "T" }', "none of its 24 water levels is left"),
        ("ground elevation", "", "The site is valid"),
        ("head", 'columns = { weight = "zero" }', "none of its 24 water levels is left"),
    ],
)
def test_a_site_whose_heads_were_all_ignored_is_not_valid(tmp_path, capsys, heading, option, message):
    edit(path := stored("plain", tmp_path), "[wells]", f"[wells]\n{option}")
    header, *rows = (tmp_path / "wells.csv").read_text().replace("head", heading).splitlines()
    (tmp_path / "wells.csv").write_text("\n".join([f"{header},zero", *(f"{row},0" for row in rows), "T,9,9,,100,1"]))
    assert message in command(capsys, "check", path).text


@pytest.mark.parametrize("top, name", [("", "£ód"), ('encoding = "cp1250"\n', "Łód")])
def test_a_site_file_in_a_legacy_encoding(tmp_path, top, name):
    path = stored("plain", tmp_path)
    path.write_bytes(f'{top}{path.read_text()}name = "Łód" # żółty\n'.encode("cp1250"))
    site = read_site(path)
    assert site.boundaries[1].name == name and [f"if '{name}' is wrong" in note for note in site.notices.warnings] == [
        True
    ] * (not top)
