"""The part of a graph that computes one of a program's states."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from rpickle_fd.forward.compiler.subgraph import CompileContext, Distance, Subgraph
from rpickle_fd.forward.equations.equation import Equation
from rpickle_fd.forward.equations.solver_options import SolverOptions
from rpickle_fd.forward.graph.graph import ComputeGraph, Step, ValueArrays
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from .program import Program, Recording
from .recording_check import RecordingCheck
from .step_builder import StepBuilder


class ProgramSubgraph(Subgraph):
    """The steps of state ``number`` of a ``program``. Level k is the program's k-th result."""

    default_memory = 4e9
    is_recorded = True

    def __init__(self, context: CompileContext, program: Program, number: int) -> None:
        super().__init__(context)
        self._number = number
        self.steps = self._steps_of(program)
        self.derivatives = "pyadjoint" if self.steps.is_taped else "ufl"
        self._recorded = self.steps.recording.run.states
        if len(self._recorded) <= self._number or self._recorded[self._number].shape[1] != self.own.space.size:
            raise InputError("the program now gives other states than when the Simulation was made: make it again")
        self.steps.add_state(self.own.series)

    def step(self, level: int) -> Step:
        if level >= len(self._recorded[0]):
            raise InputError(
                "a Simulation ends at the last of its times. For a forecast, make a longer one, and call its solve "
                "in the function that you give to posterior.evaluate"
            )
        return self.steps.state_step(self._number, level)

    def first_guess(self) -> Array:
        """Return the states of the recording."""
        return self._recorded[self._number].ravel()

    def signature(self, values: ValueArrays) -> dict[str, Array]:
        """Return only the times, as a program may fail at arbitrary fields. A resumed run is known by its solves."""
        return {} if self.own.timeline is None else {"times": self.own.timeline.times}

    def _steps_of(self, program: Program) -> StepBuilder:
        """Return the step builder, which is that of the program's state before this one."""
        return cast(ProgramSubgraph, self.context.earlier[-1]).steps


class FirstProgramSubgraph(ProgramSubgraph):
    """The subgraph of a program's first state. It also answers for all that the program's states share."""

    def equations(self) -> list[Equation]:
        return self.steps.equations

    def shared_values(self) -> dict[str, object]:
        recording = self.steps.recording
        return {"steps of the program": [node.spec and node.spec.key[0] for node in recording.steps]}  # type: ignore[index]

    def validate(self, graph: ComputeGraph) -> None:
        """Check a new recording against a plain run, and refuse an unknown on which no result depends."""
        program = self.steps.program
        recording = self.steps.recording
        if recording.digest not in program.checked:
            RecordingCheck(self.steps).check_at_perturbed_point()
            program.checked.add(recording.digest)
        for unknown, node in zip(program.unknowns, recording.unknowns, strict=True):
            if node not in recording.steps:
                which = f" '{unknown.name}'" if program.unknowns.listed else ""
                raise InputError(f"what the program gives does not depend on the parameter{which}")

    def check_user_code(self, graph: ComputeGraph, y: Array, where: str, distance: Distance) -> None:
        own = np.concatenate([y[graph.unknowns.slices[value]] for value in self.steps.unknowns])
        for warning in RecordingCheck(self.steps).check_at(own, where, distance):
            self.context.notes.warn(warning)

    def _steps_of(self, program: Program) -> StepBuilder:
        """Record the program unless the snapshot has its recording, and return a new step builder."""
        context = self.context
        recordings = context.snapshot.recordings
        if program not in recordings:
            recordings[program] = program.record()
        recording = cast(Recording, recordings[program])
        for role in self.scope.foreign:
            if recording.store.only_reads(role.function):
                raise InputError(
                    f"a Simulation's program reads {role.name}, which it would take for known: list an unknown in its "
                    "parameter, and solve for a state inside the program"
                )
        unknowns = [value for role in context.unknowns for value in role.terms(0.0)]
        return StepBuilder(program, recording, unknowns, partial(_override_options, context.options), context.notes)


def _override_options(ours: SolverOptions, theirs: SolverOptions) -> SolverOptions:
    """Return the program's options ``theirs`` under the Simulation's. New parameters also drop the form ``Jp``."""
    if ours.parameters is None:
        return theirs.overridden(None, ours.prefix)
    return replace(theirs, parameters=ours.parameters, prefix=ours.prefix, Jp=None)
