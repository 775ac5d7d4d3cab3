"""A posterior on disk: ``posterior.npz``, which also holds the meshes and the function spaces."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..errors import StorageError
from ..models.base import StateLayout
from ..parallel.team import Team
from ..posterior.diagnostics import Diagnostics
from ..posterior.layout import Layout
from ..posterior.posterior import Posterior
from ..problem.arguments import checked_model
from ..samplers.draws import Draws
from ..solver.map import MapEstimate
from ..spaces.space import ScalarSpace, Space
from ..spaces.unknowns import Unknown
from .archive import Mapped, read_archive, write_archive
from .records import expansions_from, expansions_record, unresolved_from
from .spaces import checkpoint, restore

NAME = "posterior.npz"
#: The layout of every posterior of format 1.
ONE_FIELD = {"unknowns": ["parameter"], "times": [None], "listed": [False, False]}


def save(posterior: Posterior, folder: Path | str) -> None:
    """Write ``folder``/posterior.npz, replacing one that is there. Collective."""
    folder, draws, team, layout = Path(folder), posterior.draws, posterior.team, posterior.layout
    spaces = dict(zip(_keys(layout), layout.spaces.values(), strict=True))
    fields = {key: space for key, space in spaces.items() if not space.scalar}
    meshes = list({id(space.mesh): space.mesh for space in fields.values()}.values())
    groups = [{key: space for key, space in fields.items() if space.mesh is mesh} for mesh in meshes]
    record = {
        **expansions_record(posterior.expansions, posterior.extra_variances),
        **{f"{key}_points": space.points for key, space in fields.items()},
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
        "layout": {
            "unknowns": [unknown.name for unknown in layout.unknowns],
            "times": [state.times for state in layout.states],
            "listed": layout.listed,
        },
        "meshes": [[mesh.name, list(group)] for mesh, group in zip(meshes, groups, strict=True)],
        "mesh_ranks": meshes[0].comm.size,
    }
    for index, group in enumerate(groups):
        record[_member(index)] = team.by_member().once(lambda group=group: checkpoint(group, folder))  # type: ignore[misc]
    team.once(lambda: write_archive(folder / NAME, record), "saving")


@no_annotations
def load(folder: Path | str, model: Any = None, *, comm: Any = fd.COMM_WORLD) -> Posterior:
    """The posterior stored in ``folder``, on any number of ranks. Collective.

    With a ``model``, or the list of them, its fields are in that model's spaces. Otherwise they are on the stored
    mesh, over ``comm``.
    """
    path = Path(folder) if Path(folder).is_file() else Path(folder) / NAME
    model = None if model is None else checked_model(model).frozen()
    team = Team(comm) if model is None else model.team(None)
    record = team.once(lambda: _read(path))
    layout = _stored_layout(record, comm, path.parent) if model is None else Layout.of(model)
    _require_same_spaces(record, layout, path, model is not None)
    stats = {name.removeprefix("stats_"): value for name, value in record.items() if name.startswith("stats_")}
    coefficients, states = _opened(record["coefficients"]), _opened(record.get("states"))
    failed = tuple(record["failed"])
    return Posterior(
        (layout.unknowns[0].space if model is None else model.parameter_space, layout.states[0].space),
        expansions_from(record),
        unresolved_from(record),
        Draws(record["method"], coefficients, stats, record["info"], failed, record["chains"], states),
        MapEstimate(record["map"], record["map_loss"], record["map_iterations"], record.get("map_state")),
        record["settings"],
        record["seconds"],
        Diagnostics(**record["diagnostics"]),
        model,
        given_layout=layout,
    )


def _keys(layout: Layout) -> list[str]:
    return _numbered("parameter", len(layout.unknowns)) + _numbered("state", len(layout.states))


def _numbered(name: str, count: int) -> list[str]:
    return [name] + [f"{name}{index}" for index in range(1, count)]


def _member(index: int) -> str:
    return _numbered("spaces", index + 1)[index]


def _opened(rows: Any) -> Any:
    return rows.open() if isinstance(rows, Mapped) else rows


def _read(path: Path) -> dict[str, Any]:
    if not path.exists() and (path.parent / "checkpoint").is_dir():
        raise StorageError(f"the run in {path.parent} has not finished: start it again to resume it")
    record = read_archive(path, ("coefficients", "states"))
    if record.format == 1:
        record.update(layout=ONE_FIELD, meshes=[[record["mesh_name"], ["parameter", "state"]]])
    return record


def _stored_layout(record: Mapping[str, Any], comm: Any, near: Path) -> Layout:
    stored, spaces = record["layout"], dict[str, Space]()
    for index, (mesh_name, keys) in enumerate(record["meshes"]):
        spaces |= restore(record[_member(index)], mesh_name, keys, comm, near)
    unknowns, states, start = [], [], 0
    for key, name in zip(_numbered("parameter", len(stored["unknowns"])), stored["unknowns"], strict=True):
        space = spaces.get(key) or ScalarSpace(fd.FunctionSpace(spaces["state"].mesh, "R", 0))
        unknowns.append(Unknown(None, name, space, slice(start, start := start + space.size)))
    start = 0
    for key, times in zip(_numbered("state", len(stored["times"])), stored["times"], strict=True):
        place = slice(start, start := start + spaces[key].size * len(times or [0]))
        states.append(StateLayout(spaces[key], place, None if times is None else np.array(times)))
    return Layout(unknowns, states, (stored["listed"][0], stored["listed"][1]))


def _require_same_spaces(record: Mapping[str, Any], layout: Layout, path: Path, with_model: bool) -> None:
    stored = record["layout"]
    times = [None if state.times is None else state.times.tolist() for state in layout.states]
    if len(stored["unknowns"]) != len(layout.unknowns) or stored["times"] != times:
        raise StorageError(f"{path} holds other unknowns, experiments or times than the model's")
    for key, (name, space) in zip(_keys(layout), layout.spaces.items(), strict=True):
        if space.scalar and f"{key}_points" not in record:
            continue
        points = record.get(f"{key}_points", np.empty(0))
        tolerance = 1e-7 * np.ptp(np.nan_to_num(space.points), axis=0).max()
        if points.shape != space.points.shape or not np.allclose(points, space.points, 1e-14, tolerance, True):
            raise StorageError(f"{path} holds a {name} on another mesh or function space than the model's")
        if not space.nodal and (not with_model or space.comm.size != record["mesh_ranks"]):
            raise StorageError(
                f"the {name} in {path} is not a Lagrange field, so it loads only with its model, "
                "and with the mesh split over as many ranks as when it was stored"
            )
