"""Meshes and function spaces as the bytes of Firedrake's checkpoint files."""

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

from ..arrays import Array
from ..options import no_new_options
from ..parallel.team import Team
from ..spaces.space import Space
from .archive import unwritable
from .clouds import cloud_bytes, holds_cloud, restore_cloud


@no_annotations
def checkpoint(spaces: Mapping[str, Space], near: Path) -> Array:
    """The bytes of a checkpoint with one mesh and a function in each of its ``spaces``. Collective over the mesh."""
    first = next(iter(spaces.values()))
    if first.on_cloud:
        return cloud_bytes(spaces)
    comm = first.comm
    try:
        with _scratch(comm, near) as path:
            with fd.CheckpointFile(str(path), "w", comm=comm) as file:
                for name, space in spaces.items():
                    file.save_function(fd.Function(space.V, name=name))
            return np.fromfile(path, dtype=np.uint8)
    except (OSError, fd.PETSc.Error) as error:
        raise unwritable(Path(tempfile.gettempdir()), error) from None


def restore(content: Array, mesh_name: str, names: Sequence[str], comm: MPI.Comm, near: Path) -> dict[str, Any]:
    if holds_cloud(content):
        return restore_cloud(content, mesh_name, names, comm)
    with _scratch(comm, near) as path:
        Team(comm).once(lambda: content.tofile(path))
        with fd.CheckpointFile(str(path), "r", comm=comm) as file:
            mesh = file.load_mesh(mesh_name)
            return {name: Space(file.load_function(mesh, name).function_space()) for name in names}


@contextmanager
def _scratch(comm: MPI.Comm, near: Path) -> Iterator[Path]:
    """A file name that all ranks can reach: in TMPDIR if they share a node, and else beside the run."""
    one_node = len(set(comm.allgather(MPI.Get_processor_name()))) == 1

    def make() -> str:
        if not one_node:
            near.mkdir(parents=True, exist_ok=True)
        return tempfile.mkdtemp(prefix=".rpickle_fd-", dir=None if one_node else near)

    folder = Team(comm).once(make)
    try:
        with no_new_options(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Discontinuous Lagrange element requested")
            yield Path(folder) / "spaces.h5"
        comm.Barrier()
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
