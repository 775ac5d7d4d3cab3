"""The random numbers that turn the PICKLE loss into one of its randomized versions."""

import numpy as np

from ..arrays import Array, stream
from ..priors.expansion import WhiteNoise
from .problem import Problem


class Perturbations:
    """The random centre (α, β) and target ω/σ_r of sample k. They depend only on the seed and k."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem, self._seed = problem, seed
        self._white = [(WhiteNoise(part), len(part.mean)) for part in (problem.parameter, problem.state)]

    def __call__(self, number: int) -> tuple[Array, Array]:
        rng = stream(self._seed, "sample", number)
        centre = np.concatenate([white.coefficients(rng.standard_normal(size)) for white, size in self._white])
        return centre, rng.standard_normal(self._problem.rows)
