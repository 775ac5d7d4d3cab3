"""A posterior on disk: ``posterior.npz``, which also holds the mesh and the function spaces."""

import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import no_annotations

from ..arrays import Array
from ..errors import StorageError
from ..model.model import Model
from ..model.space import Space
from ..options import no_new_options
from ..parallel.team import Team
from ..posterior.diagnostics import Diagnostics
from ..posterior.posterior import Posterior
from ..samplers.draws import Draws
from ..solver.map import MapEstimate
from .archive import Mapped, read_archive, unwritable, write_archive
from .records import FIELDS, expansions_from, expansions_record

NAME = "posterior.npz"


def save(posterior: Posterior, folder: Path | str) -> None:
    """Write ``folder``/posterior.npz, replacing one that is there. Collective."""
    folder, draws, team = Path(folder), posterior.draws, posterior.team
    record = {
        **expansions_record(posterior.expansions, posterior.extra_variances),
        **{f"{name}_points": space.points for name, space in zip(FIELDS, posterior.spaces, strict=True)},
        **{f"stats_{name}": values for name, values in draws.stats.items()},
        "coefficients": draws.coefficients,
        "states": draws.states,
        "map_state": posterior.estimate.state,
        "map": posterior.estimate.coefficients,
        "map_loss": posterior.estimate.loss,
        "map_iterations": posterior.estimate.iterations,
        **{name: getattr(draws, name) for name in ("method", "info", "failed", "chains")},
        "settings": posterior.settings,
        "seconds": posterior.seconds,
        "diagnostics": asdict(posterior.diagnostics),
        "mesh_name": posterior.spaces[0].mesh.name,
        "mesh_ranks": posterior.spaces[0].comm.size,
        "spaces": team.by_member().once(lambda: _checkpoint(posterior.spaces, folder)),
    }
    team.once(lambda: write_archive(folder / NAME, record), "saving")


@no_annotations
def load(folder: Path | str, model: Model | None = None, *, comm: Any = fd.COMM_WORLD) -> Posterior:
    """The posterior stored in ``folder``, on any number of ranks. Collective.

    With a ``model``, its fields are in that model's spaces. Otherwise they are on the stored mesh, over ``comm``.
    """
    path = Path(folder) if Path(folder).is_file() else Path(folder) / NAME
    team = Team(comm) if model is None else model.team(None)
    record = team.once(lambda: _read(path))
    if model is not None:
        spaces = (model.parameter_space, model.state_space)
    else:
        spaces = _restore(record["spaces"], record["mesh_name"], comm, path.parent)
    for name, space in zip(FIELDS, spaces, strict=True):
        stored = record[f"{name}_points"]
        tolerance = 1e-7 * np.ptp(record["parameter_points"], axis=0).max()
        if stored.shape != space.points.shape or not np.allclose(stored, space.points, 1e-14, tolerance, True):
            raise StorageError(f"{path} holds a {name} on another mesh or function space than the model's")
        if not space.nodal and (model is None or space.comm.size != record["mesh_ranks"]):
            raise StorageError(
                f"the {name} in {path} is not a Lagrange field, so it loads only with its model, "
                "and with the mesh split over as many ranks as when it was stored"
            )
    stats = {name.removeprefix("stats_"): value for name, value in record.items() if name.startswith("stats_")}
    coefficients, states = _opened(record["coefficients"]), _opened(record.get("states"))
    draws = Draws(
        record["method"], coefficients, stats, record["info"], tuple(record["failed"]), record["chains"], states
    )
    estimate = MapEstimate(record["map"], record["map_loss"], record["map_iterations"], record.get("map_state"))
    diagnostics = Diagnostics(**record["diagnostics"])
    return Posterior(
        spaces, *expansions_from(record), draws, estimate, record["settings"], record["seconds"], diagnostics, model
    )


def _opened(rows: Any) -> Any:
    return rows.open() if isinstance(rows, Mapped) else rows


def _read(path: Path) -> dict[str, Any]:
    if not path.exists() and (path.parent / "checkpoint").is_dir():
        raise StorageError(f"the run in {path.parent} has not finished: start it again to resume it")
    return read_archive(path, ("coefficients", "states"))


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


@no_annotations
def _checkpoint(spaces: tuple[Space, Space], near: Path) -> Array:
    """The bytes of a Firedrake checkpoint with the mesh and one function in each space."""
    comm = spaces[0].comm
    try:
        with _scratch(comm, near) as path:
            with fd.CheckpointFile(str(path), "w", comm=comm) as file:
                for name, space in zip(FIELDS, spaces, strict=True):
                    file.save_function(fd.Function(space.V, name=name))
            return np.fromfile(path, dtype=np.uint8)
    except (OSError, fd.PETSc.Error) as error:
        raise unwritable(Path(tempfile.gettempdir()), error) from None


def _restore(content: Array, mesh_name: str, comm: MPI.Comm, near: Path) -> tuple[Space, Space]:
    with _scratch(comm, near) as path:
        Team(comm).once(lambda: content.tofile(path))
        with fd.CheckpointFile(str(path), "r", comm=comm) as file:
            mesh = file.load_mesh(mesh_name)
            y, u = (Space(file.load_function(mesh, name).function_space()) for name in FIELDS)
    return y, u
