"""Ties a run's folder to the arguments of each step, and refuses a call with other arguments.

Each function is collective, and writes to the folder only after all its checks have passed.
"""

import itertools
from collections.abc import Callable

import numpy as np

from rpickle_fd.forward.models.base import ForwardModel
from rpickle_fd.inference.checkpoints import CHECK_LOSS, CONVERGED
from rpickle_fd.inference.driver import Driver
from rpickle_fd.inference.optimization.estimate import MapEstimate, TaoOptions
from rpickle_fd.inference.optimization.tao import default_gatol
from rpickle_fd.inference.posing.formulation import Formulation
from rpickle_fd.inference.problem import Problem, Provenance
from rpickle_fd.inference.samplers.method import SamplingMethod
from rpickle_fd.observations.observation_set import ObservationSet
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.files.records import encode
from rpickle_fd.runtime.mpi.consistency import digest
from rpickle_fd.runtime.petsc_options import tao_options
from .fingerprint import TOLERANCE, Fingerprint, inputs_fingerprint, model_fingerprint
from .reference_solves import ReferenceSolve, changed_state, most_extreme
from .run_folder import RunFolder
from .state_comparison import StateComparison

#: The share by which rounding may change the loss of a sample that needs no solve.
LOSS_ROUNDING = 1e-5
#: How far the coefficients of two computations of one MAP may be apart.
SAME_ESTIMATE = 1e-4
#: The most extreme samples are looked for among this many.
SEARCHED = 2000
EQUATION = "the equation, its coefficients or its conditions"


def check_and_record_inputs(run: RunFolder, formulation: Formulation) -> None:
    """Tie the folder to the arguments of :func:`pose`."""
    inputs = formulation.inputs
    _claim_with_model(run, inputs.model, inputs.data, "inputs", inputs_fingerprint(formulation))


def check_and_record_problem(run: RunFolder, problem: Problem) -> None:
    """Tie the folder to a posed ``problem``, unless an earlier step of this call has done so."""
    if run.problem is not problem:
        _claim_with_model(run, problem.model, _data_of(problem), "problem", _problem_fingerprint(run, problem))
        if not run.has("references/*"):
            record_problem(run, problem)
        run.problem = problem


def record_problem(run: RunFolder, problem: Problem) -> None:
    """Store what later steps will know the ``problem`` by."""
    run.claim("problem", _problem_fingerprint(run, problem), overwrite=True)
    add_reference_solve(
        run, "prior-mean", problem.model, _data_of(problem), problem.unknowns_at(np.zeros(problem.size))
    )


def stored_search(
    run: RunFolder,
    problem: Problem,
    starts: int | None,
    options: TaoOptions,
    search: Callable[[RunFolder], MapEstimate],
) -> MapEstimate:
    """Return the stored result of :func:`find_map` for these arguments, or else ``search`` and store that."""
    check_and_record_problem(run, problem)
    fingerprint = Fingerprint({"starts": starts, TOLERANCE: _tolerance(problem, options)})
    if run.has("map") and (changes := run.changes("search", fingerprint)):
        raise run.refusal(", ".join(changes))

    def search_and_record() -> MapEstimate:
        estimate = search(run)
        run.claim("search", fingerprint, overwrite=True)
        y = problem.unknowns_at(estimate.coefficients)
        add_reference_solve(run, "MAP", problem.model, _data_of(problem), y, estimate.state)
        return estimate

    return run.stage("map", search_and_record)


def check_and_record_sampling(run: RunFolder, driver: Driver, method: SamplingMethod) -> None:
    """Tie the folder to the arguments of :func:`sample`, and check the most extreme of its stored samples."""
    check_and_record_problem(run, driver.problem)
    fingerprint = Fingerprint({"method": method.name, "method_options": method.options, "seed": driver.seed})
    fingerprint.add(TOLERANCE, _tolerance(driver.problem, driver.tao))
    fingerprint.add("estimate", driver.minima.coefficients, SAME_ESTIMATE)
    if changes := run.changes("sampling", fingerprint):
        raise run.refusal(", ".join(changes), "Give what it was to extend that run, or choose another folder")
    if change := driver.executor.on_root(lambda: _changed_sample(run, driver.problem), "checking the stored samples"):
        raise run.refusal(f"{EQUATION} (at the stored samples, {change})")
    run.claim("sampling", fingerprint, overwrite=True)
    run.remove_partial_files()


def add_reference_solve(
    run: RunFolder, where: str, model: ForwardModel, data: ObservationSet | None, y: Array, guess: Array | None = None
) -> None:
    """Store the model's solution for ``y``, under the name ``where``."""
    reference = run.executor.per_mesh().on_root(lambda: ReferenceSolve.of(model, data, y, guess))
    run.store(f"references/{where}", reference)


def _claim_with_model(
    run: RunFolder, model: ForwardModel, data: ObservationSet | None, name: str, fingerprint: Fingerprint
) -> None:
    """Claim the folder for a ``model`` and another ``fingerprint``, if it repeats the stored reference solves."""
    fingerprints = {"model": model_fingerprint(model), name: fingerprint}
    if changes := [change for name, each in fingerprints.items() for change in run.changes(name, each)]:
        raise run.refusal(", ".join(changes))
    on_root = run.executor.per_mesh().on_root
    if change := on_root(lambda: _changed_reference(run, model, data), "checking the stored run"):
        raise run.refusal(change)
    for name, each in fingerprints.items():
        run.claim(name, each)


def _changed_reference(run: RunFolder, model: ForwardModel, data: ObservationSet | None) -> str | None:
    """Say what differs when the stored reference solves are made again, if anything does."""
    references, comparison = _references(run, model)
    checked = model.independent_copy() if references else model
    for where, reference in references.items():
        if change := changed_state(checked, comparison, reference.y, reference.u):
            return f"{EQUATION} (at the stored {where}, {change})"
        if data is not None and (change := reference.changed_prediction(data)):
            return f"what is measured (at the stored {where}, {change})"
    return None


def _changed_sample(run: RunFolder, problem: Problem) -> str | None:
    """Say what differs when the most extreme stored samples are evaluated again, if anything does."""
    size = problem.size
    samples = (
        (batch.rows[place], batch.stats[CHECK_LOSS][place])
        for _, batch in run.stored("tables/*/*")
        if CHECK_LOSS in batch.stats
        for place in np.flatnonzero(np.isfinite(batch.stats[CHECK_LOSS]) & batch.stats.get(CONVERGED, True))
    )

    def arrays(sample: tuple[Array, float]) -> tuple[Array, Array]:
        row, _ = sample
        stored = row[size:] if problem.stored_state_size else row[len(problem.prior) :]
        return problem.unknowns_at(row), problem.state_map.field(stored)

    extremes = most_extreme(itertools.islice(samples, SEARCHED), problem.model, arrays)
    if not problem.stored_state_size:
        pairs = [(old, problem.at(row).loss()) for row, old in extremes]
        changed = [(old, new) for old, new in pairs if not abs(new - old) <= LOSS_ROUNDING * (1 + old)]
        return "a loss of {:.9g} is now {:.9g}".format(*changed[0]) if changed else None
    _, comparison = _references(run, problem.model)
    checked = problem.model.independent_copy() if extremes else problem.model
    for row, _ in extremes:
        u = np.full(checked.state_size, np.nan)
        u[problem.stored_state(np.arange(len(u)))] = row[size:]
        if change := changed_state(checked, comparison, problem.unknowns_at(row), u, problem.source_at(row[:size])):
            return change
    return None


def _references(run: RunFolder, model: ForwardModel) -> tuple[dict[str, ReferenceSolve], StateComparison]:
    """Return the stored reference solves by their place, and a comparison that allows for their errors."""
    references = {name.replace("-", " "): each for name, each in run.stored("references/*") if each is not None}
    comparison = StateComparison(model.states)
    comparison.errors = np.max([comparison.errors, *(each.errors for each in references.values())], axis=0)
    return references, comparison


def _problem_fingerprint(run: RunFolder, problem: Problem) -> Fingerprint:
    """Return a hash of the problem's record. A problem that is posed again need not have the very same digits."""

    def hashed() -> str:
        record = encode(problem.with_provenance(Provenance()), problem.external_objects())
        return digest([record.tree, *map(digest, record.arrays.values())]).hex()[:8]

    return Fingerprint({"the checksum of the prior and the likelihood": run.executor.on_root(hashed)})


def _data_of(problem: Problem) -> ObservationSet | None:
    """Return the observations of ``problem``, unless it was built by hand."""
    return None if problem.likelihood is None else problem.likelihood.data


def _tolerance(problem: Problem, options: TaoOptions) -> float:
    """Return the ``tao_gatol`` that holds with these ``options``."""
    return float(tao_options(*options).get(TOLERANCE, default_gatol(problem.size)))
