"""Turns a program's solves and projections, with their conditions, into nodes of its recording."""

import weakref
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import ufl
from petsctools import flatten_parameters
from ufl.algorithms import expand_derivatives

from rpickle_fd.forward.equations.solver_options import SolverOptions, problem_of_solver, with_compiler_options
from rpickle_fd.forward.forms.expressions import (
    by_creation,
    contains_function,
    describe,
    is_plain,
    symbols_and_key,
    terminals,
)
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.internals.firedrake_internals import SolverParts, condition_value
from rpickle_fd.runtime.internals.pyadjoint_internals import ProjectCall, SolveCall
from .assignments import AssignmentReader, UnsupportedOp
from .matrices import MatrixTable
from .nodes import Binding, is_active
from .specs import DirichletSpec, SolveSpec
from .symbol_table import SymbolTable


@dataclass(frozen=True, eq=False)
class _SolveProblem:
    """The residual and the options of a solve.

    Attributes:
        linearization: the Jacobian, if the solve is one Newton step from the old state and not a solution.
        has_matrix: whether an assembled matrix was replaced by its form.
    """

    form: Any
    options: SolverOptions
    linearization: Any = None
    has_matrix: bool = False


class SolveReader:
    """Records solves and projections in a symbol ``table``."""

    def __init__(self, table: SymbolTable, matrices: MatrixTable, assignments: AssignmentReader) -> None:
        self._table = table
        self._matrices = matrices
        self._assignments = assignments
        # A solver's forms do not change, so they are searched once.
        self._symbols: weakref.WeakKeyDictionary[Any, list[Any]] = weakref.WeakKeyDictionary()
        self._specs: weakref.WeakKeyDictionary[Any, SolveSpec] = weakref.WeakKeyDictionary()

    def solve(self, call: SolveCall) -> Binding | None:
        """Return the binding of a solve's state, or None if that does not depend on an unknown."""
        table = self._table
        state = call.target if call.solver is None else call.solver.get_solution()
        start = table.read(state)
        others = table.read_all(each for each in self._symbols_of(call) if each is not state)
        of_conditions = table.read_all(_symbols_of_conditions(call.bcs))
        is_driven = is_active(*others, *of_conditions)
        if not is_driven and not is_active(start):
            return None
        spec = self._spec_of(call)
        if not is_driven and spec.linearization is None:
            return None  # Only the first guess depends on an unknown.
        boundary, mask = self._boundary_bindings(state, call.bcs)
        inputs = dict(zip(spec.symbols, table.read_all(spec.symbols), strict=True))
        if spec.linearization is not None and call.bcs:
            inputs[state] = table.overlay(state.function_space(), start, boundary, mask)
        return self._add_solve(spec, list(inputs.values()), boundary, mask, start)

    def projection(self, call: ProjectCall) -> Binding | None:
        """Return the binding of a projection's target, or None if that does not depend on an unknown."""
        table = self._table
        state = call.target
        overwritten = state if call.done else None
        symbols = [*by_creation(terminals(call.equation.rhs)), *_symbols_of_conditions(call.bcs)]
        if not is_active(*table.read_all(symbols, overwritten)):
            return None
        problem = _problem_of_equation(call.equation, state, {"form_compiler_parameters": call.compiler_options})
        spec = self._make_spec(problem, state, call.bcs)
        inputs = table.read_all(spec.symbols, overwritten)
        return self._add_solve(spec, inputs, *self._boundary_bindings(state, call.bcs), ())

    def _add_solve(
        self, spec: SolveSpec, inputs: Sequence[Binding], boundary: Binding, mask: Binding, start: Binding
    ) -> Binding:
        """Add the step of a solve, whose key includes the ``mask`` of its conditions, and return its binding."""
        fixed = tuple(piece.node.digest for piece in mask)  # type: ignore[union-attr]
        spec = replace(spec, key=(spec.key, fixed))
        return self._table.add_step(spec.state.function_space(), spec, inputs, boundary, start)

    def _symbols_of(self, call: SolveCall) -> list[Any]:
        """Return the Functions and Constants in the forms of a solve."""
        if call.solver is None:
            return by_creation(terminals(call.equation.lhs, call.equation.rhs))
        problem = SolverParts(call.solver).problem
        if isinstance(problem.J, fd.MatrixBase):
            return by_creation(terminals(*map(self._matrices.as_forms, (problem.F, problem.J))))
        if call.solver not in self._symbols:
            forms = [getattr(each, "form", each) for each in (problem.F, problem.J)]
            coefficients = [each for form in forms for each in form.coefficients()]
            self._symbols[call.solver] = by_creation(terminals(*forms, *coefficients))
        return self._symbols[call.solver]

    def _spec_of(self, call: SolveCall) -> SolveSpec:
        """Return the spec of a solve. That of a solver is cached if it cannot change between calls."""
        solver = call.solver
        if solver in self._specs and not self._assignments.has_scaled_cofunction(self._specs[solver].form):
            return self._specs[solver]
        try:
            if solver is None:
                problem = _problem_of_equation(call.equation, call.target, call.keywords)
            else:
                problem = self._problem_of_solver(solver)
        except InputError as error:
            raise InputError(f"in {self._table.place}, {error}") from None
        spec = self._make_spec(problem, call.target if solver is None else solver.get_solution(), call.bcs)
        if solver is not None and spec.form is problem.form and not problem.has_matrix:
            self._specs[solver] = spec
        return spec

    def _problem_of_solver(self, solver: Any) -> _SolveProblem:
        """Return the problem that a variational solver solves, with forms in place of assembled matrices.

        For a matrix with conditions, Firedrake takes one step on the residual of its form as that is at the solve.
        """
        as_forms = self._matrices.as_forms
        form, state, _ = problem_of_solver(solver)
        given = SolverOptions.of_solver(solver)
        options = replace(given, J=as_forms(given.J), Jp=as_forms(given.Jp))
        if isinstance(options.J, fd.MatrixBase) or isinstance(options.Jp, fd.MatrixBase):
            raise UnsupportedOp
        is_linear = isinstance(solver, fd.LinearVariationalSolver)
        if is_linear and isinstance(given.J, fd.MatrixBase) and self._matrices.is_outdated(given.J):
            options = replace(options, one_step=False, lagged=True)
        problem = _solve_problem(as_forms(form), state, options, is_linear, solver.parameters.get("snes_type"))
        return replace(problem, has_matrix=options.J is not given.J or options.Jp is not given.Jp)

    def _make_spec(self, problem: _SolveProblem, state: fd.Function, bcs: Sequence[Any]) -> SolveSpec:
        """Return the spec for ``problem``, after moving interpolations and scaled Cofunctions into steps."""
        form = self._assignments.assemble_scalings(self._assignments.hoist_interpolations(problem.form, state))
        options = problem.options
        if form is not problem.form:
            options = replace(options, J=None, Jp=None)
        has_operators = problem.linearization is not None and not is_plain(problem.linearization)
        if not is_plain(form) or has_operators or not all(isinstance(bc, fd.DirichletBC) for bc in bcs):
            raise UnsupportedOp
        lagging = [] if problem.linearization is None else [problem.linearization]
        symbols, key = symbols_and_key([form, *lagging, *options.expressions], first=[state])
        key = "solve", key, _options_key(options)
        return SolveSpec(key, symbols if lagging else symbols[1:], form, state, bcs, options, problem.linearization)

    def _boundary_bindings(self, state: fd.Function, bcs: Sequence[fd.DirichletBC]) -> tuple[Binding, Binding]:
        """Return the binding of the Dirichlet values, which are zero elsewhere, and that of their mask."""
        table = self._table
        V = state.function_space()
        mask = table.boundary_mask(V, bcs)
        if not is_active(*table.read_all(_symbols_of_conditions(bcs))):
            holder = fd.Function(V)
            for bc in bcs:
                bc.apply(holder)
            return table.store.as_constant(holder), mask
        if any(type(bc).function_arg is not fd.DirichletBC.function_arg for bc in bcs):
            raise InputError(f"a condition of {describe(state)} computes its own value, which cannot be read")
        values = [self._assignments.hoist_interpolations(condition_value(bc), state) for bc in bcs]
        symbols, key = symbols_and_key(values)
        places = [(str(bc.sub_domain), _subspace_path(bc.function_space())) for bc in bcs]
        spec = DirichletSpec(("conditions", key, *places), symbols, bcs, values)
        return table.add_step(V, spec, table.read_all(symbols)), mask


def _problem_of_equation(equation: Any, state: fd.Function, keywords: Any) -> _SolveProblem:
    """Return the problem of ``solve(equation, state, **keywords)``."""
    if keywords.get("restrict"):
        raise InputError("a problem with restrict=True is not supported: solve without it")
    left = equation.lhs
    right = equation.rhs
    is_linear = len(left.arguments()) == 2
    lagged = is_linear and (contains_function(left, state) or contains_function(right, state))
    form = fd.LinearVariationalProblem.compute_bc_lifting(left, state, right) if is_linear else left
    options = SolverOptions(
        flatten_parameters(dict(keywords.get("solver_parameters") or {})),
        keywords.get("options_prefix"),
        nullspace=keywords.get("nullspace"),
        transpose_nullspace=keywords.get("transpose_nullspace"),
        near_nullspace=keywords.get("near_nullspace"),
        appctx=keywords.get("appctx"),
        J=left if lagged else keywords.get("J"),
        Jp=keywords.get("Jp"),
        one_step=is_linear and not lagged,
        lagged=lagged,
    )
    form = with_compiler_options(form, keywords.get("form_compiler_parameters"))
    method = options.given.get("snes_type", "ksponly" if is_linear else None)
    return _solve_problem(form, state, options, is_linear, method)


def _solve_problem(
    form: Any, state: fd.Function, options: SolverOptions, is_linear: bool, method: str | None
) -> _SolveProblem:
    """Return the problem, with a linearization if the SNES ``method`` takes one step that is not a solution.

    One step solves only a linear equation. For any other, that step is what the program means all the same.
    """
    if method != "ksponly" or (is_linear and not options.lagged):
        return _SolveProblem(form, options)
    jacobian = fd.derivative(form, state) if options.J is None else options.J
    is_solution = not is_linear and not contains_function(expand_derivatives(jacobian), state)
    return _SolveProblem(form, options, None if is_solution else jacobian)


def _options_key(options: SolverOptions) -> Hashable:
    """Return a key that is equal for options with which solves can share an operation."""
    return repr(sorted(options.given.items())), options.nullspace is None, options.transpose_nullspace is None


def _symbols_of_conditions(bcs: Sequence[Any]) -> list[Any]:
    """Return the Functions and Constants in the values of ``bcs``, or in the forms of an ``EquationBC``."""
    parts = [condition_value(bc) if isinstance(bc, fd.DirichletBC) else bc.eq.lhs for bc in bcs]
    return by_creation(terminals(*(part for part in parts if isinstance(part, ufl.core.expr.Expr | ufl.BaseForm))))


def _subspace_path(V: Any) -> tuple[Any, ...]:
    """Return the indices and components that lead to ``V`` from its outermost parent."""
    return () if V.parent is None else (*_subspace_path(V.parent), V.index, V.component)
