"""Runs the user's function, plainly or on a private tape, and leaves their tape and their inputs as they were."""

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

from rpickle_fd.forward.compiler.snapshot import temporary_values
from rpickle_fd.forward.spaces.space import Space, owned_values, space_of
from rpickle_fd.forward.spaces.unknowns import Unknowns
from rpickle_fd.runtime.arrays import Array, random_stream
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.internals.pyadjoint_internals import detached_from_tapes, taping_linear_algebra, working_on
from .nodes import Binding, ConstantNode, OpNode, ancestors, binding_of
from .recorder import Recorder, line_of_error
from .storage import StorageTracker
from .symbol_table import SymbolTable

#: A function that is called with each result of a run.
ResultCallback: TypeAlias = Callable[[list[fd.Function]], None]

_NOT_TAPEABLE = (
    "the program runs, but pyadjoint cannot tape its call{} ({}). It has no limiter, PointEvaluator or interpolation "
    "on a subset: use a VertexOnlyMesh or assign. Put what the state does not depend on, such as output, under "
    "pyadjoint.stop_annotating()"
)


@dataclass(frozen=True, eq=False)
class ProgramRun:
    """What a program gave for the unknowns ``y``.

    Attributes:
        states: the values of each state, with a row for each time.
        functions: the Functions of its last result.
        listed: whether that result was a list.
    """

    y: Array
    states: list[Array]
    functions: list[fd.Function]
    listed: bool
    times: Array | None

    def result_name(self, number: int, level: int) -> str:
        """Return the words that name state ``number`` at time ``level`` in a message."""
        state = f"state {number}" if self.listed else "the state"
        return state if self.times is None else f"{state} at time {self.times[level]:g}"


@dataclass(frozen=True, eq=False)
class Recording:
    """A ``run``, with the nodes from the ``unknowns`` to the ``results``: the binding of each state at each time."""

    run: ProgramRun
    unknowns: list[OpNode]
    results: list[list[Binding]]
    store: StorageTracker
    #: The user's objects that a run has been seen to leave alone.
    unchanged_objects: set[Any] = field(default_factory=set)

    @cached_property
    def steps(self) -> list[OpNode]:
        """Return the nodes on which a result depends, in the order of the run, which starts with unknowns."""
        return ancestors(binding for state in self.results for binding in state)

    @cached_property
    def operations(self) -> list[Any]:
        """Return the :attr:`steps` without the unknowns."""
        return [node for node in self.steps if node.spec is not None]

    @cached_property
    def digest(self) -> bytes:
        """Return a hash that is equal for two recordings with the same steps and the same known values."""
        numbers = {node: number for number, node in enumerate(self.steps)}

        def serialize(bindings: Iterable[Binding]) -> list[Any]:
            pieces = [piece for binding in bindings for piece in binding]
            return [(node.digest if isinstance(node, ConstantNode) else numbers[node], span) for node, span in pieces]

        steps = [(node.spec and node.spec.key, serialize(node.operands)) for node in self.steps]
        return hashlib.sha1(repr([steps, *map(serialize, self.results)]).encode()).digest()

    def has_changed(self, overwritten_too: bool) -> bool:
        return self.store.has_changed(overwritten_too)

    def disagrees(self, other: "Recording") -> bool:
        return self.store.disagrees(other.store)


@dataclass(eq=False)
class Program:
    """The user's function, which can be run and recorded. Every method is collective.

    Args:
        function: takes the user's own Functions for the ``unknowns``.
        times: the time of each result that it yields, or None if it returns one.
        tapes: the user's tapes beside the working one, which must not be disturbed.
    """

    function: Callable[[Any], Any]
    unknowns: Unknowns
    times: Array | None
    tapes: Sequence[pyadjoint.Tape]
    #: The latest recording for the unknowns as the user left them.
    latest: Recording | None = None
    #: The digests of the recordings that have passed their first check.
    checked: set[bytes] = field(default_factory=set)
    #: The program is known to run for unknowns that have moved by this fraction of their size.
    safe_perturbation: float = 0.001
    _spaces: dict[Any, Space] = field(default_factory=dict)

    @no_annotations
    def space(self, V: Any) -> Space:
        """Return the cached Space for Functions in ``V``, or with None for a number."""
        if V is None:
            V = fd.FunctionSpace(self.unknowns.items[0].space.mesh, "R", 0)
        if V not in self._spaces:
            self._spaces[V] = space_of(fd.Function(V if V.component is None else V.collapse()))
        return self._spaces[V]

    @no_annotations
    def record(self) -> Recording:
        """Record the program with the user's objects as they are, and keep that recording as the ``latest``."""
        y = np.concatenate([unknown.space.gather(unknown.function) for unknown in self.unknowns])
        with nullcontext() if self.latest is None else self.latest.store.preserved():
            recording = self._record(y, keeps_values=False)
        recording.store.mark_baseline()
        self.latest = recording
        return recording

    @no_annotations
    def record_again(self, like: Recording, y: Array, keeps_values: bool = False) -> Recording:
        """Record the program for the unknowns ``y``, with everything else as it was for the recording ``like``."""
        with like.store.preserved():
            like.store.rewind()
            return self._record(y, keeps_values)

    @no_annotations
    def run_again(
        self, like: Recording, y: Array, from_its_end: bool = False, on_result: ResultCallback = lambda _: None
    ) -> ProgramRun:
        """Run the program untaped for ``y``, with everything else as it was for the recording ``like``.

        With ``from_its_end``, the user's objects are as that run left them, as in a second call of their own.
        """
        with like.store.preserved():
            like.store.rewind(from_its_end)
            with temporary_values(self.unknowns.assignments(y)), self._working_on(pyadjoint.Tape(), annotating=False):
                return self._run(y, on_result)

    def perturbed(self, y: Array, share: float, way: str = "second") -> Array:
        """Return ``y`` with each unknown moved by about the fraction ``share`` of its size.

        The move is upward, so that what must be positive stays so. ``way`` names the random stream.
        """
        y = y.copy()
        for number, unknown in enumerate(self.unknowns):
            size = np.abs(y[unknown.place]).max() or 1.0
            y[unknown.place] += share * size * random_stream(0, way, number).uniform(0.5, 1.0, unknown.space.size)
        return y

    @no_annotations
    def changed_objects(self, objects: Sequence[Any], by_running: bool) -> list[Any]:
        """Return the user's ``objects`` that hold something else at one of the results, or for other unknowns.

        The tape shows most of them. What is written off the tape, such as output, is found only ``by_running``.
        """
        recording = self.latest
        assert recording is not None
        on_tape = [each for each in objects if recording.store.varies(each)]
        untried = [each for each in objects if each not in recording.unchanged_objects]
        if on_tape or not untried or not by_running:
            return on_tape
        before = [(each, owned_values(each)) for each in untried]
        flags = np.zeros(len(untried), dtype=bool)

        def on_result(functions: list[fd.Function]) -> None:
            flags[:] |= [owned_values(each).tobytes() != values.tobytes() for each, values in before]

        # The user may since have made the program longer, as for a forecast. Its first results still tell.
        with temporary_values(before), suppress(InputError):
            y = self.perturbed(recording.run.y, self.safe_perturbation, "third")
            self.run_again(recording, y, on_result=on_result)
        self.unknowns.items[0].space.comm.Allreduce(MPI.IN_PLACE, flags, MPI.LOR)
        recording.unchanged_objects.update(compress(untried, ~flags))
        return list(compress(untried, flags))

    def _record(self, y: Array, keeps_values: bool) -> Recording:
        """Run the program on a :class:`Recorder`, and undo what it changed.

        With ``keeps_values``, each node has the value that the program computed for it.
        """
        table = SymbolTable(keeps_values)
        recorder = Recorder(table, self.space)
        results: list[list[Binding]] = []
        recorder.when = self._time_phrase(0)

        def on_result(functions: list[fd.Function]) -> None:
            recorder.flush()
            results.append([table.read(function) for function in functions])
            table.store.mark_result()
            recorder.when = self._time_phrase(len(results))

        with temporary_values(self.unknowns.assignments(y)):
            unknowns = [table.new_node(unknown.space.V, None, ()) for unknown in self.unknowns]
            for unknown, node in zip(self.unknowns, unknowns, strict=True):
                table.write(unknown.function, binding_of(node))
            try:
                with self._working_on(recorder, annotating=True), taping_linear_algebra():
                    run = self._run(y, on_result)
            except (NotImplementedError, AttributeError, TypeError, RuntimeError) as error:
                table.store.undo()
                with self._working_on(pyadjoint.Tape(), annotating=False):
                    self._run(y, lambda functions: None)  # This raises the error if it is the program's own.
                raise InputError(_NOT_TAPEABLE.format(line_of_error(error), error)) from error
            finally:
                table.store.undo()
        return Recording(run, unknowns, [list(state) for state in zip(*results, strict=True)], table.store)

    def _run(self, y: Array, on_result: ResultCallback) -> ProgramRun:
        """Call the program, check each result and pass it to ``on_result``, and return all their values."""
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
                on_result(functions)
        if level + 1 != count:
            given = f"more than {count}" if level == count else level + 1
            raise InputError(
                f"the program yields {given} states for {count} times. It must yield one for each, whatever the "
                "unknowns are; if the times include the start, yield the initial state too"
            )
        return ProgramRun(y, states, functions, isinstance(result, list | tuple), self.times)

    def _results(self) -> Iterator[Any]:
        """Call the program, and return an iterator over its results."""
        returned = self.function(self.unknowns.as_given([unknown.function for unknown in self.unknowns]))
        yields = isinstance(returned, Iterator)
        if yields and self.times is None:
            raise InputError("the program yields its states, so the Simulation needs their times=")
        if not yields and self.times is not None:
            raise InputError("with times=, the program must yield the state at each of them, and not return it")
        return returned if yields else iter([returned])

    def _time_phrase(self, level: int) -> str:
        """Return the words that say, in a message, which result the program is working toward."""
        return "" if self.times is None or level >= len(self.times) else f", on the way to time {self.times[level]:g}"

    @contextmanager
    def _working_on(self, tape: pyadjoint.Tape, annotating: bool) -> Iterator[None]:
        """Make ``tape`` the working one for a while, with the user's tapes protected from it."""
        theirs = [pyadjoint.get_working_tape(), *self.tapes]
        with detached_from_tapes(theirs, [unknown.function for unknown in self.unknowns]), working_on(tape, annotating):
            yield


def _functions_in(result: Any) -> list[fd.Function]:
    """Return a program's ``result`` as a list of Functions, or refuse it."""
    functions = list(result) if isinstance(result, list | tuple) else [result]
    wrong = [each for each in functions if not isinstance(each, fd.Function)] if functions else [result]
    if wrong:
        raise InputError(
            f"the program must give a Function or a list of them, not {type(wrong[0]).__name__}. Give the state "
            "itself, and say what is measured of it with Observations or an Integral"
        )
    return functions
