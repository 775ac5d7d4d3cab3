"""What one experiment sees of the others: their unknowns, their states, and their time Constants."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np

from rpickle_fd.forward.equations.solver_options import SolverOptions
from rpickle_fd.forward.forms.expressions import by_creation, describe, terminals
from rpickle_fd.forward.graph.graph import ValueId, ValueSequence
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.forward.spaces.unknowns import Unknowns
from rpickle_fd.forward.timeline import Timeline
from rpickle_fd.runtime.errors import InputError
from .roles import FunctionRole, RoleTable, ValueWeights


@dataclass(frozen=True, eq=False)
class ExperimentSpec:
    """One experiment, as the user wrote it.

    Attributes:
        unknowns: the unknowns that the experiment lists.
        state: the user's Function for the state, in ``space``.
        subgraph: compiles the experiment from a ``CompileContext`` into a ``Subgraph``.
        previous: the user's Function for the state before a time step.
        time, step: the user's Constants for the end and the length of a time step.
        changed_objects: picks, from some of the user's objects, those that the experiment overwrites with values that
            the graph does not offer. If its second argument is true, it may run the user's code to find out.
    """

    unknowns: Unknowns
    state: fd.Function
    space: Space
    options: SolverOptions
    subgraph: Callable[..., Any]
    timeline: Timeline | None = None
    previous: fd.Function | None = None
    time: Any = None
    step: Any = None
    changed_objects: Callable[[Sequence[Any], bool], list[Any]] = lambda objects, thorough: []


@dataclass(frozen=True, eq=False, kw_only=True)
class GraphExperiment(ExperimentSpec):
    """An experiment with its ``number`` in the model, and the ``series`` of graph values that are its state."""

    number: int
    series: ValueSequence

    @property
    def name(self) -> str:
        return f"the state of experiment {self.number}"

    def final_role(self) -> FunctionRole:
        """Return the role in which the state's Function holds the last state."""
        last = 0 if self.timeline is None else self.timeline.last
        return FunctionRole.of_value(self.state, self.name, self.space, ValueId(self.series, last))

    def current_role(self) -> FunctionRole:
        """Return the role in which the state's Function holds the state at the reader's time."""
        if self.timeline is None:
            return self.final_role()
        return self._role_of_levels(self.state, self.timeline.level_weights)

    def previous_role(self) -> FunctionRole:
        """Return the role in which ``previous`` holds the state one step before the reader's time."""
        assert self.timeline is not None
        role = self._role_of_levels(self.previous, self.timeline.previous_level_weights)
        return replace(role, name=f"the previous state of experiment {self.number}")

    def forbidden_role(self, function: fd.Function, reason: str) -> FunctionRole:
        """Return a role whose use raises :class:`InputError` with this ``reason``."""

        def terms(time: float) -> dict[int, float]:
            raise InputError(reason)

        return self._role_of_levels(function, terms)

    def _role_of_levels(self, function: fd.Function, levels: Callable[[float], dict[int, float]]) -> FunctionRole:
        """Return a role whose ``levels`` give the weight of each level of the state at a time."""

        def terms(time: float) -> ValueWeights:
            return {ValueId(self.series, level): share for level, share in levels(time).items()}

        return FunctionRole(function, self.name, self.space, terms, varies=True)


class ExperimentScope:
    """The roles of the user's Functions in the experiment ``own``, which is one of the ``members``.

    Of the model's ``unknowns``, the experiment has ``listed`` some.

    Attributes:
        state: the role of the experiment's own state.
        in_steps: the roles in its form, its conditions and its measurements.
        at_start: the roles in its initial state.
        foreign: the roles of the other experiments' states, and of the unknowns that it does not list.
        clocks: the user's Constants that hold its time, and those that hold its step length.
        ambiguous_in_steps, ambiguous_at_start: objects that could mean two things there, each with its error message.
    """

    def __init__(
        self,
        own: GraphExperiment,
        members: Sequence[GraphExperiment],
        unknowns: Sequence[FunctionRole],
        listed: Sequence[FunctionRole],
    ) -> None:
        self.own = own
        self.state = own.current_role()
        self.ambiguous_in_steps: dict[Any, str] = {}
        self.ambiguous_at_start: dict[Any, str] = {}
        self._listed = RoleTable(listed)
        self._members = members
        self._subject = f"experiment {own.number}"
        earlier = members[: own.number]
        later = members[own.number + 1 :]
        # The last role of a Function counts. So it holds what the nearest earlier experiment leaves in it, as in a
        # script that runs them in turn; and what this experiment itself writes to it comes before all else.
        others = [*reversed(later), *earlier]
        self.foreign = [*(each.final_role() for each in others), *(role for role in unknowns if role not in listed)]
        if own.timeline is None:
            self.in_steps = RoleTable([*unknowns, *map(self._role_in_steps, others), self.state])
            self.at_start = RoleTable([])
            self.clocks: tuple[list[Any], list[Any]] = [], []
            self._mark_ambiguous_loop_variables(earlier)
            return
        self._times = own.timeline.times
        self._previous = own.previous_role()
        running = [role for each in others for role in (self._role_in_steps(each), *self._previous_roles(each))]
        self.in_steps = RoleTable([*unknowns, *running, self.state, self._previous])
        starting = [role for each in others for role in (self._role_at_start(each), *self._continuation_roles(each))]
        self.at_start = RoleTable([*unknowns, *starting])
        evolutions = [each for each in others if each.timeline is not None]
        times = [each.time for each in (*evolutions, own) if each.time is not None]
        steps = [each.step for each in (*evolutions, own) if each.step is not None]
        self.clocks = times, steps
        self._mark_ambiguous_start(earlier)
        self._mark_ambiguous_previous(evolutions, RoleTable([*listed, *(each.final_role() for each in others)]))

    def reject_program_variables(self, expression: Any, ours: Collection[Any] = (), thorough: bool = True) -> None:
        """Refuse an ``expression`` that holds an object which a program changes, since its copy would be stale.

        The objects ``ours`` are exempt. If ``thorough``, the programs may be run to find out.
        """
        times, steps = self.clocks
        used = by_creation(terminals(expression) - {*times, *steps, *ours})
        known = [part for theirs in used for part in self.in_steps.known_parts(theirs)]
        changed = [theirs for each in self._members for theirs in each.changed_objects(known, thorough)]
        if changed:
            raise InputError(
                f"{describe(changed[0])} changes while a Simulation's program runs, so a formula outside the program "
                "cannot use it: write it in the unknowns and the states, or have the program give it as a state"
            )

    def is_overwritten(self, unknown: FunctionRole) -> bool:
        """Return whether, in this experiment, the unknown's Function holds what another one's loop writes to it."""
        if self.own.timeline is None:
            return False
        places = [roles.find(unknown.function) for roles in (self.at_start, self.in_steps)]
        return any(place is not None and place.role not in (unknown, self._previous) for place in places)

    def _role_in_steps(self, other: GraphExperiment) -> FunctionRole:
        """Return the role of the ``other`` state in this experiment's steps.

        An evolution is read at the same time, or at its end by a steady model and by an evolution that follows it.
        """
        mine = self.own.timeline
        theirs = other.timeline
        if mine is None or theirs is None or theirs.has_ended(mine.times[0]):
            return other.final_role()
        if theirs.has_begun(mine.times[0]) and not theirs.is_past(mine.times[-1]):
            return other.current_role()
        reason = f"{self._subject} uses {other.name}, whose times neither cover its own nor come before them"
        return other.forbidden_role(other.state, reason)

    def _previous_roles(self, other: GraphExperiment) -> list[FunctionRole]:
        """Return the role of the ``other`` previous state; none if it is steady, or if an unknown must be meant."""
        if other.timeline is None:
            return []
        mine = self._times
        theirs = other.timeline.times
        if len(mine) == len(theirs) and np.allclose(mine, theirs, rtol=0, atol=1e-9 * np.diff(mine).min()):
            return [other.previous_role()]
        if self._listed.has_role(other.previous):
            return []
        reason = f"{self._subject} uses the previous state of experiment {other.number}, but has other times"
        return [other.forbidden_role(other.previous, reason)]

    def _role_at_start(self, other: GraphExperiment) -> FunctionRole:
        """Return the role of the ``other`` state in this experiment's initial state."""
        start = self._times[0]
        theirs = other.timeline
        if theirs is None or theirs.has_ended(start):
            return other.final_role()
        if theirs.has_begun(start) and theirs.step_at(start) > 0:
            return other.current_role()
        reason = (
            f"{self._subject} starts from {other.name}, but no later than that one does: to go on from its end, start "
            f"the times at {theirs.times[-1]:g}"
        )
        return other.forbidden_role(other.state, reason)

    def _continuation_roles(self, other: GraphExperiment) -> list[FunctionRole]:
        """Return the role of the ``other`` previous state, if this experiment starts just when that one ends.

        A loop leaves its last state in ``previous``, and the next loop goes on from there.
        """
        if other.number < self.own.number and self._follows(other) and not self._pauses_after(other):
            return [replace(other.final_role(), function=other.previous)]
        return []

    def _follows(self, other: GraphExperiment) -> bool:
        """Return whether this experiment starts at or after the end of the ``other``."""
        return other.timeline is not None and other.timeline.has_ended(self._times[0])

    def _pauses_after(self, other: GraphExperiment) -> bool:
        """Return whether this experiment starts later than the ``other`` ends."""
        return other.timeline is not None and other.timeline.is_past(self._times[0])

    def _mark_ambiguous_start(self, earlier: Sequence[GraphExperiment]) -> None:
        """Mark as ambiguous the previous state of an evolution that ended some time before this one starts."""
        ambiguous = self.ambiguous_at_start
        for each in earlier:
            ambiguous.pop(each.state, None)
            if self._pauses_after(each):
                ambiguous[each.previous] = (
                    f"{self._subject} starts from the same Function as experiment {each.number} did, but later than "
                    "that one ended. To go on from its end, give its state as initial=. To start afresh, give a "
                    "Function of its own"
                )
            elif self._follows(each):
                ambiguous.pop(each.previous, None)

    def _mark_ambiguous_previous(self, evolutions: Sequence[GraphExperiment], rivals: RoleTable) -> None:
        """Mark as ambiguous a previous state that is also a state or an unknown, that is, one of the ``rivals``."""
        for each in evolutions:
            rival = rivals.find(each.previous)
            read = self.in_steps.find(each.previous)
            if rival is not None and read is not None and read.role not in (self.state, self._previous):
                self.ambiguous_in_steps[each.previous] = (
                    f"{self._subject} uses a Function that is both {rival.role.name} and the previous state of "
                    f"experiment {each.number}. To tell them apart, give that "
                    "evolution a previous of its own, and this Function as initial="
                )

    def _mark_ambiguous_loop_variables(self, earlier: Sequence[GraphExperiment]) -> None:
        """Mark as ambiguous, for a steady model, the previous states and time Constants of ``earlier`` loops."""
        for each in earlier:
            self.ambiguous_in_steps.pop(each.state, None)
            for name in ("previous", "time", "step"):
                theirs = getattr(each, name)
                if theirs is not None and theirs is not self.own.state and not self._listed.has_role(theirs):
                    self.ambiguous_in_steps[theirs] = (
                        f"{self._subject} is steady and uses the '{name}' of experiment {each.number}, which that "
                        "one's loop changes. For its value before the loop, list the steady one first. For the end of "
                        "the loop, use that experiment's state, or a Constant of its own"
                    )
