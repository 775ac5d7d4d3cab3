"""Collects the diagnostics of a posterior, and reports on its samples and its estimate."""

from collections.abc import Iterator
from dataclasses import asdict

import numpy as np
from scipy.special import chdtri

from rpickle_fd.inference.hyperparameters import DegreesOfFreedomForSignal
from rpickle_fd.inference.optimization.estimate import MapEstimate
from rpickle_fd.inference.problem import Problem
from rpickle_fd.inference.sampler import Draws
from rpickle_fd.posterior.posterior import Posterior
from rpickle_fd.priors.stacked import marginal_prior
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.findings import MOST_LISTED, Diagnostics, Finding, listed
from .fitted import report_fitted_noise, report_leave_one_out
from .misfit import report_misfit
from .monte_carlo import monte_carlo_errors

#: Other minima are a cause for a warning unless one has this share of the posterior.
DOMINANT = 0.99
#: The data hardly inform a number if they leave this share of its deviation, or a field if they fix less than this
#: many directions of it. Two numbers whose posterior correlation is higher cannot be told apart.
UNCHANGED, FEW_DIRECTIONS, CONFOUNDED = 0.9, 0.5, 0.9


def diagnose(posterior: Posterior, problem: Problem) -> Diagnostics:
    """Make all the checks of a ``posterior`` that was sampled from ``problem``. Collective."""
    likelihood, hyperparameters = problem.likelihood, problem.provenance.hyperparameters
    findings = [*posterior.draws.findings, _report_monte_carlo_error(posterior.draws)]
    findings += _report_minima(posterior.estimate)
    if likelihood is not None and len(likelihood.rows):
        findings += report_misfit(posterior, problem, likelihood)
        if problem.stored_state_size:
            findings += _report_prior_conflict(posterior.estimate.coefficients, problem.rows)
    findings += [*problem.provenance.findings, *_report_averaging(posterior, problem)]
    if likelihood is not None:
        findings += report_fitted_noise(
            likelihood.data, likelihood.fitted, hyperparameters.suspects if hyperparameters else []
        )
        if hyperparameters and hyperparameters.leave_one_out:
            findings += report_leave_one_out(likelihood.data, likelihood.fitted, hyperparameters.leave_one_out)
        if hyperparameters and hyperparameters.degrees_of_freedom and len(likelihood.data):
            findings += _report_identifiability(posterior, hyperparameters.degrees_of_freedom)
    findings += _report_model(posterior, problem)
    return Diagnostics.of(findings)


def _report_monte_carlo_error(draws: Draws) -> Finding:
    """Report the Monte Carlo errors, with advice if the effective sample size is under 50."""
    error, error_of_std = monte_carlo_errors(draws)
    return Finding(
        f"The Monte Carlo error of the mean is {error:.1%} of a posterior standard deviation, and that of the "
        f"standard deviation is {error_of_std:.1%} of itself.",
        "Take 100 samples or more for steady intervals." if round(error**-2) < 50 else None,
        {"monte_carlo_error": error, "monte_carlo_error_of_std": error_of_std, "failed": len(draws.failed)},
    )


def _report_minima(estimate: MapEstimate) -> Iterator[Finding]:
    """Report what the multistart search for other modes found."""
    search, minima = estimate.search, estimate.minima
    if search is None:
        return
    weights = [1.0] if minima is None else minima.weights.tolist()
    figures = {"search": asdict(search), "minima_weights": weights}
    failures = f" ({search.lost} did not converge)" if search.lost else ""
    found = f"{search.found} minima of the loss" if search.found > 1 else "no other minimum of the loss"
    text = f"Descents from {search.starts} draws of the prior{failures} found {found}."
    if len(weights) == 1:
        yield Finding(text + " One has all the weight." * (search.found > 1), figures=figures)
    else:
        shares = " : ".join(f"{weight:.1%}" for weight in weights[:MOST_LISTED])
        shares += " and smaller ones" * (len(weights) > MOST_LISTED)
        advice = (
            "The data allow several answers, so a mean and a standard deviation say little: look at the samples, "
            "or measure what tells the answers apart."
        )
        text += f" The posterior is multimodal: {len(weights)} of them carry weight, in the proportions {shares}."
        yield Finding(text, advice if weights[0] < DOMINANT else None, figures)
    if not search.complete:
        yield Finding(
            "The search is not complete: new minima kept turning up, or descents broke off.",
            f"A better answer may have been missed: give starts={4 * search.starts}, or a narrower prior.",
        )


def _report_averaging(posterior: Posterior, problem: Problem) -> Iterator[Finding]:
    """Report the range of each hyperparameter that the samples average over, or that they average over none."""
    if problem.averaging is None:
        return
    if posterior.method is not None and not posterior.method.averages:
        yield Finding(
            "The samples have only the central hyperparameters and outliers, and lack their uncertainty.",
            "The default method averages over them.",
        )
    intervals = {name: np.quantile(values, [0.05, 0.95]) for name, values in posterior.hyperparameters.items()}
    ranges = [f"the {name} from {low:.2g} to {high:.2g}" for name, (low, high) in intervals.items() if low < high]
    if ranges:
        yield Finding(f"The samples average over the hyperparameters. 90% of them have {listed(ranges)}.")


def _report_prior_conflict(mode: Array, observations: int) -> Iterator[Finding]:
    """Report a MAP that is far from the prior. Each observation should move it by at most one standard deviation."""
    count = min(observations, len(mode))
    if mode @ mode > chdtri(count, 1e-5):
        ratio = float(np.sqrt(mode @ mode / count))
        advice = "The intervals may miss the truth: check the prior's mean, or widen the prior."
        text = f"To fit the data the estimate has to move {ratio:.1f} times as far as the prior expects."
        yield Finding(text, advice if ratio > 3 else None)


def _report_identifiability(posterior: Posterior, information: DegreesOfFreedomForSignal) -> Iterator[Finding]:
    """Report the unknowns that the data hardly inform, and the numbers that they cannot tell apart.

    The ``information`` is that of the linearization at the MAP, which the samples may refute.
    """
    numbers, covariance = information.scalar_names, information.scalar_covariance
    deviations = np.sqrt(np.maximum(np.diag(covariance), 1e-12))
    weak = [name for name, count in information.by_unknown.items() if name not in numbers and count < FEW_DIRECTIONS]
    weak += [name for name, deviation in zip(numbers, deviations, strict=True) if deviation > UNCHANGED]
    columns = {part.name: marginal_prior(posterior.prior, part.place)[1] for part in posterior.model.unknowns.parts}
    weak = [name for name in weak if name in columns and _could_be_prior(posterior.coefficients[:, columns[name]])]
    if weak:
        yield Finding(
            f"The data hardly inform {', '.join(weak)}: the posterior there is about the prior.",
            "Add measurements that are sensitive to it, or make sure of its prior.",
        )
    confounded = []
    for first, second in zip(*np.triu_indices(len(numbers), 1), strict=True):
        correlation = covariance[first, second] / (deviations[first] * deviations[second])
        if abs(correlation) > CONFOUNDED:
            confounded.append([numbers[first], numbers[second]])
            yield Finding(
                f"The data cannot tell {numbers[first]} from {numbers[second]}: their correlation is "
                f"{correlation:+.2f}.",
                "Use their samples together, or add a measurement that depends on only one of them.",
            )
    yield Finding(
        figures={"informed_directions": information.by_unknown, "hardly_informed": weak, "entangled": confounded}
    )


def _report_model(posterior: Posterior, problem: Problem) -> list[Finding]:
    """Repeat the warnings that the model gave, once the user's own solve has been tried at the MAP. Collective."""

    def notes() -> list[str]:
        y, u = posterior.arrays(None)
        return problem.model.warnings_at_map(y, None if problem.residual_variance else u)

    return [Finding(note, advice="") for note in posterior.executor.per_mesh().on_root(notes)]


def _could_be_prior(coefficients: Array) -> bool:
    """Return whether samples of standard normal ``coefficients``, in rows, have not clearly moved or narrowed."""
    count, size = coefficients.shape
    has_moved = count * np.sum(coefficients.mean(axis=0) ** 2) > chdtri(size, 1e-4)
    has_narrowed = np.einsum("ij,ij->", coefficients, coefficients) < UNCHANGED**2 * chdtri(count * size, 1 - 1e-4)
    return not (has_moved or has_narrowed)
