"""A :class:`Record` as an HDF5 file: a dataset for each array, and the JSON tree in the dataset ``header``.

Each dataset is contiguous, so that a large one can be mapped into memory, and has its CRC-32 as an attribute.
"""

import json
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from rpickle_fd.runtime.arrays import Array, blocks
from rpickle_fd.runtime.errors import StorageError
from rpickle_fd.runtime.mpi import sample_array
from .atomic import write_atomically
from .records import Record

FORMAT = 4


class DamagedFileError(StorageError):
    """A file is cut short, fails a checksum, or was not written by this package."""

    @classmethod
    def of(cls, path: Path, cause: object) -> "DamagedFileError":
        return cls(f"{path} is damaged or was not written by rpickle_fd: {cause}")


@dataclass(frozen=True)
class MappedTable:
    """The place of a large table of doubles in a file. Each rank can map it without holding a copy."""

    path: Path
    offset: int
    shape: tuple[int, ...]

    def open(self) -> Array:
        return np.memmap(self.path, float, "r", self.offset, self.shape)


def write_record(path: Path, record: Record) -> None:
    """Write ``record`` to ``path``, whole or not at all."""
    header = np.frombuffer(json.dumps(record.tree).encode(), np.uint8)

    def write(file: BinaryIO) -> None:
        # From version 1.10 of the file format on, HDF5 has checksums of its own metadata.
        with h5py.File(file, "w", libver=("v110", "v110")) as root:
            root.attrs["format"] = FORMAT
            for name, array in {"header": header, **record.arrays}.items():
                dataset = root.create_dataset(name, array.shape, array.dtype)
                checksum = 0
                for rows in _row_batches(array):
                    batch = np.asarray(array[rows], order="C")
                    dataset[rows] = batch
                    checksum = zlib.crc32(batch, checksum)
                    sample_array.release_pages(array)
                dataset.attrs["crc32"] = checksum

    write_atomically(path, write)


def read_record(path: Path, mapped_group: str | None = None) -> Record:
    """Read a record, and verify its checksums. A large table in the ``mapped_group`` becomes a :class:`MappedTable`.

    Raises:
        StorageError: if the file is missing, damaged or of a newer format.
    """

    def read(name: str, dataset: Any) -> None:
        if not isinstance(dataset, h5py.Dataset):
            return
        is_table = dataset.parent.name == mapped_group and dataset.dtype == float
        if is_table and dataset.nbytes > sample_array.MEMORY_BYTES:
            arrays[dataset.name] = MappedTable(path, dataset.id.get_offset(), dataset.shape)
            _require_checksum(dataset, (dataset[rows] for rows in _row_batches(dataset)))
        else:
            arrays[dataset.name] = dataset[...]
            _require_checksum(dataset, [arrays[dataset.name]])

    arrays: dict[str, Any] = {}
    try:
        with open(path, "rb") as file, h5py.File(file, "r") as root:
            version = root.attrs["format"]
            if version <= FORMAT:
                root.visititems(read)
                return Record(json.loads(arrays.pop("/header").tobytes()), arrays)
    except FileNotFoundError:
        raise StorageError(f"{path} does not exist") from None
    except (OSError, ValueError, KeyError, TypeError, RuntimeError, OverflowError) as error:
        raise DamagedFileError.of(path, error) from None
    raise StorageError(f"{path} has format {version}, and this rpickle_fd reads up to format {FORMAT}: upgrade it")


def _row_batches(array: Any) -> Iterable[Any]:
    """Return the indices of consecutive parts of an array or a dataset, each small enough to copy."""
    if array.nbytes <= sample_array.BATCH_BYTES:
        return [...] if array.size else []
    return blocks(len(array), max(sample_array.BATCH_BYTES * len(array) // array.nbytes, 1))


def _require_checksum(dataset: Any, batches: Iterable[Array]) -> None:
    checksum = 0
    for batch in batches:
        checksum = zlib.crc32(batch, checksum)
    if checksum != dataset.attrs["crc32"]:
        raise ValueError(f"the checksum of {dataset.name} is wrong")
