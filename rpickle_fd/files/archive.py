"""The one container format: a NumPy ``.npz`` archive with a JSON header, written whole or not at all."""

import contextlib
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..errors import StorageError

FORMAT = 1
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


def write_archive(path: Path, content: Mapping[str, Any]) -> None:
    """Arrays become members of the archive, and everything else goes into its header."""
    arrays: dict[str, Any] = {name: value for name, value in content.items() if isinstance(value, np.ndarray)}
    header = {"format": FORMAT, **{name: value for name, value in content.items() if name not in arrays}}
    arrays["header"] = np.frombuffer(json.dumps(header, default=plain).encode(), dtype=np.uint8)
    write_atomically(path, lambda file: np.savez(file, **arrays))


def read_archive(path: Path) -> dict[str, Any]:
    """The content of an archive. Every member is checked against its CRC as it is read."""
    try:
        with open(path, "rb") as file:
            if not zipfile.is_zipfile(file):
                raise zipfile.BadZipFile("it is not a complete archive")
            file.seek(0)
            archive = np.load(file, allow_pickle=False)
            content = json.loads(archive["header"].tobytes())
            if (version := content.pop("format")) > FORMAT:
                raise StorageError(
                    f"{path} has format {version}, and this rpickle_fd reads up to format {FORMAT}: upgrade it"
                )
            return _Content(path, content | {name: archive[name] for name in archive.files if name != "header"})
    except StorageError:
        raise
    except FileNotFoundError:
        raise StorageError(f"{path} does not exist") from None
    except (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise StorageError(f"{path} is damaged or was not written by rpickle_fd: {error}") from None


def plain(value: Any) -> Any:
    """NumPy's scalars and arrays, for JSON."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} cannot be stored")


class _Content(dict[str, Any]):
    def __init__(self, path: Path, content: dict[str, Any]) -> None:
        super().__init__(content)
        self._path = path

    def __missing__(self, name: str) -> Any:
        raise StorageError(f"{self._path} is damaged or of another kind: it has no '{name}'")
