"""Metropolized rPICKLE: the samples are proposals of an independence sampler. docs/samplers.md derives the weight."""

from functools import partial

import numpy as np

from rpickle_fd.inference.driver import Draws, Driver, Method
from rpickle_fd.inference.optimization.gaussians import require_dense
from rpickle_fd.inference.optimization.linearization import Linearization
from rpickle_fd.runtime.arrays import Array, stream
from rpickle_fd.runtime.errors import require_choice, warn
from rpickle_fd.runtime.findings import Finding
from .rpickle import solve_samples, stored_minima

WEIGHTS = ("full", "gauss-newton", "paper")
#: The chain is not to be trusted if its acceptance rate, or the weights' effective share of the samples, is lower.
TRUSTED_SHARE = 0.2


def metropolis(driver: Driver, weight: str = "full") -> Draws:
    """``weight`` is ``"full"``, which is exact; ``"gauss-newton"``, its cheap form; or the ``"paper"``'s ratio."""
    if weight != "gauss-newton":
        require_dense(driver.problem.size, driver.executor, f"the Hessian in the {weight} weight")
    proposals = solve_samples(driver, "metropolis", partial(log_weight, weight))
    numbers = proposals.stats["number"]
    # A minimum proposes only its share of the time.
    logs = proposals.stats["log_weight"] - np.log(driver.minima.weights[driver.minimum_of(numbers)])
    count = len(logs)
    held = _chain(logs, numbers, driver.seed)
    accepted = held == np.arange(count)
    acceptance = float(accepted[1:].mean()) if count > 1 else 1.0
    weights = np.exp(logs - logs.max())
    effective = float(weights.sum() ** 2 / (weights @ weights))
    advice = None
    if min(acceptance, effective / count) < TRUSTED_SHARE:
        advice = "That is too low to trust: use method='corrected'."
        warn(
            f"the Metropolis chain is not to be trusted: it accepted {acceptance:.1%} of the proposals, and their "
            f"weights' effective sample size is {effective:.1f} of {count}. Use method='corrected' for exact samples",
            driver.executor.comm,
        )
    finding = (
        f"The Metropolis step accepted {acceptance:.1%} of the proposals; the weights' effective sample size is "
        f"{effective:.0f}."
    )
    return driver.draws(
        "metropolis",
        driver.select(proposals.rows, held),
        stats=proposals.stats | {"log_weight": logs, "accepted": accepted} | driver.labels(numbers[held]),
        info={"weight": weight, "acceptance_rate": acceptance, "weights_effective_size": effective},
        failed=proposals.failed,
        remarks=(proposals.remark, Finding(finding, advice)),
    )


def _chain(logs: Array, numbers: Array, seed: int) -> Array:
    """Which proposal the chain holds after each of them."""
    held = np.zeros(len(logs), dtype=int)
    for k in range(1, len(logs)):
        threshold = np.log1p(-stream(seed, "accept", int(numbers[k])).random())
        held[k] = k if threshold <= logs[k] - logs[held[k - 1]] else held[k - 1]
    return held


def log_weight(kind: str, point: Linearization, target: Array) -> float:
    """½ log det H_gn − log |det H| − ½ kᵀS⁻¹k with k = r − Gζ, or the paper's ½ log |det H|."""

    def full() -> float:
        return float(np.linalg.slogdet(point.hessian(point.residual - target))[1])

    if kind == "paper":
        return 0.5 * full()
    exact = full() if kind == "full" else None
    k = point.residual - point.jvp(point.coefficients)
    # kᵀS⁻¹k is the minimum over z of |k − Gz|² + |z|².
    z, image, gauss_newton = point.exact_solve(k)
    distance = z @ z + np.sum((k - image) ** 2)
    return float(0.5 * gauss_newton - (gauss_newton if exact is None else exact) - 0.5 * distance)


def _check(samples: int, weight: str) -> None:
    require_choice("weight", weight, WEIGHTS)


METROPOLIS = Method(metropolis, partial(stored_minima, "metropolis"), _check, correlated=True)
