"""Simulation-based calibration (Talts et al., arXiv:1804.06788): a test of a sampler that needs no reference."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from rpickle_fd.inference.argument_digest import solver_arguments
from rpickle_fd.inference.checkpoints import Checkpoints
from rpickle_fd.inference.driver import Driver
from rpickle_fd.inference.map_search import search_for_map
from rpickle_fd.inference.optimization.linearization import Linearization
from rpickle_fd.inference.problem import Problem
from rpickle_fd.inference.sampler import Draws, Sampler
from rpickle_fd.inference.samplers.methods import METHODS, checked_method
from rpickle_fd.posterior.posterior import Posterior
from rpickle_fd.runtime.arrays import Array, random_stream
from rpickle_fd.runtime.errors import InputError, InversionWarning, SolveError, require_choice, require_count
from rpickle_fd.runtime.petsc_options import split_parameters
from rpickle_fd.runtime.progress import hide_progress

#: A sampler that is exact fails the test with this probability, over all the quantities together.
SIGNIFICANCE = 0.01
#: The fewest truths that are tested, and how often one is drawn again if the PDE cannot be solved for it.
FEWEST_TRUTHS, MOST_DRAWS = 10, 100
#: The draws of a Markov chain are thinned by this factor, since the test needs independent samples.
THINNING = 10


@dataclass(frozen=True, eq=False)
class Calibration:
    """The result of :func:`check_calibration`. It prints as its verdict, and ``plots.ranks`` draws it.

    Attributes:
        method: the sampler that was tested.
        samples: how many samples it drew for each truth.
        ranks: the rank of each truth among its samples, scaled to lie between 0 and 1, with a row for each truth and a
            column for each value of the quantity. They are uniform if the sampler is exact.
        failed: the number of truths that could not be inverted. They have no row.

    Example:
        >>> calibration = rp.check_calibration(posterior, lambda y, u: y * dx)
        >>> calibration.passed, calibration.p_values
    """

    method: str
    samples: int
    ranks: Array
    failed: int

    @property
    def p_values(self) -> Array:
        """For each value of the quantity, the probability of ranks as far from uniform if the sampler is exact.

        It joins three tests by Bonferroni's rule: of the mean, of the spread, and Kolmogorov and Smirnov's.
        """
        return np.minimum(3 * self._tests.min(axis=0), 1.0)

    @property
    def passed(self) -> bool:
        """Whether the ranks are uniform, at a significance of 1% over all the values together."""
        return not self._is_rejected.any() and self.failed <= len(self.ranks) / 10

    def __str__(self) -> str:
        count, values = self.ranks.shape
        verdict = "passed" if self.passed else "failed"
        lines = [f"Calibration {verdict}: method='{self.method}', {count} truths, {self.samples} samples each."]
        if self.failed:
            lines.append(f"Another {self.failed} truths could not be inverted.")
        for index in np.flatnonzero(self._is_rejected).tolist():
            name = f"value {index} of the quantity" if values > 1 else "the quantity"
            p_value = self.p_values[index]
            lines.append(f"The ranks of {name} are not uniform (p = {p_value:.1g}): {self._diagnosis(index)}.")
        if not self._is_rejected.any():
            # A rank among n samples has n / (n + 2) of the information that the whole distribution would give.
            missed = 4 / (count * self.samples / (self.samples + 2)) ** 0.5
            lines.append(
                f"The ranks are consistent with uniform (least p = {self.p_values.min():.2g}). A bias under "
                f"{missed:.1g} posterior standard deviations could have been missed."
            )
        return "\n".join(lines)

    @property
    def _is_rejected(self) -> Array:
        """The mask of the values of the quantity whose ranks are significantly far from uniform."""
        return self.p_values < SIGNIFICANCE / self.ranks.shape[1]

    @property
    def _scores(self) -> Array:
        """The ranks as standard normal numbers."""
        return stats.norm.ppf(self.ranks)

    @property
    def _tests(self) -> Array:
        """A row of p-values for each of the three tests."""
        count = len(self.ranks)
        of_mean = 2 * stats.norm.sf(np.abs(self._scores.mean(axis=0)) * count**0.5)
        of_variance = stats.chi2.cdf(self._scores.var(axis=0) * count, count - 1)
        of_shape = [stats.kstest(column, "uniform").pvalue for column in self.ranks.T]
        return np.array([of_mean, 2 * np.minimum(of_variance, 1 - of_variance), of_shape])

    def _diagnosis(self, index: int) -> str:
        """Say in what way the samples of value ``index`` are off, by the test that rejects them most clearly."""
        scores = self._scores[:, index]
        diagnoses = [
            f"the samples are too {'low' if scores.mean() > 0 else 'high'}",
            f"the samples spread too {'little' if scores.var() > 1 else 'much'}",
            "the distribution of the samples has the wrong shape",
        ]
        return diagnoses[int(np.argmin(self._tests[:, index]))]


def check_calibration(
    posterior: Posterior,
    quantity: Callable[[Any, Any], Any],
    truths: int = 100,
    *,
    samples: int = 15,
    seed: int = 0,
    time: float | None = None,
    method: str | Sampler | None = None,
    method_options: Mapping[str, Any] | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
) -> Calibration:
    """Test whether the sampler of ``posterior`` gives the true posterior of ``quantity`` on problems like its own.

    Each truth is drawn from the prior, measured as the real data were, and inverted. The truth is then a draw of that
    posterior, so its rank among the samples is uniform. The prior and the noise stay as they were chosen for the real
    data, so this tests the sampler and not the model. Collective; the members of the ensemble share the truths.

    Args:
        posterior: a result of :func:`invert` or :func:`sample` with a free state.
        quantity: a function of the unknowns and the state, as for :meth:`Posterior.evaluate`. It may return an array
            or a list of forms, whose values are tested one by one.
        truths: how many inversions to make. 100 detect a bias of about 0.4 posterior standard deviations.
        samples: how many to draw in each inversion.
        seed: the seed of the truths, their noise and their samples.
        time: as for :meth:`Posterior.evaluate`.
        method, method_options: the sampler to test, if not that of ``posterior``.
        solver_parameters, options_prefix: TAO's options, as for :func:`sample`.

    Returns:
        The :class:`Calibration`.

    Raises:
        InputError: if the posterior has no problem or an expanded state, or if the quantity never varies.
        SolveError: if hardly any of the truths can be inverted.

    Example:
        >>> calibration = rp.check_calibration(posterior, lambda y, u: y * dx)
        >>> print(calibration)
    """
    if not isinstance(posterior, Posterior):
        raise InputError(f"check_calibration takes the result of invert or sample, not a {type(posterior).__name__}")
    problem, ensemble = posterior.problem, posterior.ensemble
    if problem is None:
        raise InputError(
            "this posterior has no problem to simulate: it is from an earlier release, or was loaded with another model"
        )
    arguments = {"truths": truths, "samples": samples, "seed": seed, "time": time, "method": method}
    solver = solver_arguments(solver_parameters, options_prefix)
    problem.require_same_on(ensemble, **arguments, method_options=method_options or {}, **solver)
    require_count("truths", truths, FEWEST_TRUTHS)
    require_count("samples", samples)
    if method is None and posterior.method is not None and posterior.method.name not in METHODS:
        method = posterior.method.sampler  # type: ignore[attr-defined]
    if method is None:
        method = posterior.draws.method
        require_choice("method", method, METHODS)
        own = {name: posterior.settings[name] for name in METHODS[method]().options if name in posterior.settings}
        checked_method(method, method_options, samples * THINNING, seed)
        method_options = {**own, **(method_options or {})}
    tested = checked_method(method, method_options, samples * THINNING, seed)
    tested.require_suited(problem)
    thinning = THINNING if tested.correlated else 1
    tao = split_parameters(solver_parameters)[0], options_prefix

    def rank_truth(number: int) -> tuple[Array, bool] | None:
        """Simulate and invert one truth. Return its ranks and whether any sample differs from it, or None."""
        rng = random_stream(seed, "truth", number)
        truth = _solvable_draw(problem, rng)
        simulated = problem.with_simulated_data(truth, rng.standard_normal(problem.rows))
        true_draw = Draws(tested.name, truth.coefficients[None], problem.stored_state(truth.u)[None])
        true_value = replace(posterior, draws=true_draw, ensemble=None).evaluate(quantity, time=time).reshape(1, -1)
        try:
            starts = simulated.provenance.settings.get("starts")
            estimate = search_for_map(simulated, None, tao, starts, Checkpoints())
            own_seed = int(rng.integers(2**62))
            driver = Driver(simulated, estimate, samples * thinning, own_seed, simulated.executor(None), tao=tao)
            draws = tested.draw(driver)
        except SolveError:
            return None
        values = replace(posterior, draws=draws, estimate=estimate, ensemble=None).evaluate(quantity, time=time)
        values = values.reshape(len(values), true_value.size)[::thinning]
        return _ranks(true_value, values, rng), bool(np.any(values != true_value))

    def rank_quietly(number: int) -> tuple[Array, bool] | None:
        with hide_progress(), warnings.catch_warnings(action="ignore", category=InversionWarning):
            return rank_truth(number)

    found = [each for each in problem.executor(ensemble).map(rank_quietly, range(truths), "truths") if each is not None]
    if len(found) < FEWEST_TRUTHS:
        raise SolveError(
            f"only {len(found)} of {truths} simulated data sets could be inverted: {problem.convergence_advice}"
        )
    ranks, differs = zip(*found, strict=True)
    if not any(differs):
        raise InputError("the quantity is empty or the same for every sample, so it cannot test the sampler")
    return Calibration(tested.name, samples, np.array(ranks), truths - len(found))


def _solvable_draw(problem: Problem, rng: np.random.Generator) -> Linearization:
    """Draw from the prior, restricted as the posterior is: to where the PDE can be solved."""
    for _ in range(MOST_DRAWS):
        point = problem.unsmoothed.at(problem.draw(rng))
        if np.isfinite(point.loss()):
            return point
    raise SolveError(f"the PDE could not be solved for any of {MOST_DRAWS} draws of the prior: {point.failure}")


def _ranks(truth: Array, samples: Array, rng: np.random.Generator) -> Array:
    """Return the rank of each ``truth`` in its column of ``samples``, spread at random over ties to be continuous."""
    if not np.isfinite(truth).all() or not np.isfinite(samples).all():
        raise InputError("the quantity is NaN or infinite for a simulated truth or for one of its samples")
    below, equal = np.sum(samples < truth, axis=0), np.sum(samples == truth, axis=0)
    return (below + (equal + 1) * rng.random(len(below))) / (len(samples) + 1)
