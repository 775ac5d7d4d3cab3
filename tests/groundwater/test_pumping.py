"""Pumping wells from tables, workbooks and GIS files: units, dates, signs, and rows that cannot be used."""

import datetime
import re

import numpy as np
import openpyxl
import pytest
import shapely
from sites import edit, stored, write_features

import rpickle_fd as rp
from rpickle_fd.groundwater.site.site import read_site

UNITS = '[units]\nlength = "m"\ntime = "d"\n'
YEARS = "well_id,x,y,year,Q\nP1,300,500,2020,290\nP1,300,500,2021,300\nP1,300,500,2022,340\nP2,700,500,2020,50\n"
REPLACED = "name,x,y,year,Q\nA,300,500,2020,600\nB,700,500,2021,600\nB,700,500,2022,600\n"
ONE_WELL = "name,x,y,Q\nA,300,500,5\n"
START_END = "name,x,y,start,end,Q\nA,300,500,2021-01-01,2021-01-31,365\nA,300,500,2021-02-01,2021-12-31,0\n"
MONTHS = "name,x,y,date,Q\nA,300,500,2020-12,9\nA,300,500,2021-01,5\nA,300,500,2021-02,5\n"
UNEVEN = "name,x,y,date,Q\nA,300,500,2020-01-01,1000\nA,300,500,2020-01-08,100\nA,300,500,2021-01-01,100\n"
ENDS = 'columns = { date = "start", end = "end" }'
SUMMER = "name,x,y,date,Q\n" + "".join(f"A,300,500,2021-{k:02},{365 if k in (6, 7) else ''}\n" for k in range(1, 13))
HOURS = "name,x,y,start,end,Q\nA,300,500,2021-01-01 22:00,2021-01-02 2:00,12\n"
HOURS += "A,300,500,2021-01-02 2:00,2021-01-03 10:00 PM,0\n"
READ_APART = "name,x,y,date,Q\n" + "".join(f"A,300,500,2021-{k}-5,9\nB,700,500,2021-{k}-6,7\n" for k in range(1, 13))
LAYERS = "x,y,layer,Q\n300,500,1,200\n300,500,2,200\n"
UNITS_OF_RATES = ["Rates in 1000 m3/d", "thousands of m³/d", "kL/yr", "Units=gpm", "Water year 2021 acre-feet", "CMH"]
UNITS_OF_RATES += ["Rates up to 500 gpm", "Units: MLD", "Values in thousands", "Annual totals"]
OTHER_TITLES = [
    "Lansing, MI",
    "By J. L. Smith",
    "Rates in m3/d; depths in feet",
    "Q (m³/d), n/a if unknown",
    "K in m/s",
]


def rates(folder, content, keys='rate = "Q"', units=UNITS, name="use.csv"):
    path = stored("plain", folder)
    path.write_text(f'{path.read_text()}\n{units}[[pumping]]\nfile = "{name}"\n{keys}\n')
    if content is not None:
        (folder / name).write_text(content, encoding="utf-8")
    return {pump.name: pump.rate for pump in read_site(path).pumps.values()}


@pytest.mark.parametrize(
    "heading, cubic_metres_a_day",
    [
        ("Q", 1),
        ("Q_m3d", 1),
        ("Q (L/s)", 86.4),
        ("Q_l_s", 86.4),
        ("rate [m³/h]", 24),
        ("Q in m3 per year", 1 / 365.25),
        ("pumpage (m3 s-1)", 86400),
        ("Q_gpm", 5.450993),
        ("GPM", 5.450993),
        ("RateGPM", 5.450993),
        ("Q (m3/month)", 12 / 365.25),
        ("Q (MGD)", 3785.412),
        ("Q (cfs)", 2446.576),
        ("Use (acre-ft/yr)", 1233.482 / 365.25),
        ("Abstraction (Ml/d)", 1000),
    ],
)
def test_the_unit_of_a_rate_is_converted(tmp_path, heading, cubic_metres_a_day):
    found = rates(tmp_path, f"name,x,y,{heading}\nP1,300,500,5\n", f'rate = "{heading}"')
    assert found == pytest.approx({"P1": 5 * cubic_metres_a_day}, rel=1e-6)


@pytest.mark.parametrize(
    "heading",
    ["Q (m3)", "Q (acre-feet)", "Q_af", "Q (Mm3/yr)", "Q (m/d)", "Q (1000 m3/d)", "Q_m3", "Q_ls", "Q_hm3a", "Q_igpm"],
)
def test_a_heading_that_is_no_volume_per_time_is_refused(tmp_path, heading):
    with pytest.raises(rp.InputError, match="use.csv.*(not a known unit|cannot be made out|scale factor)"):
        rates(tmp_path, f"name,x,y,{heading}\nP1,300,500,5\n", f'rate = "{heading}"')


def test_without_units_a_rate_is_taken_only_if_it_needs_no_conversion(tmp_path):
    assert rates(tmp_path, "x,y,Q_m3d\n300,500,5\n", 'rate = "Q_m3d"', units="") == {"1": 5}
    with pytest.raises(rp.InputError, match=r"give the site's own length and time under \[units\]"):
        rates(tmp_path, "x,y,Q\n300,500,5\n", 'rate = "Q (L/s)"', units="")
    rates(tmp_path, "x,y,Q_m3h\n300,500,5\n", 'rate = "Q_m3h"', units="")
    edit(tmp_path / "wells.csv", "transmissivity", "transmissivity (m2/d)")
    with pytest.raises(rp.InputError, match="wells.csv is in d and .*use.csv in h"):
        read_site(tmp_path / "site.toml")


@pytest.mark.parametrize(
    "content, keys, expected",
    [
        (YEARS, 'missing = "mean"', {"P1": 310, "P2": 50}),
        (YEARS + "P1,300,500,2022,340\n", 'missing = "mean"', {"P1": 310, "P2": 50}),
        (YEARS, "period = [2021, 2022]", {"P1": 320}),
        (YEARS.replace("290", "n/a").replace("50\n", "shut\n"), "period = [2021, 2021]", {"P1": 300}),
        (YEARS.replace("year", "Jahr"), 'columns.date = "Jahr"\nonly = { well_id = "P1" }', {"P1": 310}),
        (LAYERS, 'combine = "sum"', {"1": 400}),
        (LAYERS, 'combine = "mean"', {"1": 200}),
        ("x;y;Q\n300;500;-2,5\n700;500;0\n", 'positive = "injection"', {"1": 2.5, "2": 0}),
        ("x,y,Q\n300,500,-2.5\n", 'positive = "extraction"', {"1": -2.5}),
        ("x,y,Q\n300,500,-2.5\n700,500,4\n", "", {"1": -2.5, "2": 4}),
        ("x,y,Q\n300,500,5 L/s\n,500,1\n9e9,0,\n700,500,\n", 'leave_out = ["unreadable", "outside"]', {"1": 432}),
    ],
)
def test_each_well_gets_one_rate(tmp_path, content, keys, expected):
    assert rates(tmp_path, content, f'rate = "Q"\n{keys}') == pytest.approx(expected)


@pytest.mark.parametrize(
    "content, message",
    [
        (LAYERS, 'rows 2, 3 are of one well.*combine = "sum"'),
        (YEARS.replace("year", "Jahr"), "no date tells them apart"),
        ("x,y,Q\n300,500,-200\n700,500,0\n", 'a negative sum.*positive = "injection"'),
        (
            "name,x,y,Q\nA,300,500,\nB,-5,0,1\nC,,5,1\n",
            r"(?s)A: rate is missing.*C: x is missing.*B: \(-5, 0\) is outside",
        ),
    ],
)
def test_what_may_mean_two_things_is_refused(tmp_path, content, message):
    with pytest.raises(rp.InputError, match=message):
        rates(tmp_path, content)


def test_monthly_rates_in_a_workbook_with_positions_in_a_gis_file(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Permit", "Date", "Q (L/s)"])
    for month in range(1, 13):
        book.active.append(["a-1", datetime.date(2021, month, 1), month])
    book.save(tmp_path / "use.xlsx")
    write_features(tmp_path / "permits.gpkg", shapely.points([(300, 500)]), PERMIT_NO=["A-1"])
    keys = 'rate = "Q"\nname = "Permit"\nperiod = ["2021-04", "2021-06"]\n'
    keys += 'positions = { file = "permits.gpkg", name = "PERMIT_NO" }'
    assert rates(tmp_path, None, keys, name="use.xlsx") == pytest.approx({"a-1": 5 * 86.4})


@pytest.mark.parametrize(
    "content, keys, expected",
    [
        ("name,x,y,Q,unit\nA,300,500,5,L/s\nB,700,500,10,gpm\n", "", {"A": 432, "B": 54.50993}),
        ("name,x,y,Q,Q_unit\nA,300,500,5,L/s\n", 'columns.unit = "Q_unit"', {"A": 432}),
        ("name,x,y,Q,Q_unit\nA,300,500,5,L/s\n", "", 'columns.unit = "Q_unit"'),
        ("name,x,y,Q,unit\nA,300,500,5,buckets\n", "", "'5 buckets'"),
        (",,,Rate (L/s)\nname,x,y,Q\nA,300,500,5\n", "", r'rate = "Q \(L/s\)"'),
        ("name,x,y,year,Q\nA,300.4,500.2,2020,500\nA,300,500,2021,300\n", "", {"A": 400}),
        ("name,x,y,year,layer,Q\n" + 2 * "A,300,500,2020,1,100\nA,300,500,2020,2,200\n", 'combine = "sum"', {"A": 300}),
        ("name,x,y,date,Q\nA,300,500,2020-01-01,1\nA,300,500,2020/01/01,1\nA,300,500,2021-01-01,4\n", "", {"A": 2.5}),
        ("name,x,y,year,Q\nA,300,500,2020,-5\nA,300,500,1990,9\n", "period = [2020, 2020]", "a negative sum"),
        ("name,x,y,Q\nA,300,500,-5\nB,-9e3,500,9\n", 'leave_out = ["outside"]', "a negative sum"),
        ("name,x,y,Q\nA,300,500,-500\nB,700,500,50\n", "", "a negative sum"),
        ("name,x,y,type,Q\nA,300,500,Injection,50\n", "", "says that the well injects"),
        ("name,x,y,type,Q\nA,300,500,Injection,50\n", 'positive = "injection"', {"A": -50}),
        ('"[Withdrawals in gallons per minute; --, no data]"\n' + ONE_WELL, "", r"Q \(gallons per minute\)"),
        ("Annual pumpage (acre-feet)\n" + ONE_WELL, "", "says 'acre-feet'"),
        (ONE_WELL + "Note: rates in L/s,,,\n", "", "says 'rates in L/s'"),
        ("# Wells in the valley that pump over 5 L/s, in m3/d\n" + ONE_WELL, "", {"A": 5}),
        ("name,x,y,Q,Rate Units\nA,300,500,5,Igpm\n", "", "has 'Igpm'"),
        ("name,x,y,Q (m3/d),Rate Units\nA,300,500,5,L/s\n", "", "has another unit"),
        ("name,x,y,date,Q\nA,300,500,2020-01-01,5\nB,700,500,2021-01-01,6\n", "", {"A": 5, "B": 6}),
        ("name,x,y,date,Q\nA,300,500,2021,365\nB,700,500,2021-02,365\n", 'missing = "zero"', {"A": 365, "B": 28}),
        (REPLACED.replace(",600", "-01-01,600"), "", 'missing = "zero"'),
        (START_END, ENDS, {"A": 31}),
        (START_END.replace("01-31", "02-01").replace("2021-12-31", "2022-01-01"), ENDS, {"A": 31}),
        (START_END, ENDS + "\nperiod = [2021-01-22, 2021-02-10]", {"A": 182.5}),
        (START_END.replace("2021-02-01", "2021-12-01"), ENDS, r"A \(83.0%\) had no rate for a part"),
        (YEARS.replace("290", "#VALUE!"), "", "rate is '#VALUE!'"),
        (YEARS.replace("P2,700", "P2,-9e3"), 'leave_out = ["outside"]', {"P1": 310}),
        (MONTHS, 'period = ["2021-01", "2021-02"]', {"A": 5}),
        (MONTHS, 'period = ["2021-01", "2021-02"]\nmissing = "zero"', {"A": 5}),
        ("name,x,y,year,Q\nA,300,500,2018,9\nA,300,500,2020,9\n", 'missing = "zero"', {"A": 6}),
        (MONTHS.replace("02,5", "02,8"), "period = [2021-01-22, 2021-02-05]", {"A": 6}),
        (MONTHS + "B,700,500,2021,7\n", 'period = ["2021-01", "2021-02"]', {"A": 5, "B": 7}),
        (MONTHS + "A,300,500,2021,7\n", 'missing = "mean"', "A overlap"),
        (START_END + "A,300,500,2021-01-01,2021-12-31,9\n", ENDS, "A overlap"),
        (
            START_END + "B,700,500,2021-01-31,2021-12-31,0\n",
            ENDS + '\nmissing = "zero"',
            {"A": 31, "B": 0},
        ),
        ("name,x,y,date,Q\nA,300,500,0,900\nA,300,500,1,0\nA,300,500,100,0\n", "", "uneven"),
        ("name,x,y,type,Q\nA,300,500,,5\nB,-9e3,500,Injection,9\n", 'leave_out = ["outside"]', {"A": 5}),
        ("name,x,y,year,use,Q\nA,300,500,2020,,5\nA,300,500,1990,injection,9\n", "period = [2020, 2020]", {"A": 5}),
        (SUMMER, "", r"A \(83.3%\) had no rate"),
        (re.sub(r",\d\n", ",\n", MONTHS), "period = [2021, 2021]", "rate is missing"),
        (MONTHS.replace(",5\n", ",\n"), "period = [2021, 2021]", "none of its rates is in the period"),
        (SUMMER, 'missing = "zero"', {"A": 61}),
        (MONTHS, 'period = [2021, 2022]\nmissing = "zero"', {"A": 5 * 59 / 730}),
        (MONTHS.replace("-", ""), 'period = [2021, 2021]\nmissing = "mean"', {"A": 5}),
        (MONTHS + "A,300,500,,19\n", "", "row 5 has no date"),
        (MONTHS + "A,300,500,Total,19\n", "", "the date 'Total' cannot be read"),
        (MONTHS.replace(",9", ",5") + "A,300,500,Total,19\n", 'leave_out = ["unreadable"]', {"A": 5}),
        ("name,x,y,date,Q (m3/month)\nA,300,500,2021-02,2800\n", "", {"A": 100}),
        (START_END, "", "may hold from 'start' to 'end'"),
        (START_END.replace("start,end", "date,bis"), "", "may hold from 'date' to 'bis'"),
        ("name,x,y,year,last,Q\nA,300,500,2010,2018,100\n", "", "may hold from 'year' to 'last'"),
        ("name,x,y,date,drilled,depth,Q\nA,300,500,2021-01-01,1987-05-01,2100,5\n", "", {"A": 5}),
        (START_END.replace("2021-12-31", "9999-12-31"), ENDS, "has no end"),
        (START_END.replace("2021-12-31", "present"), ENDS + "\nperiod = [2021, 2021]", {"A": 31}),
        (re.sub(r"2021-(..)-(..)", r"\2/\1/2021", START_END), ENDS, {"A": 31}),
        ("name,x,y,date,off,Q\nA,300,500,2021-01-01 6:00,2021-01-01 9:00,9\n", "", "may hold from"),
        ("name,x,y,start,stop,Q\nA,300,500,0,1,9\n", 'columns.date = "start"', "may hold from"),
        (HOURS, ENDS, {"A": 1}),
        ("name,x,y,start,end,Q\nA,300,500,0,1,9\nA,300,500,5,6,9\n", ENDS + '\nmissing = "zero"', {"A": 3}),
        (READ_APART + "C,500,500,2021,5\n", 'missing = "zero"', "does not say how long its rate holds"),
        (READ_APART + "C,500,500,2021,5\n", 'missing = "mean"', {"A": 9, "B": 7, "C": 5}),
        (READ_APART + "C,500,500,2021-2-1,365\n", 'missing = "zero"', "does not say how long its rate holds"),
        (READ_APART + "C,500,500,2021-2-1,365\n", 'missing = "zero"\ninterval = "month"', {"A": 9, "B": 7, "C": 28}),
        (UNEVEN.replace("2021-01-01", "2020-01-20"), 'combine = "mean"\ninterval = "month"', {"A": 400}),
        (UNEVEN, 'missing = "zero"\ninterval = "day"', {"A": 1200 / 367}),
        (
            START_END + "B,700,500,2021-01-01 6:00,2021-01-01 18:00,730\n",
            ENDS + '\nmissing = "zero"',
            {"A": 31, "B": 1},
        ),
        (HOURS + "B,700,500,2021-01-02,2021-01-02,8\n", ENDS + '\nmissing = "zero"', {"A": 1, "B": 4}),
        (START_END.replace("2021-12-31", "abandoned"), ENDS + "\nperiod = [2021, 2021]", "'abandoned' cannot be read"),
        ("name,x,y,year,month,Q\nA,300,500,2021,7,365\n", 'missing = "zero"\nperiod = [2021, 2021]', {"A": 31}),
        ("name,x,y,year,Q\nA,300,500,2009-10,1\nA,300,500,2010-11,2\n", "", "may be months or water years"),
        (READ_APART, "", {"A": 9, "B": 7}),
        (UNEVEN.replace("2020-01-0", "1/1/2"), "", "cannot be read"),
        ("name,x,y,date,Q\nA,300,500,2015-01-01,900\nA,300,500,2021-12-01,9\n", "period = [2021, 2021]", "uneven"),
        *((f"{title}\n{ONE_WELL}", "", "'Q' has no unit") for title in UNITS_OF_RATES),
        *((f'"{title}"\n{ONE_WELL}', "", {"A": 5}) for title in OTHER_TITLES),
        ("name,x,y,Q,Notes\nA,300,500,5,rate in gpm\n", "", "'Q' has no unit"),
        ("name,x,y,Q (m3/d),Aquifer Unit,Town\nA,300,500,5,Sand/Gravel,Elm/Oak\n", "", {"A": 5}),
        (UNEVEN, "", "uneven. Its mean rate is 400 if"),
        (UNEVEN, 'combine = "mean"', {"A": 400}),
        ("name,x,y,year,Q\n" + 2 * "A,300,500,2020,100\n", 'combine = "sum"', "Delete the repeats"),
        (REPLACED, "", r"A \(66.7%\), B \(33.3%\) had no rate for a part"),
        (REPLACED, 'missing = "zero"', {"A": 200, "B": 400}),
        (REPLACED, 'missing = "mean"', {"A": 600, "B": 600}),
    ],
)
def test_a_rate_is_right_or_refused(tmp_path, content, keys, expected):
    if isinstance(expected, str):
        with pytest.raises(rp.InputError, match=f"use.csv.*{expected}"):
            rates(tmp_path, content, f'rate = "Q"\n{keys}')
    else:
        assert rates(tmp_path, content, f'rate = "Q"\n{keys}') == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_rates_are_the_means_of_their_days(tmp_path, seed):
    rng = np.random.default_rng(seed)
    months = np.arange("2019-01", "2022-01", dtype="datetime64[M]")
    first, last = np.datetime64("2019-06-01") + np.sort(rng.choice(700, 2)) + [0, 90]
    missing, has_ends = ("zero", "mean")[seed % 2], seed % 4 > 1
    daily = {"A": {}, "B": {}}
    lines = []
    for name, x in (("A", 300), ("B", 700)):
        for month in months[rng.random(len(months)) < (1 if name == "A" else 0.8)]:
            days, rate = np.arange(month, month + 1, dtype="datetime64[D]"), rng.integers(1000)
            daily[name] |= {day: rate for day in days if first <= day <= last}
            lines.append(f"{name},{x},500,{f'{days[0]},{days[-1]}' if has_ends else month},{rate}")
    content = "\n".join(["name,x,y,start" + ",end" * has_ends + ",Q", *rng.permutation(lines)])
    columns = ENDS if has_ends else 'columns.date = "start"'
    keys = f'rate = "Q"\n{columns}\nperiod = [{first}, {last}]\nmissing = "{missing}"'
    expected = {name: sum(own.values()) / len(daily["A"] if missing == "zero" else own) for name, own in daily.items()}
    assert rates(tmp_path, content, keys) == pytest.approx(expected)


def test_a_rate_that_is_merged_over_two_wells_is_refused(tmp_path):
    book = openpyxl.Workbook()
    for row in (["name", "x", "y", "Q"], ["A", 300, 500, 600], ["B", 700, 500]):
        book.active.append(row)
    book.active.merge_cells("D2:D3")
    book.save(tmp_path / "use.xlsx")
    with pytest.raises(rp.InputError, match="merged cells D2:D3"):
        rates(tmp_path, None, name="use.xlsx")


def test_names_that_may_be_misread_are_warned_of(tmp_path):
    (tmp_path / "use.csv").write_bytes(ONE_WELL.replace("A", "Źródło").encode("cp1250"))
    rates(tmp_path, None)
    assert "set encoding under [[pumping]]" in read_site(tmp_path / "site.toml").notices.warnings[0]
    assert rates(tmp_path, None, 'rate = "Q"\nencoding = "cp1250"') == {"Źródło": 5}
