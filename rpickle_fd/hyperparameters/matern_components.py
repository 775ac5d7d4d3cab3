"""The Matérn priors that one field may have, as far as the user left them open."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import scipy.linalg as la

from rpickle_fd.inference.hyperparameters import Hyperparameters, MaternHyperparameters
from rpickle_fd.inference.posing.prior_specs import PriorSpec
from rpickle_fd.observations.located import LocatedObservations
from rpickle_fd.priors.factors import FactorBuilder
from rpickle_fd.priors.fields import KernelField
from rpickle_fd.priors.kernels import Matern
from rpickle_fd.priors.normal import read_mean
from rpickle_fd.runtime.arrays import Array
from .anisotropy import Anisotropy
from .components import PENALTY, VarianceComponent, VarianceRange
from .inducing_points import InducingPoints

if TYPE_CHECKING:
    from .linear_model import LinearGaussianModel

#: Kernels are evaluated whole on up to this many nodes, and through a sparse root on more.
DENSE_NODES = 1000
#: The first is also that of variation on the scale of the mesh.
SMOOTHNESSES = (0.5, 1.5, 2.5)
#: The price of the next smoother prior. It adds no number, but its intervals are the less cautious.
SMOOTHNESS_PENALTY = 1.0
#: The correlation length of variation on the scale of the mesh, as a share of the nodes' spacing.
MICROSCALE_LENGTH = 0.2
#: Its variance does nothing below this share of the field's.
NEGLIGIBLE_MICROSCALE = 1e-8
#: The shortest length, the middle of its prior and the longest, as shares of the domain's diameter.
SHORTEST, TYPICAL_LENGTH, LONGEST = 0.01, 0.15, 1.5
#: The variance is within these multiples of the typical one.
LOWEST, HIGHEST = 1e-3, 1e4
#: Stretches that differ by less than this share the neighbours of their sparse roots.
SAME_NEIGHBOURS = 0.4


class MaternFamily:
    """A field whose prior is being chosen. It is part number ``index`` of the unknowns.

    Attributes:
        direct: the field's own measurements that have their weight, less the mean that was given.
        level: their average, where no mean was given.
        mean: the mean that was given, or else that level.
        levels: a column for each level of the given mean that is uncertain.
        typical: the variance on which the search is centred.
    """

    def __init__(self, index: int, spec: PriorSpec, data: LocatedObservations, factors: FactorBuilder) -> None:
        self.index = index
        self.spec = spec
        self._data = data
        self._factors = factors
        self._space = space = spec.part.space
        self.diameter = space.embedding.diameter
        self.anisotropy = Anisotropy.candidates(space)
        nodes_a_side = space.size ** (1 / space.dimension)
        self.fine_length = MICROSCALE_LENGTH * self.diameter / nodes_a_side
        given = read_mean(0.0 if spec.mean is None else spec.mean, space)
        self._given = given.values
        self.levels = given.levels
        self._inducing_points: dict[float, InducingPoints | None] = {}

    def centre_on(self, kept: Array) -> None:
        """On those of its own measurements that are ``kept``."""
        operator = self._data.operator[kept]
        self.direct = self._data.values[kept] - operator @ self._given
        self.level = float(self.direct.mean()) if self.spec.mean is None else None
        self.mean = self._given + (self.level or 0.0)
        unknown = np.ones((len(self.direct), 1)) if self.spec.mean is None else operator @ self.levels
        self.typical = self.spec.variance or _residual_variance(self.direct, unknown)

    def simplest(self) -> tuple["MaternVariance", Array]:
        """The roughest isotropic prior, with its typical variance and length."""
        component = MaternVariance(self, self.spec.smoothness or SMOOTHNESSES[0])
        return component, np.append(self.typical, np.zeros(len(component.log_scale_bounds)))

    def projected_covariance(
        self, linear_model: "LinearGaussianModel", kernel: Matern, like: Matern | None = None
    ) -> Array:
        """SᵀC S for the covariance C of ``kernel``, and the derivative S of the summary."""
        sensitivity = linear_model.sensitivity(self.index)
        field = KernelField.of(self._space, self.mean, kernel)
        if self._space.size <= DENSE_NODES:
            whole = sensitivity.columns()
            return whole.T @ field.covariance(slice(None), slice(None)) @ whole
        return self._factors.sparse(field, like=like).seen_through(sensitivity)

    def approximate_covariance(self, linear_model: "LinearGaussianModel", kernel: Matern, like: Matern) -> Array:
        """The same for a length that is being chosen, from no more nodes than the shortest needs."""
        # A field that has slopes needs kriging that keeps them, and one that has none would be made rougher by it.
        smoothness = min(kernel.smoothness, SMOOTHNESSES[1])
        if smoothness not in self._inducing_points and self.spec.length is None:
            typical = Matern(smoothness, 1.0, TYPICAL_LENGTH * self.diameter)
            self._inducing_points[smoothness] = InducingPoints.of(self._space, self._factors, typical)
        inducing_points = self._inducing_points.get(smoothness)
        return (
            self.projected_covariance(linear_model, kernel, like)
            if inducing_points is None
            else inducing_points.projected_covariance(
                linear_model.restricted(self.index, inducing_points), kernel, like
            )
        )


@dataclass(frozen=True)
class MaternVariance(VarianceComponent):
    """A field's Matérn prior. Its shape is the length, unless that was given, and then any stretch.

    A mean that was left open has the same variance again.
    """

    field: MaternFamily
    smoothness: float
    anisotropy: Anisotropy | None = None

    optional = False

    @property
    def penalty(self) -> float:
        smoother = 0 if self.field.spec.smoothness else SMOOTHNESSES.index(self.smoothness)
        return SMOOTHNESS_PENALTY * smoother + PENALTY * len(self.anisotropy or ())

    @property
    def log_scale_bounds(self) -> list[tuple[float, float]]:
        if self.field.spec.length is not None:
            return []
        length = np.log(SHORTEST / TYPICAL_LENGTH), np.log(LONGEST / TYPICAL_LENGTH)
        return [length, *(self.anisotropy.bounds if self.anisotropy else [])]

    def variance_range(self, linear_model: "LinearGaussianModel") -> VarianceRange:
        typical = self.field.typical
        if self.field.spec.variance is not None:
            return VarianceRange(typical, typical, typical)
        return VarianceRange(typical, LOWEST * typical, HIGHEST * typical)

    def covariance(self, linear_model: "LinearGaussianModel", log_scales: Array, anchor: Array) -> Array:
        like = self._kernel(SAME_NEIGHBOURS * np.round(anchor / SAME_NEIGHBOURS))
        covariance = self.field.approximate_covariance(linear_model, self._kernel(log_scales), like)
        if self.field.level is not None:
            to_mean = linear_model.sensitivity(self.field.index).sums
            covariance += np.outer(to_mean, to_mean)
        return covariance

    def added_to(self, hyperparameters: Hyperparameters, variance: float, log_scales: Array) -> Hyperparameters:
        # A sparse root's neighbours depend on the stretch, and should not depend on its rounding errors.
        kernel = self._kernel(np.append(log_scales[:1], np.round(log_scales[1:], 2)))
        prior = MaternHyperparameters(
            mean=self.field.level,
            mean_variance=0.0 if self.field.level is None else variance,
            smoothness=self.smoothness,
            variance=variance,
            fine_variance=0.0,
            fine_length=self.field.fine_length,
            length=np.asarray(kernel.length, dtype=float).tolist(),
            axes=None if kernel.axes is None else np.array(kernel.axes).tolist(),
        )
        return hyperparameters.with_prior(self.field.index, prior)

    def refinements(self, values: Array) -> list[tuple["MaternVariance", Array]]:
        """What may take its place: the next smoother prior and the stretched ones, each with where its fit starts."""
        spec = self.field.spec
        found = []
        if spec.smoothness is None and self.smoothness != SMOOTHNESSES[-1]:
            smoother = SMOOTHNESSES[SMOOTHNESSES.index(self.smoothness) + 1]
            found.append((replace(self, smoothness=smoother), values))
        for anisotropy in self.field.anisotropy if spec.length is None and self.anisotropy is None else ():
            found.append((replace(self, anisotropy=anisotropy), np.append(values, np.zeros(len(anisotropy)))))
        return found

    def _kernel(self, log_scales: Array) -> Matern:
        field = self.field
        if field.spec.length is not None:
            return Matern(self.smoothness, 1.0, field.spec.length)
        length = TYPICAL_LENGTH * field.diameter * float(np.exp(log_scales[0]))
        if self.anisotropy is None:
            return Matern(self.smoothness, 1.0, length)
        factors, axes = self.anisotropy.principal_axes(log_scales[1:])
        return Matern(self.smoothness, 1.0, (length * factors).tolist(), axes)


@dataclass(frozen=True)
class MicroscaleVariance(VarianceComponent):
    """Variation of a field on the scale of the mesh."""

    field: MaternFamily

    def variance_range(self, linear_model: "LinearGaussianModel") -> VarianceRange:
        return VarianceRange.for_optional(self.field.typical, NEGLIGIBLE_MICROSCALE * self.field.typical)

    def covariance(self, linear_model: "LinearGaussianModel", log_scales: Array, anchor: Array) -> Array:
        return self.field.projected_covariance(linear_model, Matern(SMOOTHNESSES[0], 1.0, self.field.fine_length))

    def added_to(self, hyperparameters: Hyperparameters, variance: float, log_scales: Array) -> Hyperparameters:
        prior = hyperparameters.priors[self.field.index]
        assert prior is not None
        return hyperparameters.with_prior(self.field.index, replace(prior, fine_variance=variance))


def _residual_variance(values: Array, unknown: Array) -> float:
    """That of ``values`` about any sum of the ``unknown`` columns, or 1 if they have none."""
    basis = la.orth(unknown) if unknown.size else unknown[:, :0]
    rest = values - basis @ (basis.T @ values)
    if not rest @ rest > 1e-20 * (values @ values):
        return 1.0
    return float(rest @ rest) / max(len(values) - basis.shape[1], 1)
