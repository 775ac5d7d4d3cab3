"""What one experiment sees of the others: their unknowns, their states, and for an evolution their clocks."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np

from rpickle_fd.forward.forms.expressions import in_order, name_of, terminals
from rpickle_fd.forward.graph.graph import Series, Value
from rpickle_fd.forward.solver_options import SolverOptions
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.forward.spaces.unknowns import Unknowns
from rpickle_fd.forward.timeline import Timeline
from rpickle_fd.runtime.errors import InputError
from .roles import Role, Roles, Shares


@dataclass(frozen=True, eq=False)
class Description:
    unknowns: Unknowns
    state: fd.Function
    space: Space
    options: SolverOptions
    track: Callable[..., Any]
    timeline: Timeline | None = None
    previous: fd.Function | None = None
    time: Any = None
    step: Any = None
    hidden: Callable[[Sequence[Any], bool], list[Any]] = lambda objects, thorough: []


@dataclass(frozen=True, eq=False, kw_only=True)
class Member(Description):
    number: int
    series: Series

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
        role = self._role(self.previous, self.timeline.shares_before)
        return replace(role, name=f"the previous state of experiment {self.number}")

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
        foreign: those of the others' states, and of the unknowns that it does not list.
        clocks: the user's Constants that hold its time, and those that hold its step.
        unclear_in_steps, unclear_at_start: objects that a script could mean otherwise there, each with its refusal.
    """

    def __init__(
        self, own: Member, members: Sequence[Member], unknowns: Sequence[Role], listed: Sequence[Role]
    ) -> None:
        self.own = own
        self.state = own.current()
        self.unclear_in_steps: dict[Any, str] = {}
        self.unclear_at_start: dict[Any, str] = {}
        self._listed = Roles(listed)
        self._members = members
        self._subject = f"experiment {own.number}"
        earlier = members[: own.number]
        later = members[own.number + 1 :]
        # The last role of a Function counts. So it holds what the nearest earlier experiment leaves in it, as in a
        # script that runs them in turn; and what this experiment itself writes to it comes before all else.
        others = [*reversed(later), *earlier]
        self.foreign = [*(each.final() for each in others), *(role for role in unknowns if role not in listed)]
        if own.timeline is None:
            self.in_steps = Roles([*unknowns, *map(self._during, others), self.state])
            self.at_start = Roles([])
            self.clocks: tuple[list[Any], list[Any]] = [], []
            self._doubt_what_loops_leave(earlier)
            return
        self._times = own.timeline.times
        self._previous = own.before()
        running = [role for each in others for role in (self._during(each), *self._before(each))]
        self.in_steps = Roles([*unknowns, *running, self.state, self._previous])
        starting = [role for each in others for role in (self._at_start(each), *self._continued(each))]
        self.at_start = Roles([*unknowns, *starting])
        evolutions = [each for each in others if each.timeline is not None]
        times = [each.time for each in (*evolutions, own) if each.time is not None]
        steps = [each.step for each in (*evolutions, own) if each.step is not None]
        self.clocks = times, steps
        self._doubt_a_start_after_a_pause(earlier)
        self._doubt_previous_states(evolutions, Roles([*listed, *(each.final() for each in others)]))

    def require_visible(self, expression: Any, ours: Collection[Any] = (), thorough: bool = True) -> None:
        """A copy of what a program changes would stand still."""
        times, steps = self.clocks
        used = in_order(terminals(expression) - {*times, *steps, *ours})
        known = [part for theirs in used for part in self.in_steps.known_parts(theirs)]
        hidden = [theirs for each in self._members for theirs in each.hidden(known, thorough)]
        if hidden:
            raise InputError(
                f"{name_of(hidden[0])} changes while a Simulation's program runs, so a formula outside the program "
                "cannot use it: write it in the unknowns and the states, or have the program give it as a state"
            )

    def is_overwritten(self, unknown: Role) -> bool:
        """Whether its Function holds, for this experiment, what the loop of another one puts there."""
        if self.own.timeline is None:
            return False
        places = [roles.find(unknown.function) for roles in (self.at_start, self.in_steps)]
        return any(place is not None and place.role not in (unknown, self._previous) for place in places)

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

    def _before(self, other: Member) -> list[Role]:
        """That of the other's ``previous``, unless it has none or this experiment can only mean an unknown by it."""
        if other.timeline is None:
            return []
        mine = self._times
        theirs = other.timeline.times
        if len(mine) == len(theirs) and np.allclose(mine, theirs, rtol=0, atol=1e-9 * np.diff(mine).min()):
            return [other.before()]
        if self._listed.reach(other.previous):
            return []
        reason = f"{self._subject} uses the previous state of experiment {other.number}, but has other times"
        return [other.refused(other.previous, reason)]

    def _at_start(self, other: Member) -> Role:
        start = self._times[0]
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

    def _continued(self, other: Member) -> list[Role]:
        """A loop leaves its last state in ``previous``, and one that starts at that very time goes on from there."""
        if other.number < self.own.number and self._follows(other) and not self._pauses_after(other):
            return [replace(other.final(), function=other.previous)]
        return []

    def _follows(self, other: Member) -> bool:
        return other.timeline is not None and other.timeline.has_ended(self._times[0])

    def _pauses_after(self, other: Member) -> bool:
        return other.timeline is not None and other.timeline.is_past(self._times[0])

    def _doubt_a_start_after_a_pause(self, earlier: Sequence[Member]) -> None:
        unclear = self.unclear_at_start
        for each in earlier:
            unclear.pop(each.state, None)
            if self._pauses_after(each):
                unclear[each.previous] = (
                    f"{self._subject} starts from the same Function as experiment {each.number} did, but later than "
                    "that one ended. To go on from its end, give its state as initial=. To start afresh, give a "
                    "Function of its own"
                )
            elif self._follows(each):
                unclear.pop(each.previous, None)

    def _doubt_previous_states(self, evolutions: Sequence[Member], rivals: Roles) -> None:
        """A loop overwrites its ``previous``, which may also be a state or an unknown: one of the ``rivals``."""
        for each in evolutions:
            rival = rivals.find(each.previous)
            read = self.in_steps.find(each.previous)
            if rival is not None and read is not None and read.role not in (self.state, self._previous):
                self.unclear_in_steps[each.previous] = (
                    f"{self._subject} uses a Function that is both {rival.role.name} and the previous state of "
                    f"experiment {each.number}. To tell them apart, give that "
                    "evolution a previous of its own, and this Function as initial="
                )

    def _doubt_what_loops_leave(self, earlier: Sequence[Member]) -> None:
        for each in earlier:
            self.unclear_in_steps.pop(each.state, None)
            for name in ("previous", "time", "step"):
                theirs = getattr(each, name)
                if theirs is not None and theirs is not self.own.state and not self._listed.reach(theirs):
                    self.unclear_in_steps[theirs] = (
                        f"{self._subject} is steady and uses the '{name}' of experiment {each.number}, which that "
                        "one's loop changes. For its value before the loop, list the steady one first. For the end of "
                        "the loop, use that experiment's state, or a Constant of its own"
                    )
