"""Memory limits, and sharing of large read-only arrays between the ranks of a node."""

import math
import os
import re
import resource
import sys
import tempfile
from collections import Counter
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from .arrays import Array
from .errors import InputError, warn

#: Smaller arrays are not shared: together they take less memory than importing Firedrake costs each rank.
SHARED_BYTES = 32 * 2**20
#: The environment variable with the bytes that each rank may use, in place of its share of the machine.
LIMIT_VARIABLE = "RPICKLE_FD_MEMORY_LIMIT"


def peak_bytes() -> int:
    """Return the peak resident memory of this process. On Linux, ``getrusage`` would include its parent's peak."""
    status = Path("/proc/self/status")
    if status.exists() and (found := re.search(rb"VmHWM:\s*(\d+)", status.read_bytes())):
        return 1024 * int(found[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def require_memory(
    rank_bytes: float, comm: MPI.Comm, what: str, remedy: str, limit: float | None = None, keyword: str = ""
) -> None:
    """Raise :class:`InputError` on all ranks if ``rank_bytes`` exceeds the memory limit of any rank. Collective.

    Args:
        rank_bytes: the estimated need of one rank.
        comm: the ranks that will do the work.
        what: the subject of the message, such as "this inversion".
        remedy: how the user can need less.
        limit: the user's limit for each rank. Without one, ``LIMIT_VARIABLE`` applies, or else an equal share of the
            node's memory.
        keyword: the name of the argument by which the user gives ``limit``.

    Example:
        >>> tools.require_memory(4e9, COMM_WORLD, "the run", "use fewer cells")
    """
    for ranks, available, allowed in _gather_limits(comm, limit, keyword):
        if allowed is None:
            allowed = available / ranks
            need = f"{ranks * rank_bytes / 1e9:.1f} GB for {ranks} rank(s)"
            room = f"this machine has {available / 1e9:.1f} GB"
        else:
            need = f"{rank_bytes / 1e9:.1f} GB for each rank"
            room = f"the limit is {allowed / 1e9:.3g} GB"
        if rank_bytes > allowed:
            override = keyword or f"the environment variable {LIMIT_VARIABLE}"
            raise InputError(
                f"{what} would need about {need}, and {room}: {remedy}. To try it anyway, set {override} to the "
                "bytes that each rank may use, or to inf"
            )


def allowed_bytes(comm: MPI.Comm, limit: float | None = None, keyword: str = "", usual: float = math.inf) -> float:
    """Return the lowest memory limit of any rank. Collective.

    The limits are defined in :func:`require_memory`. One that the user did not state is capped at ``usual``.
    """
    limits = _gather_limits(comm, limit, keyword)
    return min(stated or min(available / ranks, usual) for ranks, available, stated in limits)


def _gather_limits(comm: MPI.Comm, limit: float | None, keyword: str) -> list[tuple[int, float, float | None]]:
    """Return for each rank the number of ranks on its node, the node's memory, and the user's limit or None."""
    source = (keyword, limit) if limit is not None else (LIMIT_VARIABLE, _environment_limit())
    reports = comm.allgather((MPI.Get_processor_name(), machine_bytes(), source))
    ranks_on = Counter(node for node, *_ in reports)
    return [(ranks_on[node], available, _checked_limit(*source)) for node, available, source in reports]


def _environment_limit() -> float | str | None:
    """Return the value of ``LIMIT_VARIABLE``: a number if it can be read as one, and None if it is not set."""
    text = os.environ.get(LIMIT_VARIABLE)
    try:
        return float(text) if text else None
    except ValueError:
        return text


def _checked_limit(name: str, limit: Any) -> float | None:
    """Return the ``limit`` called ``name`` as a float, or None. Refuse anything but a positive number."""
    if limit is not None and (isinstance(limit, bool) or not isinstance(limit, Real) or not float(limit) > 0):
        raise InputError(f"{name} must be a positive number of bytes, such as 8e9, or inf, not {limit!r}")
    return None if limit is None else float(limit)


def machine_bytes(root: Path = Path("/")) -> float:
    """Return the physical memory, or the cgroup (v1 or v2) limit of the container or batch job if that is lower."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    membership = root / "proc/self/cgroup"
    for line in membership.read_text().splitlines() if membership.exists() else ():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = (controllers, "memory.limit_in_bytes") if controllers else ("", "memory.max")
        for folder in (own_group := Path(group.lstrip("/")), *own_group.parents):
            path = root / "sys/fs/cgroup" / mount / folder / name
            if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdecimal():
                limits.append(int(text))
    return float(min(limits))


def share_on_node(array: Array, comm: Any) -> Array:
    """Return a read-only view of one copy of a large ``array`` for all the ranks of a node. Collective.

    The copy is a memory-mapped temporary file, which is unlinked at once: it lives as long as the views do, and a run
    that is killed later leaves nothing behind.
    """
    if comm.size == 1 or array.nbytes < SHARED_BYTES:
        return array
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    try:
        path = node.bcast(_write_temporary(array, node) if node.rank == 0 and node.size > 1 else None)
        if path is None:
            return array
        view = np.asarray(np.load(path, mmap_mode="r"))
        node.Barrier()
        if node.rank == 0:
            os.unlink(path)
        return view
    finally:
        node.Free()


def _write_temporary(array: Array, node: MPI.Comm) -> str | None:
    """Save ``array`` in a temporary file and return the path. If that fails, warn and return None."""
    path = None
    try:
        handle, path = tempfile.mkstemp(prefix="rpickle_fd-", suffix=".npy")
        with open(handle, "wb") as file:
            np.save(file, array)
        return path
    except OSError as error:
        if path is not None:
            os.unlink(path)
        warn(f"each rank keeps its own {array.nbytes >> 20} MB array, as TMPDIR cannot hold them: {error}", node)
        return None
