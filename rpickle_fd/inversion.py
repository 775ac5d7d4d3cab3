"""The three steps of an inversion, :func:`pose`, :func:`find_map` and :func:`sample`; and :func:`invert`, all three."""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from firedrake import Ensemble, Function

from .forward.models.base import ForwardModel
from .inference.argument_digest import solver_arguments
from .inference.checkpoints import Checkpoints
from .inference.cost import DEFAULT_SAMPLES, warn_of_slow_tape
from .inference.driver import Driver
from .inference.map_search import search_for_map
from .inference.optimization.estimate import MapEstimate
from .inference.posing.arguments import checked_model, with_named_data
from .inference.problem import Problem
from .inference.resuming import checks
from .inference.resuming.run_folder import Out, open_run
from .inference.sampler import Sampler
from .inference.samplers.methods import checked_method
from .inference.settings import Settings, resolve_settings
from .observations.located import Data
from .posing import formulation_class, posed_problem, read_inputs
from .posterior.diagnostics.report import diagnose
from .posterior.posterior import Posterior
from .posterior.storage.posterior_file import save
from .posterior.storage.tables import write_fields, write_summary
from .priors.prior import Prior
from .runtime.errors import InputError, SolveError, require_count, warn
from .runtime.mpi.executor import Executor, mesh_executor
from .runtime.petsc_options import split_parameters

#: A loose forward solver may change the loss at the MAP by this much, and by this share of it.
SAME_LOSS = 0.01


@with_named_data
def invert(
    model: ForwardModel | Sequence[ForwardModel],
    parameter_data: Data | Mapping[Function, Data] = None,
    state_data: Data | Sequence[Data] = None,
    *,
    samples: int = DEFAULT_SAMPLES,
    seed: int = 0,
    prior: Any = None,
    state_prior: Prior | None = None,
    settings: Settings | str = "auto",
    method: str | Sampler | None = None,
    method_options: Mapping[str, Any] | None = None,
    out: Out = None,
    ensemble: Ensemble | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
    memory_limit: float | None = None,
    **overrides: Any,
) -> Posterior:
    """Sample the posterior of a model's unknowns and states: :func:`pose`, :func:`find_map` and :func:`sample`.

    Like every public function it is collective, and all ranks must pass the same arguments.

    Args:
        model: a :class:`Model`, an :class:`Evolution`, a :class:`Simulation`, or a list of them that share unknowns.
        parameter_data: :class:`Observations` of the unknown, or a list of them; for several fields, a dictionary by
            unknown.
        state_data: :class:`Observations` of the state, an :class:`Integral` or a list of them; for a list of models,
            one entry for each. A single set of data must be passed by name, if it could measure either.
        samples: how many to draw. Sample k depends only on the inputs, ``seed`` and k, unless many samples show a bias
            or a nonlinearity that the pilot missed. Then all are drawn again, with more moves.
        seed: the seed of all random numbers.
        prior: the unknown's prior, or a dictionary by unknown. A field without one gets a Matérn prior whose
            hyperparameters are estimated from the data. A number needs a :class:`Normal` or a SciPy distribution.
        state_prior: for the paper's formulation, an :class:`EnsemblePrior` of the state.
        settings: ``"auto"``, ``"paper"`` or :class:`Settings`.
        method: ``"corrected"``, ``"rpickle"``, ``"metropolis"``, ``"nuts"``, ``"laplace"`` or a :class:`Sampler`. The
            default is ``"corrected"``, or for the paper's formulation ``"rpickle"``. ``"corrected"`` starts a chain at
            each rPICKLE sample, and removes its bias by a few moves of Hamiltonian Monte Carlo.
        method_options: the options of a built-in method, by name.
        out: a folder for the results. Work is saved there as it finishes, and the same call resumes it.
        ensemble: shares the work among its members. The mesh must be on ``ensemble.comm``.
        solver_parameters: ``tao_*`` and ``eps_*`` options, and options for the forward solves.
        options_prefix: the prefix of such options on the command line.
        memory_limit: the bytes that each rank may use, by default its share of the machine. A run that is estimated
            to need more is refused; ``math.inf`` turns that check off.
        **overrides: any field of :class:`Settings`, such as ``mean=0.0``.

    Returns:
        The :class:`Posterior`, which prints as its diagnostics.

    Raises:
        InputError: if an argument cannot be used, or the ranks were given different ones.
        SolveError: if the PDE cannot be solved at the prior's mean, or the MAP does not converge.
        StorageError: if ``out`` holds a run with other inputs, is in use, or cannot be written.

    Example:
        >>> model = rp.Model(F, parameter=y, state=u, bcs=bcs)
        >>> heads = rp.Observations(points, values, noise=0.01)
        >>> posterior = rp.invert(model, state_data=heads, mean=0.0, variance=1.0, out="results")
    """
    # What the later steps would refuse is refused now, before the long work.
    sampling = {"samples": samples, "method": method, "method_options": method_options}
    model = checked_model(model, ensemble, {**sampling, "seed": seed, "settings": settings, "out": out, **overrides})
    default_method = formulation_class(resolve_settings(settings, overrides), state_prior).problem_class.default_method
    chosen = checked_method(default_method if method is None else method, method_options, samples, seed)

    executor = mesh_executor(model.comm, ensemble)
    with executor.progress(None, "inversion"), open_run(out, executor) as run:
        common: dict[str, Any] = {"out": run, "ensemble": ensemble}
        common |= {"solver_parameters": solver_parameters, "options_prefix": options_prefix}
        problem = pose(
            model,
            parameter_data,
            state_data,
            seed=seed,
            prior=prior,
            state_prior=state_prior,
            settings=settings,
            memory_limit=memory_limit,
            **overrides,
            **common,
        )
        chosen.require_suited(problem)
        estimate = find_map(problem, **common)
        return sample(problem, estimate, samples, seed=seed, method=method, method_options=method_options, **common)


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
    out: Out = None,
    ensemble: Ensemble | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
    memory_limit: float | None = None,
    **overrides: Any,
) -> Problem:
    """Read the model and the data, estimate the hyperparameters that were left open, and build the problem.

    Args:
        model, parameter_data, state_data, seed, prior, state_prior, settings, overrides: as for :func:`invert`.
        out, ensemble, solver_parameters, options_prefix, memory_limit: as for :func:`invert`.

    Returns:
        The :class:`Problem`, for :func:`find_map` and :func:`sample`. Later changes to the model do not reach it.

    Raises:
        InputError: if an argument cannot be used, or the problem would not fit in memory.
        SolveError: if the PDE cannot be solved at the prior's mean.
        StorageError: if ``out`` holds a run with other inputs.

    Example:
        >>> problem = rp.pose(model, state_data=heads, mean=0.0, variance=1.0, out="results")
    """
    data = {"parameter_data": parameter_data, "state_data": state_data}
    priors = {"prior": prior, "state_prior": state_prior}
    arguments = {**data, **priors, "settings": settings, "seed": seed, "out": out, **overrides}
    model = checked_model(model, ensemble, arguments | solver_arguments(solver_parameters, options_prefix))
    executor = mesh_executor(model.comm, ensemble)
    with executor.progress(None, "posing"):
        formulation = read_inputs(
            model,
            resolve_settings(settings, overrides),
            **data,
            **priors,
            seed=seed,
            ensemble=ensemble,
            solver_parameters=solver_parameters,
            options_prefix=options_prefix,
            memory_limit=memory_limit,
        )
        with open_run(out, executor) as run:
            return posed_problem(formulation, run)


def find_map(
    problem: Problem,
    *,
    starts: int | None = None,
    out: Out = None,
    ensemble: Ensemble | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
) -> MapEstimate:
    """Find the maximum a posteriori (MAP) estimate, and by multistart the other modes of the posterior.

    Args:
        problem: a result of :func:`pose`, or a :class:`Problem` that was built by hand.
        starts: from how many draws of the prior to look for other modes. By default it is the problem's setting, or
            else as many as it takes until no more are expected.
        out, ensemble, options_prefix: as for :func:`invert`.
        solver_parameters: TAO's options.

    Returns:
        The :class:`MapEstimate`.

    Raises:
        SolveError: if the minimization does not converge.
        StorageError: if ``out`` holds a run of another problem.

    Example:
        >>> estimate = rp.find_map(problem, out="results")
    """
    _require_problem(problem)
    problem.require_same_on(ensemble, starts=starts, out=out, **solver_arguments(solver_parameters, options_prefix))
    if starts is None:
        starts = problem.provenance.settings.get("starts")
    else:
        require_count("starts", starts, 0)
    tao = split_parameters(solver_parameters)[0], options_prefix
    executor = mesh_executor(problem.model.comm, ensemble)

    def search(checkpoints: Checkpoints) -> MapEstimate:
        started = time.perf_counter()
        estimate = search_for_map(problem, ensemble, tao, starts, checkpoints)
        return replace(estimate, seconds=executor.seconds_since(started, "finding the MAP"))

    with open_run(out, executor) as run:
        return search(Checkpoints()) if run is None else checks.stored_search(run, problem, starts, tao, search)


def sample(
    problem: Problem,
    estimate: MapEstimate,
    samples: int,
    *,
    seed: int = 0,
    method: str | Sampler | None = None,
    method_options: Mapping[str, Any] | None = None,
    out: Out = None,
    ensemble: Ensemble | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
) -> Posterior:
    """Sample the posterior of a problem, diagnose the result, and with ``out`` save it.

    Args:
        problem: a result of :func:`pose`, or a :class:`Problem` that was built by hand.
        estimate: the result of :func:`find_map` for that problem.
        samples, seed, method, method_options, out, ensemble, options_prefix: as for :func:`invert`.
        solver_parameters: TAO's options.

    Returns:
        The :class:`Posterior`.

    Raises:
        InputError: if the method or one of its options is unknown, or the estimate is not of this problem.
        SolveError: if hardly any uncorrected sample converges.
        StorageError: if ``out`` holds samples of another problem, method or seed.

    Example:
        >>> posterior = rp.sample(problem, estimate, 500, out="results")
    """
    sampling = {"samples": samples, "seed": seed, "method": method, "method_options": method_options, "out": out}
    _require_problem(problem)
    problem.require_same_on(
        ensemble, estimate=estimate, **sampling, **solver_arguments(solver_parameters, options_prefix)
    )
    chosen = checked_method(problem.default_method if method is None else method, method_options, samples, seed)
    chosen.require_suited(problem)
    tao = split_parameters(solver_parameters)[0], options_prefix
    executor = mesh_executor(problem.model.comm, ensemble)
    _require_estimate_of(problem, estimate, executor)
    if problem.stored_state_size and estimate.state is None:
        estimate = replace(estimate, state=executor.on_root(lambda: problem.at(estimate.coefficients).u))

    with open_run(out, executor) as run:
        driver = Driver(problem, estimate, samples, seed, problem.executor(ensemble), run or Checkpoints(), tao)
        if run is not None:
            checks.check_and_record_sampling(run, driver, chosen)
        warn_of_slow_tape(problem.model, ensemble, problem.rows, chosen.cost(samples))
        started = time.perf_counter()
        with executor.progress(None, "sampling"):
            draws = chosen.draw(driver)
        seconds = executor.seconds_since(started, f"drawing {len(draws.coefficients)} {chosen.name} samples")
        for finding in draws.findings:
            if finding.advice is not None:
                warn(str(finding), executor.comm)

        posterior = Posterior.of(problem, estimate, draws, ensemble)
        posterior.method = chosen
        posterior.seconds = {"prior": problem.provenance.seconds, "map": estimate.seconds, "sampling": seconds}
        posterior.settings = {**problem.provenance.settings, "residual_variance": problem.residual_variance}
        posterior.settings |= {"seed": seed, "method": chosen.name, "derivatives": problem.model.derivatives}
        posterior.settings = chosen.options | posterior.settings
        _require_program_agrees_in_the_tails(posterior, problem)
        posterior.diagnostics = diagnose(posterior, problem)
        if run is not None:
            save(posterior, run.folder)
            write_fields(posterior, run.folder)
            write_summary(posterior, run.folder)
            executor.log(f"saved in {run.folder}")
    return posterior


def _require_problem(problem: Problem | None) -> None:
    """Refuse the missing problem of a loaded posterior."""
    if problem is None:
        raise InputError(
            "the problem is None, as for a posterior that is from an earlier release or was loaded with another model: "
            "call pose with the model and the data"
        )


def _require_estimate_of(problem: Problem, estimate: MapEstimate, executor: Executor) -> None:
    """Refuse an ``estimate`` whose size or loss shows that it is another problem's. Collective."""
    if np.shape(estimate.coefficients) != (problem.size,):
        raise InputError(
            f"the estimate has {len(estimate.coefficients)} coefficients but the problem has {problem.size}"
        )
    loss = executor.on_root(lambda: problem.at(estimate.coefficients).loss())
    if not np.isclose(loss, estimate.loss, rtol=SAME_LOSS, atol=SAME_LOSS):
        raise InputError(
            f"the estimate is of another problem: its loss is {estimate.loss:.6g}, but this problem has {loss:.6g} "
            "there. Call find_map for this problem"
        )


def _require_program_agrees_in_the_tails(posterior: Posterior, problem: Problem) -> None:
    """Run a user's program at the extreme samples, where it may take a branch that it does not take at the MAP."""
    for index in posterior.extreme_samples() if problem.model.is_recorded else ():
        with suppress(SolveError):  # A draw of the Laplace approximation need not have a solution.
            where = f"at sample {index}, one of the most extreme"
            problem.require_program_agrees(np.array(posterior.coefficients[index]), posterior.ensemble, where)
