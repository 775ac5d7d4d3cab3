"""The work of :func:`pose`: reading the inputs, estimating the hyperparameters, and building the problem."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from firedrake import Ensemble

from .forward.models.base import ForwardModel
from .hyperparameters.estimation import estimate_hyperparameters
from .inference.checkpoints import Checkpoints
from .inference.cost import ProblemSizes, warn_of_slow_tape, watch_iterative_solves
from .inference.hyperparameters import Hyperparameters
from .inference.posing.description import provenance_of
from .inference.posing.formulation import Formulation
from .inference.posing.inputs import InversionInputs
from .inference.posing.prior_specs import prior_specs
from .inference.problem import Problem
from .inference.resuming import checks
from .inference.resuming.fingerprint import inputs_fingerprint
from .inference.resuming.run_folder import RunFolder
from .inference.settings import Settings
from .observations.locating import locate_states, locate_unknowns
from .paper.fit_prior import fit_to_parameter_data
from .paper.formulation import PickleFormulation, asks_for_expanded_state
from .priors.prior import Prior
from .runtime.extras import import_slepc
from .runtime.memory import require_memory
from .runtime.mpi.executor import mesh_executor
from .runtime.petsc_options import normalized_options, split_parameters


def formulation_class(settings: Settings, state_prior: Prior | None = None) -> type[Formulation]:
    """Choose between the reduced formulation and the paper's. This is the one place where that is done."""
    return PickleFormulation if asks_for_expanded_state(settings, state_prior) else Formulation


def read_inputs(
    model: ForwardModel,
    settings: Settings,
    *,
    parameter_data: Any = None,
    state_data: Any = None,
    prior: Any = None,
    state_prior: Any = None,
    seed: int = 0,
    ensemble: Ensemble | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
    memory_limit: float | None = None,
) -> Formulation:
    """Read and check the user's objects, which no later step looks at again. Return their formulation. Collective."""
    import_slepc()
    kind = formulation_class(settings, state_prior)
    settings = kind.with_defaults(settings)
    of_inversion, of_forward_solves = split_parameters(solver_parameters)
    executor = mesh_executor(model.comm, ensemble)

    def read() -> Formulation:
        frozen = model.frozen(of_forward_solves, options_prefix)
        data = locate_unknowns(frozen.unknowns, parameter_data), locate_states(frozen, state_data)
        specs = prior_specs(frozen.unknowns, prior, settings)
        options = of_inversion, options_prefix
        return kind(
            InversionInputs(frozen, *data, settings, specs, kind.significance, seed, ensemble, options), state_prior
        )

    formulation = executor.on_all(read)  # What one member of the ensemble refuses, all refuse.
    frozen = formulation.inputs.model
    frozen.require_same_on(ensemble)
    executor.require_alike(lambda: inputs_fingerprint(formulation).values)
    executor.require_alike(
        lambda: {"solver options": [sorted(normalized_options(each).items()) for each in frozen.solver_parameters]}
    )
    frozen.set_memory_limit(memory_limit, executor.comm)
    advice = (
        "use fewer ranks or a coarser mesh, split the mesh over more ranks, or give options for an iterative solver"
    )
    require_memory(peak_bytes(formulation), executor.comm, "this inversion", advice, memory_limit, "memory_limit")
    watch_iterative_solves(frozen, executor.comm)
    return formulation


def peak_bytes(formulation: Formulation) -> float:
    """Estimate the peak memory of one rank. Collective."""
    inputs = formulation.inputs
    sizes = ProblemSizes.of(inputs.model, len(inputs.parameter_data) + len(inputs.state_data))
    return formulation.cost(sizes, inputs.settings).rank_bytes


def posed_problem(formulation: Formulation, run: RunFolder | None) -> Problem:
    """Estimate the hyperparameters and build the problem, unless the folder of a ``run`` holds them. Collective."""
    inputs = formulation.inputs
    executor = mesh_executor(inputs.model.comm, inputs.ensemble)
    checkpoints = run or Checkpoints()
    started = time.perf_counter()

    def estimate() -> Hyperparameters:
        if not inputs.settings.cross_validate:  # This setting turns empirical Bayes on.
            return fit_to_parameter_data(formulation.builder)
        hyperparameters = estimate_hyperparameters(formulation.builder, formulation.needs_model_error_effect)
        if run is not None and hyperparameters.linearization_point is not None:
            checks.add_reference_solve(
                run, "first-estimate", inputs.model, inputs.data, *hyperparameters.linearization_point
            )
        executor.seconds_since(started, "estimating the hyperparameters")
        return hyperparameters

    def build() -> Problem:
        warn_of_slow_tape(inputs.model, inputs.ensemble, len(inputs.state_data))
        hyperparameters = checkpoints.stage("hyperparameters", estimate)
        with executor.progress(None, "building the priors"):
            problem = formulation.problem(hyperparameters)
        provenance = provenance_of(problem, formulation, hyperparameters)
        provenance = replace(provenance, seconds=executor.seconds_since(started, "posing the problem"))
        problem = problem.with_provenance(provenance)
        if run is not None:
            checks.record_problem(run, problem)
        return problem

    if run is not None:
        checks.check_and_record_inputs(run, formulation)
    problem = checkpoints.stage("problem", build, inputs.external_objects).shared(executor.comm)
    if run is not None:
        run.problem = problem
    return problem
