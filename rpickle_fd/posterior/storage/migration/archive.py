"""The container of formats 1 to 3: a NumPy ``.npz`` archive whose member ``header`` has the plain values as JSON."""

import json
import struct
import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from rpickle_fd.runtime.errors import StorageError
from rpickle_fd.runtime.files.hdf5 import DamagedFileError, MappedTable
from rpickle_fd.runtime.mpi import sample_array

#: The arrays and plain values of an archive, by name.
Members = dict[str, Any]


def read_archive(path: Path, tables: Collection[str] = ()) -> Members:
    """Read an archive, and verify its checksums. A large one of the ``tables`` becomes a :class:`MappedTable`."""
    try:
        with open(path, "rb") as file, zipfile.ZipFile(file) as archive:
            if damaged := archive.testzip():
                raise ValueError(f"the checksum of {damaged} is wrong")
            members: Members = {}
            for entry in archive.infolist():
                name = entry.filename.removesuffix(".npy")
                table = _mapped_table(path, file, entry) if name in tables else None
                members[name] = table or np.lib.format.read_array(archive.open(entry), allow_pickle=False)
            return members | json.loads(members["header"].tobytes())
    except FileNotFoundError:
        raise StorageError(f"{path} does not exist") from None
    except (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise DamagedFileError.of(path, error) from None


def _mapped_table(path: Path, file: BinaryIO, entry: zipfile.ZipInfo) -> MappedTable | None:
    """Return the place of a member in the ``file``, if it is a large table that can be mapped into memory."""
    if entry.file_size <= sample_array.MEMORY_BYTES or entry.compress_type != zipfile.ZIP_STORED:
        return None
    # A member follows its local header: 30 bytes that end with the lengths of its name and its extra field.
    file.seek(entry.header_offset + 26)
    file.seek(entry.header_offset + 30 + sum(struct.unpack("<HH", file.read(4))))
    np.lib.format.read_magic(file)
    shape, is_by_columns, _ = np.lib.format.read_array_header_1_0(file)
    return None if is_by_columns else MappedTable(path, file.tell(), shape)
