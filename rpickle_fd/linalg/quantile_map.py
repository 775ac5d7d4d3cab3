"""The map F⁻¹(Φ(z)) from a standard normal variable z to one with the distribution F."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import expit, ndtr

from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.files.records import storable

#: The normal scores at which the quantiles are tabulated. Beyond them, 1 − Φ(z) is lost in the rounding of Φ(z).
SCORES = np.linspace(-7.0, 7.0, 701)


def is_distribution(value: object) -> bool:
    """Return whether ``value`` has quantiles, as SciPy's distributions of either interface do."""
    return isinstance(value, QuantileMap) or hasattr(value, "ppf") or hasattr(value, "icdf")


@storable("quantile_map")
@dataclass(frozen=True, eq=False)
class QuantileMap:
    """A continuous distribution as a table of its quantiles, which a file can hold and which is quick to evaluate.

    The table is interpolated by monotone cubics (Fritsch and Butland, SIAM J. Sci. Stat. Comput. 5 (1984) 300), and
    continued by straight lines.

    Attributes:
        scores: the normal scores z of the table.
        unbounded: the quantile at each, mapped from the support onto the real line by a logarithm or a logit.
        support: the least and the greatest value, which may be infinite.
    """

    scores: Array
    unbounded: Array
    support: tuple[float, float]

    @classmethod
    def of(cls, distribution: Any, name: str) -> "QuantileMap":
        """Tabulate a SciPy ``distribution``, which messages call ``name``."""
        if isinstance(distribution, QuantileMap):
            return distribution
        wrong = f"{name} must be one continuous SciPy distribution with its parameters, such as stats.lognorm(0.5)"
        try:
            quantiles = _quantiles(distribution)
            low, high = map(float, distribution.support())
        except (AttributeError, TypeError, ValueError):
            raise InputError(wrong) from None
        if np.abs(quantiles[np.abs(SCORES) <= 1]).max() > 1e100:
            raise InputError(f"{name} is too wide for floating-point numbers: 16% of its values or more exceed 1e100")
        with np.errstate(all="ignore"):
            unbounded = np.where(np.isfinite(low), np.log(quantiles - low), 0.0)
            unbounded -= np.where(np.isfinite(high), np.log(high - quantiles), 0.0)
        unbounded = quantiles if np.isinf([low, high]).all() else unbounded
        rows = np.flatnonzero(np.isfinite(unbounded))
        rows = rows[np.diff(np.maximum.accumulate(unbounded[rows]), prepend=-np.inf) > 0]
        if len(rows) < len(SCORES) / 4 or np.array_equal(quantiles, np.round(quantiles)):
            raise InputError(wrong)
        return cls(SCORES[rows], unbounded[rows], (low, high))

    @classmethod
    def of_positive(cls, distribution: Any, name: str) -> "QuantileMap":
        """Tabulate the ``distribution`` of a scale, a variance or a length, which cannot be negative."""
        table = cls.of(distribution, name)
        if table.support[0] < 0:
            raise InputError(f"{name} cannot be negative, but its distribution can: use one such as stats.lognorm(1)")
        return table

    def __call__(self, scores: Array | float) -> Array:
        """Return the quantiles for the normal ``scores``."""
        return self.derivatives(scores)[0]

    @cached_property
    def median(self) -> float:
        """The quantile for the score 0."""
        return float(self(0.0))

    @cached_property
    def spread(self) -> float:
        """Half the distance between the quantiles for the scores ±1: the standard deviation, for a normal variable."""
        return float(self(1.0) - self(-1.0)) / 2

    @property
    def is_normal(self) -> bool:
        """Whether the map is a straight line."""
        line = self.median + self.spread * self.scores
        return bool(np.isinf(self.support).all() and np.allclose(self.unbounded, line, 0, 1e-6 * self.spread))

    @np.errstate(over="ignore", invalid="ignore")
    def derivatives(self, scores: Array | float) -> tuple[Array, Array, Array]:
        """Return the quantiles for the normal ``scores``, and their first and second derivatives."""
        inside = np.clip(scores, self.scores[0], self.scores[-1])
        slope = self._spline(inside, 1)
        curvature = self._spline(inside, 2) * (inside == scores)
        value, first, second = self._onto_support(self._spline(inside) + slope * (scores - inside))
        return value, first * slope, second * slope**2 + first * curvature

    @cached_property
    def _spline(self) -> PchipInterpolator:
        return PchipInterpolator(self.scores, self.unbounded)

    def _onto_support(self, t: Array) -> tuple[Array, Array, Array]:
        """Map the real line onto the support. Return the values at ``t``, and their first and second derivatives."""
        low, high = self.support
        if np.isfinite(low) and np.isfinite(high):
            slope = (high - low) * expit(t) * expit(-t)
            return low + (high - low) * expit(t), slope, -slope * np.tanh(t / 2)
        if np.isfinite(low):
            return low + np.exp(t), np.exp(t), np.exp(t)
        if np.isfinite(high):
            return high - np.exp(-t), np.exp(-t), -np.exp(-t)
        return t, np.ones_like(t), np.zeros_like(t)


def _quantiles(distribution: Any) -> Array:
    """Return the quantiles at ``SCORES``. Each half is computed from its own tail, which keeps its digits."""
    is_classic = hasattr(distribution, "ppf")
    lower, upper = (distribution.ppf, distribution.isf) if is_classic else (distribution.icdf, distribution.iccdf)
    with warnings.catch_warnings(action="ignore"):  # Quantiles that fail far in a tail are left out.
        return np.concatenate([lower(ndtr(SCORES[SCORES <= 0])), upper(ndtr(-SCORES[SCORES > 0]))])
