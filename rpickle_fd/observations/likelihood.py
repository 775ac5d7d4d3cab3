"""The likelihood: an observation operator and a noise model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rpickle_fd.forward.derivatives import HessianAction
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.files.records import storable
from .fitted_noise import FittedNoise
from .noise import GaussianNoise, NoiseModel
from .non_gaussian import NonGaussianNoise
from .observation_set import ObservationSet
from .operator import ObservationJacobian, ObservationOperator


@storable("likelihood")
@dataclass(frozen=True, eq=False)
class Likelihood:
    """The density of the observations, given the arrays y of the unknowns and u of the states.

    It is exp(−½ ‖r‖²) over a constant. For Gaussian noise the residual r is standard normal at the true y and u. A
    problem from :func:`pose` has one as ``problem.likelihood``.

    Attributes:
        data: all the observations, with their stated noise.
        rows: the observations that are terms of this likelihood. The prior has been conditioned on the others.
        stated_std: the stated noise of all the observations, raised to the least that is numerically sound.
        fitted: the part of the noise that was fitted, with the outliers.
        shift: what is subtracted from r, to put simulated observations in place of the real ones.

    Example:
        >>> posterior.problem.likelihood.log_density(*posterior.arrays(0))
    """

    data: ObservationSet
    rows: Array
    stated_std: Array
    fitted: FittedNoise
    shift: Array | float = 0.0

    @cached_property
    def noise(self) -> NoiseModel:
        """The noise model of the ``rows``, with what was stated and what was fitted."""
        std = np.sqrt(self.fitted.independent_variances(self.data, self.stated_std))[self.rows]
        gaussian = GaussianNoise(std, self.fitted.added_to(self.data).noise_blocks(self.rows))
        distributions = self.data.distributions(self.rows)
        censored = self.data.column("censored")[self.rows]
        return NonGaussianNoise(gaussian, distributions, censored) if distributions else gaussian

    def with_fitted(self, fitted: FittedNoise) -> "Likelihood":
        """Return the likelihood with another ``fitted`` noise. It shares this one's observation operator."""
        result = replace(self, fitted=fitted)
        vars(result)["operator"] = self.operator
        return result

    @property
    def light_tailed(self) -> "Likelihood":
        """The likelihood with Gaussian noise in place of heavy-tailed noise. Without any, it is this one."""
        noise = self.noise
        if not isinstance(noise, NonGaussianNoise) or all(each.light_tailed is each for each, _ in noise.distributions):
            return self
        result = self.with_fitted(self.fitted)
        vars(result)["noise"] = replace(noise, distributions=[(d.light_tailed, r) for d, r in noise.distributions])
        return result

    def with_simulated_data(self, y: Array, u: Array, scores: Array) -> "Likelihood":
        """Return the likelihood of data that are simulated for ``y`` and ``u``, from standard normal ``scores``."""
        shift = self.shift + (self.residual(y, u) + scores)
        if not isinstance(self.noise, NonGaussianNoise):
            return replace(self, shift=shift)
        values, censored = self.data.column("values"), self.data.column("censored")
        values[self.rows], censored[self.rows] = self.noise.simulated(self.operator(y, u), self.values, scores)
        data = self.data.with_columns(values=values, censored=censored)
        return replace(self, data=data, shift=shift * data.column("is_gaussian")[self.rows])

    @cached_property
    def operator(self) -> ObservationOperator:
        """The observation operator: ``operator(y, u)`` predicts the ``values``."""
        return self.data.operator.take(self.rows)

    @cached_property
    def values(self) -> Array:
        """The observed values."""
        return self.data.column("values")[self.rows]

    def linearize(self, y: Array, u: Array) -> "LinearizedLikelihood":
        """Return the residual r at ``y`` and ``u``, with its derivatives."""
        return LinearizedLikelihood(self, y, u)

    def residual(self, y: Array, u: Array) -> Array:
        """Return r. For Gaussian noise it is the predictions less the observed values, whitened."""
        return self.linearize(y, u).residual

    def log_density(self, y: Array, u: Array) -> float:
        """Return the logarithm of the normalized density of the observed values."""
        return -0.5 * float(np.sum(self.residual(y, u) ** 2)) - self.noise.log_normalizer(self.values)


class LinearizedLikelihood:
    """The ``residual`` of a likelihood at one y and u. Its derivatives take vectors, or the columns of matrices."""

    def __init__(self, likelihood: Likelihood, y: Array, u: Array) -> None:
        self._operator = likelihood.operator
        self._y = y
        self._u = u
        self._noise = likelihood.noise.linearize(likelihood.operator(y, u), likelihood.values)
        self.residual = self._noise.values - likelihood.shift

    @cached_property
    def _jacobian(self) -> ObservationJacobian:
        return self._operator.jacobian(self._y, self._u)

    @property
    def entries(self) -> Array:
        """The entries of u that are observed. :meth:`jvp` and :meth:`vjp` have only these of the state."""
        return self._jacobian.entries

    def jvp(self, dy: Array, du: Array) -> Array:
        """Return the change of the residual."""
        return self._noise.jvp(self._jacobian.jvp(dy, du))

    def vjp(self, weights: Array) -> tuple[Array | None, Array]:
        """Return the gradients of weights·residual by y and by u. The first is None if y is not observed."""
        return self._jacobian.vjp(self._noise.vjp(weights))

    def hessian_terms(self, weights: Array) -> list[HessianAction]:
        """Return the terms of the Hessian of weights·residual. They act on the whole of u."""
        terms = self._operator.hessian_terms(self._y, self._u, self._noise.vjp(weights))
        if (noise_hvp := self._noise.hvp) is None:
            return terms

        def of_noise(dy: Array, du: Array) -> tuple[Array, Array]:
            on_y, on_entries = self._jacobian.vjp(noise_hvp(weights, self._jacobian.jvp(dy, du[self.entries])))
            on_u = np.zeros(du.shape)
            on_u[self.entries] = on_entries
            return np.zeros(dy.shape) if on_y is None else on_y, on_u

        return [*terms, of_noise]
