"""Which of the user's Functions stand for values of the chain, as one experiment sees them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np

from ..data.timeline import Timeline
from ..errors import InputError
from ..spaces.space import Space
from .chain import Series, Value

Shares: TypeAlias = dict[Value, float]


@dataclass(frozen=True, eq=False)
class Role:
    """The user's ``function`` stands for the ``shares`` of values that it gives for a time, if that ``varies``."""

    function: fd.Function
    name: str
    space: Space
    shares: Callable[[float], Shares]
    varies: bool = False

    @classmethod
    def of_value(cls, function: fd.Function, name: str, space: Space, value: Value) -> "Role":
        return cls(function, name, space, lambda time: {value: 1.0})


@dataclass(frozen=True, eq=False)
class Place:
    """A Function is the ``entries`` of that of a ``role``, counted through all its components."""

    role: Role
    entries: range
    function: fd.Function


class Roles:
    """Where a Function has several roles, the later one counts. Its parts from ``sub`` share its role."""

    def __init__(self, roles: Iterable[Role]) -> None:
        self._places: dict[int, Place] = {}
        for role in roles:
            self._add(role, role.function, 0)

    def find(self, function: Any) -> Place | None:
        """Two Functions are the same if they share their values, as ``f.sub(0)`` of a scalar does with ``f``."""
        place = self._places.get(id(function.dat)) if isinstance(function, fd.Function) else None
        if place is None:
            return None
        ours = place.function.function_space()
        theirs = function.function_space()
        if ours.ufl_element() != theirs.ufl_element() or ours.subspaces[0].mesh() is not theirs.subspaces[0].mesh():
            raise InputError(
                f"a Function in another space shares the values of '{place.role.name}': use that one itself"
            )
        return place

    def reach(self, function: Any) -> bool:
        """Whether a Function, or a part of it, has a role."""
        return self.find(function) is not None or any(self.reach(part) for part in parts_of(function))

    def known_parts(self, function: Any) -> list[Any]:
        """A Function or Constant itself if it has no role at all, and else those of its parts that have none."""
        if not self.reach(function):
            return [function]
        parts = parts_of(function) if self.find(function) is None else []
        return [known for part in parts for known in self.known_parts(part)]

    def _add(self, role: Role, function: fd.Function, start: int) -> None:
        self._places[id(function.dat)] = Place(role, range(start, start + _size(function)), function)
        for part in parts_of(function):
            self._add(role, part, start)
            start += _size(part)


@dataclass(frozen=True, eq=False)
class Member:
    """What the other experiments may use of one: its state, which is ``series``, and its previous state."""

    number: int
    state: fd.Function
    space: Space
    series: Series
    timeline: Timeline | None = None
    previous: fd.Function | None = None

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
    """The roles in one experiment, the ``own`` of the ``members``.

    Attributes:
        state: the role of its own state.
        in_steps: those in its form, its conditions and its measurements.
        at_start: those in its initial state.
    """

    def __init__(
        self, own: Member, members: Sequence[Member], unknowns: Sequence[Role], listed: Sequence[Role]
    ) -> None:
        self.own = own
        self.state = own.current()
        # A Function that is the state of several is that of the nearest earlier one, as in a script that runs them.
        others = [*members[: own.number : -1], *members[: own.number]]
        in_time = [each for each in others if each.timeline is not None and own.timeline is not None]
        earlier_levels = [self._before(each) for each in in_time]
        states = [self._during(each) for each in others]
        own_roles = [self.state] if own.timeline is None else [self.state, own.before()]
        self.in_steps = Roles([*unknowns, *earlier_levels, *states, *listed, *own_roles])
        self.at_start = Roles([*map(self._at_start, others), *unknowns] if own.timeline is not None else [])

    def _during(self, other: Member) -> Role:
        """An evolution is read at the same time, or at its end by a steady model and by one that comes after it."""
        mine = self.own.timeline
        theirs = other.timeline
        if mine is None or theirs is None or mine.times[0] >= theirs.times[-1]:
            return other.final()
        if mine.times[0] >= theirs.times[0] and not theirs.is_past(mine.times[-1]):
            return other.current()
        reason = (
            f"experiment {self.own.number} uses {other.name}, whose times neither cover its own nor come before them"
        )
        return other.refused(other.state, reason)

    def _before(self, other: Member) -> Role:
        assert self.own.timeline is not None and other.timeline is not None
        mine = self.own.timeline.times
        theirs = other.timeline.times
        if len(mine) == len(theirs) and np.allclose(mine, theirs, rtol=0, atol=1e-9 * np.diff(mine).min()):
            return other.before()
        reason = (
            f"experiment {self.own.number} uses the previous state of experiment {other.number}, but has other times"
        )
        return other.refused(other.previous, reason)

    def _at_start(self, other: Member) -> Role:
        assert self.own.timeline is not None
        start = self.own.timeline.times[0]
        theirs = other.timeline
        if theirs is None or start >= theirs.times[-1]:
            return other.final()
        if start > theirs.times[0]:
            return other.current()
        reason = (
            f"experiment {self.own.number} starts from {other.name}, but no later than that one does: to go on from "
            f"its end, start the times at {theirs.times[-1]:g}"
        )
        return other.refused(other.state, reason)


def parts_of(function: Any) -> list[fd.Function]:
    """What ``sub`` gives."""
    if not isinstance(function, fd.Function) or not function.ufl_shape:
        return []
    V = function.function_space()
    if len(V) > 1:
        return list(function.subfunctions)
    return [function.sub(index) for index in range(V.block_size)] if V.block_size == V.value_size > 1 else []


def _size(function: fd.Function) -> int:
    return int(np.prod(function.ufl_shape))
