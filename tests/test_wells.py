"""Tables of wells as people save them."""

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rpickle_fd as rp
from rpickle_fd.site.table import parse_number
from rpickle_fd.site.wells import read_wells

CLEAN = "name,x,y,head,transmissivity\nBrünn 1,512000.5,5143000,101.25,\n007,512100,5143100,,1234.5\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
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
    return read_wells(tmp_path / "wells.csv", **options)


def assert_clean(wells):
    assert wells.names == ["Brünn 1", "007"] and wells.points.tolist() == [[512000.5, 5143000], [512100, 5143100]]
    assert np.array_equal([wells.head, wells.transmissivity], [[101.25, np.nan], [np.nan, 1234.5]], equal_nan=True)


@pytest.mark.parametrize("kind", SAVED)
def test_each_way_of_saving_gives_the_clean_result(tmp_path, kind):
    assert_clean(read(tmp_path, SAVED[kind]))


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
    assert_clean(read_wells(tmp_path / "wells.xlsx"))


@pytest.mark.parametrize(
    "content, message",
    [
        (CLEAN.replace("1234.5", "0"), "row 3, well 007: transmissivity is 0, but must be positive"),
        (CLEAN.replace("101.25", "-9999"), "row 2, well Brünn 1: head is -9999, which looks like a code"),
        (CLEAN.replace("101.25", "dry"), "row 2.*'dry', which is not a number"),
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
        ("name,x,y,head\n" + "A,1,2,3\n" * 5001, "over the limit of 5000"),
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
    assert "set encoding" in read(tmp_path, content, decimal=",").notes[-1]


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
