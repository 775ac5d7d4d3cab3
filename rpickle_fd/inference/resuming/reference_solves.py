"""A resumed run proves that it is the same problem, by solving it again where the stored run has been.

A fingerprint reads the PDE at arbitrary fields, where a term may vanish or be lost in rounding. This looks where the
terms matter: at the stored MAP, and at the samples that lie farthest from it. Each stage is stored with a witness, a
forward solve at its own parameter, so that a run which stopped early, or which keeps no states, can be checked too.
"""

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rpickle_fd.forward.graph.solution import ForwardSolution
from rpickle_fd.inference.driver import Driver, Method, StoredSample
from rpickle_fd.inference.posing.arguments import Inputs
from rpickle_fd.inference.problem import Problem
from rpickle_fd.inference.terms import Terms
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import SolveError
from rpickle_fd.runtime.files.records import estimate_from, posed_from
from rpickle_fd.runtime.findings import reading_sizes
from rpickle_fd.runtime.mpi.executor import Executor, mesh_executor
from .run_folder import FolderJournal
from .state_comparison import StateComparison

#: Formats 1 and 2 do not say how accurate their solves were. That at the MAP was the last of many, and the best.
UNRECORDED_MAP, UNRECORDED = 1e-4, 3e-3
#: The share by which a loss may differ, and the share of the size of its terms by which a reading may.
LOSS, READING = 1e-6, 1e-10
#: The farthest samples are looked for among this many.
SEARCHED = 2000


def witness(inputs: Inputs, y: Array, guess: Array | None = None) -> dict[str, Any]:
    """The forward solve at ``y``, to store with a stage; nothing if it fails. Collective."""

    def solve() -> dict[str, Any]:
        comparison = StateComparison(inputs.model.states)
        try:
            solution = inputs.model.solution(y, guess)
            comparison.allow(solution.error())
        except SolveError:
            return {}
        return {
            "witness_y": y,
            "witness_u": solution.u,
            "witness_errors": comparison.errors,
            "witness_readings": inputs.data.readings(y, solution.u),
            "witness_options": inputs.solver_options,
        }

    return mesh_executor(inputs.model.comm, inputs.ensemble).on_root(solve)


def require_same_problem(inputs: Inputs, checkpoints: FolderJournal, sampler: Method) -> None:
    """Raise :class:`StorageError` if what the ``checkpoints`` holds was made for another problem. Collective."""
    proof = _Proof(inputs, checkpoints)
    choice, priors, best = (proof.stage(name) for name in ("choice", "priors", "map"))
    if priors is not None:
        proof.check_names(priors["settings"])
    stages = {"MAP": best, "prior's mean": priors, "first estimate": choice}
    witnessed = {where: record for where, record in stages.items() if record is not None and "witness_y" in record}
    for where, record in witnessed.items():
        proof.run(partial(proof.check_witness, where, record))
    if choice is not None and best is None and not witnessed:
        proof.run(partial(proof.check_old_choice, choice))
    if priors is None:
        return
    problem = inputs.kind.problem(inputs, posed_from(priors))
    if best is None:
        proof.run(partial(proof.check_start, problem))
        return
    state = np.empty(0) if best.get("state") is None else best["state"]
    estimate = StoredSample(best["coefficients"], state, best.get("witness_options"), best["loss"])
    driver = Driver(
        problem, estimate_from(best), 0, inputs.seed, Executor(inputs.model.comm, inputs.ensemble), checkpoints
    )
    samples = driver.executor.on_root(lambda: proof.farthest(sampler.stored(driver), estimate, problem.terms))
    proof.run(partial(proof.check_samples, problem, estimate, samples))


class _Proof:
    """Its checks are collective over one mesh, and :meth:`run` has the first member of the ensemble make them."""

    def __init__(self, inputs: Inputs, checkpoints: FolderJournal) -> None:
        self._inputs = inputs
        self._journal = checkpoints
        self._members = mesh_executor(inputs.model.comm, inputs.ensemble)
        self._comparison = StateComparison(inputs.model.states)

    def stage(self, name: str) -> dict[str, Any] | None:
        return self._members.per_rank().on_root(lambda: self._journal.stored(name))

    def run(self, check: Callable[[], None]) -> None:
        self._members.on_root(check, "checking the stored run")

    def check_names(self, settings: Mapping[str, Any]) -> None:
        """Before format 3, only the priors of several unknowns had their names."""
        stored = list(settings.get("priors", ()))
        names = [part.name for part in self._inputs.model.unknowns.parts]
        if len(self._inputs.model.unknowns.items) > 1 and stored != names:
            raise self._journal.refusal(f"unknowns (was {stored}, now {names})")

    def check_witness(self, where: str, record: Mapping[str, Any]) -> None:
        y = record["witness_y"]
        u = record["witness_u"]
        self._comparison.errors = np.maximum(self._comparison.errors, record["witness_errors"])
        self._check_state(where, partial(self._inputs.model.solution, y), u, slack=0.0)
        data = self._inputs.data
        old = record["witness_readings"]
        new = data.readings(y, u)
        if old.shape != new.shape:
            raise self._journal.refusal("which measurements read the same thing")
        same = np.isclose(
            new, old, rtol=0, atol=READING * np.nan_to_num(reading_sizes(data.readings, y, u)), equal_nan=True
        )
        if not same.all():
            row = int(np.argmin(same))
            name = data.joined("names")[row]
            raise self._journal.refusal(
                f"what is measured (at the stored {where}, {name} read {old[row]:.9g} and now reads {new[row]:.9g})"
            )

    def check_old_choice(self, record: Mapping[str, Any]) -> None:
        """In format 2 its fields solve the PDE unless that had an error: a σ_r² that was given, or fitted.

        One that was neither is zero or a power of ten.
        """
        variance = record["residual_variance"]
        exact = variance == 0 or np.isclose(np.log10(variance), np.round(np.log10(variance)), rtol=0, atol=1e-12)
        if "parameter" in record and exact and not self._inputs.settings.residual_variance:
            solve = partial(self._inputs.model.solution, record["parameter"])
            self._check_state("first estimate", solve, record["state"], UNRECORDED)

    def check_start(self, problem: Problem) -> None:
        known = problem.terms.known_solution()
        if known is not None:
            coefficients, state = known
            self._check_state("starting point", partial(problem.terms.solution, coefficients), state, UNRECORDED)

    def check_samples(self, problem: Problem, estimate: StoredSample, samples: list[StoredSample]) -> None:
        self._check_sample("MAP", problem, estimate, _slack(estimate, UNRECORDED_MAP))
        for sample in samples:
            if sample.linearized_at is None:
                self._check_sample("samples", problem, sample, _slack(sample))
            elif len(sample.state):
                point = problem.at(sample.linearized_at)
                _, change = point.changes(sample.coefficients - point.coefficients)
                slack = max(_slack(sample), _slack(estimate))
                stored = problem.terms.with_kept(point.u + change, sample.state)
                self._refuse_if("samples", self._comparison.difference(stored, point.u + change, slack))

    def farthest(self, samples: Iterable[StoredSample], estimate: StoredSample, terms: Terms) -> list[StoredSample]:
        """Those whose state lies highest and lowest, at any one place and on the whole; and so for the first mode."""
        scales = terms.kept_of(self._comparison.scales(estimate.state)) if len(estimate.state) else 1.0
        centre = terms.kept_of(estimate.state)
        leaders: dict[int, tuple[float, int, StoredSample]] = {}
        for number, sample in enumerate(itertools.islice(samples, SEARCHED)):
            moved = sample.coefficients - estimate.coefficients
            offsets = (sample.state - centre) / scales if len(sample.state) else moved
            scores = [offsets.max(), -offsets.min(), offsets.sum(), -offsets.sum(), moved[0], -moved[0]]
            for contest, score in enumerate(scores):
                if contest not in leaders or score > leaders[contest][0]:
                    leaders[contest] = score, number, sample
        return list({number: sample for _, number, sample in leaders.values()}.values())

    def _check_sample(self, where: str, problem: Problem, sample: StoredSample, slack: float) -> None:
        terms = problem.terms
        if terms.kept_entries is not None and len(sample.state) == terms.kept:
            solved = terms.solution(sample.coefficients, None).u
            sample = replace(sample, state=terms.with_kept(solved, sample.state), loss=None)
        if len(sample.state):
            self._check_state(where, partial(terms.solution, sample.coefficients), sample.state, slack)
        if sample.loss is None:
            return
        misfit, sizes = terms.stored_residual(sample.coefficients, sample.state)
        offset = sample.coefficients
        if sample.perturbation is not None:
            centre, target = terms.perturbation(self._inputs.seed, sample.perturbation)
            misfit = misfit - target
            offset = offset - centre
        loss = 0.5 * (misfit @ misfit + offset @ offset)
        rounding = 1e-14 * sizes
        allowed = LOSS * (1 + sample.loss) + rounding @ (np.abs(misfit) + rounding)
        if not abs(loss - sample.loss) <= allowed:
            raise self._journal.refusal(
                f"the equation or what is measured (at the stored {where}, a loss of {sample.loss:.9g} is now "
                f"{loss:.9g})"
            )

    def _check_state(
        self, where: str, solve: Callable[[Array | None], ForwardSolution], stored: Array, slack: float
    ) -> None:
        """First from the model's own guess. If that fails, or finds another solution, from the stored state."""
        comparison = self._comparison
        try:
            solution = solve(None)
            comparison.allow(solution.error())
            difference = comparison.difference(stored, solution.u, slack)
        except SolveError as error:
            difference = f"the PDE can no longer be solved: {error}"
        if difference is None:
            return
        try:
            solution = solve(stored)
            # A solver may take the guess for converged, so its next step counts too.
            difference = comparison.difference(stored, solution.u + solution.error(), slack)
        except SolveError:
            pass
        self._refuse_if(where, difference)

    def _refuse_if(self, where: str, difference: str | None) -> None:
        if difference is not None:
            raise self._journal.refusal(
                f"the equation, its coefficients or its conditions (at the stored {where}, {difference})"
            )


def _slack(sample: StoredSample, unrecorded: float = UNRECORDED) -> float:
    """A sample that has its options is from a run whose witnesses say how accurate its solves were."""
    return unrecorded if sample.options is None else 0.0
