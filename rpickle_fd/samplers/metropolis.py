"""Metropolized rPICKLE: the samples are proposals of an independence sampler. docs/samplers.md derives the weight."""

from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array, stream
from ..errors import warn
from ..expanded.factors import factorize
from ..problem.free import FreePoint
from ..solver.hessians import dense_hessian_at
from .draws import Draws, Job
from .laplace import require_dense
from .precision import dense_hessian
from .rpickle import solve_samples

WEIGHTS = ("full", "gauss-newton", "paper")
#: The chain is not to be trusted if its acceptance rate, or the weights' effective share of the samples, is lower.
TRUSTED_SHARE = 0.2


def metropolis(job: Job, weight: str = "full") -> Draws:
    """``weight`` is ``"full"``, which is exact; ``"gauss-newton"``, its cheap form; or the ``"paper"``'s ratio."""
    if weight != "gauss-newton":
        require_dense(job.problem.size, job.team, f"the Hessian in the {weight} weight")
    proposals, stats, failed = solve_samples(job, "metropolis", partial(log_weight, weight))
    logs = stats["log_weight"]
    held = np.zeros(len(logs), dtype=int)
    for k in range(1, len(logs)):
        threshold = np.log1p(-stream(job.seed, "accept", int(stats["number"][k])).random())
        held[k] = k if threshold <= logs[k] - logs[held[k - 1]] else held[k - 1]
    stats["accepted"] = held == np.arange(len(held))
    acceptance = float(stats["accepted"][1:].mean()) if len(held) > 1 else 1.0
    weights = np.exp(logs - logs.max())
    effective = float(weights.sum() ** 2 / (weights @ weights))
    if min(acceptance, effective / len(logs)) < TRUSTED_SHARE:
        warn(
            f"the Metropolis chain is not to be trusted: it accepted {acceptance:.1%} of the proposals, and their "
            f"weights' effective sample size is {effective:.1f} of {len(logs)}. Use method='nuts' for exact samples",
            job.team.comm,
        )
    info = {"weight": weight, "acceptance_rate": acceptance, "weights_effective_size": effective}
    return job.draws("metropolis", job.select(proposals, held), stats=stats, info=info, failed=failed)


def log_weight(kind: str, point: Any, target: Array) -> float:
    """½ log det H_gn − log |det H| − ½ kᵀS⁻¹k with k = r − Gζ, or the paper's ½ log |det H|."""
    full = None if kind == "gauss-newton" else np.linalg.slogdet(dense_hessian(point, point.residual - target))[1]
    if kind == "paper" and full is not None:
        return 0.5 * float(full)
    factor: Any = dense_hessian_at(point) if isinstance(point, FreePoint) else factorize(point)
    k = point.residual - point.push(point.coefficients)
    # kᵀS⁻¹k is the minimum over z of |k − Gz|² + |z|², which either kind of factor finds.
    nearest = factor.solve(point, np.zeros(point.problem.size), k)
    distance = nearest.z @ nearest.z + np.sum((k - nearest.image) ** 2)
    gauss_newton = factor.log_determinant()
    return float(0.5 * gauss_newton - (gauss_newton if full is None else full) - 0.5 * distance)
