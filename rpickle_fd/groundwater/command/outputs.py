"""Writes the command's results, and never over a file that the command did not write or that was edited since.

Each folder of results has a hidden record of the SHA-256 of what was written there.
"""

import hashlib
import json
import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from rpickle_fd import InputError
from rpickle_fd.groundwater.inputs.files import InputFiles
from rpickle_fd.groundwater.inputs.text import file_checksum, file_errors
from rpickle_fd.tools import write_atomically

RECORD = ".rpickle-fd.json"
#: What an inversion may write beside the library's own files.
RUN_RESULTS = (
    *("report.html", "wells.csv", "wells.xlsx", "budget.csv", "values.csv", "fields.vtu", "results.gpkg"),
    *("site.png", "parameter.png", "state.png", "flow.png", "residuals.png", "fit.png", "held_out.png"),
)
#: The library's own results that a user may edit. The library refuses a folder in which they are another program's.
LIBRARY_RESULTS = ("fields.csv", "summary.json")


def foreign_files(folder: Path, names: Collection[str], inputs: InputFiles) -> list[str]:
    """Return the ``names`` in ``folder`` that must not be replaced: inputs, and all but our unedited results."""
    record = _read_record(folder)

    def is_ours(name: str) -> bool:
        path = folder / name
        is_unedited = path.exists() and _checksum(path) in record.get(name, ())
        return is_unedited and not any(map(path.samefile, inputs.checksums))

    return [name for name in names if os.path.lexists(folder / name) and not is_ours(name)]


def require_replaceable(folder: Path, names: Collection[str], inputs: InputFiles) -> None:
    """Refuse to go on if one of the ``names`` in ``folder`` must not be replaced."""
    if foreign := foreign_files(folder, names, inputs):
        raise InputError(
            f"{', '.join(str(folder / name) for name in foreign)} would be overwritten. This command replaces only its "
            "own results, and only if they are unchanged and are no input: move what is there, or write elsewhere"
        )


def require_free_for_run(folder: Path, inputs: InputFiles) -> None:
    """Refuse a folder in which an inversion would overwrite a file that must not be replaced."""
    recorded = [name for name in LIBRARY_RESULTS if name in _read_record(folder)]
    require_replaceable(folder, [*RUN_RESULTS, *recorded], inputs)


def write_outputs(folder: Path, files: Mapping[str, bytes], inputs: InputFiles) -> None:
    """Write the ``files`` into ``folder``, and record their checksums.

    The record is written first, and keeps the old checksums too, so that it is right wherever a kill ends this.
    """
    require_replaceable(folder, files, inputs)
    checksums = {name: [_checksum(folder / name), hashlib.sha256(files[name]).hexdigest()] for name in files}
    write_atomically(folder / RECORD, json.dumps(_read_record(folder) | checksums))
    for name, content in files.items():
        write_atomically(folder / name, content)


@contextmanager
def recording_library_results(folder: Path) -> Iterator[None]:
    """Record the checksums of the results that the library writes in this context. For one rank.

    Meanwhile they have no checksums, so that a kill does not make them look edited.
    """
    before = _read_record(folder)
    record = {name: checksums for name, checksums in before.items() if name not in LIBRARY_RESULTS}
    was_recorded = record != before
    if was_recorded:
        write_atomically(folder / RECORD, json.dumps(record))
    has_finished = False
    try:
        yield
        has_finished = True
    finally:
        if was_recorded or has_finished:
            checksums = {name: [_checksum(folder / name)] for name in LIBRARY_RESULTS}
            write_atomically(folder / RECORD, json.dumps(record | checksums))


def _read_record(folder: Path) -> dict[str, list[str]]:
    """Return the checksums that each result in ``folder`` may have, by its name."""
    if not (path := folder / RECORD).exists():
        return {}
    with file_errors(path):
        record = json.loads(path.read_bytes())
    if not isinstance(record, dict) or not all(isinstance(each, list) for each in record.values()):
        raise InputError(f"{path} is damaged: delete it")
    return record


def _checksum(path: Path) -> str:
    """Return the SHA-256 of a file, or "" if there is none."""
    return file_checksum(path) if path.exists() else ""
