"""Sequential quadratic programming (SQP) for ½ |r(ζ) − target|² + ½ |ζ − centre|².

Precise data act as curved constraints, so that a good step raises the misfit for a while. They are treated as such
(Nocedal and Wright, Numerical Optimization (2006), chapter 18):

- Each step z is a Gauss-Newton step. While the misfit is large, it is that of data whose variance is inflated by τ.
- The merit function is the augmented Lagrangian, which the same step minimizes and whose penalty is mild.
- A step that fails only because the constraints curve gets a second-order correction.
- Once the PDE could not be solved at the end of a step, the steps are kept within a trust region.
- Anderson acceleration over the last few steps supplies the curvature that Gauss-Newton leaves out.
"""

import numpy as np

from rpickle_fd.linalg.anderson import AndersonAcceleration
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import SolveError
from .cg import LinearStep
from .hessians import GaussNewtonHessian, hessian_at
from .linearization import Descent, Linearization
from .trust_region import FORCING, SUFFICIENT, TrustRegion

#: τ is this share of the mean square misfit, and never rises again.
INFLATION = 0.03
#: τ falls by this factor when its steps have become short, or fail.
INFLATION_DECREASE = 100
#: After this many steps without progress, the Lagrangian's penalty variance and τ get smaller, by these factors.
PATIENCE = 6
STALLED_PENALTY_DECREASE, STALLED_INFLATION_DECREASE = 30, 10

#: The share of the predicted gain that an Anderson step must make.
SUFFICIENT_MIXED = 0.02
#: How often a step may be halved, and how often each of those trials may be corrected.
HALVINGS, CORRECTIONS = 20, 3
#: A correction is shorter than this share of its step, and is not tried if the misfit has risen by more than this.
LONGEST_CORRECTION, MAX_DEFECT_COST = 0.5, 1e30

#: The most steps of CG for a Gauss-Newton step.
MAX_CG_STEPS = 1000
#: CG's forcing term and most steps for a correction, and for the polishing step.
CORRECTION_FORCING, CORRECTION_CG_STEPS = 0.01, 30
POLISH_FORCING, POLISH_CG_STEPS = 1e-8, 50
#: A step is long from this many prior deviations in the mean coefficient, or this share of one too long for CG.
LONG_STEP, NEARLY_AS_LONG = 0.5, 1 / 3
#: A long step calls for a new Hessian, unless the residual missed its linear prediction by no more than this share.
LINEAR = 1e-6


class _LaggedHessian:
    """Solves by CG with the Hessian of an earlier point as the preconditioner, unless making a new one is cheaper.

    The Hessian is invalid after a step that is too long, and stale once CG has spent what a new one costs.

    Attributes:
        fresh: whether the ``hessian`` was made at the current point.
        count: the number of new Hessians so far.
    """

    def __init__(self, point: Linearization, hessian: GaussNewtonHessian | None) -> None:
        self.count = 0
        #: The length of the latest step, and the length from which a step makes the Hessian invalid.
        self._moved = 0.0
        self._too_long = LONG_STEP * len(point.coefficients) ** 0.5
        self.renew(point, hessian)

    def renew(self, point: Linearization, hessian: GaussNewtonHessian | None = None) -> None:
        """Take a ``hessian`` that was made at ``point``, or else make a new one there."""
        if hessian is None:
            self.count += 1
            hessian = hessian_at(point)
        self.hessian = hessian
        self.fresh = True
        self._is_stale = self._is_invalid = False
        self._spent = 0

    def moved(self, point: Linearization, trial: Linearization, step: LinearStep) -> None:
        """Take note that the descent has gone from ``point`` to ``trial``, for the proposed ``step``."""
        self.fresh = False
        self._moved = float(np.linalg.norm(trial.coefficients - point.coefficients))
        defect = trial.residual - point.residual - step.image
        self._is_invalid = self._moved > self._too_long and defect @ defect > LINEAR**2 * (step.image @ step.image)

    def solve(
        self,
        point: Linearization,
        a: Array,
        b: Array,
        inflation: float,
        enough: float = 0.0,
        guess: Array | None = None,
    ) -> LinearStep:
        """Solve as :meth:`GaussNewtonHessian.solve` does, with a new Hessian if the old one is invalid or too slow."""
        if self._is_invalid:
            self.renew(point)
        budget = int(self.hessian.cost / point.problem.columns_per_cg_step) + 2
        if self.fresh:
            limit = MAX_CG_STEPS
        elif self._is_stale:
            limit = 1  # That may be all that it takes to show convergence.
        else:
            limit = budget

        def by_cg(limit: int) -> LinearStep:
            return self.hessian.solve(point, a, b, inflation, forcing=FORCING, enough=enough, limit=limit, guess=guess)

        step = by_cg(limit)
        if not step.solved and not self.fresh:
            if not self._is_stale:
                self._too_long = min(self._too_long, NEARLY_AS_LONG * self._moved)
            self.renew(point)
            step = by_cg(MAX_CG_STEPS)
        if not np.isfinite(step.energy):
            raise SolveError("the measurements' derivatives are NaN or infinite")
        if not self.fresh:
            self.hessian = self.hessian.bfgs_updated(step)
        self._spent += step.iterations
        self._is_stale = self._spent > budget
        return step

    def forget_staleness(self) -> None:
        """Keep a stale Hessian: with the end in sight, a new one would not pay for itself."""
        self._is_stale = False
        self._spent = 0


class SQPDescent(Descent[Linearization]):
    """One minimization by SQP. The argument ``hessian`` is one that was made at ``start``, if any."""

    def __init__(
        self, start: Linearization, centre: Array, target: Array, tolerance: float, hessian: GaussNewtonHessian | None
    ) -> None:
        super().__init__(start, centre, target, tolerance)
        self._lagged = _LaggedHessian(start, hessian)
        self._anderson = AndersonAcceleration()
        self._region = TrustRegion()
        #: τ and μ of the latest Gauss-Newton step.
        self._inflation = np.inf
        self._multiplier: Array | None = None
        #: The most that τ, and the Lagrangian's penalty variance, may be from here on.
        self._max_inflation = np.inf
        self._max_penalty_variance = np.inf
        #: |z|² of the last step that counted as progress, and the number of steps since.
        self._shortest = np.inf
        self._waited = 0
        self._update_step()

    @property
    def factorizations(self) -> int:
        return self._lagged.count

    @property
    def predicted_minimum(self) -> Array | None:
        is_known = self._inflation == 1 and self._step.solved
        return self.point.coefficients + self._step.z if is_known else None

    def advance(self) -> bool:
        """Take one step. Return False if no step lowers the loss."""
        while True:
            trial = self._normal_step() or self._tangential_step()
            if trial is not None:
                break
            if not self._fall_back():
                return False
            self._update_step()
        self._lagged.moved(self.point, trial, self._step)
        self.point = trial
        self.loss = self._loss_at(trial)
        self._update_step()
        self._tighten_penalty_if_stalled()
        return True

    def _final_step(self) -> Array:
        """Return the Gauss-Newton step, solved in full."""
        a, b = self._right_hand_sides()
        return self._lagged.hessian.solve(
            self.point, a, b, forcing=POLISH_FORCING, limit=POLISH_CG_STEPS, guess=self._multiplier
        ).z

    def _update_step(self) -> None:
        """Compute the Gauss-Newton step and the decrement at the current point, and lower τ if it is time to."""
        a, b = self._right_hand_sides()
        wanted = INFLATION * float(b @ b) / max(len(b), 1)
        inflation = max(min(wanted, self._max_inflation), 1.0)
        while True:
            step = self._lagged.solve(self.point, a, b, inflation, enough=self.tolerance, guess=self._multiplier)
            self._multiplier = step.multiplier
            if inflation == 1 or step.energy > max(self.tolerance, 1.0):
                break
            inflation = max(inflation / INFLATION_DECREASE, 1.0)

        # Steps for another τ lead to another minimum.
        if inflation != self._inflation:
            self._anderson.reset()
        if inflation < 0.5 * self._inflation:
            self._shortest = np.inf
        self._step = step
        self._inflation = self._max_inflation = inflation
        self.decrement = float(step.energy)
        if not step.solved:  # It must not pass for converged.
            self.decrement = max(self.decrement, 2 * self.tolerance)

    def _fall_back(self) -> bool:
        """After a failed step, give up one of the things that speed the descent. Return False if none is left."""
        self._anderson.reset()
        if self._inflation > 1:
            self._max_inflation = self._inflation / INFLATION_DECREASE
        elif not self._lagged.fresh:
            self._lagged.renew(self.point)
        elif self._penalty_variance() > 1:
            self._max_penalty_variance = 1.0
        else:
            return False
        return True

    def _tighten_penalty_if_stalled(self) -> None:
        """Lower the caps on the penalty variance and on τ, if the squared step has not halved in ``PATIENCE`` steps."""
        length = float(self._step.z @ self._step.z)
        self._waited += 1
        if length < 0.5 * self._shortest:
            self._shortest = length
            self._waited = 0
        elif self._waited >= PATIENCE:
            self._max_penalty_variance = self._penalty_variance() / STALLED_PENALTY_DECREASE
            self._max_inflation = self._inflation / STALLED_INFLATION_DECREASE
            self._waited = 0

    def _normal_step(self) -> Linearization | None:
        """Try a step that only restores the constraints, once the tangential part is small. Return its end, or None.

        A further tangential step would only violate them again.
        """
        point, step = self.point, self._step
        arrived = self._inflation == 1 and step.z @ step.z <= 0.5 * self.tolerance
        if not (arrived and 0.9 * step.image @ step.image > 0.5 * self.tolerance):
            return None
        infeasibility = self.target - point.residual - step.multiplier
        self._lagged.forget_staleness()
        normal = self._lagged.solve(point, np.zeros_like(step.z), infeasibility, 1.0)
        trial = _moved(point, normal.z)
        return trial if self._loss_at(trial) < self.loss - SUFFICIENT * normal.energy else None

    def _tangential_step(self) -> Linearization | None:
        """Return the end of the first step that gains enough: Anderson's, Gauss-Newton's, or a fraction of that."""
        point, step = self.point, self._step
        if np.linalg.norm(step.z) > self._region.radius:
            return self._trust_region_step()
        predicted = 0.5 * (step.z @ step.z + step.image @ step.image / self._penalty_variance())
        self._anderson.add(point.coefficients, step.z)
        mixed = self._anderson.mixed_step()
        if mixed is not None:
            trial = _moved(point, mixed)
            if self._merit_gain(trial) > SUFFICIENT_MIXED * predicted:
                return trial
            self._anderson.keep_latest()
        for halvings in range(HALVINGS):
            fraction = 0.5**halvings
            needed = SUFFICIENT * fraction * predicted
            trial = _moved(point, fraction * step.z)
            if trial.failure:
                self._region.radius = 0.5 * fraction * float(np.linalg.norm(step.z))
                return self._trust_region_step()
            for _ in range(CORRECTIONS):
                if self._merit_gain(trial) > needed:
                    return trial
                corrected = self._second_order_correction(trial, fraction)
                if corrected is None:
                    break
                trial = corrected
            if self._merit_gain(trial) > needed:
                return trial
        return None

    def _trust_region_step(self) -> Linearization | None:
        """Return the end of a Levenberg-Marquardt step within the trust region, or None if there is none."""
        self._anderson.reset()
        return self._region.step(self.point, self._lagged.hessian, *self._right_hand_sides(), self._inflation)

    def _second_order_correction(self, trial: Linearization, fraction: float) -> Linearization | None:
        """Move ``trial`` back to the residual that was predicted for this ``fraction`` of the step.

        Return None if the curvature of the residual is not why the step failed, or if the correction does not help.
        """
        point, step = self.point, self._step
        gain = self._merit_gain(trial)
        defect = point.residual + fraction * step.image - trial.residual
        with np.errstate(over="ignore", invalid="ignore"):
            cost_of_defect = 0.5 * defect @ defect / self._penalty_variance()
        if not -gain < cost_of_defect < MAX_DEFECT_COST:
            return None
        back = self._lagged.hessian.solve(
            point, np.zeros_like(step.z), defect, self._inflation, forcing=CORRECTION_FORCING, limit=CORRECTION_CG_STEPS
        )
        if not back.z @ back.z < (LONGEST_CORRECTION * fraction) ** 2 * (step.z @ step.z):
            return None
        corrected = _moved(trial, back.z)
        return corrected if self._merit_gain(corrected) > gain else None

    def _merit_gain(self, trial: Linearization) -> float:
        """Return how far the augmented Lagrangian falls from here to ``trial``; −∞ where the forward solve failed.

        With the penalty variance w, it is ½ |ζ − centre|² + ½ |r − target − (w − τ) μ|² / w.
        """
        point, penalty_variance = self.point, self._penalty_variance()
        offset = point.coefficients - self.centre
        misfit = point.residual - self.target - (penalty_variance - self._inflation) * self._step.multiplier
        move = trial.coefficients - point.coefficients
        change = trial.residual - point.residual
        with np.errstate(over="ignore", invalid="ignore"):
            rise = move @ (offset + 0.5 * move) + change @ (misfit + 0.5 * change) / penalty_variance
        return -float(rise) if np.isfinite(rise) else -np.inf

    def _penalty_variance(self) -> float:
        """Return w, the inflation of the noise's variance in the augmented Lagrangian. It is at least τ."""
        return max(min(self._lagged.hessian.mean_eigenvalue, self._max_penalty_variance), self._inflation)

    def _right_hand_sides(self) -> tuple[Array, Array]:
        """Return the a and b of the linearized problem: the centre less ζ, and the target less r."""
        return self.centre - self.point.coefficients, self.target - self.point.residual


def _moved(point: Linearization, step: Array) -> Linearization:
    """Return the linearization at ``point`` plus ``step``."""
    return point.moved(point.coefficients + step)
