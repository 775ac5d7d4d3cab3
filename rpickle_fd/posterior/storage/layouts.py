"""The record of a :class:`PosteriorLayout`: the names, spaces and times of a stored posterior's fields."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from rpickle_fd.forward.models.base import ForwardModel, StateLayout, concatenate_layouts
from rpickle_fd.forward.spaces.space import ScalarSpace, Space
from rpickle_fd.forward.spaces.unknowns import Unknown
from rpickle_fd.posterior.layout import PosteriorLayout
from rpickle_fd.runtime.errors import StorageError
from rpickle_fd.runtime.mpi.executor import Executor
from .matching import Reordering, stored_numbers, warn_of_another_name
from .meshes import checkpoint, restore


def layout_record(layout: PosteriorLayout, executor: Executor, near: Path) -> dict[str, Any]:
    """Return the record of ``layout``. Scratch files that several nodes must reach go ``near`` the run. Collective."""
    spaces = dict(zip(_keys(layout), layout.spaces.values(), strict=True))
    fields = {key: space for key, space in spaces.items() if not space.scalar}
    meshes = []
    for mesh in {id(space.mesh): space.mesh for space in fields.values()}.values():
        own = {key: space for key, space in fields.items() if space.mesh is mesh}
        content = executor.per_mesh().on_root(partial(checkpoint, own, near))
        meshes.append({"name": mesh.name, "fields": list(own), "content": content})
    return {
        "unknowns": [unknown.name for unknown in layout.unknowns],
        "own_names": [unknown.own_name for unknown in layout.unknowns],
        "times": [state.times for state in layout.states],
        "kept": [state.kept for state in layout.states],
        "listed": layout.listed,
        "points": {key: space.points for key, space in fields.items()},
        "meshes": meshes,
        "mesh_ranks": executor.mesh_ranks,
    }


def restored_layout(record: Mapping[str, Any], comm: MPI.Comm, path: Path) -> PosteriorLayout:
    """Return the layout of a ``record`` from the file ``path``, on its stored meshes. Collective."""
    spaces: dict[str, Space] = {}
    for mesh in record["meshes"]:
        spaces |= restore(mesh["content"], mesh["name"], mesh["fields"], comm, path.parent)
    unknowns = []
    start = 0
    names = record["unknowns"]
    for key, name, own_name in zip(numbered_keys("parameter", len(names)), names, record["own_names"], strict=True):
        space = spaces.get(key) or ScalarSpace(fd.FunctionSpace(spaces["state"].mesh, "R", 0))
        unknowns.append(Unknown(None, name, space, slice(start, start + space.size), own_name))
        start += space.size
    keys = numbered_keys("state", len(record["times"]))
    states = [StateLayout(spaces[key], slice(0), times) for key, times in zip(keys, record["times"], strict=True)]
    layout = PosteriorLayout(unknowns, _with_kept_times(concatenate_layouts(states), record), record["listed"])
    _require_same_spaces(record, layout, _keys(layout), path, with_model=False)
    return layout


def layout_for_model(record: Mapping[str, Any], model: ForwardModel, path: Path) -> tuple[PosteriorLayout, Reordering]:
    """Return the layout of a ``record`` in the spaces of ``model``, and the reordering of the unknowns."""
    layout = PosteriorLayout.of(model)
    numbers = stored_numbers(record["unknowns"], [unknown.name for unknown in layout.unknowns], path)
    warn_of_another_name(record["own_names"], model, path)
    keys = _keys(layout)
    keys[: len(numbers)] = [keys[number] for number in numbers]
    _require_same_spaces(record, layout, keys, path, with_model=True)
    return replace(layout, states=_with_kept_times(layout.states, record)), Reordering(layout.unknowns, numbers)


def _keys(layout: PosteriorLayout) -> list[str]:
    """Return the keys under which the spaces of the unknowns and the states are stored."""
    return numbered_keys("parameter", len(layout.unknowns)) + numbered_keys("state", len(layout.states))


def numbered_keys(name: str, count: int) -> list[str]:
    """Return the keys of ``count`` stored spaces: ``name``, and then ``name`` with the numbers from 1 on."""
    return [name] + [f"{name}{index}" for index in range(1, count)]


def _with_kept_times(states: Sequence[StateLayout], record: Mapping[str, Any]) -> list[StateLayout]:
    return [replace(state, kept=kept) for state, kept in zip(states, record["kept"], strict=True)]


def _require_same_spaces(
    record: Mapping[str, Any], layout: PosteriorLayout, keys: list[str], path: Path, with_model: bool
) -> None:
    """Refuse a ``layout`` whose spaces, stored under these ``keys``, or whose times are not the record's."""
    old: list[Any] = record["times"]
    new: list[Any] = [state.times for state in layout.states]
    if len(old) != len(new) or not all(np.array_equal(*pair) for pair in zip(old, new, strict=True)):
        raise StorageError(f"{path} holds other unknowns, experiments or times than the model's")
    for key, (name, space) in zip(keys, layout.spaces.items(), strict=True):
        if space.scalar and key not in record["points"]:
            continue
        points = record["points"].get(key, np.empty(0))
        if np.isnan(points).any() and (not with_model or space.comm.size != record["mesh_ranks"]):
            raise StorageError(
                f"the {name} in {path} is not a Lagrange field, so it loads only with its model, "
                "and with the mesh split over as many ranks as when it was stored"
            )
        tolerance = 1e-7 * np.ptp(np.nan_to_num(space.points), axis=0).max()
        if points.shape != space.points.shape or not np.allclose(points, space.points, 1e-14, tolerance, True):
            raise StorageError(f"{path} holds a {name} on another mesh or function space than the model's")
