"""The whole inversion in one call, as a composition of the public steps."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import Ensemble, Function

from .data.measurements import Data, locate_unknowns
from .expanded.kind import ExpandedKind
from .extras import slepc
from .files.fingerprint import fingerprint
from .files.records import choice_from, choice_record, posed_from, posed_record
from .files.run import FolderJournal, locked, stored_format
from .files.stored import save
from .files.tables import write_fields, write_summary
from .models.base import AnyModel
from .options import split_parameters
from .posterior.misfit import add_misfit
from .posterior.posterior import Posterior, posterior_of
from .priors.prior import Prior
from .problem.arguments import Inputs, checked_model, require_room
from .problem.beliefs import beliefs
from .problem.choice import Choice
from .problem.free.kind import FreeKind
from .problem.free.parts import FreePoser
from .problem.kind import StateKind
from .problem.pace import warn_if_slow
from .problem.priors_stage import make_priors
from .problem.problem import Problem, best_fit
from .problem.settings import Settings, resolved
from .samplers.draws import Job, Journal
from .samplers.methods import checked_options, draw
from .solver.map import MapEstimate
from .tuning.selection import choose


def invert(
    model: AnyModel | Sequence[AnyModel],
    parameter_data: Data | Mapping[Function, Data] = None,
    state_data: Data | Sequence[Data] = None,
    *,
    samples: int = 500,
    seed: int = 0,
    prior: Any = None,
    state_prior: Prior | None = None,
    settings: Settings | str = "auto",
    method: str = "rpickle",
    method_options: Mapping[str, Any] | None = None,
    out: Path | str | None = None,
    ensemble: Ensemble | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
    **overrides: Any,
) -> Posterior:
    """Sample the posterior of the parameter and the state of ``model`` given the data. Collective.

    Args:
        model: a :class:`Model`, an :class:`Evolution`, or a list of them that share unknowns.
        parameter_data: :class:`Observations` or a list of them; for several fields, a dictionary by unknown.
        state_data: :class:`Observations`, an :class:`Integral` or a list of them; for a list of models, one for each.
        samples: how many to draw. Sample k depends only on the inputs, ``seed`` and k.
        prior: the parameter's prior, or a dictionary by unknown. A field without one gets a Matérn prior that is
            chosen from the data. A number needs a :class:`Normal`.
        state_prior: an :class:`EnsemblePrior` of the state, which is then expanded in it.
        settings: ``"auto"``, ``"paper"`` or :class:`Settings`. Any of its fields can also be given by keyword.
        method: ``"rpickle"``, ``"metropolis"``, ``"nuts"`` or ``"laplace"``, with its ``method_options``.
        out: a folder for the results. Work is saved there as it finishes, and the same call resumes it.
        ensemble: shares the samples among its members. The mesh must be on ``ensemble.comm``.
        solver_parameters: ``tao_*`` and ``eps_*`` options, and options for the forward solves.
    """
    options = checked_options(method, samples, seed, method_options)
    model = checked_model(model)
    settings = resolved(settings, overrides)
    folder = None if out is None else Path(out)
    team = model.team(ensemble)
    with ExitStack() as stack:
        stack.enter_context(team.progress(None, "inversion"))
        if folder is not None and stored_format(folder, team) == 1:  # In that format every state is expanded.
            settings = settings.with_expanded_state()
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
        )
        journal = Journal()
        if folder is not None:
            stack.enter_context(locked(folder, team))
            journal = FolderJournal(folder, team, fingerprint(inputs, method, options))
        warn_if_slow(inputs, samples)
        stages = _Stages(journal)
        problem, record, choice = _pose(inputs, stages)
        tao_options = inputs.solver_parameters, options_prefix
        estimate = MapEstimate(**stages.run("map", "map", lambda: asdict(best_fit(problem, ensemble, tao_options))))
        started = time.perf_counter()
        job = Job(problem, estimate.coefficients, samples, seed, problem.team(ensemble), journal, *tao_options)
        draws = draw(job, method, options)
        seconds = team.once(lambda: {**stages.seconds, "sampling": time.perf_counter() - started})
        posterior = posterior_of(problem, estimate, draws, ensemble)
        posterior.settings = {**record, "seed": seed, "method": method, **options, "derivatives": model.derivatives}
        posterior.seconds = seconds
        _diagnose(posterior, inputs, choice)
        if folder is not None:
            save(posterior, folder)
            write_fields(posterior, folder)
            write_summary(posterior, folder)
    return posterior


def pose(
    model: AnyModel | Sequence[AnyModel],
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
    **overrides: Any,
) -> Problem:
    """The first part of :func:`invert`: the problem, ready for :func:`find_map` and :func:`sample`."""
    model = checked_model(model)
    with model.team(ensemble).progress(None, "posing"):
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
        )
        return _pose(inputs, _Stages(Journal()))[0]


def checked_inputs(
    model: AnyModel,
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
) -> Inputs:
    """The one moment at which the user's objects are read, and the one choice of the kind of state. Collective."""
    slepc()
    inverse, forward = split_parameters(solver_parameters)
    model = model.frozen(forward, options_prefix)
    kind: StateKind = ExpandedKind(model, state_prior) if settings.expanded or state_prior is not None else FreeKind()
    y_data = locate_unknowns(model.unknowns, parameter_data)
    u_data = model.located(state_data)
    require_room(model, len(y_data) + len(u_data), settings, kind, ensemble)
    stated = beliefs(model.unknowns, prior, settings)
    return Inputs(model, y_data, u_data, settings, stated, kind, seed, ensemble, inverse, options_prefix)


@dataclass
class _Stages:
    """Runs stages through the journal. A stage that was stored still reports the time that it took."""

    journal: Journal

    def __post_init__(self) -> None:
        self.seconds = {"prior": 0.0, "map": 0.0}

    def run(self, name: str, account: str, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        started = time.perf_counter()
        record = self.journal.stage(name, lambda: {**compute(), "seconds": time.perf_counter() - started})
        self.seconds[account] += record.pop("seconds")
        return record


def _pose(inputs: Inputs, stages: _Stages) -> tuple[Problem, dict[str, Any], Choice | None]:
    members = inputs.model.members(inputs.ensemble)
    poser = FreePoser(inputs)
    choice = None

    def chosen() -> dict[str, Any]:
        return choice_record(members.once(lambda: choose(inputs, poser), "choosing the settings"))

    if inputs.settings.cross_validate:
        choice = choice_from(stages.run("choice", "prior", chosen), inputs.data)
    with members.progress(None, "priors"):
        record = stages.run("priors", "prior", lambda: posed_record(make_priors(inputs, choice, poser)))
    posed = posed_from(record)
    return inputs.kind.problem(inputs, posed), posed.settings, choice


def _diagnose(posterior: Posterior, inputs: Inputs, choice: Choice | None) -> None:
    diagnostics, data = posterior.diagnostics, inputs.data
    scatter = [0.0] * len(data.groups) if choice is None else choice.scatter
    diagnostics.add_settings(posterior.settings, [] if choice is None else choice.notes)
    diagnostics.add_remarks(inputs.kind.remarks(posterior.settings))
    diagnostics.add_scatter(data, scatter)
    diagnostics.add_repeats("parameter", inputs.parameter_data.names, data.parameter.names)
    diagnostics.add_repeats("state", inputs.state_data.names, data.state.names)
    if choice is not None and choice.held_out is not None:
        diagnostics.add_held_out(choice.held_out, data, scatter)
    if choice is not None and choice.learned is not None and len(data):
        diagnostics.add_learned(choice.learned, inputs.model.unknowns.parts)
    standard = inputs.kind.standard(inputs, np.array(scatter))
    if standard is not None:
        add_misfit(posterior, inputs.model, standard)
    diagnostics.warnings.extend(inputs.model.notes())
