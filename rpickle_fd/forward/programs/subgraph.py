"""The share of a chain that makes one of a program's states."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from rpickle_fd.forward.compiler.subgraph import Context, Track
from rpickle_fd.forward.equations.equation import Equation
from rpickle_fd.forward.graph.graph import Arrays, Chain, Step
from rpickle_fd.forward.solver_options import SolverOptions
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from .program import Program, Recording
from .recording_check import Comparison
from .step_builder import Steps


class LaterResults(Track):
    """Level k is the program's k-th result."""

    usual_memory = 4e9
    is_recorded = True

    def __init__(self, context: Context, program: Program, number: int) -> None:
        super().__init__(context)
        self._number = number
        self.steps = self._steps_of(program)
        self.derivatives = "pyadjoint" if self.steps.is_taped else "ufl"
        self._recorded = self.steps.recording.run.states
        if len(self._recorded) <= self._number or self._recorded[self._number].shape[1] != self.own.space.size:
            raise InputError("the program now gives other states than when the Simulation was made: make it again")
        self.steps.name_next_state(self.own.series)

    def step(self, level: int) -> Step:
        if level >= len(self._recorded[0]):
            raise InputError(
                "a Simulation ends at the last of its times. For a forecast, make a longer one, and call its solve "
                "in the function that you give to posterior.evaluate"
            )
        return self.steps.of_state(self._number, level)

    def first_guess(self) -> Array:
        """The states of the recording."""
        return self._recorded[self._number].ravel()

    def signature(self, values: Arrays) -> dict[str, Array]:
        """A program may fail at arbitrary fields. A resumed run is known by the solves that it has stored."""
        return {} if self.own.timeline is None else {"times": self.own.timeline.times}

    def _steps_of(self, program: Program) -> Steps:
        return cast(LaterResults, self.context.earlier[-1]).steps


class FirstResults(LaterResults):
    """It also answers for all that the program's states share."""

    def equations(self) -> list[Equation]:
        return self.steps.equations

    def shared_values(self) -> dict[str, object]:
        recording = self.steps.recording
        return {"steps of the program": [node.recipe and node.recipe.key[0] for node in recording.steps]}  # type: ignore[index]

    def inspect(self, chain: Chain) -> None:
        program = self.steps.program
        recording = self.steps.recording
        if recording.digest not in program.checked:
            Comparison(self.steps).at_second_parameter()
            program.checked.add(recording.digest)
        for unknown, node in zip(program.unknowns, recording.unknowns, strict=True):
            if node not in recording.steps:
                which = f" '{unknown.name}'" if program.unknowns.listed else ""
                raise InputError(f"what the program gives does not depend on the parameter{which}")

    def require_faithful(self, chain: Chain, y: Array, where: str, seen: Callable[[Arrays], float]) -> None:
        own = np.concatenate([y[chain.unknowns.of[value]] for value in self.steps.unknowns])
        for warning in Comparison(self.steps).at(own, where, seen):
            self.context.notes.warn(warning)

    def _steps_of(self, program: Program) -> Steps:
        context = self.context
        recordings = context.snapshot.recordings
        if program not in recordings:
            recordings[program] = program.read()
        recording = cast(Recording, recordings[program])
        for role in self.scope.foreign:
            if recording.store.only_reads(role.function):
                raise InputError(
                    f"a Simulation's program reads {role.name}, which it would take for known: list an unknown in its "
                    "parameter, and solve for a state inside the program"
                )
        unknowns = [value for role in context.unknowns for value in role.shares(0.0)]
        return Steps(program, recording, unknowns, partial(_overridden, context.options), context.notes)


def _overridden(ours: SolverOptions, theirs: SolverOptions) -> SolverOptions:
    """Options that are replaced take their preconditioning form with them."""
    if ours.parameters is None:
        return theirs.overridden(None, ours.prefix)
    return replace(theirs, parameters=ours.parameters, prefix=ours.prefix, Jp=None)
