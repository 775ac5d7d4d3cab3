"""PETSc TAO runs the loop: it asks for steps, monitors them and tests convergence."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..arrays import Array
from ..errors import SolveError
from ..options import inserted_options
from ..problem.problem import Point
from .factors import Factor
from .newton import Descent

#: The Newton decrement at which a minimization has converged. Problems with fewer than 100 coefficients get
#: a smaller one in proportion, so that it stays small against the posterior's own spread.
TOLERANCE = 1e-2
MAX_ITERATIONS = 200


@dataclass(frozen=True)
class Minimum:
    point: Point
    loss: float
    decrement: float
    converged: bool
    iterations: int
    factorizations: int


class Minimizer:
    """One TAO solver, kept for many problems with ``size`` coefficients. Use it in a ``with`` block.

    The default type is ``python``, with the steps of :class:`Descent`. The residual norm that it monitors and
    compares with ``tao_gatol`` is the square root of the Newton decrement. Any other ``tao_type`` gets the plain
    loss and gradient, and its result is held to the same decrement.
    """

    def __init__(
        self, size: int, parameters: Mapping[str, Any] | None = None, prefix: str | None = None, tighten: float = 1.0
    ) -> None:
        self._x = PETSc.Vec().createSeq(size, comm=PETSc.COMM_SELF)
        self._error: BaseException | None = None
        tao = self._tao = PETSc.TAO().createPython(_Steps(self._guarded(self._step)), comm=PETSc.COMM_SELF)
        tao.setSolution(self._x)
        tao.setObjectiveGradient(self._objective, self._x.duplicate())
        tao.setTolerances(gatol=np.sqrt(tighten * TOLERANCE * min(1.0, size / 100)), grtol=0.0, gttol=0.0)
        tao.setMaximumIterations(MAX_ITERATIONS)
        with inserted_options(parameters, prefix) as used:
            tao.setOptionsPrefix(used or None)
            tao.setFromOptions()
        self._structured = tao.getType() == "python"
        if self._structured:
            tao.getLineSearch().setType("unit")  # Descent searches along a curve, and hands over the whole step.
        self.tolerance = tao.getTolerances()[0] ** 2

    def __call__(self, start: Point, centre: Array, target: Array, factor: Factor | None = None) -> Minimum:
        """Minimize ½ |r − target|² + ½ |ζ − centre|². A breakdown gives a result that has not converged."""
        self._problem, self._centre, self._target, self._error = start.problem, centre, target, None
        try:
            if not np.isfinite(start.loss(centre, target)):
                raise SolveError("the residual is NaN or infinite at the starting point")
            self._descent = Descent(start, centre, target, self.tolerance, factor)
            self._x.array_w[:] = start.coefficients
            self._tao.solve()
            if self._error is not None:
                raise self._error
            if not self._structured:
                self._descent = Descent(start.problem.at(self._x.array_r.copy()), centre, target, self.tolerance)
            descent = self._descent
            if converged := descent.decrement <= self.tolerance:
                descent.polish()
        except (SolveError, fd.ConvergenceError):
            return Minimum(start, np.inf, np.inf, False, 0, 0)
        iterations = self._tao.getIterationNumber()
        return Minimum(descent.point, descent.loss, descent.decrement, converged, iterations, descent.factorizations)

    def __enter__(self) -> "Minimizer":
        return self

    def __exit__(self, *error: object) -> None:
        self._tao.destroy()

    def _objective(self, tao: Any, x: Any, gradient: Any) -> float:
        if self._structured:
            # TAO's python type takes the norm of this vector for its residual, and leaves the rest to the step.
            gradient.set(np.sqrt(max(self._descent.decrement, 0.0) / gradient.getSize()))
            return self._descent.loss
        point = self._problem.at(x.array_r.copy())
        gradient.array_w[:] = point.coefficients - self._centre + point.pull(point.residual - self._target)
        return point.loss(self._centre, self._target)

    def _step(self, tao: Any, x: Any, gradient: Any, step: Any) -> None:
        if not self._descent.advance():
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.DIVERGED_LS_FAILURE)
        step.array_w[:] = self._descent.point.coefficients - x.array_r

    def _guarded(self, callback: Callable[..., None]) -> Callable[..., None]:
        """Carry an exception past PETSc, which would wrap it and leave the solver in disarray."""

        def guarded(tao: Any, *vectors: Any) -> None:
            try:
                callback(tao, *vectors)
            except BaseException as error:
                self._error = error
                tao.setConvergedReason(PETSc.TAO.ConvergedReason.DIVERGED_USER)

        return guarded


@dataclass
class _Steps:
    step: Callable[..., None]
