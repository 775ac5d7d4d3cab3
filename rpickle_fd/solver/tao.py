"""PETSc TAO runs the loop: it asks for steps, monitors them and tests convergence."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..arrays import Array
from ..errors import SolveError
from ..expanded.descent import Descent
from ..expanded.factors import factorize
from ..options import inserted_options
from ..parallel.progress import remark
from ..problem.free import FreePoint
from .hessians import hessian_at
from .sequential import SequentialDescent

#: The Newton decrement at which a minimization has converged. Problems with fewer than 100 coefficients get
#: a smaller one in proportion, so that it stays small against the posterior's own spread.
TOLERANCE = 1e-2
MAX_ITERATIONS = 200


@dataclass(frozen=True)
class Minimum:
    """``factor`` is the last that was made. ``failure`` is the cause of a breakdown."""

    point: Any
    loss: float
    decrement: float
    converged: bool
    iterations: int
    factorizations: int
    factor: Any = None
    failure: str = ""


def first_factor(point: Any) -> Any:
    """What all minimizations that start from ``point`` can share."""
    return hessian_at(point) if isinstance(point, FreePoint) else factorize(point, single=True)


class Minimizer:
    """One TAO solver, kept for many problems with ``size`` coefficients. Use it in a ``with`` block.

    The default type is ``python``, with the steps that suit the state. The residual norm that it monitors and
    compares with ``tao_gatol`` is the square root of the Newton decrement. Any other ``tao_type`` gets the plain
    loss and gradient, and its result is held to the same decrement.
    """

    def __init__(
        self, size: int, parameters: Mapping[str, Any] | None = None, prefix: str | None = None, tighten: float = 1.0
    ) -> None:
        self._x = PETSc.Vec().createSeq(size, comm=PETSc.COMM_SELF)
        self._error: BaseException | None = None
        self._descent: Any = None
        self._tightened, self._options = tighten < 1, (parameters, prefix)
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

    def __call__(self, start: Any, centre: Array, target: Array, factor: Any = None) -> Minimum:
        """Minimize ½ |r − target|² + ½ |ζ − centre|². A breakdown gives a result that has not converged."""
        self._problem, self._centre, self._target, self._error = start.problem, centre, target, None
        free = isinstance(start, FreePoint)
        kind: Any = SequentialDescent if free else Descent
        try:
            if free:
                start.require_solved()
            if not np.isfinite(start.loss(centre, target)):
                raise SolveError("the residual is NaN or infinite at the starting point")
            self._descent = kind(start, centre, target, self.tolerance, factor)
            self._x.array_w[:] = start.coefficients
            with inserted_options(*self._options):  # Some, such as tao_view, are read only now.
                self._tao.solve()
            if self._error is not None:
                raise self._error
            if not self._structured:
                self._descent = kind(start.problem.at(self._x.array_r.copy()), centre, target, self.tolerance)
            descent = self._descent
            # For a free state, one more step costs as much as any other.
            if (converged := descent.decrement <= self.tolerance) and (self._tightened or not free):
                descent.polish()
        except (SolveError, fd.ConvergenceError) as error:
            return Minimum(start, np.inf, np.inf, False, 0, 0, failure=str(error))
        finally:
            self._descent = self._error = None  # They hold the PDE's factors.
        counts = self._tao.getIterationNumber(), descent.factorizations
        return Minimum(descent.point, descent.loss, descent.decrement, converged, *counts, descent.factor)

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
        if not np.isfinite(loss := point.loss(self._centre, self._target)):
            gradient.set(0.0)
            return loss
        gradient.array_w[:] = point.coefficients - self._centre + point.pull(point.residual - self._target)
        return loss

    def _step(self, tao: Any, x: Any, gradient: Any, step: Any) -> None:
        if not self._descent.advance():
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.DIVERGED_LS_FAILURE)
        step.array_w[:] = self._descent.point.coefficients - x.array_r
        remark(f"step {tao.getIterationNumber() + 1}, {self._descent.decrement**0.5:.2g} standard deviations to go")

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
