"""Every use of PyOP2's internals, which Firedrake plans to remove."""

import platform
import re
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import petsctools
from mpi4py import MPI
from pyop2.compilation import load
from pyop2.global_kernel import compile_global_kernel
from pyop2.mpi import temp_internal_comm
from pyop2.types.dat import DatView

from rpickle_fd.supported_versions import using_firedrake_internals

__all__ = ["compiled", "direct_kernel", "has_direct_kernel", "storage_of", "temp_internal_comm"]


@cache
def compiled(code: str) -> Any:
    """Return the library of some C ``code``, compiled and cached like any of Firedrake's kernels. Not collective.

    PyOP2 compiles for this processor, and keys its cache by the text alone. So the text names the processor's features.
    """
    code = f"/* {processor_features()} */\n{code}"
    headers = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
    folders = [petsctools.get_petsc_dirs(prefix=prefix, subdir="lib") for prefix in ("-L", "-Wl,-rpath,")]
    return load(code, "c", cppargs=headers, ldargs=(*folders[0], *folders[1], "-lpetsc", "-lm"), comm=MPI.COMM_SELF)


def processor_features() -> str:
    """Return the instruction sets that Linux lists for this processor, or elsewhere the name of this machine."""
    listing = Path("/proc/cpuinfo")
    found = re.search(r"^(?:flags|Features)\s*:(.*)", listing.read_text() if listing.exists() else "", re.MULTILINE)
    return f"{platform.machine()} {found[1] if found else platform.node()}"


def write_count(function: Any) -> int:
    """Return how often this rank's values of a Function were opened for writing. An assignment counts once or twice."""
    return max(dat.dat_version for dat in function.dat)


@using_firedrake_internals()
def has_direct_kernel(loop: Any) -> bool:
    """Return whether a parallel loop is only its compiled function, with no halos to exchange and no sum to take."""
    return loop.comm.size == 1 and not loop.reduced_globals


@using_firedrake_internals()
def direct_kernel(loop: Any, stand_in: Any = None) -> Callable[[], None]:
    """Return the compiled function of a parallel ``loop``, bound to the loop's present arguments.

    A PETSc matrix ``stand_in`` replaces the first of them. The function holds addresses, so the loop must outlive it.
    """
    arguments = list(loop.arglist)
    if stand_in is not None:
        arguments[len(loop.iterset._kernel_args_)] = stand_in.handle
    return partial(compile_global_kernel(loop.global_kernel, loop.comm), 0, loop.iterset.size, *arguments)


def storage_of(dat: Any) -> tuple[Any, int | None]:
    """Return the Dat that holds the values of ``dat``; and the component's number if ``dat`` is a view, or None."""
    if not isinstance(dat, DatView):
        return dat, None
    with using_firedrake_internals():
        return dat._parent, int(np.ravel_multi_index(dat.index, dat._parent.dim))
