"""The variance components of a field: its Matérn prior, and its microscale variation."""

from dataclasses import dataclass, replace

import numpy as np

from rpickle_fd.inference.hyperparameters import Hyperparameters, MaternHyperparameters
from rpickle_fd.priors.kernels import Matern
from rpickle_fd.runtime.arrays import Array
from .components import LOG_PRIOR_STD, PENALTY, NoiseScale, VarianceComponent, VarianceRange
from .linear_model import LinearGaussianModel
from .matern_family import COEFFICIENT_BOUNDS, LONGEST, SHORTEST, SMOOTHNESSES, TYPICAL_LENGTH, Anisotropy, MaternFamily

#: The penalty of the next smoother prior. It adds no hyperparameter, but its intervals are the less cautious.
SMOOTHNESS_PENALTY = 1.0
#: The microscale variance is negligible below this share of the field's.
NEGLIGIBLE_MICROSCALE = 1e-8
#: A field's variance stays within these multiples of the typical one.
LOWEST, HIGHEST = 1e-3, 1e4
#: Kernels whose log scales differ by less than this share the neighbours of their Vecchia factors.
SAME_NEIGHBOURS = 0.4


@dataclass(frozen=True)
class MaternVariance(VarianceComponent):
    """A field's Matérn prior. Its log scales are that of the length, unless that was given, and then any anisotropy.

    A mean that was left open is a random constant with the field's variance θ: the covariance is θ (correlation + 1).
    """

    field: MaternFamily
    smoothness: float
    anisotropy: Anisotropy | None = None

    optional = False

    @classmethod
    def simplest(cls, field: MaternFamily) -> tuple["MaternVariance", Array]:
        """Return the roughest isotropic prior of ``field``, with its typical variance and length."""
        kind = MaternWithHyperpriors if field.spec.hyperpriors else cls
        component = kind(field, field.spec.smoothness or SMOOTHNESSES[0])
        return component, np.append(field.typical, np.zeros(len(component.log_scale_bounds)))

    @property
    def penalty(self) -> float:
        smoother = 0 if self.field.spec.smoothness else SMOOTHNESSES.index(self.smoothness)
        return SMOOTHNESS_PENALTY * smoother + PENALTY * len(self.anisotropy or ())

    @property
    def log_scale_bounds(self) -> list[tuple[float, float]]:
        if self.field.spec.length is not None:
            return []
        length = np.log(SHORTEST / TYPICAL_LENGTH), np.log(LONGEST / TYPICAL_LENGTH)
        return [length, *[COEFFICIENT_BOUNDS] * len(self.anisotropy or ())]

    @property
    def stated_variance(self) -> float | None:
        return self.field.spec.variance

    def variance_range(self, linear_model: LinearGaussianModel) -> VarianceRange:
        typical = self.field.typical
        if self.stated_variance is not None:
            return super().variance_range(linear_model)
        return VarianceRange(typical, LOWEST * typical, HIGHEST * typical)

    def covariance(self, linear_model: LinearGaussianModel, log_scales: Array, anchor: Array) -> Array:
        like = self._kernel(SAME_NEIGHBOURS * np.round(anchor / SAME_NEIGHBOURS))
        kernel = self._kernel(log_scales)
        sensitivity = linear_model.sensitivities[self.field.index]
        points = self.field.inducing_points(self.smoothness)
        if points is None:
            covariance = self.field.projected_covariance(sensitivity, kernel, like)
        else:
            covariance = points.projected_covariance(linear_model.restricted(self.field.index, points), kernel, like)
        if self.field.level is not None:
            covariance += np.outer(sensitivity.column_sums, sensitivity.column_sums)
        return covariance

    def added_to(self, hyperparameters: Hyperparameters, variance: float, log_scales: Array) -> Hyperparameters:
        # The Vecchia neighbours depend on the anisotropy, and should not depend on its rounding errors.
        kernel = self._kernel(np.append(log_scales[:1], np.round(log_scales[1:], 2)))
        variance = self.stated_variance or variance
        prior = MaternHyperparameters(
            mean=self.field.level,
            mean_variance=0.0 if self.field.level is None else variance,
            smoothness=self.smoothness,
            variance=variance,
            fine_length=self.field.fine_length,
            length=np.asarray(kernel.length, dtype=float).tolist(),
            axes=None if kernel.axes is None else np.array(kernel.axes).tolist(),
        )
        return hyperparameters.with_prior(self.field.index, prior)

    def rescaled(self, values: Array, factor: float) -> Array:
        result = values.copy()
        if self.stated_variance is None:
            result[0] *= factor
        elif self.field.spec.length is None:  # On short scales, only variance / length^(2ν) counts.
            result[1] -= np.log(factor) / (2 * min(self.smoothness, SMOOTHNESSES[-1]))
        return result

    def refinements(self, values: Array) -> list[tuple["MaternVariance", Array]]:
        """Return the priors that may replace this one, whose fit gave ``values``, each with its starting values.

        They are the next smoother prior, and the anisotropic ones.
        """
        spec = self.field.spec
        found = []
        if spec.smoothness is None and self.smoothness != SMOOTHNESSES[-1]:
            smoother = SMOOTHNESSES[SMOOTHNESSES.index(self.smoothness) + 1]
            found.append((replace(self, smoothness=smoother), values))
        for anisotropy in self.field.anisotropy if spec.length is None and self.anisotropy is None else ():
            length = values[1] - np.linalg.slogdet(anisotropy.origin)[1] / len(anisotropy.origin)  # The same volume.
            found.append((replace(self, anisotropy=anisotropy), np.r_[values[0], length, np.zeros(len(anisotropy))]))
        return found

    def _kernel(self, log_scales: Array) -> Matern:
        """Return the kernel of variance 1 for these ``log_scales``."""
        field = self.field
        if field.spec.length is not None:
            return Matern(self.smoothness, 1.0, field.spec.length)
        length = TYPICAL_LENGTH * field.diameter * float(np.exp(log_scales[0]))
        if self.anisotropy is None:
            return Matern(self.smoothness, 1.0, length)
        factors, axes = self.anisotropy.principal_axes(log_scales[1:])
        return Matern(self.smoothness, 1.0, (length * factors).tolist(), axes)


class MaternWithHyperpriors(MaternVariance):
    """A Matérn prior whose variance or length has a distribution. Its log scales are their normal scores, stretched."""

    @property
    def log_scale_bounds(self) -> list[tuple[float, float]]:
        return NoiseScale.log_scale_bounds * len(self.field.spec.hyperpriors)

    def covariance(self, linear_model: LinearGaussianModel, log_scales: Array, anchor: Array) -> Array:
        prior = self._prior(log_scales)
        kernel = Matern(self.smoothness, prior.variance / self.field.typical, prior.length, prior.axes)
        return self.field.projected_covariance(linear_model.sensitivities[self.field.index], kernel)

    def added_to(self, hyperparameters: Hyperparameters, variance: float, log_scales: Array) -> Hyperparameters:
        return hyperparameters.with_prior(self.field.index, self._prior(log_scales))

    def _prior(self, log_scales: Array) -> MaternHyperparameters:
        """Return the prior for these ``log_scales``."""
        spec = self.field.spec
        medians = MaternHyperparameters(self.smoothness, self.field.typical, np.array(spec.length).tolist(), spec.axes)
        scores = dict(zip(spec.hyperpriors, (log_scales / LOG_PRIOR_STD).tolist(), strict=True))
        return medians.with_scores(scores, spec.hyperpriors)


@dataclass(frozen=True)
class MicroscaleVariance(VarianceComponent):
    """Variation of a field on the scale of the mesh: a nugget."""

    field: MaternFamily

    def variance_range(self, linear_model: LinearGaussianModel) -> VarianceRange:
        return VarianceRange.for_optional(self.field.typical, NEGLIGIBLE_MICROSCALE * self.field.typical)

    def covariance(self, linear_model: LinearGaussianModel, log_scales: Array, anchor: Array) -> Array:
        kernel = Matern(SMOOTHNESSES[0], 1.0, self.field.fine_length)
        return self.field.projected_covariance(linear_model.sensitivities[self.field.index], kernel)

    def rescaled(self, values: Array, factor: float) -> Array:
        return factor * values

    def added_to(self, hyperparameters: Hyperparameters, variance: float, log_scales: Array) -> Hyperparameters:
        prior = hyperparameters.priors[self.field.index]
        assert prior is not None
        return hyperparameters.with_prior(self.field.index, replace(prior, fine_variance=variance))
