"""Turns an old ``posterior.npz``, or the checkpoint of an old run, into the content of a ``posterior.h5``."""

import io
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rpickle_fd.forward.models.base import ForwardModel, kept_entries
from rpickle_fd.forward.spaces.elements import is_lagrange
from rpickle_fd.inference.optimization.estimate import MapEstimate, Minima, MultiStartReport
from rpickle_fd.inference.problem import IdentityMap
from rpickle_fd.inference.sampler import Draws
from rpickle_fd.posterior.storage.layouts import numbered_keys
from rpickle_fd.priors.expansion import Expansion
from rpickle_fd.priors.maps import CovarianceFactor
from rpickle_fd.priors.stacked import StackedPrior
from rpickle_fd.priors.vecchia import VecchiaFactor
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import StorageError, warn
from rpickle_fd.runtime.files.hdf5 import DamagedFileError, MappedTable
from rpickle_fd.runtime.findings import Diagnostics
from rpickle_fd.runtime.mpi.executor import Executor
from rpickle_fd.runtime.mpi.sample_array import SampleArray, release_pages
from .archive import Members, read_archive
from .checkpoint import OldCheckpoint

#: The layout of every posterior of format 1.
ONE_FIELD = {"unknowns": ["parameter"], "times": [None], "listed": [False, False]}
EXPANDED_STATE = ("state_mean", "state_modes", "state_weights", "state_tail_variance")


def migrated_content(folder: Path, executor: Executor, model: ForwardModel | None) -> tuple[Path, Any] | None:
    """Return the path and the content of the old run in ``folder``, or None if it holds none. Collective.

    ``folder`` may also be the run's ``posterior.npz`` or its ``checkpoint`` folder.
    """
    path = executor.on_root(lambda: _old_results(folder))
    if path is None:
        return None
    try:
        is_checkpoint = executor.on_root(path.is_dir)
        members = _checkpoint_members(path, executor, model) if is_checkpoint else _result_members(path, executor)
        layout = _layout_record(members)
        if model is not None and model.comm.size == members["mesh_ranks"]:
            _sort_states(members, layout, model)
        return path, _content(members) | {"layout": layout}
    except KeyError as error:
        raise DamagedFileError.of(path, f"it has no {error}") from None


def _old_results(folder: Path) -> Path | None:
    """Return the old file or checkpoint folder that ``folder`` stands for, if any."""
    if folder.is_file():
        return folder if folder.suffix == ".npz" else None
    if (folder / "posterior.npz").exists():
        return folder / "posterior.npz"
    checkpoint = folder if folder.name == "checkpoint" else folder / "checkpoint"
    return checkpoint if (checkpoint / "inputs.npz").exists() else None


def _result_members(path: Path, executor: Executor) -> Members:
    """Read a ``posterior.npz``, and warn if the checkpoint beside it has more samples. Collective."""
    members = executor.on_root(lambda: read_archive(path, tables=("coefficients", "states")))
    members = {name: each.open() if isinstance(each, MappedTable) else each for name, each in members.items()}
    if members["format"] == 1:
        members |= {"layout": ONE_FIELD, "meshes": [[members["mesh_name"], ["parameter", "state"]]]}
    count = len(members["coefficients"])
    with suppress(StorageError, KeyError):  # The results open without their checkpoint.
        finished = executor.on_root(lambda: len(OldCheckpoint(path.parent / "checkpoint").rows))
        if finished >= count + members["chains"]:  # Every run of several chains rounds its samples up.
            advice = f"load({str(path.parent / 'checkpoint')!r}, model) gives those"
            warn(f"{path} has {count} samples, but its checkpoint has {finished}: {advice}", executor.comm)
    return members


def _checkpoint_members(folder: Path, executor: Executor, model: ForwardModel | None) -> Members:
    """Return the members for the finished samples in a checkpoint ``folder``. Collective."""
    checkpoint = executor.on_root(lambda: OldCheckpoint(folder))
    if not checkpoint.rows:
        raise StorageError(
            f"{folder} is of a run of an earlier release that has no finished sample, and cannot be resumed: repeat "
            "the call with another folder"
        )
    if model is None:
        raise StorageError(
            f"{folder} holds {len(checkpoint.rows)} finished samples of a run of an earlier release, but not their "
            "mesh: open them with load(folder, model)"
        )
    members = checkpoint.members(model)
    is_unsorted = any(np.isnan(values).any() for name, values in members.items() if name.endswith("_points"))
    if is_unsorted and members["settings"]["residual_variance"] and members["map_solution"] is None:
        warn(
            f"the state in {folder} is not a Lagrange field, so it is right only if the mesh is split over as many "
            "ranks as in the run. The checkpoint does not record how many those were",
            model.comm,
        )
    return members


def _content(members: Members) -> dict[str, Any]:
    """Return what a ``posterior.h5`` has for these ``members``, but for the layout."""
    method, states = members["method"], members.get("states")
    stats = {name.removeprefix("stats_"): values for name, values in members.items() if name.startswith("stats_")}
    report = {"info": members["info"], "failed": tuple(members["failed"]), "chains": members["chains"]}
    report |= {"correlated": method in ("metropolis", "nuts"), "linearized": method == "laplace" and states is not None}
    estimate = MapEstimate(
        members["map"],
        members["map_loss"],
        members["map_iterations"],
        members.get("map_state"),
        Minima(*_select(members, "minima", "coefficients", "losses", "weights"))
        if "minima_weights" in members
        else None,
        MultiStartReport(**members["search"]) if members.get("search") else None,
        members["seconds"].get("map", 0.0),
    )
    return {
        "prior": _covariance_factor(members, "parameter"),
        "state_map": _covariance_factor(members, "state") if "state_mean" in members else IdentityMap(),
        "unresolved_variances": (members["parameter_unresolved_variance"], members["state_unresolved_variance"]),
        "draws": Draws(method, members["coefficients"], states, stats, **report),
        "estimate": estimate,
        "settings": members["settings"],
        "seconds": members["seconds"],
        "diagnostics": Diagnostics(**members["diagnostics"]),
        "solutions": {} if members.get("map_solution") is None else {None: members["map_solution"]},
    }


def _covariance_factor(members: Members, prefix: str) -> CovarianceFactor:
    """Return the covariance factor whose members have names that start with ``prefix``."""
    if places := members.get(f"{prefix}_places"):
        factors = [_covariance_factor(members, f"{prefix}_part{index}") for index in range(len(places))]
        return StackedPrior(factors, [slice(*place) for place in places])
    if f"{prefix}_neighbours" not in members:
        return Expansion(*_select(members, prefix, "mean", "modes", "weights", "tail_variance"))
    arrays = _select(members, prefix, "mean", "order", "neighbours", "weights", "deviations", "error")
    return replace(VecchiaFactor(*arrays), mean_factor=members.get(f"{prefix}_levels"))  # Format 2 has no levels.


def _select(members: Members, prefix: str, *names: str) -> list[Any]:
    """Return the member ``prefix``_NAME for each of the ``names``."""
    return [members[f"{prefix}_{name}"] for name in names]


def _layout_record(members: Members) -> dict[str, Any]:
    """Return the record of the layout, as :func:`layout_record` makes it."""
    old = members["layout"]
    record = {"own_names": old["unknowns"], "kept": [None] * len(old["times"])} | old
    for name in ("times", "kept"):
        record[name] = [None if each is None else np.array(each) for each in record[name]]
    record["points"] = {name.removesuffix("_points"): members[name] for name in members if name.endswith("_points")}
    keys = numbered_keys("spaces", len(members["meshes"]))
    record["meshes"] = [
        {"name": name, "fields": own, "content": _mesh_content(members[key], own)}
        for key, (name, own) in zip(keys, members["meshes"], strict=False)
    ]
    return record | {"listed": tuple(old["listed"]), "mesh_ranks": members["mesh_ranks"]}


def _mesh_content(content: Array, keys: list[str]) -> Array | dict[str, Any]:
    """Return the bytes of a Firedrake checkpoint as they are, and a point cloud's archive as a :func:`cloud_record`."""
    if content[:2].tobytes() != b"PK":
        return content
    cloud = np.load(io.BytesIO(content.tobytes()))
    parts = {
        key: [(cloud[f"{key}_shape_{k}"].tolist(), cloud[f"{key}_symmetric_{k}"]) for k in range(cloud[f"{key}_parts"])]
        for key in keys
    }
    return {"points": cloud["points"], "input_ordering": cloud["input_ordering"], "parts": parts}


def _sort_states(members: Members, layout: dict[str, Any], model: ForwardModel) -> None:
    """Put the states in the order of the ``model``'s spaces, in ``members`` and ``layout``. Collective.

    A nodal element that is not Lagrange's, such as KMV, was stored in Firedrake's order, with NaN for its points.
    States that do not fit the model are left as they are, for :func:`layout_for_model` to refuse.
    """
    if len(layout["kept"]) != len(model.states) or len(members["state_unresolved_variance"]) != model.state_size:
        return
    order = np.arange(model.state_size)
    for key, state in zip(numbered_keys("state", len(model.states)), model.states, strict=True):
        space, points = state.space, layout["points"].get(key)
        if np.shape(points) != space.points.shape:
            return
        levels = order[state.place].reshape(-1, space.size)
        for block, positions, sub in zip(space.blocks, space.block_positions, space.V.subspaces, strict=True):
            if np.isnan(points[block]).all() and not is_lagrange(sub.ufl_element()):
                points[block] = space.points[block]
                levels[:, positions] = levels[:, block].copy()
    if (np.diff(order) == 1).all():
        return
    for name in ("map_state", "map_solution", "state_unresolved_variance", *EXPANDED_STATE):
        if members.get(name) is not None:
            members[name] = members[name][order]
    if (stored := members.get("states")) is not None:
        kept = kept_entries([replace(each, kept=kept) for each, kept in zip(model.states, layout["kept"], strict=True)])
        columns = order if kept is None else np.searchsorted(kept, order[kept])
        table = SampleArray(Executor(model.comm), *stored.shape)
        for number in range(len(stored)) if model.comm.rank == 0 else ():
            table.set(number, stored[number][columns])
            release_pages(stored)
        members["states"] = table.complete()
