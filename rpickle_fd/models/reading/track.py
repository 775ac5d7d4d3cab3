"""One experiment's share of a chain: the operations that it was read into, and the steps that use them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_base_form_operators

from ...arrays import Array
from ...equations.equation import Equation, Setting
from ...equations.prescribed import Dirichlet
from ...equations.solver_options import SolverOptions
from ...equations.sources import terms_of
from ...equations.variables import Moment, Variables, in_order, terminals
from ...errors import InputError, Notes
from ..chain import Arrays, Link, Series, Step, Value
from .roles import Role
from .scope import Scope
from .snapshot import Snapshot
from .substitution import Substitution


@dataclass(frozen=True, eq=False)
class Context:
    """What an experiment is read with. ``unknowns`` are the roles of those that it lists."""

    scope: Scope
    unknowns: Sequence[Role]
    options: SolverOptions
    snapshot: Snapshot
    notes: Notes


class Track(ABC):
    """The steps of an experiment whose residual is ``form``, or a function if that is None."""

    equation: Equation
    derivatives = "ufl"

    def __init__(self, context: Context, form: Any, bcs: Sequence[fd.DirichletBC]) -> None:
        self.context = context
        self.scope = context.scope
        self.own = context.scope.own
        self.substitution = Substitution(self.own.space.mesh, context.snapshot, *self.scope.clocks)
        self.state = self.substitution.variable(self.scope.state)
        self.form = None if form is None else self.private(form)
        values = [self.pointwise(self.private(context.snapshot.condition(bc)), bc.function_space()) for bc in bcs]
        if self.state.function in terminals(*values):
            raise InputError("a Dirichlet value that depends on the state is not supported: impose it weakly")
        self.dirichlet = Dirichlet(self.own.space, bcs, values, self.substitution.within(*values))
        self._boundary_values = Series(self.own.space.size, self.boundary_step)
        self.guess = self.own.space.gather(context.snapshot.guess(self.own.state))

    @abstractmethod
    def step(self, level: int) -> Step:
        """The one that makes this level of the state."""

    @abstractmethod
    def moment(self, level: int) -> Moment: ...

    @abstractmethod
    def first_guess(self) -> Array:
        """That of all the levels of the state."""

    @abstractmethod
    def signature(self, values: Arrays) -> dict[str, Array]:
        """Numbers by which it can be recognized, from arbitrary ``values``. Their names suit a message."""

    @abstractmethod
    def state_at(self, time: float | None) -> Link:
        """The state at ``time``, by default the last."""

    def companions(self, time: float | None) -> list[tuple[Any, Link | float]]:
        """The user's other objects that change with time, each with what it holds then."""
        return []

    def expressions(self) -> list[Any]:
        """All that it has beside its forms."""
        return [*(weight for weight, _ in terms_of(self.form)), *self.dirichlet.expressions]

    def sweep_timers(self) -> list[Callable[[], tuple[float, int]]]:
        """What times each tape that it has."""
        return []

    def private(self, expression: Any) -> Any:
        self.warn_of(self.scope.unclear_in_steps, expression)
        return self.substitution.of(expression, self.scope.in_steps)

    def warn_of(self, unclear: Mapping[Any, str], expression: Any) -> None:
        for each in in_order(terminals(expression)):
            if each in unclear:
                self.context.notes.warn(unclear[each])

    def pointwise(self, value: Any, V: Any) -> Any:
        """A private ``value`` that is to be interpolated into ``V``, without an ``interpolate`` that says the same."""
        if isinstance(value, ufl.Interpolate) and value.ufl_function_space().ufl_element() == V.ufl_element():
            value = value.ufl_operands[0]
        self.require_pointwise(value)
        return value

    def require_pointwise(self, expression: Any) -> None:
        if any(self.substitution.within(each).items for each in extract_base_form_operators(expression)):
            raise InputError(
                "a Dirichlet value, an initial state or a measured expression cannot hold an operator such as "
                "interpolate of what is unknown: write the expression itself"
            )

    def setting(self, forward: Callable[[], object] | None = None, also: Sequence[Any] = ()) -> Setting:
        """``also`` are Functions that the equation takes even if its form does not."""
        options = self.context.options.rewritten(self.private)
        if options.lagged:
            self.context.notes.warn(
                "a or L holds the state, and the model solves for the fixed point that repeated solves would reach. If "
                "you mean one solve with the state lagged, put a copy of it there, or for a time step its previous"
            )
        used = self.substitution.within(self.form, *options.expressions, *also)
        inputs = Variables([variable for variable in used.items if variable is not self.state], used.clock)
        return Setting(inputs, self.state, self.dirichlet, options, self.guess, self.context.notes, forward)

    def solving(self, level: int, start: Value | None = None, place: str = "") -> Step:
        """The step that solves the equation."""
        moment = self.moment(level)
        equation = self.equation
        links = self.substitution.links(equation.setting.variables.items, moment.time)
        links[equation.boundary] = self.boundary_values(level)
        return Step(equation, links, Value(self.own.series, level), moment, start, level == 1, place)

    def boundary_values(self, level: int) -> Link:
        """Those that do not change serve all levels."""
        variables = self.dirichlet.variables
        varies = variables.clock is not None or any(self.substitution.roles[each].varies for each in variables.items)
        return Link({Value(self._boundary_values, level if varies else 0): 1.0})

    def boundary_step(self, level: int) -> Step:
        moment = self.moment(level)
        links = self.substitution.links(self.dirichlet.inputs, moment.time)
        return Step(self.dirichlet, links, Value(self._boundary_values, level), moment)

    def free_residual(self, step: Step, values: Arrays, u: Array) -> Array:
        equation = self.equation
        return equation.whole(equation.residual(step.given(values), u))[equation.free]

    def conditions(self) -> Array:
        """Where they are, for a signature."""
        return np.append(self.dirichlet.fixed, 0.0)

    def require_used(self, *expressions: Any, named: bool) -> None:
        """Each of its own unknowns must be in the form, the conditions or the other ``expressions``."""
        variables = self.substitution.within(self.form, *self.dirichlet.expressions, *expressions).items
        used = {self.substitution.roles[variable] for variable in variables}
        for role in self.context.unknowns:
            if role not in used and not self.scope.is_overwritten(role):
                which = f" '{role.name}'" if named else ""
                raise InputError(
                    f"the form does not contain the parameter{which}, and nor does a condition. An experiment that "
                    "has no unknown of its own takes an empty list"
                )
