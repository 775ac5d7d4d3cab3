"""How much memory a node has, and one copy a node of large read-only arrays."""

import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..arrays import Array
from ..errors import InputError, warn

#: Smaller arrays stay private: together they are less than what importing Firedrake costs each rank.
SHARED_BYTES = 32 * 2**20


def require_memory(rank_bytes: float, comm: Any, what: str, remedy: str) -> None:
    """Refuse on all ranks if those of any node would need more than it has. Collective."""
    reports = comm.allgather((MPI.Get_processor_name(), machine_bytes()))
    for name, available in dict(reports).items():
        ranks = sum(other == name for other, _ in reports)
        if ranks * rank_bytes > available:
            raise InputError(
                f"{what} would need about {ranks * rank_bytes / 1e9:.1f} GB for {ranks} rank(s), and this machine "
                f"has {available / 1e9:.1f} GB: {remedy}"
            )


def machine_bytes(root: Path = Path("/")) -> float:
    """The physical memory, or the limit of the container or batch job if that is lower, under either cgroup."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    membership = root / "proc/self/cgroup"
    for line in membership.read_text().splitlines() if membership.exists() else ():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = (controllers, "memory.limit_in_bytes") if controllers else ("", "memory.max")
        for folder in (own := Path(group.lstrip("/")), *own.parents):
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
        path = node.bcast(_write(array, node) if node.rank == 0 and node.size > 1 else None)
        if path is None:
            return array
        view = np.asarray(np.load(path, mmap_mode="r"))
        node.Barrier()
        if node.rank == 0:
            os.unlink(path)
        return view
    finally:
        node.Free()


def _write(array: Array, node: MPI.Comm) -> str | None:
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
