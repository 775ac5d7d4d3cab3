"""Calls the functions of the package's C files, which PyOP2 compiles and caches like Firedrake's kernels."""

import ctypes
import math
import re
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.internals.pyop2_internals import compiled

CACHE_LINE = 64

Argument: TypeAlias = Array | int | ctypes.Structure | ctypes.Array


class CLibrary:
    """A C file compiled on first use. Its functions take pointers and ``long``, and return ``int`` or nothing."""

    def __init__(self, source: Path) -> None:
        self._source = source

    def __call__(self, name: str, *arguments: Argument) -> int:
        """Call the C function ``name``. Arrays must be contiguous, and of the type that it expects."""
        return int(getattr(self._compiled, name)(*map(_to_ctypes, arguments)))

    @cached_property
    def _compiled(self) -> Any:
        return compiled(_source_with_headers(self._source))


def structure_type(longs: str, pointers: str) -> type[ctypes.Structure]:
    """Return the type of a C structure with the named ``long`` fields, followed by the named pointers."""
    fields: list[Any] = [(name, ctypes.c_long) for name in longs.split()]
    fields += [(name, ctypes.c_void_p) for name in pointers.split()]
    return type("Structure", (ctypes.Structure,), {"_fields_": fields})


def _source_with_headers(source: Path) -> str:
    """Return the text of a C file with its local headers inlined, since PyOP2 caches a kernel by its text."""
    return re.sub(r'#include "(.+)"', lambda line: _source_with_headers(source.parent / line[1]), source.read_text())


def _to_ctypes(argument: Argument) -> Any:
    """Convert an array or a structure to a pointer, and an integer to a ``long``."""
    if isinstance(argument, np.ndarray):
        assert argument.flags.c_contiguous
        return ctypes.c_void_p(address(argument))
    if isinstance(argument, ctypes.Structure | ctypes.Array):
        return ctypes.byref(argument)
    return ctypes.c_long(argument)


def address(array: Array) -> int:
    """Return the address of a contiguous array. NumPy's ``ctypes.data`` takes as long as a small kernel."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # It is read-only or empty.
        return array.ctypes.data


def empty_aligned(*shape: int) -> Array:
    """Return an uninitialized array of doubles that starts on a cache line."""
    count = math.prod(shape)
    buffer = np.empty(count + CACHE_LINE // 8)
    start = -address(buffer) % CACHE_LINE // 8
    return buffer[start : start + count].reshape(shape)


def as_doubles(values: Array) -> Array:
    """Return ``values`` as a contiguous array of doubles, without a copy if possible."""
    return np.ascontiguousarray(values, float)


def as_int32(values: Array) -> Array:
    """Return ``values`` as a contiguous array of 32-bit integers, without a copy if possible."""
    return np.ascontiguousarray(values, np.int32)
