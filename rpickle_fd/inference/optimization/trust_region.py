"""Levenberg-Marquardt steps, for a descent that has met parameters for which the PDE cannot be solved.

A line search only shortens the Gauss-Newton step, so it would end on the boundary of those parameters. Damping also
turns the step toward the steepest descent (Moré, Lecture Notes in Math. 630 (1978) 105).
"""

import numpy as np

from rpickle_fd.runtime.arrays import Array
from .hessians import GaussNewtonHessian
from .linearization import Linearization

#: A step must make this share of the gain that the linearization predicts.
SUFFICIENT = 0.1
#: A descent has ended on the boundary once failures have shrunk the radius to this share of its longest step.
COLLAPSED = 0.01
#: The search for a step's damping starts this factor below that of the last step, and doubles it.
DAMPING_RESET = 16
#: The most trial points for one step.
MOST_TRIALS = 20
#: CG stops when its error is this share of the step's energy.
FORCING = 1e-3
#: The most steps of CG for a damped step.
MOST_CG_STEPS = 30


class TrustRegion:
    """The ``radius`` within which a step is expected to have a solution. It is in prior standard deviations."""

    def __init__(self) -> None:
        self.radius = np.inf
        self._longest = 0.0
        self._damping = 1.0

    def step(
        self, point: Linearization, hessian: GaussNewtonHessian, a: Array, b: Array, inflation: float
    ) -> Linearization | None:
        """Take a step z that lowers ½ |z − a|² + ½ |r(ζ + z) − r(ζ) − b|² / ``inflation``, or return None.

        ``a`` is the sample's prior mean less ζ, ``b`` its target less r(ζ), and ``inflation`` multiplies the data's
        variance. The radius doubles after a step, unless a trial point had no solution: it is then that trial's length.
        """

        def gain(z: Array, change: Array) -> float:
            with np.errstate(over="ignore", invalid="ignore"):
                return float(z @ (a - 0.5 * z) + change @ (b - 0.5 * change) / inflation)

        def damped_step(limit: float) -> tuple[Array, Array]:
            """Raise the damping until the step is no longer than ``limit``. Return that step z, and G z."""
            while True:
                self._damping *= 2
                step = hessian.solve(
                    point, a / self._damping, b, inflation * self._damping, forcing=FORCING, limit=MOST_CG_STEPS
                )
                if not np.linalg.norm(step.z) > limit:
                    return step.z, step.image

        self._damping = max(self._damping / DAMPING_RESET, 1.0)
        limit = self.radius
        radius_after = 2 * self.radius
        for _ in range(MOST_TRIALS):
            if self.radius < COLLAPSED * self._longest:
                break
            z, image = damped_step(limit)
            length = float(np.linalg.norm(z))
            trial = point.moved(point.coefficients + z)
            if trial.failure:
                self.radius = radius_after = length
            elif gain(z, trial.residual - point.residual) > SUFFICIENT * gain(z, image) > 0:
                self.radius = radius_after
                self._longest = max(self._longest, length)
                return trial
            limit = 0.5 * length
        return None
