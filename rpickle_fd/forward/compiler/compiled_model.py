"""The graph of one or more experiments, compiled from a snapshot of the user's objects."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from itertools import compress

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import no_annotations

from rpickle_fd.forward.equations.solver_options import SolverOptions
from rpickle_fd.forward.graph.checkpointing import SOLUTION_SHARE, CheckpointSchedule, schedule_within
from rpickle_fd.forward.graph.graph import ComputeGraph, Edge, Step, ValueId, ValueSequence, evaluate_edges
from rpickle_fd.forward.graph.memory import EquationSize, equation_size
from rpickle_fd.forward.graph.solution import ForwardSolution
from rpickle_fd.forward.spaces.fields import significant_difference
from rpickle_fd.forward.spaces.unknowns import Unknowns
from rpickle_fd.forward.timeline import Timeline, started_at
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError, WarningLog
from rpickle_fd.runtime.memory import allowed_bytes
from rpickle_fd.runtime.mpi.consistency import require_same
from .roles import FunctionRole, RoleTable
from .scope import ExperimentScope, ExperimentSpec, GraphExperiment
from .snapshot import Snapshot, temporary_values
from .subgraph import CompileContext, Subgraph


class CompiledModel:
    """The graph of some experiments, which nothing that the user does later changes. Every method is collective.

    Args:
        experiments: the experiments in the user's order.
        unknowns: the unknowns of all the experiments.
        overrides: solver parameters and a prefix that a call gives in place of the model's own.
        snapshot: the values of an earlier compilation to use again, or None to read the user's objects as they are.
    """

    @no_annotations
    def __init__(
        self,
        experiments: Sequence[ExperimentSpec],
        unknowns: Unknowns,
        overrides: SolverOptions,
        snapshot: Snapshot | None,
    ) -> None:
        self._comm = experiments[0].space.comm
        self._unknowns = unknowns
        self.overrides = overrides
        self.notes = WarningLog(self._comm)
        self.snapshot = snapshot or Snapshot(self._comm)
        for space in [*(unknown.space for unknown in unknowns), *(each.space for each in experiments)]:
            self.snapshot.watch(space.mesh)

        values = [ValueId(ValueSequence(unknown.space.size)) for unknown in unknowns]
        pairs = zip(unknowns, values, strict=True)
        roles = [FunctionRole.of_value(each.function, each.name, each.space, value) for each, value in pairs]
        members = []
        for number, each in enumerate(experiments):
            series = ValueSequence(each.space.size, partial(self._step, number))
            members.append(GraphExperiment(number=number, series=series, **vars(each)))
        _require_no_unknown_state(members, RoleTable(roles))
        self.subgraphs: list[Subgraph] = []
        for member in members:
            listed = [role for unknown in member.unknowns for role in roles if role.function is unknown.function]
            options = member.options.overridden(overrides.parameters, overrides.prefix)
            scope = ExperimentScope(member, members, roles, listed)
            context = CompileContext(scope, listed, options, self.snapshot, self.notes, tuple(self.subgraphs))
            self.subgraphs.append(member.subgraph(context))
        require_same(self._comm, self._shared_values())
        self.graph = ComputeGraph(values, [level for member in members for level in _state_levels(member)])
        for subgraph in self.subgraphs:
            subgraph.validate(self.graph)
        self.set_memory_limit(None, self._comm)

    def set_memory_limit(self, limit: float | None, comm: MPI.Comm) -> None:
        """Set the ``budget`` of a solution, from the user's ``limit`` or the memory of the ranks of ``comm``."""
        usual = min(subgraph.default_memory for subgraph in self.subgraphs)
        self.budget = SOLUTION_SHARE * allowed_bytes(comm, limit, "memory_limit", usual)
        self._schedule: CheckpointSchedule | None = None

    def solution(
        self, y: Array, guess: Array | ForwardSolution | None = None, source: Array | None = None, verify: bool = False
    ) -> ForwardSolution:
        """Solve the graph for ``y`` within the memory budget. See :class:`ForwardSolution` for the arguments."""
        if self._schedule is None:
            self._schedule = schedule_within(self.budget, self.graph, lambda: self.equation_sizes)
        return ForwardSolution(self.graph, y, guess, source, verify, self._schedule)

    @cached_property
    def equation_sizes(self) -> list[EquationSize]:
        """Return the sizes from which the memory of each equation is estimated."""
        return [equation_size(equation, self.graph) for subgraph in self.subgraphs for equation in subgraph.equations()]

    def state_at(self, number: int, y: Array, u: Array, time: float | None) -> Array:
        """Return the state of experiment ``number`` at ``time``, by default its last. A later time is a forecast."""
        return self._evaluate([self.subgraphs[number].state_at(time)], y, u)[0]

    @contextmanager
    def at_time(self, y: Array, u: Array, time: float | None) -> Iterator[list[Array]]:
        """Set the user's unknowns, states and time Constants to their values at ``time``, and yield each state.

        A Function that experiments share gets the value of the first that runs then, or else of the last to end. A
        Function that is a previous state, and also an unknown or a state, gets the previous state. A state that has not
        yet begun is NaN.
        """
        timelines = [subgraph.own.timeline for subgraph in self.subgraphs]
        started = list(compress(self.subgraphs, started_at(timelines, time)))
        by_precedence = sorted(started, key=lambda subgraph: _precedence(subgraph.own.timeline, time))
        time_dependents = [(each, *pair) for each in reversed(by_precedence) for pair in each.time_dependents(time)]
        edges = [subgraph.state_at(time) for subgraph in started]
        arrays = self._evaluate([*edges, *(held for *_, held in time_dependents if isinstance(held, Edge))], y, u)
        states = dict(zip(started, arrays, strict=False))
        previous = iter(arrays[len(edges) :])
        assignments = [
            (theirs, next(previous)[subgraph.own.space.held] if isinstance(held, Edge) else np.array([held]))
            for subgraph, theirs, held in time_dependents
        ]
        own = self._unknowns.assignments(y)
        own += [(subgraph.own.state, states[subgraph][subgraph.own.space.held]) for subgraph in reversed(by_precedence)]
        with temporary_values(own + assignments):
            yield [states[each] if each in states else np.full(each.own.space.size, np.nan) for each in self.subgraphs]

    def largest_difference(self, u: Array, solution: ForwardSolution) -> float:
        """Return the largest :func:`significant_difference` of ``u`` from ``solution`` over all states and levels."""
        error = solution.error()
        gaps = []
        for subgraph in self.subgraphs:
            for level in _state_levels(subgraph.own):
                place = self.graph.states.slices[level]
                states = u[place], solution.u[place]
                gaps.append(significant_difference(subgraph.own.space, states[0] - states[1], states, error[place]))
        return max(gaps)

    def require_same_on(self, ensemble: fd.Ensemble) -> None:
        """Refuse a model that differs between the members of ``ensemble``.

        Fields may differ by rounding, as they do between kinds of processor. A partitioner may also split the members'
        meshes differently, which is allowed for nodal states, since only those keep their order.
        """
        of_meshes = self.snapshot.field_statistics(of_coordinates=True)
        mine = np.vstack([of_meshes, self.snapshot.field_statistics()])
        first = ensemble.ensemble_comm.bcast(mine)
        alike = np.abs(mine - first) <= 1e-9 * first[:, :1] if first.shape == mine.shape else np.zeros(mine.shape, bool)
        is_split_otherwise = ensemble.comm.size > 1 and not alike[: len(of_meshes), -1].all()
        compared = alike[:, :-1] if is_split_otherwise else alike
        fields = {"meshes or coefficients": first if compared.all() else mine}
        require_same(ensemble.global_comm, self._shared_values() | fields)
        is_nodal = all(subgraph.own.space.nodal for subgraph in self.subgraphs)
        if ensemble.global_comm.allreduce(is_split_otherwise and not is_nodal, MPI.LOR):
            raise InputError(
                "the members' meshes are split differently, and the order of this state's values depends on the split: "
                'make the mesh with distribution_parameters={"partitioner_type": "simple"}'
            )

    def _step(self, number: int, level: int) -> Step:
        return self.subgraphs[number].step(level)

    def _evaluate(self, edges: list[Edge], y: Array, u: Array) -> list[Array]:
        """Return what the ``edges`` read, running any steps whose values are not in ``y`` or ``u``."""
        known = self.graph.split(y, u)
        if any(value not in known for edge in edges for value in edge.terms):
            self.snapshot.require_unmoved_mesh()
        return evaluate_edges(edges, known)

    def _shared_values(self) -> dict[str, object]:
        """Return the values that every rank must have read alike, by the names that a message uses."""
        timelines = [subgraph.own.timeline for subgraph in self.subgraphs]
        shared: dict[str, object] = {
            "Constants": self.snapshot.numbers(),
            "derivatives": [subgraph.derivatives for subgraph in self.subgraphs],
            "times": [None if each is None else each.times.tolist() for each in timelines],
        }
        for number, subgraph in enumerate(self.subgraphs):
            which = f" of experiment {number}" if len(self.subgraphs) > 1 else ""
            shared |= {name + which: value for name, value in subgraph.shared_values().items()}
        return shared


def _precedence(timeline: Timeline | None, time: float | None) -> float:
    """Return a sort key that puts first the experiments that run at ``time``, and then those that ended latest."""
    if timeline is None or (time is not None and not timeline.is_past(time)):
        return -np.inf
    return -float(timeline.times[-1])


def _state_levels(member: GraphExperiment) -> list[ValueId]:
    """Return the graph's value for each time level of an experiment's state."""
    count = 1 if member.timeline is None else len(member.timeline.times)
    return [ValueId(member.series, level) for level in range(count)]


def _require_no_unknown_state(members: Sequence[GraphExperiment], unknowns: RoleTable) -> None:
    """Refuse a state that is also listed as an unknown."""
    for member in members:
        if unknowns.has_role(member.state):
            raise InputError(
                f"{member.name} is also listed as an unknown: leave it out of the list, as a form may simply use it"
            )
