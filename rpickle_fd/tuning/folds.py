"""One fold of the cross-validation: everything is fitted to the training data, and the rest is predicted."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as la

from ..arrays import Array
from ..priors.fields import GaussianField
from ..priors.kernels import Matern
from .hyperparameters import LENGTHS, TYPICAL_LENGTH, Hyperparameters, Likelihood
from .settings import Settings
from .surrogate import FLOOR, Linearization, Surrogate, stable_cholesky


@dataclass(frozen=True, eq=False)
class Outcome:
    """One candidate prior, fitted. The arrays have a row for each σ_r² and a column for each held-out value."""

    hyperparameters: Hyperparameters
    mean: float
    errors: Array
    #: The predictive variance, in the part that scales with the prior's variance and the part that does not.
    field_variance: Array
    noise_variance: Array
    #: The variance that the residual's errors alone would give each value.
    residual_variance: Array


class Candidates:
    """The priors to choose from: Matérn kernels as far as ``settings`` leave them open, or the user's ``prior``."""

    def __init__(self, surrogate: Surrogate, settings: Settings, prior: GaussianField | None) -> None:
        self._surrogate, self._settings = surrogate, settings
        self._given = None if prior is None else prior.covariance(surrogate.nodes, surrogate.nodes)
        self.free_mean = prior is None and settings.mean is None
        self._diameter = float(np.linalg.norm(np.ptp(surrogate.points, axis=0))) or 1.0
        self._free_length = prior is None and settings.length is None
        self._variance = settings.variance if self._given is None else float(np.diag(self._given).mean())
        only = settings.smoothness or (None if prior is None else 0.5)
        self.smoothnesses = (0.5, 1.5, 2.5) if only is None else (only,)

    def correlation(self, smoothness: float, length: float) -> Array:
        """The prior's covariance at the nodes for a variance of 1. An unknown mean adds as much again."""
        if self._given is not None:
            return self._given / self._variance
        kernel = Matern(smoothness, 1.0, length if self._free_length else self._settings.length or length)
        return kernel(self._surrogate.points, self._surrogate.points) + self.free_mean

    @property
    def fine_length(self) -> float:
        """The correlation length of variation on the scale of the mesh: a fraction of the nodes' spacing."""
        count, dimension = self._surrogate.points.shape
        return 0.2 * self._diameter / count ** (1 / dimension)

    @cached_property
    def _fine(self) -> Array:
        return Matern(0.5, 1.0, self.fine_length)(self._surrogate.points, self._surrogate.points)

    def first_guess(self, train: Array) -> tuple[Hyperparameters, float]:
        """Hyperparameters and a mean from the parameter's own data. Without any spread, the variance is 1."""
        values = self._surrogate.direct_anomaly[train[: len(self._surrogate.direct)]]
        level = float(values.mean()) if self.free_mean else 0.0
        spread = float(np.sum((values - level) ** 2)) / max(len(values) - self.free_mean, 1)
        variance = self._variance or (spread if spread > 1e-20 * level**2 else 1.0)
        extras = 2 + len(self._surrogate.model.state_space.blocks)
        return Hyperparameters(variance, TYPICAL_LENGTH * self._diameter, np.zeros(extras)), level

    def run(self, train: Array, residual_variances: Array) -> list[Outcome]:
        """Fit each candidate to ``train``, the point of linearization included, and predict the others."""
        surrogate = self._surrogate
        hyper, level = self.first_guess(train)
        blocks = surrogate.model.state_space.blocks
        scales = np.r_[hyper.variance, [surrogate.units[block][0] ** 2 for block in blocks]]

        def errors(hyper: Hyperparameters) -> Array:
            return surrogate.noise**2 + (hyper.scatter + FLOOR * scales)[surrogate.group]

        # The first fit must not chase data that will turn out to be noisy.
        loose = errors(replace(hyper, extra=np.r_[0.0, 1e-3 * scales]))
        covariance = hyper.variance * self.correlation(self.smoothnesses[0], hyper.length)
        linear = surrogate.fit(covariance, level, loose, train, None, 8)
        outcomes = []
        for smoothness in self.smoothnesses:
            hyper = self._best(linear, smoothness, level, train, scales, residual_variances[0])
            covariance = hyper.variance * self.correlation(smoothness, hyper.length) + hyper.fine_variance * self._fine
            total = errors(hyper) + residual_variances[0] * np.diag(linear.residual_effect)
            linear = surrogate.fit(covariance, level, total, train, linear, 5)
            outcomes.append(self._predict(linear, covariance, hyper, level, errors(hyper), train, residual_variances))
        return outcomes

    def _best(
        self,
        linear: Linearization,
        smoothness: float,
        level: float,
        train: Array,
        scales: Array,
        residual_variance: float,
    ) -> Hyperparameters:
        surrogate, rows = self._surrogate, linear.sensitivity[train]
        errors = np.diag(surrogate.noise**2) + residual_variance * linear.residual_effect
        anomaly = linear.anomaly(surrogate.values, level)[train]
        fine = rows @ self._fine @ rows.T if self._variance is None else None
        likelihood = Likelihood(
            anomaly, errors[np.ix_(train, train)], fine, surrogate.group[train], scales, self._variance
        )
        lengths = LENGTHS * self._diameter if self._free_length else None
        return likelihood.best(lambda length: rows @ self.correlation(smoothness, length) @ rows.T, lengths)

    def _predict(
        self,
        linear: Linearization,
        covariance: Array,
        hyper: Hyperparameters,
        level: float,
        errors: Array,
        train: Array,
        residual_variances: Array,
    ) -> Outcome:
        anomaly = linear.anomaly(self._surrogate.values, level)
        prior = linear.sensitivity @ covariance @ linear.sensitivity.T
        misses, variances, mean = [], [], level
        for residual_variance in residual_variances[::-1] if train.any() else ():
            joint = prior + residual_variance * linear.residual_effect
            factor = stable_cholesky(joint[np.ix_(train, train)] + np.diag(errors[train]))
            weights = la.cho_solve((factor, True), anomaly[train])
            cross = joint[np.ix_(train, ~train)]
            misses.append(anomaly[~train] - weights @ cross)
            explained = np.sum(la.solve_triangular(factor, cross, lower=True) ** 2, axis=0)
            variances.append(np.maximum(np.diag(joint)[~train] - explained, 0.0))
            mean = level + self.free_mean * hyper.variance * float(linear.sensitivity[train].sum(axis=1) @ weights)
        noise = np.tile(errors[~train], (len(residual_variances), 1))
        blur = np.outer(residual_variances, np.diag(linear.residual_effect)[~train])
        return Outcome(hyper, mean, np.array(misses[::-1]), np.array(variances[::-1]), noise, blur)
