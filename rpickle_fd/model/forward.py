"""Forward solves: the state that makes the residual vanish for a given parameter."""

from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from ..arrays import Array, Operator
from ..errors import SolveError
from ..options import inserted_options
from .space import Space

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


def form_solver(
    form: Any, state: Any, bcs: list[Any], parameters: Mapping[str, Any] | None, prefix: str | None
) -> Callable[[], None]:
    """A kept Firedrake solver."""
    problem = fd.NonlinearVariationalProblem(form, state, bcs=bcs)
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=dict(parameters or {}), options_prefix=prefix)
    return solver.solve


def retrying_solver(form: Any, state: Any, bcs: list[Any]) -> Callable[[], None]:
    """Newton's method with full steps, which is what ``solve`` does, and then with a line search."""
    plain, careful = (form_solver(form, state, bcs, RETRY | {"snes_linesearch_type": k}, None) for k in ("none", "bt"))

    def run() -> None:
        guess = state.copy(deepcopy=True)
        try:
            plain()
        except fd.ConvergenceError:
            state.assign(guess)
            careful()

    return run


class CollectiveSolver:
    """Runs Firedrake code that solves for the function ``fields[1]`` given ``fields[0]``."""

    def __init__(self, run: Callable[[], object], fields: tuple[Any, Any], spaces: tuple[Space, Space]) -> None:
        self._run, self._fields, self._spaces = run, fields, spaces

    @no_annotations
    def __call__(self, y: Array, guess: Array) -> Array:
        self._spaces[0].scatter(y, self._fields[0])
        self._spaces[1].scatter(guess, self._fields[1])
        try:
            self._run()
        except fd.ConvergenceError as error:
            raise SolveError("the forward solve failed: " + " ".join(str(error).split())) from None
        u = self._spaces[1].gather(self._fields[1])
        if not np.isfinite(u).all():
            raise SolveError("the forward solve gave NaN or infinity")
        return u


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
