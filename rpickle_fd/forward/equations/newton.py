"""Newton's method for the state. PETSc's SNES runs the loop and the line search.

The function that SNES sees is Newton's correction J⁻¹R(u), with each sub-space in its own scale. So the residual's
units play no part, and a step is shortened until the next correction is smaller. That is the natural monotonicity test
of Deuflhard, Newton Methods for Nonlinear Problems, Springer, 2004.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from rpickle_fd.forward.spaces.fields import FieldPartition
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import SolveError
from rpickle_fd.runtime.petsc_options import inserted_options
from .equation import NonlinearSystem, SolveResult
from .linear.handle import SolverHandle

MAX_STEPS = 50
#: A solve has converged when the correction of each field is this fraction of that field.
CONVERGED = 1e-11
#: A smaller relative correction is rounding if a step no longer halves it, and leaves a Jacobian as good as new.
STAGNATION = 1e-8
#: A factorization is kept while each step leaves less than this fraction of the correction.
CONTRACTION = 0.05
HALVING = {"snes_linesearch_type": "bt", "snes_linesearch_order": 1, "snes_linesearch_minlambda": 1e-3}
FULL_STEPS = {"snes_linesearch_type": "none"}


class NewtonSolver:
    """Solves systems for a state in ``space``. Every rank of the mesh takes the same steps on the whole state."""

    def __init__(self, space: Space, max_steps: int) -> None:
        self._fields = FieldPartition.of_components(space)
        self._blocks = FieldPartition.of_blocks(space)
        self._max_steps = max_steps
        self._solvers: dict[bool, Any] = {}
        self._shell = _SNESCallbacks()

    def __call__(self, system: NonlinearSystem, guess: Array, solver: SolverHandle, damped: bool) -> SolveResult:
        """Return the solution near ``guess``, and a solver for its Jacobian if one is at hand.

        ``solver`` is set up at the guess. If ``damped``, steps are halved until the correction falls.
        """
        iteration = _NewtonIteration(system, guess, solver, self._fields, self._blocks)
        if iteration.has_converged():
            return iteration.result()
        if damped not in self._solvers:
            self._solvers[damped] = self._make_snes(HALVING if damped else FULL_STEPS, len(guess))
        snes, x = self._solvers[damped]
        x.array_w[:] = guess
        self._shell.run(iteration, snes, x)
        if snes.getConvergedReason() > 0 or iteration.stalled_at_rounding():
            return iteration.result()
        raise SolveError("the forward solve failed: Newton's method did not converge")

    def _make_snes(self, line_search: dict[str, Any], size: int) -> tuple[Any, Any]:
        """Return a sequential SNES with these options for its line search, and its solution vector."""
        x = PETSc.Vec().createSeq(size, comm=PETSc.COMM_SELF)
        shell = self._shell
        jacobian = PETSc.Mat().createPython((size, size), shell, comm=PETSc.COMM_SELF)
        jacobian.setUp()
        snes = PETSc.SNES().create(PETSc.COMM_SELF)
        snes.setFunction(shell.function, x.duplicate())
        snes.setJacobian(lambda *unused: None, jacobian)
        snes.setUpdate(shell.update)
        snes.setConvergenceTest(shell.test)
        snes.setTolerances(stol=0.0, max_it=self._max_steps)
        snes.ksp.setType("preonly")
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(shell)
        with inserted_options(line_search, "rpickle_newton") as prefix:
            snes.setOptionsPrefix(prefix)
            snes.setFromOptions()
        return snes, x


@dataclass(eq=False)
class _NewtonIteration:
    """The state of one Newton solve. ``step`` is the correction at the point ``u`` that was last evaluated."""

    system: NonlinearSystem
    u: Array
    solver: SolverHandle
    fields: FieldPartition
    blocks: FieldPartition

    def __post_init__(self) -> None:
        self._made_at = self.u
        self._fresh = True
        self._steps = 0
        self._defect = self.system.defect(self.u)
        self.step = self.system.correction(self.solver, self._defect)
        if not np.isfinite(self.step).all():
            raise SolveError("the forward solve gave NaN or infinity")
        # A field whose solution is zero has no scale. It has converged once it has all but gone.
        self._floor = STAGNATION * np.maximum(self.fields.norms(self.u), self.fields.norms(self.step))
        self._contraction = 0.0
        self.weights = np.ones(len(self.u))

    def evaluate(self, u: Array) -> None:
        """Move to ``u``, and compute the defect and the correction there with the current factor."""
        if not np.array_equal(u, self.u):
            self.u = u.copy()
            self._defect = self.system.defect(u)
            self.step = self.system.correction(self.solver, self._defect)

    def prepare_step(self) -> None:
        """Make a new factor unless the last step did well with the old one, and scale the sub-spaces anew."""
        if self._steps:
            self._fresh = not self._contraction < CONTRACTION
        if self._steps and self._fresh:
            del self.solver  # The pool can then use its memory again.
            self.solver = self.system.solver_at(self.u)
            self._made_at = self.u
            self.step = self.system.correction(self.solver, self._defect)
        if self.blocks.count > 1:
            self.weights = self._block_weights()[self.blocks.labels]
        self._steps += 1
        self._start = self.u, self.step
        self._size = self._weighted_size()

    def has_converged(self) -> bool:
        """Return whether the correction is negligible, or the defect is down to rounding in every field."""
        if self._is_negligible(CONVERGED, self.u, self.step):
            return True
        if self._steps:
            self._contraction = self._weighted_size() / self._size if self._size else np.inf
        stalled = self._fresh and self._contraction > 0.5
        if stalled and self._is_rounding():
            return True
        self._satisfied = self.system.is_at_rounding(self.solver, self._defect, self.u, pooled=True)
        if not self._satisfied.all():
            return False
        if stalled or self.fields.count == 1:  # One field has nothing to pool.
            return True
        return bool(self.system.is_at_rounding(self.solver, self._defect, self.u).all())

    def stalled_at_rounding(self) -> bool:
        """Go back to the start of a failed line search, and return whether there was nothing left to gain."""
        if not self._steps:  # SNES stops before its first step where the norm of the correction overflows.
            return False
        self.u, self.step = self._start
        return self._is_rounding() or bool(self._satisfied.all())

    def result(self) -> SolveResult:
        """Return the corrected state, and the solver if it was set up close enough to that state to serve there."""
        u = self.u - self.step
        return u, self.solver if self._is_negligible(STAGNATION, u, u - self._made_at) else None

    def _is_rounding(self) -> bool:
        """Return whether the correction is only rounding, of the state or of the inputs.

        The inputs count since a rate of change at an equilibrium has only the scale of the terms that cancel.
        """
        if self._is_negligible(STAGNATION, self.u, self.step):
            return True
        input_rounding = self.fields.norms(self.system.input_rounding(self.solver, self.u))
        return self._is_negligible(STAGNATION, self.u, self.step, input_rounding)

    def _is_negligible(self, share: float, u: Array, change: Array, slack: Array | float = 0.0) -> bool:
        """Return whether, in each field, ``change`` is at most the fraction ``share`` of ``u``, plus ``slack``."""
        limits = share * np.maximum(self.fields.norms(u), self._floor) + slack
        return bool(np.isfinite(limits).all() and np.all(self.fields.norms(change) <= limits))

    def _block_weights(self) -> Array:
        """Return the weight of each sub-space in the line search: one over its size.

        A sub-space whose equations already hold is left out, as all that is left of it may be noise.
        """
        unsatisfied = self.blocks.norms(1.0 * ~self._satisfied[self.fields.labels]) > 0
        sizes = np.maximum(self.blocks.norms(self.u), self.blocks.norms(self.step))
        moving = self.blocks.norms(self.step) > 0
        counted = unsatisfied & moving if np.any(unsatisfied & moving) else moving
        return np.divide(1.0, sizes, out=np.zeros(len(sizes)), where=counted)

    def _weighted_size(self) -> float:
        """Return the weighted norm of the correction."""
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.linalg.norm(self.weights * self.step))


class _SNESCallbacks:
    """The callbacks of SNES. The Jacobian of the weighted correction is the weights, and its inverse the step."""

    _iteration: _NewtonIteration
    _error: BaseException | None = None

    def run(self, iteration: _NewtonIteration, snes: Any, x: Any) -> None:
        """Run ``snes`` from ``x`` for ``iteration``, and then raise any exception from a callback.

        An exception is carried past PETSc, since it would leave the solver unusable.
        """
        self._iteration = iteration
        self._error = None
        try:
            snes.solve(None, x)
            if self._error is not None:
                raise self._error
        finally:
            del self._iteration, self._error  # They hold the PDE's factors.

    def function(self, snes: Any, x: Any, f: Any) -> None:
        """Set ``f`` to the weighted correction at ``x``."""
        self._guarded(lambda: self._iteration.evaluate(x.array_r), f)

    def update(self, snes: Any, number: int) -> None:
        """Prepare the next step, and set SNES's function to the correction with the new factor and weights."""
        self._guarded(self._iteration.prepare_step, snes.getFunction()[0])

    def test(self, snes: Any, number: int, norms: Any) -> int:
        """Return SNES's converged reason after iteration ``number``."""
        reasons = PETSc.SNES.ConvergedReason
        try:
            if self._error is None:
                done = number > 0 and self._iteration.has_converged()
                return reasons.CONVERGED_SNORM_RELATIVE if done else reasons.CONVERGED_ITERATING
        except BaseException as error:
            self._error = error
        return reasons.DIVERGED_INNER

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        y.array_w[:] = self._iteration.weights * x.array_r

    multTranspose = mult

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        """Set ``y`` to Newton's correction, as SNES's preconditioner."""
        y.array_w[:] = self._iteration.step

    def _guarded(self, work: Callable[[], None], f: Any) -> None:
        """Call ``work`` and set ``f`` to the weighted correction; or after an exception, keep that and set NaN."""
        try:
            if self._error is None:
                work()
        except BaseException as error:
            self._error = error
        with np.errstate(over="ignore", invalid="ignore"):
            f.array_w[:] = self._iteration.weights * self._iteration.step if self._error is None else np.nan
