"""Every use of PyOP2's internals, which Firedrake plans to remove."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from pyop2.compilation import load
from pyop2.mpi import temp_internal_comm
from pyop2.types.dat import DatView

__all__ = ["compiled", "storage_of", "temp_internal_comm"]


@cache
def compiled(source: Path) -> Any:
    """The library of a C file, compiled and cached like any of Firedrake's kernels. Not collective."""
    return load(source.read_text(), "c", comm=MPI.COMM_SELF)


def storage_of(dat: Any) -> tuple[Any, int | None]:
    """The Dat that holds the values of ``dat``; and if that is a view of one component, its number."""
    if not isinstance(dat, DatView):
        return dat, None
    return dat._parent, int(np.ravel_multi_index(dat.index, dat._parent.dim))
