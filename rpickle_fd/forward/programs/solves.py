"""Reads a program's solves and projections, with their conditions."""

import weakref
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import ufl
from petsctools import flatten_parameters
from ufl.algorithms import expand_derivatives

from rpickle_fd.forward.forms.expressions import holds, in_order, is_plain, name_of, outline, terminals
from rpickle_fd.forward.solver_options import SolverOptions, problem_of_solver, with_compiler_options
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.internals.firedrake_internals import SolverParts, condition_value
from rpickle_fd.runtime.internals.pyadjoint_internals import Projection, Solving
from .assignments import Assignments, NotOurs
from .matrices import Matrices
from .nodes import Held, is_active
from .specs import Imposing, Solve
from .symbol_table import Ledger


@dataclass(frozen=True, eq=False)
class _Posed:
    """The residual and the options of a solve. If it is one step from the old state, that is by a ``linearization``."""

    form: Any
    options: SolverOptions
    linearization: Any = None
    has_matrix: bool = False


class Solves:
    """Each method gives what the call's target is to hold, or None if that does not depend on an unknown."""

    def __init__(self, ledger: Ledger, matrices: Matrices, assignments: Assignments) -> None:
        self._ledger = ledger
        self._matrices = matrices
        self._assignments = assignments
        # A solver's forms do not change, so they are searched once.
        self._symbols: weakref.WeakKeyDictionary[Any, list[Any]] = weakref.WeakKeyDictionary()
        self._recipes: weakref.WeakKeyDictionary[Any, Solve] = weakref.WeakKeyDictionary()

    def solving(self, call: Solving) -> Held | None:
        ledger = self._ledger
        state = call.target if call.solver is None else call.solver.get_solution()
        start = ledger.read(state)
        others = ledger.read_all(each for each in self._symbols_of(call) if each is not state)
        of_conditions = ledger.read_all(_symbols_of_conditions(call.bcs))
        is_driven = is_active(*others, *of_conditions)
        if not is_driven and not is_active(start):
            return None
        recipe = self._recipe(call)
        if not is_driven and recipe.linearization is None:
            return None  # Only the first guess depends on an unknown.
        boundary, mask = self._conditions(state, call.bcs)
        inputs = dict(zip(recipe.symbols, ledger.read_all(recipe.symbols), strict=True))
        if recipe.linearization is not None and call.bcs:
            inputs[state] = ledger.overlaid(state.function_space(), start, boundary, mask)
        return self._step(recipe, list(inputs.values()), boundary, mask, start)

    def projection(self, call: Projection) -> Held | None:
        ledger = self._ledger
        state = call.target
        overwritten = state if call.done else None
        symbols = [*in_order(terminals(call.equation.rhs)), *_symbols_of_conditions(call.bcs)]
        if not is_active(*ledger.read_all(symbols, overwritten)):
            return None
        posed = _of_equation(call.equation, state, {"form_compiler_parameters": call.compiler_options})
        recipe = self._outlined(posed, state, call.bcs)
        inputs = ledger.read_all(recipe.symbols, overwritten)
        return self._step(recipe, inputs, *self._conditions(state, call.bcs), ())

    def _step(self, recipe: Solve, inputs: Sequence[Held], boundary: Held, mask: Held, start: Held) -> Held:
        fixed = tuple(piece.node.digest for piece in mask)  # type: ignore[union-attr]
        recipe = replace(recipe, key=(recipe.key, fixed))
        return self._ledger.step(recipe.state.function_space(), recipe, inputs, boundary, start)

    def _symbols_of(self, call: Solving) -> list[Any]:
        if call.solver is None:
            return in_order(terminals(call.equation.lhs, call.equation.rhs))
        problem = SolverParts.of(call.solver).problem
        if isinstance(problem.J, fd.MatrixBase):
            return in_order(terminals(*map(self._matrices.as_forms, (problem.F, problem.J))))
        if call.solver not in self._symbols:
            forms = [getattr(each, "form", each) for each in (problem.F, problem.J)]
            coefficients = [each for form in forms for each in form.coefficients()]
            self._symbols[call.solver] = in_order(terminals(*forms, *coefficients))
        return self._symbols[call.solver]

    def _recipe(self, call: Solving) -> Solve:
        solver = call.solver
        if solver in self._recipes and not self._assignments.has_scaled_cofunction(self._recipes[solver].form):
            return self._recipes[solver]
        try:
            posed = _of_equation(call.equation, call.target, call.keywords) if solver is None else self._of(solver)
        except InputError as error:
            raise InputError(f"in {self._ledger.place}, {error}") from None
        recipe = self._outlined(posed, call.target if solver is None else solver.get_solution(), call.bcs)
        if solver is not None and recipe.form is posed.form and not posed.has_matrix:
            self._recipes[solver] = recipe
        return recipe

    def _of(self, solver: Any) -> _Posed:
        """For a matrix with conditions, Firedrake takes one step on the residual of its form as that is now."""
        as_forms = self._matrices.as_forms
        form, state, _ = problem_of_solver(solver)
        given = SolverOptions.of_solver(solver)
        options = replace(given, J=as_forms(given.J), Jp=as_forms(given.Jp))
        if isinstance(options.J, fd.MatrixBase) or isinstance(options.Jp, fd.MatrixBase):
            raise NotOurs
        is_linear = isinstance(solver, fd.LinearVariationalSolver)
        if is_linear and isinstance(given.J, fd.MatrixBase) and self._matrices.is_outdated(given.J):
            options = replace(options, one_step=False, lagged=True)
        posed = _posed(as_forms(form), state, options, is_linear, solver.parameters.get("snes_type"))
        return replace(posed, has_matrix=options.J is not given.J or options.Jp is not given.Jp)

    def _outlined(self, posed: _Posed, state: fd.Function, bcs: Sequence[Any]) -> Solve:
        form = self._assignments.with_scalings_assembled(self._assignments.hoisted(posed.form, state))
        options = posed.options
        if form is not posed.form:
            options = replace(options, J=None, Jp=None)
        has_operators = posed.linearization is not None and not is_plain(posed.linearization)
        if not is_plain(form) or has_operators or not all(isinstance(bc, fd.DirichletBC) for bc in bcs):
            raise NotOurs
        lagging = [] if posed.linearization is None else [posed.linearization]
        symbols, key = outline([form, *lagging, *options.expressions], first=[state])
        key = "solve", key, _key_of(options)
        return Solve(key, symbols if lagging else symbols[1:], form, state, bcs, options, posed.linearization)

    def _conditions(self, state: fd.Function, bcs: Sequence[fd.DirichletBC]) -> tuple[Held, Held]:
        """The Dirichlet values, which are zero elsewhere; and ones in their place."""
        ledger = self._ledger
        V = state.function_space()
        mask = ledger.mask_of(V, bcs)
        if not is_active(*ledger.read_all(_symbols_of_conditions(bcs))):
            holder = fd.Function(V)
            for bc in bcs:
                bc.apply(holder)
            return ledger.store.as_it_stands(holder), mask
        if any(type(bc).function_arg is not fd.DirichletBC.function_arg for bc in bcs):
            raise InputError(f"a condition of {name_of(state)} computes its own value, which we cannot read")
        values = [self._assignments.hoisted(condition_value(bc), state) for bc in bcs]
        symbols, key = outline(values)
        places = [(str(bc.sub_domain), _path(bc.function_space())) for bc in bcs]
        recipe = Imposing(("conditions", key, *places), symbols, bcs, values)
        return ledger.step(V, recipe, ledger.read_all(symbols)), mask


def _of_equation(equation: Any, state: fd.Function, keywords: Any) -> _Posed:
    if keywords.get("restrict"):
        raise InputError("a problem with restrict=True is not supported: solve without it")
    left = equation.lhs
    right = equation.rhs
    is_linear = len(left.arguments()) == 2
    lagged = is_linear and (holds(left, state) or holds(right, state))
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
    return _posed(form, state, options, is_linear, options.given.get("snes_type", "ksponly" if is_linear else None))


def _posed(form: Any, state: fd.Function, options: SolverOptions, is_linear: bool, method: str | None) -> _Posed:
    """One step is a solution only of a linear equation. Of any other, it is what the program means all the same."""
    if method != "ksponly" or (is_linear and not options.lagged):
        return _Posed(form, options)
    jacobian = fd.derivative(form, state) if options.J is None else options.J
    is_solution = not is_linear and not holds(expand_derivatives(jacobian), state)
    return _Posed(form, options, None if is_solution else jacobian)


def _key_of(options: SolverOptions) -> Hashable:
    return repr(sorted(options.given.items())), options.nullspace is None, options.transpose_nullspace is None


def _symbols_of_conditions(bcs: Sequence[Any]) -> list[Any]:
    """An ``EquationBC`` has forms in place of a value."""
    parts = [condition_value(bc) if isinstance(bc, fd.DirichletBC) else bc.eq.lhs for bc in bcs]
    return in_order(terminals(*(part for part in parts if isinstance(part, ufl.core.expr.Expr | ufl.BaseForm))))


def _path(V: Any) -> tuple[Any, ...]:
    """Which part of its parent a space is."""
    return () if V.parent is None else (*_path(V.parent), V.index, V.component)
