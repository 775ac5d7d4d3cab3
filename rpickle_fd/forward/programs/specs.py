"""The kinds of step in a program. A recipe has the user's formulas, and makes an operation of them in ours."""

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
from rpickle_fd.forward.equations.ufl_equation import UFLEquation
from rpickle_fd.forward.forms.expressions import replace_terminals
from rpickle_fd.forward.forms.variables import Variable, Variables
from rpickle_fd.forward.operations.assembly import AssembledFunctional, AssembledVector, ScalarExpression, ScaledVector
from rpickle_fd.forward.operations.base import Operation
from rpickle_fd.forward.operations.nodal import DirichletValues, Interpolation
from rpickle_fd.forward.operations.taped_block import TapedBlock
from rpickle_fd.forward.solver_options import SolverOptions
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import Notes
from rpickle_fd.runtime.internals.pyadjoint_internals import CHEAP_BLOCKS, rewire_block
from .nodes import ConstantNode, OpSpec


@dataclass(frozen=True, eq=False)
class OpContext:
    """What an operation is made with.

    Attributes:
        space: that of its value.
        stand_ins: the private Function or Constant for each of the recipe's symbols.
        variables: those of them that change from step to step, or with the unknowns.
        guess: gives the first guess of the first step.
        overridden: applies the options that replace the program's own.
        place: that of the first step, for messages.
    """

    space: Space
    substitutes: Sequence[Any]
    variables: Variables
    guess: Callable[[], Array]
    override_options: Callable[[SolverOptions], SolverOptions]
    notes: Notes
    place: str


class SumEntry(NamedTuple):
    """One input of a sum, times a ``weight``, is added to the entries ``placed``.

    With a ``mask`` of zeros and ones, only those at which that is ``wanted`` are.
    """

    weight: float
    placed: range
    mask: ConstantNode | None = None
    wanted: bool = True


@dataclass(frozen=True, eq=False)
class SumSpec(OpSpec):
    """An assignment, whose inputs are one piece each. It has no symbols, as it needs no kernel."""

    entries: Sequence[SumEntry]


@dataclass(frozen=True, eq=False)
class SymbolicSpec(OpSpec, ABC):
    @abstractmethod
    def operation(self, context: OpContext) -> Operation: ...

    def substitute(self, part: Any, context: OpContext) -> Any:
        return replace_terminals(part, dict(zip(self.symbols, context.substitutes, strict=True)))


@dataclass(frozen=True, eq=False)
class InterpolationSpec(SymbolicSpec):
    expression: Any

    def operation(self, context: OpContext) -> Operation:
        expression = self.substitute(self.expression, context)
        if context.space.scalar:
            return ScalarExpression(context.space.mesh, expression, context.variables)
        return Interpolation(context.space, expression, context.variables)


@dataclass(frozen=True, eq=False)
class AssemblySpec(SymbolicSpec):
    form: ufl.Form

    def operation(self, context: OpContext) -> Operation:
        form = self.substitute(self.form, context)
        if form.arguments():
            return AssembledVector(context.space, form, context.variables)
        return AssembledFunctional(form, context.variables)


@dataclass(frozen=True, eq=False)
class ScalingSpec(SymbolicSpec):
    """Its symbols are a number that depends on an unknown, and the Cofunction that it multiplies."""

    def operation(self, context: OpContext) -> Operation:
        return ScaledVector(context.space, context.substitutes[1], context.variables)


@dataclass(frozen=True, eq=False)
class DirichletSpec(SymbolicSpec):
    """The Dirichlet values of a solve."""

    bcs: Sequence[fd.DirichletBC]
    values: Sequence[Any]

    def operation(self, context: OpContext) -> Operation:
        values = [self.substitute(value, context) for value in self.values]
        return DirichletValues(context.space, self.bcs, values, context.variables)


@dataclass(frozen=True, eq=False)
class SolveSpec(SymbolicSpec):
    """``form`` is the residual for ``state``.

    With a ``linearization`` J, the solve is one step of Newton's method from the old state, which is then a symbol.
    """

    form: Any
    state: fd.Function
    bcs: Sequence[fd.DirichletBC]
    options: SolverOptions
    linearization: Any = None

    def operation(self, context: OpContext) -> UFLEquation:
        """With its private form."""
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
    """The ``output``-th value of a block that pyadjoint differentiates.

    Its symbols are the dependencies at ``places``. The block itself reads the user's ``constants``, which had these
    values.
    """

    block: pyadjoint.Block
    output: int
    places: Sequence[int]
    constants: Mapping[fd.Constant, Array]

    @property
    def is_costly(self) -> bool:
        return not isinstance(self.block, CHEAP_BLOCKS)

    def operation(self, context: OpContext) -> Operation:
        name = f"the {type(self.block).__name__}"
        if self.is_costly:
            context.notes.warn(
                f"pyadjoint differentiates {name}, as we do not know it. That takes one of its sweeps for each "
                "measurement at each linearization, often hundreds of times what a solve or an interpolation takes "
                "us. Without a tangent of its own it takes one for each of its values. check_derivatives(model) tests "
                "the block's derivatives"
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
