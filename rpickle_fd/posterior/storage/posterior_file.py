"""A posterior on disk: ``posterior.npz``, which also holds the meshes and the function spaces."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import no_annotations

from rpickle_fd.forward.models.base import ForwardModel, StateLayout, end_to_end, kept_entries
from rpickle_fd.forward.spaces.space import ScalarSpace, Space
from rpickle_fd.forward.spaces.unknowns import Unknown, Unknowns
from rpickle_fd.inference.argument_digest import require_same_arguments
from rpickle_fd.inference.driver import Draws
from rpickle_fd.inference.optimization.estimate import MapEstimate
from rpickle_fd.inference.posing.arguments import checked_model
from rpickle_fd.posterior.diagnostics.report import Diagnostics
from rpickle_fd.posterior.layout import Layout
from rpickle_fd.posterior.posterior import NoStates, Posterior, extreme_samples
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import SolveError, StorageError, warn
from rpickle_fd.runtime.files.hdf5 import FORMAT, RESULTS_FORMAT, Mapped, read_archive, write_archive
from rpickle_fd.runtime.files.records import (
    expansions_from,
    expansions_record,
    search_from,
    search_record,
    unresolved_from,
)
from rpickle_fd.runtime.mpi.executor import Executor, mesh_executor
from .matching import Reordering, is_solution, require_same_order, stored_numbers, warn_of_another_name
from .meshes import checkpoint, restore

NAME = "posterior.npz"
#: The layout of every posterior of format 1.
ONE_FIELD = {"unknowns": ["parameter"], "times": [None], "listed": [False, False]}


def save(posterior: Posterior, folder: Path | str) -> None:
    """Write ``folder``/posterior.npz, replacing one that is there. Collective."""
    folder = Path(folder)
    draws = posterior.draws
    executor = posterior.executor
    layout = posterior.layout
    require_same_arguments(executor, {"folder": folder})
    spaces = dict(zip(_keys(layout), layout.spaces.values(), strict=True))
    fields = {key: space for key, space in spaces.items() if not space.scalar}
    meshes = list({id(space.mesh): space.mesh for space in fields.values()}.values())
    groups = [{key: space for key, space in fields.items() if space.mesh is mesh} for mesh in meshes]
    posterior.arrays(None)  # A posterior whose states were withheld is refused here.
    solutions = _model_solutions(posterior)
    record = {
        **expansions_record(posterior.expansions, posterior.extra_variances),
        **{f"{key}_points": space.points for key, space in fields.items()},
        **{f"stats_{name}": values for name, values in draws.stats.items()},
        "coefficients": draws.coefficients,
        "states": draws.states,
        "map_state": posterior.estimate.state,
        "solved_samples": list(solutions),
        "solved_states": np.array(list(solutions.values())),
        "map": posterior.estimate.coefficients,
        "map_loss": posterior.estimate.loss,
        "map_iterations": posterior.estimate.iterations,
        **search_record(posterior.estimate),
        **{name: getattr(draws, name) for name in ("method", "info", "failed", "chains")},
        "settings": posterior.settings,
        "seconds": posterior.seconds,
        "diagnostics": asdict(posterior.diagnostics),
        "layout": {
            "unknowns": [unknown.name for unknown in layout.unknowns],
            "own_names": [unknown.own_name for unknown in layout.unknowns],
            "times": [state.times for state in layout.states],
            "kept": [state.kept for state in layout.states],
            "listed": layout.listed,
        },
        "meshes": [[mesh.name, list(group)] for mesh, group in zip(meshes, groups, strict=True)],
        "mesh_ranks": meshes[0].comm.size,
    }
    for index, group in enumerate(groups):
        record[_member(index)] = executor.per_mesh().on_root(partial(checkpoint, group, folder))
    has_levels = any(name.endswith("_levels") and value is not None for name, value in record.items())
    keeps_all = all(state.kept is None for state in layout.states)
    version = RESULTS_FORMAT if keeps_all and not has_levels else FORMAT
    executor.on_root(lambda: write_archive(folder / NAME, record, version), "saving")


@no_annotations
def load(
    folder: Path | str, model: ForwardModel | Sequence[ForwardModel] | None = None, *, comm: MPI.Comm = fd.COMM_WORLD
) -> Posterior:
    """The posterior stored in ``folder``, on any number of ranks. Collective.

    With a ``model``, or the list of them, its fields are in that model's spaces, and its unknowns are matched by
    name. If it is not the model that was inverted, the states are solved for again. Without one, the fields are
    on the stored mesh, over ``comm``.
    """
    folder = Path(folder)
    if model is None:
        executor = Executor(comm)
        require_same_arguments(executor, {"folder": folder})
    else:
        model = checked_model(model, None, {"folder": folder})
        executor = Executor(model.comm)
    path = executor.on_root(lambda: folder if folder.is_file() else folder / NAME)
    record = executor.on_root(lambda: _read(path))
    if model is not None:
        return _with_model(record, model.frozen(), path)
    layout = _stored_layout(record, comm, path.parent)
    _require_same_spaces(record, layout, _keys(layout), path, with_model=False)
    return _posterior(record, layout, layout.unknowns[0].space, None)


def _with_model(record: Mapping[str, Any], model: ForwardModel, path: Path) -> Posterior:
    model.require_same_on(None)
    layout = Layout.of(model)
    numbers = stored_numbers(record["layout"]["unknowns"], [unknown.name for unknown in layout.unknowns], path)
    warn_of_another_name(_own_names(record["layout"]), model, path)
    keys = _keys(layout)
    keys[: len(numbers)] = [keys[number] for number in numbers]
    _require_same_spaces(record, layout, keys, path, with_model=True)
    layout = replace(layout, states=_as_kept(layout.states, record["layout"]))
    posterior = _posterior(record, layout, model.parameter_space, model)
    reordering = Reordering(layout.unknowns, numbers)
    posterior.expansions = reordering.root(posterior.expansions[0]), posterior.expansions[1]
    posterior.extra_variances = reordering.values(posterior.extra_variances[0]), posterior.extra_variances[1]
    y, u = posterior.arrays(None)
    has_model_error = bool(record["settings"].get("residual_variance"))
    can_tell = bool(posterior.solutions) or not has_model_error
    if can_tell and _is_inverted_model(posterior, model):
        return posterior
    require_same_order(model, y, posterior.solutions.get(None, u), path)
    if not can_tell:
        warn(f"{path} does not record its model, so its states are those of the model that was inverted", model.comm)
        return posterior
    if has_model_error:
        expansions = posterior.expansions[0], NoStates()
        return replace(posterior, expansions=expansions, estimate=replace(posterior.estimate, state=u))
    return _solved_again(posterior, model)


def _is_inverted_model(posterior: Posterior, model: ForwardModel) -> bool:
    """Whether ``model`` gives the inverted one's solutions for the MAP and the extreme samples. Collective."""
    if posterior.solutions:
        return all(is_solution(model, posterior.parameter_array(k), u) for k, u in posterior.solutions.items())
    samples = [] if posterior.draws.method == "laplace" else extreme_samples(posterior)
    try:
        return all(is_solution(model, *posterior.arrays(index)) for index in (None, *samples))
    except SolveError:
        return False


def _model_solutions(posterior: Posterior) -> dict[int | None, Array]:
    """The model's solutions for the MAP and the extreme samples, if their own states are not those. Collective."""
    is_solved = not posterior.settings.get("residual_variance") and posterior.draws.method != "laplace"
    if posterior.solutions or posterior.model is None or is_solved:
        return posterior.solutions

    def solve() -> dict[int | None, Array]:
        solutions = {}
        for index in (None, *extreme_samples(posterior)):
            with suppress(SolveError):
                solutions[index] = posterior.solved_arrays(index)[1]
        return solutions

    return mesh_executor(posterior.model.comm, posterior.ensemble).on_root(solve)


def _solved_again(posterior: Posterior, model: ForwardModel) -> Posterior:
    """Return the posterior with the states that ``model`` gives for the sampled unknowns. Collective."""
    kept = kept_entries(posterior.layout.states)
    try:
        at_map = model.solution(posterior.parameter_array(None)).u

        def state(index: int) -> Array:
            u = model.solution(posterior.parameter_array(index), at_map).u
            return u if kept is None else u[kept]

        states = np.array(mesh_executor(model.comm).map(state, range(len(posterior)), "solving again"))
    except SolveError as error:
        raise SolveError(f"this is not the model that was inverted, and its states cannot be found: {error}") from None
    return replace(
        posterior,
        draws=replace(posterior.draws, states=states),
        estimate=replace(posterior.estimate, state=at_map),
        solutions={},
    )


def _posterior(
    record: Mapping[str, Any], layout: Layout, space: Space | Unknowns, model: ForwardModel | None
) -> Posterior:
    draws = Draws(
        record["method"],
        _opened(record["coefficients"]),
        stats={name.removeprefix("stats_"): value for name, value in record.items() if name.startswith("stats_")},
        info=record["info"],
        failed=tuple(record["failed"]),
        chains=record["chains"],
        states=_opened(record.get("states")),
    )
    return Posterior(
        (space, layout.states[0].space),
        expansions_from(record),
        unresolved_from(record),
        draws,
        MapEstimate(
            record["map"], record["map_loss"], record["map_iterations"], record.get("map_state"), *search_from(record)
        ),
        record["settings"],
        record["seconds"],
        Diagnostics(**record["diagnostics"]),
        model,
        given_layout=layout,
        solutions=dict(zip(record.get("solved_samples", ()), record.get("solved_states", ()), strict=True)),
    )


def _keys(layout: Layout) -> list[str]:
    return _numbered("parameter", len(layout.unknowns)) + _numbered("state", len(layout.states))


def _numbered(name: str, count: int) -> list[str]:
    return [name] + [f"{name}{index}" for index in range(1, count)]


def _own_names(layout: Mapping[str, Any]) -> list[str | None]:
    return layout.get("own_names", layout["unknowns"])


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


def _stored_layout(record: Mapping[str, Any], comm: MPI.Comm, near: Path) -> Layout:
    stored = record["layout"]
    spaces: dict[str, Space] = {}
    for index, (mesh_name, keys) in enumerate(record["meshes"]):
        spaces |= restore(record[_member(index)], mesh_name, keys, comm, near)
    unknowns = []
    start = 0
    names = stored["unknowns"]
    for key, name, own_name in zip(_numbered("parameter", len(names)), names, _own_names(stored), strict=True):
        space = spaces.get(key) or ScalarSpace(fd.FunctionSpace(spaces["state"].mesh, "R", 0))
        unknowns.append(Unknown(None, name, space, slice(start, start + space.size), own_name))
        start += space.size
    states = [
        StateLayout(spaces[key], slice(0), None if times is None else np.array(times))
        for key, times in zip(_numbered("state", len(stored["times"])), stored["times"], strict=True)
    ]
    return Layout(unknowns, _as_kept(end_to_end(states), stored), (stored["listed"][0], stored["listed"][1]))


def _as_kept(states: Sequence[StateLayout], stored: Mapping[str, Any]) -> list[StateLayout]:
    """With the times that the stored samples keep."""
    levels = [None if kept is None else np.array(kept) for kept in stored.get("kept", [None] * len(states))]
    return [replace(state, kept=kept) for state, kept in zip(states, levels, strict=True)]


def _require_same_spaces(
    record: Mapping[str, Any], layout: Layout, keys: list[str], path: Path, with_model: bool
) -> None:
    """``keys`` are those under which the ``layout``'s spaces were stored."""
    times = [None if state.times is None else state.times.tolist() for state in layout.states]
    if record["layout"]["times"] != times:
        raise StorageError(f"{path} holds other unknowns, experiments or times than the model's")
    for key, (name, space) in zip(keys, layout.spaces.items(), strict=True):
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
