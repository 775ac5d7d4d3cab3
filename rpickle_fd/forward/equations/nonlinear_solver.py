"""Finds the state that the user's own ``solve`` would give, by the quickest way that can be verified.

In order: one step for a linear equation; Newton's method near an earlier solution; Newton's method from the user's
guess, with full steps as in ``solve`` and then with a line search; and Firedrake's own solver. A solver that the user
gave comes first, and Newton's method then finishes its work.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rpickle_fd.forward.operations.base import InitialGuesses
from rpickle_fd.forward.spaces.fields import significant_difference
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError, SolveError
from .equation import Equation, NonlinearSystem, SolveResult
from .firedrake_solver import FiredrakeSolver, require_options_for_numbers, solve_in_place
from .linear.handle import SolverHandle
from .newton import MAX_STEPS, NewtonSolver

#: If the guess is more than this many times the solution, its defect has too much rounding to be updated.
MAX_GUESS_RATIO = 10.0
#: Firedrake's result counts without Newton's method if each field's residual has fallen to this fraction.
RESIDUAL_REDUCTION = 1e-6


@dataclass(eq=False)
class NonlinearSolver:
    """Solves an equation for its state, and compares the result with that of the user's own solver.

    Attributes:
        equation: the equation to solve.
        form: the residual as Firedrake's solver takes it, or None if it is not a form.
        linear: whether the Jacobian does not depend on the state.
        affine: whether no ``conditional`` does either, so that the Jacobian gives the change of the residual exactly.
        costly: whether a Jacobian costs so much more than Firedrake's solve that the latter comes first.
    """

    equation: Equation
    form: Any
    linear: bool = False
    affine: bool = False
    costly: bool = False

    def __post_init__(self) -> None:
        self._setting = self.equation.setting
        options = self._setting.options
        require_options_for_numbers(self.equation.space, options)
        self._newton = NewtonSolver(self.equation.space, max(int(options.given.get("snes_max_it", 0)), MAX_STEPS))
        has_solver = self.form is not None and (bool(options.given) or options.Jp is not None)
        # The user's options are for their nonlinear solver too. A linear equation needs only their linear one.
        self._firedrake_first = (has_solver and not self.linear) or (self.form is not None and self.costly)
        #: Whether the user has a solver of their own that has not been found to differ.
        self._needs_comparison = has_solver or self._setting.forward is not None
        self._never_compared = True
        #: Whether that solver stops untested on a nonlinear equation, so that no result says anything of the next.
        self._takes_fixed_steps = False

    def __call__(self, system: NonlinearSystem, guesses: InitialGuesses) -> SolveResult:
        """Return the solution from the first of the ``guesses`` that leads to one, or raise :class:`SolveError`."""
        if guesses.near is not None and not self._takes_fixed_steps:
            with suppress(SolveError):  # A guess that is close may put the user's relative tolerances out of reach.
                return self._solve(system, system.impose_bcs(guesses.near), near=True)
        *preferred, last = (system.impose_bcs(self._setting.guess if each is None else each) for each in guesses.own)
        for guess in preferred:
            with suppress(SolveError):
                return self._solve_and_compare(system, guess, guesses.verify)
        return self._solve_and_compare(system, last, guesses.verify)

    def _solve_and_compare(self, system: NonlinearSystem, guess: Array, verify: bool) -> SolveResult:
        """Solve from the user's ``guess``, and compare with their solver the first time or if ``verify``."""
        root = self._solve(system, guess, near=False)
        is_due = verify or self._never_compared or self._takes_fixed_steps
        if self._needs_comparison and is_due and system.source is None:
            with suppress(SolveError):  # Then there is nothing to compare.
                self._compare_with_user_solver(system, guess)
            self._never_compared = False
        return root

    def _solve(self, system: NonlinearSystem, guess: Array, near: bool) -> SolveResult:
        """Solve from ``guess`` by each method that applies, in turn. ``near`` is whether it is an earlier solution."""
        if system.source is not None:
            return self._solve_by_newton(system, guess, near)
        if self._setting.forward is not None:
            return self._solve_and_polish(system, guess)
        if self._firedrake_first:
            try:
                return self._solve_and_polish(system, guess)
            except SolveError:
                # With several fields, the rounding of a large one can keep Firedrake's one norm from falling.
                if self.equation.fields.count == 1:
                    raise
        try:
            return self._solve_by_newton(system, guess, near)
        except SolveError:
            if near or self.form is None or self.linear or self._firedrake_first:
                raise
        return self._solve_and_polish(system, guess)

    def _solve_by_newton(self, system: NonlinearSystem, guess: Array, near: bool) -> SolveResult:
        """Solve by our own Newton's method, which is a single step if the equation is linear."""
        solver = system.solver_at(guess)
        guess = self._fix_nullspace_part(system, solver, guess)
        if self.linear:
            u, defect = self._one_step(system, solver, guess)
            if system.is_at_rounding(solver, defect, u).all():
                return u, solver
            guess = u  # A source may switch on the state, or the solve may have lost digits.
        if not near:
            with suppress(SolveError):
                return self._newton(system, guess, solver, damped=False)
        return self._newton(system, guess, solver, damped=True)

    def _one_step(self, system: NonlinearSystem, solver: SolverHandle, guess: Array) -> tuple[Array, Array]:
        """Return the state after a full step, and the defect there.

        The defect comes from a product with the matrix where that is exact, since an assembly costs more.
        """
        local = self.equation.local_rows
        norms = self.equation.fields.norms
        before = system.defect(guess)
        step = system.correction(solver, before)
        u = guess - step
        if self.affine and np.all(norms(local(guess)) <= MAX_GUESS_RATIO * norms(local(u))):
            return u, before - solver.times(local(step))
        return u, system.defect(u)

    def _solve_externally(self, system: NonlinearSystem, guess: Array) -> Array:
        """Return the state from the user's ``forward`` function if there is one, and else from Firedrake's solver."""
        attempts = self._firedrake_solver.attempts if self._setting.forward is None else [self._setting.forward]
        return solve_in_place(self.equation, attempts, system.given, guess)

    def _solve_and_polish(self, system: NonlinearSystem, guess: Array) -> SolveResult:
        """Solve from ``guess`` by the user's function or Firedrake's solver, and go on by Newton's method.

        That solver's tolerance may be loose, or a large field may hide a small one.
        """
        u = self._solve_externally(system, guess)
        if self.costly and not self.equation.may_have_nullspace and self._is_reduced(system, guess, u):
            return u, None
        try:
            return self._solve_by_newton(system, u, near=True)
        except SolveError:
            if not self._is_reduced(system, guess, u):
                raise
        if self.equation.may_have_nullspace:
            u = self._fix_nullspace_part(system, system.solver_at(u), u)
        return u, None

    def _fix_nullspace_part(self, system: NonlinearSystem, solver: SolverHandle, u: Array) -> Array:
        """Return ``u`` with the part in the nullspace that the user's state has."""
        if solver.projector is None:
            return u
        return system.impose_bcs(solver.projector.with_nullspace_part(u, self._setting.guess))

    def _is_reduced(self, system: NonlinearSystem, guess: Array, u: Array) -> bool:
        """Return whether each field's defect at ``u`` is far below that at ``guess``.

        For a field whose equations held at the guess, the reference is a rough state between the two.
        """
        norms = self.equation.fields.norms
        rough = guess + (u - guess) * np.cos(np.arange(len(u)))
        before = np.fmax(norms(system.defect(guess)), 1e-3 * norms(system.defect(rough)))
        return bool(np.all(norms(system.defect(u)) <= RESIDUAL_REDUCTION * before))

    @cached_property
    def _firedrake_solver(self) -> FiredrakeSolver:
        """Return Firedrake's solver. A linear equation needs it only for a comparison, so its matrix is not kept."""
        return FiredrakeSolver(self.equation, self.form, keep=not self.linear)

    def _compare_with_user_solver(self, system: NonlinearSystem, guess: Array) -> None:
        """Refuse, or warn of, a solver of the user's whose result is not the solution of the equation."""
        gap = self._distance_to_solution(system, guess, self._solve_externally(system, guess))
        if self._setting.forward is not None:
            if gap:
                raise InputError(
                    f"the state from forward= is {gap:.1%} from the solution of the residual. If both are the same "
                    "problem, tighten its tolerances, and have it use the y and u that it is given. If not, write the "
                    "residual of what it solves, or give it as a Simulation"
                )
            return
        self._takes_fixed_steps = not self.linear and not self._firedrake_solver.tested_convergence
        if gap and self._takes_fixed_steps:
            raise InputError(
                f"with these options Firedrake takes a fixed number of steps, which end {gap:.1%} from the solution of "
                "the nonlinear equation and have no derivative: let it converge, or write the linearized equation"
            )
        if gap:
            self._setting.notes.warn(
                f"with these options Firedrake's solve ends {gap:.1%} from the solution, in one part of the state. "
                "The model goes on to the solution, and so differs from your own solve: tighten its tolerances"
            )
            self._needs_comparison = False

    def _distance_to_solution(self, system: NonlinearSystem, guess: Array, theirs: Array) -> float:
        """Return the relative distance of ``theirs`` from the nearest solution, or 0 if it is not significant.

        A difference in the nullspace does not count.
        """
        solution, known = self._solve_by_newton(system, system.impose_bcs(theirs), near=True)
        solver = known or system.solver_at(solution)
        if solver.projector is not None:
            theirs = solver.projector.with_nullspace_part(theirs, solution)
        rounding = system.correction(solver, system.defect(solution))
        return significant_difference(self.equation.space, theirs - solution, [solution, guess], rounding)
