"""Forward solves by Firedrake's own solver, or by the user's function."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import DEFAULT_KSP_PARAMETERS
from firedrake.solving_utils import set_defaults
from pyadjoint import no_annotations

from rpickle_fd.forward.forms.variables import StepInputs
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError, SolveError
from rpickle_fd.runtime.internals.firedrake_internals import free_matrices
from .equation import Equation
from .solver_options import SolverOptions

#: For a user who gave no options: Firedrake's defaults, with tighter tolerances and room for pivoting.
NONLINEAR_DEFAULTS = {"snes_rtol": 1e-10, "snes_atol": 0.0, "snes_stol": 1e-10}
LINEAR_DEFAULTS = {
    "mat_type": "aij",
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
}


@no_annotations
def solve_in_place(
    equation: Equation, attempts: Iterable[Callable[[], object]], given: StepInputs, guess: Array
) -> Array:
    """Return the state from the first of the ``attempts`` that succeeds, or raise :class:`SolveError`.

    Each attempt starts from ``guess``, and solves for the Function of the equation's state in place.
    """
    failure = ""
    for attempt in attempts:
        equation.load_inputs(given)
        equation.state.set(guess)
        try:
            attempt()
        except fd.ConvergenceError as error:
            failure = "the forward solve failed: " + " ".join(str(error).split())
            continue
        u = equation.space.gather(equation.state.function)
        if np.isfinite(u).all():
            return u
        failure = "the forward solve gave NaN or infinity"
    raise SolveError(failure)


class FiredrakeSolver:
    """Firedrake's nonlinear solver for ``form``, with the user's options.

    Without any options it takes full steps, as ``solve`` does, and then tries a line search. With ``keep``, the solver
    and its matrices are kept between solves.
    """

    @no_annotations
    def __init__(self, equation: Equation, form: Any, keep: bool) -> None:
        self._options = options = equation.setting.options
        state = equation.state.function
        self._problem = fd.NonlinearVariationalProblem(form, state, equation.bcs, options.J, options.Jp)
        space = equation.space
        for_numbers = _defaults_for_numbers(space) if space.numbers and not options.linear else {}
        defaults = NONLINEAR_DEFAULTS | (for_numbers or LINEAR_DEFAULTS)
        self._choices = [defaults | {"snes_linesearch_type": kind} for kind in ("none", "bt")]
        if options.given or options.Jp is not None:
            steps = {"snes_type": "ksponly"} if options.one_step else {}
            self._choices = [for_numbers | steps | dict(options.parameters or {})]
        self._kept: dict[int, Any] = {}
        # In Firedrake 2026.10, a solver with nonlinear multigrid fails when it is used again.
        self._keeps = keep and "fas" not in options.given.values()
        #: False if the last solve ended after a fixed number of steps.
        self.tested_convergence = True

    @property
    def attempts(self) -> list[Callable[[], object]]:
        """Return a function for each set of options, in the order in which :func:`solve_in_place` tries them."""
        return [partial(self._solve, number) for number in range(len(self._choices))]

    def _solve(self, number: int) -> None:
        """Solve with set ``number`` of the options.

        A solver that fails is not kept, since PETSc cannot use a factorization again that has broken down.
        """
        solver = self._kept.pop(number, None)
        if solver is None:
            solver = fd.NonlinearVariationalSolver(self._problem, **self._options.keywords(self._choices[number]))
        try:
            solver.solve()
            if self._keeps:
                self._kept[number] = solver
        finally:
            if number not in self._kept:
                free_matrices(solver)
        self.tested_convergence = solver.snes.getConvergedReason() != fd.PETSc.SNES.ConvergedReason.CONVERGED_ITS


def require_options_for_numbers(space: Space, options: SolverOptions) -> None:
    """Refuse options that need one matrix for a mixed space with a part in "R", which Firedrake cannot make."""
    is_in_blocks = options.linear.get("mat_type") in ("nest", "matfree")
    if space.numbers and len(space.blocks) > 1 and options.linear and not is_in_blocks:
        raise InputError(
            'a mixed state with a part in "R" needs the mat_type "nest" or "matfree" among its linear solver\'s '
            "options: add it, or give none of those, and the whole matrix is factored"
        )


def _defaults_for_numbers(space: Space) -> dict[str, Any]:
    """Return Firedrake's default options for the linear solver of a state with parts in "R"."""
    arguments = fd.TestFunction(space.V), fd.TrialFunction(space.V)
    defaults = set_defaults({}, arguments, ksp_defaults=DEFAULT_KSP_PARAMETERS)
    return defaults | {"mat_type": "matfree"}
