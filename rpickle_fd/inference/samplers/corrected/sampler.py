"""Draws the corrected samples, and reports what the correction did."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from rpickle_fd.inference.driver import Draws, Driver, Method, StoredSample
from rpickle_fd.inference.samplers.rpickle import minimizations
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import require_count, warn
from rpickle_fd.runtime.findings import Finding
from rpickle_fd.runtime.mpi.sample_array import batches
from .chains import Monitor, Starts, chain
from .convergence import Convergence, mean_and_error
from .linearity import Nonlinearity, is_linear
from .modes import Modes
from .moves import Move
from .pilot import FEWEST_MOVES, is_in_budget, planned
from .pilot_chains import CHAINS, PilotChains

#: The journal's tables of samples. The second is for a residual that was linear at the probes.
WITH_MOVES, WITHOUT_MOVES = "corrected", "corrected-linear"
#: A row has the coefficients, then these, then the trace of the monitored quantities, then the values of the state that
#: a sample keeps. ``restarted`` marks a chain that could not start from its rPICKLE sample.
STATS = ("loss", "iterations", "factorizations", "restarted", "accepted", "minimum")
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
VARIANTS = {"constrained": "constrained Hamiltonian Monte Carlo", "euclidean": "Hamiltonian Monte Carlo"}
LINEAR = "The measurements are linear in the unknowns wherever that was tested, so the samples need no correction."


def corrected(driver: Driver, moves: int | None = None) -> Draws:
    """Draw independent samples of the posterior. ``moves`` replaces the number of moves that the pilot chooses.

    No moves are made if the residual is linear at a set of probes, and then at every sample.
    """
    modes = Modes(driver.problem.terms, driver.minima)
    if (
        moves is None
        and driver.checkpoints.stage("corrected-linearity", lambda: {"linear": is_linear(driver, modes)})["linear"]
    ):
        rows, stats, nonlinearities = _samples(driver, WITHOUT_MOVES, modes, None, Nonlinearity(modes), 0)
        if np.all(nonlinearities <= 1):
            remarks = Finding(LINEAR), *_of_restarts(driver, stats)
            return driver.draws(
                "corrected", rows, stats=stats, info={"moves": 0, "remaining_bias": 0.0}, remarks=remarks
            )
    return _with_moves(driver, modes, moves)


def _with_moves(driver: Driver, modes: Modes, moves: int | None) -> Draws:
    """Samples that far outnumber the pilot's chains can show a bias that those missed. All are then drawn again."""
    modes.minimum.cache_clear()  # The test of linearity has left the PDE's factors there.
    pilot_chains = PilotChains(driver, modes)
    plan = planned(pilot_chains)
    move = pilot_chains.move(plan.tuning)
    del pilot_chains
    monitor = Monitor(driver, modes, plan.tuning.mean_gradients)
    count = int(moves or plan.moves)
    may_overrule = moves is None and driver.samples >= 4 * CHAINS and plan.convergence.bias(count) <= TOLERATED_BIAS
    table = WITH_MOVES
    while True:
        rows, stats, traces = _samples(driver, table, modes, move, monitor, count)
        bias = plan.convergence.bias(count)
        if driver.samples >= CHAINS:
            bias = max(bias, Convergence.of(traces).bias(traces.shape[1] - 1))
        if bias <= TOLERATED_BIAS or not may_overrule or not is_in_budget(plan.tuning, MORE_MOVES * count):
            break
        count *= MORE_MOVES
        table = f"{WITH_MOVES}-{count}-moves"

    info = {name: getattr(plan.tuning, name) for name in ("hamiltonian", "step_size", "steps", "pcn_step")}
    info |= {"moves": count, "acceptance_rate": float(stats["accepted"].mean() / count)}
    info["heavy_tails"] = len(plan.tuning.heavy_tails)
    info |= _shifts(monitor.names, traces)
    info["remaining_bias"] = bias
    remarks = _of_moves(move, info), *_of_modes(modes, stats), *_of_restarts(driver, stats), *_of_shifts(info)
    remarks += (_of_bias(driver, count, bias),)
    return driver.draws("corrected", rows, stats=stats, info=info, remarks=remarks)


def _samples(
    driver: Driver, table: str, modes: Modes, move: Move | None, monitor: Monitor | Nonlinearity, moves: int
) -> tuple[Array, dict[str, Array], Array]:
    """Run a chain for each sample. Return the rows, their statistics by name, and their traces."""
    terms = driver.problem.terms
    starts = Starts(driver, modes)
    traced = np.linspace(0, moves, min(moves, TRACED) + 1).round().astype(int)
    width = len(STATS) + len(traced) * monitor.count

    with minimizations(driver) as minimize:

        def sample(numbers: range) -> Array:
            minimum = minimize(numbers[0])
            point = starts.of(numbers[0], minimum)
            restarted = point is not minimum.point or not minimum.converged
            of_start = minimum.iterations, minimum.factorizations, restarted
            del minimum  # It holds the PDE's factors.
            trace = [monitor(point)]
            accepted = 0
            steps = iter(()) if move is None else chain(move, point, driver.seed, numbers[0], range(moves))
            for index, (point, is_accepted) in enumerate(steps, 1):
                accepted += is_accepted
                if index in traced:
                    trace.append(monitor(point))
            figures = [point.loss(), *of_start, accepted, modes.nearest(point.coefficients)]
            return np.concatenate([point.coefficients, figures, *trace, terms.kept_of(point.u)])[None]

        rows = driver.fill(table, terms.size + width + driver.state_size, sample)

    columns = np.vstack([np.array(batch[:, terms.size : terms.size + width]) for batch in batches(rows)])
    stats = {"number": np.arange(driver.samples), **dict(zip(STATS, columns.T.copy(), strict=False))}
    stats["restarted"] = stats["restarted"] > 0
    stats["minimum"] = stats["minimum"].astype(int)
    if modes.count == 1:
        del stats["minimum"]
    return rows, stats, columns[:, len(STATS) :].reshape(driver.samples, len(traced), monitor.count)


def _shifts(names: list[str], traces: Array) -> dict[str, Any]:
    """How the moves changed the mean and the standard deviation of each named quantity."""
    shifts = {}
    for name, first, last in zip(names, traces[:, 0].T, traces[:, -1].T, strict=False):
        if len(traces) >= FEWEST_FOR_SHIFT and np.ptp(last) > 0:
            deviation = last.std(ddof=1)
            shift, error = mean_and_error((last - first) / deviation)
            std_ratio = first.std(ddof=1) / deviation
            shifts[name] = {"shift": float(shift), "error": float(error), "std_ratio": float(std_ratio)}
    return {"shifts": shifts}


def _of_moves(move: Move, info: dict[str, Any]) -> Finding:
    extras = ["Crank-Nicolson proposals"] * (move.tuning.pcn_step is not None) + ["a jump between modes"] * move.jumps
    extras += ["slice sampling along heavy tails"] * bool(len(move.tuning.heavy_tails))
    more = f" Each move also had {' and '.join(extras)}." if extras else ""
    return Finding(
        f"Each sample started as an rPICKLE sample and took {info['moves']} move{'s' * (info['moves'] > 1)} of "
        f"{VARIANTS[move.tuning.hamiltonian]}, of which {info['acceptance_rate']:.0%} were accepted.{more}"
    )


def _of_modes(modes: Modes, stats: dict[str, Array]) -> list[Finding]:
    if modes.count == 1:
        return []
    counts = np.bincount(stats["minimum"], minlength=modes.count)
    shares = " : ".join(f"{share:.0%}" for share in counts / counts.sum())
    return [Finding(f"After the moves the samples lie nearest to the minima in the proportions {shares}.")]


def _of_restarts(driver: Driver, stats: dict[str, Array]) -> list[Finding]:
    count = int(stats["restarted"].sum())
    finding = (
        f"No good fit was found for {count} of {driver.samples} samples. Their chains started near the best fit instead, "
        "which the estimate of the remaining bias allows for."
    )
    return [Finding(finding)] if count else []


def _of_shifts(info: dict[str, Any]) -> list[Finding]:
    if not info["shifts"]:
        return [Finding("The samples are too few to tell how far the correction moved them.")]
    name, figures = max(info["shifts"].items(), key=lambda item: abs(item[1]["shift"]))
    most = " the most," if len(info["shifts"]) > 1 else ""
    return [
        Finding(
            f"The correction moved {name}{most} by {figures['shift']:+.2f} ± {figures['error']:.2f} posterior standard "
            f"deviations. Before it, the standard deviation was {figures['std_ratio']:.0%} of what it is now."
        )
    ]


def _of_bias(driver: Driver, moves: int, bias: float) -> Finding:
    """Say what bias may remain, and warn if it is too large."""
    if bias > UNBOUNDED_BIAS:
        finding = "The bias that remains cannot be bounded: the moves are too few or too slow."
    else:
        amount = math.ceil(100 * bias) / 100
        finding = f"The bias that may remain is estimated at {amount:.2f} posterior standard deviations."
    if bias <= TOLERATED_BIAS:
        return Finding(finding)
    option = f"method_options={{'moves': {MORE_MOVES * max(moves, FEWEST_MOVES)}}}"
    advice = f"The samples are not shown to be the posterior: take more moves, in a new run with {option}."
    warn(f"{finding} {advice}", driver.executor.comm)
    return Finding(finding, advice)


def _stored(driver: Driver) -> Iterator[StoredSample]:
    size = driver.problem.size
    for table in (WITH_MOVES, WITHOUT_MOVES):
        for batch in driver.checkpoints.rows(table):
            for row in batch.rows:
                yield StoredSample(row[:size], driver.kept(row), batch.options, row[size + STATS.index("loss")])


def _check(samples: int, moves: int | None) -> None:
    if moves is not None:
        require_count("moves", moves)


def _cost(samples: int) -> float:
    """A corrected sample costs about five plain ones, and a chain of the pilot about three corrected samples."""
    return 5.0 * (samples + 3 * CHAINS)


CORRECTED = Method(corrected, _stored, _check, cost=_cost)
