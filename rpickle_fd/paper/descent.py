"""The steps that minimize ½ |r(ζ) − target|² + ½ |ζ − centre|² for an expanded state.

The PDE acts as a curved constraint r = target. Three things keep the number of factorizations low:

- Gauss-Newton steps, until they stop converging fast;
- from then on, Newton steps: CG on the full Hessian, preconditioned by the Gauss-Newton one, in a trust region;
- second-order corrections, which reuse the factor to bring a trial point back to the constraint before it is judged.
"""

import numpy as np

from rpickle_fd.inference.optimization.linearization import Descent
from rpickle_fd.runtime.arrays import Array
from .basis import BasisLinearization
from .factors import DualFactor, FactorSolve, HessianFactor, factorize, is_costly

#: Gauss-Newton is too slow once a step leaves more than this share of the decrement.
SLOW = 0.05
#: CG stops when it has reduced the decrement of its own residual by this factor.
FORCING = 0.01
MAX_CG_STEPS = 30
MAX_CORRECTIONS = 4
MAX_HALVINGS = 20
#: CG ends on a direction whose curvature is less than this share of Gauss-Newton's.
FLAT = 0.02
#: An old factor is tried only after a step shorter than this, in prior standard deviations.
SHORT_STEP = 0.5


class PickleDescent(Descent[BasisLinearization]):
    """One minimization of the paper's loss. The argument ``factor`` is one that was made at ``start``, if any."""

    factorizations = 0

    def __init__(
        self, start: BasisLinearization, centre: Array, target: Array, tolerance: float, factor: HessianFactor | None
    ) -> None:
        super().__init__(start, centre, target, tolerance)
        self._costly = is_costly(start)
        #: Whether single precision is still worth trying.
        self._single = factor is None or factor.single
        self._multiplier = np.zeros_like(target)
        self._newton = False
        #: Whether CG ran out of steps with the present factor.
        self._is_stale = False
        self._radius = np.inf
        self._last_step = np.inf
        self.factor = factor or self._factorize()
        self._update_step()

    def advance(self) -> bool:
        """Take one step. Return False if no step lowers the loss."""
        moved = self._line_search(*self._direction())
        if not moved and (self._newton or not self.factor.exact_at(self.point)):
            # Fall back on the safest step: Gauss-Newton's, with an exact factor.
            self._single = False
            self._newton = False
            self._radius = np.inf
            self.factor = self._factorize()
            self._update_step()
            moved = self._line_search(*self._direction())
        if moved:
            previous = self.decrement
            self._update_step()
            self._newton = self._newton or self.decrement > SLOW * previous
        return moved

    def _final_step(self) -> Array:
        """Return the Gauss-Newton step that the last test of convergence has already paid for."""
        return -self._step.z

    def _factorize(self) -> HessianFactor:
        """Return a new factor at the current point, in single precision while that is worth trying."""
        self.factorizations += 1
        self._is_stale = False
        factor = factorize(self.point, self._single)
        self._single = factor.single
        return factor

    def _update_step(self) -> None:
        """Compute the Gauss-Newton step and the decrement, with the old factor if it will do."""
        point = self.point
        misfit = point.residual - self.target
        # Shifting by the multiplier makes both halves of the gradient vanish at the minimum.
        shift = self._multiplier if isinstance(self.factor, DualFactor) else misfit
        a = point.coefficients - self.centre
        if shift.any():
            a = a + point.vjp(shift)
        b = misfit - shift
        usable = self._costly and not self._is_stale and (self._last_step < SHORT_STEP or not point.sparse)
        if self.factor.point is not point and not usable:
            self.factor = self._factorize()
        step = self._gauss_newton_step(a, b)
        while step is None:
            if self.factor.point is point:  # It is fresh, so its precision is at fault.
                self._single = False
            self.factor = self._factorize()
            step = self._gauss_newton_step(a, b)
        self._step = step
        self.decrement = step.energy
        if isinstance(self.factor, DualFactor) or self.factor.point is point:
            self._multiplier = misfit - step.image

    def _gauss_newton_step(self, a: Array, b: Array) -> FactorSolve | None:
        """Return the step for the gradient a + Gᵀb, or None if the factor is too poor to find it."""
        point, factor = self.point, self.factor
        step = factor.solve(point, a, b)
        if factor.exact_at(point):
            return step
        if isinstance(factor, DualFactor):
            if step.energy <= self.tolerance:
                return step
            refined = factor.solve(point, step.a, step.b)
            first_change = _squared_change(step, a, b)
            second_change = _squared_change(refined, step.a, step.b)
            settled = second_change <= 0.02 * max(first_change, 0.1 * refined.energy)
            return refined if settled else None
        if step.energy > self.tolerance:
            return step
        # An approximate primal factor may understate the decrement: solve properly before stopping on it.
        z, image, solved = self._conjugate_gradients(step, None, np.inf, 1e-3)
        return FactorSolve(z, image, float(z @ z + image @ image), step.a, step.b) if solved else None

    def _direction(self) -> tuple[Array, Array]:
        """Return the step to try, Gauss-Newton's or Newton's, and its image under G."""
        step = self._step
        if not isinstance(self.factor, DualFactor) and not self.factor.exact_at(self.point):
            step = self.factor.solve(self.point, step.a, step.b)
        elif not self._newton:
            return -step.z, -step.image
        multiplier = self._multiplier if self._newton else None
        z, image, solved = self._conjugate_gradients(step, multiplier, self._radius, FORCING)
        self._is_stale = not solved
        return -z, -image

    def _conjugate_gradients(
        self, first: FactorSolve, multiplier: Array | None, radius: float, forcing: float
    ) -> tuple[Array, Array, bool]:
        """Run Steihaug's CG (SIAM J. Numer. Anal. 20 (1983) 626) from the preconditioned gradient ``first``.

        With a ``multiplier`` the Hessian has the second derivatives of multiplier·r. Return the solution within the
        ``radius``, its image under G, and whether the limit on steps was enough.
        """
        point, factor = self.point, self.factor
        hvp = None if multiplier is None else point.hvp(multiplier)
        x = np.zeros_like(first.z)
        image = np.zeros_like(first.image)
        current = first
        # The search direction, and its image under G.
        d, Gd = first.z, first.image
        for _ in range(MAX_CG_STEPS):
            if current.energy <= forcing * first.energy:
                return x, image, True
            # The Hessian times d is the pair (Ad, Gd).
            Ad = d if hvp is None else d + hvp(d, factor.single)
            curvature = d @ Ad + Gd @ Gd
            least_curvature = FLAT * (d @ d + Gd @ Gd)
            length = current.energy / max(curvature, least_curvature)
            leaves_region = np.linalg.norm(x + length * d) > radius
            if leaves_region:
                length = _length_to_edge(x, d, radius)
            x = x + length * d
            image = image + length * Gd
            if leaves_region or curvature < least_curvature:
                return x, image, True
            following = factor.solve(point, current.a - length * Ad, current.b - length * Gd)
            ratio = following.energy / current.energy
            d = following.z + ratio * d
            Gd = following.image + ratio * Gd
            current = following
        return x, image, False

    def _line_search(self, step: Array, image: Array) -> bool:
        """Move along ``step``, whose ``image`` is G times it, by backtracking. Return whether the loss was lowered."""
        misfit = self.point.residual - self.target
        slope = step @ (self.point.coefficients - self.centre) + image @ misfit
        if not slope < 0:
            return False
        for halvings in range(MAX_HALVINGS):
            fraction = 0.5**halvings
            predicted = -0.5 * fraction * slope
            trial, loss = self._corrected_trial(fraction * step, fraction * image, predicted)
            gain = self.loss - loss
            if not gain > 0.02 * predicted:
                continue
            length = fraction * float(np.linalg.norm(step))
            if halvings:
                self._radius = length
            elif gain < 0.3 * predicted:
                self._radius = 0.7 * length
            else:
                self._radius = max(self._radius, 2 * length)
            if not isinstance(self.factor, DualFactor):
                self._multiplier = misfit + image
            self._last_step = float(np.linalg.norm(trial.coefficients - self.point.coefficients))
            self.point, self.loss = trial, loss
            return True
        return False

    def _corrected_trial(self, step: Array, image: Array, predicted: float) -> tuple[BasisLinearization, float]:
        """Return the end of ``step``, moved back toward the residual that the linearization predicted; and its loss.

        ``predicted`` is the gain that is expected of the step.
        """
        point = self.point
        trial = point.moved(point.coefficients + step)
        loss = self._loss_at(trial)
        if loss >= 1e20:  # It is beyond repair.
            return trial, loss
        expected = point.residual + image
        for _ in range(MAX_CORRECTIONS):
            defect = trial.residual - expected
            if 0.5 * defect @ defect < 0.05 * predicted:
                break
            correction = self.factor.solve(point, np.zeros_like(step), defect)
            better = point.moved(trial.coefficients - correction.z)
            better_loss = self._loss_at(better)
            gain = loss - better_loss
            if not gain > 0:
                break
            expected = trial.residual - correction.image
            trial, loss = better, better_loss
            if gain < 0.1 * abs(self.loss - loss):
                break
        return trial, loss


def _length_to_edge(x: Array, d: Array, radius: float) -> float:
    """Return the positive t with |x + t d| = ``radius``."""
    along = x @ d
    return (np.sqrt(along**2 + (d @ d) * (radius**2 - x @ x)) - along) / (d @ d)


def _squared_change(solution: FactorSolve, a: Array, b: Array) -> float:
    """Return the squared length of the change that a dual solve made to the pair (a, b)."""
    return float(np.sum((solution.a - a) ** 2) + np.sum((solution.b - b) ** 2))
