"""From rows to wells: two tables joined by name, repeated rows, nested screens, and wells that cannot be used."""

import re

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from mapped_sites import ENDS, site_of
from sites import command, edit, read_table_of_wells, stored, write_features

import rpickle_fd as rp
from rpickle_fd.groundwater.inputs.units import SiteUnits
from rpickle_fd.groundwater.site.site import read_site

LEVELS = "Well;date;DTW (m)\nb-1;2021-03-01;2,5\nB-1;2021-04-01;3,5\n007;2021-03-01;1\n"
SITES = "name,x,y,date,TOC (m),transmissivity\n007,10,20,1990,101.5,\nB-1,30,40,1991,103.25,50\nnew,5,6,,,\n"
COLUMNS = {"ground": "TOC", "depth": "DTW"}


def read(folder, content, **options):
    (folder / "wells.csv").write_text(content)
    return read_table_of_wells(folder / "wells.csv", **options)


def read_joined(folder, levels, sites, **options):
    (folder / "sites.csv").write_text(sites)
    return read(folder, levels, positions="sites.csv", columns=COLUMNS, **options)


def test_levels_and_positions_are_joined_by_name(tmp_path):
    """The two tables have their own delimiters and decimal marks, and each has a date."""
    wells = read_joined(tmp_path, LEVELS, SITES, period=[2021, 2021])
    assert wells.names == ["b-1", "007", "new"] and wells.points.tolist() == [[30, 40], [10, 20], [5, 6]]
    assert wells.head == pytest.approx([100.25, 100.5, np.nan], nan_ok=True) and wells.transmissivity[0] == 50


@pytest.mark.parametrize(
    "levels, sites, message",
    [
        (LEVELS + "C;2021-03-01;1\n", SITES, r"row 5 \(whose name is not in sites.csv\), well C: x is missing"),
        (LEVELS, SITES.replace("10,20", "ten,20"), r"row 4 \(with row 2 of sites.csv\), well 007: x is 'ten'"),
        (LEVELS, SITES + "007,11,20,1990,101.5,\n", "sites.csv: rows 2 and 5 differ"),
        (LEVELS, SITES.replace("name", "code"), "sites.csv: say which column has the wells' names"),
        ("well;DTW\nX;1\n", SITES, "no name under 'well' is that of a well in"),
    ],
)
def test_what_cannot_be_joined_is_named(tmp_path, levels, sites, message):
    with pytest.raises(rp.InputError, match=message):
        read_joined(tmp_path, levels, sites)


def test_positions_in_a_gis_file(tmp_path):
    path = site_of(tmp_path, f'{ENDS}[wells]\nfile = "wells.csv"\npositions = {{ file = "w.shp", name = "SITE" }}')
    write_features(tmp_path / "w.shp", shapely.points([(100, 200), (900, 300)]), SITE=[12, 13])
    (tmp_path / "wells.csv").write_text("id,head\n13,105\n12,109\n")
    site = read_site(path, to_invert=False)
    assert site.wells.points.tolist() == [[900, 300], [100, 200]] and tmp_path / "w.dbf" in site.domain.inputs.checksums


@given(st.lists(st.integers(1, 6), min_size=3, max_size=3), st.sampled_from(["name", "date", "no name", "other names"]))
def test_repeated_rows_are_not_new_measurements(tmp_path_factory, copies, kind):
    def measurements(counts):
        rows = [
            f"{k}{f'-{copy}' * (kind == 'other names')},{k},0,{100 + k},{10 * k + 5},2021-03-01"
            for k, count in enumerate(counts)
            for copy in range(count)
        ]
        header = f"{'a' if kind == 'no name' else 'name'},x,y,head,transmissivity,{'date' if kind == 'date' else 'b'}"
        wells = read(tmp_path_factory.mktemp("rows"), "\n".join([header, *rows]), head_error=0.1)
        table = np.c_[wells.head, wells.head_error, wells.readings, wells.transmissivity]
        return table[~np.isnan(table).any(axis=1)].tolist(), np.sum(~np.isnan([wells.head, wells.transmissivity]))

    assert measurements(copies) == measurements([1, 1, 1])


@pytest.mark.parametrize("heading", ["filter", "Screen top (m)", "Filternummer", "AQUIFER_CD"])
def test_nested_screens_are_not_averaged(tmp_path, heading):
    content = f"name,{heading},x,y,date,head\nA,1,0,0,1,10\nA,2,0,0,2,9.2\nA,1,0,0,15,10.2\nB,1,5,0,1,7\n"
    with pytest.raises(rp.InputError, match=f"well A: .* several screens, with 1, 2 under '{re.escape(heading)}'"):
        read(tmp_path, content)
    assert read(tmp_path, content, only={heading: 1}).head == pytest.approx([10.1, 7])
    assert read(tmp_path, content, leave_out=["nested"]).head == pytest.approx([np.nan, 7], nan_ok=True)
    assert read(tmp_path, content, columns={"screen": False}).head == pytest.approx([9.8, 7])


def test_wells_that_do_not_suit_the_aquifer_are_listed_with_the_rest(tmp_path, capsys):
    path = site_of(tmp_path, f'{ENDS}[[pumping]]\nx = 300\ny = 700\nrate = 9\n[wells]\nfile = "wells.csv"', "base = 90")
    rows = ["A,400,300,108,10", "B,800,700,89,", "C,1500,200,88,9", "D,,800,104,", "P,300,700,101,8", "E,600,600,dry,"]
    rows += ["S,1200,800,104,", "T,1200,800,102,"]
    (tmp_path / "wells.csv").write_text("\n".join(["name,x,y,head,conductivity", *rows]))
    done = command(capsys, "check", path)
    assert done.status == 2 and set(re.findall(r"well (\w):", done.text)) == set("BCDPEST")
    path.write_text(path.read_text() + "\n" + re.search(r"leave_out = \[.*?\]", done.text)[0])
    site = read_site(path)
    assert [[site.wells.names[k] for k in data.rows] for data in (site.heads, site.logs)] == [["A"], ["A", "P"]]


def test_a_head_above_a_wells_ground_is_told_of(tmp_path, capsys):
    """Only where it was not measured there, which would show that the aquifer is artesian."""
    edit(path := stored("plain", tmp_path), "[wells]", '[wells]\ncolumns.ground = "z"')
    (tmp_path / "wells.csv").write_text(
        "name,x,y,z,head\nlow,1000,500,103,\nhigh,1000,600,107,\nflows,500,500,99,107\n"
    )
    said = command(capsys, "forward", path, "--field", 100, "--out", tmp_path / "out").text
    assert "The predicted head is above the ground at low (by 2.0)." in said


def test_of_two_headings_that_mean_the_same_that_of_the_levels_counts(tmp_path):
    (tmp_path / "sites.csv").write_text("name,x,y,head,date\nA,1,2,99,2020-03-01\n")
    levels = "name,sample date,GWE\nA,2020-06-01,101.8\nA,1990-06-01,103\n"
    assert read(tmp_path, levels, positions="sites.csv", period=[2020, 2020]).head == [101.8]


@pytest.mark.parametrize(
    "content, heads",
    [
        ("name,x,y,head,unit\nA,1,2,100,ft\nB,5,2,31,m\n", [30.48, 31]),
        ("name,x,y,head,unit\nA,1,2,30,Upper sand\n", [30]),
        ("name,x,y,head\nA,200.4,250.3,30\nA,200,250,30\n", [30]),
        ("name,x,y,head,status\nA,1,2,30,No pumping\nB,5,2,31,Not flowing\nC,9,2,32,non-artesian\n", [30, 31, 32]),
        ("name,x,y,head,year,well depth\nA,1,2,30,2020,10\nA,1,2,31,2021,10.0\n", [30.5]),
    ],
)
def test_what_other_columns_say_of_a_head(tmp_path, content, heads):
    assert read(tmp_path, content, units=SiteUnits("m", "d")).head == pytest.approx(heads)


def test_open_intervals_tell_screens_apart(tmp_path):
    with pytest.raises(rp.InputError, match="several screens, with 5-10"):
        read(tmp_path, "name,x,y,head,year,open interval (m)\nA,1,2,30,2020,5-10\nA,1,2,31,2021,80-90\n")


@pytest.mark.parametrize(
    "content, columns, expected",
    [
        (",,,Level (ft)\nname,x,y,head\nA,1,2,100\n", {"unit": False}, r'columns.head = "head \(ft\)"'),
        (",,,Level (ft)\nname,x,y,head,unit\nA,1,2,100,\nB,5,2,31,m\n", {}, r'columns.head = "head \(ft\)"'),
        (",,,Level (ft)\nname,x,y,head,unit\nA,1,2,100,ft\n", {}, [30.48]),
        (",,,Level (ft)\nname,x,y,head\nA,1,2,100 ft\n", {}, [30.48]),
        ("name,x,y,head,h_unit,transmissivity,unit\nA,1,2,100,ft,5,m2/d\n", {}, r'columns.head = "head \(ft\)"'),
        ("name,x,y,head,casing_unit\nA,1,2,100,ft\n", {}, r'columns.head = "head \(m\)"'),
        ("name,x,y,head,casing_unit\nA,1,2,100,ft\n", {"head": "head (m)"}, [100]),
        ("Levels in feet above NAVD 88\nname,x,y,head\nA,1,2,100\n", {}, "row 1 says"),
        ("Wells in Iowa that are over 100 ft deep\nname,x,y,head\nA,1,2,100\n", {}, [100]),
        ("name,x,y,TOC,DTW,unit\nA,1,2,120,100,ft\n", COLUMNS, r'columns.ground = "TOC \(m\)"'),
        ("name,x,y,TOC,DTW,unit\nA,1,2,120,100,ft\n", COLUMNS | {"ground": "TOC (m)"}, [89.52]),
        ("name,x,y,head,casing_unit\nA,1,2,100,ft\n", {"unit": False}, [100]),
    ],
)
def test_a_unit_in_a_title_or_an_unused_column_is_never_dropped(tmp_path, content, columns, expected):
    if isinstance(expected, str):
        with pytest.raises(rp.InputError, match=expected):
            read(tmp_path, content, units=SiteUnits("m", "d"), columns=columns)
    else:
        assert read(tmp_path, content, units=SiteUnits("m", "d"), columns=columns).head == pytest.approx(expected)


@pytest.mark.parametrize(
    "sites, message",
    [
        ("name,x,y,casing,units\nA,1,2,40,ft\n", "the column 'units' has 'ft', but 'head' has no unit"),
        ("T (ft2/d)\nname,x,y,transmissivity\nA,1,2,40\n", "row 1 of sites.csv says 'ft2/d'"),
    ],
)
def test_a_unit_in_the_second_table_is_neither_dropped_nor_given_to_the_first(tmp_path, sites, message):
    (tmp_path / "sites.csv").write_text(sites)
    with pytest.raises(rp.InputError, match=message):
        read(tmp_path, "name,head\nA,100\n", positions="sites.csv", units=SiteUnits("m", "d"))
