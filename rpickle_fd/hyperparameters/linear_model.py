"""The super-observations as a linear function of the unknowns, about one MAP.

They are then jointly Gaussian, so fitting a prior or predicting left-out data takes a few small factorizations.
"""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Protocol, TypeAlias

import numpy as np

from rpickle_fd.inference.model_error import equation_scales
from rpickle_fd.inference.posing.builder import ProblemBuilder
from rpickle_fd.inference.reduced import ReducedLinearization
from rpickle_fd.linalg.distributed import compact_matrix
from rpickle_fd.runtime.arrays import Array
from .inducing_points import InducingPoints, InducingSensitivity
from .matern_family import MaternFamily
from .super_observations import SuperObservations

#: The residual of each outlier, by its row among the observations.
OutlierResiduals: TypeAlias = Mapping[int, float]
#: The number of covariance matrices with log scales that are cached.
CACHE_SIZE = 10


class HasCovariance(Protocol):
    """The part of a :class:`VarianceComponent` that the linear model uses."""

    def covariance(self, linear_model: "LinearGaussianModel", log_scales: Array, anchor: Array) -> Array:
        """Return the covariance of the super-observations for a variance of 1, or its diagonal."""


class LinearGaussianModel:
    """The problem that the ``builder`` made last, linearized at ``point``. Collective over the mesh.

    The super-observations are taken as their value at the point, plus Sᵀ times the change of the latent Gaussian field.
    ``correlated_noise`` is their covariance from the correlated noise that the user stated, and ``fields`` has the
    priors that are open. The problem gives only the point and the scales. Here the priors are unconditioned, and all
    observations count, also those on which the problem's prior is conditioned.

    Attributes:
        may_widen: whether a fit may raise the variance of a prior that the user stated.
        sensitivities: S for each part of the unknowns, with a row for each node and a column for each
            super-observation.
        residuals, noise: each observed value less its prediction at the point, and its stated noise. Other noise than
            Gaussian has its :func:`gaussian_approximation`.
        stated_covariances: the covariance of the super-observations from what the user stated of each part's prior.
        typical: for each group of observations, its prior variance, or its mean squared anomaly if that is more.
    """

    def __init__(
        self,
        builder: ProblemBuilder,
        superobs: SuperObservations,
        correlated_noise: Array,
        fields: Mapping[int, MaternFamily],
        point: ReducedLinearization,
        outliers: OutlierResiduals,
        may_widen: bool,
    ) -> None:
        self.may_widen = may_widen
        self.inputs = inputs = builder.inputs
        self.data = data = inputs.data
        self.superobs = superobs
        self.scales = builder.scales
        self._fields = fields
        self.point = point
        self._latent = point.latent
        self._slopes = data.operator.jacobian(point.y, point.u)
        shape = len(point.y), len(superobs)
        sync_keys = point.coefficients, point.residual
        self._sensitivity = compact_matrix(self._parameter_gradients, shape, point.block, inputs.model.comm, *sync_keys)
        self.sensitivities = [self._sensitivity.take_rows(spec.part.place) for spec in inputs.prior_specs]
        self.residuals, self.noise = gaussian_approximation(point, self.scales.noise)
        self._of_source = np.zeros(len(data))
        if point.source is not None:  # What the point's model error explains is left to be explained anew.
            unmoved = np.zeros_like(point.y)
            of_source = point.solution.jvp(unmoved, point.source, self._slopes.entries)
            self._of_source = self._slopes.jvp(unmoved, of_source)
        self.stated_covariances = [self._stated_covariance(index, builder) for index in range(len(inputs.prior_specs))]
        known_noise = self.noise.copy()
        for _, rows in data.sampled_scales:
            known_noise[rows] = 0.0
        noise = np.diag(superobs.variances(known_noise**2)) + correlated_noise
        self._fixed = noise + sum(self.stated_covariances)
        if inputs.settings.residual_variance:
            self._fixed += inputs.settings.residual_variance * self.model_error
        counted = ~np.isin(superobs.single, list(outliers))
        squares = np.bincount(superobs.group, counted * self.anomaly(outliers) ** 2)
        mean_squares = squares / np.bincount(superobs.group, counted)
        self.typical = np.maximum(data.group_means(self.scales.prior_predictive_std**2), mean_squares)
        self._restricted: dict[InducingPoints, InducingSensitivity] = {}
        self._without_scales: dict[HasCovariance, Array] = {}
        self._with_scales: dict[tuple[HasCovariance, bytes, bytes], Array] = {}

    @cached_property
    def model_error(self) -> Array:
        """The covariance of the super-observations from a model error with σ_r = 1."""
        point = self.point
        equation = point.problem.equation
        units = self.scales.state_prior_std if self.inputs.settings.scale_residual else None
        scales = equation_scales(equation, point.y, point.u, units)
        source_gradient = partial(point.solution.source_gradient, entries=self._slopes.entries)

        def half(rows: slice) -> Array:
            _, on_u = self._slopes.vjp(self.superobs.weights[rows].T.toarray())
            return scales[:, None] * _unless_zero(source_gradient, on_u, len(point.u))[equation.free]

        shape = len(scales), len(self.superobs)
        return compact_matrix(half, shape, point.block, self.inputs.model.comm, point.residual).gram()

    def restricted(self, index: int, inducing_points: InducingPoints) -> InducingSensitivity:
        """Return the sensitivity by the ``inducing_points`` of part ``index`` of the unknowns. It is cached."""
        if inducing_points not in self._restricted:
            self._restricted[inducing_points] = inducing_points.restricted(self.sensitivities[index])
        return self._restricted[inducing_points]

    def anomaly(self, outliers: OutlierResiduals) -> Array:
        """Return the super-observations less what the priors' means predict, with no model error.

        Within an average, each of the ``outliers`` counts with its prediction at the point.
        """
        mean = np.empty(self.inputs.model.unknowns.size)
        for index, spec in enumerate(self.inputs.prior_specs):
            mean[spec.part.place] = (spec.field or self._fields[index]).mean
        residuals = self.residuals.copy()
        residuals[np.setdiff1d(list(outliers), self.superobs.single).astype(int)] = 0.0
        to_mean = self._sensitivity.transposed_times(mean - self._latent)
        return self.superobs.weights @ (residuals + self._of_source) - to_mean

    def fixed_covariance(self, outliers: OutlierResiduals) -> Array:
        """Return the covariance from all that is not fitted. An unaveraged outlier has its residual as its noise."""
        return self._fixed + np.diag([outliers.get(row, 0.0) ** 2 for row in self.superobs.single.tolist()])

    def covariance(self, component: HasCovariance, log_scales: Array, anchor: Array) -> Array:
        """Return :meth:`VarianceComponent.covariance`, from a cache if it is there."""
        if not len(log_scales):
            if component not in self._without_scales:
                self._without_scales[component] = component.covariance(self, log_scales, anchor)
            return self._without_scales[component]
        key = component, log_scales.tobytes(), anchor.tobytes()
        known = self._with_scales.pop(key, None)
        self._with_scales[key] = component.covariance(self, log_scales, anchor) if known is None else known
        if len(self._with_scales) > CACHE_SIZE:
            del self._with_scales[next(iter(self._with_scales))]
        return self._with_scales[key]

    def _parameter_gradients(self, rows: slice) -> Array:
        """Return the gradients by the latent field of these ``rows`` of the super-observations, as columns."""
        point, entries = self.point, self._slopes.entries
        on_y, on_u = self._slopes.vjp(self.superobs.weights[rows].T.toarray())
        through_state = _unless_zero(lambda weights: point.state_vjp(weights, entries)[0], on_u, len(point.y))
        _, slopes, _ = point.problem.prior.transform(self._latent)
        return slopes[:, None] * (through_state if on_y is None else on_y + through_state)

    def _stated_covariance(self, index: int, builder: ProblemBuilder) -> Array:
        """Return the covariance from the user's prior of part ``index``, or from the uncertain levels of its mean."""
        given = self.inputs.prior_specs[index].field
        if given is not None:
            return builder.unconditioned(index, given).projected_covariance(self.sensitivities[index])
        half = self.sensitivities[index].transposed_times(self._fields[index].levels)
        return half @ half.T


def gaussian_approximation(point: ReducedLinearization, stated: Array) -> tuple[Array, Array]:
    """Return the errors of all observations at ``point``, and their ``stated`` noise, as if that were Gaussian."""
    likelihood = point.problem.likelihood
    rows, values = likelihood.rows, likelihood.data.column("values")
    predicted = likelihood.data.operator(point.y, point.u)
    errors, noise = values - predicted, stated.copy()
    errors[rows], std = likelihood.noise.gaussian_approximation(predicted[rows], values[rows])
    noise[rows] *= std / likelihood.noise.std
    return errors, noise


def _unless_zero(adjoint: Callable[[Array], Array], on_u: Array, height: int) -> Array:
    """Return the ``adjoint`` of each column of ``on_u``, with ``height`` rows. A column of zeros needs no solve."""
    needed = on_u.any(axis=0)
    if needed.all():
        return adjoint(on_u)
    result = np.zeros((height, on_u.shape[1]))
    if needed.any():
        result[:, needed] = adjoint(on_u[:, needed])
    return result
