"""Saves a posterior with its problem, its meshes and its function spaces as ``posterior.h5``, and loads it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import no_annotations

from rpickle_fd.forward.models.base import ForwardModel, kept_entries
from rpickle_fd.inference.argument_digest import require_same_arguments
from rpickle_fd.inference.posing.arguments import checked_model
from rpickle_fd.observations.locating import locate_states, locate_unknowns
from rpickle_fd.observations.observation_set import ObservationSet
from rpickle_fd.posterior.posterior import Posterior, UnavailableStates
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError, SolveError, StorageError, warn
from rpickle_fd.runtime.files.hdf5 import DamagedFileError, MappedTable, read_record, write_record
from rpickle_fd.runtime.files.records import Record, decode, encode
from rpickle_fd.runtime.mpi.executor import Executor
from .layouts import layout_for_model, layout_record, restored_layout
from .matching import is_solution, require_same_order
from .migration.conversion import migrated_content
from .user_code import MissingCode, MissingModel, require_same_data

NAME = "posterior.h5"
#: The members of a :class:`Posterior` that are stored as they are.
STORED = ("prior", "state_map", "unresolved_variances", "draws", "estimate", "settings", "seconds", "diagnostics")


def save(posterior: Posterior, folder: Path | str) -> None:
    """Write a posterior to ``folder``/posterior.h5, replacing one that is there. Collective.

    Args:
        posterior: a result of :func:`invert`, :func:`sample` or :func:`load`.
        folder: where to write. It is made if it does not exist.

    Raises:
        StorageError: if the file cannot be written. An older one is then left as it was.

    Example:
        >>> rp.save(posterior, "results")
    """
    folder = Path(folder)
    executor, problem = posterior.executor, posterior.problem
    require_same_arguments(executor, {"folder": folder})
    y, u = posterior.arrays(None)  # A posterior whose states were withheld is refused here.
    content = {name: getattr(posterior, name) for name in (*STORED, "problem", "map_residual")}
    if posterior.map_residual is None and problem is not None and problem.likelihood is not None:
        content["map_residual"] = executor.per_mesh().on_root(partial(problem.likelihood.residual, y, u))
    content["solutions"] = _model_solutions(posterior)
    content["layout"] = layout_record(posterior.layout, executor, folder)
    external = [] if problem is None else problem.external_objects()
    executor.on_root(lambda: write_record(folder / NAME, encode(content, external)), "saving")


@no_annotations
def load(
    folder: Path | str,
    model: ForwardModel | Sequence[ForwardModel] | None = None,
    *,
    parameter_data: Any = None,
    state_data: Any = None,
    comm: MPI.Comm = fd.COMM_WORLD,
) -> Posterior:
    """Load a stored posterior with its problem, on any number of ranks. Collective.

    Args:
        folder: the ``out`` of a run, or the folder given to :func:`save`, or the file in it. A run of an earlier
            release opens too, without a ``problem``. If it was interrupted, it needs the model, and gives its finished
            samples; so does its folder ``checkpoint``.
        model: the model, or the list of them. The fields are then in its spaces, and its unknowns are matched by name.
            If it is not the model that was inverted, the states are solved for again, and there is no ``problem``.
            Without a model the fields are on the stored mesh.
        parameter_data, state_data: the data that were inverted. A file holds all of them but their code: the form of an
            :class:`Integral`, an ``expression``, and a kernel function. Give the data again only to evaluate a
            ``problem`` that has such code.
        comm: the ranks over which the stored mesh is split, if no model is given.

    Returns:
        The :class:`Posterior`.

    Raises:
        StorageError: if the run is missing, unfinished, damaged or of a newer format; or if the model has other
            unknowns, spaces or times; or if the data are not those that were inverted.

    Example:
        >>> posterior = rp.load("results", model)
        >>> more = rp.sample(posterior.problem, posterior.estimate, 100, seed=1)
    """
    folder = Path(folder)
    has_data = parameter_data is not None or state_data is not None
    if model is None:
        if has_data:
            raise InputError("load takes data only together with their model")
        executor = Executor(comm)
        require_same_arguments(executor, {"folder": folder})
        path, content = _read(folder, executor, None, [])
        return Posterior(**content | {"layout": restored_layout(content["layout"], comm, path)})
    frozen = checked_model(model, None, {"folder": folder, "data": [parameter_data, state_data]}).frozen()
    frozen.require_same_on(None)
    data = ObservationSet.ungrouped(locate_unknowns(frozen.unknowns, parameter_data), locate_states(frozen, state_data))
    path, content = _read(folder, Executor(frozen.comm), frozen, data.user_code())
    layout, reordering = layout_for_model(content["layout"], frozen, path)
    posterior = reordering.posterior(Posterior(**content | {"layout": layout}, model=frozen))
    if has_data:
        require_same_data(posterior, frozen, data, path)
    return _with_states_of(frozen, posterior, path)


def _read(folder: Path, executor: Executor, model: ForwardModel | None, code: list[object]) -> tuple[Path, Any]:
    """Return the path of the stored posterior and its content. ``model`` and ``code`` are its external objects."""

    def read() -> tuple[Path, Record]:
        path = folder if folder.is_file() else folder / NAME
        if not path.exists() and (folder / "checkpoint").is_dir():
            raise StorageError(f"the run in {folder} has not finished: start it again to resume it")
        return path, read_record(path, mapped_group="/draws")

    if not executor.on_root((folder / NAME).exists) and (migrated := migrated_content(folder, executor, model)):
        return migrated
    path, record = executor.on_root(read)
    arrays = {name: each.open() if isinstance(each, MappedTable) else each for name, each in record.arrays.items()}
    external: dict[int, object] = dict(enumerate([model or MissingModel(), *code]))
    try:
        content = decode(Record(record.tree, arrays), lambda place: external.setdefault(place, MissingCode()))
        return path, {name: content[name] for name in (*STORED, "problem", "map_residual", "solutions", "layout")}
    except (KeyError, TypeError) as error:
        raise DamagedFileError.of(path, f"it has no {error}") from None


def _with_states_of(model: ForwardModel, posterior: Posterior, path: Path) -> Posterior:
    """Return the ``posterior`` as it is if ``model`` is the inverted one, and else with that model's states."""
    y, u = posterior.arrays(None)
    has_model_error = bool(posterior.settings.get("residual_variance"))
    can_tell = bool(posterior.solutions) or not has_model_error
    if can_tell and _is_inverted_model(posterior, model):
        return posterior
    require_same_order(model, y, posterior.solutions.get(None, u), path)
    if not can_tell:
        warn(f"{path} does not record its model, so its states are those of the model that was inverted", model.comm)
        return posterior
    if has_model_error:
        return replace(
            posterior, problem=None, state_map=UnavailableStates(), estimate=replace(posterior.estimate, state=u)
        )
    return _solved_again(posterior, model)


def _is_inverted_model(posterior: Posterior, model: ForwardModel) -> bool:
    """Return whether ``model`` gives the inverted one's solutions for the MAP and the extreme samples. Collective."""
    if posterior.solutions:
        return all(is_solution(model, posterior.parameter_array(k), u) for k, u in posterior.solutions.items())
    samples = [] if posterior.draws.linearized else posterior.extreme_samples()
    try:
        return all(is_solution(model, *posterior.arrays(index)) for index in (None, *samples))
    except SolveError:
        return False


def _model_solutions(posterior: Posterior) -> dict[int | None, Array]:
    """Return the model's solutions for the MAP and the extreme samples, unless their states are those. Collective."""
    is_solved = not posterior.settings.get("residual_variance") and not posterior.draws.linearized
    # Without a problem, nothing says that the posterior's model is the inverted one.
    if posterior.solutions or posterior.model is None or posterior.problem is None or is_solved:
        return posterior.solutions

    def solve() -> dict[int | None, Array]:
        solutions = {}
        for index in (None, *posterior.extreme_samples()):
            with suppress(SolveError):
                solutions[index] = posterior.solved_arrays(index)[1]
        return solutions

    return posterior.executor.per_mesh().on_root(solve)


def _solved_again(posterior: Posterior, model: ForwardModel) -> Posterior:
    """Return the posterior with the states that ``model`` gives for the sampled unknowns. Collective."""
    kept = kept_entries(posterior.layout.states)
    try:
        at_map = model.solution(posterior.parameter_array(None)).u

        def state(index: int) -> Array:
            u = model.solution(posterior.parameter_array(index), at_map).u
            return u if kept is None else u[kept]

        states = np.array(posterior.executor.per_mesh().map(state, range(len(posterior)), "solving again"))
    except SolveError as error:
        raise SolveError(f"this is not the model that was inverted, and its states cannot be found: {error}") from None
    draws = replace(posterior.draws, states=states, linearized=False)
    return replace(
        posterior, draws=draws, estimate=replace(posterior.estimate, state=at_map), problem=None, solutions={}
    )
