"""The No-U-Turn sampler of mici, with dual averaging and dispersed chains shared among the ranks."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rpickle_fd.inference.driver import Draws, Driver, Method, StoredSample
from rpickle_fd.inference.problem import Problem
from rpickle_fd.runtime.arrays import Array, stream
from rpickle_fd.runtime.errors import InputError, SolveError, require_choice, require_count, warn
from rpickle_fd.runtime.extras import extra
from rpickle_fd.runtime.findings import Finding
from rpickle_fd.runtime.mpi.sample_array import SampleArray, batches
from .mass_matrices import MassMatrix, averaged_mass_matrix, metric_from
from .rpickle import solve_samples, stored_minima

METRICS = ("hessian", "identity")
#: The metric is the Gauss-Newton Hessian averaged over this many rPICKLE samples.
METRIC_SAMPLES = 32
#: Mixing is judged on at most this many coefficients, evenly spaced.
JUDGED = 4000
#: The chains of a light minimum still make this many draws, for their mixing to be judged.
FEWEST_JUDGED = 400
#: A row has the position, then these, then ``ADAPTATION``, then the values of the state that a sample keeps.
STATS = ("loss", "diverging", "n_steps", "acceptance_rate", "step_size")
#: Dual averaging's state, which is stored with each draw so that a chain can resume anywhere.
ADAPTATION = ("iter", "smoothed_log_step_size", "adapt_stat_error", "log_step_size_reg_target")


def nuts(
    driver: Driver, chains: int = 4, warmup: int = 300, metric: str = "hessian", target_acceptance: float = 0.8
) -> Draws:
    """``driver.samples`` draws over all chains together.

    ``metric="identity"`` is the paper's plain set-up, whose chains start from draws of the prior.
    With ``"hessian"`` they start from rPICKLE samples. Chains hardly ever leave a minimum, so each has its own, and
    the draws are taken from those in proportion.
    """
    minimum_of = driver.minimum_of(range(driver.samples))
    chain_of = np.arange(driver.samples) % chains
    runs = []
    for minimum in np.unique(minimum_of):
        numbers = np.flatnonzero(minimum_of == minimum)
        places = _next_draws(chain_of[numbers], chains)
        count = max(int(places.max()) + 1, min(driver.samples, FEWEST_JUDGED))
        own = _about(replace(driver, samples=count), minimum)
        runs.append(_Run(_draws(own, _suffix(minimum), chains, warmup, metric, target_acceptance), numbers, places))
    rows = _joined(driver, runs)

    size = driver.problem.size
    figures = np.vstack([np.array(batch[:, size : size + len(STATS)]) for batch in batches(rows)])
    stats = {name: figures[:, column].copy() for column, name in enumerate(STATS)}
    stats["diverging"] = stats["diverging"] > 0
    stats |= driver.labels(range(driver.samples))
    info: dict[str, Any] = {"metric": metric, "warmup": warmup, "divergences": int(stats["diverging"].sum())}
    info.update(driver.executor.per_rank().on_root(lambda: _mixing_of(runs, size, chains)))
    remarks = (_report(driver, info),)
    return driver.draws("nuts", rows, stats=stats, info=info, chains=chains, remarks=remarks)


@dataclass(frozen=True, eq=False)
class _Run:
    """The draws of the chains in one minimum. Its ``rows`` at these ``places`` are the samples ``numbers``."""

    rows: Array
    numbers: Array
    places: Array


def _about(driver: Driver, minimum: int) -> Driver:
    """The job of one minimum alone."""
    origin = driver.minima.coefficients[minimum]
    return replace(driver, estimate=replace(driver.estimate, coefficients=origin, minima=None))


def _suffix(minimum: int) -> str:
    """For the names of what the journal keeps of a minimum."""
    return f"-{minimum}" if minimum else ""


def _next_draws(chain_of: Array, chains: int) -> Array:
    """Among interleaved draws, the places that give each chain's one after another."""
    earlier = np.cumsum(chain_of[:, None] == np.arange(chains), axis=0)[np.arange(len(chain_of)), chain_of] - 1
    return earlier * chains + chain_of


def _joined(driver: Driver, runs: list[_Run]) -> Array:
    """The samples in their order. Collective."""
    if len(runs) == 1:
        return runs[0].rows
    table = SampleArray(driver.executor, driver.samples, runs[0].rows.shape[1], driver.checkpoints.scratch)
    for run in runs if driver.executor.is_root else ():
        for number, place in zip(run.numbers, run.places, strict=True):
            table.set(number, run.rows[place])
    return table.complete()


def _mixing_of(runs: list[_Run], size: int, chains: int) -> dict[str, float]:
    """The worst R-hat within a minimum, and what the draws that were taken from all of them are worth."""
    stride = math.ceil(size / JUDGED)
    total = {"r_hat": 0.0, "effective_size_median": 0.0, "effective_size_least": 0.0}
    for run in runs:
        own = mixing(np.vstack([np.array(batch[:, :size:stride]) for batch in batches(run.rows)]), chains)
        total["r_hat"] = max(own.pop("r_hat"), total["r_hat"])
        for name, effective in own.items():
            total[name] += effective * (len(run.numbers) / len(run.rows))
    return total


def _draws(driver: Driver, suffix: str, chains: int, warmup: int, metric: str, target_acceptance: float) -> Array:
    """The rows of the chains about one minimum, without the warm-up."""
    origin = driver.estimate.coefficients
    if metric == "hessian":
        stage = driver.checkpoints.stage(f"nuts-metric{suffix}", lambda: _hessian_metric(driver, suffix, chains))
        whitening = metric_from(stage)
        starts = stage["starts"]
    else:
        whitening = MassMatrix()
        starts = stream(driver.seed, "starts").standard_normal((chains, driver.problem.size))
        if driver.estimate.search is not None and driver.estimate.search.found > 1:  # Those could lead to any of them.
            starts[:] = origin
    target = _Target(driver.problem, origin, whitening)
    whitened = _run_chains(driver, f"nuts{suffix}", target, starts, warmup, target_acceptance)
    return _in_coefficients(driver, target, whitened[warmup * chains :][: driver.samples])


def _run_chains(
    driver: Driver, name: str, target: "_Target", starts: Array, warmup: int, target_acceptance: float
) -> Array:
    """The rows of all chains, interleaved, with the warm-up and in the target's coordinates."""
    size = driver.problem.size
    chains = len(starts)
    length = warmup + math.ceil(driver.samples / chains)
    width = size + len(STATS) + len(ADAPTATION) + driver.state_size
    table, known = driver.restore(name, length * chains, width)
    # A chain goes on from the draw before its first missing one.
    done = [int(np.cumprod(known[chain::chains]).sum()) for chain in range(chains)]
    latest = [(count - 1) * chains + chain for chain, count in enumerate(done)]
    last_rows = driver.executor.per_rank().on_root(lambda: np.array(table.rows[latest]))

    def run(chain: int) -> None:
        sampler = _Chain(target, warmup, target_acceptance)
        if done[chain]:
            sampler.resume(last_rows[chain], done[chain])
        else:
            sampler.begin(target.whitened(starts[chain]), stream(driver.seed, "chain", chain))
        with driver.executor.progress(length - done[chain], f"NUTS chain {chain + 1} of {chains}") as bar:
            for number in range(done[chain] * chains + chain, length * chains, chains):
                row = sampler.draw(stream(driver.seed, "nuts", number))
                if driver.state_size:
                    state = driver.problem.at(target.coefficients(row[:size])).u
                    row = np.concatenate([row, driver.problem.terms.kept_of(state)])
                if not known[number]:
                    driver.keep(name, table, number, row)
                bar.update()

    driver.run(run, range(chains), None)
    return table.complete()


def _in_coefficients(driver: Driver, target: "_Target", whitened: Array) -> Array:
    """The rows with ζ in place of their position. Collective."""
    size = driver.problem.size
    table = SampleArray(driver.executor, len(whitened), whitened.shape[1], driver.checkpoints.scratch)
    if driver.executor.is_root:
        for number, row in enumerate(itertools.chain.from_iterable(batches(whitened))):
            coefficients = target.coefficients(np.array(row[:size]))
            table.set(number, np.concatenate([coefficients, row[size:]]))
    return table.complete()


def _report(driver: Driver, info: dict[str, Any]) -> Finding:
    """Warn if the chains have not mixed."""
    divergences, r_hat = info["divergences"], info["r_hat"]
    advice = None
    if divergences or r_hat > 1.05:
        advice = "The chains may not have mixed: take more draws, or raise target_acceptance."
        warn(
            f"NUTS had {divergences} divergences and a largest R-hat of {r_hat:.3f}: take more "
            f"draws, or raise target_acceptance or {driver.problem.terms.softener}",
            driver.executor.comm,
        )
    finding = (
        f"NUTS had {divergences} divergences, a largest R-hat of {r_hat:.3f} and a median "
        f"effective sample size of {info['effective_size_median']:.0f}."
    )
    return Finding(finding, advice)


def _stored(driver: Driver) -> Iterator[StoredSample]:
    for minimum in range(len(driver.minima.weights)):
        yield from _stored_about(_about(driver, minimum), _suffix(minimum))


def _stored_about(driver: Driver, suffix: str) -> Iterator[StoredSample]:
    """The starts of the chains about one minimum, and their draws."""
    yield from stored_minima(f"nuts-starts{suffix}", driver)
    size = driver.problem.size
    stage = driver.checkpoints.stored(f"nuts-metric{suffix}")
    if stage is None and next(driver.checkpoints.rows(f"nuts-starts{suffix}"), None) is not None:
        return  # The draws' coordinates are those of a metric that is yet to be made.
    target = _Target(
        driver.problem, driver.estimate.coefficients, MassMatrix() if stage is None else metric_from(stage)
    )
    for batch in driver.checkpoints.rows(f"nuts{suffix}"):
        for row in batch.rows:
            loss = row[size + STATS.index("loss")]
            if np.isfinite(loss):
                # A state that is kept comes from another solve than the loss does.
                known_loss = None if driver.state_size else loss
                yield StoredSample(target.coefficients(row[:size]), driver.kept(row), batch.options, known_loss)


def _check(samples: int, chains: int, warmup: int, metric: str, target_acceptance: float) -> None:
    extra("mici", "mcmc")
    extra("arviz", "mcmc")
    require_count("chains", chains, 2)
    require_count("warmup", warmup, 10)
    require_count(f"samples, for {chains} chains,", samples, 4 * chains)
    require_choice("metric", metric, METRICS)
    if not 0 < target_acceptance < 1:
        raise InputError(f"target_acceptance must be between 0 and 1, not {target_acceptance!r}")


def by_chain(values: Array, chains: int) -> Array:
    """Interleaved rows as (chain, draw, ...), without the last draws if the chains differ in length."""
    return values[: len(values) // chains * chains].reshape(-1, chains, *values.shape[1:]).swapaxes(0, 1)


def mixing(values: Array, chains: int) -> dict[str, float]:
    """ArviZ's R-hat and bulk effective sample size over the columns of ``values``."""
    arviz = extra("arviz", "mcmc")
    columns = np.moveaxis(by_chain(values, chains), 2, 0)
    ess = [float(arviz.ess(column)) for column in columns]
    return {
        "r_hat": max(float(arviz.rhat(column)) for column in columns) if chains > 1 else 1.0,
        "effective_size_median": float(np.median(ess)),
        "effective_size_least": min(ess),
    }


def _hessian_metric(driver: Driver, suffix: str, chains: int) -> dict[str, Any]:
    """Once this is stored it stays, whichever starts failed: the chains' rows are in its coordinates."""
    rows = solve_samples(replace(driver, samples=max(METRIC_SAMPLES, chains)), f"nuts-starts{suffix}", None).rows
    samples = np.array(rows[:, : driver.problem.size])
    return averaged_mass_matrix(driver.problem, samples, driver.executor) | {
        "starts": samples[np.arange(chains) % len(samples)]
    }


class _Target:
    """The loss in coordinates w where the metric is the identity."""

    def __init__(self, problem: Problem, origin: Array, metric: MassMatrix) -> None:
        self.problem = problem
        self._origin = origin
        self._metric = metric

    def coefficients(self, w: Array) -> Array:
        return self._origin + self._metric.coloured(w)

    def whitened(self, coefficients: Array) -> Array:
        return self._metric.whitened(coefficients - self._origin)

    def loss(self, w: Array) -> float:
        return self.problem.at(self.coefficients(w)).loss()

    def gradient_and_loss(self, w: Array) -> tuple[Array, float]:
        point = self.problem.at(self.coefficients(w))
        loss = point.loss()
        if loss > 1e100:
            return np.zeros_like(w), loss
        try:
            return self._metric.gradient(point.gradient()), loss
        except SolveError:
            return np.zeros_like(w), np.inf


class _Chain:
    """One of mici's chains, advanced a draw at a time."""

    def __init__(self, target: _Target, warmup: int, target_acceptance: float) -> None:
        self._mici = mici = extra("mici", "mcmc")
        self._size = target.problem.size
        self._warmup = warmup
        self._done = 0
        self._system = mici.systems.EuclideanMetricSystem(target.loss, grad_neg_log_dens=target.gradient_and_loss)
        self._integrator = mici.integrators.LeapfrogIntegrator(self._system)
        self._transition = mici.transitions.MultinomialDynamicIntegrationTransition(self._system, self._integrator)
        self._adapter = mici.adapters.DualAveragingStepSizeAdapter(target_acceptance)

    def begin(self, position: Array, rng: np.random.Generator) -> None:
        self._position = position
        with np.errstate(over="ignore", invalid="ignore"):
            self._adaptation = self._adapter.initialize(self._state(rng), self._transition)

    def resume(self, row: Array, done: int) -> None:
        self._position = row[: self._size].copy()
        self._done = done
        names = STATS + ADAPTATION
        figures = dict(zip(names, row[self._size :][: len(names)].tolist(), strict=True))
        self._integrator.step_size = figures["step_size"]
        self._adaptation = {name: figures[name] for name in ADAPTATION}

    def draw(self, rng: np.random.Generator) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            state, stats = self._transition.sample(self._state(rng), rng)
        self._position = state.pos
        self._done += 1
        if self._done <= self._warmup:
            self._adapter.update(self._adaptation, state, stats, self._transition)
        if self._done == self._warmup:
            self._adapter.finalize(self._adaptation, state, self._transition, rng)
        loss = self._system.neg_log_dens(state)
        figures = [loss, stats["diverging"], stats["n_step"], stats["accept_stat"], self._integrator.step_size]
        adaptation = [self._adaptation[name] for name in ADAPTATION]
        return np.concatenate([state.pos, figures, adaptation])

    def _state(self, rng: np.random.Generator) -> Any:
        return self._mici.states.ChainState(pos=self._position.copy(), mom=rng.standard_normal(self._size), dir=1)


NUTS = Method(nuts, _stored, _check, correlated=True)
