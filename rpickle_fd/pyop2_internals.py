"""Every use of PyOP2's internals, which Firedrake plans to remove."""

from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI
from pyop2.compilation import load
from pyop2.mpi import temp_internal_comm

__all__ = ["compiled", "temp_internal_comm"]


@cache
def compiled(source: Path) -> Any:
    """The library of a C file, compiled and cached like any of Firedrake's kernels. Not collective."""
    return load(source.read_text(), "c", comm=MPI.COMM_SELF)
