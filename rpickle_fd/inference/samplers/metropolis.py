"""Metropolized rPICKLE: the samples are proposals of an independence sampler. docs/samplers.md derives the weight."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from rpickle_fd.inference.driver import Driver, SampleTable
from rpickle_fd.inference.optimization.gaussians import require_dense
from rpickle_fd.inference.optimization.linearization import Linearization
from rpickle_fd.inference.sampler import Draws
from rpickle_fd.runtime.arrays import Array, random_stream
from rpickle_fd.runtime.errors import require_choice
from rpickle_fd.runtime.findings import Finding
from .method import SamplingMethod
from .rpickle import converged_samples

WEIGHTS = ("full", "gauss-newton", "paper")
#: The chain is not to be trusted if its acceptance rate, or the weights' effective share of the samples, is lower.
TRUSTED_SHARE = 0.2


@dataclass
class Metropolis(SamplingMethod):
    """The independence sampler. Its ``weight`` is ``"full"`` (exact), ``"gauss-newton"`` (cheap) or ``"paper"``."""

    weight: str = "full"

    name = "metropolis"
    correlated = True
    needs_gaussian_parts = True

    def check(self, samples: int) -> None:
        require_choice("weight", self.weight, WEIGHTS)

    def draw(self, driver: Driver) -> Draws:
        if self.weight != "gauss-newton":
            require_dense(driver.problem.size, driver.executor, f"the Hessian in the {self.weight} weight")
        proposals, failed, of_failures = converged_samples(driver, self.name, partial(log_weight, self.weight))
        numbers = proposals.stats["number"]
        # A minimum proposes only its share of the time.
        logs = proposals.stats["log_weight"] - np.log(driver.minima.weights[driver.minimum_of(numbers)])
        held = independence_chain(logs, numbers, driver.seed)
        accepted = held == np.arange(len(held))
        acceptance = float(accepted[1:].mean()) if len(held) > 1 else 1.0
        weights = np.exp(logs - logs.max())
        effective = float(weights.sum() ** 2 / (weights @ weights))
        is_trusted = min(acceptance, effective / len(held)) >= TRUSTED_SHARE
        finding = Finding(
            f"The Metropolis step accepted {acceptance:.1%} of the proposals; the weights' effective sample size is "
            f"{effective:.0f} of {len(held)}.",
            None if is_trusted else "The chain is not to be trusted: use method='corrected' for exact samples.",
        )
        stats = proposals.stats | {"log_weight": logs, "accepted": accepted} | driver.minimum_stats(numbers[held])
        return driver.draws(
            self.name,
            SampleTable(driver.select(proposals, held).rows, stats),
            info={"weight": self.weight, "acceptance_rate": acceptance, "weights_effective_size": effective},
            failed=failed,
            correlated=True,
            findings=(of_failures, finding),
        )


def independence_chain(log_weights: Array, numbers: Array, seed: int) -> Array:
    """Return the index of the proposal that the chain holds after each one. ``numbers`` select the random streams."""
    held = np.zeros(len(log_weights), dtype=int)
    for k in range(1, len(log_weights)):
        threshold = np.log1p(-random_stream(seed, "accept", int(numbers[k])).random())
        held[k] = k if threshold <= log_weights[k] - log_weights[held[k - 1]] else held[k - 1]
    return held


def log_weight(kind: str, point: Linearization, target: Array) -> float:
    """Return ½ log det H_gn − log |det H| − ½ kᵀS⁻¹k with k = r − Gζ, or the paper's ½ log |det H|."""

    def log_determinant() -> float:
        return float(np.linalg.slogdet(point.hessian(point.residual - target))[1])

    if kind == "paper":
        return 0.5 * log_determinant()
    exact = log_determinant() if kind == "full" else None
    k = point.residual - point.jvp(point.coefficients)
    # kᵀS⁻¹k is the minimum over z of |k − Gz|² + |z|².
    z, image, gauss_newton = point.exact_solve(k)
    distance = z @ z + np.sum((k - image) ** 2)
    return float(0.5 * gauss_newton - (gauss_newton if exact is None else exact) - 0.5 * distance)
