"""Chooses what the settings leave open by how likely it makes the data. docs/automatic-settings.md explains."""

from dataclasses import dataclass
from functools import cache

from ..arrays import Array
from ..problem.arguments import Inputs
from ..problem.choice import Choice
from ..problem.free.parts import FreePoser
from ..solver.starts import Explorer, first_batch
from .outcome import outcome
from .rounds import Rounds

#: The choices are made again from another minimum if its loss is under this share of the first one's.
CLEARLY_LOWER = 0.5


@dataclass(frozen=True, eq=False)
class _Attempt:
    """A ``choice`` and its ``cost``; and the minimum of the first, loose problem that it started from."""

    choice: Choice
    cost: float
    loss: float
    explained: bool


def choose(inputs: Inputs, poser: FreePoser) -> Choice:
    """Errors that were not stated may be just the misfit of a poor minimum, so a better one is sought. Collective."""
    members = inputs.model.members(inputs.ensemble)

    def attempt(start: Array | None) -> _Attempt:
        rounds = Rounds(inputs, poser)
        loss = rounds.run(rounds.first.start if start is None else start)
        found = rounds.choice()
        explained = not found.errors and found.residual_variance == (inputs.settings.residual_variance or 0.0)
        return _Attempt(outcome(rounds), rounds.cost, loss, explained)

    first = members.once(lambda: attempt(None), "choosing the settings")
    if first.explained:
        return first.choice

    @cache
    def explorer() -> Explorer:
        terms = Rounds(inputs, poser).first
        return Explorer(terms, terms.start)

    count = inputs.settings.starts
    if count is None:
        count = members.once(lambda: first_batch(explorer().loss))
    ends = members.map(lambda number: explorer().rough(number), range(count), "other starts")
    explorer.cache_clear()
    lower = [end for end in ends if end is not None and end.loss < CLEARLY_LOWER * first.loss]
    if not lower:
        return first.choice
    best = min(lower, key=lambda end: end.loss)
    second = members.once(lambda: attempt(best.coefficients), "choosing the settings again")
    return second.choice if second.cost < first.cost else first.choice
