"""The one container format: a NumPy ``.npz`` archive with a JSON header, written whole or not at all."""

import contextlib
import json
import os
import struct
import uuid
import zipfile
import zlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import StorageError
from rpickle_fd.runtime.mpi import sample_array as table

#: The newest format, which is that of checkpoints. Results need it only if their samples keep some of the times.
FORMAT = 3
RESULTS_FORMAT = 2
PARTIAL = ".partial"


def write_atomically(path: Path, content: bytes | str | Callable[[BinaryIO], object]) -> None:
    """Write beside ``path`` and rename, so that a kill or a full disk leaves the old file as it was."""

    def write(temporary: Path) -> None:
        with open(temporary, "wb") as file:
            if callable(content):
                content(file)
            else:
                file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())

    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write(temporary)
        os.replace(temporary, path)
    except OSError as error:
        raise unwritable(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def unwritable(path: Path, error: Exception) -> StorageError:
    cause = getattr(error, "strerror", None) or error
    return StorageError(f"cannot write {path}: {cause}. What was saved is intact: put this right and run again")


def write_archive(path: Path, content: Mapping[str, Any], version: int = FORMAT) -> None:
    """Arrays become members of the archive, and everything else goes into its header."""
    arrays: dict[str, Any] = {name: value for name, value in content.items() if isinstance(value, np.ndarray)}
    header = {"format": version, **{name: value for name, value in content.items() if name not in arrays}}
    arrays["header"] = np.frombuffer(json.dumps(header, default=plain).encode(), dtype=np.uint8)

    def write(file: BinaryIO) -> None:
        with zipfile.ZipFile(file, "w") as archive:
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    _write_member(member, array)

    write_atomically(path, write)


def _write_member(member: Any, array: Array) -> None:
    """A table that is on disk is copied in batches."""
    if not isinstance(array, np.memmap) or array.ndim != 2:
        np.lib.format.write_array(member, array, allow_pickle=False)
        return
    np.lib.format.write_array_header_1_0(
        member, {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
    )
    for batch in table.batches(array):
        member.write(batch.tobytes())


@dataclass(frozen=True)
class Mapped:
    """Where a large table lies in an archive, so that each rank can map it."""

    path: Path
    offset: int
    shape: tuple[int, ...]

    def open(self) -> Array:
        return np.memmap(self.path, float, "r", self.offset, self.shape)


def read_archive(path: Path, tables: Collection[str] = ()) -> "Content":
    """The content of an archive. Every member is checked against its CRC. Large ``tables`` are :class:`Mapped`."""
    try:
        with open(path, "rb") as file:
            if not zipfile.is_zipfile(file):
                raise zipfile.BadZipFile("it is not a complete archive")
            file.seek(0)
            archive = np.load(file, allow_pickle=False)
            content = json.loads(archive["header"].tobytes())
            version = content.pop("format")
            if version > FORMAT:
                raise StorageError(
                    f"{path} has format {version}, and this rpickle_fd reads up to format {FORMAT}: upgrade it"
                )
            for name in set(archive.files) - {"header"}:
                mapped = _mapped(path, file, archive.zip, name) if name in tables else None
                content[name] = mapped or archive[name]
            return Content(path, version, content)
    except StorageError:
        raise
    except FileNotFoundError:
        raise StorageError(f"{path} does not exist") from None
    except (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise StorageError(f"{path} is damaged or was not written by rpickle_fd: {error}") from None


def _mapped(path: Path, file: BinaryIO, archive: Any, name: str) -> Mapped | None:
    entry = archive.getinfo(f"{name}.npy")
    if entry.file_size <= table.MEMORY_BYTES or entry.compress_type != zipfile.ZIP_STORED:
        return None
    with archive.open(entry) as member:
        np.lib.format.read_magic(member)
        shape, by_columns, kind = np.lib.format.read_array_header_1_0(member)
        start = member.tell()
        while member.read(table.BATCH_BYTES):
            pass
    if by_columns or kind != np.dtype(float):
        return None
    # A member follows its local header: 30 bytes that end with the lengths of its name and its extra field.
    file.seek(entry.header_offset + 26)
    return Mapped(path, entry.header_offset + 30 + sum(struct.unpack("<HH", file.read(4))) + start, shape)


def plain(value: Any) -> Any:
    """NumPy's scalars and arrays, for JSON."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} cannot be stored")


class Content(dict[str, Any]):
    """``format`` is that in which the archive was written."""

    def __init__(self, path: Path, version: int, content: dict[str, Any]) -> None:
        super().__init__(content)
        self._path = path
        self.format = version

    def __missing__(self, name: str) -> Any:
        raise StorageError(f"{self._path} is damaged or of another kind: it has no '{name}'")
