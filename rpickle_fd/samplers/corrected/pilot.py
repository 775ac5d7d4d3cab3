"""The pilot run, which chooses the form of HMC and the number of moves.

The pilot has a fixed number of chains with random streams of their own. Its choices therefore depend on the problem and
the seed, and not on how many samples are wanted.
"""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from ...arrays import Array
from .adaptation import pcn_step, trials
from .chains import Monitor, chain
from .convergence import Convergence
from .moves import PCN_PROPOSALS, Move, Tuning, has_determinant
from .pilot_chains import CHAINS, PilotChains

#: The pilot aims at this bias, in posterior standard deviations.
TARGET_BIAS = 0.05
#: Its chains first take this many moves. They go on until they have taken twice as many as the samples will.
FIRST_MOVES = 4
#: Costs in forward solves: of a constrained step without its Jacobian, and of a Euclidean step.
PROJECTION_COST, GRADIENT_COST = 10.0, 1.5
#: The Euclidean form is tried once the constrained form has spent this many steps on each chain.
HEAD_START = 24
#: Each form may spend this many forward solves on each chain.
BUDGET = 4000


@dataclass(frozen=True, eq=False)
class Plan:
    """The result of the pilot: the ``tuning`` of a move, how many ``moves`` to take, and how its chains converged."""

    tuning: Tuning
    moves: int
    convergence: Convergence

    def record(self) -> dict[str, Any]:
        return asdict(self.tuning) | {"moves": self.moves} | asdict(self.convergence)

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> "Plan":
        tuning = Tuning(*(record[field.name] for field in fields(Tuning)))
        return cls(tuning, record["moves"], Convergence(record["initial_bias"], record["rate"]))


def planned(chains: PilotChains) -> Plan:
    """Return the plan that the journal holds, or else run the pilot. Collective."""
    return Plan.of(chains.job.journal.stage("corrected-plan", lambda: _first_to_converge(chains).record()))


def _first_to_converge(chains: PilotChains) -> Plan:
    """Give the next round to the form of HMC that has cost less so far, until the chains of one have converged."""
    terms = chains.job.problem.terms
    step_costs = {"euclidean": GRADIENT_COST}
    spent = {"euclidean": 0.0}
    if has_determinant(terms):
        step_costs["constrained"] = PROJECTION_COST + 0.5 * min(terms.size, terms.rows) / terms.columns_a_step
        spent = {"constrained": 0.0, "euclidean": HEAD_START * step_costs["constrained"]}
    smallest_pcn_step = pcn_step(chains)
    rounds = {form: _rounds(chains, form, step_costs[form], smallest_pcn_step) for form in spent}
    plans: dict[str, Plan] = {}
    while affordable := [form for form in spent if spent[form] < BUDGET or not plans]:
        form = min(affordable, key=spent.__getitem__)
        cost, plan, has_converged = next(rounds[form])
        spent[form] += cost
        if plan is not None:
            plans[form] = plan
            if has_converged:
                return plan
    return min(plans.values(), key=lambda plan: plan.convergence.bias(plan.moves))


def _rounds(
    chains: PilotChains, form: str, step_cost: float, smallest_pcn_step: float | None
) -> Iterator[tuple[float, Plan | None, bool]]:
    """Tune one ``form`` of HMC, and then lengthen chains that start as the samples do.

    After each round, yield its cost for each chain, the plan if there is one yet, and whether it has converged.
    """
    for steps_taken, tuning in trials(chains, form, smallest_pcn_step):  # noqa: B007 - the last tuning is the best
        yield steps_taken * step_cost, None, False
    assert tuning is not None

    move = chains.move(tuning)
    move_cost = tuning.steps * step_cost + PCN_PROPOSALS * (smallest_pcn_step is not None)
    monitor = Monitor(chains.job, chains.modes, tuning.mean_gradients)
    positions = chains.starts
    traces = np.empty((CHAINS, 0, monitor.count))
    moves = range(FIRST_MOVES)
    while True:
        positions, more = _lengthened(chains, move, monitor, positions, moves)
        traces = np.concatenate([traces[:, :-1], more], axis=1)
        convergence = Convergence.of(traces)
        needed = convergence.moves_for(TARGET_BIAS)
        plan = Plan(tuning, int(min(needed, moves.stop)), convergence)
        has_converged = 2 * needed <= moves.stop and convergence.bias(plan.moves) <= TARGET_BIAS
        yield len(moves) * move_cost, plan, has_converged
        wanted = 2 * needed if 2 * needed > moves.stop else np.inf
        moves = range(moves.stop, int(min(wanted, 2 * moves.stop)))


def _lengthened(
    chains: PilotChains, move: Move, monitor: Monitor, positions: Array, moves: range
) -> tuple[Array, Array]:
    """Take ``moves`` from ``positions``. Return the new positions, and the traces from the old ones on."""
    size = positions.shape[1]

    def row(number: int) -> Array:
        point = chains.point(positions[number])
        trace = [monitor(point)]
        for point, _ in chain(move, point, chains.job.seed, number, moves):  # noqa: B020
            trace.append(monitor(point))
        return np.concatenate([point.coefficients, *trace])

    rows = chains.table(f"{move.tuning.hamiltonian}-moves-{moves.stop}", size + (len(moves) + 1) * monitor.count, row)
    return rows[:, :size], np.array(rows[:, size:]).reshape(CHAINS, -1, monitor.count)
