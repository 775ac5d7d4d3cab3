"""The site file's types: nothing is coerced, and an error names the section, the key and what was expected."""

import pickle

import pytest

import rpickle_fd as rp
from rpickle_fd.groundwater.inputs.files import InputFiles
from rpickle_fd.groundwater.inputs.sitefile import read_site_file

WELLS = '[wells]\nfile = "w.csv"\n'
BOUNDARY = "[[boundary]]\ntag = 1\n"


def read(folder, text):
    (folder / "site.toml").write_text(f'mesh = "m.msh"\n{text}')
    return read_site_file(InputFiles(folder / "site.toml"))


@pytest.mark.parametrize(
    "text, message",
    [
        ("samples = 2.0", "samples must be a whole number, 1 or more, not 2.0"),
        ("recharge = true", "recharge must be a number, or three or more"),
        ('recharge = "1e-3"', "not '1e-3'"),
        ("base = nan", "base must be a number"),
        ('base = { file = "b.tif", bnd = 1 }', "with any of layer, .*band"),
        ('wells = "w.csv"', r"write 'wells' as a section headed \[wells\]"),
        ("[boundary]\ntag = 1", r"headed \[\[boundary\]\]"),
        ('[wells]\nfle = "w.csv"', "unknown key 'fle': did you mean 'file'"),
        (WELLS + "outliers = 1", "outliers must be true or false"),
        (WELLS + 'leave_out = "dry"', r'a list out of \["dry", "censored"'),
        (WELLS + "columns.head = 0", r"\[wells.columns\]: head must be a heading of the table, or false"),
        (WELLS + "columns.head = true", "or false, not True"),
        (WELLS + "[wells.columns]\nperiod = [1, 2]", r"it belongs under \[wells\]"),
        (BOUNDARY + "head = 1\n[[boundary]]\ntag = true\nhead = 1", "number 2: tag must be a number or a name"),
        (BOUNDARY, "'head' is missing, or else 'inflow'"),
        ('[[pumping]]\nfile = "p.csv"', "'rate' is missing"),
    ],
)
def test_a_wrong_value_is_named(tmp_path, text, message):
    with pytest.raises(rp.InputError, match=f"site.toml.*{message}"):
        read(tmp_path, text)


def test_short_forms_are_expanded_and_can_be_sent_to_other_ranks(tmp_path):
    text = f'base = "b.tif"\n[units]\nlength = "Feet"\n{BOUNDARY}head = 3\n{WELLS}period = [2021, 2021.5]'
    site_file = pickle.loads(pickle.dumps(read(tmp_path, text)))
    assert (site_file.base.file, site_file.units.length) == ("b.tif", "ft")
    assert site_file.boundary[0].head.given() == {"mean": 3.0, "sd": 0.0}
    assert list(map(type, site_file.wells.period)) == [int, float]
