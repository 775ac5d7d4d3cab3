"""Writes a file whole or not at all, and keeps two runs out of one folder."""

import contextlib
import fcntl
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

from rpickle_fd.runtime.errors import StorageError
from rpickle_fd.runtime.mpi.executor import Executor

#: The suffix of a file that is still being written.
PARTIAL = ".partial"

_locked_folders: set[Path] = set()


def write_atomically(path: Path, content: bytes | str | Callable[[BinaryIO], object]) -> None:
    """Write a file beside its place and rename it, so that a kill or a full disk leaves the old file as it was.

    Args:
        path: the file.
        content: the file's content, or a function that writes it to an open binary file.

    Raises:
        StorageError: if the file cannot be written.

    Example:
        >>> tools.write_atomically(out / "notes.txt", str(posterior))
    """
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(temporary, "w+b") as file:
            if callable(content):
                content(file)
            else:
                file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        raise write_error(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_error(path: Path, error: Exception) -> StorageError:
    """Return the error to raise when ``path`` cannot be written."""
    cause = getattr(error, "strerror", None) or error
    return StorageError(f"cannot write {path}: {cause}. What was saved is intact: put this right and run again")


@contextlib.contextmanager
def locked(folder: Path, executor: Executor) -> Iterator[None]:
    """Keep other processes out of a folder. The system frees the lock when its holder dies. Collective.

    Args:
        folder: the folder, which is made if need be. :func:`invert` may use it inside the context.
        executor: the ranks of this run.

    Raises:
        StorageError: if another run has the folder, or it cannot be written.

    Example:
        >>> with tools.locked(out, tools.Executor(mesh.comm)):
        ...     rp.invert(model, state_data=heads, out=out)
    """
    key = folder.resolve()
    if key in _locked_folders:
        yield
        return
    path = folder / ".lock"
    handles = []
    is_new = False

    def acquire() -> None:
        nonlocal is_new
        try:
            folder.mkdir(parents=True, exist_ok=True)
            was_missing = not path.exists()
            handles.append(open(path, "a"))  # noqa: SIM115
            fcntl.flock(handles[0], fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not os.fstat(handles[0].fileno()).st_nlink:  # The lock's holder has just deleted the file.
                raise BlockingIOError
            is_new = was_missing
        except BlockingIOError:
            raise StorageError(f"another run is using {folder}: wait for it, or choose another folder") from None
        except OSError as error:
            raise write_error(folder, error) from None

    try:
        executor.on_root(acquire)
        _locked_folders.add(key)
        yield
    except StorageError:
        if is_new:  # A folder that is refused is left as it was.
            path.unlink(missing_ok=True)
        raise
    finally:
        _locked_folders.discard(key)
        for handle in handles:
            handle.close()
