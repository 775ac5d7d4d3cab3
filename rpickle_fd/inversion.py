"""The whole inversion in one call, as a composition of the public steps."""

import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from firedrake import Ensemble

from .errors import InputError
from .files.fingerprint import fingerprint
from .files.records import posed_from, posed_record
from .files.run import FolderJournal, locked
from .files.stored import save
from .files.tables import write_fields, write_summary
from .model.model import Model
from .model.observations import Data, locate
from .options import split_parameters
from .posterior.posterior import Posterior, posterior_of
from .priors.prior import Prior, condition
from .problem.problem import Problem
from .samplers.draws import Job, Journal
from .samplers.methods import checked_options, draw
from .solver.map import MapEstimate, find_map
from .tuning import posing
from .tuning.inputs import Inputs
from .tuning.selection import Choice, choose
from .tuning.settings import Settings, resolved


def invert(
    model: Model,
    parameter_data: Data = None,
    state_data: Data = None,
    *,
    samples: int = 500,
    seed: int = 0,
    prior: Prior | None = None,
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
        parameter_data, state_data: :class:`Observations`, or a list of them.
        samples: how many to draw. Sample k depends only on the inputs, ``seed`` and k.
        prior: the parameter's prior. By default a Matérn prior is chosen from the data.
        state_prior: an :class:`EnsemblePrior` to use in place of forward solves.
        settings: ``"auto"``, ``"paper"`` or :class:`Settings`. Any of its fields can also be given by keyword.
        method: ``"rpickle"``, ``"metropolis"``, ``"nuts"`` or ``"laplace"``, with its ``method_options``.
        out: a folder for the results. Work is saved there as it finishes, and the same call resumes it.
        ensemble: shares the samples among its members. The mesh must be on ``ensemble.comm``.
        solver_parameters: ``tao_*`` and ``eps_*`` options, and options for the forward solves.
    """
    options = checked_options(method, samples, seed, method_options)
    inputs = checked_inputs(
        model, parameter_data, state_data, resolved(settings, overrides), (prior, state_prior), seed,
        ensemble, solver_parameters, options_prefix,
    )  # fmt: skip
    team, journal = inputs.model.team(ensemble), Journal()
    solver: dict[str, Any] = {"solver_parameters": inputs.solver_parameters, "options_prefix": options_prefix}
    with ExitStack() as stack:
        if out is not None:
            stack.enter_context(locked(Path(out), team))
            journal = FolderJournal(Path(out), team, fingerprint(inputs, method, options))
        stages = _Stages(journal)
        problem, record, choice = _pose(inputs, stages)
        found = stages.run("map", "map", lambda: asdict(find_map(problem, ensemble=ensemble, **solver)))
        estimate = MapEstimate(found["coefficients"], found["loss"], found["iterations"])
        started = time.perf_counter()
        draws = draw(Job(problem, estimate.coefficients, samples, seed, team, journal, **solver), method, options)
        posterior = posterior_of(problem, estimate, draws, ensemble)
        posterior.settings = {**record, "seed": seed, "method": method, **options, "derivatives": model.derivatives}
        posterior.seconds = team.once(lambda: {**stages.seconds, "sampling": time.perf_counter() - started})
        _diagnose(posterior, inputs, choice)
        if out is not None:
            save(posterior, out)
            write_fields(posterior, Path(out))
            write_summary(posterior, Path(out))
    return posterior


def pose(
    model: Model,
    parameter_data: Data = None,
    state_data: Data = None,
    *,
    seed: int = 0,
    prior: Prior | None = None,
    state_prior: Prior | None = None,
    settings: Settings | str = "auto",
    ensemble: Ensemble | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
    **overrides: Any,
) -> Problem:
    """The first part of :func:`invert`: the problem, ready for :func:`find_map` and :func:`sample`."""
    inputs = checked_inputs(
        model, parameter_data, state_data, resolved(settings, overrides), (prior, state_prior), seed,
        ensemble, solver_parameters, options_prefix,
    )  # fmt: skip
    return _pose(inputs, _Stages(Journal()))[0]


def checked_inputs(
    model: Model,
    parameter_data: Data,
    state_data: Data,
    settings: Settings,
    priors: tuple[Prior | None, Prior | None] = (None, None),
    seed: int = 0,
    ensemble: Ensemble | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
) -> Inputs:
    """Locate the data and check all the input, which takes no time to speak of."""
    if not isinstance(model, Model):
        raise InputError(f"the first argument must be a Model(F, parameter, state, bcs), not {type(model).__name__}")
    model.team(ensemble)
    inverse, forward = split_parameters(solver_parameters)
    spaces = model.parameter_space, model.state_space
    y_prior, u_prior = (None if p is None else condition(space, p) for space, p in zip(spaces, priors, strict=True))
    data = locate(spaces[0], parameter_data, "parameter_data"), locate(spaces[1], state_data, "state_data")
    model = model.reconnected(forward, options_prefix)
    return Inputs(model, *data, settings, y_prior, u_prior, seed, ensemble, inverse, options_prefix)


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
    model, choice = inputs.model, None
    team = model.team(inputs.ensemble)
    if inputs.settings.cross_validate:
        data = inputs.parameter_data.merged(), inputs.state_data.merged()
        choice = Choice(
            **stages.run("choice", "prior", lambda: asdict(choose(model, *data, inputs.settings, inputs.prior, team)))
        )
    posed = posed_from(stages.run("priors", "prior", lambda: posed_record(posing.pose(inputs, choice))))
    problem = Problem(
        model,
        posed.parameter.shared(team.comm),
        posed.state.shared(team.comm),
        posed.residual_variance,
        scaling=posed.scaling,
        truncation_variance=posed.truncation_variance,
        unresolved_variances=posed.unresolved_variances,
    )
    return problem, posed.record, choice


def _diagnose(posterior: Posterior, inputs: Inputs, choice: Choice | None) -> None:
    diagnostics = posterior.diagnostics
    diagnostics.add_settings(posterior.settings, [] if choice is None else choice.notes)
    for kind, data in (("parameter", inputs.parameter_data), ("state", inputs.state_data)):
        diagnostics.add_repeats(kind, data)
        if choice is not None:
            diagnostics.add_held_out(kind, *choice.held_out[kind])
    diagnostics.add_forward_misfit(
        inputs.model, posterior.parameter, posterior.state, inputs.state_data, posterior.team
    )
