"""The measurements as they look from one MAP: jointly Gaussian, with a covariance that is a sum of terms."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from rpickle_fd.inference.posing.builder import ProblemBuilder
from rpickle_fd.inference.posing.inputs import InversionInputs
from rpickle_fd.inference.reduced import ReducedLinearization
from rpickle_fd.linalg.distributed import RowDistributedMatrix
from rpickle_fd.runtime.arrays import Array
from .components import VarianceComponent
from .inducing_points import InducingPoints, InducingSensitivity
from .matern_components import MaternFamily
from .sensitivity import Sensitivity
from .super_observations import SuperObservations

#: The measurements that are set aside, each with how far it is off.
OutlierResiduals: TypeAlias = Mapping[int, float]
#: So many covariances of terms with a shape are kept for another use.
CACHE_SIZE = 10


class LinearGaussianModel:
    """The problem that the ``builder`` made last, linearized at ``point``. Collective over the mesh.

    ``correlated_noise`` is the summary's covariance from errors that were given as shared.

    Attributes:
        typical: for each group, the variance that the prior gives it, or what it is off by if that is more.
        of_parts: the summary's covariance from what was given of each part of the unknowns.
    """

    def __init__(
        self,
        inputs: InversionInputs,
        builder: ProblemBuilder,
        superobs: SuperObservations,
        correlated_noise: Array,
        fields: Mapping[int, MaternFamily],
        point: ReducedLinearization,
        outliers: OutlierResiduals,
    ) -> None:
        self.inputs = inputs
        self.data = inputs.data
        self.superobs = superobs
        self.scales = builder.scales
        self._fields = fields
        units = self.scales.units if inputs.settings.scale_residual else None
        self.linear = Sensitivity(self.data, superobs, point, units)
        self._sensitivities = [self.linear.sensitivity.part(spec.part.place) for spec in inputs.prior_specs]
        self.stated_covariances = [self._stated_covariance(index, builder) for index in range(len(inputs.prior_specs))]
        self._fixed = (
            np.diag(superobs.variances(self.scales.noise**2)) + correlated_noise + sum(self.stated_covariances)
        )
        if inputs.settings.residual_variance:
            self._fixed += inputs.settings.residual_variance * self.linear.model_error
        counted = ~np.isin(superobs.single, list(outliers))
        squares = np.bincount(superobs.group, counted * self.anomaly(outliers) ** 2) / np.bincount(
            superobs.group, counted
        )
        self.typical = np.maximum(self.data.group_means(self.scales.spread**2), squares)
        self._restricted: dict[InducingPoints, InducingSensitivity] = {}
        self._plain: dict[VarianceComponent, Array] = {}
        self._shaped: dict[tuple[VarianceComponent, bytes, bytes], Array] = {}

    def sensitivity(self, index: int) -> RowDistributedMatrix:
        """The derivative of the summary, with a row for each node of one part of the unknowns."""
        return self._sensitivities[index]

    def restricted(self, index: int, inducing_points: InducingPoints) -> InducingSensitivity:
        """Its derivative by the nodes of that part's ``inducing_points``."""
        if inducing_points not in self._restricted:
            self._restricted[inducing_points] = inducing_points.restricted(self.sensitivity(index))
        return self._restricted[inducing_points]

    def anomaly(self, outliers: OutlierResiduals) -> Array:
        """The summary less what the priors' means predict. In an average, a value that is aside reads as the MAP."""
        mean = np.empty(self.inputs.model.unknowns.size)
        for index, spec in enumerate(self.inputs.prior_specs):
            mean[spec.part.place] = (spec.field or self._fields[index]).mean
        return self.linear.anomaly(mean, replaced=np.setdiff1d(list(outliers), self.superobs.single).astype(int))

    def fixed_covariance(self, outliers: OutlierResiduals) -> Array:
        """The summary's covariance from all that is not fitted. A single value that is aside has its miss as noise."""
        return self._fixed + np.diag([outliers.get(row, 0.0) ** 2 for row in self.superobs.single.tolist()])

    def covariance(self, component: VarianceComponent, log_scales: Array, anchor: Array) -> Array:
        """:meth:`VarianceComponent.covariance`, which is made once."""
        if not len(log_scales):
            if component not in self._plain:
                self._plain[component] = component.covariance(self, log_scales, anchor)
            return self._plain[component]
        key = component, log_scales.tobytes(), anchor.tobytes()
        known = self._shaped.pop(key, None)
        self._shaped[key] = component.covariance(self, log_scales, anchor) if known is None else known
        if len(self._shaped) > CACHE_SIZE:
            del self._shaped[next(iter(self._shaped))]
        return self._shaped[key]

    def _stated_covariance(self, index: int, builder: ProblemBuilder) -> Array:
        sensitivity = self.sensitivity(index)
        given = self.inputs.prior_specs[index].field
        if given is not None:
            return builder.unconditioned(index, given).seen_through(sensitivity)
        half = sensitivity.transposed_times(self._fields[index].levels)
        return half @ half.T
