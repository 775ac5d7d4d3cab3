"""The folder of a run, which is locked while in use and holds each piece of work as it finishes."""

import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from rpickle_fd.inference.checkpoints import Batch, Checkpoints, EffectiveOptions, Result, stacked_stats
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import StorageError
from rpickle_fd.runtime.files.atomic import PARTIAL, locked
from rpickle_fd.runtime.files.hdf5 import DamagedFileError, read_record, write_record
from rpickle_fd.runtime.files.records import Record, decode, encode
from rpickle_fd.runtime.mpi.executor import Executor
from rpickle_fd.runtime.mpi.sample_array import BATCH_BYTES
from .fingerprint import Fingerprint

#: A rank saves its finished rows when the next one would keep the oldest waiting longer than this.
SAVE_SECONDS = 10.0
#: A folder with one of these, and without the fingerprint of a model, holds results that a new run would replace.
RESULTS = ("posterior.h5", "posterior.npz", "summary.json", "fields.csv", "wells.csv", "report.html", "checkpoint/*.h5")
#: The fingerprints that the steps of a run store, each with the patterns of the checkpoints that depend on it.
DEPENDENTS = {
    "model": RESULTS,
    "inputs": ("checkpoint/*.h5", "checkpoint/fingerprints/problem.h5"),
    "problem": ("checkpoint/fingerprints/inputs.h5",),
    "search": ("checkpoint/map.h5",),
    "sampling": ("posterior.h5",),
}


class RunFolder(Checkpoints):
    """Stores stages and tables in ``folder``/checkpoint. Each rank writes its own files, so none waits for another.

    Attributes:
        problem: the problem that the folder is known to belong to, once a step has checked or stored it.
    """

    def __init__(self, folder: Path, executor: Executor) -> None:
        self.folder = self.scratch = folder
        self.executor = executor
        self.problem: object = None
        self._checkpoint = folder / "checkpoint"
        self._pending: dict[str, dict[int, tuple[Array, Mapping[str, Any]]]] = defaultdict(dict)
        self._options: EffectiveOptions = {}
        self._saved = self._added = time.monotonic()

    def changes(self, name: str, fingerprint: Fingerprint) -> list[str]:
        """Return how a ``fingerprint`` differs from the one stored under ``name``, if one is. Collective."""

        def compare() -> list[str]:
            if self._fingerprint_path(name).exists():
                return fingerprint.differences(decode(_read(self._fingerprint_path(name), IRREPLACEABLE)))
            present = [found.name for pattern in DEPENDENTS[name] for found in self.folder.glob(pattern)]
            if present:
                raise StorageError(
                    f"{self.folder} already holds {present[0]}, from no run that this call can resume: choose another "
                    "folder. A run that began with find_map or sample goes on only through those two"
                )
            return []

        return self.executor.on_root(compare)

    def claim(self, name: str, fingerprint: Fingerprint, overwrite: bool = False) -> None:
        """Store a ``fingerprint`` under ``name``, unless one is stored and is not to be overwritten. Collective."""
        if overwrite or not self.has(f"fingerprints/{name}"):
            self.store(f"fingerprints/{name}", fingerprint.values)

    def store(self, name: str, value: object, external: Sequence[object] = ()) -> None:
        """Store the first rank's ``value`` as the checkpoint ``name``. Collective."""
        self.executor.on_root(lambda: write_record(self._checkpoint / f"{name}.h5", encode(value, external)))

    def refusal(self, changes: str, advice: str = "Choose another folder, or delete this one") -> StorageError:
        """Return the error for a call whose inputs differ from the stored ones by these ``changes``."""
        return StorageError(
            f"{self.folder} holds a run with other inputs, and was left as it is. What changed: {changes}. {advice}"
        )

    def has(self, pattern: str) -> bool:
        """Return whether the path of any checkpoint matches. Collective."""
        return self.executor.on_root(lambda: any(self._checkpoint.glob(f"{pattern}.h5")))

    def stored(self, pattern: str) -> Iterator[tuple[str, Any]]:
        """Yield the name and content of each checkpoint whose path matches. A rank calls this by itself."""
        for path in sorted(self._checkpoint.glob(f"{pattern}.h5")):
            yield path.stem, decode(_read(path))

    def stage(self, name: str, compute: Callable[[], Result], external: Sequence[object] = ()) -> Result:
        path = self._checkpoint / f"{name}.h5"
        record = self.executor.on_root(lambda: _read(path) if path.exists() else None)
        if record is not None:
            return decode(record, external.__getitem__)
        result = compute()
        self.store(name, result, external)
        return result

    def batches(self, table: str) -> Iterator[Batch]:
        return (batch for _, batch in self.stored(f"tables/{table}/*"))

    def add(self, table: str, number: int, row: Array, stats: Mapping[str, Any], options: EffectiveOptions) -> None:
        self._pending[table][number] = row.copy(), stats
        self._options = options
        now = time.monotonic()
        is_due = (now - self._saved) + (now - self._added) > SAVE_SECONDS
        self._added = now
        if is_due or len(self._pending[table]) * row.nbytes > BATCH_BYTES:
            self.flush()

    def flush(self) -> None:
        while self._pending:
            table, pending = self._pending.popitem()
            rows, stats = zip(*pending.values(), strict=True)
            batch = Batch(np.array(list(pending)), np.array(rows), stacked_stats(stats), self._options)
            path = self._checkpoint / "tables" / table / f"{min(pending):07d}-{uuid.uuid4().hex[:8]}.h5"
            write_record(path, encode(batch))
        self._saved = time.monotonic()

    def remove_partial_files(self) -> None:
        """Remove the half-written files of a run that was killed. Collective."""

        def remove() -> None:
            for pattern in (".*", "checkpoint/**/.*"):
                for leftover in self.folder.glob(pattern + PARTIAL):
                    leftover.unlink()

        self.executor.on_root(remove)

    def _fingerprint_path(self, name: str) -> Path:
        return self._checkpoint / "fingerprints" / f"{name}.h5"


#: The ``out`` of a step: a folder, or none. Within :func:`invert` it is the folder that has been opened for all steps.
Out: TypeAlias = Path | str | RunFolder | None

IRREPLACEABLE = (
    "That file ties the samples to their inputs, so this run cannot be resumed: restore the file, or run into another "
    "folder. Results that the run has written can still be opened"
)


@contextmanager
def open_run(out: Out, executor: Executor) -> Iterator[RunFolder | None]:
    """Lock the folder ``out``, if there is one, and give its :class:`RunFolder`. Collective."""
    if out is None or isinstance(out, RunFolder):
        yield out
        return
    folder = Path(out)
    executor = executor.per_rank()
    if executor.on_root((folder / "checkpoint" / "inputs.npz").exists):
        raise StorageError(
            f"{folder} holds a run of an earlier release, which cannot be extended, and was left as it is. Open its "
            "samples with load(folder, model), or repeat the call with another folder"
        )
    with locked(folder, executor):
        yield RunFolder(folder, executor)


def _read(path: Path, advice: str = "Delete that file to compute its part again") -> Record:
    """Return the record in ``path``. A damaged file raises :class:`StorageError`, with that ``advice``."""
    try:
        return read_record(path)
    except DamagedFileError as error:
        raise StorageError(f"{error}. {advice}") from None
