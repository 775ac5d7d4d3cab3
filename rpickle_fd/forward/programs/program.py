"""Runs the user's function, plainly or on a tape of our own, and leaves their tape and their inputs as they were."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress, islice
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import pyadjoint
from mpi4py import MPI
from pyadjoint import no_annotations

from rpickle_fd.forward.compiler.snapshot import holding
from rpickle_fd.forward.spaces.space import Space, owned_values, space_of
from rpickle_fd.forward.spaces.unknowns import Unknowns
from rpickle_fd.runtime.arrays import Array, stream
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.internals.pyadjoint_internals import set_aside, taping_linear_algebra, working_on
from .nodes import Held, Known, Made, needed_for, whole
from .recorder import Recorder, line_of_error
from .storage import Store
from .symbol_table import Ledger

#: Is called with each result of a run.
Note: TypeAlias = Callable[[list[fd.Function]], None]

_NOT_TAPEABLE = (
    "the program runs, but pyadjoint cannot tape its call{} ({}). It has no limiter, PointEvaluator or interpolation "
    "on a subset: use a VertexOnlyMesh or assign. Put what the state does not depend on, such as output, under "
    "pyadjoint.stop_annotating()"
)


@dataclass(frozen=True, eq=False)
class Run:
    """What a program gave for the unknowns ``y``.

    Attributes:
        states: the values of each state, with a row for each time.
        functions: those of its last result, which was a list if it is ``listed``.
    """

    y: Array
    states: list[Array]
    functions: list[fd.Function]
    listed: bool
    times: Array | None

    def result_name(self, number: int, level: int) -> str:
        state = f"state {number}" if self.listed else "the state"
        return state if self.times is None else f"{state} at time {self.times[level]:g}"


@dataclass(frozen=True, eq=False)
class Recording:
    """A ``run``, with the steps from the ``unknowns`` to its ``results``: what each state held at each time."""

    run: Run
    unknowns: list[Made]
    results: list[list[Held]]
    store: Store
    #: The user's objects that a run has been seen to leave alone.
    steady_objects: set[Any] = field(default_factory=set)

    @cached_property
    def steps(self) -> list[Made]:
        """Those on which a result depends, after the unknowns on which one does."""
        return needed_for(held for state in self.results for held in state)

    @cached_property
    def operations(self) -> list[Any]:
        """The :attr:`steps` without the unknowns."""
        return [node for node in self.steps if node.recipe is not None]

    @cached_property
    def digest(self) -> bytes:
        """Equal for two recordings that have the same steps and the same known values."""
        numbers = {node: number for number, node in enumerate(self.steps)}

        def spelled(helds: Iterable[Held]) -> list[Any]:
            pieces = [piece for held in helds for piece in held]
            return [(node.digest if isinstance(node, Known) else numbers[node], entries) for node, entries in pieces]

        steps = [(node.recipe and node.recipe.key, spelled(node.operands)) for node in self.steps]
        return hashlib.sha1(repr([steps, *map(spelled, self.results)]).encode()).digest()

    def has_changed(self, overwritten_too: bool) -> bool:
        return self.store.has_changed(overwritten_too)

    def disagrees(self, other: "Recording") -> bool:
        return self.store.disagrees(other.store)


class Program:
    """``function`` takes the user's own ``unknowns``. It gives one result, or one for each of ``times``. Collective.

    ``tapes`` are the user's beside the working one.
    """

    def __init__(
        self, function: Callable[[Any], Any], unknowns: Unknowns, times: Array | None, tapes: Iterable[pyadjoint.Tape]
    ) -> None:
        self.unknowns = unknowns
        self.times = times
        self._function = function
        self._tapes = list(tapes)
        self._spaces: dict[Any, Space] = {}
        #: The latest recording for the unknowns as the user left them.
        self.latest: Recording | None = None
        #: The digests of the recordings that have passed their first check.
        self.checked: set[bytes] = set()
        #: It runs for unknowns that have moved by this share of their size.
        self.slight_move = 0.001

    @no_annotations
    def space(self, V: Any) -> Space:
        """That for the Functions in ``V``, or with None for a number."""
        if V is None:
            V = fd.FunctionSpace(self.unknowns.items[0].space.mesh, "R", 0)
        if V not in self._spaces:
            self._spaces[V] = space_of(fd.Function(V if V.component is None else V.collapse()))
        return self._spaces[V]

    @no_annotations
    def read(self) -> Recording:
        """Record it with the user's objects as they are now."""
        y = np.concatenate([unknown.space.gather(unknown.function) for unknown in self.unknowns])
        with nullcontext() if self.latest is None else self.latest.store.preserved():
            recording = self._recorded(y, keeps_values=False)
        recording.store.settle()
        self.latest = recording
        return recording

    @no_annotations
    def recorded_again(self, like: Recording, y: Array, keeps_values: bool = False) -> Recording:
        """For other unknowns, with the rest as it was for the recording ``like``."""
        with like.store.preserved():
            like.store.rewind()
            return self._recorded(y, keeps_values)

    @no_annotations
    def run_again(self, like: Recording, y: Array, from_its_end: bool = False, note: Note = lambda _: None) -> Run:
        """The same with no tape. ``from_its_end`` is as a second call of the user's own would start."""
        with like.store.preserved():
            like.store.rewind(from_its_end)
            with holding(self.unknowns.assignments(y)), self._on(pyadjoint.Tape(), annotating=False):
                return self._run(y, note)

    def moved(self, y: Array, share: float, way: str = "second") -> Array:
        """By about this ``share`` of each unknown's size. Upward, so that what must be positive stays so."""
        y = y.copy()
        for number, unknown in enumerate(self.unknowns):
            size = np.abs(y[unknown.place]).max() or 1.0
            y[unknown.place] += share * size * stream(0, way, number).uniform(0.5, 1.0, unknown.space.size)
        return y

    @no_annotations
    def changed(self, objects: Sequence[Any], by_running: bool) -> list[Any]:
        """Those of the user's ``objects`` that hold something else at one of its results, or for other unknowns.

        The tape shows most. What is written beside it, such as output, is found only ``by_running`` the program.
        """
        recording = self.latest
        assert recording is not None
        on_tape = [each for each in objects if recording.store.varies(each)]
        untried = [each for each in objects if each not in recording.steady_objects]
        if on_tape or not untried or not by_running:
            return on_tape
        before = [(each, owned_values(each)) for each in untried]
        flags = np.zeros(len(untried), dtype=bool)

        def note(functions: list[fd.Function]) -> None:
            flags[:] |= [owned_values(each).tobytes() != values.tobytes() for each, values in before]

        # The user may since have made the program longer, as for a forecast. Its first results still tell.
        with holding(before), suppress(InputError):
            self.run_again(recording, self.moved(recording.run.y, self.slight_move, "third"), note=note)
        self.unknowns.items[0].space.comm.Allreduce(MPI.IN_PLACE, flags, MPI.LOR)
        recording.steady_objects.update(compress(untried, ~flags))
        return list(compress(untried, flags))

    def _recorded(self, y: Array, keeps_values: bool) -> Recording:
        ledger = Ledger(keeps_values)
        recorder = Recorder(ledger, self.space)
        results: list[list[Held]] = []
        recorder.when = self._on_the_way_to(0)

        def note(functions: list[fd.Function]) -> None:
            recorder.catch_up()
            results.append([ledger.read(function) for function in functions])
            ledger.store.mark_result()
            recorder.when = self._on_the_way_to(len(results))

        with holding(self.unknowns.assignments(y)):
            unknowns = [ledger.new(unknown.space.V, None, ()) for unknown in self.unknowns]
            for unknown, node in zip(self.unknowns, unknowns, strict=True):
                ledger.write(unknown.function, whole(node))
            try:
                with self._on(recorder, annotating=True), taping_linear_algebra():
                    run = self._run(y, note)
            except (NotImplementedError, AttributeError, TypeError, RuntimeError) as error:
                ledger.store.undo()
                with self._on(pyadjoint.Tape(), annotating=False):
                    self._run(y, lambda functions: None)  # This raises the error if it is the program's own.
                raise InputError(_NOT_TAPEABLE.format(line_of_error(error), error)) from error
            finally:
                ledger.store.undo()
        return Recording(run, unknowns, [list(state) for state in zip(*results, strict=True)], ledger.store)

    def _run(self, y: Array, note: Note) -> Run:
        count = 1 if self.times is None else len(self.times)
        states: list[Array] = []
        level = -1
        for level, result in enumerate(islice(self._results(), count + 1)):
            if level == count:
                break
            with no_annotations:
                functions = _functions_in(result)
                spaces = [self.space(function.function_space()) for function in functions]
                states = states or [np.empty((count, space.size)) for space in spaces]
                if [space.size for space in spaces] != [state.shape[1] for state in states]:
                    raise InputError("the program must yield Functions in the same spaces at every time")
                for state, space, function in zip(states, spaces, functions, strict=True):
                    state[level] = space.gather(function)
                note(functions)
        if level + 1 != count:
            given = f"more than {count}" if level == count else level + 1
            raise InputError(
                f"the program yields {given} states for {count} times. It must yield one for each, whatever the "
                "unknowns are; if the times include the start, yield the initial state too"
            )
        return Run(y, states, functions, isinstance(result, list | tuple), self.times)

    def _results(self) -> Iterator[Any]:
        returned = self._function(self.unknowns.as_given([unknown.function for unknown in self.unknowns]))
        yields = isinstance(returned, Iterator)
        if yields and self.times is None:
            raise InputError("the program yields its states, so the Simulation needs their times=")
        if not yields and self.times is not None:
            raise InputError("with times=, the program must yield the state at each of them, and not return it")
        return returned if yields else iter([returned])

    def _on_the_way_to(self, level: int) -> str:
        return "" if self.times is None or level >= len(self.times) else f", on the way to time {self.times[level]:g}"

    @contextmanager
    def _on(self, tape: pyadjoint.Tape, annotating: bool) -> Iterator[None]:
        theirs = [pyadjoint.get_working_tape(), *self._tapes]
        with set_aside(theirs, [unknown.function for unknown in self.unknowns]), working_on(tape, annotating):
            yield


def _functions_in(result: Any) -> list[fd.Function]:
    functions = list(result) if isinstance(result, list | tuple) else [result]
    wrong = [each for each in functions if not isinstance(each, fd.Function)] if functions else [result]
    if wrong:
        raise InputError(
            f"the program must give a Function or a list of them, not {type(wrong[0]).__name__}. Give the state "
            "itself, and say what is measured of it with Observations or an Integral"
        )
    return functions
