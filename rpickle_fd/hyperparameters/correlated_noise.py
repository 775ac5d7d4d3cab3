"""Correlated noise in the super-observations: that which the user stated, and the components that may be fitted."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import scipy.sparse as sp

from rpickle_fd.inference.hyperparameters import Hyperparameters
from rpickle_fd.linalg.distributed import RowDistributedMatrix
from rpickle_fd.linalg.vecchia.ordering import Ordering
from rpickle_fd.linalg.vecchia.regressions import tabulated_covariances
from rpickle_fd.observations.covariance import NoiseBlock, NoiseCovariance, has_correlated_noise
from rpickle_fd.observations.fitted_noise import CorrelatedNoise, split_into_series
from rpickle_fd.observations.observation_set import ObservationSet
from rpickle_fd.priors.kernels import Matern, as_sum_kernel
from rpickle_fd.priors.vecchia import VecchiaFactor, factor_from_covariances, stationary_factor
from rpickle_fd.runtime.arrays import Array, blocks
from .components import PENALTY, ExtraNoise, VarianceComponent, VarianceRange
from .linear_model import LinearGaussianModel

#: A kernel is evaluated densely at up to this many points. At more it has a Vecchia factor with this many neighbours.
DENSE_POINTS, NEIGHBOURS = 2000, 24
#: The shortest length, the middle of its hyperprior and the longest, as shares of the extent of the observations.
SHORTEST, TYPICAL_LENGTH, LONGEST = 0.002, 0.05, 1.5
#: The smoothness of the Matérn kernel of fitted noise.
SMOOTHNESS = 1.5
#: The fewest observations in a series that can show a correlation of their noise.
SHORTEST_SERIES = 10
#: The least share of the stated noise's variance that may remain independent.
LEAST_INDEPENDENT = 1e-4


def projected_noise_covariance(weights: sp.csr_matrix, noise_blocks: list[NoiseBlock]) -> Array:
    """Return W C Wᵀ, for the ``weights`` W and the covariance C of the correlated ``noise_blocks``."""
    total = np.zeros((weights.shape[0],) * 2)
    by_column = weights.tocsc()
    for rows, noise in noise_blocks:
        block_weights = by_column[:, rows]
        touched = np.unique(block_weights.indices)
        total[np.ix_(touched, touched)] += _projected_block(block_weights.tocsr()[touched], noise)
    return total


def _projected_block(weights: sp.csr_matrix, noise: NoiseCovariance) -> Array:
    """Return W C Wᵀ for one block of correlated ``noise``. Observations at one place are joined first."""
    places, site = np.unique(noise.locations, return_inverse=True, axis=0)
    noise = replace(noise, locations=places)
    weights = weights @ sp.csr_matrix((np.ones(site.size), (np.arange(site.size), site.ravel())))
    if len(places) <= DENSE_POINTS or not callable(noise.covariance):
        half = np.hstack([weights @ noise.between(slice(None), some) for some in blocks(len(places), 500)])
        return weights @ half.T
    return _vecchia_factor(noise).projected_covariance(RowDistributedMatrix.of(weights.T))


def _vecchia_factor(noise: NoiseCovariance) -> VecchiaFactor:
    """Return a sparse factor of the covariance of the ``noise``."""
    ordering = Ordering(noise.locations, np.empty(0, dtype=int))
    mean = np.zeros(len(noise.locations))
    kernel = as_sum_kernel(noise.covariance)
    if kernel is not None:
        return stationary_factor(kernel, kernel.matern.rotate_to_axes(noise.locations), ordering, NEIGHBOURS, mean)
    covariances = tabulated_covariances(noise.between, ordering.spatial_index)
    return factor_from_covariances(covariances, ordering.graph(NEIGHBOURS), mean)


@dataclass(frozen=True)
class CorrelatedNoiseVariance(VarianceComponent):
    """The variance of a :class:`CorrelatedNoise`. Its one log scale is that of the correlation length.

    Attributes:
        group, component: the group of observations, and the component of the state that they measure.
        in_time: whether the noise is correlated in time at each point, and not in space at each time.
        extent: the diameter of the largest series of those observations.
    """

    group: int
    component: int
    in_time: bool
    extent: float

    penalty = 2 * PENALTY
    is_drawn = False

    @classmethod
    def candidates(cls, data: ObservationSet) -> list["CorrelatedNoiseVariance"]:
        """Return the components to try. In the parameter's data, one could not be told from the field."""
        kinds = np.unique(np.column_stack([data.group, data.column("component")])[data.is_state], axis=0)
        found = []
        for (group, component), in_time in product(kinds.tolist(), (False, True)):
            members = data.component_mask(group, component)
            series = split_into_series(data, members, in_time)
            long_series = [places for _, places in series if len(places) >= SHORTEST_SERIES]
            extent = max((float(np.linalg.norm(np.ptp(places, axis=0))) for places in long_series), default=0.0)
            is_stated = has_correlated_noise(data.column("noise_covariance")) | ~data.column("is_gaussian")
            if extent and data.groups[group].may_have_extra_noise and not is_stated[members].any():
                found.append(cls(group, component, in_time, extent))
        return found

    @property
    def independent_fraction(self) -> "IndependentFraction":
        """The component that lowers the stated noise of the same observations."""
        return IndependentFraction(self.group, self.component)

    @property
    def log_scale_bounds(self) -> list[tuple[float, float]]:
        """The bounds of the logarithm of the correlation length over the typical one."""
        return [(np.log(SHORTEST / TYPICAL_LENGTH), np.log(LONGEST / TYPICAL_LENGTH))]

    def variance_range(self, linear_model: LinearGaussianModel) -> VarianceRange:
        return ExtraNoise(self.group).variance_range(linear_model)

    def covariance(self, linear_model: LinearGaussianModel, log_scales: Array, anchor: Array) -> Array:
        noise_blocks = self._noise(1.0, log_scales).noise_blocks(linear_model.data)
        return projected_noise_covariance(linear_model.superobs.weights, noise_blocks)

    def added_to(self, hyperparameters: Hyperparameters, variance: float, log_scales: Array) -> Hyperparameters:
        correlated = [*hyperparameters.noise.correlated, self._noise(variance, log_scales)]
        return replace(hyperparameters, noise=replace(hyperparameters.noise, correlated=correlated))

    def _noise(self, variance: float, log_scales: Array) -> CorrelatedNoise:
        """Return the noise model for these hyperparameters."""
        length = TYPICAL_LENGTH * self.extent * float(np.exp(log_scales[0]))
        return CorrelatedNoise(self.group, self.component, self.in_time, Matern(SMOOTHNESS, variance, length))


@dataclass(frozen=True)
class IndependentFraction(VarianceComponent):
    """The share of a stated noise's variance that is independent. A stated noise often includes the correlated part."""

    group: int
    component: int

    optional = is_drawn = False
    baseline = 1.0

    def variance_range(self, linear_model: LinearGaussianModel) -> VarianceRange:
        return VarianceRange(1.0, LEAST_INDEPENDENT, 1.0)

    def initial_values(self, linear_model: LinearGaussianModel) -> Array:
        return np.ones(1)

    def covariance(self, linear_model: LinearGaussianModel, log_scales: Array, anchor: Array) -> Array:
        is_member = linear_model.data.component_mask(self.group, self.component)
        return linear_model.superobs.variances(is_member * linear_model.scales.noise**2)

    def added_to(self, hyperparameters: Hyperparameters, variance: float, log_scales: Array) -> Hyperparameters:
        correlated = [
            replace(each, independent_fraction=variance)
            if IndependentFraction(each.group, each.component) == self
            else each
            for each in hyperparameters.noise.correlated
        ]
        return replace(hyperparameters, noise=replace(hyperparameters.noise, correlated=correlated))
