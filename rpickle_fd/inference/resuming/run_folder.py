"""A run's folder: locked while in use, tied to its inputs, and holding each piece of work as it finishes."""

import fcntl
import os
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from rpickle_fd.inference.driver import Batch, Checkpoints, EffectiveOptions
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import StorageError
from rpickle_fd.runtime.files.hdf5 import PARTIAL, Content, read_archive, unwritable, write_archive
from rpickle_fd.runtime.mpi.executor import Executor
from rpickle_fd.runtime.mpi.sample_array import BATCH_BYTES
from .fingerprint import TOLERANCE, Fingerprint

#: A rank saves its finished samples when the next one would keep the oldest waiting longer than this.
SAVE_SECONDS = 10.0
#: The record of a tolerance that has replaced the one that the run was started with.
LOOSENED = "tolerance"

_locked: set[Path] = set()


@contextmanager
def locked(folder: Path, executor: Executor) -> Iterator[None]:
    """Keep other runs out of ``folder``. The system frees the lock when its holder dies, however it dies."""
    key = folder.resolve()
    if key in _locked:
        yield
        return
    path = folder / ".lock"
    handles = []
    made = False

    def acquire() -> None:
        nonlocal made
        try:
            folder.mkdir(parents=True, exist_ok=True)
            missing = not path.exists()
            handles.append(open(path, "a"))  # noqa: SIM115
            fcntl.flock(handles[0], fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not os.fstat(handles[0].fileno()).st_nlink:  # Its holder has just taken it away.
                raise BlockingIOError
            made = missing
        except BlockingIOError:
            raise StorageError(f"another run is using {folder}: wait for it, or choose another folder") from None
        except OSError as error:
            raise unwritable(folder, error) from None

    try:
        executor.on_root(acquire)
        _locked.add(key)
        yield
    except StorageError:
        if made:  # A folder that is refused is left as it was.
            path.unlink(missing_ok=True)
        raise
    finally:
        _locked.discard(key)
        for handle in handles:
            handle.close()


def stored_format(folder: Path, executor: Executor) -> int | None:
    """The format in which the run in ``folder`` was started, if there is one."""
    path = folder / "checkpoint" / "inputs.npz"
    return executor.on_root(lambda: _read_inputs(path).format if path.exists() else None)


class FolderJournal(Checkpoints):
    """Keeps stages and samples in ``folder``/checkpoint. Each rank writes its own files, so none waits."""

    def __init__(self, folder: Path, executor: Executor, fingerprint: Fingerprint, options: EffectiveOptions) -> None:
        """Refuses a folder that holds a run with another ``fingerprint``. Collective."""
        self.folder = self.scratch = folder
        self.options = options
        self._folder = folder / "checkpoint"
        self._executor = executor
        self._pending: dict[str, dict[int, Array]] = defaultdict(dict)
        self._saved = self._added = time.monotonic()
        self._loosened: dict[str, Any] = {}
        #: Whether the folder held a run already.
        self.resumes = executor.on_root(lambda: self._claim(fingerprint))

    def stored(self, name: str) -> dict[str, Any] | None:
        path = self._folder / f"{name}.npz"
        return _read_checkpoint(path) if path.exists() else None

    def stage(self, name: str, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        record = self._executor.on_root(lambda: self.stored(name))
        if record is None:
            computed = record = compute()
            self._executor.on_root(lambda: write_archive(self._folder / f"{name}.npz", computed))
        return record

    def rows(self, table: str) -> Iterator[Batch]:
        for path in sorted((self._folder / table).glob("*.npz")):
            content = _read_checkpoint(path)
            yield Batch(content["numbers"], content["rows"], content.get("options"))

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
            numbers = np.array(list(rows))
            values = np.array(list(rows.values()))
            write_archive(path, {"numbers": numbers, "rows": values, "options": self.options})
        self._saved = time.monotonic()

    def take_over(self) -> None:
        """Remove the half-written files of a run that was killed, and record a looser tolerance. Collective."""

        def prepare() -> None:
            for pattern in (".*", "checkpoint/**/.*"):
                for leftover in self.folder.glob(pattern + PARTIAL):
                    leftover.unlink()
            if self._loosened:
                write_archive(self._folder / f"{LOOSENED}.npz", self._loosened)

        self._executor.on_root(prepare)

    def refusal(self, changes: str, advice: str = "Choose another folder, or delete this one") -> StorageError:
        return StorageError(
            f"{self.folder} holds a run with other inputs, and was left as it is. What changed: {changes}. {advice}"
        )

    def _claim(self, fingerprint: Fingerprint) -> bool:
        path = self._folder / "inputs.npz"
        if path.exists():
            stored = _read_inputs(path)
            stored.update(self.stored(LOOSENED) or {})
            changed = fingerprint.differences(stored)
            if stored["method"] != fingerprint.record["method"]:
                advice = f"Give method={stored['method']!r} to extend that run, or choose another folder"
                raise self.refusal(", ".join(changed), advice)
            if changed:
                raise self.refusal(", ".join(changed))
            if stored[TOLERANCE] != fingerprint.record[TOLERANCE]:
                self._loosened = {TOLERANCE: fingerprint.record[TOLERANCE]}
            return True
        results = ("posterior.npz", "summary.json", "fields.csv", "wells.csv", "report.html", "checkpoint/*.npz")
        present = [found.name for pattern in results for found in self.folder.glob(pattern)]
        if present:
            raise StorageError(
                f"{self.folder} already holds {present[0]}, from no run that can be resumed: choose another"
            )
        write_archive(path, fingerprint.record)
        return False


def _read_checkpoint(path: Path, advice: str = "Delete that file to compute its part again") -> Content:
    try:
        return read_archive(path)
    except StorageError as error:
        raise StorageError(f"{error}. {advice}" if "damaged" in str(error) else str(error)) from None


def _read_inputs(path: Path) -> Content:
    advice = (
        "That file ties the samples to their inputs, so this run cannot be resumed: restore the file, or run into "
        "another folder. Results that the run has written can still be opened"
    )
    return _read_checkpoint(path, advice)
