"""The command replaces its own results, and no other file."""

import pytest
from sites import command, edit, stored


@pytest.fixture
def site(tmp_path):
    return stored("plain", tmp_path / "site")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", ["budget.csv", "fields.vtu", "flow.png"])
@pytest.mark.parametrize("words", [["run"], ["forward", "--field", 100]])
def test_a_users_file_is_kept(site, tmp_path, capsys, words, name):
    (out := tmp_path / "out").mkdir()
    (out / name).write_text("my only copy")
    done = command(capsys, *words, site, "--out", out)
    assert done.status == 2 and f"{name} would be overwritten" in done.text
    assert contents(out) == {out / name: b"my only copy"}


def test_results_are_replaced_until_they_are_edited(site, tmp_path, capsys):
    def forward(field):
        return command(capsys, "forward", site, "--field", field, "--out", tmp_path).status, contents(tmp_path)

    first, second = forward(100), forward(200)
    assert first[0] == second[0] == 0 and first[1][tmp_path / "budget.csv"] != second[1][tmp_path / "budget.csv"]
    edit(tmp_path / "wells.csv", "W01", "W01 (resurvey)")
    before = contents(tmp_path)
    assert forward(300) == (2, before)


def test_a_run_is_extended_and_a_damaged_one_says_what_to_do(site, tmp_path, capsys):
    edit(site, "samples", 'method = "rpickle"\nsamples')
    assert command(capsys, "run", site, "--out", tmp_path, "--samples", 3).status == 0

    assert command(capsys, "run", site, "--out", tmp_path, "--samples", 4).status == 0
    assert "4 posterior samples" in (tmp_path / "report.html").read_text(encoding="utf-8")
    written = (tmp_path / "fields.csv").read_text()
    (tmp_path / "fields.csv").write_text(f"{written}my note")
    assert "fields.csv would be overwritten" in command(capsys, "run", site, "--out", tmp_path, "--samples", 5).text
    (tmp_path / "fields.csv").write_text(written)
    (tmp_path / "checkpoint" / "fingerprints" / "inputs.h5").write_bytes(b"PK")
    done = command(capsys, "run", site, "--out", tmp_path)
    assert done.status == 2 and "inputs.h5 is damaged" in done.text and "run into another folder" in done.text


def test_check_draws_beside_a_picture_that_is_not_its_own(site, capsys):
    (mine := site.with_name("site-check.png")).write_text("mine")
    for _ in range(2):
        assert "site-check-2.png" in command(capsys, "check", site).text
    assert command(capsys, "check", site, "--figure", mine).status == 2 and mine.read_text() == "mine"


def test_what_check_cannot_do_is_refused(site, capsys):
    done = command(capsys, "check", site, "--figure", site.with_name("x.csv"))
    assert done.status == 2 and "x.csv: a figure cannot be saved as .csv" in done.text
    edit(site, "samples = ", "samples = 1000000000000 # ")
    done = command(capsys, "check", site)
    assert done.status == 2 and "ask for fewer samples" in done.text
