"""Checkpointing: what a solution keeps of its steps within a memory budget, and how it recomputes the rest."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from rpickle_fd.forward.operations.base import StepResult
from rpickle_fd.runtime.arrays import Array
from .graph import ComputeGraph, Step, ValueArrays, ValueId
from .memory import EquationSize, derivative_bytes, explicit_bytes, value_bytes

#: One solution may take this fraction of a rank's memory. Three or four are alive at once, beside blocks of directions.
SOLUTION_SHARE = 1 / 8
#: No step of a small graph takes more bytes than this for each entry, so such a graph need not be measured.
MAX_BYTES_PER_ENTRY = 20e3


@dataclass(frozen=True)
class CheckpointSchedule:
    """Which results of its steps a solution keeps.

    Attributes:
        whole: how many of the first steps keep their matrices and factors. The later ones keep only their values.
        stretch: if not 0, the later steps keep nothing, and this many at a time are recomputed from a checkpoint.
    """

    whole: float = math.inf
    stretch: int = 0


KEEP_EVERYTHING = CheckpointSchedule()


def schedule_within(
    budget: float, graph: ComputeGraph, equation_sizes: Callable[[], Sequence[EquationSize]]
) -> CheckpointSchedule:
    """Return the schedule that keeps the most within the ``budget`` of one solution, in bytes. Collective."""
    if MAX_BYTES_PER_ENTRY * sum(step.output.series.size for step in graph.steps) <= budget:
        return KEEP_EVERYTHING
    equations = equation_sizes()
    if equations and all(each.steps == 1 for each in equations):
        return KEEP_EVERYTHING  # A factor that is made again takes as much while it is in use.
    values = value_bytes(graph.steps)
    derivatives = explicit_bytes(graph) + sum(derivative_bytes(each).total(1) for each in equations)
    count = len(graph.steps)
    if values + derivatives <= budget:
        return KEEP_EVERYTHING
    if values <= budget / 2:
        return CheckpointSchedule(int(count * (budget - values) / derivatives))
    return CheckpointSchedule(int(count * budget / 2 / (values + derivatives)), math.isqrt(count))


class StepResults:
    """Runs the steps of a graph, and gives their results again in either order.

    Args:
        graph, schedule: the steps, and what to keep of them.
        unknowns: the values of the unknowns.
        earlier: the values of a nearby solution, from which solves start, or None.
        sources: the right side of the equation of some states.
        verify: whether each solve is compared with the user's own solver.

    Attributes:
        values: the values that are kept, all the states among them.
        whole: the results that keep their matrices and factors.
    """

    def __init__(
        self,
        graph: ComputeGraph,
        schedule: CheckpointSchedule,
        unknowns: ValueArrays,
        earlier: ValueArrays | None,
        sources: ValueArrays,
        verify: bool,
    ) -> None:
        self._graph = graph
        self._sources = sources
        self._verify = verify
        steps = graph.steps
        whole = int(min(schedule.whole, len(steps)))
        self.values: dict[ValueId, Array] = dict(unknowns)
        self.whole = {step: self._execute(step, self.values, earlier, True) for step in steps[:whole]}
        self._values_only: dict[Step, StepResult] = {}
        self._stretches: list[Sequence[Step]] = []
        if not schedule.stretch:
            for step in steps[whole:]:
                self._values_only[step] = self._execute(step, self.values, earlier, False).without_derivatives()
            return
        for start in range(whole, len(steps), schedule.stretch):
            self._stretches.append(steps[start : start + schedule.stretch])
            self._execute_stretch(self._stretches[-1], earlier)

    def forget_derivatives(self) -> None:
        """Drop the matrices and factors of the results that keep them."""
        self.whole = {step: result.without_derivatives() for step, result in self.whole.items()}

    def forward(self) -> Iterator[tuple[Step, StepResult]]:
        """Yield each step with its result, first to last, recomputing what was not kept."""
        yield from self.whole.items()
        for step, result in self._values_only.items():
            yield step, result.without_derivatives()
        for stretch in self._stretches:
            for step, result in self._recompute(stretch).items():
                yield step, result.without_derivatives()

    def backward(self) -> Iterator[tuple[Step, StepResult]]:
        """Yield each step with its result, last to first, recomputing what was not kept."""
        for stretch in reversed(self._stretches):
            for step, result in reversed(self._recompute(stretch).items()):
                yield step, result.without_derivatives()
        for step, result in reversed(self._values_only.items()):
            yield step, result.without_derivatives()
        yield from reversed(self.whole.items())

    def _execute(
        self, step: Step, values: dict[ValueId, Array], earlier: ValueArrays | None, recurs: bool
    ) -> StepResult:
        """Run ``step``, enter its output in ``values``, and return its result."""
        result = step.execute(values, earlier, recurs, self._sources.get(step.output), self._verify)
        values[step.output] = result.value
        return result

    def _execute_stretch(self, stretch: Sequence[Step], earlier: ValueArrays | None) -> None:
        """Run the steps of a ``stretch``, and keep only the states and the values that a later step needs."""
        for step in stretch:
            self._execute(step, self.values, earlier, False)
        inside = set(stretch)
        for step in stretch:
            if step.output not in self._graph.states.slices and self._graph.last_use[step.output] in inside:
                del self.values[step.output]

    def _recompute(self, stretch: Sequence[Step]) -> dict[Step, StepResult]:
        """Return the results of a ``stretch``, run again from its checkpoint. A solve starts at its known value."""
        values = {need: self.values[need] for step in stretch for need in step.needs if need in self.values}
        return {step: self._execute(step, values, self.values, False).without_derivatives() for step in stretch}
