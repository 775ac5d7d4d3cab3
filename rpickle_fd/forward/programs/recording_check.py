"""Checks the graph of a recording against plain runs of the program, and says where they diverge."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import chain

import firedrake as fd
import numpy as np

from rpickle_fd.forward.compiler.subgraph import SIGNIFICANT_DISTANCE, Distance
from rpickle_fd.forward.graph.checkpointing import CheckpointSchedule
from rpickle_fd.forward.graph.graph import ComputeGraph, ValueId
from rpickle_fd.forward.graph.solution import ForwardSolution
from rpickle_fd.forward.spaces.fields import SIGNIFICANT, FieldPartition, exceeds_rounding
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError, SolveError
from .differences import UNTAPED_ADVICE, first_difference
from .discrepancies import first_discrepancy
from .program import ProgramRun, Recording
from .step_builder import StepBuilder

#: The unknowns are perturbed by the first of these fractions of their size at which the program runs.
#: The smallest are for an unknown that is zero, and so has no size to go by.
PERTURBATIONS = (0.1, 0.01, 1e-3, 1e-6, 1e-9, 1e-12)
#: The check passes at once if the states agree to these fractions of how far they have moved, and of their size.
AGREEMENT, ROUNDING = 1e-6, 1e-12

_RESTART = "Have it set its initial state, its time and any counter of its own at its start"


class RecordingCheck:
    """Compares the ``steps`` of a recording with plain runs of the program. Every method is collective."""

    def __init__(self, steps: StepBuilder) -> None:
        self._steps = steps
        self._program = steps.program
        self._recording = steps.recording
        self._spaces = [self._program.space(each.function_space()) for each in steps.recording.run.functions]
        self._comm = self._spaces[0].comm
        count = len(steps.recording.results[0])
        self._levels = [ValueId(series, level) for series in steps.states for level in range(count)]

    def check_at_perturbed_point(self) -> None:
        """Raise :class:`InputError` if the program and the graph differ for slightly changed unknowns."""
        where = "for a second value of the unknowns"
        failure = None
        for move in PERTURBATIONS:
            try:
                theirs = self._run(self._program.perturbed(self._recording.run.y, move), where)
            except SolveError as error:
                failure = error
                continue
            self._program.safe_perturbation = min(self._program.safe_perturbation, move)
            self._require_same(theirs, where, lambda states: 0.0)
            self._require_nothing_carried_over(theirs)
            return
        raise SolveError(f"the program fails for any slight change of the unknowns: {failure}")

    def check_at(self, y: Array, where: str, distance: Distance) -> list[str]:
        """Raise :class:`InputError` if the program and the graph differ at ``y``, and return any warnings.

        ``where`` names that point in messages.
        """
        try:
            theirs = self._run(y, where)
        except SolveError:
            return [f"the program's own solver fails {where}, so its recording could not be checked there"]
        self._require_same(theirs, where, distance)
        return []

    def _run(self, y: Array, where: str) -> ProgramRun:
        """Run the program untaped, and raise :class:`SolveError` if its solver fails or it gives NaN.

        Any other error may be one rank's alone, and so ends the call.
        """
        try:
            run = self._program.run_again(self._recording, y)
        except fd.ConvergenceError as error:
            raise SolveError(str(error)) from None
        except Exception as error:
            error.add_note(f"The program raised this in a run that checks its recording, {where}.")
            raise
        if not all(np.isfinite(state).all() for state in run.states):
            raise SolveError("it gives NaN or infinity")
        return run

    def _require_same(self, theirs: ProgramRun, where: str, distance: Distance) -> None:
        """Refuse a run of the program that differs from the graph, and name the cause.

        A slight difference may be a solver's tolerance. It is an error only if a step is wrong, or if it is enough to
        move the posterior.
        """
        y = theirs.y
        try:
            ours = self._states(y)
        except SolveError:
            self._require_same_steps(y, where)
            raise
        if self._agree(ours, theirs, AGREEMENT):
            return
        deviations = distance(dict(zip(self._levels, chain.from_iterable(theirs.states), strict=True)))
        matters = deviations > SIGNIFICANT_DISTANCE
        again = self._require_same_steps(y, where, strict=matters)
        gap = self._first_differing_state(ours, theirs.states, y)
        if gap is None and not matters and self._agree(ours, theirs, SIGNIFICANT):
            return
        if self._first_differing_state(again.run.states, theirs.states, y) is not None:
            raise InputError(f"the program gives other states {where} each time that it is run. {_RESTART}")
        again = self._program.record_again(self._recording, y, keeps_values=True)
        is_alike = first_difference(self._recording, again, self._comm) is None
        discrepancy = first_discrepancy(self._steps, again) if is_alike else None
        divergence = f"{where}, the program and its recording diverge at"
        if discrepancy is not None and (discrepancy.is_certain or gap is not None):
            raise InputError(f"{divergence} {discrepancy}")
        if gap is not None:
            raise InputError(f"{divergence} a step that the tape does not have: {gap}. {UNTAPED_ADVICE}")
        if matters:
            cause = "Tighten its solvers' tolerances" if discrepancy is None else f"They differ most at {discrepancy}"
            raise InputError(
                f"{where}, the program differs from its recording, whose equations are solved in full, by enough to "
                f"move the posterior by up to {deviations:.2g} standard deviations. {cause}"
            )

    def _states(self, y: Array) -> list[Array]:
        """Return the graph's states for ``y``, each with a row for each time."""
        values = self._steps.evaluate(self._levels, y)
        count = len(self._recording.results[0])
        return [np.array(values[start : start + count]) for start in range(0, len(values), count)]

    def _agree(self, ours: Sequence[Array], theirs: ProgramRun, share: float) -> bool:
        """Return whether the states agree to the fraction ``share`` of how far each field is from the recording's."""
        recorded = self._recording.run.states
        for space, mine, other, first in zip(self._spaces, ours, theirs.states, recorded, strict=True):
            fields = FieldPartition.of_components(space)
            gaps, moves, sizes = (_norms(fields, each).max(axis=0) for each in (mine - other, other - first, other))
            if not np.all(gaps <= share * moves + ROUNDING * sizes):
                return False
        return True

    def _first_differing_state(self, ours: Sequence[Array], theirs: Sequence[Array], y: Array) -> str | None:
        """Describe the first state for ``y`` that differs significantly, or return None."""
        for number, (space, mine, other) in enumerate(zip(self._spaces, ours, theirs, strict=True)):
            shares = _relative_errors(space, mine, other)
            if (shares > SIGNIFICANT).any():
                shares[:, ~self._exceed_rounding(number, y)] = 0.0
            for level, share in enumerate(shares.max(axis=1)):
                if share > SIGNIFICANT:
                    return f"{self._recording.run.result_name(number, level)} is {share:.2%} off"
        return None

    def _exceed_rounding(self, number: int, y: Array) -> Array:
        """Return whether each sub-space of state ``number`` is more than the rounding of the solves, at any time."""
        series = self._steps.states[number]
        graph = ComputeGraph(self._steps.unknowns, [level for level in self._levels if level.series is series])
        blocks = FieldPartition.of_blocks(self._spaces[number])
        try:
            solution = ForwardSolution(graph, y, schedule=CheckpointSchedule(whole=0))
            errors = solution.error()
        except SolveError:
            return np.ones(blocks.count, dtype=bool)
        sizes, rounding = (_norms(blocks, each.reshape(-1, series.size)).max(axis=0) for each in (solution.u, errors))
        return exceeds_rounding(sizes, rounding)

    def _require_same_steps(self, y: Array, where: str, strict: bool = False) -> Recording:
        """Record the program for ``y``, refuse it if it takes other steps, and return that recording."""
        again = self._program.record_again(self._recording, y)
        if first_difference(self._recording, again, self._comm, strict) is None:
            return again
        # The first run may have set things up that later ones find ready.
        repeated = self._program.record_again(self._recording, self._recording.run.y)
        gap = self._first_differing_state(repeated.run.states, self._recording.run.states, repeated.run.y)
        if gap is not None:
            raise InputError(f"the program does not repeat itself: in a second run, {gap}. {_RESTART}")
        difference = first_difference(repeated, again, self._comm, strict)
        if difference is not None:
            raise InputError(f"{where}, the program and its recording diverge at {difference}")
        return again

    def _require_nothing_carried_over(self, theirs: ProgramRun) -> None:
        """Refuse a program whose second call would go on from what the first left in the user's objects.

        Most of what a run leaves behind, such as an initial guess, does not matter to the next.
        """
        names = sorted({name for each in self._comm.allgather(self._recording.store.carried_over) for name in each})
        if not names:
            return
        with suppress(fd.ConvergenceError):
            second = self._program.run_again(self._recording, theirs.y, from_its_end=True)
            if not self._continues_from(second, theirs):
                return
        raise InputError(
            "a second call of the program would go on from what the first left in one of these, so their present "
            f"values may not be its start: {', '.join(names[:6])}. {_RESTART}. To start from the present values, copy "
            "them outside the program, and assign the copies inside"
        )

    def _continues_from(self, second: ProgramRun, first: ProgramRun) -> bool:
        """Return whether a ``second`` run differs significantly from the ``first``.

        A field's offset, such as that of kelvins, does not count toward its size.
        """
        if self._agree(second.states, first, SIGNIFICANT):
            return False
        pairs = zip(self._spaces, first.states, strict=True)
        offsets = [FieldPartition.of_components(space).means(state.mean(axis=0)) for space, state in pairs]
        ours, theirs = (
            [state - offset for state, offset in zip(run.states, offsets, strict=True)] for run in (second, first)
        )
        return self._first_differing_state(ours, theirs, first.y) is not None


def _norms(fields: FieldPartition, levels: Array) -> Array:
    """Return the norm of each field, with a row for each of the ``levels``."""
    return np.array([fields.norms(level) for level in levels])


def _relative_errors(space: Space, ours: Array, theirs: Array) -> Array:
    """Return, for each time and sub-space, the difference relative to that sub-space's largest size at any time."""
    blocks = FieldPartition.of_blocks(space)
    if ours.shape != theirs.shape:
        return np.ones((1, blocks.count))
    sizes = np.maximum(_norms(blocks, ours), _norms(blocks, theirs)).max(axis=0)
    with np.errstate(invalid="ignore"):
        shares = _norms(blocks, ours - theirs) / np.where(sizes == 0, 1.0, sizes)
    return np.nan_to_num(shares, nan=np.inf)
