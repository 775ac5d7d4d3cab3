"""What samples are judged by, and the form in which a stage tells the diagnostics what it found."""

from dataclasses import dataclass

import numpy as np

from rpickle_fd.observations.fitted_noise import FittedNoise
from rpickle_fd.observations.noise import Whitening
from rpickle_fd.observations.observation_set import ObservationSet
from rpickle_fd.observations.operator import ObservationOperator
from .arrays import Array


@dataclass(frozen=True)
class Finding:
    """A finding, which with ``advice`` is a warning."""

    sentence: str
    advice: str | None = None


@dataclass(frozen=True, eq=False)
class Standard:
    """The measurements ``rows`` of ``data``, with the ``errors`` that were fitted to them, are judged by ``whitening``.

    Attributes:
        noise: the standard deviations of the independent errors in that.
        remedy: what to do if the samples miss them.
        solved: whether the state of a point solves the PDE already.
        in_loss: whether the loss has that noise, so that the user should know what it adds to the stated one.
    """

    data: ObservationSet
    errors: FittedNoise
    rows: Array
    noise: Array
    whitening: Whitening
    remedy: str
    solved: bool
    in_loss: bool


def reading_sizes(readings: ObservationOperator, y: Array, u: Array) -> Array:
    """The size of the terms that add up to each reading, to which its rounding is in proportion."""
    values = readings(y, u)
    linear = readings.slopes(y, u).readings
    return np.abs(values) + np.nan_to_num(abs(linear.of_parameter) @ np.abs(y) + abs(linear.of_state) @ np.abs(u))
