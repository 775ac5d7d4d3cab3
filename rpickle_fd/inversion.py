"""The whole inversion in one call, as a composition of the public steps."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import Ensemble, Function

from .data.measurements import Data
from .files.fingerprint import fingerprint
from .files.records import choice_from, choice_record, posed_from, posed_record
from .files.run import FolderJournal, locked, stored_format
from .files.stored import save
from .files.tables import write_fields, write_summary
from .models.base import AnyModel
from .posterior.misfit import Standard, add_misfit
from .posterior.posterior import Posterior, posterior_of
from .priors.prior import Prior
from .problem import posing
from .problem.arguments import Inputs, checked_inputs, checked_model
from .problem.choice import Choice
from .problem.free_posing import FreePoser
from .problem.pace import warn_if_slow
from .problem.problem import Problem
from .problem.settings import Settings, resolved
from .samplers.draws import Job, Journal
from .samplers.methods import checked_options, draw
from .solver.map import MapEstimate, find_map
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
    with ExitStack() as stack:
        stack.enter_context(model.team(ensemble).progress(None, "inversion"))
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
        team, journal = inputs.model.team(ensemble), Journal()
        if out is not None:
            stack.enter_context(locked(Path(out), team))
            if stored_format(Path(out), team) == 1:  # In that format every state is expanded.
                inputs = replace(inputs, settings=inputs.settings.with_expanded_state())
            journal = FolderJournal(Path(out), team, fingerprint(inputs, method, options))
        warn_if_slow(inputs, samples)
        stages = _Stages(journal)
        problem, record, choice = _pose(inputs, stages)
        solver: dict[str, Any] = {"solver_parameters": inputs.solver_parameters, "options_prefix": options_prefix}
        estimate = MapEstimate(
            **stages.run("map", "map", lambda: asdict(find_map(problem, ensemble=ensemble, **solver)))
        )
        started = time.perf_counter()
        job = Job(problem, estimate.coefficients, samples, seed, problem.team(ensemble), journal, **solver)
        draws = draw(job, method, options)
        seconds = team.once(lambda: {**stages.seconds, "sampling": time.perf_counter() - started})
        posterior = posterior_of(problem, estimate, draws, ensemble)
        posterior.settings = {**record, "seed": seed, "method": method, **options, "derivatives": model.derivatives}
        posterior.seconds = seconds
        _diagnose(posterior, inputs, choice)
        if out is not None:
            save(posterior, out)
            write_fields(posterior, Path(out))
            write_summary(posterior, Path(out))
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
    members, poser, choice = inputs.model.members(inputs.ensemble), FreePoser(inputs), None

    def chosen() -> dict[str, Any]:
        return choice_record(members.once(lambda: choose(inputs, poser), "choosing the settings"))

    if inputs.settings.cross_validate:
        choice = choice_from(stages.run("choice", "prior", chosen), inputs.data)
    with members.progress(None, "priors"):
        record = stages.run("priors", "prior", lambda: posed_record(posing.pose(inputs, choice, poser)))
    posed = posed_from(record, inputs.data)
    return posed.problem(inputs), posed.record, choice


def _diagnose(posterior: Posterior, inputs: Inputs, choice: Choice | None) -> None:
    diagnostics, data = posterior.diagnostics, inputs.data
    scatter = [0.0] * len(data.groups) if choice is None else choice.scatter
    diagnostics.add_settings(posterior.settings, [] if choice is None else choice.notes)
    diagnostics.add_scatter(data, scatter)
    diagnostics.add_repeats("parameter", inputs.parameter_data.names, data.parameter.names)
    diagnostics.add_repeats("state", inputs.state_data.names, data.state.names)
    if choice is not None and choice.held_out is not None:
        diagnostics.add_held_out(choice.held_out, data, scatter)
    if choice is not None and choice.learned is not None and len(data):
        diagnostics.add_learned(choice.learned, inputs.model.unknowns.parts)
    if inputs.expanded:
        add_misfit(posterior, Standard.of_expanded_state(data, np.array(scatter)), "expanded")
