"""The steps that minimize ½ |r(ζ) − target|² + ½ |ζ − centre|² for a free state.

Precise data make the loss a narrow, curved valley, in which a good step raises the misfit for a while. So this is
sequential quadratic programming, as if the data were constraints:

- Each step is a Gauss-Newton step. While the misfit is large, it is that of data with a larger noise.
- A step is judged by the augmented Lagrangian, which the same step minimizes and whose valley is wide.
- A step that fails only because the valley curves is corrected back toward its floor.
- Anderson's mixing of the last few steps supplies the curvature that Gauss-Newton leaves out.
"""

from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import SolveError
from ..problem.free import FreePoint
from .hessians import Hessian, Step, hessian_at

#: The data's variance is inflated to this share of the mean square misfit, and never rises again.
INFLATION = 0.03
#: CG stops when its error is this share of the step's energy.
FORCING = 1e-3
MAX_CG_STEPS = 1000
#: How many earlier steps are mixed.
MEMORY = 4
#: After this many steps without progress, the Lagrangian's valley is made narrower.
PATIENCE = 6
HALVINGS, CORRECTIONS = 20, 3
#: A new Hessian is made after a step of this many prior deviations in the mean coefficient, or once CG has spent what
#: it costs. One step of CG costs about as much as this many of its columns, which are solved for in blocks.
LONG_STEP, COLUMNS_A_STEP = 0.5, 4


class SequentialDescent:
    """One minimization, at its current ``point``.

    ``decrement`` is the Newton decrement gᵀH⁻¹g there, with the Gauss-Newton Hessian H: the squared distance to
    the minimum in posterior standard deviations. ``factor`` is a Hessian made at ``start``, if there is one.
    """

    def __init__(
        self, start: FreePoint, centre: Array, target: Array, tolerance: float, factor: Hessian | None = None
    ) -> None:
        self.point, self._centre, self._target, self._tolerance = start, centre, target, tolerance
        self.loss, self.factorizations = start.loss(centre, target), 0
        self._fresh, self._worn, self._spent = True, False, 0
        self.factor = factor or self._renewed()
        self._inflation = self._ceiling = self._widest = np.inf
        self._multiplier: Array | None = None
        self._history: list[tuple[Array, Array]] = []
        self._best, self._waited = np.inf, 0
        self._assess()

    def advance(self) -> bool:
        """Take one step. False if no step lowers the loss."""
        while not self._move():
            self._history.clear()
            if self._inflation > 1:
                self._ceiling = self._inflation / 100
            elif not self._fresh:
                self.factor = self._renewed()
            elif self._width() > 1:
                self._widest = 1.0
            else:
                return False
            self._assess()
        self._assess()
        self._waited += 1
        if (progress := float(self._step.z @ self._step.z)) < 0.5 * self._best:
            self._best, self._waited = progress, 0
        elif self._waited >= PATIENCE:
            self._widest, self._ceiling, self._waited = self._width() / 30, self._inflation / 10, 0
        return True

    def polish(self) -> None:
        """Take one more step, solved in full."""
        a, b = self._centre - self.point.coefficients, self._target - self.point.residual
        step = self.factor.solve(self.point, a, b, forcing=1e-8, limit=50, guess=self._multiplier)
        trial = self.point.moved(self.point.coefficients + step.z)
        if (loss := trial.loss(self._centre, self._target)) < self.loss:
            self.point, self.loss = trial, loss

    def _renewed(self) -> Hessian:
        self.factorizations += 1
        self._fresh, self._worn, self._spent = True, False, 0
        return hessian_at(self.point)

    def _assess(self) -> None:
        """Find the Gauss-Newton step and the decrement."""
        a, b = self._centre - self.point.coefficients, self._target - self.point.residual
        inflation = max(min(INFLATION * float(b @ b) / max(len(b), 1), self._ceiling), 1.0)
        while True:
            step = self._solved(a, b, inflation, self._multiplier, self._tolerance)
            self._multiplier = step.multiplier
            if inflation == 1 or step.energy > max(self._tolerance, 1.0):
                break
            inflation = max(inflation / 100, 1.0)
        if inflation != self._inflation:
            self._history.clear()
            self._best = np.inf if inflation < 0.5 * self._inflation else self._best
        self._step, self._inflation, self._ceiling = step, inflation, inflation
        self.decrement = float(step.energy) if step.solved else max(float(step.energy), 2 * self._tolerance)

    def _solved(self, a: Array, b: Array, inflation: float, guess: Array | None, enough: float) -> Step:
        """By CG with the Hessian of an earlier point, unless making a new one is cheaper."""
        budget = self.factor.cost // COLUMNS_A_STEP + 2
        # Even a worn Hessian gets one step, which is all that a linear problem needs.
        limit = MAX_CG_STEPS if self._fresh else 1 if self._worn else budget
        options: dict[str, Any] = {"forcing": FORCING, "enough": enough, "guess": guess}
        step = self.factor.solve(self.point, a, b, inflation, limit=limit, **options)
        if not step.solved and not self._fresh:
            self.factor = self._renewed()
            step = self.factor.solve(self.point, a, b, inflation, limit=MAX_CG_STEPS, **options)
        if not np.isfinite(step.energy):
            raise SolveError("the measurements' derivatives are NaN or infinite")
        # Once CG has spent what a new Hessian costs, a new one is due.
        self._spent += step.iterations
        self._worn = self._spent > budget
        return step

    def _width(self) -> float:
        """The inflation of the noise in the augmented Lagrangian."""
        return max(min(self.factor.stiffness, self._widest), self._inflation)

    def _move(self) -> bool:
        point, step = self.point, self._step
        if self._inflation == 1 and step.z @ step.z <= 0.5 * self._tolerance < 0.9 * step.image @ step.image:
            # Along the valley it has arrived. Moving on would only lift it off the floor again.
            drop = self._solved(np.zeros_like(step.z), self._target - point.residual - step.multiplier, 1.0, None, 0.0)
            trial = point.moved(point.coefficients + drop.z)
            if trial.loss(self._centre, self._target) < self.loss - 0.1 * drop.energy:
                return self._accept(trial)
        promised = 0.5 * (step.z @ step.z + step.image @ step.image / self._width())
        self._history = [*self._history[-MEMORY:], (point.coefficients, step.z)]
        if (mixed := self._mixed()) is not None:
            if self._gain(trial := point.moved(point.coefficients + mixed)) > 0.02 * promised:
                return self._accept(trial)
            del self._history[:-1]
        for halvings in range(HALVINGS):
            fraction = 0.5**halvings
            trial = point.moved(point.coefficients + fraction * step.z)
            for _ in range(CORRECTIONS):
                if (
                    self._gain(trial) > 0.1 * fraction * promised
                    or (better := self._corrected(trial, fraction)) is None
                ):
                    break
                trial = better
            if self._gain(trial) > 0.1 * fraction * promised:
                return self._accept(trial)
        return False

    def _corrected(self, trial: FreePoint, fraction: float) -> FreePoint | None:
        """``trial`` moved back to where the linearization said that its residual would be, if that is its fault."""
        point, step = self.point, self._step
        defect = point.residual + fraction * step.image - trial.residual
        with np.errstate(over="ignore", invalid="ignore"):
            if not -self._gain(trial) < 0.5 * defect @ defect / self._width() < 1e30:
                return None
        back = self.factor.solve(point, np.zeros_like(step.z), defect, self._inflation, forcing=0.01, limit=30)
        if not back.z @ back.z < 0.25 * fraction**2 * (step.z @ step.z):
            return None
        better = trial.moved(trial.coefficients + back.z)
        return better if self._gain(better) > self._gain(trial) else None

    def _accept(self, trial: FreePoint) -> bool:
        moved = trial.coefficients - self.point.coefficients
        self._worn = self._worn or moved @ moved > LONG_STEP**2 * len(moved)
        self.point, self.loss, self._fresh = trial, trial.loss(self._centre, self._target), False
        return True

    def _mixed(self) -> Array | None:
        """The step to where the latest steps, taken as linear in the point, vanish."""
        if len(self._history) < 2:
            return None
        points, steps = (np.diff(part, axis=0) for part in zip(*self._history, strict=True))
        sizes = np.linalg.norm(steps, axis=1) + 1e-100
        overlaps = steps @ steps.T / np.outer(sizes, sizes) + 1e-8 * np.eye(len(sizes))
        shares = np.linalg.solve(overlaps, steps @ self._step.z / sizes) / sizes
        mixed = self._step.z - shares @ (points + steps)
        return mixed if mixed @ self._step.z > 0 else None

    def _gain(self, trial: FreePoint) -> float:
        """How far the augmented Lagrangian falls from here to ``trial``; −∞ where the forward solve failed."""
        point, width = self.point, self._width()
        move, change = trial.coefficients - point.coefficients, trial.residual - point.residual
        misfit = point.residual - self._target - (width - self._inflation) * self._step.multiplier
        with np.errstate(over="ignore", invalid="ignore"):
            rise = move @ (point.coefficients - self._centre + 0.5 * move) + change @ (misfit + 0.5 * change) / width
        return -float(rise) if np.isfinite(rise) else -np.inf
