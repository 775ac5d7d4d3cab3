"""Tunes a move on the pilot's chains: the step of HMC, the mean gradient that it follows, and the step of pCN."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ...arrays import Array, stream
from ...errors import SolveError
from .hamiltonian import Hamiltonian
from .manifold import ChainState, log_determinant_gradient
from .moves import Tuning, metropolis, pcn
from .pilot_chains import CHAINS, PilotChains

#: The numbers of steps that are tried for a trajectory of length π/2, until this share of the trajectories is accepted.
STEP_COUNTS, GOOD_ACCEPTANCE = (2, 4, 8, 16, 32, 64), 0.55
#: The number of trajectories that take the chains from rPICKLE's samples towards the posterior before those trials.
WARM_UP = 2
#: For a trial, each chain computes about this many terms of the gradient of log det H, or more to leave none out.
GRADIENT_TERMS = 50
#: pCN proposals are kept if those of one move take the chains this share of the way to independent draws.
USEFUL_PCN = 0.02


def trials(chains: PilotChains, form: str, smallest_pcn_step: float | None) -> Iterator[tuple[int, Tuning | None]]:
    """Try ever shorter steps of one ``form`` of HMC. After each trial, yield its steps and the best tuning so far.

    Each trial moves the chains on. The mean gradient is taken over those that have moved, since rPICKLE's samples are
    biased along that very direction.
    """
    positions = chains.starts
    has_moved = np.zeros(CHAINS, dtype=bool)
    mean_gradients = np.zeros((chains.modes.count, positions.shape[1]))
    efficiencies: dict[tuple[float, int], float] = {}
    for number, count in enumerate(STEP_COUNTS[:1] * WARM_UP + STEP_COUNTS):
        is_warm_up = number < WARM_UP
        if number and form == "constrained":
            terms_each = 1 if is_warm_up else GRADIENT_TERMS
            mean_gradients = _mean_gradients(chains, f"gradients-{number}", positions, has_moved, terms_each)
        hamiltonian = chains.hamiltonian(form, mean_gradients)
        ends, acceptance = _trial(chains, f"{form}-trial-{number}", hamiltonian, positions, count)
        has_moved |= [not np.array_equal(*pair) for pair in zip(ends, positions, strict=True)]
        positions = ends
        if is_warm_up:
            yield count, None
            continue

        step_size = np.pi / 2 / count
        latest = _efficiencies(acceptance, step_size)
        is_worse = latest.max() < max(efficiencies.values(), default=0.0)
        efficiencies |= {(step_size, steps): each for steps, each in enumerate(latest, 1)}
        yield count, Tuning(form, *max(efficiencies, key=efficiencies.__getitem__), smallest_pcn_step, mean_gradients)
        if acceptance[-1] >= GOOD_ACCEPTANCE or is_worse:
            return


def pcn_step(chains: PilotChains) -> float | None:
    """The smallest step of the pCN proposals, which is the spread of the starts; None if they move too little."""
    starts = chains.starts
    variances = starts.var(axis=0, ddof=1)
    smallest = float(np.clip(np.sqrt(variances.mean()), 1e-9, 1.0))

    def squared_jump(number: int) -> Array:
        rng = stream(chains.job.seed, "pCN", number)
        end = pcn(chains.job.problem.terms, ChainState(chains.point(starts[number])), smallest, rng)
        return np.sum((end.point.coefficients - starts[number]) ** 2, keepdims=True)

    return smallest if chains.table("pcn", 1, squared_jump).mean() >= USEFUL_PCN * 2 * variances.sum() else None


def _trial(
    chains: PilotChains, name: str, hamiltonian: Hamiltonian, positions: Array, steps: int
) -> tuple[Array, Array]:
    """Move each chain by one trajectory. Return the new positions, and the mean acceptance after each of its steps."""
    size = positions.shape[1]

    def row(number: int) -> Array:
        rng = stream(chains.job.seed, name, number)
        state = ChainState(chains.point(positions[number]))
        end, probabilities = state, np.zeros(steps)
        for index, (proposal, log_ratio) in enumerate(hamiltonian.trajectory(state, np.pi / 2 / steps, steps, rng)):
            probabilities[index] = np.exp(min(log_ratio, 0.0))
            if index == steps - 1:
                end = metropolis(state, proposal, log_ratio, rng)
        return np.concatenate([positions[number] if end is state else end.point.coefficients, probabilities])

    rows = chains.table(name, size + steps, row)
    return rows[:, :size], rows[:, size:].mean(axis=0)


def _efficiencies(acceptance: Array, step_size: float) -> Array:
    """The decay of the autocorrelation for each step, if a trajectory ends after 1, 2, ... steps, for a Gaussian."""
    steps = np.arange(1, len(acceptance) + 1)
    return -np.log1p(-np.minimum(acceptance, 0.95) * (1 - np.cos(steps * step_size))) / steps


def _mean_gradients(chains: PilotChains, name: str, positions: Array, preferred: Array, terms_each: int) -> Array:
    """Average the gradient of ½ log det H in each mode, over its ``preferred`` chains if it has any.

    The gradient has a term for each row of the Gram matrix, of which a chain computes about ``terms_each``.
    """
    terms = chains.job.problem.terms
    rank = min(terms.size, terms.rows)
    modes = np.array([chains.modes.nearest(position) for position in positions])

    def share(number: int) -> Array:
        alike = modes == modes[number]
        peers = np.flatnonzero(alike & preferred if (alike & preferred).any() else alike).tolist()
        if number in peers:
            stride = min(len(peers), math.ceil(rank / terms_each))
            first = peers.index(number) % stride
            with suppress(SolveError):
                state = ChainState(chains.point(positions[number]))
                return log_determinant_gradient(state, slice(first, None, stride)) / len(peers[first::stride])
        return np.zeros(terms.size)

    shares = chains.table(name, terms.size, share)
    return np.array([shares[modes == mode].sum(axis=0) for mode in range(chains.modes.count)])
