"""A Matérn prior fitted to measurements of the parameter by marginal likelihood, as in the paper."""

from typing import Any

import numpy as np
import scipy.linalg as la
from scipy.optimize import minimize

from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.inference.hyperparameters import Hyperparameters, MaternHyperparameters
from rpickle_fd.inference.posing.builder import ProblemBuilder
from rpickle_fd.inference.posing.prior_specs import PriorSpec
from rpickle_fd.observations.fitted_noise import FittedNoise
from rpickle_fd.observations.located import Data, LocatedObservations
from rpickle_fd.observations.locating import locate
from rpickle_fd.priors.fields import JITTER
from rpickle_fd.priors.kernels import Matern, kernel_on_space
from rpickle_fd.priors.normal import read_mean
from rpickle_fd.priors.prior import GaussianPrior
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError

#: The fewest distinct measurements to which a variance or a length is fitted.
FEWEST = 3
#: The bounds of the log variance over the data's, and of the log length over the domain's diameter.
BOUNDS = [(-9, 9), (-8, 3)]
#: The search starts from the best of these log lengths.
FIRST_LENGTHS = np.linspace(-6.0, 1.0, 15)


def fit_prior(
    space: Space,
    data: Data,
    *,
    smoothness: float = 2.5,
    mean: Any = None,
    variance: float | None = None,
    length: Any = None,
) -> GaussianPrior:
    """Fit a Matérn prior to direct measurements of a field by marginal likelihood, as in the paper.

    Args:
        space: the field's space, such as ``model.parameter_space``.
        data: :class:`Observations` of the field, or a list of them.
        smoothness: the smoothness of the :class:`Matern` kernel.
        mean: the prior's mean, by default the average of the data.
        variance, length: the hyperparameters of the kernel. Each is fitted unless it is given.

    Returns:
        The :class:`GaussianPrior`, not yet conditioned on the data.

    Raises:
        InputError: if the data are too few for what is left open, or all the same.

    Example:
        >>> prior = rp.fit_prior(model.parameter_space, y_data, smoothness=2.5, mean=7.0)
    """
    measured = locate(space, data).merge_replicates()
    kernel_given = variance is not None and length is not None
    if (not kernel_given and len(measured) < FEWEST) or (mean is None and not len(measured)):
        raise InputError(
            f"{len(measured)} distinct measurement(s) of the parameter cannot fix a prior by marginal likelihood: "
            "give mean, variance and length, or use the automatic settings"
        )
    mean = float(measured.values.mean()) if mean is None else mean
    if variance is not None and length is not None:
        return GaussianPrior(Matern(smoothness, variance, length), mean)
    given = read_mean(mean, space)
    anomaly = measured.values - measured.operator @ given.values
    of_levels = measured.operator @ given.mean_factor
    others = measured.covariance() + of_levels @ of_levels.T
    spread = float(np.mean(anomaly**2))
    if variance is None and np.ptp(anomaly) <= 1e-12 * np.abs(measured.values).max():
        raise InputError("the measurements of the parameter are all the same: give variance and length")
    used = np.unique(measured.operator.indices)
    reading = measured.operator[:, used]
    extent = space.embedding.diameter

    def kernel(logs: Array) -> Matern:
        fitted_length = extent * float(np.exp(logs[1])) if length is None else length
        return Matern(smoothness, variance or spread * float(np.exp(logs[0])), fitted_length)

    def neg_log_evidence(logs: Array) -> float:
        matern = kernel(logs)
        on_points, points = kernel_on_space(matern, space)
        covariance = reading @ (reading @ on_points(points[used], points[used])).T
        factor = la.cholesky(covariance + (others + JITTER * matern.variance * np.eye(len(others))), lower=True)
        whitened = la.solve_triangular(factor, anomaly, lower=True)
        return 0.5 * np.sum(whitened**2) + np.log(np.diag(factor)).sum()

    start = min((np.array([0.0, log]) for log in FIRST_LENGTHS), key=neg_log_evidence)
    options = {"ftol": 1e-13, "gtol": 1e-7}
    best = minimize(neg_log_evidence, start, method="L-BFGS-B", jac="3-point", bounds=BOUNDS, options=options)
    return GaussianPrior(kernel(best.x), mean)


def fit_to_parameter_data(builder: ProblemBuilder) -> Hyperparameters:
    """Estimate the hyperparameters as the paper does: each open prior from its own observations, and no noise."""
    inputs = builder.inputs

    def fitted(spec: PriorSpec, direct: LocatedObservations) -> MaternHyperparameters:
        data = inputs.parameter_data if inputs.model.unknowns.one_field else direct
        given = {name: getattr(spec, name) for name in ("mean", "variance", "length")}
        prior = fit_prior(spec.part.space, data, smoothness=spec.smoothness or 2.5, **given)
        return MaternHyperparameters(**vars(prior.kernel), mean=prior.mean if spec.mean is None else None)

    pairs = zip(inputs.prior_specs, builder.direct, strict=True)
    priors = [fitted(spec, direct) if spec.field is None else None for spec, direct in pairs]
    return Hyperparameters(priors, inputs.settings.residual_variance or 0.0, FittedNoise.none(inputs.data))
