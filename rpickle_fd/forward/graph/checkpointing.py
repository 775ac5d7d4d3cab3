"""What a solution keeps of its steps within a budget of memory, and how it makes the rest again."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from rpickle_fd.forward.operations.base import Outcome
from rpickle_fd.runtime.arrays import Array
from .graph import Arrays, Chain, Step, Value
from .memory import EquationSize, derivative_bytes, explicit_bytes, value_bytes

#: One solution may take this share of a rank's memory. Three or four are alive at once, beside blocks of directions.
SOLUTION_SHARE = 1 / 8
#: No step of a small chain takes more than this for each of its values, so such a chain need not be measured.
MOST_BYTES = 20e3


@dataclass(frozen=True)
class Keeping:
    """The first steps are kept ``whole``, with their matrices and factors, and of the later ones only the values.

    With a ``stretch``, not even those are: that many steps at a time are taken again from a checkpoint.
    """

    whole: float = math.inf
    stretch: int = 0


EVERYTHING = Keeping()


def keeping_within(budget: float, chain: Chain, footprints: Callable[[], Sequence[EquationSize]]) -> Keeping:
    """The most that fits in the ``budget`` of one solution, in bytes. Collective."""
    if MOST_BYTES * sum(step.output.series.size for step in chain.steps) <= budget:
        return EVERYTHING
    equations = footprints()
    if equations and all(each.steps == 1 for each in equations):
        return EVERYTHING  # A factor that is made again takes as much while it is in use.
    values = value_bytes(chain.steps)
    derivatives = explicit_bytes(chain) + sum(derivative_bytes(each).by(1) for each in equations)
    count = len(chain.steps)
    if values + derivatives <= budget:
        return EVERYTHING
    if values <= budget / 2:
        return Keeping(int(count * (budget - values) / derivatives))
    return Keeping(int(count * budget / 2 / (values + derivatives)), math.isqrt(count))


class Outcomes:
    """Takes the steps of a ``chain`` from the ``unknowns``, and gives their outcomes again in either order.

    ``take(step, values, earlier, recurs)`` takes one. ``values`` then has those that are kept, the states among them.
    """

    def __init__(
        self, chain: Chain, keeping: Keeping, unknowns: Arrays, earlier: Arrays | None, sources: Arrays, judged: bool
    ) -> None:
        self._chain = chain
        self._sources = sources
        self._judged = judged
        steps = chain.steps
        whole = int(min(keeping.whole, len(steps)))
        self.values: dict[Value, Array] = dict(unknowns)
        self.whole = {step: self._taken(step, self.values, earlier, True) for step in steps[:whole]}
        self._bare: dict[Step, Outcome] = {}
        self._stretches: list[Sequence[Step]] = []
        if not keeping.stretch:
            self._bare = {step: self._taken(step, self.values, earlier, False).bare() for step in steps[whole:]}
            return
        for start in range(whole, len(steps), keeping.stretch):
            self._stretches.append(steps[start : start + keeping.stretch])
            self._pass_through(self._stretches[-1], earlier)

    def forget_derivatives(self) -> None:
        self.whole = {step: outcome.bare() for step, outcome in self.whole.items()}

    def forward(self) -> Iterator[tuple[Step, Outcome]]:
        yield from self.whole.items()
        for step, outcome in self._bare.items():
            yield step, outcome.bare()
        for stretch in self._stretches:
            for step, outcome in self._taken_again(stretch).items():
                yield step, outcome.bare()

    def backward(self) -> Iterator[tuple[Step, Outcome]]:
        for stretch in reversed(self._stretches):
            for step, outcome in reversed(self._taken_again(stretch).items()):
                yield step, outcome.bare()
        for step, outcome in reversed(self._bare.items()):
            yield step, outcome.bare()
        yield from reversed(self.whole.items())

    def _taken(self, step: Step, values: dict[Value, Array], earlier: Arrays | None, recurs: bool) -> Outcome:
        outcome = step.take(values, earlier, recurs, self._sources.get(step.output), self._judged)
        values[step.output] = outcome.value
        return outcome

    def _pass_through(self, stretch: Sequence[Step], earlier: Arrays | None) -> None:
        """Keeps the states, and the checkpoint: what a later step needs."""
        for step in stretch:
            self._taken(step, self.values, earlier, False)
        inside = set(stretch)
        for step in stretch:
            if step.output not in self._chain.states.of and self._chain.last_use[step.output] in inside:
                del self.values[step.output]

    def _taken_again(self, stretch: Sequence[Step]) -> dict[Step, Outcome]:
        """A solve whose value is known starts there."""
        values = {need: self.values[need] for step in stretch for need in step.needs if need in self.values}
        return {step: self._taken(step, values, self.values, False).bare() for step in stretch}
