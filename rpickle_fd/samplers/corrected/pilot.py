"""The pilot run, which chooses the form of HMC, its step and the number of moves.

The pilot has a fixed number of chains with random streams of their own. Its choices therefore depend on the problem and
the seed, and not on how many samples are wanted. Each round is a table of the journal, so it is shared and resumed.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ...arrays import Array, stream
from ...errors import SolveError
from ...solver.point import Point
from ..draws import Job
from ..metrics import averaged_metric, metric_from
from ..rpickle import minimizations
from .chains import Monitor, Starts, chain
from .convergence import Convergence
from .hamiltonian import ConstrainedHamiltonian, EuclideanHamiltonian, Hamiltonian
from .manifold import ChainState, log_determinant_gradient
from .modes import Modes
from .moves import PCN_PROPOSALS, Move, Tuning, has_determinant, pcn

CHAINS = 16
#: The pilot aims at this bias, in posterior standard deviations.
TARGET_BIAS = 0.05
#: Its chains first take this many moves. They go on until they have taken twice as many as the samples will.
FIRST_MOVES = 4
#: The numbers of steps that are tried for a trajectory of length π/2, until this share of them is accepted.
STEP_COUNTS, GOOD_ACCEPTANCE = (2, 4, 8, 16, 32, 64), 0.65
#: pCN proposals are kept if those of one move take the chains this share of the way to independent draws.
USEFUL_PCN = 0.02
#: Costs in forward solves: of a constrained step without its Jacobian, and of a Euclidean step.
PROJECTION_COST, GRADIENT_COST = 10.0, 1.5
#: The Euclidean form is tried once the constrained form has spent this many steps on each chain.
HEAD_START = 16
#: Each form may spend this many forward solves on each chain.
BUDGET = 4000


@dataclass(frozen=True, eq=False)
class Plan:
    """The result of the pilot: the ``tuning`` of a move, how many ``moves`` to take, and how its chains converged."""

    tuning: Tuning
    moves: int
    convergence: Convergence
    mean_gradients: Array

    def record(self) -> dict[str, Any]:
        parts = {"tuning": asdict(self.tuning), "moves": self.moves, "mean_gradients": self.mean_gradients}
        return parts | asdict(self.convergence)

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> "Plan":
        convergence = Convergence(record["initial_bias"], record["rate"])
        return cls(Tuning(**record["tuning"]), record["moves"], convergence, record["mean_gradients"])


class Pilot:
    """The pilot for a ``job``. Every method is collective."""

    def __init__(self, job: Job, modes: Modes) -> None:
        self._job = replace(job, samples=CHAINS, seed=int(stream(job.seed, "pilot").integers(2**62)))
        self._terms = job.problem.terms
        self._modes = modes
        self._known_starts: Array | None = None

    def plan(self) -> Plan:
        """Return the plan that the journal holds, or else run the pilot."""
        return Plan.of(self._job.journal.stage("corrected-plan", lambda: self._race().record()))

    def hamiltonian(self, name: str, mean_gradients: Array) -> Hamiltonian:
        if name == "constrained":
            return ConstrainedHamiltonian(self._terms, self._modes, mean_gradients)
        job = self._job
        record = job.journal.stage("corrected-metric", lambda: averaged_metric(job.problem, self._starts(), job.team))
        return EuclideanHamiltonian(self._terms, metric_from(record))

    def _race(self) -> Plan:
        """Give the next round to the form of HMC that has cost less so far, until the chains of one have converged."""
        terms = self._terms
        step_costs = {"euclidean": GRADIENT_COST}
        spent = {"euclidean": 0.0}
        mean_gradients = np.zeros((self._modes.count, terms.size))
        if has_determinant(terms):
            step_costs["constrained"] = PROJECTION_COST + 0.5 * min(terms.size, terms.rows) / terms.columns_a_step
            spent = {"constrained": 0.0, "euclidean": HEAD_START * step_costs["constrained"]}
            mean_gradients = self._mean_gradients()
        pcn_step = self._pcn_step()
        rounds = {name: self._rounds(name, step_costs[name], mean_gradients, pcn_step) for name in spent}
        plans: dict[str, Plan] = {}
        while True:
            affordable = [name for name in spent if spent[name] < BUDGET or not plans]
            if not affordable:
                return min(plans.values(), key=lambda plan: plan.convergence.bias(plan.moves))
            name = min(affordable, key=spent.__getitem__)
            cost, plan, has_converged = next(rounds[name])
            spent[name] += cost
            if plan is not None:
                plans[name] = plan
                if has_converged:
                    return plan

    def _rounds(
        self, name: str, step_cost: float, mean_gradients: Array, pcn_step: float | None
    ) -> Iterator[tuple[float, Plan | None, bool]]:
        """Tune one form of HMC, and then lengthen its chains.

        After each round, yield its cost for each chain, the plan if there is one yet, and whether it has converged.
        """
        hamiltonian = self.hamiltonian(name, mean_gradients)
        efficiencies: dict[Tuning, float] = {}
        for count in STEP_COUNTS:
            step_size = np.pi / 2 / count
            acceptance = self._acceptance(name, hamiltonian, step_size, count)
            earlier_best = max(efficiencies.values(), default=0.0)
            latest = _efficiencies(acceptance, step_size)
            efficiencies |= {Tuning(name, step_size, steps, pcn_step): each for steps, each in enumerate(latest, 1)}
            yield count * step_cost, None, False
            if acceptance[-1] >= GOOD_ACCEPTANCE or latest.max() < earlier_best:
                break
        tuning = max(efficiencies, key=efficiencies.__getitem__)

        move = Move(self._terms, self._modes, hamiltonian, tuning)
        move_cost = tuning.steps * step_cost + PCN_PROPOSALS * (pcn_step is not None)
        monitor = Monitor(self._job, self._modes, mean_gradients)
        positions = self._starts()
        traces = np.empty((CHAINS, 0, monitor.count))
        moves = range(FIRST_MOVES)
        while True:
            positions, more = self._lengthened(move, monitor, positions, moves)
            traces = np.concatenate([traces[:, :-1], more], axis=1)
            convergence = Convergence.of(traces)
            needed = convergence.moves_for(TARGET_BIAS)
            plan = Plan(tuning, int(min(needed, moves.stop)), convergence, mean_gradients)
            has_converged = 2 * needed <= moves.stop and convergence.bias(plan.moves) <= TARGET_BIAS
            yield len(moves) * move_cost, plan, has_converged
            wanted = 2 * needed if 2 * needed > moves.stop else np.inf
            moves = range(moves.stop, int(min(wanted, 2 * moves.stop)))

    def _starts(self) -> Array:
        """The coefficients at which the chains start, a row for each."""
        if self._known_starts is None:
            starts = Starts(self._job, self._modes)
            with minimizations(self._job) as minimize:
                self._known_starts = self._table(
                    "starts", self._terms.size, lambda number: starts.of(number, minimize(number)).coefficients
                )
        return self._known_starts

    def _mean_gradients(self) -> Array:
        """Average the gradient of ½ log det H over the starts in each mode. The starts share its terms among them."""
        starts = self._starts()
        modes = np.array([self._modes.nearest(start) for start in starts])
        rank = min(self._terms.size, self._terms.rows)

        def share(number: int) -> Array:
            peers = np.flatnonzero(modes == modes[number]).tolist()
            stride = max(min(len(peers), rank), 1)
            first = peers.index(number) % stride
            with suppress(SolveError):
                terms = log_determinant_gradient(ChainState(self._point(starts[number])), slice(first, None, stride))
                return terms / len(peers[first::stride])
            return np.zeros(self._terms.size)

        shares = self._table("gradients", self._terms.size, share)
        return np.array([shares[modes == mode].sum(axis=0) for mode in range(self._modes.count)])

    def _pcn_step(self) -> float | None:
        """The smallest step of the pCN proposals, which is the spread of the starts; None if they move too little."""
        starts = self._starts()
        variances = starts.var(axis=0, ddof=1)
        smallest = float(np.clip(np.sqrt(variances.mean()), 1e-9, 1.0))

        def squared_jump(number: int) -> Array:
            rng = stream(self._job.seed, "pCN", number)
            end = pcn(self._terms, ChainState(self._point(starts[number])), smallest, rng)
            return np.sum((end.point.coefficients - starts[number]) ** 2, keepdims=True)

        return smallest if self._table("pcn", 1, squared_jump).mean() >= USEFUL_PCN * 2 * variances.sum() else None

    def _acceptance(self, name: str, hamiltonian: Hamiltonian, step_size: float, steps: int) -> Array:
        """The mean acceptance probability of a trajectory that ends after each of its ``steps``."""
        starts = self._starts()

        def probabilities(number: int) -> Array:
            rng = stream(self._job.seed, "tuning", number, steps)
            trajectory = hamiltonian.trajectory(ChainState(self._point(starts[number])), step_size, steps, rng)
            reached = [np.exp(min(log_ratio, 0.0)) for _, log_ratio in trajectory]
            return np.pad(reached, (0, steps - len(reached)))

        return self._table(f"{name}-steps-{steps}", steps, probabilities).mean(axis=0)

    def _lengthened(self, move: Move, monitor: Monitor, positions: Array, moves: range) -> tuple[Array, Array]:
        """Take ``moves`` from ``positions``. Return the new positions, and the traces from the old ones on."""
        size = self._terms.size

        def row(number: int) -> Array:
            point = self._point(positions[number])
            trace = [monitor(point)]
            for point, _ in chain(move, point, self._job.seed, number, moves):  # noqa: B020
                trace.append(monitor(point))
            return np.concatenate([point.coefficients, *trace])

        rows = self._table(
            f"{move.tuning.hamiltonian}-moves-{moves.stop}", size + (len(moves) + 1) * monitor.count, row
        )
        return rows[:, :size], np.array(rows[:, size:]).reshape(CHAINS, -1, monitor.count)

    def _point(self, coefficients: Array) -> Point:
        """Solve the PDE again for a chain. If that fails from its mode's state, the chain goes back to the minimum."""
        origin = self._modes.minimum(self._modes.nearest(coefficients)).point
        point = origin.moved(np.array(coefficients))
        return point if np.isfinite(point.loss()) else origin

    def _table(self, name: str, width: int, row: Callable[[int], Array]) -> Array:
        def rows(numbers: range) -> Array:
            with np.errstate(all="ignore"):
                return row(numbers[0])[None]

        return self._job.fill(f"pilot-{name}", width, rows, label=f"pilot: {name.replace('-', ' ')}")


def _efficiencies(acceptance: Array, step_size: float) -> Array:
    """The decay of the autocorrelation for each step, if a trajectory ends after 1, 2, ... steps, for a Gaussian."""
    steps = np.arange(1, len(acceptance) + 1)
    return -np.log1p(-np.minimum(acceptance, 0.95) * (1 - np.cos(steps * step_size))) / steps
