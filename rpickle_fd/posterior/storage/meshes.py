"""Meshes and function spaces as the bytes of Firedrake's checkpoint files."""

import errno
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import no_annotations

from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.files.atomic import write_atomically, write_error
from rpickle_fd.runtime.mpi.executor import Executor
from rpickle_fd.runtime.petsc_options import no_new_options
from .clouds import cloud_record, restore_cloud

#: A checkpoint file has at most this many bytes of its own, and so many for each entity of its mesh and each value.
HEADER_BYTES, ENTITY_BYTES, VALUE_BYTES = 2**18, 128, 16


@no_annotations
def checkpoint(spaces: Mapping[str, Space], near: Path) -> Array | dict[str, Any]:
    """The bytes of a checkpoint with one mesh and a function in each of its ``spaces``. Collective over the mesh."""
    first = next(iter(spaces.values()))
    if first.on_cloud:
        return cloud_record(spaces)
    comm = first.comm
    entities = comm.allreduce(first.mesh.topology_dm.getChart()[1])
    size = HEADER_BYTES + ENTITY_BYTES * entities + VALUE_BYTES * sum(space.size for space in spaces.values())
    with _scratch(comm, near, size) as path:
        try:
            with fd.CheckpointFile(str(path), "w", comm=comm) as file:
                for name, space in spaces.items():
                    file.save_function(fd.Function(space.V, name=name))
            return np.fromfile(path, dtype=np.uint8)
        except (OSError, RuntimeError) as error:  # h5py raises both, and PETSc's errors are of the second kind.
            raise write_error(path.parent.parent, error) from None


def restore(
    content: Array | dict[str, Any], mesh_name: str, names: Sequence[str], comm: MPI.Comm, near: Path
) -> dict[str, Any]:
    if isinstance(content, dict):
        return restore_cloud(content, mesh_name, comm)
    with _scratch(comm, near, content.nbytes) as path:
        Executor(comm).on_root(lambda: write_atomically(path, content.tobytes()))
        with fd.CheckpointFile(str(path), "r", comm=comm) as file:
            mesh = file.load_mesh(mesh_name)
            return {name: Space(file.load_function(mesh, name).function_space()) for name in names}


@contextmanager
def _scratch(comm: MPI.Comm, near: Path, size: int) -> Iterator[Path]:
    """A file name that all ranks can reach: in TMPDIR if they share a node, and else beside the run.

    Room for ``size`` bytes is made sure of first, since HDF5 cannot close a file that it failed to write, and then
    ends the process with a segmentation fault.
    """
    one_node = len(set(comm.allgather(MPI.Get_processor_name()))) == 1

    def make() -> str:
        place = Path(tempfile.gettempdir()) if one_node else near
        try:
            place.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=place) as probe:
                probe.truncate(size)
            if shutil.disk_usage(place).free < size:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return tempfile.mkdtemp(prefix=".rpickle_fd-", dir=place)
        except OSError as error:
            raise write_error(place, error) from None

    folder = Executor(comm).on_root(make)
    try:
        with no_new_options(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Discontinuous Lagrange element requested")
            yield Path(folder) / "spaces.h5"
        comm.Barrier()
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
