"""How much memory a node has, and one copy a node of large read-only arrays."""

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

#: Smaller arrays stay private: together they are less than what importing Firedrake costs each rank.
SHARED_BYTES = 32 * 2**20
#: The environment variable with the bytes that each rank may use, in place of its share of the machine.
LIMIT_VARIABLE = "RPICKLE_FD_MEMORY_LIMIT"


def peak_bytes() -> int:
    """The most that this process has held. On Linux, ``getrusage`` would count that of the one which started it."""
    status = Path("/proc/self/status")
    if status.exists() and (found := re.search(rb"VmHWM:\s*(\d+)", status.read_bytes())):
        return 1024 * int(found[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def require_memory(
    rank_bytes: float, comm: MPI.Comm, what: str, remedy: str, limit: float | None = None, keyword: str = ""
) -> None:
    """Refuse on all ranks if any would need more than it may use. Collective.

    That is ``limit``, which the user gives by the ``keyword``; else what ``LIMIT_VARIABLE`` says; else an equal share
    of the memory of its node.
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
    """The least that any rank may use, as for :func:`require_memory`. Unless it is stated, it is at most ``usual``."""
    limits = _gather_limits(comm, limit, keyword)
    return min(stated or min(available / ranks, usual) for ranks, available, stated in limits)


def _gather_limits(comm: MPI.Comm, limit: float | None, keyword: str) -> list[tuple[int, float, float | None]]:
    source = (keyword, limit) if limit is not None else (LIMIT_VARIABLE, _environment_limit())
    reports = comm.allgather((MPI.Get_processor_name(), machine_bytes(), source))
    ranks_on = Counter(node for node, *_ in reports)
    return [(ranks_on[node], available, _checked_limit(*source)) for node, available, source in reports]


def _environment_limit() -> float | str | None:
    text = os.environ.get(LIMIT_VARIABLE)
    try:
        return float(text) if text else None
    except ValueError:
        return text


def _checked_limit(name: str, limit: Any) -> float | None:
    if limit is not None and (isinstance(limit, bool) or not isinstance(limit, Real) or not float(limit) > 0):
        raise InputError(f"{name} must be a positive number of bytes, such as 8e9, or inf, not {limit!r}")
    return None if limit is None else float(limit)


def machine_bytes(root: Path = Path("/")) -> float:
    """The physical memory, or the limit of the container or batch job if that is lower, under either cgroup."""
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


def shared(array: Array, comm: Any) -> Array:
    """A read-only view of one copy of ``array`` for all the ranks of a node. Collective.

    The copy is a mapped temporary file, which is unlinked at once: it lives as long as the views do,
    and nothing is left behind by a run that is killed later.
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
    path = None
    try:
        handle, path = tempfile.mkstemp(prefix="rpickle_fd-", suffix=".npy")
        with open(handle, "wb") as file:
            np.save(file, array)
        return path
    except OSError as error:
        if path is not None:
            os.unlink(path)
        warn(f"each rank keeps its own {array.nbytes >> 20} MB of modes, as TMPDIR cannot hold them: {error}", node)
        return None
