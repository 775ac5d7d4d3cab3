"""The subgraph of an experiment that is one equation, solved once or at each time step."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from rpickle_fd.forward.equations.equation import Equation, EquationSetting
from rpickle_fd.forward.forms.expressions import contains_function, terminals, terms_of
from rpickle_fd.forward.forms.variables import TimeLevel, Variables
from rpickle_fd.forward.graph.graph import ComputeGraph, Edge, Step, ValueId, ValueSequence
from rpickle_fd.forward.graph.solution import ForwardSolution
from rpickle_fd.forward.operations.nodal import DirichletValues
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import USE_SIMULATION, InputError
from .subgraph import SIGNIFICANT_DISTANCE, CompileContext, Distance, Subgraph


class EquationSubgraph(Subgraph):
    """The steps of an experiment with one equation, whose residual is ``form``, or a function if that is None.

    A subclass sets ``equation``.
    """

    equation: Equation

    def __init__(self, context: CompileContext, form: Any, bcs: Sequence[fd.DirichletBC]) -> None:
        super().__init__(context)
        self.state = self.substitution.variable(self.scope.state)
        self.form = None if form is None else self.substitute(form)
        values = [self._value_of(bc) for bc in bcs]
        if self.state.function in terminals(*values):
            raise InputError("a Dirichlet value that is a formula in the state is not supported: impose it weakly")
        self.dirichlet = DirichletValues(self.own.space, bcs, values, self.substitution.within(*values))
        self._boundary_values = ValueSequence(self.own.space.size, self.boundary_step)
        self.guess = self.own.space.gather(context.snapshot.guess(self.own.state))

    @abstractmethod
    def time_level(self, level: int) -> TimeLevel:
        """Return the time and the step length of a level of the state."""

    def equations(self) -> list[Equation]:
        return [self.equation]

    def expressions(self) -> list[Any]:
        """Return the experiment's expressions other than its forms: source weights and Dirichlet values."""
        return [*(weight for weight, _ in terms_of(self.form)), *self.dirichlet.expressions]

    def shared_values(self) -> dict[str, object]:
        return {
            "forms": [part.signature() for _, part in terms_of(self.form) if isinstance(part, fd.Form)],
            "weights, boundary values or initial states": [_literals(each) for each in self.expressions()],
            "boundaries": self.dirichlet.fixed,
        }

    def validate(self, graph: ComputeGraph) -> None:
        self.equation.warn_of_nullspace(self.time_level(1))

    def check_user_code(self, graph: ComputeGraph, y: Array, where: str, distance: Distance) -> None:
        """Refuse measurements that depend on a constant in the nullspace, which Firedrake would set by chance."""
        for part in sorted({part for floating in self.equation.pools for part in floating}):
            block = self.own.space.blocks[part]
            states = graph.states.split(ForwardSolution(graph, y).u)
            shifted = {level: state.copy() for level, state in states.items() if level.series is self.own.series}
            for state in shifted.values():
                state[block] += np.ptp(state[block])
            if distance(shifted) > SIGNIFICANT_DISTANCE:
                raise InputError(
                    f"the PDE fixes part {part} of the state only up to a constant, and the measurements depend on "
                    "that constant. Add a condition that sets it, or pass nullspace= to keep the mean of the guess"
                )

    def _value_of(self, bc: fd.DirichletBC) -> Any:
        """Return the private value of ``bc``. A value that is the state, or a part of it, is the initial guess."""
        snapshot = self.context.snapshot
        value = snapshot.condition(bc)
        if isinstance(value, fd.Function) and contains_function(value, self.own.state):
            return snapshot.guess(value)
        return self.pointwise_expression(self.substitute(value), bc.function_space())

    def pointwise_expression(self, value: Any, V: Any) -> Any:
        """Return a private ``value`` for interpolation into ``V``, less any ``interpolate`` that does the same."""
        if isinstance(value, ufl.Interpolate) and value.ufl_function_space().ufl_element() == V.ufl_element():
            value = value.ufl_operands[0]
        self.require_pointwise(value)
        return value

    def make_setting(self, forward: Callable[[], object] | None = None, also: Sequence[Any] = ()) -> EquationSetting:
        """Return all that the equation needs beside its residual.

        Args:
            forward: the user's function that solves for the state in place, if any.
            also: private Functions that are inputs of the equation even if its form lacks them.
        """
        options = self.context.options.rewritten(self.substitute)
        if options.lagged:
            raise InputError(
                "a or L holds the state, which may mean two things. For the fixed point of repeated solves, give the "
                "residual: action(a, u) - L. For one solve, put a copy of the state there, or in a time step its "
                f"previous. {USE_SIMULATION}"
            )
        used = self.substitution.within(self.form, *options.expressions, *also)
        inputs = Variables([variable for variable in used.items if variable is not self.state], used.clock)
        return EquationSetting(inputs, self.state, self.dirichlet, options, self.guess, self.context.notes, forward)

    def solve_step(self, level: int, start: ValueId | None = None, place: str = "") -> Step:
        """Return the step that solves for ``level`` from the guess ``start``. ``place`` prefixes its errors."""
        when = self.time_level(level)
        equation = self.equation
        edges = self.substitution.edges(equation.setting.variables.items, when.time)
        edges[equation.boundary] = self.boundary_values(level)
        return Step(equation, edges, ValueId(self.own.series, level), when, start, level == 1, place)

    def boundary_values(self, level: int) -> Edge:
        """Return the edge that reads the Dirichlet values of ``level``. Constant values serve all levels."""
        variables = self.dirichlet.variables
        varies = variables.clock is not None or any(self.substitution.roles[each].varies for each in variables.items)
        return Edge({ValueId(self._boundary_values, level if varies else 0): 1.0})

    def boundary_step(self, level: int) -> Step:
        """Return the step that evaluates the Dirichlet values of ``level``."""
        when = self.time_level(level)
        edges = self.substitution.edges(self.dirichlet.inputs, when.time)
        return Step(self.dirichlet, edges, ValueId(self._boundary_values, level), when)

    def boundary_signature(self) -> Array:
        """Return the constrained degrees of freedom, as an array of floats for a signature."""
        return np.append(self.dirichlet.fixed, 0.0)

    def require_used(self, *expressions: Any, named: bool) -> None:
        """Refuse an unknown of this experiment that is not in its form, its conditions or ``expressions``."""
        variables = self.substitution.within(self.form, *self.dirichlet.expressions, *expressions).items
        used = {self.substitution.roles[variable] for variable in variables}
        for role in self.context.unknowns:
            if role not in used and not self.scope.is_overwritten(role):
                which = f" '{role.name}'" if named else ""
                raise InputError(
                    f"the form does not contain the parameter{which}, and nor does a condition. An experiment that "
                    "has no unknown of its own takes an empty list"
                )


def _literals(expression: Any) -> list[float]:
    """Return the literal numbers in ``expression``, sorted."""
    return sorted(map(float, extract_type(expression, ufl.classes.RealValue)))
