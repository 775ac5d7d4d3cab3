"""The pilot run, which chooses the variant of HMC and the number of moves.

The pilot has a fixed number of chains with random streams of their own. Its choices therefore depend on the problem and
the seed, and not on how many samples are wanted.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from rpickle_fd.inference.optimization.hessians import LEFT_TO_CG, dense_hessian_at, max_rank
from rpickle_fd.inference.problem import Problem
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.files.records import storable
from .adaptation import heavy_tails, lengthen_trajectories, pcn_step, trials
from .chains import Monitor
from .convergence import Convergence
from .facies import DURATION, has_only_facies
from .hamiltonian import PROJECTION_SOLVES, has_exact_gradient
from .moves import Move, Tuning, has_determinant
from .pilot_chains import CHAINS, PilotChains

#: The pilot aims at this bias, in posterior standard deviations.
TARGET_BIAS = 0.05
#: A sample takes at least this many moves, since so few chains cannot show that fewer would do. The pilot's chains go
#: on until they have taken twice as many as the samples will.
FEWEST_MOVES = 3
#: Before its first trial, a variant is expected to need that many moves of two steps.
FEWEST_STEPS = 2 * FEWEST_MOVES
#: The cost that is given to a step of the variant that must be tried first.
PREFERRED = 0.0
#: The cost of a Euclidean step, in forward solves.
EUCLIDEAN_COST = 1.5
#: The autocorrelation must fall by about e to this power, to take a bias of 1 down to the target.
DECAYS = 3.0
#: If Euclidean HMC needs more than this many moves, some direction is far wider than its metric says. Trajectories that
#: are longer by this factor cross such a direction in fewer steps.
MANY_MOVES, LENGTHENING = 9, 3
#: Chains are not taken to show that more than this many times their length is needed.
EXTRAPOLATION = 32
#: The chains of each variant are not continued once they have taken this many steps.
BUDGET = {"constrained": 256, "euclidean": 2048, "facies": 64}


@storable("corrected_plan")
@dataclass(frozen=True, eq=False)
class Plan:
    """The result of the pilot: the ``tuning`` of a move, how many ``moves`` to take, and how its chains converged."""

    tuning: Tuning
    moves: int
    convergence: Convergence


@dataclass(frozen=True)
class _VariantStatus:
    """What the pilot's rounds have shown so far of one variant of HMC.

    Attributes:
        steps: the leapfrog steps that one sample is expected to need.
        plan: the plan, once chains have run. If it ``has_converged``, it needs no more rounds.
        is_last: whether the chains have taken all the steps that ``BUDGET`` allows.
    """

    steps: float
    plan: Plan | None = None
    has_converged: bool = False
    is_last: bool = False


def pilot_plan(chains: PilotChains) -> Plan:
    """Return the plan that the checkpoints hold, or else run the pilot. Collective."""
    return chains.driver.checkpoints.stage("corrected-plan", lambda: _cheapest_plan(chains))


def is_in_budget(problem: Problem, tuning: Tuning, moves: int) -> bool:
    """Return whether a chain can take that many ``moves`` and have steps to spare. Each move has one for facies."""
    if problem.has_smoothed_facies and moves >= BUDGET["facies"]:
        return False
    return moves * tuning.steps < BUDGET[tuning.hamiltonian]


def _cheapest_plan(chains: PilotChains) -> Plan:
    """Find the variant of HMC with the cheaper samples, by best-first search.

    Each round goes to the variant whose expected cost is lower, until that variant has converged. A variant that is not
    expected to win is thus never run.
    """
    problem = chains.driver.problem
    if has_only_facies(problem):
        tuning = Tuning("facies", DURATION, 1, None, np.zeros((1, problem.size + problem.rows)))
        return next(
            cast(Plan, each.plan) for each in _chain_rounds(chains, tuning) if each.has_converged or each.is_last
        )
    step_costs = _step_costs(chains)
    smallest_pcn_step = pcn_step(chains)
    # Constrained steps with the exact gradient reach heavy tails by themselves.
    needs_slices = "euclidean" in step_costs and step_costs.get("constrained") != PREFERRED
    tails = heavy_tails(chains) if needs_slices else np.empty((0, 0))
    rounds = {variant: _rounds(chains, variant, smallest_pcn_step, tails) for variant in step_costs}
    latest = {variant: _VariantStatus(FEWEST_STEPS) for variant in step_costs}
    while True:
        going = [variant for variant in latest if latest[variant].has_converged or not latest[variant].is_last]
        if not going:
            plans = [each.plan for each in latest.values() if each.plan is not None]
            return min(plans, key=lambda plan: plan.convergence.bias(plan.moves))
        variant = min(going, key=lambda variant: latest[variant].steps * step_costs[variant])
        if latest[variant].has_converged and (plan := latest[variant].plan) is not None:
            return plan
        latest[variant] = next(rounds[variant])


def _step_costs(chains: PilotChains) -> dict[str, float]:
    """Return the cost of a step of each variant of HMC that can be used, in forward solves.

    Constrained steps with the exact gradient come first. They follow a curved ridge onto a plateau of the likelihood,
    which Euclidean chains can miss and yet seem to have converged.
    """
    problem = chains.driver.problem
    if not has_determinant(problem):
        return {"euclidean": EUCLIDEAN_COST}
    jacobian_cost = 0.5 * min(problem.size, problem.rows) / problem.columns_per_cg_step
    constrained = {"constrained": PREFERRED if has_exact_gradient(problem) else PROJECTION_SOLVES + jacobian_cost}
    return {"euclidean": EUCLIDEAN_COST} | constrained if _metric_fits(chains) else constrained


def _metric_fits(chains: PilotChains) -> bool:
    """Return whether the Euclidean metric has the rank for all the directions that the data constrain tightly."""
    problem = chains.driver.problem
    rank = max_rank(problem.size)

    def stiff_directions() -> int:
        gram = dense_hessian_at(problem.at(chains.driver.minima.coefficients[0])).gram
        return int(np.sum(np.linalg.eigvalsh(gram) > LEFT_TO_CG))

    return min(problem.size, problem.rows) <= rank or chains.driver.executor.on_root(stiff_directions) <= rank


def _rounds(
    chains: PilotChains, variant: str, smallest_pcn_step: float | None, tails: Array
) -> Iterator[_VariantStatus]:
    """Tune one ``variant`` of HMC, and then find how many moves it needs."""
    # A trial measures the jump of all coefficients together. That hides the few directions in which a fixed metric is
    # too stiff, so Euclidean chains need more moves than their trials show.
    fewest = MANY_MOVES if variant == "euclidean" else FEWEST_MOVES
    for best_so_far, decay, next_steps in trials(chains, variant, smallest_pcn_step):
        tuning = replace(best_so_far, heavy_tails=tails)
        steps = max(DECAYS / max(decay, 1e-9), fewest * tuning.steps)
        # The next trial may find that the fewest moves of its longer trajectories are enough.
        yield _VariantStatus(min(steps, fewest * next_steps) if next_steps else steps)

    if variant == "euclidean":
        for result in _chain_rounds(chains, tuning):
            if result.steps > MANY_MOVES * tuning.steps:
                yield _VariantStatus(max(result.steps / LENGTHENING, FEWEST_MOVES * LENGTHENING * tuning.steps))
                break
            yield result
        tuning = lengthen_trajectories(chains, tuning, LENGTHENING)
    yield from _chain_rounds(chains, tuning)


def _chain_rounds(chains: PilotChains, tuning: Tuning) -> Iterator[_VariantStatus]:
    """Run ever longer chains that start as the samples do."""
    move = chains.move(tuning)
    monitor = Monitor(chains.driver, chains.modes, tuning.mean_gradients)
    positions = chains.starts
    traces = np.empty((CHAINS, 0, monitor.count))
    moves = range(2 * FEWEST_MOVES)
    while True:
        positions, more = _continue_chains(chains, move, monitor, positions, moves)
        traces = np.concatenate([traces[:, :-1], more], axis=1)
        convergence = Convergence.of(traces)
        needed = int(np.clip(convergence.moves_for(TARGET_BIAS), FEWEST_MOVES, EXTRAPOLATION * moves.stop))
        plan = Plan(tuning, min(needed, moves.stop // 2), convergence)
        is_last = not is_in_budget(chains.driver.problem, tuning, moves.stop)
        yield _VariantStatus(needed * tuning.steps, plan, 2 * needed <= moves.stop, is_last)
        moves = range(moves.stop, 2 * min(needed, moves.stop))


def _continue_chains(
    chains: PilotChains, move: Move, monitor: Monitor, positions: Array, moves: range
) -> tuple[Array, Array]:
    """Take ``moves`` from ``positions``. Return the new positions, and the traces from the old ones on."""
    size = positions.shape[1]

    def row(number: int) -> Array:
        state = chains.state_at(positions[number])
        trace = [monitor(state.point)]
        for step in moves:
            state, _ = move(state, chains.driver.chain(number, step).rng)
            trace.append(monitor(state.point))
        return np.concatenate([state.point.coefficients, *trace])

    name = f"{move.tuning.hamiltonian}-{move.tuning.steps}-steps-{moves.stop}-moves"
    rows = chains.table(name, size + (len(moves) + 1) * monitor.count, row)
    return rows[:, :size], np.array(rows[:, size:]).reshape(CHAINS, -1, monitor.count)
