"""One moment of reading: the chain that some experiments describe, with the user's objects as they then were."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from itertools import compress

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import no_annotations

from rpickle_fd.forward.graph.checkpointing import SOLUTION_SHARE, Keeping, keeping_within
from rpickle_fd.forward.graph.graph import Chain, Link, Series, Step, Value, evaluated
from rpickle_fd.forward.graph.memory import EquationSize, footprint_of
from rpickle_fd.forward.graph.solution import ForwardSolution
from rpickle_fd.forward.solver_options import SolverOptions
from rpickle_fd.forward.spaces.fields import clear_gap
from rpickle_fd.forward.spaces.unknowns import Unknowns
from rpickle_fd.forward.timeline import Timeline, begun
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError, Notes
from rpickle_fd.runtime.memory import allowed_bytes
from rpickle_fd.runtime.mpi.consistency import require_same
from .roles import Role, Roles
from .scope import Description, Member, Scope
from .snapshot import Snapshot, holding
from .subgraph import Context, Track


class Reading:
    """Nothing that the user does later changes it. Every method is collective.

    With the ``snapshot`` of an earlier reading, it reads the objects as they were then.
    """

    @no_annotations
    def __init__(
        self,
        experiments: Sequence[Description],
        unknowns: Unknowns,
        overrides: SolverOptions,
        snapshot: Snapshot | None,
    ) -> None:
        self._comm = experiments[0].space.comm
        self._unknowns = unknowns
        self.overrides = overrides
        self.notes = Notes(self._comm)
        self.snapshot = snapshot or Snapshot(self._comm)
        for space in [*(unknown.space for unknown in unknowns), *(each.space for each in experiments)]:
            self.snapshot.watch(space.mesh)

        values = [Value(Series(unknown.space.size)) for unknown in unknowns]
        roles = [Role.of_value(u.function, u.name, u.space, value) for u, value in zip(unknowns, values, strict=True)]
        members = [
            Member(number=number, series=Series(each.space.size, partial(self._step, number)), **vars(each))
            for number, each in enumerate(experiments)
        ]
        _require_no_unknown_state(members, Roles(roles))
        self.tracks: list[Track] = []
        for member in members:
            listed = [role for unknown in member.unknowns for role in roles if role.function is unknown.function]
            options = member.options.overridden(overrides.parameters, overrides.prefix)
            scope = Scope(member, members, roles, listed)
            context = Context(scope, listed, options, self.snapshot, self.notes, tuple(self.tracks))
            self.tracks.append(member.track(context))
        require_same(self._comm, self._shared_values())
        self.chain = Chain(values, [level for member in members for level in _levels(member)])
        for track in self.tracks:
            track.inspect(self.chain)
        self.fit_into(None, self._comm)

    def fit_into(self, limit: float | None, comm: MPI.Comm) -> None:
        """Set the ``budget`` of a solution, from the user's ``limit`` or from the memory of the ranks of ``comm``."""
        usual = min(track.usual_memory for track in self.tracks)
        self.budget = SOLUTION_SHARE * allowed_bytes(comm, limit, "memory_limit", usual)
        self._keeping: Keeping | None = None

    def solution(
        self, y: Array, guess: Array | ForwardSolution | None = None, source: Array | None = None, judged: bool = False
    ) -> ForwardSolution:
        if self._keeping is None:
            self._keeping = keeping_within(self.budget, self.chain, lambda: self.footprints)
        return ForwardSolution(self.chain, y, guess, source, judged, self._keeping)

    @cached_property
    def footprints(self) -> list[EquationSize]:
        return [footprint_of(equation, self.chain) for track in self.tracks for equation in track.equations()]

    def state_at(self, number: int, y: Array, u: Array, time: float | None) -> Array:
        """That of one experiment at ``time``, by default its last. Past the last it is a forecast."""
        return self._evaluated([self.tracks[number].state_at(time)], y, u)[0]

    @contextmanager
    def at_time(self, y: Array, u: Array, time: float | None) -> Iterator[list[Array]]:
        """Gives each experiment's state. Inside, the user's unknowns, states and clocks are those of that time.

        Where experiments share a Function, it is that of the first that runs then, or else of the last to end. One
        that is a previous state and also an unknown or a state is the former.
        A state that has not yet begun is NaN.
        """
        there = list(compress(self.tracks, begun([track.own.timeline for track in self.tracks], time)))
        by_claim = sorted(there, key=lambda track: _remoteness(track.own.timeline, time))
        companions = [(track, *pair) for track in reversed(by_claim) for pair in track.companions(time)]
        links = [track.state_at(time) for track in there]
        arrays = self._evaluated([*links, *(held for *_, held in companions if isinstance(held, Link))], y, u)
        states = dict(zip(there, arrays, strict=False))
        previous = iter(arrays[len(links) :])
        assignments = [
            (theirs, next(previous)[track.own.space.held] if isinstance(held, Link) else np.array([held]))
            for track, theirs, held in companions
        ]
        own = self._unknowns.assignments(y)
        own += [(track.own.state, states[track][track.own.space.held]) for track in reversed(by_claim)]
        with holding(own + assignments):
            yield [states[track] if track in states else np.full(track.own.space.size, np.nan) for track in self.tracks]

    def gap(self, u: Array, solution: ForwardSolution) -> float:
        """The largest share by which a level of ``u`` is clearly off that of ``solution`` in a sub-space, or 0."""
        error = solution.error()
        gaps = []
        for track in self.tracks:
            for level in _levels(track.own):
                place = self.chain.states.of[level]
                states = u[place], solution.u[place]
                gaps.append(clear_gap(track.own.space, states[0] - states[1], states, error[place]))
        return max(gaps)

    def require_same_on(self, ensemble: fd.Ensemble) -> None:
        """Fields may differ by rounding, as they do between kinds of processor.

        A partitioner may also split the members' meshes differently. Only values at nodes keep their order then.
        """
        of_meshes = self.snapshot.moments(of_coordinates=True)
        mine = np.vstack([of_meshes, self.snapshot.moments()])
        first = ensemble.ensemble_comm.bcast(mine)
        alike = np.abs(mine - first) <= 1e-9 * first[:, :1] if first.shape == mine.shape else np.zeros(mine.shape, bool)
        is_split_otherwise = ensemble.comm.size > 1 and not alike[: len(of_meshes), -1].all()
        compared = alike[:, :-1] if is_split_otherwise else alike
        fields = {"meshes or coefficients": first if compared.all() else mine}
        require_same(ensemble.global_comm, self._shared_values() | fields)
        is_nodal = all(track.own.space.nodal for track in self.tracks)
        if ensemble.global_comm.allreduce(is_split_otherwise and not is_nodal, MPI.LOR):
            raise InputError(
                "the members' meshes are split differently, and the order of this state's values depends on the split: "
                'make the mesh with distribution_parameters={"partitioner_type": "simple"}'
            )

    def _step(self, number: int, level: int) -> Step:
        return self.tracks[number].step(level)

    def _evaluated(self, links: list[Link], y: Array, u: Array) -> list[Array]:
        known = self.chain.split(y, u)
        if any(value not in known for link in links for value in link.shares):
            self.snapshot.require_unmoved_mesh()
        return evaluated(links, known)

    def _shared_values(self) -> dict[str, object]:
        """What every rank should have read alike."""
        timelines = [track.own.timeline for track in self.tracks]
        shared: dict[str, object] = {
            "Constants": self.snapshot.numbers(),
            "derivatives": [track.derivatives for track in self.tracks],
            "times": [None if each is None else each.times.tolist() for each in timelines],
        }
        for number, track in enumerate(self.tracks):
            which = f" of experiment {number}" if len(self.tracks) > 1 else ""
            shared |= {name + which: value for name, value in track.shared_values().items()}
        return shared


def _remoteness(timeline: Timeline | None, time: float | None) -> float:
    """Least for one that runs at ``time``, and then for one that has ended later."""
    if timeline is None or (time is not None and not timeline.is_past(time)):
        return -np.inf
    return -float(timeline.times[-1])


def _levels(member: Member) -> list[Value]:
    count = 1 if member.timeline is None else len(member.timeline.times)
    return [Value(member.series, level) for level in range(count)]


def _require_no_unknown_state(members: Sequence[Member], unknowns: Roles) -> None:
    for member in members:
        if unknowns.reach(member.state):
            raise InputError(
                f"{member.name} is also listed as an unknown: leave it out of the list, as a form may simply use it"
            )
