"""The modes of the posterior, and Metropolis-Hastings jumps between them."""

from functools import lru_cache

import numpy as np

from rpickle_fd.inference.optimization.estimate import Minima
from rpickle_fd.inference.optimization.hessians import cross_gram
from rpickle_fd.inference.optimization.linearization import Linearization
from rpickle_fd.inference.problem import Problem
from rpickle_fd.inference.samplers.rpickle import KEPT_MINIMA
from rpickle_fd.runtime.arrays import Array
from .manifold import ManifoldPoint, project

#: A jump's projections end within this many standard deviations of the noise. It is small since a chart is nearly
#: singular where its mode is flat.
TOLERANCE = 1e-6
#: The reverse jump must end within this share of the state's distance from its minimum.
RETURNED = 1e-3


class Modes:
    """The ``minima`` of the loss. A point belongs to the mode whose minimum is nearest to its coefficients."""

    def __init__(self, problem: Problem, minima: Minima) -> None:
        self._problem = problem
        self.minima = minima
        self.count = len(minima.weights)
        #: The chain state at the minimum of a mode.
        self.minimum = lru_cache(KEPT_MINIMA)(lambda mode: ManifoldPoint(problem.at(minima.coefficients[mode])))

    def nearest(self, coefficients: Array) -> int:
        """Return the mode to which ``coefficients`` belong."""
        return int(np.argmin(np.linalg.norm(self.minima.coefficients - coefficients, axis=1))) if self.count > 1 else 0

    def jump(self, state: ManifoldPoint, rng: np.random.Generator) -> tuple[ManifoldPoint, float]:
        """Propose the corresponding point of another mode, and return it with the log of its acceptance ratio.

        Each mode has a chart: the orthogonal projection of the manifold onto its tangent space at the minimum, as in
        randomize-then-optimize (Bardsley et al., SIAM J. Sci. Comput. 36 (2014) A1895). The state's image in its own
        chart is completed to a standard normal vector, whose image in the other chart is the proposal.
        """
        probabilities = 0.5 * (self.minima.weights + 1 / self.count)
        source = self.nearest(state.point.coefficients)
        destination = int(rng.choice(self.count, p=probabilities / probabilities.sum()))
        if destination == source:
            return state, 0.0
        here, there = self.minimum(source), self.minimum(destination)
        noise = np.concatenate([self._problem.draw(rng), rng.standard_normal(self._problem.rows)])
        vector = noise + here.tangent(state.lifted - here.lifted - noise)
        point = project(there, there.lifted + vector, TOLERANCE)
        if point is None or self.nearest(point.coefficients) != destination:
            return state, -np.inf
        # The reverse jump must converge too, which it may not where a mode is far from Gaussian.
        back = project(here, here.lifted + vector, TOLERANCE)
        near = RETURNED * np.linalg.norm(state.point.coefficients - here.point.coefficients)
        if back is None or np.linalg.norm(back.coefficients - state.point.coefficients) > near:
            return state, -np.inf
        log_ratio = _log_weight(there, point, vector) - _log_weight(here, state.point, vector)
        return ManifoldPoint(point), log_ratio + np.log(probabilities[source] / probabilities[destination])


def _log_weight(minimum: ManifoldPoint, point: Linearization, vector: Array) -> float:
    """Return the log of the posterior density of ``point`` in the chart at ``minimum``, over a standard normal one.

    With G₀ and H₀ at the minimum, and t the tangent part of ``vector``, that is
    ½ |t|² − loss − log |det(I + G₀ᵀG)| + ½ log det H₀.
    """
    gram = cross_gram(point, minimum.point)
    jacobian = np.eye(len(gram)) + gram
    log_volume = np.linalg.slogdet(jacobian)[1] - 0.5 * minimum.hessian.log_determinant()
    image = minimum.tangent(vector)
    return float(0.5 * image @ image - point.loss() - log_volume)
