"""A ``ReducedFunctional`` as a program: a function that plays its tape again, and leaves that as it was."""

from typing import Any

import firedrake as fd
import pyadjoint
from pyadjoint import no_annotations

from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.internals.pyadjoint_internals import SELF_TAPING_BLOCKS, has_schedule, replaying, rewire_block


class TapeReplay:
    """A ``ReducedFunctional`` as a function of its controls, which are its ``parameter``, as the user gave them."""

    def __init__(self, functional: pyadjoint.ReducedFunctional) -> None:
        output = functional.functional
        if not isinstance(output, fd.Function):
            raise InputError(
                f"the ReducedFunctional must give the state as a Function, not {type(output).__name__}: invert adds "
                "the misfit and the prior. Use ReducedFunctional(state, controls), or Simulation(function, parameter)"
            )
        if has_schedule(functional.tape):
            raise InputError(
                "a tape with a checkpointing schedule does not keep its steps' inputs: give the function itself, as "
                "Simulation(function, parameter), whose memory is bounded without one"
            )
        self.tape = functional.tape
        self._scale = functional.scale
        self._output = output.block_variable
        self._controls = [control.block_variable for control in functional.controls]
        self.parameter = functional.controls.delist([control.control for control in functional.controls])
        reached = set(self._controls)
        self._blocks = []
        for block in self.tape.get_blocks():
            if not reached.isdisjoint(block.get_dependencies()) and reached.isdisjoint(block.get_outputs()):
                self._blocks.append(block)
                reached.update(block.get_outputs())

    def __call__(self, parameter: Any) -> fd.Function:
        """Replay the blocks that depend on the controls, for these values of them, and return the output."""
        values = parameter if isinstance(parameter, list) else [parameter]
        with replaying(dict(zip(self._controls, values, strict=True)), self._blocks):
            for block in self._blocks:
                _replay_block(block)
            output = self._output.saved_output
            return fd.Function(output.function_space()).assign(self._scale * output)

    @no_annotations
    def on_tape(self) -> tuple[list[fd.Function], fd.Function]:
        """Return the controls and the output, with the values that the user's tape has."""
        output = self._output.saved_output
        scaled = fd.Function(output.function_space()).assign(self._scale * output)
        return [each.saved_output for each in self._controls], scaled


def _replay_block(block: pyadjoint.Block) -> None:
    """Recompute ``block`` on the working tape. Firedrake's tape their own work, and any other is added as it is."""
    if isinstance(block, SELF_TAPING_BLOCKS) or not pyadjoint.annotate_tape():
        block.recompute()
        return
    with no_annotations:
        block.recompute()
    twin = rewire_block(block, (), ())
    for dependency in block.get_dependencies():
        twin.add_dependency(pyadjoint.create_overloaded_object(dependency.saved_output))
    pyadjoint.get_working_tape().add_block(twin)
    for output in block.get_outputs():
        output.checkpoint = pyadjoint.create_overloaded_object(output.saved_output)
        twin.add_output(output.checkpoint.create_block_variable())
