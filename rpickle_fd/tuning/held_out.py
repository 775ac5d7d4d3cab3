"""How a candidate predicts each measurement from all the others: its score, and how far to widen its prior."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.stats import t as student

from ..arrays import Array
from ..problem.choice import Choice

#: The degrees of freedom of the distribution by which predictions are scored.
TAILS = 4
#: The most that held-out errors widen a prior's variance, and the fewest of one kind that may.
WIDEST, FEWEST_ERRORS = 4.0, 3


@dataclass(frozen=True)
class _Cap:
    """Squared errors, in standard deviations, count up to ``most``. Those of normal errors then average ``mean``."""

    most: float
    mean: float


#: Against outliers. The state's errors are capped sooner, since the linearization gives them long tails that the
#: sampler does not have.
DIRECT_CAP = _Cap(most=9.0, mean=0.995)
STATE_CAP = _Cap(most=2.0, mean=0.742)


@dataclass(frozen=True, eq=False)
class Outcome:
    """A fitted candidate, and how it predicts each single measurement of the summary from all the rest.

    The variance of a prediction is in two parts: one that scales with the prior's variance, and the noise.
    """

    choice: Choice
    errors: Array
    field_variance: Array
    noise_variance: Array

    def variance(self, widening: Array | float = 1.0) -> Array:
        """That of each prediction, with the prior's multiplied by ``widening``."""
        return widening * self.field_variance + self.noise_variance

    def log_scores(self) -> Array:
        """Log predictive densities with Student's tails, so that one wild measurement cannot decide."""
        return student.logpdf(self.errors, TAILS, scale=np.sqrt(self.variance()))

    def widening(self, direct: Array, of_state: Array) -> float:
        """The factor on a prior's variance, at least 1, that brings both of these sets of errors in line with it."""
        for_direct = self._widening_for(direct, DIRECT_CAP, least=1.0)
        return self._widening_for(of_state, STATE_CAP, least=for_direct)

    def _widening_for(self, rows: Array, cap: _Cap, least: float) -> float:
        def excess(widening: float) -> float:
            squares = self.errors**2 / self.variance(widening)
            return float(np.minimum(squares[rows], cap.most).mean()) - cap.mean

        if rows.sum() >= FEWEST_ERRORS and excess(least) > 0:
            return WIDEST if excess(WIDEST) > 0 else brentq(excess, least, WIDEST)
        return least
