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

from rpickle_fd.forward.compiler.snapshot import holding
from rpickle_fd.forward.equations.equation import Setting
from rpickle_fd.forward.equations.ufl_equation import PlainEquation
from rpickle_fd.forward.forms.expressions import replaced
from rpickle_fd.forward.forms.variables import Variable, Variables
from rpickle_fd.forward.operations.assembly import Arithmetic, AssembledVector, Functional, ScaledVector
from rpickle_fd.forward.operations.base import Operation
from rpickle_fd.forward.operations.nodal import Dirichlet, Interpolation
from rpickle_fd.forward.operations.taped_block import TapedBlock
from rpickle_fd.forward.solver_options import SolverOptions
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import Notes
from rpickle_fd.runtime.internals.pyadjoint_internals import SLIGHT, rewired
from .nodes import Known, Recipe


@dataclass(frozen=True, eq=False)
class Site:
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
    stand_ins: Sequence[Any]
    variables: Variables
    guess: Callable[[], Array]
    overridden: Callable[[SolverOptions], SolverOptions]
    notes: Notes
    place: str


class Entry(NamedTuple):
    """One input of a sum, times a ``weight``, is added to the entries ``placed``.

    With a ``mask`` of zeros and ones, only those at which that is ``wanted`` are.
    """

    weight: float
    placed: range
    mask: Known | None = None
    wanted: bool = True


@dataclass(frozen=True, eq=False)
class Sum(Recipe):
    """An assignment, whose inputs are one piece each. It has no symbols, as it needs no kernel."""

    entries: Sequence[Entry]


@dataclass(frozen=True, eq=False)
class Formula(Recipe, ABC):
    @abstractmethod
    def operation(self, site: Site) -> Operation: ...

    def private(self, part: Any, site: Site) -> Any:
        return replaced(part, dict(zip(self.symbols, site.stand_ins, strict=True)))


@dataclass(frozen=True, eq=False)
class Interpolating(Formula):
    expression: Any

    def operation(self, site: Site) -> Operation:
        expression = self.private(self.expression, site)
        if site.space.scalar:
            return Arithmetic(site.space.mesh, expression, site.variables)
        return Interpolation(site.space, expression, site.variables)


@dataclass(frozen=True, eq=False)
class Assembling(Formula):
    form: ufl.Form

    def operation(self, site: Site) -> Operation:
        form = self.private(self.form, site)
        if form.arguments():
            return AssembledVector(site.space, form, site.variables)
        return Functional(form, site.variables)


@dataclass(frozen=True, eq=False)
class Scaling(Formula):
    """Its symbols are a number that depends on an unknown, and the Cofunction that it multiplies."""

    def operation(self, site: Site) -> Operation:
        return ScaledVector(site.space, site.stand_ins[1], site.variables)


@dataclass(frozen=True, eq=False)
class Imposing(Formula):
    """The Dirichlet values of a solve."""

    bcs: Sequence[fd.DirichletBC]
    values: Sequence[Any]

    def operation(self, site: Site) -> Operation:
        return Dirichlet(site.space, self.bcs, [self.private(value, site) for value in self.values], site.variables)


@dataclass(frozen=True, eq=False)
class Solve(Formula):
    """``form`` is the residual for ``state``.

    With a ``linearization`` J, the solve is one step of Newton's method from the old state, which is then a symbol.
    """

    form: Any
    state: fd.Function
    bcs: Sequence[fd.DirichletBC]
    options: SolverOptions
    linearization: Any = None

    def operation(self, site: Site) -> PlainEquation:
        """With its private form."""
        state = Variable(fd.Function(site.space.V), site.space)
        mapping = {self.state: state.function} | dict(zip(self.symbols, site.stand_ins, strict=True))
        form = replaced(self.form, mapping)
        options = site.overridden(self.options).rewritten(lambda part: replaced(part, mapping))
        if self.linearization is not None:
            jacobian = expand_derivatives(replaced(self.linearization, mapping))
            form = form + ufl.replace(jacobian, {jacobian.arguments()[1]: state.function - mapping[self.state]})
            options = replace(options, J=None, one_step=True, lagged=False)
        zeros = [ufl.zero(bc.function_space().value_shape) for bc in self.bcs]
        conditions = Dirichlet(site.space, self.bcs, zeros, Variables([]))
        setting = Setting(site.variables, state, conditions, options, site.guess(), site.notes)
        return PlainEquation(form, setting)


@dataclass(frozen=True, eq=False)
class Foreign(Formula):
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
        return not isinstance(self.block, SLIGHT)

    def operation(self, site: Site) -> Operation:
        name = f"the {type(self.block).__name__}"
        if self.is_costly:
            site.notes.warn(
                f"pyadjoint differentiates {name}, as we do not know it. That takes one of its sweeps for each "
                "measurement at each linearization, often hundreds of times what a solve or an interpolation takes "
                "us. Without a tangent of its own it takes one for each of its values. check_derivatives(model) tests "
                "the block's derivatives"
            )
        dependencies = list(self.block.get_dependencies())
        for place in self.places:
            dependencies[place] = BlockVariable(dependencies[place].output)
        outputs = [BlockVariable(each.output) for each in self.block.get_outputs()]
        stand_ins = {dependencies[place]: ours for place, ours in zip(self.places, site.stand_ins, strict=True)}
        return TapedBlock(
            rewired(self.block, dependencies, outputs),
            outputs[self.output],
            site.space,
            stand_ins,
            site.variables,
            lambda: holding(self.constants.items()),
            site.place if site.place.startswith(name) else f"{name} of {site.place}",
        )
