"""What one experiment sees of the others: their unknowns, their states, and for an evolution their clocks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np

from ...data.timeline import Timeline
from ...errors import InputError
from ...spaces.space import Space
from ..chain import Series, Value
from .roles import Role, Roles, Shares


@dataclass(frozen=True, eq=False)
class Member:
    """What the other experiments may use of one: its state, which is ``series``, its previous state and clock."""

    number: int
    state: fd.Function
    space: Space
    series: Series
    timeline: Timeline | None = None
    previous: fd.Function | None = None
    time: Any = None
    step: Any = None

    @property
    def name(self) -> str:
        return f"the state of experiment {self.number}"

    def final(self) -> Role:
        last = 0 if self.timeline is None else self.timeline.last
        return Role.of_value(self.state, self.name, self.space, Value(self.series, last))

    def current(self) -> Role:
        if self.timeline is None:
            return self.final()
        return self._role(self.state, self.timeline.shares)

    def before(self) -> Role:
        assert self.timeline is not None
        return self._role(self.previous, self.timeline.shares_before)

    def refused(self, function: fd.Function, reason: str) -> Role:
        """A role that it is an error to use."""

        def shares(time: float) -> dict[int, float]:
            raise InputError(reason)

        return self._role(function, shares)

    def _role(self, function: fd.Function, levels: Callable[[float], dict[int, float]]) -> Role:
        def shares(time: float) -> Shares:
            return {Value(self.series, level): share for level, share in levels(time).items()}

        return Role(function, self.name, self.space, shares, varies=True)


class Scope:
    """The roles in one experiment, the ``own`` of the ``members``. Of the ``unknowns``, it has ``listed`` some.

    Attributes:
        state: the role of its own state.
        in_steps: the roles in its form, its conditions and its measurements.
        at_start: those in its initial state.
        clocks: the user's Constants that hold its time, and those that hold its step.
        unclear_in_steps, unclear_at_start: objects that have no role there but may be meant to, each with a warning.
    """

    def __init__(
        self, own: Member, members: Sequence[Member], unknowns: Sequence[Role], listed: Sequence[Role]
    ) -> None:
        self.own = own
        self.state = own.current()
        self.unclear_in_steps: dict[Any, str] = {}
        self.unclear_at_start: dict[Any, str] = {}
        earlier = members[: own.number]
        later = members[own.number + 1 :]
        # The last role of a Function counts. So it is the state of the nearest earlier experiment that has it, as in a
        # script that runs them in turn; and what this experiment says of it comes before all else.
        others = [*reversed(later), *earlier]
        states = [self._during(each) for each in others]
        if own.timeline is None:
            self.in_steps = Roles([*unknowns, *states, *listed, self.state])
            self.at_start = Roles([])
            self.clocks: tuple[list[Any], list[Any]] = [], []
            for each in earlier:
                self._doubt_what_a_loop_leaves(each)
            return
        evolutions = [each for each in others if each.timeline is not None]
        previous_states = [self._before(each) for each in evolutions]
        self.in_steps = Roles([*unknowns, *previous_states, *states, *listed, self.state, own.before()])
        continued = [role for each in earlier for role in self._continued(each)]
        self.at_start = Roles([*unknowns, *continued, *map(self._at_start, others), *listed])
        times = [each.time for each in (*evolutions, own) if each.time is not None]
        steps = [each.step for each in (*evolutions, own) if each.step is not None]
        self.clocks = times, steps

    def _during(self, other: Member) -> Role:
        """An evolution is read at the same time, or at its end by a steady model and by one that comes after it."""
        mine = self.own.timeline
        theirs = other.timeline
        if mine is None or theirs is None or theirs.has_ended(mine.times[0]):
            return other.final()
        if theirs.has_begun(mine.times[0]) and not theirs.is_past(mine.times[-1]):
            return other.current()
        reason = f"{self._subject} uses {other.name}, whose times neither cover its own nor come before them"
        return other.refused(other.state, reason)

    def _before(self, other: Member) -> Role:
        assert self.own.timeline is not None and other.timeline is not None
        mine = self.own.timeline.times
        theirs = other.timeline.times
        if len(mine) == len(theirs) and np.allclose(mine, theirs, rtol=0, atol=1e-9 * np.diff(mine).min()):
            return other.before()
        reason = f"{self._subject} uses the previous state of experiment {other.number}, but has other times"
        return other.refused(other.previous, reason)

    def _at_start(self, other: Member) -> Role:
        assert self.own.timeline is not None
        start = self.own.timeline.times[0]
        theirs = other.timeline
        if theirs is None or theirs.has_ended(start):
            return other.final()
        if theirs.has_begun(start) and theirs.step_at(start) > 0:
            return other.current()
        reason = (
            f"{self._subject} starts from {other.name}, but no later than that one does: to go on from its end, start "
            f"the times at {theirs.times[-1]:g}"
        )
        return other.refused(other.state, reason)

    def _continued(self, earlier: Member) -> list[Role]:
        """A loop leaves its last state in ``previous``, and one that starts at that very time goes on from there."""
        assert self.own.timeline is not None
        start = self.own.timeline.times[0]
        if earlier.timeline is None or not earlier.timeline.has_ended(start):
            return []
        if not earlier.timeline.is_past(start):
            return [replace(earlier.final(), function=earlier.previous)]
        self.unclear_at_start[earlier.previous] = (
            f"{self._subject} starts from the same Function as experiment {earlier.number} did, and not from where "
            "that one ended. To go on from there, give that one's state as initial=; else give it a Function of its own"
        )
        return []

    def _doubt_what_a_loop_leaves(self, earlier: Member) -> None:
        for name in ("previous", "time", "step"):
            theirs = getattr(earlier, name)
            if theirs is not None and self.in_steps.find(theirs) is None:
                self.unclear_in_steps[theirs] = (
                    f"{self._subject} is steady and uses the '{name}' of experiment {earlier.number}, which is read as "
                    "it is now, and not as that one's loop would leave it. If that is meant, list the steady one first"
                )

    @property
    def _subject(self) -> str:
        return f"experiment {self.own.number}"
