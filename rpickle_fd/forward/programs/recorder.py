"""A tape that keeps no blocks. It records each as it is added, with the Constants as they then are."""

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

from rpickle_fd.forward.forms.expressions import describe, primal_space, terminals
from rpickle_fd.forward.spaces.space import Space, owned_values
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.internals.pyadjoint_internals import (
    ALIAS_BLOCKS,
    AssembleCall,
    AssignCall,
    CallBlock,
    CofunctionCopyCall,
    MatrixAssembleCall,
    ProjectCall,
    SolveCall,
    TapedCall,
    call_of,
    rewire_block,
)
from .assignments import AssignmentReader, UnsupportedOp
from .matrices import MatrixTable
from .nodes import Binding, binding_of, is_active
from .solves import SolveReader
from .specs import OpaqueBlockSpec
from .symbol_table import SymbolTable

#: The types of value that a graph can hold.
TRACKED_TYPES = fd.Function | fd.Cofunction | fd.Constant | float
PACKAGE = __name__.split(".")[0]
_NO_FORM = "It must come from a plain UFL form with Dirichlet conditions, and not from PETSc or Slate"
_CALL_NAMES = {
    AssignCall: "the assignment to",
    CofunctionCopyCall: "the assignment to",
    AssembleCall: "the interpolation or assembly of",
    SolveCall: "the solve for",
    ProjectCall: "the projection to",
}


class Recorder(pyadjoint.Tape):
    """The tape on which a program runs. It enters each block in a symbol ``table``.

    ``when`` says, for messages, which time the program is working toward.
    """

    def __init__(self, table: SymbolTable, space: Callable[[Any], Space]) -> None:
        super().__init__()
        self.when = ""
        self._table = table
        self._matrices = MatrixTable(table)
        self._assignments = AssignmentReader(table, self._matrices, space)
        self._solves = SolveReader(table, self._matrices, self._assignments)
        #: The outputs that are still to come of blocks that only tie objects together.
        self._alias_outputs = 0
        #: What the target of the latest call is to hold once that has been made.
        self._result: tuple[Any, Binding | None] | None = None
        #: Records a block that pyadjoint is to differentiate, which may get its dependencies and outputs late.
        self._waiting: Callable[[], None] | None = None

    def add_block(self, block: pyadjoint.Block) -> int:
        """Record ``block``, which Firedrake or pyadjoint is adding to the tape."""
        if isinstance(block, ALIAS_BLOCKS):
            self._alias_outputs += 1
            return 0
        frame = sys._getframe(1)
        with no_annotations:
            self.flush()
            self._record_block(block, call_of(block, frame), _line_of_call(frame) + self.when)
        return 0

    def add_to_adjoint_dependencies(self, block_var: BlockVariable, last_used: int) -> None:
        """Bind the target of the latest call. pyadjoint calls this for each output, once that call has ended."""
        if self._alias_outputs:
            self._alias_outputs -= 1
        elif self._result is not None:
            result, self._result = self._result, None
            with no_annotations:
                self._table.write(*result)

    def add_to_checkpointable_state(self, block_var: BlockVariable, last_used: int) -> None:
        """Do nothing, since the graph has checkpoints of its own."""

    def enable_checkpointing(self, *arguments: Any, **keywords: Any) -> None:
        """Do nothing, since the graph has checkpoints of its own."""

    def flush(self) -> None:
        """Record the block that is waiting for its dependencies and outputs, if there is one."""
        self._result = None  # The solve for that target has failed, and the program has gone on.
        waiting, self._waiting = self._waiting, None
        if waiting is not None:
            waiting()

    def _record_block(self, block: pyadjoint.Block, call: TapedCall | None, line: str) -> None:
        """Record the ``call`` that ``block`` stands for, or else leave the block to pyadjoint."""
        table = self._table
        if call is None:
            self._waiting = partial(self._record_opaque_block, block, f"the {type(block).__name__}{line}", {})
            return
        target = call.target
        if isinstance(call, MatrixAssembleCall):
            self._matrices.record(target)
            return
        what = "a number" if isinstance(target, float) else describe(target)
        table.place = place = f"{_CALL_NAMES[type(call)]} {what}{line}"
        if isinstance(call, CofunctionCopyCall):
            table.store.write(target, table.read(call.source), what, like=call.source)
            return
        try:
            self._result = target, self._result_of(call)
        except UnsupportedOp:
            if isinstance(block, CallBlock):
                raise InputError(f"{place} has an assembled matrix. {_NO_FORM}") from None
            parts = [getattr(block, name, None) for name in ("form", "expr", "lhs", "rhs")]
            constants = {each: owned_values(each) for each in terminals(*parts) if isinstance(each, fd.Constant)}
            self._waiting = partial(self._record_opaque_block, block, place, constants)
        table.place = place

    def _result_of(self, call: AssignCall | AssembleCall | SolveCall | ProjectCall) -> Binding | None:
        """Return the binding of the call's target, or None if that does not depend on an unknown."""
        if isinstance(call, AssignCall):
            return self._assignments.assignment(call)
        if isinstance(call, AssembleCall):
            return self._assignments.assembly(call)
        return self._solves.solve(call) if isinstance(call, SolveCall) else self._solves.projection(call)

    def _record_opaque_block(self, block: pyadjoint.Block, line: str, constants: dict[fd.Constant, Array]) -> None:
        """Record each output of a block that pyadjoint is to differentiate.

        ``line`` says where it is in the program, and ``constants`` has the values of the Constants in its forms.
        """
        table = self._table
        table.place = line
        dependencies = block.get_dependencies()
        places = [place for place, each in enumerate(dependencies) if isinstance(each.output, TRACKED_TYPES)]
        inputs = [self._binding_of_dependency(dependencies[place]) for place in places]
        outputs = [each.output for each in block.get_outputs()]
        if not is_active(*inputs):
            for output in outputs:
                if isinstance(output, TRACKED_TYPES):
                    table.write(output, None)
            return
        bare = [BlockVariable(each.output) if place in places else each for place, each in enumerate(dependencies)]
        twin = rewire_block(block, bare, map(BlockVariable, outputs))
        symbols = [dependencies[place].output for place in places]
        for number, output in enumerate(outputs):
            if not isinstance(output, TRACKED_TYPES) or (isinstance(output, fd.Constant) and output.ufl_shape):
                raise InputError(
                    f"{line} makes a {type(output).__name__} from the unknowns, and only Functions, "
                    "Cofunctions and single numbers can be recorded"
                )
            spec = OpaqueBlockSpec((type(block).__name__, number), symbols, twin, number, places, constants)
            table.write(output, binding_of(table.new_node(primal_space(output), spec, inputs)))

    def _binding_of_dependency(self, dependency: BlockVariable) -> Binding:
        """Return the binding of a block's input. The block may have overwritten it, but the tape has a copy."""
        theirs = dependency.output
        if isinstance(theirs, float):
            return self._table.read(theirs)
        binding = self._table.read(theirs, overwritten=theirs)
        return binding if is_active(binding) else self._table.store.as_constant(dependency.saved_output)


def line_of_error(error: BaseException) -> str:
    """Return the words for the line of the user's function at which ``error`` was raised."""
    theirs = (pair for pair in traceback.walk_tb(error.__traceback__) if _package(pair[0]) != PACKAGE)
    return _format_line(*next(theirs, (None, 0)))


def _line_of_call(frame: FrameType) -> str:
    """Return the words for the line of the user's function from which ``frame`` was reached."""
    theirs = None
    outer: FrameType | None = frame
    while outer is not None and (_package(outer) != PACKAGE or outer.f_globals["__name__"] == CallBlock.__module__):
        theirs = outer
        outer = outer.f_back
    return _format_line(theirs, 0 if theirs is None else theirs.f_lineno)


def _format_line(frame: FrameType | None, line: int) -> str:
    """Return " at line N of FILE", or nothing if ``frame`` is not the user's."""
    if frame is None or _package(frame) in ("pyadjoint", "firedrake"):
        return ""
    return f" at line {line} of {os.path.basename(frame.f_code.co_filename)}"


def _package(frame: FrameType) -> str:
    """Return the name of the top-level package whose code ``frame`` runs."""
    return frame.f_globals.get("__name__", "").split(".")[0]
