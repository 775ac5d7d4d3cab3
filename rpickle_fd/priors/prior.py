"""Priors as users give them, and their conditioning on data."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.observations.covariance import require_kernel
from rpickle_fd.observations.located import Data
from rpickle_fd.observations.locating import locate
from rpickle_fd.runtime.errors import InputError
from .fields import GaussianField, KernelField, SnapshotField
from .kernels import Kernel
from .normal import read_mean


@dataclass(frozen=True, eq=False)
class GaussianPrior:
    """A Gaussian process.

    Args:
        kernel: a :class:`Matern`, or a function ``kernel(a, b)`` of points with shapes (m, d) and (n, d)
            that returns their (m, n) covariance matrix. A ``Matern`` wraps around a periodic mesh. A function gets
            the nodes' coordinates, and wraps only if it is periodic itself.
        mean: a number, a Function or a UFL expression; or a :class:`Normal`, if its level is a guess.
    """

    kernel: Kernel
    mean: Any = 0.0

    def on(self, space: Space) -> GaussianField:
        if not space.nodal or space.V.value_shape:
            raise InputError("a kernel describes a scalar Lagrange field: use an EnsemblePrior for this space")
        require_kernel(self.kernel, space.points, "the kernel")
        mean = read_mean(self.mean, space)
        return KernelField.of(space, mean.values, self.kernel, mean.levels)


class EnsemblePrior:
    """The Gaussian with the sample mean and covariance of ``fields``, a sequence of Functions."""

    def __init__(self, fields: Iterable[Any]) -> None:
        self.fields = list(fields)
        if len(self.fields) < 2:
            raise InputError(f"an ensemble needs at least 2 fields, not {len(self.fields)}")

    def on(self, space: Space) -> GaussianField:
        snapshots = [space.values_of(field, f"field {k} of the ensemble") for k, field in enumerate(self.fields)]
        field = SnapshotField.of(space, np.array(snapshots))
        if not field.variance.any():
            raise InputError("the fields of the ensemble are all the same: did a loop append one Function each time?")
        return field


Prior = GaussianPrior | EnsemblePrior | GaussianField


def condition(space: Space, prior: Prior, data: Data = None) -> GaussianField:
    """The ``prior`` on ``space`` (``model.parameter_space`` or ``model.state_space``) given ``data``: kriging."""
    if not isinstance(prior, Prior):
        hint = ": wrap a kernel as GaussianPrior(kernel, mean)" if callable(prior) else ""
        raise InputError(f"a prior must be a GaussianPrior or an EnsemblePrior, not {type(prior).__name__}{hint}")
    field = prior if isinstance(prior, GaussianField) else prior.on(space)
    if field.space.V != space.V:
        raise InputError("the prior is on another function space")
    return field.conditioned(locate(space, data).merged())
