"""The posterior predictive check: whether the samples reproduce the observations to their noise, stated and fitted."""

from collections.abc import Iterator

import numpy as np
from scipy.stats import binom, chi2, norm

from rpickle_fd.inference.problem import Problem
from rpickle_fd.observations.likelihood import Likelihood
from rpickle_fd.observations.located import DERIVED
from rpickle_fd.observations.observation_set import ObservationSet
from rpickle_fd.posterior.posterior import Posterior
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import SolveError
from rpickle_fd.runtime.findings import MOST_LISTED, Finding

#: How many samples are checked, and how many where their states are linearized.
CHECKED, CHECKED_IF_LINEARIZED = 20, 5
#: A warning needs residuals that the noise would give with at most this probability.
SIGNIFICANCE = 1e-4
TOO_NONLINEAR = "The PDE is too nonlinear for the Laplace approximation to keep to the data: the default method does."


def report_misfit(posterior: Posterior, problem: Problem, likelihood: Likelihood) -> Iterator[Finding]:
    """Solve the PDE for some samples, and report how far they miss each group of observations. Collective."""
    data, rows = likelihood.data, likelihood.rows
    outcomes = _misfits(posterior, problem, likelihood)
    solved = [outcome for outcome in outcomes if outcome is not None]
    if len(solved) < len(outcomes):
        text = f"The forward solve failed for {len(outcomes) - len(solved)} of {len(outcomes)} sampled parameters."
        yield Finding(text, "Give more robust solver_parameters, or a narrower prior.")
    if not solved:
        return
    misfits, residuals = np.sqrt(np.mean(np.square(solved), axis=0))
    is_linearized = posterior.draws.linearized
    at_map = np.abs(likelihood.residual(*posterior.arrays(None))) if is_linearized else residuals
    expected = _expected_residuals(problem, likelihood)
    residuals, at_map = residuals / expected, at_map / expected
    is_counted = ~likelihood.fitted.is_outlier(data)[rows]
    # Many sets get one statement for each kind.
    groups = data.group[rows] if len(data.groups) <= MOST_LISTED else data.is_state[rows]
    for group in np.unique(groups[is_counted]):
        in_group = is_counted & (groups == group)
        # Where the MAP misses the data too, the linearization is not to blame.
        advice = TOO_NONLINEAR if is_linearized and not _too_large(at_map[in_group]) else problem.misfit_advice
        yield _report_group(data, rows[in_group], misfits[in_group], residuals[in_group], advice)
    blocks = data.column("block")[rows]
    of_state = data.is_state[rows] & is_counted
    is_mixed = len(posterior.layout.states[0].space.blocks) > 1
    for block in np.unique(blocks[of_state & (blocks != DERIVED)]):
        name = f"forward_misfit_{block}" if is_mixed else "forward_misfit"
        yield Finding(figures={name: _rms(misfits[of_state & (blocks == block)])})


def _expected_residuals(problem: Problem, likelihood: Likelihood) -> Array:
    """Return the root mean square that each residual should have, over the draws of the noise and for heavy tails."""
    data = likelihood.data
    ratios = np.ones(len(likelihood.rows))
    if (averaging := problem.averaging) is not None:
        variances = [draw.noise.independent_variances(data, likelihood.stated_std) for draw in averaging.draws]
        ratios = np.maximum(np.sqrt(averaging.weights @ variances)[likelihood.rows] / likelihood.noise.std, 1.0)
    for distribution, rows in data.distributions(likelihood.rows):
        ratios[rows] *= np.sqrt(1 + 1 / getattr(distribution, "dof", np.inf))
    return ratios


def _misfits(posterior: Posterior, problem: Problem, likelihood: Likelihood) -> list[tuple[Array, Array] | None]:
    """Return the predictions less the observed values, and the residual, of some samples; None where a solve fails."""
    is_linearized = posterior.draws.linearized

    def of_sample(index: int) -> tuple[Array, Array] | None:
        y, u = posterior.arrays(index)
        if is_linearized or not problem.stored_state_size:
            try:
                u = problem.model.solution(y, posterior.estimate.state if is_linearized else u).u
            except SolveError:
                return None
        misfits = likelihood.operator(y, u) - likelihood.values
        is_within_limit = misfits * likelihood.data.column("censored")[likelihood.rows] > 0
        return misfits * ~is_within_limit, likelihood.residual(y, u)

    count = CHECKED_IF_LINEARIZED if is_linearized else CHECKED
    chosen = np.unique(np.linspace(0, len(posterior) - 1, count).astype(int))
    return posterior.executor.per_mesh().map(of_sample, chosen.tolist(), "checking the samples")


def _report_group(data: ObservationSet, rows: Array, misfits: Array, residuals: Array, advice: str) -> Finding:
    """Report the ``misfits`` of the ``rows`` of one group, with ``advice`` if the whitened ``residuals`` are large."""
    group = data.groups[data.group[rows[0]]]
    spread = float(data.column("values")[rows].std())
    subject = "Run through the forward model, sampled parameters" if group.kind == "state" else "The samples"
    variation = f"; they vary by {spread:.3g}" if spread else ""
    sentence = (
        f"{subject} miss the {group.label} by {_rms(misfits):.3g} (root mean square), "
        f"which is {_rms(residuals):.2g} times the noise{variation}."
    )
    if (count := len(np.unique(data.group[rows]))) > 1:
        sentence = (
            f"{subject} miss the {count} sets of {group.kind} measurements by {_rms(residuals):.2g} times their noise."
        )
    if not _too_large(residuals):
        return Finding(sentence)
    names = data.column("names")[rows]
    worst = np.argsort(-residuals)[: np.clip(np.sum(residuals > 3), 1, 5)]
    listed = "; ".join(f"{names[k]} ({residuals[k]:.2g} times)" for k in worst)
    return Finding(f"{sentence} The samples do not reproduce the data well, least of all {listed}.", advice)


def _too_large(residuals: Array) -> bool:
    """Return whether whitened ``residuals`` are too large for chance: all together, any one, or too many over 3."""
    count = len(residuals)
    together = _rms(residuals) > max(1.5, np.sqrt(chi2.isf(SIGNIFICANCE, count) / count))
    one = residuals.max() > norm.isf(SIGNIFICANCE / 2 / count)
    return bool(together or one or binom.sf(np.sum(residuals > 3) - 1, count, 2 * norm.sf(2.8)) < SIGNIFICANCE)


def _rms(values: Array) -> float:
    """Return the root mean square."""
    return float(np.sqrt(np.mean(values**2)))
