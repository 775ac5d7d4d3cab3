"""The No-U-Turn sampler with dual averaging (Hoffman and Gelman, J. Mach. Learn. Res. 15 (2014) 1593), by mici."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rpickle_fd.inference.driver import Driver, SampleTable
from rpickle_fd.inference.problem import Problem
from rpickle_fd.inference.sampler import Chain, ChainState, Draws, Sampler, by_chain
from rpickle_fd.runtime.arrays import Array, random_stream
from rpickle_fd.runtime.errors import InputError, SolveError, require_choice, require_count
from rpickle_fd.runtime.extras import import_optional
from rpickle_fd.runtime.findings import Finding
from rpickle_fd.runtime.mpi.sample_array import SampleArray, row_batches
from .mass_matrices import MassMatrix, averaged_mass_matrix
from .method import SamplingMethod
from .rpickle import converged_samples

METRICS = ("hessian", "identity")
#: The mass matrix is the Gauss-Newton Hessian averaged over this many rPICKLE samples.
METRIC_SAMPLES = 32
#: R-hat and effective sample sizes are computed for at most this many coefficients, evenly spaced.
MONITORED_COEFFICIENTS = 4000
#: The chains of a light minimum still make this many draws, for their mixing to be judged.
FEWEST_DRAWS = 400
#: The state of mici's dual averaging, which is stored with each draw so that a chain can resume anywhere.
ADAPTATION = ("iter", "smoothed_log_step_size", "adapt_stat_error", "log_step_size_reg_target")


@dataclass
class Nuts(SamplingMethod):
    """NUTS. Chains hardly ever leave a minimum, so each minimum has its own, and gives its share of the samples.

    With ``metric="hessian"`` the chains start from rPICKLE samples. ``metric="identity"`` is the paper's plain set-up,
    whose chains start from draws of the prior.
    """

    chains: int = 4
    warmup: int = 300
    metric: str = "hessian"
    target_acceptance: float = 0.8

    name = "nuts"
    correlated = True

    def check(self, samples: int) -> None:
        import_optional("mici", "mcmc")
        import_optional("arviz", "mcmc")
        require_count("chains", self.chains, 2)
        require_count("warmup", self.warmup, 10)
        require_count(f"samples, for {self.chains} chains,", samples, 4 * self.chains)
        require_choice("metric", self.metric, METRICS)
        if not 0 < self.target_acceptance < 1:
            raise InputError(f"target_acceptance must be between 0 and 1, not {self.target_acceptance!r}")

    def draw(self, driver: Driver) -> Draws:
        minimum_of = driver.minimum_of(range(driver.samples))
        places = places_in_chains(minimum_of, self.chains)
        tables = {}
        for minimum in np.unique(minimum_of).tolist():
            count = max(int(places[minimum_of == minimum].max()) + 1, min(driver.samples, FEWEST_DRAWS))
            estimate = replace(driver.estimate, coefficients=driver.minima.coefficients[minimum], minima=None)
            own = replace(driver, samples=count, estimate=estimate)
            tables[minimum] = own.run(f"nuts-{minimum}", self._sampler(own, minimum))
        table = _interleaved(driver, tables, minimum_of, places)
        table.stats.update(driver.minimum_stats(range(driver.samples)))
        info = {"metric": self.metric, "warmup": self.warmup, "divergences": int(table.stats["diverging"].sum())}
        info |= driver.executor.per_rank().on_root(lambda: self._mixing(tables, minimum_of, driver.problem.size))
        findings = (_report_mixing(info, driver.problem),)
        return driver.draws(self.name, table, info=info, chains=self.chains, correlated=True, findings=findings)

    def _sampler(self, driver: Driver, minimum: int) -> "_NutsSampler":
        """Return the sampler of one minimum. Its mass matrix is stored, and then stays whichever starts had failed."""
        problem, estimate = driver.problem, driver.estimate

        def from_rpickle() -> tuple[MassMatrix, Array]:
            count = max(METRIC_SAMPLES, self.chains)
            table, _, _ = converged_samples(replace(driver, samples=count), f"nuts-starts-{minimum}")
            samples = np.array(table.rows[:, : problem.size])
            starts = samples[np.arange(self.chains) % len(samples)]
            return averaged_mass_matrix(problem, samples, driver.executor), starts

        if self.metric == "hessian":
            mass, starts = driver.checkpoints.stage(f"nuts-metric-{minimum}", from_rpickle)
        else:
            mass = MassMatrix()
            starts = random_stream(driver.seed, "starts").standard_normal((self.chains, problem.size))
            if estimate.search is not None and estimate.search.found > 1:  # The draws could lead to any minimum.
                starts[:] = estimate.coefficients
        return _NutsSampler(problem, estimate.coefficients, mass, starts, self)

    def _mixing(self, tables: dict[int, SampleTable], minimum_of: Array, size: int) -> dict[str, float]:
        """Return the worst R-hat within a minimum, and the effective size of the samples taken from all of them."""
        stride = math.ceil(size / MONITORED_COEFFICIENTS)
        total = {"r_hat": 0.0, "effective_size_median": 0.0, "effective_size_least": 0.0}
        for minimum, table in tables.items():
            own = mixing(
                np.vstack([np.array(batch[:, :size:stride]) for batch in row_batches(table.rows)]), self.chains
            )
            total["r_hat"] = max(own.pop("r_hat"), total["r_hat"])
            for name, effective in own.items():
                total[name] += effective * float(np.sum(minimum_of == minimum) / len(table.rows))
        return total


class _NutsSampler(Sampler):
    """Steps mici's chains in the coordinates w about the ``origin`` in which the ``mass`` matrix is the identity."""

    def __init__(self, problem: Problem, origin: Array, mass: MassMatrix, starts: Array, options: Nuts) -> None:
        self.chains = self._count = options.chains
        self.warmup = options.warmup
        self._problem = problem
        self._origin = origin
        self._mass = mass
        self._starts = starts
        self._mici = mici = import_optional("mici", "mcmc")
        system = mici.systems.EuclideanMetricSystem(self._loss, grad_neg_log_dens=self._gradient_and_loss)
        self._integrator = mici.integrators.LeapfrogIntegrator(system)
        self._transition = mici.transitions.MultinomialDynamicIntegrationTransition(system, self._integrator)
        self._adapter = mici.adapters.DualAveragingStepSizeAdapter(options.target_acceptance)

    def start(self, chain: Chain) -> ChainState:
        coefficients = self._starts[chain.number]
        with np.errstate(over="ignore", invalid="ignore"):
            adaptation = self._adapter.initialize(self._with_momentum(coefficients, chain.rng), self._transition)
        return self._state(coefficients, adaptation, {})

    def step(self, chain: Chain, state: ChainState) -> ChainState:
        assert chain.step is not None
        rng = random_stream(chain.seed, "nuts", chain.step * self._count + chain.number)
        self._integrator.step_size = float(state.stats["step_size"])
        adaptation = {name: float(state.stats[f"_{name}"]) for name in ADAPTATION}
        with np.errstate(over="ignore", invalid="ignore"):
            end, stats = self._transition.sample(self._with_momentum(state.point.coefficients, rng), rng)
        if chain.step < self.warmup:
            self._adapter.update(adaptation, end, stats, self._transition)
        if chain.step == self.warmup - 1:
            self._adapter.finalize(adaptation, end, self._transition, rng)
        figures = {"diverging": stats["diverging"], "n_steps": stats["n_step"], "acceptance_rate": stats["accept_stat"]}
        return self._state(self._coefficients(end.pos), adaptation, figures)

    def _state(self, coefficients: Array, adaptation: dict[str, float], stats: dict[str, Any]) -> ChainState:
        """Return the chain's state, whose ``stats`` also carry the step size and its ``adaptation``."""
        carried = {"step_size": self._integrator.step_size} | {f"_{name}": adaptation[name] for name in ADAPTATION}
        return ChainState(self._problem.at(coefficients), stats | carried)

    def _with_momentum(self, coefficients: Array, rng: np.random.Generator) -> Any:
        """Return mici's state at ``coefficients``, with a fresh momentum."""
        w = self._mass.whitened(coefficients - self._origin)
        return self._mici.states.ChainState(pos=w, mom=rng.standard_normal(len(w)), dir=1)

    def _coefficients(self, w: Array) -> Array:
        """Return the coefficients at mici's position ``w``."""
        return self._origin + self._mass.coloured(w)

    def _loss(self, w: Array) -> float:
        return self._problem.at(self._coefficients(w)).loss()

    def _gradient_and_loss(self, w: Array) -> tuple[Array, float]:
        """Return the gradient with respect to ``w`` and the loss. They are 0 and ∞ where the PDE cannot be solved."""
        point = self._problem.at(self._coefficients(w))
        loss = point.loss()
        if loss > 1e100:
            return np.zeros_like(w), loss
        try:
            return self._mass.gradient(point.gradient()), loss
        except SolveError:
            return np.zeros_like(w), np.inf


def places_in_chains(minimum_of: Array, chains: int) -> Array:
    """Return for each sample its row among the draws of its minimum: the next draw of chain k mod ``chains``."""
    places = np.empty(len(minimum_of), dtype=int)
    for minimum in np.unique(minimum_of):
        for chain in range(chains):
            numbers = chain + chains * np.flatnonzero(minimum_of[chain::chains] == minimum)
            places[numbers] = chain + chains * np.arange(len(numbers))
    return places


def mixing(values: Array, chains: int) -> dict[str, float]:
    """Return ArviZ's largest R-hat, and its median and least bulk effective sample size, over the columns."""
    arviz = import_optional("arviz", "mcmc")
    columns = np.moveaxis(by_chain(values, chains), 2, 0)
    ess = [float(arviz.ess(column)) for column in columns]
    return {
        "r_hat": max(float(arviz.rhat(column)) for column in columns) if chains > 1 else 1.0,
        "effective_size_median": float(np.median(ess)),
        "effective_size_least": min(ess),
    }


def _interleaved(driver: Driver, tables: dict[int, SampleTable], minimum_of: Array, places: Array) -> SampleTable:
    """Take each sample from its place in the table of its minimum. Collective."""
    first = next(iter(tables.values()))
    if len(tables) == 1:
        return first
    sources = [(tables[minimum], place) for minimum, place in zip(minimum_of, places, strict=True)]
    rows = SampleArray(driver.executor, len(sources), first.rows.shape[1], driver.checkpoints.scratch)
    for number, (table, place) in enumerate(sources if driver.executor.is_root else ()):
        rows.set(number, table.rows[place])
    stats = {name: np.array([table.stats[name][place] for table, place in sources]) for name in first.stats}
    return SampleTable(rows.complete(), stats)


def _report_mixing(info: dict[str, Any], problem: Problem) -> Finding:
    """Report the divergences, R-hat and the effective sample size, with advice if the chains may not have mixed."""
    has_mixed = not info["divergences"] and not info["r_hat"] > 1.05
    advice = f"The chains may not have mixed: take more draws, or raise target_acceptance or {problem.noise_name}."
    return Finding(
        f"NUTS had {info['divergences']} divergences, a largest R-hat of {info['r_hat']:.3f} and a median "
        f"effective sample size of {info['effective_size_median']:.0f}.",
        None if has_mixed else advice,
    )
