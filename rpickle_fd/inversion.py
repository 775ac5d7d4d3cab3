"""The whole inversion in one call, as a composition of the public steps."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from firedrake import Ensemble, Function

from .forward.models.base import ForwardModel
from .hyperparameters.estimation import estimate_hyperparameters
from .inference.argument_digest import solver_arguments
from .inference.driver import Checkpoints, Driver
from .inference.map_search import best_fit
from .inference.optimization.estimate import MapEstimate
from .inference.pace import warn_if_slow, watch_iterative_solves
from .inference.posing.arguments import Inputs, checked_model, require_room, with_named_data
from .inference.posing.builder import ProblemBuilder
from .inference.posing.description import make_priors
from .inference.posing.formulation import Formulation
from .inference.posing.prior_specs import prior_specs
from .inference.posing.reduced_formulation import ReducedFormulation
from .inference.problem import Problem
from .inference.resuming.fingerprint import Fingerprint
from .inference.resuming.reference_solves import require_same_problem, witness
from .inference.resuming.run_folder import FolderJournal, locked, stored_format
from .inference.samplers.methods import METHODS, checked_options, draw
from .inference.settings import Settings, resolved
from .inference.setup import Hyperparameters
from .observations.fitted_noise import FittedNoise
from .observations.located import Data
from .observations.locating import locate_states, locate_unknowns
from .paper.formulation import PickleFormulation
from .posterior.diagnostics.fitted import remarks_on_errors, wild_names
from .posterior.diagnostics.misfit import add_misfit
from .posterior.posterior import Posterior, posterior_of
from .posterior.storage.posterior_file import save
from .posterior.storage.tables import write_fields, write_summary
from .priors.prior import Prior
from .priors.stacked import split_by_part
from .runtime.arrays import Array
from .runtime.extras import slepc
from .runtime.files.records import choice_from, choice_record, estimate_from, estimate_record, posed_from, posed_record
from .runtime.mpi.executor import Executor, mesh_executor
from .runtime.petsc_options import split_parameters

#: A stage's record; and the parameter that it arrived at, with a state near its solution if one is known.
_Computed = tuple[dict[str, Any], Array, Array | None]


@with_named_data
def invert(
    model: ForwardModel | Sequence[ForwardModel],
    parameter_data: Data | Mapping[Function, Data] = None,
    state_data: Data | Sequence[Data] = None,
    *,
    samples: int = 500,
    seed: int = 0,
    prior: Any = None,
    state_prior: Prior | None = None,
    settings: Settings | str = "auto",
    method: str | None = None,
    method_options: Mapping[str, Any] | None = None,
    out: Path | str | None = None,
    ensemble: Ensemble | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
    memory_limit: float | None = None,
    **overrides: Any,
) -> Posterior:
    """Sample the posterior of the parameter and the state of ``model`` given the data. Collective.

    Args:
        model: a :class:`Model`, an :class:`Evolution`, a :class:`Simulation`, or a list of them that share unknowns.
        parameter_data: :class:`Observations` or a list of them; for several fields, a dictionary by unknown.
        state_data: :class:`Observations`, an :class:`Integral` or a list of them; for a list of models, one for each.
        samples: how many to draw. Sample k depends only on the inputs, ``seed`` and k.
        prior: the parameter's prior, or a dictionary by unknown. A field without one gets a Matérn prior that is
            chosen from the data. A number needs a :class:`Normal`.
        state_prior: an :class:`EnsemblePrior` of the state, which is then expanded in it.
        settings: ``"auto"``, ``"paper"`` or :class:`Settings`. Any of its fields can also be given by keyword.
        method: ``"corrected"``, ``"rpickle"``, ``"metropolis"``, ``"nuts"`` or ``"laplace"``, with its
            ``method_options``. The default is ``"corrected"``, or for the paper's expanded state ``"rpickle"``.
        out: a folder for the results. Work is saved there as it finishes, and the same call resumes it.
        ensemble: shares the samples among its members. The mesh must be on ``ensemble.comm``.
        solver_parameters: ``tao_*`` and ``eps_*`` options, and options for the forward solves.
        memory_limit: the bytes that each rank may use, by default its share of the machine. A run that is estimated
            to need more is refused; ``math.inf`` turns that check off.
    """
    folder = None if out is None else Path(out)
    problem_arguments = _named(parameter_data, state_data, prior, state_prior, settings, overrides, seed)
    run_arguments = {"samples": samples, "method": method, "method_options": method_options or {}, "out": folder}
    solver = solver_arguments(solver_parameters, options_prefix)
    model = checked_model(model, ensemble, problem_arguments | run_arguments | solver)
    settings = resolved(settings, overrides)
    executor = Executor(model.comm, ensemble)
    with ExitStack() as stack:
        stack.enter_context(executor.progress(None, "inversion"))
        if folder is not None and stored_format(folder, executor) == 1:  # In that format every state is expanded.
            settings = settings.with_expanded_state()
        method = kind_of_state(settings, state_prior).default_method if method is None else method
        options = checked_options(method, samples, seed, method_options)
        inputs = checked_inputs(
            model,
            parameter_data,
            state_data,
            settings,
            prior=prior,
            state_prior=state_prior,
            seed=seed,
            ensemble=ensemble,
            solver_parameters=solver_parameters,
            options_prefix=options_prefix,
            samples=samples,
            memory_limit=memory_limit,
        )
        checkpoints = Checkpoints()
        if folder is not None:
            stack.enter_context(locked(folder, executor))
            copy_model = partial(model.frozen, split_parameters(solver_parameters)[1], options_prefix)
            checkpoints = _opened(folder, inputs, copy_model, method, options)
        warn_if_slow(inputs, METHODS[method].cost(samples))
        stages = _Stages(inputs, checkpoints, witnessed=folder is not None)
        problem, record, choice = _pose(inputs, stages)
        estimate = _estimate(inputs, stages, problem, checkpoints)
        started = time.perf_counter()
        workers = problem.executor(ensemble)
        driver = Driver(
            problem, estimate, samples, seed, workers, checkpoints, inputs.solver_parameters, options_prefix
        )
        draws = draw(driver, method, options)
        seconds = executor.on_root(lambda: {**stages.seconds, "sampling": time.perf_counter() - started})
        executor.log(f"sampling: {len(draws.coefficients)} {method} samples in {seconds['sampling']:.1f} s")
        posterior = posterior_of(problem, estimate, draws, ensemble)
        posterior.settings = {**record, "seed": seed, "method": method, **options, "derivatives": model.derivatives}
        posterior.seconds = seconds
        _diagnose(posterior, inputs, choice)
        if folder is not None:
            save(posterior, folder)
            write_fields(posterior, folder)
            write_summary(posterior, folder)
            executor.log(f"saved in {folder}")
    return posterior


@with_named_data
def pose(
    model: ForwardModel | Sequence[ForwardModel],
    parameter_data: Data | Mapping[Function, Data] = None,
    state_data: Data | Sequence[Data] = None,
    *,
    seed: int = 0,
    prior: Any = None,
    state_prior: Prior | None = None,
    settings: Settings | str = "auto",
    ensemble: Ensemble | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
    memory_limit: float | None = None,
    **overrides: Any,
) -> Problem:
    """The first part of :func:`invert`: the problem, ready for :func:`find_map` and :func:`sample`."""
    arguments = _named(parameter_data, state_data, prior, state_prior, settings, overrides, seed)
    model = checked_model(model, ensemble, arguments | solver_arguments(solver_parameters, options_prefix))
    with Executor(model.comm, ensemble).progress(None, "posing"):
        inputs = checked_inputs(
            model,
            parameter_data,
            state_data,
            resolved(settings, overrides),
            prior=prior,
            state_prior=state_prior,
            seed=seed,
            ensemble=ensemble,
            solver_parameters=solver_parameters,
            options_prefix=options_prefix,
            memory_limit=memory_limit,
        )
        return _pose(inputs, _Stages(inputs, Checkpoints()))[0]


def kind_of_state(settings: Settings, state_prior: Prior | None = None) -> type[Formulation]:
    """The one place where it is chosen."""
    return PickleFormulation if settings.expanded or state_prior is not None else ReducedFormulation


def checked_inputs(
    model: ForwardModel,
    parameter_data: Data | Mapping[Function, Data],
    state_data: Data | Sequence[Data],
    settings: Settings,
    *,
    prior: Any = None,
    state_prior: Prior | None = None,
    seed: int = 0,
    ensemble: Ensemble | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
    samples: int = 0,
    memory_limit: float | None = None,
) -> Inputs:
    """The one moment at which the user's objects are read. Collective."""
    slepc()
    inverse, forward = split_parameters(solver_parameters)
    members = mesh_executor(model.comm, ensemble)

    def read() -> Inputs:
        frozen = model.frozen(forward, options_prefix)
        kind = kind_of_state(settings, state_prior)(frozen, state_prior)
        y_data = locate_unknowns(frozen.unknowns, parameter_data)
        u_data = locate_states(frozen, state_data)
        stated = prior_specs(frozen.unknowns, prior, settings)
        return Inputs(frozen, y_data, u_data, settings, stated, kind, seed, ensemble, inverse, options_prefix)

    # What one member of the ensemble refuses, all refuse.
    inputs = members.on_all(read)
    inputs.model.require_same_on(ensemble)
    members.require_alike(
        lambda: Fingerprint(inputs).record | {"solver options": sorted(inputs.solver_options.items())}
    )
    require_room(inputs, samples, memory_limit)
    watch_iterative_solves(inputs)
    return inputs


def _named(
    parameter_data: object,
    state_data: object,
    prior: object,
    state_prior: object,
    settings: object,
    overrides: Mapping[str, object],
    seed: object,
) -> dict[str, object]:
    """The arguments that define a problem, by the names that a message should give them."""
    data = {"parameter_data": parameter_data, "state_data": state_data}
    return {**data, "prior": prior, "state_prior": state_prior, "settings": settings, "seed": seed, **overrides}


def _opened(
    folder: Path, inputs: Inputs, copy_model: Callable[[], ForwardModel], method: str, options: Mapping[str, Any]
) -> Checkpoints:
    """The journal in a locked ``folder``, which is new or holds a run of this very problem."""
    fingerprint = Fingerprint(inputs)
    fingerprint.add_run(method, options)
    checkpoints = FolderJournal(
        folder, Executor(inputs.model.comm, inputs.ensemble), fingerprint, inputs.solver_options
    )
    if checkpoints.resumes:
        # A solver's last digits depend on what it has solved before, so the proof has solvers of its own.
        require_same_problem(replace(inputs, model=copy_model()), checkpoints, METHODS[method])
    checkpoints.take_over()
    return checkpoints


#: What each stored stage does, for the log.
_STAGES = {"choice": "choosing the settings", "priors": "building the priors", "map": "finding the MAP"}


class _Stages:
    """Runs stages through the journal. A stage that was stored still reports the time that it took."""

    def __init__(self, inputs: Inputs, checkpoints: Checkpoints, witnessed: bool = False) -> None:
        self._inputs = inputs
        self._journal = checkpoints
        self._witnessed = witnessed
        self.seconds = {"prior": 0.0, "map": 0.0}

    def run(self, name: str, account: str, compute: Callable[[], _Computed]) -> dict[str, Any]:
        def timed() -> dict[str, Any]:
            started = time.perf_counter()
            record, y, guess = compute()
            if self._witnessed:
                record |= witness(self._inputs, y, guess)
            return record | {"seconds": time.perf_counter() - started}

        record = self._journal.stage(name, timed)
        self.seconds[account] += record["seconds"]
        Executor(self._inputs.model.comm, self._inputs.ensemble).log(
            f"{_STAGES[name]}: done in {record['seconds']:.1f} s"
        )
        return record


def _pose(inputs: Inputs, stages: _Stages) -> tuple[Problem, dict[str, Any], Hyperparameters | None]:
    members = mesh_executor(inputs.model.comm, inputs.ensemble)
    builder = ProblemBuilder(inputs)
    choice = None

    def chosen() -> _Computed:
        found = estimate_hyperparameters(inputs, builder)
        assert found.fields is not None
        return choice_record(found), *found.fields

    def priors() -> _Computed:
        made = make_priors(inputs, choice, builder)
        return posed_record(made), made.parameter.mean, None

    if inputs.settings.cross_validate:
        choice = choice_from(stages.run("choice", "prior", chosen), inputs.data)
    with members.progress(None, "priors"):
        posed = posed_from(stages.run("priors", "prior", priors))
    problem = inputs.kind.problem(inputs, posed)
    problem.starts = inputs.settings.starts
    return problem, posed.settings, choice


def _estimate(inputs: Inputs, stages: _Stages, problem: Problem, checkpoints: Checkpoints) -> MapEstimate:
    def minimized() -> _Computed:
        options = inputs.solver_parameters, inputs.options_prefix
        found = best_fit(problem, inputs.ensemble, options, problem.starts, checkpoints)
        xi = found.coefficients[: len(problem.parameter)]
        return estimate_record(found), problem.parameter.field(xi), found.state

    return estimate_from(stages.run("map", "map", minimized))


def _diagnose(posterior: Posterior, inputs: Inputs, choice: Hyperparameters | None) -> None:
    diagnostics, data = posterior.diagnostics, inputs.data
    errors = FittedNoise.none(data) if choice is None else choice.errors
    diagnostics.add_settings(posterior.settings, [] if choice is None else choice.notes)
    diagnostics.add_remarks(inputs.kind.remarks(posterior.settings))
    diagnostics.add_remarks(remarks_on_errors(data, errors))
    diagnostics.figures |= wild_names(data, errors)
    diagnostics.add_repeats("parameter", inputs.parameter_data.names, data.parameter.names)
    diagnostics.add_repeats("state", inputs.state_data.names, data.state.names)
    if choice is not None and choice.held_out is not None:
        diagnostics.add_held_out(choice.held_out, data)
    if choice is not None and choice.learned is not None and len(data):
        by_part = split_by_part(posterior.expansions[0], posterior.coefficients)
        diagnostics.add_learned(choice.learned, inputs.model.unknowns.parts, by_part)
    standard = inputs.kind.standard(inputs, errors)
    if standard is not None:
        add_misfit(posterior, inputs.model, standard)
    diagnostics.warnings.extend(_notes_on_the_model(posterior, inputs))


def _notes_on_the_model(posterior: Posterior, inputs: Inputs) -> list[str]:
    """Those of the first member of the ensemble, which has made the first solves."""
    model = inputs.model

    def notes() -> list[str]:
        y, u = posterior.arrays(None)
        solves_the_pde = not posterior.settings["residual_variance"]
        return model.notes_at(y, u if solves_the_pde else None)

    return mesh_executor(model.comm, inputs.ensemble).on_root(notes)
