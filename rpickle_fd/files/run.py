"""A run's folder: locked while in use, tied to its inputs, and holding each piece of work as it finishes."""

import fcntl
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import StorageError
from ..parallel.table import BATCH_BYTES
from ..parallel.team import Team
from ..samplers.draws import Journal
from .archive import PARTIAL, read_archive, unwritable, write_archive
from .fingerprint import differences

#: A rank saves its finished samples when the next one would keep the oldest waiting longer than this.
SAVE_SECONDS = 10.0

_locked: set[Path] = set()


@contextmanager
def locked(folder: Path, team: Team) -> Iterator[None]:
    """Keep other runs out of ``folder``. The system frees the lock when its holder dies, however it dies."""
    key = folder.resolve()
    if key in _locked:
        yield
        return
    handles = []

    def acquire() -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            handles.append(open(folder / ".lock", "a"))  # noqa: SIM115
            fcntl.flock(handles[0], fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StorageError(f"another run is using {folder}: wait for it, or choose another folder") from None
        except OSError as error:
            raise unwritable(folder, error) from None

    try:
        team.once(acquire)
        _locked.add(key)
        yield
    finally:
        _locked.discard(key)
        for handle in handles:
            handle.close()


def stored_format(folder: Path, team: Team) -> int | None:
    """The format in which the run in ``folder`` was started, if there is one."""
    path = folder / "checkpoint" / "inputs.npz"
    return team.once(lambda: read_archive(path).format if path.exists() else None)


class FolderJournal(Journal):
    """Keeps stages and samples in ``folder``/checkpoint. Each rank writes its own files, so none waits."""

    def __init__(self, folder: Path, team: Team, inputs: Mapping[str, Any]) -> None:
        self._folder, self._team, self.scratch = folder / "checkpoint", team, folder
        self._pending: dict[str, dict[int, Array]] = defaultdict(dict)
        self._saved = self._added = time.monotonic()
        team.once(lambda: self._claim(folder, inputs))

    def stage(self, name: str, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        path = self._folder / f"{name}.npz"
        record = self._team.once(lambda: _read_checkpoint(path) if path.exists() else None)
        if record is None:
            computed = record = compute()
            self._team.once(lambda: write_archive(path, computed))
        return record

    def rows(self, table: str) -> Iterator[tuple[Array, Array]]:
        for path in sorted((self._folder / table).glob("*.npz")):
            content = _read_checkpoint(path)
            yield content["numbers"], content["rows"]

    def add(self, table: str, number: int, row: Array) -> None:
        self._pending[table][number] = row.copy()
        now = time.monotonic()
        due = (now - self._saved) + (now - self._added) > SAVE_SECONDS
        self._added = now
        if due or len(self._pending[table]) * row.nbytes > BATCH_BYTES:
            self.flush()

    def flush(self) -> None:
        while self._pending:
            table, rows = self._pending.popitem()
            path = self._folder / table / f"{min(rows):07d}-{uuid.uuid4().hex[:8]}.npz"
            write_archive(path, {"numbers": np.array(list(rows)), "rows": np.array(list(rows.values()))})
        self._saved = time.monotonic()

    def _claim(self, folder: Path, inputs: Mapping[str, Any]) -> None:
        path = self._folder / "inputs.npz"
        if path.exists():
            if changed := differences(read_archive(path), inputs):
                raise StorageError(
                    f"{folder} holds a run with other inputs, and was left as it is. What changed: "
                    f"{', '.join(changed)}. Choose another folder, or delete this one"
                )
        else:
            results = ("posterior.npz", "summary.json", "fields.csv", "wells.csv", "report.html", "checkpoint/*.npz")
            if present := [found.name for pattern in results for found in folder.glob(pattern)]:
                raise StorageError(
                    f"{folder} already holds {present[0]}, from no run that can be resumed: choose another"
                )
            write_archive(path, inputs)
        for pattern in (".*", "checkpoint/**/.*"):
            for leftover in folder.glob(pattern + PARTIAL):
                leftover.unlink()


def _read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        return read_archive(path)
    except StorageError as error:
        advice = ". Delete that file to compute its part again" if "damaged" in str(error) else ""
        raise StorageError(f"{error}{advice}") from None
