"""Any Firedrake program, given as a function of the unknowns."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
from numpy.typing import ArrayLike
from petsctools import flatten_parameters
from pyadjoint import no_annotations

from rpickle_fd.forward.compiler.scope import ExperimentSpec
from rpickle_fd.forward.compiler.snapshot import Snapshot
from rpickle_fd.forward.equations.solver_options import SolverOptions
from rpickle_fd.forward.forms.expressions import contains_function
from rpickle_fd.forward.programs.program import Program, Recording
from rpickle_fd.forward.programs.replay import TapeReplay
from rpickle_fd.forward.programs.subgraph import FirstProgramSubgraph, ProgramSubgraph
from rpickle_fd.forward.spaces.fields import significant_difference
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.forward.spaces.unknowns import Unknowns
from rpickle_fd.forward.timeline import Timeline
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from .base import ForwardModel, StateLayout, concatenate_layouts
from .validation import checked_times

#: A sample keeps the states of as many times as have this many values together, unless the user says which.
KEPT_VALUES = 1_000_000


class Simulation(ForwardModel):
    """A program that computes the state from the unknowns, with any solvers and libraries that pyadjoint can tape.

    The program is recorded for the values that the unknowns have, and is then differentiated as a form is. Plain runs
    of it check that recording, at a second value of the unknowns and at the MAP.

    Args:
        function: takes ``parameter`` and returns the state, a Function; or yields it at each of ``times``. A list of
            Functions is several states. It may also be a ``ReducedFunctional`` whose output is a Function, and whose
            controls are the unknowns.
        parameter: the unknown Function, or a list of them, as for :class:`Model`.
        times: the times of the yielded states, rising, evenly or not. The state is linear between them.
        keep: the ``times`` whose state the posterior keeps for each sample, beside the last. It solves again for the
            others. By default it keeps all, or an even choice of them if they are large.
        solver_parameters: options for the solves in place of the program's own. ``{}`` chooses a factorization.

    Attributes:
        state: the Function that the program gave, or the list. It stands for the state in measured expressions.

    Raises:
        InputError: if the program cannot be taped, does not depend on an unknown, or differs from its recording.
        SolveError: if the program fails for every slight change of the unknowns.

    Example:
        >>> import firedrake as fd
        >>> import rpickle_fd as rp
        >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        >>> def run(y):
        ...     u, v = fd.Function(V), fd.TestFunction(V)
        ...     fd.solve((fd.exp(y) * u.dx(0) * v.dx(0) - v) * fd.dx == 0, u, fd.DirichletBC(V, 0.0, 1))
        ...     return u
        >>> y = fd.Function(V)
        >>> model = rp.Simulation(run, y)
        >>> model.solve(model.parameter_space.gather(y)).shape
        (9,)
    """

    @no_annotations
    def __init__(
        self,
        function: Any,
        parameter: Any = None,
        times: ArrayLike | None = None,
        *,
        keep: ArrayLike | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
    ) -> None:
        replay = TapeReplay(function) if isinstance(function, pyadjoint.ReducedFunctional) else None
        if replay is not None and (parameter is not None or times is not None):
            raise InputError("a ReducedFunctional has its own controls and one output: leave out parameter and times")
        if not callable(function) or isinstance(function, fd.Form | fd.Function):
            raise InputError(f"a Simulation needs a Python function of the unknowns, not {type(function).__name__}")
        self.parameter = parameter if replay is None else replay.parameter
        self.times = None if times is None else checked_times(times, 1, "those of the states that are yielded")
        self._function = replay or function
        self._tapes = [] if replay is None else [replay.tape]
        self._keep = keep
        parameters = None if solver_parameters is None else flatten_parameters(dict(solver_parameters))
        self._options = SolverOptions(parameters)
        self._build_layout()
        recording = self._program.latest
        assert recording is not None
        if replay is not None:
            self._require_reproduced(replay, recording)
        snapshot = Snapshot(self.comm)
        snapshot.recordings[self._program] = recording
        self._compile_first(snapshot)

    @property
    def state_space(self) -> Any:
        """The order of the state's values, with ``points``, ``function`` and ``gather``; or a list of these."""
        return self._as_given([state.space for state in self.states])

    def solve(self, y: Array) -> Any:
        """Run the recorded program for one value of the unknowns.

        Args:
            y: the values of the unknowns, in the order of ``parameter_space``.

        Returns:
            The values of the state, with a row for each of ``times`` if there are any; or a list with each state's.

        Raises:
            InputError: if ``y`` has the wrong shape, or differs between ranks.
            SolveError: if a solve fails.
        """
        u = self.solution(y).u
        shape = (-1,) if self.times is None else (len(self.times), -1)
        return self._as_given([u[state.place].reshape(shape) for state in self.states])

    @property
    def _experiments(self) -> Sequence[ExperimentSpec]:
        return self._outputs

    def _build_layout(self) -> None:
        """Record the program, and lay out the states that it gives."""
        self.unknowns = Unknowns(self.parameter)
        if not self.unknowns.size:
            raise InputError("the list of unknowns is empty")
        self._program = Program(self._function, self.unknowns, self.times, self._tapes)
        meshes = Snapshot(self.unknowns.items[0].space.comm)
        for unknown in self.unknowns:
            meshes.watch(unknown.space.mesh)
        recording = self._program.record()
        if meshes.mesh_has_moved():
            raise InputError("the program moves the mesh, which is not supported: write its equations on a fixed one")
        self.lists_states = recording.run.listed
        self._outputs: list[ExperimentSpec] = []
        for function in recording.run.functions:
            self._outputs.append(self._output(function))
        self.state = self._as_given([output.state for output in self._outputs])
        states = [StateLayout(output.space, slice(0), self.times, output.state) for output in self._outputs]
        kept = _kept_levels(self.times, self._keep, sum(state.space.size for state in states))
        self.states = [replace(state, kept=kept) for state in concatenate_layouts(states)]

    def _output(self, function: fd.Function) -> ExperimentSpec:
        """Return the experiment for the program's next state, which it gave as ``function``.

        A Function that is also an unknown or an earlier state stands for that in formulas, so this state gets a new
        one.
        """
        space = self._program.space(function.function_space())
        space = Space(space.V) if space.scalar else space  # As a state, a number is a field with one value.
        taken = [*(unknown.function for unknown in self.unknowns), *(output.state for output in self._outputs)]
        is_taken = any(contains_function(function, each) or contains_function(each, function) for each in taken)
        state = fd.Function(space.V) if is_taken else function
        timeline = None if self.times is None else Timeline(self.times)
        previous = None if timeline is None else fd.Function(space.V)  # Evolutions ask for it, but no formula has it.
        program = self._program
        kind = ProgramSubgraph if self._outputs else FirstProgramSubgraph
        subgraph = partial(kind, program=program, number=len(self._outputs))
        return ExperimentSpec(
            self.unknowns,
            state,
            space,
            self._options,
            subgraph,
            timeline,
            previous,
            changed_objects=program.changed_objects,
        )

    def _require_reproduced(self, replay: TapeReplay, recording: Recording) -> None:
        """Refuse a ``ReducedFunctional`` whose replay does not give the output that is on its tape."""
        controls, output = replay.on_tape()
        y = np.concatenate([each.space.gather(control) for each, control in zip(self.unknowns, controls, strict=True)])
        space = self.states[0].space
        taped = space.gather(output)
        replayed = self._program.run_again(recording, y).states[0][0]
        gap = significant_difference(space, replayed - taped, [replayed, taped], 0 * taped)
        if gap:
            raise InputError(
                f"a replay of the ReducedFunctional ends {gap:.1%} from its own output. Its tape misses a Constant "
                "that changes, or a condition that depends on an earlier step: use Simulation(function, parameter)"
            )

    def _as_given(self, items: list[Any]) -> Any:
        """Return ``items`` if the program gives a list of states, and else the only item."""
        return items if self.lists_states else items[0]


def _kept_levels(times: Array | None, keep: ArrayLike | None, size: int) -> Array | None:
    """Return the numbers of the ``times`` whose state of this ``size`` a sample keeps, or None for all."""
    if times is None:
        if keep is not None:
            raise InputError("keep is for a program that yields its states at times")
        return None
    timeline = Timeline(times)
    if keep is None:
        levels = np.linspace(timeline.last, 0, min(max(KEPT_VALUES // size, 1), len(times))).round().tolist()
    else:
        try:
            wanted = np.ravel(np.array(keep, dtype=float)).tolist()
        except (TypeError, ValueError):
            raise InputError(f"keep must list some of the Simulation's own times, not {keep!r}") from None
        shares = [timeline.level_weights(time) for time in wanted]
        if any(len(each) > 1 or max(each) > timeline.last for each in shares):
            raise InputError("keep must list some of the Simulation's own times")
        levels = [timeline.last, *map(max, shares)]
    kept = np.unique(levels).astype(int)
    return None if len(kept) == len(times) else kept
