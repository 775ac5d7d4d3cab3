"""Moves for chains with hyperparameters of their own: the pilot's move adapted to them, and moves of their values.

Only hyperparameters whose distribution the user gave are moved. They start as draws for the linearized problem, and
the moves make them exact.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import scipy.linalg as la

from rpickle_fd.inference.conditional import conditional_problem, converted, converted_gradients, draw_of, with_noise
from rpickle_fd.inference.hyperparameters import Averaging
from rpickle_fd.inference.optimization.hessians import max_rank
from rpickle_fd.inference.problem import Problem
from rpickle_fd.inference.reduced import ReducedLinearization, ReducedProblem
from rpickle_fd.inference.samplers.mass_matrices import LowRankMassMatrix
from rpickle_fd.observations.distributions import NoiseDistribution
from rpickle_fd.observations.noise import GaussianNoise
from rpickle_fd.observations.non_gaussian import NonGaussianNoise
from rpickle_fd.runtime.arrays import Array
from .hamiltonian import EuclideanHamiltonian, Hamiltonian, constrained_hamiltonian
from .manifold import ManifoldPoint
from .modes import Modes
from .moves import NARROWEST_SLICE, PCN_PROPOSALS, SLICE_STEPS, Move, metropolis

#: The smallest step of the pCN proposals for the hyperparameters of a prior.
SMALLEST_STEP = 0.03
#: The pilot's mass matrix serves for observations whose precision is up to this many times what it assumes.
STIFFER = 2.0


def sampled_scores(problem: Problem) -> list[float]:
    """Return the normal scores of those hyperparameters of ``problem`` whose distribution the user gave."""
    if problem.averaging is None:
        return []
    draw = draw_of(problem)
    return [*draw.noise.scale_scores, *(score for prior in draw.priors if prior for score in prior.scores.values())]


def conditional_move(move: Move, problem: Problem, modes: Modes) -> Move:
    """Return the ``move`` that the pilot tuned, in the coefficients of a conditional ``problem`` with its ``modes``."""
    base, tuning = move.problem, move.tuning
    origin = converted(np.zeros(base.size), base, problem)
    tails = np.array([converted(direction, base, problem) - origin for direction in tuning.heavy_tails])
    tuning = replace(
        tuning,
        mean_gradients=converted_gradients(tuning.mean_gradients.T, base, problem).T,
        heavy_tails=tails / np.linalg.norm(tails, axis=-1, keepdims=True),
    )
    hamiltonian: Hamiltonian | None = None
    if isinstance(move.hamiltonian, EuclideanHamiltonian):
        mass = cast(LowRankMassMatrix, move.hamiltonian.mass)
        hamiltonian = EuclideanHamiltonian(problem, _conditional_mass(mass, cast(ReducedProblem, base), modes))
    elif move.hamiltonian is not None:
        hamiltonian = constrained_hamiltonian(problem, modes, tuning.mean_gradients)
    return Move(problem, modes, hamiltonian, tuning)


def move_hyperparameters(base: Problem, state: ManifoldPoint, rng: np.random.Generator) -> ManifoldPoint:
    """Update the sampled hyperparameters for the coefficients of ``state``, by Metropolis within Gibbs."""
    averaging = cast(Averaging, base.averaging)
    if any(averaging.hyperpriors):
        for _ in range(PCN_PROPOSALS):
            state = _move_priors(cast(ReducedProblem, base), state, rng)
    return _move_noise_scales(state, rng) if averaging.current.noise.scale_scores else state


def _conditional_mass(mass: LowRankMassMatrix, base: ReducedProblem, modes: Modes) -> LowRankMassMatrix:
    """Return I + B Bᵀ, where B has the columns of the base's ``mass``, scaled to the noise of the problem of ``modes``.

    An observation that has gained far more precision than the others, as one that is no outlier here, adds its own.
    """
    point = modes.minimum(0).point
    problem = cast(ReducedProblem, point.problem)
    gains = (base.likelihood.noise.std / problem.likelihood.noise.std) ** 2
    usual = np.median(gains)
    columns = converted_gradients(mass.vectors * np.sqrt(usual * np.maximum(mass.values, 0.0)), base, problem)
    rows = np.argsort(-gains, kind="stable")[: min(np.sum(gains > STIFFER * usual), max_rank(problem.size))]
    if len(rows):
        columns = np.hstack([columns, point.vjp(1.0 * (np.arange(problem.rows)[:, None] == rows))])
    vectors, roots, _ = la.svd(columns, full_matrices=False)
    return LowRankMassMatrix(roots**2, vectors)


def _move_priors(base: ReducedProblem, state: ManifoldPoint, rng: np.random.Generator) -> ManifoldPoint:
    """Make a pCN proposal for the normal scores of the priors' hyperparameters, with the coefficients held."""
    point = cast(ReducedLinearization, state.point)
    draw = draw_of(point.problem)
    step = SMALLEST_STEP ** rng.random()
    priors = list(draw.priors)
    for index, hyperpriors in enumerate(cast(Averaging, base.averaging).hyperpriors):
        if hyperpriors and (prior := priors[index]):
            scores = {
                name: (1 - step**2) ** 0.5 * old + step * rng.standard_normal() for name, old in prior.scores.items()
            }
            priors[index] = prior.with_scores(scores, hyperpriors)
    proposal = point.in_problem(conditional_problem(base, replace(draw, priors=priors)))
    return metropolis(state, ManifoldPoint(proposal), point.loss() - proposal.loss(), rng)


def _move_noise_scales(state: ManifoldPoint, rng: np.random.Generator) -> ManifoldPoint:
    """Draw each scale of the noise given the predictions, by a few steps of elliptical slice sampling."""
    point = cast(ReducedLinearization, state.point)
    likelihood, exact = point.problem.likelihood, point.unsmoothed()
    predicted = likelihood.operator(exact.y, exact.u)
    noise = cast(NonGaussianNoise, likelihood.noise)
    scores = list(likelihood.fitted.scale_scores)
    sampled = [(distribution, rows) for distribution, rows in noise.distributions if distribution.is_sampled]
    for index, (distribution, rows) in enumerate(sampled):
        columns = predicted[rows], likelihood.values[rows], noise.censored[rows]
        for _ in range(SLICE_STEPS):
            scores[index] = _elliptical_slice(partial(_log_likelihood, distribution, *columns), scores[index], rng)
    point.forget_derivatives()
    return ManifoldPoint(point.in_problem(with_noise(point.problem, replace(likelihood.fitted, scale_scores=scores))))


def _log_likelihood(
    distribution: NoiseDistribution, predicted: Array, observed: Array, censored: Array, score: float
) -> float:
    """Return the log density of the ``observed`` values, for the scale of ``distribution`` with that normal score."""
    scale = np.full(len(observed), distribution.scale(score))
    noise = NonGaussianNoise(GaussianNoise(scale), [(distribution, np.arange(len(observed)))], censored)
    residual = noise.linearize(predicted, observed).values
    return -0.5 * float(residual @ residual) - noise.log_normalizer(observed)


def _elliptical_slice(log_likelihood: Callable[[float], float], score: float, rng: np.random.Generator) -> float:
    """Take a step for a ``score`` with a standard normal prior (Murray, Adams and MacKay, AISTATS (2010) 541)."""
    level = log_likelihood(score) - rng.standard_exponential()
    other = rng.standard_normal()
    angle = rng.uniform(0, 2 * np.pi)
    low, high = angle - 2 * np.pi, angle
    while high - low > NARROWEST_SLICE:
        trial = float(score * np.cos(angle) + other * np.sin(angle))
        if log_likelihood(trial) > level:
            return trial
        low, high = (angle, high) if angle < 0 else (low, angle)
        angle = rng.uniform(low, high)
    return score
