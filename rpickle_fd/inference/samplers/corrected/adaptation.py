"""Tunes a move on the pilot's chains: HMC's step, length and mean gradient, pCN's step, and the slice directions."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rpickle_fd.inference.optimization.linearization import Linearization
from rpickle_fd.runtime.arrays import Array, random_stream
from rpickle_fd.runtime.errors import SolveError
from .hamiltonian import Hamiltonian, has_exact_gradient
from .manifold import ManifoldPoint, log_determinant_gradient
from .moves import LONGEST_STEP, Tuning, pcn
from .pilot_chains import CHAINS, PilotChains

#: Trials of ever longer trajectories end at this many steps.
MOST_STEPS = 128
#: The step is halved until this share of the trajectories is accepted.
GOOD_ACCEPTANCE = 0.55
#: A trajectory is then doubled until its proposals go this share of the way to independent draws.
GOOD_SQUARED_JUMP = 0.6
#: The step of a lengthened trajectory is divided by this at a time.
SHORTENING = math.sqrt(2)
#: The gradient of ½ log det H is left out where that term's standard deviation is below this.
NEGLIGIBLE_SPREAD = 0.5
#: Each chain computes about this many terms of that gradient, or more to leave none out.
GRADIENT_TERMS = 200
#: pCN proposals are kept if those of one move take the chains this share of the way to independent draws.
USEFUL_PCN = 0.02
#: Heavy tails are looked for along this many eigenvectors of GᵀG: those of the least eigenvalues above ``INFORMED``.
TAIL_DIRECTIONS, INFORMED = 64, 3.0
#: A tail is heavy if, this many standard deviations of the Laplace approximation out, the loss has risen by less than
#: this share of what that approximation says.
TAIL_DISTANCE, HEAVY_TAIL = 5.0, 0.5


def trials(chains: PilotChains, variant: str, smallest_pcn_step: float | None) -> Iterator[tuple[Tuning, float, int]]:
    """Try shorter steps of one ``variant`` of HMC, and then longer trajectories.

    After each trial, yield the best tuning so far, the decay of the autocorrelation that it gives for each step, and
    the number of steps of the next trial, which is 0 after the last.
    """
    problem = chains.driver.problem
    is_averaged = variant == "constrained" and not has_exact_gradient(problem)
    gradients = _mean_gradients(chains) if is_averaged else np.zeros((1, problem.size + problem.rows))
    hamiltonian = chains.hamiltonian(variant, gradients)
    decays: dict[tuple[float, int], float] = {}
    step_size, steps = LONGEST_STEP, 2
    while steps:
        acceptance, jumps = _trial(chains, f"{variant}-trial-{steps}", hamiltonian, step_size, steps)
        latest = -np.log1p(-np.minimum(jumps, 0.95)) / np.arange(1, steps + 1)
        is_worse = latest.max() < max(decays.values(), default=0.0)
        decays |= {(step_size, count): decay for count, decay in enumerate(latest, 1)}
        is_accepted = acceptance[-1] >= GOOD_ACCEPTANCE
        is_done = steps == MOST_STEPS or is_worse or (is_accepted and jumps[-1] >= GOOD_SQUARED_JUMP * acceptance[-1])
        step_size = step_size if is_accepted else step_size / 2
        steps = 0 if is_done else 2 * steps
        best = max(decays, key=decays.__getitem__)
        yield Tuning(variant, *best, smallest_pcn_step, gradients), decays[best], steps


def lengthen_trajectories(chains: PilotChains, tuning: Tuning, factor: int) -> Tuning:
    """Make the trajectories longer by that ``factor``. They then reach stiffer places, and may need a shorter step."""
    hamiltonian = chains.hamiltonian(tuning.hamiltonian, tuning.mean_gradients)
    step_size, steps = tuning.step_size, factor * tuning.steps
    while steps < MOST_STEPS:
        acceptance, _ = _trial(chains, f"{tuning.hamiltonian}-longer-trial-{steps}", hamiltonian, step_size, steps)
        if acceptance[-1] >= GOOD_ACCEPTANCE:
            break
        step_size, steps = step_size / SHORTENING, round(steps * SHORTENING)
    return replace(tuning, step_size=step_size, steps=steps)


def pcn_step(chains: PilotChains) -> float | None:
    """Return the smallest step of the pCN proposals, the spread of the starts; or None if they move too little."""
    smallest = float(np.clip(np.sqrt(chains.within_mode_variance / chains.driver.problem.size), 1e-9, 1.0))

    def jump(number: int) -> Array:
        rng = random_stream(chains.driver.seed, "pCN", number)
        end = pcn(chains.driver.problem, chains.state_at(chains.starts[number]), smallest, rng)
        return np.array([_squared_jump(chains, number, end)])

    return smallest if chains.table("pcn", 1, jump).mean() >= USEFUL_PCN else None


def heavy_tails(chains: PilotChains) -> Array:
    """Return the directions from the MAP in which the likelihood flattens, as it does below a weak detection.

    HMC enters such a tail so seldom that the pilot's few chains would seem to have converged without it.
    """
    values, vectors = chains.mass_matrix.values, chains.mass_matrix.vectors
    order = np.argsort(values)
    candidates = order[values[order] > INFORMED][:TAIL_DIRECTIONS]
    width = TAIL_DIRECTIONS // CHAINS

    def is_heavy(direction: Array) -> bool:
        origin = chains.modes.minimum(0).point
        step = TAIL_DISTANCE * direction / np.hypot(1.0, np.linalg.norm(origin.jvp(direction)))
        origin.forget_derivatives()
        return any(_reaches_plateau(origin, sign * step) for sign in (-1, 1))

    def row(number: int) -> Array:
        found = [is_heavy(vectors[:, index]) for index in candidates[number::CHAINS]]
        return np.pad(np.array(found, dtype=float), (0, width - len(found)))

    is_found = chains.table("tails", width, row).T.ravel()[: len(candidates)] > 0
    return np.array(vectors[:, candidates[is_found]].T)


def _reaches_plateau(origin: Linearization, step: Array) -> bool:
    """Return whether the loss is low after ``step``, and a second step changes the residual by less than the noise.

    The second step tells a plateau from a line that only crosses a curved ridge of the likelihood again.
    """
    near = origin.moved(origin.coefficients + step)
    if not near.loss() - origin.loss() < HEAVY_TAIL * 0.5 * TAIL_DISTANCE**2:
        return False
    near.forget_derivatives()
    return bool(np.linalg.norm(near.moved(near.coefficients + step).residual - near.residual) < 1)


def _squared_jump(chains: PilotChains, number: int, end: ManifoldPoint) -> float:
    """Return the squared distance of ``end`` from the start of its chain, over that between two starts in one mode."""
    distance = np.sum((end.point.coefficients - chains.starts[number]) ** 2)
    return float(distance / max(2 * chains.within_mode_variance, distance / 2, 1e-300))


def _trial(chains: PilotChains, name: str, hamiltonian: Hamiltonian, step_size: float, steps: int) -> Array:
    """Make a trajectory from each start. Return the mean acceptance and the mean accepted jump after each step."""
    starts = chains.starts  # This is collective, so a row must not be the first to ask for it.

    def row(number: int) -> Array:
        rng = random_stream(chains.driver.seed, name, number)
        start = chains.state_at(starts[number])
        figures = np.zeros((2, steps))
        for index, (proposal, log_ratio) in enumerate(hamiltonian.trajectory(start, step_size, steps, rng)):
            log_ratio += start.smoothing_error - proposal.smoothing_error
            figures[:, index] = np.exp(min(log_ratio, 0.0)) * np.array([1.0, _squared_jump(chains, number, proposal)])
        return figures.ravel()

    return chains.table(name, 2 * steps, row).mean(axis=0).reshape(2, steps)


def _mean_gradients(chains: PilotChains) -> Array:
    """Average the gradient of ½ log det H along the manifold over the starts, with a row for each mode.

    The part across the manifold is far larger. It is removed at each start, or it would act as a force at the others.
    """
    problem, starts, modes = chains.driver.problem, chains.starts, chains.start_modes

    def half_log_determinant(number: int) -> Array:
        with suppress(SolveError):
            return np.array([0.5 * chains.state_at(starts[number]).hessian.log_determinant()])
        return np.array([np.inf])

    values = chains.table("determinants", 1, half_log_determinant)[:, 0]

    def share(number: int) -> Array:
        peers = np.flatnonzero((modes == modes[number]) & np.isfinite(values)).tolist()
        if number in peers and values[peers].std() > NEGLIGIBLE_SPREAD:
            stride = min(len(peers), math.ceil(min(problem.size, problem.rows) / GRADIENT_TERMS))
            first = peers.index(number) % stride
            with suppress(SolveError):
                gradient = log_determinant_gradient(chains.state_at(starts[number]), slice(first, None, stride))
                return gradient / len(peers[first::stride])
        return np.zeros(problem.size + problem.rows)

    shares = chains.table("gradients", problem.size + problem.rows, share)
    return np.array([shares[modes == mode].sum(axis=0) for mode in range(chains.modes.count)])
