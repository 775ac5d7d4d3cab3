"""The residual R(y, u) of a model that is one steady equation, for states that need not solve it."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from rpickle_fd.forward.derivatives import HessianAction
from rpickle_fd.forward.equations.taped.equation import TapedEquation
from rpickle_fd.forward.equations.taped.residual import PARAMETER, STATE, MatrixFreeJacobian, TapedResidual
from rpickle_fd.forward.equations.ufl_equation import UFLEquation
from rpickle_fd.forward.forms.blocks import GatheredBlock
from rpickle_fd.forward.forms.variables import StepInputs, Variable
from rpickle_fd.forward.graph.graph import ComputeGraph
from rpickle_fd.forward.graph.solution import ForwardSolution
from rpickle_fd.runtime.arrays import Array, Operator


class SteadyEquation:
    """The residual of a steady model and its derivatives, at any y and u. Every method is collective.

    Attributes:
        evaluator: does the work. Its methods take and return only what can be sent between ranks.
        fixed, free: the degrees of freedom of the state with and without a Dirichlet condition.
        initial_state: the initial guess of u, with the Dirichlet values.
        has_known_boundary: whether no Dirichlet value depends on an unknown.
        has_one_field_and_known_boundary: whether the unknown is also one scalar field, not given in a list.
    """

    def __init__(
        self, equation: UFLEquation | TapedEquation, graph: ComputeGraph, initial_state: Array, one_field: bool
    ) -> None:
        if isinstance(equation, TapedEquation):
            self.evaluator: TapedEvaluator | UFLEvaluator = TapedEvaluator(equation.tape, graph)
        else:
            self.evaluator = UFLEvaluator(equation, graph)
        self.state_space = equation.space
        self.fixed = equation.fixed
        self.free = equation.free
        self.initial_state = initial_state
        self.has_known_boundary = not equation.setting.dirichlet.inputs
        self.has_one_field_and_known_boundary = one_field and self.has_known_boundary
        self._call: Callable[..., Any] = lambda method, *arguments: getattr(self.evaluator, method)(*arguments)

    def with_dispatcher(self, call: Callable[..., Any]) -> "SteadyEquation":
        """Return a copy of this equation that uses ``call(method, *arguments)`` for each call to its ``source``."""
        equation = copy.copy(self)
        equation._call = call
        return equation

    def solve(self, y: Array, guess: Array | None = None) -> Array:
        """Return the state that solves the equation for ``y``."""
        return self._call("solve", y, guess)

    def residual(self, y: Array, u: Array) -> Array:
        """Return the rows of R(y, u) that have no Dirichlet condition."""
        return self._call("residual", y, u)

    def jacobian(self, y: Array, u: Array) -> tuple[Operator, Operator]:
        """Return J_y and J_u: sparse matrices, or operators where a taped residual's are not sparse."""
        J_y, J_u = self._call("jacobian", y, u)
        return (
            MatrixFreeJacobian(self._call, y, u, PARAMETER, self.free) if J_y is None else J_y,
            MatrixFreeJacobian(self._call, y, u, STATE, self.free) if J_u is None else J_u,
        )

    def hvp(self, y: Array, u: Array, multiplier: Array) -> HessianAction:
        """Return the action of the Hessian of multiplier·R. ``multiplier`` has an entry for each free row."""
        weights = np.zeros(self.state_space.size)
        weights[self.free] = multiplier
        if isinstance(self.evaluator, TapedEvaluator):
            return lambda dy, du: tuple(self._call("second_action", y, u, weights, dy, du))
        yy, yu, uu = self._call("second_derivatives", y, u, weights)
        uy = yu.T
        return lambda dy, du: (yy @ dy + yu @ du, uy @ dy + uu @ du)


class UFLEvaluator:
    """Evaluates the free rows of a UFL ``equation``, the last step of ``graph``, whole on every rank."""

    def __init__(self, equation: UFLEquation, graph: ComputeGraph) -> None:
        self._equation = equation
        self._graph = graph
        self._step = graph.steps[-1]
        self._inputs = list(equation.setting.variables.items)
        self._blocks: dict[Variable, GatheredBlock] = {}

    def solve(self, y: Array, guess: Array | None) -> Array:
        return ForwardSolution(self._graph, y, guess).u

    def residual(self, y: Array, u: Array) -> Array:
        return self._equation.free_residual(self._given(y), u)

    def jacobian(self, y: Array, u: Array) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        equation = self._equation
        given = self._given(y)
        equation.set(given, u)
        blocks = {variable: self._block(variable, given, u) for variable in self._inputs}
        return self._spread_over_unknowns(blocks, len(equation.free)), self._block(equation.state, given, u)

    def second_derivatives(self, y: Array, u: Array, multiplier: Array) -> list[sp.csr_matrix]:
        """Return the blocks yy, yu and uu of the Hessian of multiplier·R."""
        state = self._equation.state
        blocks = self._equation.hessian(self._given(y), u, multiplier, self._inputs).blocks

        def by_parameter(row: Variable) -> sp.csr_matrix:
            mine = {column: blocks[row, column] for column in self._inputs if (row, column) in blocks}
            return self._spread_over_unknowns(mine, row.space.size)

        yy = self._spread_over_unknowns({row: by_parameter(row).T for row in self._inputs}, len(y))
        return [yy, by_parameter(state).T.tocsr(), blocks.get((state, state), sp.csr_matrix((len(u), len(u))))]

    def _given(self, y: Array) -> StepInputs:
        """Return the inputs of the equation for the unknowns ``y``."""
        return self._step.given(self._graph.unknowns.split(y))

    def _block(self, variable: Variable, given: StepInputs, u: Array) -> sp.csr_matrix:
        """Return the free rows of the derivative of R by ``variable``."""
        equation = self._equation
        if variable.space.scalar:  # A number may also be in the weight of a source.
            return sp.csr_matrix(equation.gather_rows(equation.jacobian(variable, given, u).toarray())[equation.free])
        if variable not in self._blocks:
            form = equation.derivative_form(variable)
            self._blocks[variable] = GatheredBlock(form, equation.space, variable.space, equation.free)
        return self._blocks[variable]()

    def _spread_over_unknowns(self, blocks: Mapping[Variable, sp.spmatrix], height: int) -> sp.csr_matrix:
        """Return the matrix with ``height`` rows that acts on y, from a block for each of some inputs."""
        unknowns = self._graph.unknowns
        terms = [unknowns.spread(block, self._step.edges[variable]) for variable, block in blocks.items()]
        return sum(terms[1:], terms[0]) if terms else sp.csr_matrix((height, unknowns.size))


@dataclass(frozen=True, eq=False)
class TapedEvaluator:
    """Offers the methods of a ``tape``, and the solve of its ``graph``."""

    tape: TapedResidual
    graph: ComputeGraph

    def solve(self, y: Array, guess: Array | None) -> Array:
        return ForwardSolution(self.graph, y, guess).u

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return getattr(self.tape, name)
