"""Forward solves: the state that makes the residual vanish for a given parameter."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from ..arrays import Array, Operator
from ..errors import SolveError
from ..options import inserted_options
from .solver_options import SolverOptions
from .variables import Variables

#: For the second attempt at a nonlinear solve. Whether it has converged is judged as by ``solve``.
RETRY = {
    "snes_rtol": 1e-10,
    "snes_atol": 0.0,
    "snes_stol": 1e-10,
    "mat_type": "aij",
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
}


class CollectiveSolver:
    """Solves with the user's function ``forward``, or else with Firedrake's solver and the user's options.

    Without either it takes Newton's full steps, which is what ``solve`` does, and then tries a line search.
    """

    def __init__(self, form: Any, variables: Variables, bcs: list[Any], options: SolverOptions, forward: Any) -> None:
        self._form, self._variables, self._bcs, self._options, self._forward = form, variables, bcs, options, forward

    @no_annotations
    def __call__(self, p: Array, guess: Array) -> Array:
        state, failure = self._variables.state, ""
        for attempt in self._attempts:
            self._variables.set(p, guess)
            try:
                attempt()
            except fd.ConvergenceError as error:
                failure = "the forward solve failed: " + " ".join(str(error).split())
                continue
            if np.isfinite(u := state.space.gather(state.function)).all():
                return u
            failure = "the forward solve gave NaN or infinity"
        raise SolveError(failure)

    @cached_property
    def _attempts(self) -> list[Callable[[], object]]:
        if self._forward is not None:
            return [self._forward]
        options = self._options
        searches = [RETRY | {"snes_linesearch_type": kind} for kind in ("none", "bt")]
        problem = fd.NonlinearVariationalProblem(
            self._form, self._variables.state.function, self._bcs, options.J, options.Jp
        )
        return [
            fd.NonlinearVariationalSolver(problem, **options.keywords(parameters)).solve
            for parameters in ([options.parameters] if options.given else searches)
        ]


def newton_solve(
    residual: Callable[[Array], Array],
    jacobian: Callable[[Array], tuple[Operator, Any]],
    guess: Array,
    parameters: Mapping[str, Any] | None,
    prefix: str | None,
) -> Array:
    """Solve by SNES where there is no form. ``jacobian`` gives the operator and a sparse preconditioner."""
    shell = _Shell()
    size = len(guess)
    operator = PETSc.Mat().createPython((size, size), shell, comm=PETSc.COMM_SELF)
    operator.setUp()
    preconditioner = PETSc.Mat().createAIJ((size, size), comm=PETSc.COMM_SELF)
    preconditioner.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)

    def form_function(snes: Any, x: Any, f: Any) -> None:
        f.array_w[:] = residual(x.array_r.copy())

    def form_jacobian(snes: Any, x: Any, J: Any, P: Any) -> None:
        shell.operator, matrix = jacobian(x.array_r.copy())
        csr = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data)
        P.setPreallocationCSR(csr)
        P.assemble()
        J.assemble()

    x = PETSc.Vec().createWithArray(guess.copy(), comm=PETSc.COMM_SELF)
    snes = PETSc.SNES().create(PETSc.COMM_SELF)
    snes.setFunction(form_function, x.duplicate())
    snes.setJacobian(form_jacobian, operator, preconditioner)
    defaults = {"snes_rtol": 1e-10, "snes_stol": 1e-12, "ksp_rtol": 1e-11, "ksp_gmres_restart": 200, "pc_type": "lu"}
    try:
        with inserted_options({**defaults, **(parameters or {})}, prefix or "rpickle_forward") as used:
            snes.setOptionsPrefix(used)
            snes.setFromOptions()
            snes.solve(None, x)
        if (reason := snes.getConvergedReason()) <= 0:
            names = {value: name for name, value in vars(PETSc.SNES.ConvergedReason).items() if name.isupper()}
            raise SolveError(f"the forward solve failed: {names.get(reason, reason)}")
        return x.array_r.copy()
    finally:
        snes.destroy()


class _Shell:
    operator: Operator

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        y.array_w[:] = self.operator @ x.array_r.copy()
