"""One move (Markov transition) of a chain: a jump between modes, changes of facies, pCN, slices and HMC."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from rpickle_fd.inference.optimization.hessians import DENSE_SIDE
from rpickle_fd.inference.problem import Problem
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import SolveError
from rpickle_fd.runtime.files.records import storable
from .facies import move_facies
from .hamiltonian import Hamiltonian
from .manifold import ManifoldPoint
from .modes import Modes

#: The number of pCN proposals in a move that has any.
PCN_PROPOSALS = 8
#: A move has this many steps of slice sampling along each heavy tail.
SLICE_STEPS = 2
#: Slice sampling shrinks an interval from the first of these widths to the second, in prior standard deviations.
WIDEST_SLICE, NARROWEST_SLICE = 4.0, 1e-6
#: Two steps of this size make the ends of a trajectory independent, for a Gaussian.
LONGEST_STEP = np.pi / 4
#: A step that had to be shorter than that may be unstable in the tails, where a chain would then stick. So this share
#: of the moves, chosen at random, shrink it by this factor.
SHRUNK_SHARE, SHRINKING = 0.25, 0.3


@storable("move_tuning")
@dataclass(frozen=True, eq=False)
class Tuning:
    """What the pilot has chosen for each move.

    Attributes:
        hamiltonian: the variant of HMC, ``"constrained"`` or ``"euclidean"``; or ``"facies"`` if all the unknowns are
            facies, which have trajectories of their own.
        step_size, steps: the size and the number of the steps of a trajectory.
        pcn_step: the smallest step of the pCN proposals, or None to make none.
        mean_gradients: for the constrained variant, the mean gradient of ½ log det H on the manifold in each mode.
        heavy_tails: the directions of slice sampling, a row for each.
    """

    hamiltonian: str
    step_size: float
    steps: int
    pcn_step: float | None
    mean_gradients: Array
    heavy_tails: Array = field(default_factory=lambda: np.empty((0, 0)))


@dataclass(frozen=True, eq=False)
class Move:
    """A Markov transition that leaves the posterior invariant, since each of its parts does."""

    problem: Problem
    modes: Modes
    hamiltonian: Hamiltonian | None
    tuning: Tuning

    @property
    def jumps(self) -> bool:
        """Whether it proposes a jump between modes."""
        return self.modes.count > 1 and has_determinant(self.problem)

    @np.errstate(all="ignore")
    def __call__(self, state: ManifoldPoint, rng: np.random.Generator) -> tuple[ManifoldPoint, bool]:
        """Return the next state, and whether the HMC trajectory was accepted."""
        tuning = self.tuning
        if self.jumps:
            with suppress(SolveError):
                state = metropolis(state, *self.modes.jump(state, rng), rng)
        if self.problem.has_smoothed_facies:
            state = move_facies(state, rng)
        if self.hamiltonian is None:
            return state, True
        if tuning.pcn_step is not None:
            state = pcn(self.problem, state, tuning.pcn_step, rng)
        for direction in list(tuning.heavy_tails) * SLICE_STEPS:
            state = slice_step(state, direction, rng)
        step_size = tuning.step_size
        if step_size < LONGEST_STEP and rng.random() < SHRUNK_SHARE:
            step_size *= SHRINKING
        # A fixed length could be a half period, after which the distance from the mean is what it was.
        steps = tuning.steps + int(rng.integers(-(tuning.steps // 3), tuning.steps // 3, endpoint=True))
        end = state
        for count, proposal in enumerate(self.hamiltonian.trajectory(state, step_size, steps, rng), 1):
            if count == steps:
                end = metropolis(state, *proposal, rng)
        return end, end is not state


def has_determinant(problem: Problem) -> bool:
    """Return whether the Gram matrix of G is small enough to factor at every step, as moves on the manifold require."""
    return min(problem.size, problem.rows) <= DENSE_SIDE


def pcn(problem: Problem, state: ManifoldPoint, smallest_step: float, rng: np.random.Generator) -> ManifoldPoint:
    """Make preconditioned Crank-Nicolson (pCN) proposals (Cotter et al., Stat. Sci. 28 (2013) 424).

    Their steps are log-uniform from ``smallest_step`` to 1, which is a draw of the prior. They use no derivative, so
    they cross the kinks, plateaus and low barriers at which HMC turns back.
    """
    for _ in range(PCN_PROPOSALS):
        step = smallest_step ** rng.random()
        old = state.point
        new = old.moved(np.sqrt(1 - step**2) * old.coefficients + step * problem.draw(rng))
        log_ratio = 0.5 * (old.residual @ old.residual - new.residual @ new.residual)
        state = metropolis(state, ManifoldPoint(new), log_ratio, rng)
    return state


def slice_step(state: ManifoldPoint, direction: Array, rng: np.random.Generator) -> ManifoldPoint:
    """Take a step of slice sampling along a unit ``direction``, by shrinkage (Neal, Ann. Stat. 31 (2003) 705).

    Its interval is as wide as the prior, so one step can reach a plateau of the likelihood or return from it.
    """
    point = state.point
    level = point.loss() + rng.standard_exponential()
    low = -WIDEST_SLICE * rng.random()
    high = low + WIDEST_SLICE
    point.forget_derivatives()
    while high - low > NARROWEST_SLICE:
        distance = rng.uniform(low, high)
        trial = point.moved(point.coefficients + distance * direction)
        if trial.loss() < level:
            end = ManifoldPoint(trial)
            return metropolis(state, end, 0.0, rng) if end.smoothing_error != state.smoothing_error else end
        trial.forget_derivatives()
        low, high = (distance, high) if distance < 0 else (low, distance)
    return state


def metropolis(
    state: ManifoldPoint, proposal: ManifoldPoint, log_ratio: float, rng: np.random.Generator
) -> ManifoldPoint:
    """Accept or reject the ``proposal``. A ratio that is NaN rejects it.

    The ratio is that of the smoothed loss, and is corrected here to that of the exact one (Liu, Monte Carlo Strategies
    in Scientific Computing (2001), section 9.4).
    """
    log_ratio += state.smoothing_error - proposal.smoothing_error
    kept, dropped = (proposal, state) if -rng.standard_exponential() < log_ratio else (state, proposal)
    if dropped is not kept:
        dropped.point.forget_derivatives()  # Callers may still refer to it.
    return kept
