"""PETSc TAO runs the loop: it asks for steps, monitors them and tests convergence."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import SolveError
from rpickle_fd.runtime.petsc_options import inserted_options
from rpickle_fd.runtime.progress import set_status
from .linearization import Descent, Linearization

#: The Newton decrement at which a minimization has converged. Problems with fewer than 100 coefficients get
#: a smaller one in proportion, so that it stays small against the posterior's own spread.
TOLERANCE = 1e-2
MAX_ITERATIONS = 200


def default_gatol(size: float, tighten: float = 1.0) -> float:
    """Return the default of ``tao_gatol`` for ``size`` coefficients. ``tighten`` multiplies the Newton decrement."""
    return float(np.sqrt(tighten * TOLERANCE * min(1.0, size / 100)))


@dataclass(frozen=True)
class MinimizationResult:
    """The end of a minimization. It ``stalled`` if no step lowered the loss. ``failure`` names a breakdown."""

    point: Linearization
    loss: float
    decrement: float
    converged: bool
    iterations: int
    factorizations: int
    failure: str = ""
    stalled: bool = False


#: Whether a descent may end before it has converged.
Until = Callable[[Descent], bool]


@dataclass
class _CallbackContext:
    """The minimization that TAO's callbacks work on, and the ``error`` that one of them met."""

    descent: Descent
    until: Until | None
    error: BaseException | None = None


class Minimizer:
    """One TAO solver, kept for many problems with ``size`` coefficients. Use it in a ``with`` block.

    The default type is ``python``, with the steps of the problem's own descent. The residual norm that it
    monitors and compares with ``tao_gatol`` is the square root of the Newton decrement. Any other ``tao_type`` gets the
    plain loss and gradient, and its result is held to the same decrement.
    """

    def __init__(
        self, size: int, parameters: Mapping[str, Any] | None = None, prefix: str | None = None, tighten: float = 1.0
    ) -> None:
        self._options = (parameters, prefix)
        self._tightened = tighten < 1
        self._context: _CallbackContext
        self._x = PETSc.Vec().createSeq(size, comm=PETSc.COMM_SELF)
        self._gatol = default_gatol(size, tighten)
        self._tao = self._create_tao()
        self._uses_own_steps = self._tao.getType() == "python"
        self.tolerance = self._tao.getTolerances()[0] ** 2

    def __call__(
        self,
        start: Linearization,
        centre: Array | None = None,
        target: Array | None = None,
        preconditioner: object = None,
        until: Until | None = None,
    ) -> MinimizationResult:
        """Minimize ½ |r − target|² + ½ |ζ − centre|², by default the unperturbed loss.

        ``preconditioner`` is that of the ``start``, if it has been made. The descent ends early after a step at which
        ``until`` is true. A breakdown gives a result that has not converged.
        """
        if centre is None or target is None:
            centre, target = np.zeros(start.problem.size), np.zeros(start.problem.rows)
        try:
            descent = self._run_descent(start, centre, target, preconditioner, until)
            converged = descent.decrement <= self.tolerance
            if converged and (self._tightened or start.has_free_final_step):
                descent.polish()
        except (SolveError, fd.ConvergenceError) as error:
            return MinimizationResult(start, np.inf, np.inf, False, 0, 0, failure=str(error))
        iterations = self._tao.getIterationNumber()
        stalled = self._tao.getConvergedReason() == PETSc.TAO.ConvergedReason.DIVERGED_LS_FAILURE
        figures = descent.loss, descent.decrement, converged, iterations, descent.factorizations
        return MinimizationResult(descent.point, *figures, stalled=stalled)

    def __enter__(self) -> "Minimizer":
        return self

    def __exit__(self, *error: object) -> None:
        self._tao.destroy()

    def _create_tao(self) -> PETSc.TAO:
        """Create the TAO solver, with the user's options."""
        tao = PETSc.TAO().createPython(SimpleNamespace(step=self._step), comm=PETSc.COMM_SELF)
        tao.setSolution(self._x)
        tao.setObjectiveGradient(self._objective, self._x.duplicate())
        tao.setTolerances(gatol=self._gatol, grtol=0.0, gttol=0.0)
        tao.setMaximumIterations(MAX_ITERATIONS)
        with inserted_options(*self._options) as used:
            tao.setOptionsPrefix(used or None)
            tao.setFromOptions()
        if tao.getType() == "python":
            tao.getLineSearch().setType("unit")  # Descent searches along a curve, and hands over the whole step.
        return tao

    def _run_descent(
        self, start: Linearization, centre: Array, target: Array, preconditioner: object, until: Until | None
    ) -> Descent:
        """Run TAO from ``start``, and return the descent at the point where it stops."""
        if start.failure:
            raise SolveError(start.failure)
        if not np.isfinite(start.loss(centre, target)):
            raise SolveError("the residual is NaN or infinite at the starting point")
        context = self._context = _CallbackContext(start.descent(centre, target, self.tolerance, preconditioner), until)
        if not self._uses_own_steps:  # Types such as lmvm and bncg carry their history from one solve to the next.
            self._tao.destroy()
            self._tao = self._create_tao()
        self._x.array_w[:] = start.coefficients
        try:
            with inserted_options(*self._options):  # Some, such as tao_view, are read only now.
                self._tao.solve()
        finally:
            del self._context  # It holds the PDE's factors.
        if context.error is not None:
            raise context.error
        if self._uses_own_steps:
            return context.descent
        end = start.problem.at(self._x.array_r.copy())
        return end.descent(centre, target, self.tolerance, None)

    def _objective(self, tao: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        """TAO's callback for the objective: return the loss at ``x``, and set the ``gradient``."""
        descent = self._context.descent
        if self._uses_own_steps:
            # TAO's python type takes the norm of this vector for its residual, and leaves the rest to the step.
            gradient.set(np.sqrt(max(descent.decrement, 0.0) / gradient.getSize()))
            return descent.loss
        point = descent.point.problem.at(x.array_r.copy())
        loss = point.loss(descent.centre, descent.target)
        if np.isfinite(loss):
            gradient.array_w[:] = point.coefficients - descent.centre + point.vjp(point.residual - descent.target)
        else:
            gradient.set(0.0)
        return loss

    def _step(self, tao: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec, step: PETSc.Vec) -> None:
        """TAO's callback for a step: advance the descent, and set ``step`` to the way from ``x`` to its new point.

        An exception is carried past PETSc, which would wrap it and leave the solver in disarray.
        """
        descent, until = self._context.descent, self._context.until
        try:
            if not descent.advance():
                tao.setConvergedReason(PETSc.TAO.ConvergedReason.DIVERGED_LS_FAILURE)
            elif until is not None and until(descent):
                tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)
            step.array_w[:] = descent.point.coefficients - x.array_r
            set_status(f"step {tao.getIterationNumber() + 1}, {descent.decrement**0.5:.2g} standard deviations to go")
        except BaseException as error:
            self._context.error = error
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.DIVERGED_USER)
