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
    """A Gaussian process prior for a scalar Lagrange field.

    Args:
        kernel: a :class:`Matern`, or a function ``kernel(a, b)`` of points with shapes (m, d) and (n, d) that returns
            their (m, n) covariance matrix. A ``Matern`` wraps around a periodic mesh. A function gets the nodes'
            coordinates, and wraps only if it is periodic itself.
        mean: a number, a Function or a UFL expression; or a :class:`Normal`, if the mean has an uncertain offset.

    Example:
        >>> prior = rp.GaussianPrior(rp.Matern(1.5, variance=1.0, length=0.2), mean=-3.0)
        >>> posterior = rp.invert(model, state_data=heads, prior=prior)
    """

    kernel: Kernel
    mean: Any = 0.0

    def on(self, space: Space) -> GaussianField:
        """Discretize the prior.

        Args:
            space: the space of the unknown, such as ``model.parameter_space``.

        Returns:
            The Gaussian field on its nodes.

        Raises:
            InputError: if the space is not a scalar Lagrange space, or the kernel is not a covariance.
        """
        if not space.nodal or space.V.value_shape:
            raise InputError("a kernel describes a scalar Lagrange field: use an EnsemblePrior for this space")
        require_kernel(self.kernel, space.points, "the kernel")
        mean = read_mean(self.mean, space)
        return KernelField.of(space, mean.values, self.kernel, mean.mean_factor)


class EnsemblePrior:
    """The Gaussian prior with the sample mean and covariance of an ensemble of fields.

    Args:
        fields: the members of the ensemble, as Functions.

    Raises:
        InputError: if there are fewer than two fields.

    Example:
        >>> posterior = rp.invert(model, state_data=heads, prior=rp.EnsemblePrior(realizations))
    """

    def __init__(self, fields: Iterable[Any]) -> None:
        self.fields = list(fields)
        if len(self.fields) < 2:
            raise InputError(f"an ensemble needs at least 2 fields, not {len(self.fields)}")

    def on(self, space: Space) -> GaussianField:
        """Discretize the prior.

        Args:
            space: the space of the unknown or of the state.

        Returns:
            The Gaussian field on its degrees of freedom.

        Raises:
            InputError: if the fields are all the same.
        """
        snapshots = [space.values_of(field, f"field {k} of the ensemble") for k, field in enumerate(self.fields)]
        field = SnapshotField.of(space, np.array(snapshots))
        if not field.variance.any():
            raise InputError("the fields of the ensemble are all the same: did a loop append one Function each time?")
        return field


Prior = GaussianPrior | EnsemblePrior | GaussianField


def condition(space: Space, prior: Prior, data: Data = None) -> GaussianField:
    """Condition a Gaussian prior on direct observations of the field (kriging). Collective.

    Args:
        space: ``model.parameter_space`` or ``model.state_space``.
        prior: a :class:`GaussianPrior`, an :class:`EnsemblePrior`, or a result of :func:`state_prior` or of this
            function.
        data: :class:`Observations`, a Function of observed values, or a list of those. With None the prior is only
            discretized.

    Returns:
        The conditioned field, which :func:`expand` takes. Its ``mean`` and ``variance`` are arrays in the order of
            ``space``.

    Raises:
        InputError: if the prior is of another type or on another space, or the data are not point values in the mesh.

    Example:
        >>> field = rp.condition(model.parameter_space, rp.GaussianPrior(rp.Matern(1.5, 1.0, 0.2)), y_data)
        >>> kriged = model.parameter_space.function(field.mean)
    """
    if not isinstance(prior, Prior):
        hint = ": wrap a kernel as GaussianPrior(kernel, mean)" if callable(prior) else ""
        raise InputError(f"a prior must be a GaussianPrior or an EnsemblePrior, not {type(prior).__name__}{hint}")
    field = prior if isinstance(prior, GaussianField) else prior.on(space)
    if field.space.V != space.V:
        raise InputError("the prior is on another function space")
    return field.conditioned(locate(space, data).merge_replicates())
