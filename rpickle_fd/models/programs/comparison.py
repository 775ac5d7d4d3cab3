"""Checks the chain of a recording against runs of the program, and says where they part.

A tape misses a write to ``.dat.data``, a Python number that is computed from a Function, and a branch. Where one of
those depends on the unknowns, the chain is another function of them than the program is.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import zip_longest
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ...arrays import Array, stream
from ...equations.variables import name_of
from ...errors import InputError, SolveError
from ...spaces.fields import FAR, Fields
from ...spaces.space import Space
from ..chain import Link, Value, evaluated
from .graph import Held, Known, Made, whole
from .program import Recording, Run
from .steps import Steps

#: The second parameter is about this share of its size from the first; or less, where the program fails there.
MOVES = (0.1, 0.01, 0.001)
#: No more is asked if the states agree to this share of how far they have moved, or of their size.
AGREED, ROUNDING = 1e-6, 1e-12
#: Known values are the same in two runs if they agree to this share of their range. They may come from rough solves.
SAME = 1e-5

_UNSEEN = "depends on the unknowns otherwise than the tape says"
_UNTAPED = (
    "The tape cannot follow a write to .dat.data, bc.apply, or a Python number that is taken from a Function. Use "
    "assign, with subset=bc.node_set for a condition, or interpolate; keep a number in a Function in 'R'"
)
_BRANCH = (
    "A branch, a number of steps or a Python number in a formula depends on the unknowns, and has no derivative. Fix "
    "the steps, write a switch with conditional, and keep a number in a Function in 'R'"
)
_RESTART = "Have it set its initial state, its time and any counter of its own at its start"


class Comparison:
    """Every method is collective."""

    def __init__(self, steps: Steps) -> None:
        self._steps = steps
        self._program = steps.program
        self._recording = steps.recording
        self._spaces = [self._program.space(each.function_space()) for each in steps.recording.run.functions]
        self._comm = self._spaces[0].comm

    def at_second_parameter(self) -> list[str]:
        """Raise :class:`InputError` if they differ. Gives the warnings."""
        failure = None
        for move in MOVES:
            y = self._moved(move)
            try:
                theirs = self._program.run_again(self._recording, y)
            except fd.ConvergenceError as error:
                failure = error
                continue
            self._require_same(theirs, "for a second value of the unknowns")
            return self._of_what_is_carried_over(theirs)
        raise SolveError(f"the program fails for any slight change of the unknowns: {failure}")

    def at(self, y: Array, where: str) -> list[str]:
        try:
            theirs = self._program.run_again(self._recording, y)
        except fd.ConvergenceError:
            return [f"the program's own solver fails {where}, so its recording could not be checked there"]
        self._require_same(theirs, where)
        return []

    def _moved(self, share: float) -> Array:
        """Upward, so that what must be positive stays so."""
        y = self._recording.run.y.copy()
        for number, unknown in enumerate(self._program.unknowns):
            size = np.abs(y[unknown.place]).max() or 1.0
            y[unknown.place] += share * size * stream(0, "second", number).uniform(0.5, 1.0, unknown.space.size)
        return y

    def _require_same(self, theirs: Run, where: str) -> None:
        """A slight difference may be the tolerance of the program's solvers, so it counts only if the steps differ."""
        y = theirs.y
        try:
            ours = self._states(y)
        except SolveError:
            self._require_same_steps(y, where)
            raise
        if self._agree(ours, theirs.states):
            return
        again = self._require_same_steps(y, where)
        if self._first_gap(ours, theirs.states) is None:
            return
        if self._first_gap(again.run.states, theirs.states) is not None:
            raise InputError(f"the program gives other states {where} each time that it is run. {_RESTART}")
        raise InputError(f"{where}, the program and its recording part at {self._first_wrong_step(y, ours, theirs)}")

    def _states(self, y: Array) -> list[Array]:
        count = len(self._recording.results[0])
        levels = [Value(series, level) for series in self._steps.states for level in range(count)]
        values = self._evaluated(levels, y)
        return [np.array(values[start : start + count]) for start in range(0, len(values), count)]

    def _evaluated(self, values: Sequence[Value], y: Array) -> list[Array]:
        pairs = zip(self._steps.unknowns, self._program.unknowns, strict=True)
        return evaluated([Link({value: 1.0}) for value in values], {value: y[each.place] for value, each in pairs})

    def _agree(self, ours: Sequence[Array], theirs: Sequence[Array]) -> bool:
        for space, mine, other, first in zip(self._spaces, ours, theirs, self._recording.run.states, strict=True):
            fields = Fields.of_components(space)
            gaps, moves, sizes = (_norms(fields, each).max(axis=0) for each in (mine - other, other - first, other))
            if not np.all(gaps <= AGREED * moves + ROUNDING * sizes):
                return False
        return True

    def _first_gap(self, ours: Sequence[Array], theirs: Sequence[Array]) -> str | None:
        """The first state that is clearly off, in words."""
        for number, (space, mine, other) in enumerate(zip(self._spaces, ours, theirs, strict=True)):
            shares = _shares(space, mine, other) if mine.shape == other.shape else np.ones(1)
            if (shares > FAR).any():
                level = int(np.argmax(shares > FAR))
                return f"{self._result(number, level)} is {shares[level]:.2%} off"
        return None

    def _result(self, number: int, level: int) -> str:
        times = self._program.times
        state = f"state {number}" if self._recording.run.listed else "the state"
        return state if times is None else f"{state} at time {times[level]:g}"

    def _require_same_steps(self, y: Array, where: str) -> Recording:
        again = self._program.recorded_again(self._recording, y)
        if self._first_difference(self._recording, again) is None:
            return again
        # The first run may have set things up that later ones find ready.
        repeated = self._program.recorded_again(self._recording, self._recording.run.y)
        gap = self._first_gap(repeated.run.states, self._recording.run.states)
        if gap is not None:
            raise InputError(f"the program does not repeat itself: in a second run, {gap}. {_RESTART}")
        difference = self._first_difference(repeated, again)
        if difference is not None:
            raise InputError(f"{where}, the program and its recording part at {difference}")
        return again

    def _first_difference(self, one: Recording, other: Recording) -> str | None:
        """The first step that is another, or that is given other known values, in words."""
        twins: dict[Made, Made] = dict(zip(one.unknowns, other.unknowns, strict=True))
        for old, new in zip_longest(_with_recipes(one), _with_recipes(other)):
            if old is None or new is None:
                return f"{(old or new).place}, which only one of two runs takes. {_BRANCH}"
            if old.recipe.key != new.recipe.key:
                instead = "" if old.place == new.place else f", where the recording has {old.place}"
                return f"{new.place}{instead}. {_BRANCH}"
            for name, before, now in zip(_operand_names(new), old.operands, new.operands, strict=False):
                if not self._same(before, now, twins):
                    return f"{new.place}: {name} {_UNSEEN}. {_UNTAPED}"
            twins[old] = new
        for number, levels in enumerate(zip(one.results, other.results, strict=True)):
            for level, (before, now) in enumerate(zip(*levels, strict=True)):
                if not self._same(before, now, twins):
                    return f"{self._result(number, level)}: it {_UNSEEN}. {_UNTAPED}"
        return None

    def _same(self, before: Held, now: Held, twins: dict[Made, Made]) -> bool:
        for (old, old_entries), (new, new_entries) in zip(before, now, strict=True):
            if isinstance(old, Known) and isinstance(new, Known):
                if old.digest != new.digest and not self._are_close(old.values, new.values):
                    return False
            elif not isinstance(old, Made) or twins.get(old) is not new or old_entries != new_entries:
                return False
        return True

    def _are_close(self, old: Array, new: Array) -> bool:
        if self._comm.allreduce(old.shape != new.shape, MPI.LOR):
            return False
        extremes = np.array([each.max(initial=-np.inf) for each in (np.abs(new - old), old, -old)])
        self._comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        gap, highest, negated_lowest = extremes
        size = max(highest, negated_lowest)
        return bool(gap <= SAME * (highest + negated_lowest) + ROUNDING * size)

    def _first_wrong_step(self, y: Array, ours: Sequence[Array], theirs: Run) -> str:
        """The steps are the same, so one of them gives another value here than in the program."""
        steps = self._steps
        again = self._program.recorded_again(self._recording, y, keeps_values=True)
        pairs = list(zip(_with_recipes(self._recording), _with_recipes(again), strict=False))
        values = self._evaluated([steps.value(whole(old)) for old, _ in pairs], y)
        result = self._first_gap(ours, theirs.states)
        kept = [(new, value) for (_, new), value in zip(pairs, values, strict=True) if new.values is not None]
        gaps = [
            _shares(self._program.space(new.V), value[None], steps.whole_values(new.V, new.values)[None])[0]
            for new, value in kept
        ]
        clear = min(FAR, 0.1 * max(gaps, default=0.0))
        for (node, _), gap in zip(kept, gaps, strict=True):
            if gap > clear:
                return (
                    f"{node.place}: its value is {gap:.2%} off, and in the end {result}. If that is a solve, tighten "
                    "its tolerances, and see that it has one solution and keeps no matrix from other unknowns"
                )
        return f"a step that the tape does not have: {result}. {_UNTAPED}"

    def _of_what_is_carried_over(self, theirs: Run) -> list[str]:
        """Most of what a run leaves behind, such as a first guess, does not matter to the next."""
        names = sorted({name for each in self._comm.allgather(self._recording.store.carried_over) for name in each})
        if not names:
            return []
        with suppress(fd.ConvergenceError):
            second = self._program.run_again(self._recording, theirs.y, from_its_end=True)
            if self._first_gap(second.states, theirs.states) is None:
                return []
        return [
            "a second call of the program would go on from what the first left in one of these: "
            f"{', '.join(names[:6])}. Each of our runs starts from the values that they have now. {_RESTART}"
        ]


def _with_recipes(recording: Recording) -> list[Any]:
    return [node for node in recording.steps if node.recipe is not None]


def _operand_names(node: Made) -> Iterator[str]:
    assert node.recipe is not None
    symbols = node.recipe.symbols or [None] * len(node.inputs)
    for symbol in symbols:
        yield "what it is given" if symbol is None or isinstance(symbol, float) else name_of(symbol)
    yield "a Dirichlet value"


def _norms(fields: Fields, levels: Array) -> Array:
    """That of each field, with a row for each level."""
    return np.array([fields.norms(level) for level in levels])


def _shares(space: Space, ours: Array, theirs: Array) -> Array:
    """For each level, the largest share by which a sub-space is off, of the size that it has at any level."""
    blocks = Fields.of_blocks(space)
    sizes = np.maximum(_norms(blocks, ours), _norms(blocks, theirs)).max(axis=0)
    with np.errstate(invalid="ignore"):
        shares = _norms(blocks, ours - theirs) / np.where(sizes == 0, 1.0, sizes)
    return np.nan_to_num(shares, nan=np.inf).max(axis=1)
