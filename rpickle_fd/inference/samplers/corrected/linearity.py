"""The evidence on which the moves are skipped: rPICKLE is exact for a linear residual."""

import numpy as np

from rpickle_fd.inference.driver import Driver
from rpickle_fd.inference.optimization.linearization import Linearization
from rpickle_fd.runtime.arrays import Array, random_stream
from rpickle_fd.runtime.errors import SolveError
from .chains import ChainInitializer
from .manifold import SOLVE_ERROR
from .modes import Modes

#: At a probe, every coefficient is one of these numbers of standard deviations from its centre, with a random sign.
RADII = (0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0)
#: The residual may miss its linearization by the errors of the forward solves, and by this share of its change.
SHARE = 1e-7


class Nonlinearity:
    """A monitor of how far the residual is from its linearization at the minimum, over what rounding allows."""

    def __init__(self, modes: Modes) -> None:
        self._modes = modes

    def __call__(self, point: Linearization) -> Array:
        origin = self._modes.minimum(0).point
        change = origin.jvp(point.coefficients - origin.coefficients)
        defect = point.residual - origin.residual - change
        return np.array([np.linalg.norm(defect) / (SOLVE_ERROR + SHARE * np.linalg.norm(change))])


def is_linear(driver: Driver, modes: Modes) -> bool:
    """Test whether the residual is linear, across the prior and across the Laplace approximation. Collective.

    Linearity at rPICKLE's own samples would not do: they can all miss a plateau that holds much of the posterior.
    """
    if modes.count > 1:
        return False
    starts, nonlinearity = ChainInitializer(driver, modes), Nonlinearity(modes)

    def holds_at(radius: float) -> bool:
        origin = modes.minimum(0).point
        rng = random_stream(0, "linearity", RADII.index(radius))
        of_prior = radius * np.sign(driver.problem.draw(rng))
        offset = starts.laplace_offset(0, of_prior, radius * np.sign(rng.standard_normal(driver.problem.rows)))
        probes = of_prior, -of_prior, origin.coefficients + offset, origin.coefficients - offset
        return all(nonlinearity(origin.moved(probe))[0] <= 1 for probe in probes)

    def holds_everywhere() -> bool:
        try:
            with np.errstate(all="ignore"):
                return all(holds_at(radius) for radius in RADII)
        except SolveError:
            return False

    return driver.executor.on_root(holds_everywhere)
