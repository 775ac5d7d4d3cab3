"""The kinds of step in a program. A spec has the user's formulas, and makes an operation in private variables."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import firedrake as fd
import pyadjoint
import ufl
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms import expand_derivatives

from rpickle_fd.forward.compiler.snapshot import temporary_values
from rpickle_fd.forward.equations.equation import EquationSetting
from rpickle_fd.forward.equations.solver_options import SolverOptions
from rpickle_fd.forward.equations.ufl_equation import UFLEquation
from rpickle_fd.forward.forms.expressions import replace_terminals
from rpickle_fd.forward.forms.variables import Variable, Variables
from rpickle_fd.forward.operations.assembly import AssembledFunctional, AssembledVector, ScalarExpression, ScaledVector
from rpickle_fd.forward.operations.base import Operation
from rpickle_fd.forward.operations.nodal import DirichletValues, Interpolation
from rpickle_fd.forward.operations.taped_block import TapedBlock
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import WarningLog
from rpickle_fd.runtime.internals.pyadjoint_internals import CHEAP_BLOCKS, rewire_block
from .nodes import ConstantNode, OpSpec


@dataclass(frozen=True, eq=False)
class OpContext:
    """All that an operation is made with.

    Attributes:
        space: the space of its value.
        substitutes: the private Function or Constant for each of the spec's symbols.
        variables: the substitutes that change from step to step, or with the unknowns.
        guess: gives the initial guess of the first step.
        override_options: applies the options that replace the program's own.
        place: where the first step is in the program, for messages.
    """

    space: Space
    substitutes: Sequence[Any]
    variables: Variables
    guess: Callable[[], Array]
    override_options: Callable[[SolverOptions], SolverOptions]
    notes: WarningLog
    place: str


class SumEntry(NamedTuple):
    """One input of a sum, which is multiplied by ``weight`` and added to the entries ``placed``.

    With a ``mask`` of zeros and ones, only the entries at which the mask equals ``wanted`` are added.
    """

    weight: float
    placed: range
    mask: ConstantNode | None = None
    wanted: bool = True


@dataclass(frozen=True, eq=False)
class SumSpec(OpSpec):
    """A linear combination, whose inputs are one slice each. It has no symbols, as it needs no kernel."""

    entries: Sequence[SumEntry]


@dataclass(frozen=True, eq=False)
class SymbolicSpec(OpSpec, ABC):
    """A step that is given by formulas in its ``symbols``. All the steps with one spec share one operation."""

    @abstractmethod
    def operation(self, context: OpContext) -> Operation:
        """Return the operation, written in the substitutes and variables of ``context``."""

    def substitute(self, part: Any, context: OpContext) -> Any:
        """Return a form or an expression with each symbol replaced by its private substitute."""
        return replace_terminals(part, dict(zip(self.symbols, context.substitutes, strict=True)))


@dataclass(frozen=True, eq=False)
class InterpolationSpec(SymbolicSpec):
    """The interpolation of an ``expression``, or its value if the target is a number."""

    expression: Any

    def operation(self, context: OpContext) -> Operation:
        expression = self.substitute(self.expression, context)
        if context.space.scalar:
            return ScalarExpression(context.space.mesh, expression, context.variables)
        return Interpolation(context.space, expression, context.variables)


@dataclass(frozen=True, eq=False)
class AssemblySpec(SymbolicSpec):
    """The assembly of a 0-form or a 1-form."""

    form: ufl.Form

    def operation(self, context: OpContext) -> Operation:
        form = self.substitute(self.form, context)
        if form.arguments():
            return AssembledVector(context.space, form, context.variables)
        return AssembledFunctional(form, context.variables)


@dataclass(frozen=True, eq=False)
class ScalingSpec(SymbolicSpec):
    """The product of two symbols: a number that depends on an unknown, and a Cofunction."""

    def operation(self, context: OpContext) -> Operation:
        return ScaledVector(context.space, context.substitutes[1], context.variables)


@dataclass(frozen=True, eq=False)
class DirichletSpec(SymbolicSpec):
    """The Dirichlet values of a solve: one of ``values`` for each of ``bcs``."""

    bcs: Sequence[fd.DirichletBC]
    values: Sequence[Any]

    def operation(self, context: OpContext) -> Operation:
        values = [self.substitute(value, context) for value in self.values]
        return DirichletValues(context.space, self.bcs, values, context.variables)


@dataclass(frozen=True, eq=False)
class SolveSpec(SymbolicSpec):
    """The solve of the residual ``form`` for ``state``.

    With a ``linearization`` J, the solve is one step of Newton's method from the old state, which is then a symbol.
    """

    form: Any
    state: fd.Function
    bcs: Sequence[fd.DirichletBC]
    options: SolverOptions
    linearization: Any = None

    def operation(self, context: OpContext) -> UFLEquation:
        """Return the equation, whose Dirichlet values are one of its inputs."""
        state = Variable(fd.Function(context.space.V), context.space)
        mapping = {self.state: state.function} | dict(zip(self.symbols, context.substitutes, strict=True))
        form = replace_terminals(self.form, mapping)
        options = context.override_options(self.options).rewritten(lambda part: replace_terminals(part, mapping))
        if self.linearization is not None:
            jacobian = expand_derivatives(replace_terminals(self.linearization, mapping))
            form = form + ufl.replace(jacobian, {jacobian.arguments()[1]: state.function - mapping[self.state]})
            options = replace(options, J=None, one_step=True, lagged=False)
        zeros = [ufl.zero(bc.function_space().value_shape) for bc in self.bcs]
        conditions = DirichletValues(context.space, self.bcs, zeros, Variables([]))
        setting = EquationSetting(context.variables, state, conditions, options, context.guess(), context.notes)
        return UFLEquation(form, setting)


@dataclass(frozen=True, eq=False)
class OpaqueBlockSpec(SymbolicSpec):
    """Output number ``output`` of a block that pyadjoint differentiates.

    The symbols are the block's dependencies at ``places``. The block itself reads the user's ``constants``, which had
    these values.
    """

    block: pyadjoint.Block
    output: int
    places: Sequence[int]
    constants: Mapping[fd.Constant, Array]

    @property
    def is_costly(self) -> bool:
        """Return whether the block is more than arithmetic with floats."""
        return not isinstance(self.block, CHEAP_BLOCKS)

    def operation(self, context: OpContext) -> Operation:
        name = f"the {type(self.block).__name__}"
        if self.is_costly:
            context.notes.warn(
                f"pyadjoint differentiates {name}, as rpickle_fd has no rule for it. That takes one of its "
                "sweeps for each measurement at each linearization, often hundreds of times the cost of a solve or an "
                "interpolation. A block without a tangent takes one for each of its values. check_derivatives(model) "
                "tests the block's derivatives"
            )
        dependencies = list(self.block.get_dependencies())
        for place in self.places:
            dependencies[place] = BlockVariable(dependencies[place].output)
        outputs = [BlockVariable(each.output) for each in self.block.get_outputs()]
        substitutes = {dependencies[place]: ours for place, ours in zip(self.places, context.substitutes, strict=True)}
        return TapedBlock(
            rewire_block(self.block, dependencies, outputs),
            outputs[self.output],
            context.space,
            substitutes,
            context.variables,
            lambda: temporary_values(self.constants.items()),
            context.place if context.place.startswith(name) else f"{name} of {context.place}",
        )
