"""Reads the arguments ``noise`` and ``censored`` of a data set, and refuses values that the noise cannot give."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rpickle_fd.linalg.quantile_map import is_distribution
from rpickle_fd.runtime.arrays import Array, read_only
from rpickle_fd.runtime.errors import InputError
from .distributions import ContinuousNoise, Gaussian, NoiseDistribution

#: The side of its limit on which a value lies, by the sign that stands for it in ``censored``.
SIDES = {"<": -1, "": 0, ">": 1}


def split_noise(noise: Any) -> tuple[Any, NoiseDistribution | None]:
    """Return the scale of ``noise``, or its median if it is sampled; and its distribution, unless that is Gaussian."""
    if is_distribution(noise) or isinstance(noise, type):
        raise InputError(
            "noise must be a standard deviation, or a distribution such as rp.noise.StudentT(0.4, dof=3). For an "
            "unknown standard deviation with a SciPy prior, write rp.noise.Gaussian(stats.halfcauchy())"
        )
    if not isinstance(noise, NoiseDistribution):
        return noise, None
    if noise.is_sampled:
        return noise.scale.median, noise
    return noise.scale, None if isinstance(noise, Gaussian) else noise


def censored_sides(censored: Any, shape: tuple[int, ...]) -> Array:
    """Return −1, 0 or 1 for each value, from the signs ``censored``: one for all, for each point or for each value."""
    signs = np.array("" if censored is None else censored, dtype=object)
    if signs.shape not in ((), shape, shape[:1]):
        raise InputError(f"lengths differ: the values have shape {shape} but censored has shape {signs.shape}")
    for sign in signs.flat:
        if not isinstance(sign, str) or sign not in SIDES:
            raise InputError(f"censored holds {sign!r}: write '<' below a limit, '>' above one, and else ''")
    sides = np.array([SIDES[sign] for sign in signs.flat], dtype=int).reshape(signs.shape)
    return read_only(np.broadcast_to(sides.T, shape[::-1]).T.copy())


def require_consistent_noise(data: Any, name_of: Callable[[int], str]) -> None:
    """Refuse a data set whose values, noise and censoring do not go together. ``name_of`` names a row."""
    values, noise, distribution = data.values, data.noise, data.distribution
    is_censored = data.censored != 0

    def first(mask: Array) -> str:
        return f"{name_of(np.argwhere(mask)[0, 0])} has the value {values[mask][0]:g}"

    if (noise < 0).any():
        raise InputError("noise is a standard deviation and cannot be negative")
    if data.covariance is not None and (distribution or is_censored.any()):
        raise InputError("covariance is for Gaussian noise of a known scale, with no censored values")
    if distribution and not (is_possible := distribution.is_possible(values)).all():
        raise InputError(f"{first(~is_possible)}, but {distribution.label} data must be {distribution.possible_values}")
    if distribution and is_censored.any() and not isinstance(distribution, ContinuousNoise):
        raise InputError(f"{distribution.label} data cannot be censored")
    if (is_exact := (noise == 0) & (is_censored | bool(distribution))).any():
        kind = distribution.label if distribution else "censored"
        raise InputError(f"{first(is_exact)} and a noise of 0, but {kind} data need a noise above zero")
    if data.covariance is None and (is_exact := (noise == 0) & noise.any(axis=0)).any():
        raise InputError(
            f"{first(is_exact)} and a noise of 0, which would make it exact, while others of its set are noisy. For "
            "counts, give noise=rp.noise.Poisson(). Give values that really are exact as a set of their own"
        )


def noise_columns(data: Any) -> dict[str, Any]:
    """Return the columns ``distribution``, ``censored`` and ``trusted`` of the located rows of a data set.

    Only a value with plain Gaussian noise may be an outlier. Each set gets its own copy of the distribution, and so its
    own sampled scale.
    """
    censored = data.censored.ravel()
    has_distribution = (censored != 0) | bool(data.distribution)
    distribution = Gaussian(None) if data.distribution is None else data.distribution.with_scale(None)
    return {
        "distribution": np.where(has_distribution, np.array(distribution), np.array(None)),
        "censored": censored,
        "trusted": has_distribution | (not data.outliers),
    }
