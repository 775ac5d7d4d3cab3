"""Exact Hamiltonian Monte Carlo for facies, whose likelihood is constant until a node changes its facies.

Between such changes the coefficients and their momentum rotate, as for the prior. At each change one forward solve
gives the jump of the loss. The trajectory crosses it if its momentum across suffices, and else is reflected. No
proposal is rejected. See Pakman and Paninski, Adv. Neural Inf. Process. Syst. 26 (2013) 2490.
"""

from typing import cast

import numpy as np

from rpickle_fd.inference.problem import Problem
from rpickle_fd.inference.reduced import ReducedLinearization
from rpickle_fd.priors.stacked import marginal_prior
from rpickle_fd.priors.transformed import Facies, NodalTransform, TransformedPrior
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import SolveError
from .manifold import ManifoldPoint

#: The duration of a trajectory. A quarter of a period gives an independent draw of the prior.
DURATION = np.pi / 2


def has_only_facies(problem: Problem) -> bool:
    """Return whether all the coefficients of ``problem`` are those of facies."""
    runs = [marginal_prior(problem.prior, each.place)[1] for each in _facies_transforms(problem)]
    return sum(len(range(problem.size)[run]) for run in runs) == problem.size


def _facies_transforms(problem: Problem) -> list[NodalTransform]:
    """Return the transform of each field of facies."""
    transforms = problem.prior.transforms if isinstance(problem.prior, TransformedPrior) else []
    return [each for each in transforms if isinstance(each.marginal, Facies)]


def move_facies(state: ManifoldPoint, rng: np.random.Generator) -> ManifoldPoint:
    """Follow a trajectory for each field of facies in turn, with the other unknowns held."""
    point = cast(ReducedLinearization, state.point)
    point.forget_derivatives()
    for transform in _facies_transforms(point.problem):
        point = point.moved(_trajectory(cast(ReducedLinearization, point.unsmoothed()), transform, rng))
    return ManifoldPoint(point) if np.isfinite(point.loss()) else state


def _trajectory(start: ReducedLinearization, transform: NodalTransform, rng: np.random.Generator) -> Array:
    """Return the coefficients at the end of a trajectory of one field, from a ``start`` with exact facies."""
    facies = cast(Facies, transform.marginal)
    prior, run = marginal_prior(start.problem.prior, transform.place)
    factor = prior.gaussian
    white = np.array([start.coefficients[run], factor.draw(rng)])  # The position and the momentum.
    scores = factor.times(white.T).T / transform.std
    kinds = np.searchsorted(facies.thresholds, scores[0])
    bounds = np.r_[-np.inf, facies.thresholds, np.inf]
    y, misfit = start.y.copy(), 0.5 * float(start.residual @ start.residual)
    left = DURATION
    while True:
        time, node, side = _next_crossing(scores, bounds[kinds], bounds[kinds + 1])
        time = min(time, left)
        rotation = np.array([[np.cos(time), np.sin(time)], [-np.sin(time), np.cos(time)]])
        white, scores, left = rotation @ white, rotation @ scores, left - time
        if not left:
            break
        normal = factor.transposed_times(1.0 * (np.arange(len(kinds)) == node))
        normal /= np.linalg.norm(normal)
        speed = normal @ white[1]
        y[transform.place][node] = facies.values[kinds[node] + side]
        beyond = _misfit(start, y)
        if (squared := speed**2 - 2 * (beyond - misfit)) > 0:
            kinds[node], misfit, change = kinds[node] + side, beyond, side * np.sqrt(squared) - speed
        else:
            y[transform.place][node], change = facies.values[kinds[node]], -2 * speed
        white[1] += change * normal
        scores[1] += change * factor.times(normal) / transform.std
    coefficients = start.coefficients.copy()
    coefficients[run] = white[0]
    return coefficients


def _next_crossing(scores: Array, low: Array, high: Array) -> tuple[float, int, int]:
    """Return when a node first leaves its interval, that node, and 1 for upward or −1 for downward.

    The rows of ``scores`` are the values and their velocities. Only outward crossings count, so a node that has just
    come in over a bound is not found there again.
    """
    radius, phase = np.hypot(*scores), np.arctan2(scores[1], scores[0])
    with np.errstate(invalid="ignore"):
        times = np.array([phase + np.arccos(low / radius), phase - np.arccos(high / radius)]) % (2 * np.pi)
    times = np.nan_to_num(times, nan=np.inf)
    is_upward, node = np.unravel_index(np.argmin(times), times.shape)
    return float(times[is_upward, node]), int(node), 1 if is_upward else -1


def _misfit(start: ReducedLinearization, y: Array) -> float:
    """Return ½ ‖r‖² for the unknowns ``y`` in the problem of ``start``, or infinity if the PDE cannot be solved."""
    problem = start.problem
    error = problem.model_error(y, start.coefficients)
    try:
        u = problem.model.solution(y.copy(), start.solution, None if error is None else error.source).u
    except SolveError:
        return np.inf
    return 0.5 * float(np.sum(problem.likelihood.residual(y, u) ** 2))
