"""Draws the corrected samples, and reports what the correction did."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, cast

import numpy as np

from rpickle_fd.inference.driver import Driver, SampleTable
from rpickle_fd.inference.problem import Problem
from rpickle_fd.inference.sampler import Chain, ChainState, Draws, Sampler
from rpickle_fd.inference.samplers.method import SamplingMethod
from rpickle_fd.inference.samplers.rpickle import PerturbedMinimizer, perturbed_minimizer
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import require_count
from rpickle_fd.runtime.findings import Finding
from .chains import ChainInitializer, Monitor
from .convergence import Convergence, mean_and_error
from .hyperparameter_moves import conditional_move, move_hyperparameters, sampled_scores
from .linearity import Nonlinearity, is_linear
from .manifold import ManifoldPoint
from .modes import Modes
from .moves import Move
from .pilot import FEWEST_MOVES, is_in_budget, pilot_plan
from .pilot_chains import CHAINS, PilotChains

#: A row's trace has the start and at most this many later states, evenly spaced.
TRACED = 8
#: A run does not pass if its bias may exceed this many posterior standard deviations.
TOLERATED_BIAS = 0.2
#: An estimate above this bounds nothing, since the chains have not begun to converge.
UNBOUNDED_BIAS = 1.0
#: Samples whose bias is too large need this many times the moves.
MORE_MOVES = 4
#: Fewer samples than this cannot tell how far they were moved.
FEWEST_FOR_SHIFT = 8
VARIANTS = {
    "constrained": "constrained Hamiltonian Monte Carlo",
    "euclidean": "Hamiltonian Monte Carlo",
    "facies": "exact Hamiltonian Monte Carlo for facies",
}
LINEAR = "The measurements are linear in the unknowns wherever that was tested, so the samples need no correction."


@dataclass
class Corrected(SamplingMethod):
    """Independent samples of the posterior. ``moves`` replaces the number of moves that the pilot chooses.

    No moves are made if the residual is linear at a set of probes, and then at every sample.
    """

    moves: int | None = None

    name = "corrected"
    averages = True
    takes_facies = True

    def check(self, samples: int) -> None:
        if self.moves is not None:
            require_count("moves", self.moves)

    def cost(self, samples: int) -> float:
        """Return the work in rPICKLE samples: five for a corrected sample, and three times that for a pilot's chain."""
        return 5.0 * (samples + 3 * CHAINS)

    def draw(self, driver: Driver) -> Draws:
        modes = Modes(driver.problem, driver.minima)
        may_skip = self.moves is None and not sampled_scores(driver.problem) and not driver.problem.has_smoothed_facies
        if may_skip and driver.checkpoints.stage("corrected-linearity", lambda: is_linear(driver, modes)):
            table = _run_chains(driver, "corrected-linear", modes)
            errors_over_tolerance = table.stats["_trace"]
            if np.all(errors_over_tolerance <= 1):
                findings = Finding(LINEAR), *_report_restarts(table)
                return driver.draws(self.name, table, info={"moves": 0, "remaining_bias": 0.0}, findings=findings)
        return self._draw_with_moves(driver, modes)

    def _draw_with_moves(self, driver: Driver, modes: Modes) -> Draws:
        """Run the pilot and the chains. If many samples show a bias that the pilot missed, draw them again."""
        modes.minimum.cache_clear()  # The test of linearity has left the PDE's factors there.
        pilot_chains = PilotChains(driver, modes)
        plan = pilot_plan(pilot_chains)
        move = pilot_chains.move(plan.tuning)
        del pilot_chains
        count = int(self.moves or plan.moves)
        pilot_passed = plan.convergence.bias(count) <= TOLERATED_BIAS
        may_redraw = self.moves is None and driver.samples >= 4 * CHAINS and pilot_passed
        name = self.name
        while True:
            table = _run_chains(driver, name, modes, move, count)
            traces = table.stats["_trace"]
            bias = plan.convergence.bias(count)
            if driver.samples >= CHAINS:
                traced = traces.shape[1] - 1
                rate = plan.convergence.rate.max() ** (count / traced) if driver.averaged().averages else None
                bias = max(bias, Convergence.of(traces, rate).bias(traced))
            if (
                bias <= TOLERATED_BIAS
                or not may_redraw
                or not is_in_budget(driver.problem, plan.tuning, MORE_MOVES * count)
            ):
                break
            count *= MORE_MOVES
            name = f"{self.name}-{count}-moves"

        info = {name: getattr(plan.tuning, name) for name in ("hamiltonian", "step_size", "steps", "pcn_step")}
        info |= {"moves": count, "acceptance_rate": float(table.stats["accepted"].mean() / count)}
        info["heavy_tails"] = len(plan.tuning.heavy_tails)
        info["shifts"] = _shifts(Monitor(driver, modes, plan.tuning.mean_gradients).names, traces)
        info["remaining_bias"] = bias
        findings = [_report_moves(move, info), *_report_modes(modes, table), *_report_restarts(table)]
        findings += [_report_shifts(info["shifts"]), _report_bias(count, bias)]
        return driver.draws(self.name, table, info=info, findings=tuple(findings))


@dataclass(frozen=True, eq=False)
class _CorrectedState(ChainState):
    """A chain's state, which hands the derivatives at its point on to the next move."""

    on_manifold: ManifoldPoint | None = None


@dataclass(frozen=True, eq=False)
class _ChainKernel:
    """What starts, moves and monitors the chains of one problem. Without a ``move``, they are tested for linearity."""

    modes: Modes
    initializer: ChainInitializer
    monitor: Monitor | Nonlinearity
    move: Move | None


@dataclass
class _CorrectedSampler(Sampler):
    """A chain for each sample, which starts at an rPICKLE sample and keeps its state after ``warmup`` moves."""

    base: Problem
    minimize: PerturbedMinimizer
    kernel_of: Callable[[int], _ChainKernel]
    warmup: int
    chains = None

    def start(self, chain: Chain) -> ChainState:
        kernel = self.kernel_of(chain.number)
        result = self.minimize(chain.number)
        point = kernel.initializer.of(chain.number, result)
        stats = {
            "number": chain.number,
            "iterations": result.iterations,
            "factorizations": result.factorizations,
            "restarted": point is not result.point or not result.converged,
            "accepted": 0,
            "_trace": kernel.monitor(point)[None],
        }
        return _chain_state(ManifoldPoint(point), stats, kernel.modes)

    def step(self, chain: Chain, state: ChainState) -> ChainState:
        kernel = self.kernel_of(chain.number)
        assert isinstance(state, _CorrectedState) and state.on_manifold and kernel.move and chain.step is not None
        start, move = state.on_manifold, kernel.move
        if sampled_scores(self.base):
            start = move_hyperparameters(self.base, start, chain.rng)
            move = replace(move, modes=Modes(cast(Problem, start.point.problem), kernel.modes.minima))
        end, is_accepted = move(start, chain.rng)
        stats = state.stats | {"accepted": state.stats["accepted"] + is_accepted}
        if chain.step + 1 in np.linspace(0, self.warmup, min(self.warmup, TRACED) + 1).round():
            stats["_trace"] = np.vstack([stats["_trace"], kernel.monitor(end.point)])
        return _chain_state(end, stats, kernel.modes)


def _chain_state(end: ManifoldPoint, stats: dict[str, Any], modes: Modes) -> ChainState:
    """Return a chain's state at ``end``, with its mode among the ``stats`` if there are several."""
    if modes.count > 1:
        stats["minimum"] = modes.nearest(end.point.coefficients)
    return _CorrectedState(end.point, stats, end)


def _run_chains(driver: Driver, name: str, modes: Modes, move: Move | None = None, moves: int = 0) -> SampleTable:
    """Run a chain of that many ``moves`` for each sample. The statistic ``_trace`` has the monitored quantities."""
    driver = driver.averaged()

    @lru_cache(1)
    def kernel_for(own: Driver) -> _ChainKernel:
        is_base = own.problem is driver.problem
        own_modes = modes if is_base else Modes(own.problem, own.minima)
        own_move = move if is_base or move is None else conditional_move(move, own.problem, own_modes)
        monitor = Monitor(own, own_modes, own_move.tuning.mean_gradients) if own_move else Nonlinearity(own_modes)
        return _ChainKernel(own_modes, ChainInitializer(own, own_modes), monitor, own_move)

    with perturbed_minimizer(driver) as minimize:
        sampler = _CorrectedSampler(
            driver.problem, minimize, lambda number: kernel_for(driver.conditional(number)), moves
        )
        return driver.run(name, sampler)


def _shifts(names: list[str], traces: Array) -> dict[str, Any]:
    """Return how the moves changed the mean and the standard deviation of each named quantity."""
    shifts = {}
    for name, first, last in zip(names, traces[:, 0].T, traces[:, -1].T, strict=False):
        if len(traces) >= FEWEST_FOR_SHIFT and np.ptp(last) > 0:
            deviation = last.std(ddof=1)
            shift, error = mean_and_error((last - first) / deviation)
            std_ratio = first.std(ddof=1) / deviation
            shifts[name] = {"shift": float(shift), "error": float(error), "std_ratio": float(std_ratio)}
    return shifts


def _report_moves(move: Move, info: dict[str, Any]) -> Finding:
    """Report what a move consisted of, and how many were taken and accepted."""
    extras = ["Crank-Nicolson proposals"] * (move.tuning.pcn_step is not None) + ["a jump between modes"] * move.jumps
    extras += ["slice sampling along heavy tails"] * bool(len(move.tuning.heavy_tails))
    more = f" Each move also had {' and '.join(extras)}." if extras else ""
    return Finding(
        f"Each sample started as an rPICKLE sample and took {info['moves']} move{'s' * (info['moves'] > 1)} of "
        f"{VARIANTS[move.tuning.hamiltonian]}, of which {info['acceptance_rate']:.0%} were accepted.{more}"
    )


def _report_modes(modes: Modes, table: SampleTable) -> list[Finding]:
    """Report the shares of the samples in each mode, if there are several."""
    if modes.count == 1:
        return []
    counts = np.bincount(table.stats["minimum"], minlength=modes.count)
    shares = " : ".join(f"{share:.0%}" for share in counts / counts.sum())
    return [Finding(f"After the moves the samples lie nearest to the minima in the proportions {shares}.")]


def _report_restarts(table: SampleTable) -> list[Finding]:
    """Report the chains that could not start from their rPICKLE sample, if there are any."""
    restarted = table.stats["restarted"]
    text = (
        f"No good fit was found for {restarted.sum()} of {len(restarted)} samples. Their chains started near the best "
        "fit instead, which the estimate of the remaining bias allows for."
    )
    return [Finding(text)] if restarted.any() else []


def _report_shifts(shifts: dict[str, Any]) -> Finding:
    """Report the quantity that the moves shifted the most."""
    if not shifts:
        return Finding("The samples are too few to tell how far the correction moved them.")
    name, figures = max(shifts.items(), key=lambda item: abs(item[1]["shift"]))
    most = " the most," if len(shifts) > 1 else ""
    return Finding(
        f"The correction moved {name}{most} by {figures['shift']:+.2f} ± {figures['error']:.2f} posterior standard "
        f"deviations. Before it, the standard deviation was {figures['std_ratio']:.0%} of what it is now."
    )


def _report_bias(moves: int, bias: float) -> Finding:
    """Say what bias may remain, with advice if it is too large."""
    if bias > UNBOUNDED_BIAS:
        text = "The bias that remains cannot be bounded: the moves are too few or too slow."
    else:
        amount = math.ceil(100 * bias) / 100
        text = f"The bias that may remain is estimated at {amount:.2f} posterior standard deviations."
    option = f"method_options={{'moves': {MORE_MOVES * max(moves, FEWEST_MOVES)}}}"
    advice = f"The samples are not shown to be the posterior: take more moves, in a new run with {option}."
    return Finding(text, None if bias <= TOLERATED_BIAS else advice)
