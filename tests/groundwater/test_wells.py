"""Tables of wells as people save them."""

import io
import re
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sites import read_table_of_wells

import rpickle_fd as rp
from rpickle_fd.groundwater.inputs.units import SiteUnits
from rpickle_fd.groundwater.tables.table import parse_number

CLEAN = "name,x,y,head,transmissivity\nBrünn 1,512000.5,5143000,101.25,\n007,512100,5143100,,1234.5\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("1234,5", "1.234,5").replace("5143000", "5 143 000"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "case, spaces and units": CLEAN.replace("name,x,y,head", "Well,X, Y ,HEAD (m)").replace(",", " , "),
    "title and empty rows": "Survey, spring\n,,,,\n" + CLEAN.replace("\n", "\n\n,,,,\n"),
    "excel's separator line": "sep=;\n" + EUROPEAN,
    "extra columns": "".join(
        f"{a},{line},{b}\n" for a, line, b in zip("abc", CLEAN.splitlines(), ("note", "dry", '"a, b"'), strict=True)
    ),
    "NA": CLEAN.replace(",\n", ",NA\n").replace(",,", ",#N/A,"),
}


def read(tmp_path, content, **options):
    (tmp_path / "wells.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table_of_wells(tmp_path / "wells.csv", **options)


def assert_clean(wells):
    assert wells.names == ["Brünn 1", "007"] and wells.points.tolist() == [[512000.5, 5143000], [512100, 5143100]]
    assert np.array_equal([wells.head, wells.transmissivity], [[101.25, np.nan], [np.nan, 1234.5]], equal_nan=True)


@pytest.mark.parametrize("kind", SAVED)
def test_each_way_of_saving_gives_the_clean_result(tmp_path, kind):
    assert_clean(read(tmp_path, SAVED[kind]))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("name", ["ÄÖÜ ß", "ÅÄ1", "Peña 3°", "Œuvre l’été", "W€–1", "Þórshöfn"])
def test_a_few_accents_among_numbers_keep_their_spelling(tmp_path, name, encoding):
    wells = read(tmp_path, f"name,x,y,head\n{name},1,2,3\n".encode(encoding))
    assert wells.names == [name] and bool(wells.notices.warnings) == (encoding == "cp1252")


def test_utf_16_with_no_mark_needs_its_encoding(tmp_path):
    with pytest.raises(rp.InputError, match="UTF-16 .* no byte-order mark"):
        read(tmp_path, CLEAN.encode("utf-16-be"))
    assert_clean(read(tmp_path, CLEAN.encode("utf-16-be"), encoding="utf-16-be"))


def test_a_byte_order_mark_overrides_the_encoding(tmp_path):
    assert_clean(read(tmp_path, CLEAN.encode("utf-8-sig"), encoding="cp1250"))


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Survey"],
        CLEAN.splitlines()[0].split(","),
        ["Brünn 1", 512000.5, 5143000, 101.25],
        ["007", 512100, "5143100", None, 1234.5],
    ):
        book.active.append(row)
    book.save(tmp_path / "wells.xlsx")
    assert_clean(read_table_of_wells(tmp_path / "wells.xlsx"))


@pytest.mark.parametrize(
    "content, message",
    [
        (CLEAN.replace("1234.5", "0"), "row 3, well 007: transmissivity is 0, but must be positive"),
        (CLEAN.replace("101.25", "-9999"), "row 2, well Brünn 1: head is -9999, which looks like a code"),
        (CLEAN.replace("101.25", "dry"), "row 2.*dry, and its bottom is not known"),
        (CLEAN.replace("101.25", "inf"), "not a number"),
        (CLEAN.replace("512100", ""), "well 007: x is missing"),
        (CLEAN.replace("1234.5", "1234,5"), "6 cells and the header 5"),
        (EUROPEAN.replace("101,25", "101.25"), "decimal comma.*decimal point"),
        ("name;x;y;head\nA;1;2;1,234\n", "decimals or thousands"),
        (CLEAN.replace("transmissivity", "transmisivity"), "no column 'transmissivity'"),
        (CLEAN.replace("transmissivity", "transmissivity (log10)"), "not its logarithm"),
        (CLEAN.replace("transmissivity", "Head"), "more than one column for head"),
        (CLEAN.replace("Brünn", '"Brünn'), "quotation mark"),
        ("a,b\n1,2\n", "no header row"),
        ("", "empty"),
        ("name,x,y,head\n" + "".join(f"A,{k},2,3\n" for k in range(5001)), "over the limit of 5000"),
    ],
    ids=lambda value: value[:20],
)
def test_faults_are_named_with_their_place(tmp_path, content, message):
    with pytest.raises(rp.InputError, match=f"wells.csv.*{message}"):
        read(tmp_path, content)


def test_options_settle_what_is_ambiguous(tmp_path):
    content = "name;x;y;head\nŁódź;1;2;1,234\n".encode("cp1250")
    wells = read(tmp_path, content, decimal=",", encoding="cp1250")
    assert (wells.names, wells.head[0]) == (["Łódź"], 1.234)
    assert "set encoding" in read(tmp_path, content, decimal=",").notices.warnings[-1]


def test_errors_by_column_override_those_for_all(tmp_path):
    content = "name,x,y,head,head_error,transmissivity,transmissivity_error\nA,1,2,3,0.5,100,1\nB,1,2,3,,100,\n"
    wells = read(tmp_path, content, head_error=0.1, log_transmissivity_error=0.2)
    assert wells.head_error.tolist() == [0.5, 0.1] and np.allclose(
        wells.log_transmissivity_error, [0.01, 0.2], rtol=1e-4
    )


@given(st.integers(-(10**12), 10**12).map(lambda n: n / 1000), st.sampled_from(["{:.3f}", "{:,.3f}", "{:.12e}"]))
def test_numbers_survive_either_decimal_mark(value, style):
    text = style.format(value)
    swapped = text.translate(str.maketrans(".,", ",."))
    assert parse_number(text, ".") == parse_number(swapped, ",") == pytest.approx(value, abs=1e-3)


METRES_AND_DAYS = SiteUnits("m", "d")


@pytest.mark.parametrize(
    "heading, cell, units, column, expected",
    [
        ("head (ft)", "100", METRES_AND_DAYS, "head", 30.48),
        ("Head [ft NAVD88]", "100", METRES_AND_DAYS, "head", 30.48),
        ("head (ft; logger; 2019-10-05)", "100", METRES_AND_DAYS, "head", 30.48),
        ("head_ft", "100", METRES_AND_DAYS, "head", 30.48),
        ("head in cm", "100", METRES_AND_DAYS, "head", 1),
        ("head (m a.s.l.)", "3.048", SiteUnits("ft"), "head", 10),
        ("head (mAOD)", "3.048", SiteUnits("ft"), "head", 10),
        ("transmissivity (m²/s)", "0.01", METRES_AND_DAYS, "transmissivity", 864),
        ("transmissivity [m2 s-1]", "0.01", METRES_AND_DAYS, "transmissivity", 864),
        ("transmissivity_m2_s", "0.01", METRES_AND_DAYS, "transmissivity", 864),
        ("transmissivity (sq ft per day)", "100", METRES_AND_DAYS, "transmissivity", 9.290304),
        ("transmissivity (gpd/ft)", "1000", METRES_AND_DAYS, "transmissivity", 12.41933),
        ("transmissivity (m^2/s)", "0.01", None, "transmissivity", 0.01),
        ("hydraulic conductivity (cm/s)", "0.01", METRES_AND_DAYS, "conductivity", 8.64),
        ("head (m),head error (cm)", "5,2", None, "head_error", 0.02),
        ("head,head error (m)", "5,2", None, "head_error", 2),
        ("head,head_sd_mm", "5,2", METRES_AND_DAYS, "head_error", 0.002),
        ("transmissivity,transmissivity error (%)", "500,1", None, "log_transmissivity_error", 0.01),
        ("transmissivity,transmissivity error %", "500,1", None, "log_transmissivity_error", 0.01),
        ("transmissivity,transmissivity error", "500,1 %", None, "log_transmissivity_error", 0.01),
        ("transmissivity,transmissivity error (relative)", "500,0.01", None, "log_transmissivity_error", 0.01),
        ("transmissivity,log transmissivity error (%)", "500,1", None, "log_transmissivity_error", 0.01),
        ("transmissivity,log transmissivity error (log10)", "500,1", None, "log_transmissivity_error", 2.302585),
        ("transmissivity (m2/s),transmissivity sd (m2/d)", "1,864", None, "log_transmissivity_error", 0.01),
        ("conductivity,conductivity error", "500,5", None, "log_conductivity_error", 0.01),
    ],
)
def test_units_in_headings_are_converted(tmp_path, heading, cell, units, column, expected):
    wells = read(tmp_path, f"name,x,y,{heading}\nA,1,2,{cell}\n", units=units, with_conductivity=True)
    assert getattr(wells, column)[0] == pytest.approx(expected, rel=1e-4)


def test_a_row_of_units(tmp_path):
    wells = read(tmp_path, "name,x,y,head\n-,km,km,[ft]\nA,1,2,100\n", units=METRES_AND_DAYS)
    assert wells.points.tolist() == [[1000, 2000]] and wells.head[0] == pytest.approx(30.48)
    assert sum("converted" in remark for remark in wells.notices.remarks) == 3


@pytest.mark.parametrize(
    "heading, message",
    [
        ("head (m),transmissivity (ft2/d)", r"differ in their units.*\[units\]"),
        ("head,head error (cm)", "is in cm, but its values have no unit"),
        ("head,head error (%)", "cannot be in percent"),
        ("head,head error (95% CI)", "percent"),
        ("head,head error (2σ)", "one standard deviation"),
        ("head,head error (variance)", "one standard deviation"),
        ("head (m bgl),note", "is a depth"),
        ("head (kPa),note", "is a pressure"),
        ("head,transmissivity (m/d)", "not a known unit of transmissivity"),
        ("head,transmissivity (l/s/m)", "not a known unit of transmissivity"),
        ("head,transmissivity (10⁻³ m²/s)", "scale factor"),
        ("head,transmissivity (x1000)", "scale factor"),
        ("head (m) (ft),note", "more than one unit"),
    ],
)
def test_units_that_cannot_be_followed_are_refused(tmp_path, heading, message):
    with pytest.raises(rp.InputError, match=f"wells.csv.*{message}"):
        read(tmp_path, f"name,x,y,{heading}\nA,1,2,3,4\n")


@pytest.mark.parametrize(
    "content, names, said",
    [
        ("name,x,y,head,transmissivity\n#1,1,2,3,4\n#2,1,3,3\n", ["#1", "#2"], "Rows 3 end early"),
        ("name,x,y,head\n# 1,1,2,3\n# 2,1,3,3\n", ["# 1", "# 2"], ""),
        ("name,x,y,head\nA,1,2,3\n# B,1,3,3\n", ["A"], "row 3, well # B: skipped as a comment"),
        ("name,x,y,head\nA,1,2,3\n#B,1,3,3\n", ["A", "#B"], "rows 3 start with # and are read as wells"),
        ("name,x,y,head\nA,1,2,3\n#second, later survey\n", ["A"], "Skipped as comments: rows 3"),
        ("# name x y head\nA 1 2 3\n# in 2020 only\n", ["A"], "row 3"),
        ("name,x,y,head\nA,1,2,3\nname,x,y,head\nB,1,3,3\n", ["A", "B"], "repeats of the header: rows 3"),
        ("name,x,y,head\nA,1,2,3\nAverage,1,2,3\n", ["A"], "row 3, well Average: skipped as a summary"),
        ("A,1,2,3\nname,x,y,head\nB,1,3,3\n", ["B"], "rows 1 look like wells"),
        ("name,x,y,head,owner,head_m_2019\nA,1,2,3,me,4\n", ["A"], "Ignored columns: 'owner', 'head_m_2019'"),
        ("name,x,y,head,\nA,1,2,3,5\n", ["A"], "no heading is ignored; it has values in rows 2"),
        ("name,x,y,head (spring)\nA,1,2,3\n", ["A"], "'spring' is not a known unit"),
        ("name,x,y,head,T (m2/d)\nA,1,2,3,4\n", ["A"], "did you mean 'transmissivity'"),
        ("name,x,y,head,conductivity\nA,1,2,3,high\n", ["A"], "give the aquifer's thickness"),
        ("name,x,y,head\nA,1,2,3\nA,1,5,3\n", ["A", "A"], "more than one position"),
    ],
)
def test_nothing_is_left_out_without_a_word(tmp_path, content, names, said):
    wells = read(tmp_path, content)
    assert wells.names == names and said in "\n".join(wells.notices.warnings + wells.notices.remarks)


def test_electrical_conductivity_is_not_hydraulic(tmp_path):
    wells = read(tmp_path, "name,x,y,head,Conductivity (µS/cm)\nA,1,2,3,450\n", with_conductivity=True)
    assert np.isnan(wells.conductivity[0]) and "Ignored columns: 'Conductivity (µS/cm)'." in wells.notices.remarks


def workbook(path, rows, results=(), styles=()):
    """``results`` has the attributes and the stored value of each formula in turn, as other programs write them."""
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for cell, style in dict(styles).items():
        book.active[cell].number_format = style
    book.create_sheet("notes").append(["surveyed in spring"])
    book.save(content)
    with zipfile.ZipFile(content) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            text = source.read(name).decode()
            for kind, value in results:
                text = re.sub(r"><f>([^<]*)</f><v ?(/>|></v>)", rf' t="{kind}"><f>\1</f><v>{value} </v>', text, count=1)
            target.writestr(name, text.replace(" </v>", "</v>"))
    return path


FORMULAS = [["name", "x", "y", "head", "transmissivity", "other"], ["A", "=B9", 2, "=D9", "=E9", "=F9"]]


@pytest.mark.parametrize(
    "results, message",
    [
        ([], "x is the formula in cell B2"),
        ([("n", 0)] * 4, "x is the formula in cell B2"),
        ([("n", 1), ("n", 3)], "transmissivity is the formula in cell E2"),
        ([("n", 1), ("n", 0), ("n", 4)], "the formula in cell D2 gives a head of 0"),
        ([("n", 1), ("e", "#REF!"), ("n", 4)], "head is '#REF!', which is not a number"),
    ],
)
def test_formulas_without_results_are_refused(tmp_path, results, message):
    with pytest.raises(rp.InputError, match=f"row 2, well A: {message}"):
        read_table_of_wells(workbook(tmp_path / "wells.xlsx", FORMULAS, results))


def test_formulas_with_results_are_read(tmp_path):
    wells = read_table_of_wells(workbook(tmp_path / "wells.xlsx", FORMULAS, [("n", 0), ("n", 3.5), ("str", "")]))
    assert (wells.points[0, 0], wells.head[0]) == (0, 3.5) and np.isnan(wells.transmissivity[0])
    assert "Ignored sheets: notes." in wells.notices.remarks


@pytest.mark.parametrize("heading", ["transmissivity error", "transmissivity error (%)"])
def test_cells_are_read_as_they_are_shown(tmp_path, heading):
    rows = [["name", "x", "y", "transmissivity", heading], [7, 1, 2, 500, 0.01]]
    wells = read_table_of_wells(workbook(tmp_path / "wells.xlsx", rows, styles={"A2": "000", "E2": "0%"}))
    assert wells.names == ["007"] and wells.log_transmissivity_error[0] == pytest.approx(0.01, rel=1e-4)
