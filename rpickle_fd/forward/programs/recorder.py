"""A tape that keeps no blocks. It reads each as it is added, with the Constants as they then are."""

import os
import sys
import traceback
from collections.abc import Callable
from functools import partial
from types import FrameType
from typing import Any

import firedrake as fd
import pyadjoint
from pyadjoint import no_annotations
from pyadjoint.block_variable import BlockVariable

from rpickle_fd.forward.forms.expressions import name_of, primal_space, terminals
from rpickle_fd.forward.spaces.space import Space, owned_values
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.internals.pyadjoint_internals import (
    TIES,
    Assembly,
    Assignment,
    Call,
    Copying,
    MatrixAssembly,
    OwnBlock,
    Projection,
    Solving,
    call_of,
    rewired,
)
from .assignments import Assignments, NotOurs
from .matrices import Matrices
from .nodes import Held, is_active, whole
from .solves import Solves
from .specs import Foreign
from .symbol_table import Ledger

#: The values that the chain can follow.
FOLLOWED = fd.Function | fd.Cofunction | fd.Constant | float
OURS = __name__.split(".")[0]
_NO_FORM = "It must come from a plain UFL form with Dirichlet conditions, and not from PETSc or Slate"
_CALLS = {
    Assignment: "the assignment to",
    Copying: "the assignment to",
    Assembly: "the interpolation or assembly of",
    Solving: "the solve for",
    Projection: "the projection to",
}


class Recorder(pyadjoint.Tape):
    """Writes what a program does into a ``ledger``. ``when`` is the time that it is on the way to, in words."""

    def __init__(self, ledger: Ledger, space: Callable[[Any], Space]) -> None:
        super().__init__()
        self.when = ""
        self._ledger = ledger
        self._matrices = Matrices(ledger)
        self._assignments = Assignments(ledger, self._matrices, space)
        self._solves = Solves(ledger, self._matrices, self._assignments)
        #: The outputs that are still to come of blocks that only tie objects together.
        self._ties = 0
        #: What the target of the latest call is to hold once that has been made.
        self._result: tuple[Any, Held | None] | None = None
        #: Records a block that pyadjoint is to differentiate, which may get its dependencies and outputs late.
        self._waiting: Callable[[], None] | None = None

    def add_block(self, block: pyadjoint.Block) -> int:
        if isinstance(block, TIES):
            self._ties += 1
            return 0
        frame = sys._getframe(1)
        with no_annotations:
            self.catch_up()
            self._read(block, call_of(block, frame), _line(frame) + self.when)
        return 0

    def add_to_adjoint_dependencies(self, block_var: BlockVariable, last_used: int) -> None:
        """pyadjoint calls this for each output of a block, when the call that made it has ended."""
        if self._ties:
            self._ties -= 1
        elif self._result is not None:
            result, self._result = self._result, None
            with no_annotations:
                self._ledger.write(*result)

    def add_to_checkpointable_state(self, block_var: BlockVariable, last_used: int) -> None:
        """The chain has checkpoints of its own."""

    def enable_checkpointing(self, *arguments: Any, **keywords: Any) -> None:
        """The chain has checkpoints of its own."""

    def catch_up(self) -> None:
        """Write down the block that is waiting, if there is one."""
        self._result = None  # Its solve has failed, and the program has gone on.
        waiting, self._waiting = self._waiting, None
        if waiting is not None:
            waiting()

    def _read(self, block: pyadjoint.Block, call: Call | None, line: str) -> None:
        ledger = self._ledger
        if call is None:
            self._waiting = partial(self._read_foreign, block, f"the {type(block).__name__}{line}", {})
            return
        target = call.target
        if isinstance(call, MatrixAssembly):
            self._matrices.record(target)
            return
        what = "a number" if isinstance(target, float) else name_of(target)
        ledger.place = place = f"{_CALLS[type(call)]} {what}{line}"
        if isinstance(call, Copying):
            ledger.store.write(target, ledger.read(call.source), what, like=call.source)
            return
        try:
            self._result = target, self._result_of(call)
        except NotOurs:
            if isinstance(block, OwnBlock):
                raise InputError(f"{place} has an assembled matrix. {_NO_FORM}") from None
            parts = [getattr(block, name, None) for name in ("form", "expr", "lhs", "rhs")]
            constants = {each: owned_values(each) for each in terminals(*parts) if isinstance(each, fd.Constant)}
            self._waiting = partial(self._read_foreign, block, place, constants)
        ledger.place = place

    def _result_of(self, call: Assignment | Assembly | Solving | Projection) -> Held | None:
        if isinstance(call, Assignment):
            return self._assignments.assignment(call)
        if isinstance(call, Assembly):
            return self._assignments.assembly(call)
        return self._solves.solving(call) if isinstance(call, Solving) else self._solves.projection(call)

    def _read_foreign(self, block: pyadjoint.Block, line: str, constants: dict[fd.Constant, Array]) -> None:
        ledger = self._ledger
        ledger.place = line
        dependencies = block.get_dependencies()
        places = [place for place, each in enumerate(dependencies) if isinstance(each.output, FOLLOWED)]
        inputs = [self._held_by(dependencies[place]) for place in places]
        outputs = [each.output for each in block.get_outputs()]
        if not is_active(*inputs):
            for output in outputs:
                if isinstance(output, FOLLOWED):
                    ledger.write(output, None)
            return
        bare = [BlockVariable(each.output) if place in places else each for place, each in enumerate(dependencies)]
        twin = rewired(block, bare, map(BlockVariable, outputs))
        symbols = [dependencies[place].output for place in places]
        for number, output in enumerate(outputs):
            if not isinstance(output, FOLLOWED) or (isinstance(output, fd.Constant) and output.ufl_shape):
                raise InputError(
                    f"{line} makes a {type(output).__name__} from the unknowns, and only Functions, "
                    "Cofunctions and single numbers can be followed"
                )
            recipe = Foreign((type(block).__name__, number), symbols, twin, number, places, constants)
            ledger.write(output, whole(ledger.new(primal_space(output), recipe, inputs)))

    def _held_by(self, dependency: BlockVariable) -> Held:
        """The block may since have overwritten it, but the tape has a copy of what is known."""
        theirs = dependency.output
        if isinstance(theirs, float):
            return self._ledger.read(theirs)
        held = self._ledger.read(theirs, overwritten=theirs)
        return held if is_active(held) else self._ledger.store.as_it_stands(dependency.saved_output)


def line_of_error(error: BaseException) -> str:
    """That of the user's own function, which we have called, in which it was raised."""
    theirs = (pair for pair in traceback.walk_tb(error.__traceback__) if _package(pair[0]) != OURS)
    return _in_words(*next(theirs, (None, 0)))


def _line(frame: FrameType) -> str:
    """That of the user's own function, which we have called, from which ``frame`` was reached."""
    theirs = None
    current: FrameType | None = frame
    while current is not None and (_package(current) != OURS or current.f_globals["__name__"] == OwnBlock.__module__):
        theirs = current
        current = current.f_back
    return _in_words(theirs, 0 if theirs is None else theirs.f_lineno)


def _in_words(frame: FrameType | None, line: int) -> str:
    if frame is None or _package(frame) in ("pyadjoint", "firedrake"):
        return ""
    return f" at line {line} of {os.path.basename(frame.f_code.co_filename)}"


def _package(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "").split(".")[0]
