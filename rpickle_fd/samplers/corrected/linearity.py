"""The evidence on which the moves are skipped: rPICKLE is exact for a linear residual."""

import numpy as np

from ...arrays import stream
from ...errors import SolveError
from ..draws import Job
from .chains import Starts
from .modes import Modes

#: The residual is compared with its linearization for this many perturbations.
PROBES = 8
#: A draw of the Laplace approximation is stretched by this factor, to reach the tails of the posterior.
STRETCH = 3.0
#: The residual may miss its linearization by this many standard deviations of the noise, which the errors of forward
#: solves can reach, and by this share of its change.
IN_NOISE, SHARE = 0.02, 1e-7


def is_linear(job: Job, modes: Modes) -> bool:
    """Test whether the residual is linear, both across the prior and in the tails of the posterior. Collective.

    Linearity at rPICKLE's own samples would not do: they can all miss a plateau that holds much of the posterior.
    """
    if modes.count > 1:
        return False
    starts = Starts(job, modes)

    def test() -> bool:
        origin = modes.minimum(0).point

        def holds_at(offset: np.ndarray) -> bool:
            change = origin.push(offset)
            defect = origin.moved(origin.coefficients + offset).residual - origin.residual - change
            return bool(np.linalg.norm(defect) <= IN_NOISE + SHARE * np.linalg.norm(change))

        for number in range(PROBES):
            rng = stream(0, "linearity", number // 2)
            centre = (-1) ** number * job.problem.terms.draw(rng)
            target = (-1) ** number * rng.standard_normal(job.problem.rows)
            if not (holds_at(2 * centre) and holds_at(STRETCH * starts.laplace_offset(0, centre, target))):
                return False
        return True

    def guarded() -> bool:
        try:
            with np.errstate(all="ignore"):
                return test()
        except SolveError:
            return False

    return job.team.once(guarded)
