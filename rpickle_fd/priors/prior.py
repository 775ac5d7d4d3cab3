"""Priors as users give them, and their conditioning on data."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.observations.covariance import require_kernel
from rpickle_fd.observations.located import Data
from rpickle_fd.observations.locating import locate
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.internals.firedrake_internals import covariance_class
from .fields import GaussianField, KernelField, SnapshotField
from .kernels import Kernel
from .matrices.factor import CholeskyField
from .matrices.reading import is_kernel, read_covariance
from .normal import Normal, read_mean


@dataclass(frozen=True, eq=False, init=False)
class GaussianPrior:
    """A Gaussian prior for a scalar Lagrange field, or for each component of a vector field.

    Args:
        covariance: a kernel, a matrix or an operator.

            * A :class:`Matern`, or a function ``kernel(a, b)`` of points with shapes (m, d) and (n, d) that returns
              their (m, n) covariance matrix. A ``Matern`` wraps around a periodic mesh. A function gets the nodes'
              coordinates, and wraps only if it is periodic itself.
            * The covariance matrix of the nodes, in the order of ``Function.dat.data``: a NumPy array, a SciPy sparse
              matrix, or an assembled Firedrake or PETSc matrix. Only an assembled one serves a mesh that is split
              between ranks.
            * One of Firedrake's covariance operators. An ``AutoregressiveCovariance`` stays sparse, and any other is
              read as a dense matrix. A ``MixedCovarianceOperator`` serves a list of subfunctions.
        mean: a number, a Function or a UFL expression; or a :class:`Normal`, if the mean has an uncertain offset.
        kernel: a kernel, in place of ``covariance``.

    Raises:
        InputError: unless exactly one of ``covariance`` and ``kernel`` is given.

    Example:
        >>> prior = rp.GaussianPrior(rp.Matern(1.5, variance=1.0, length=0.2), mean=-3.0)
        >>> posterior = rp.invert(model, state_data=heads, prior=prior)
        >>> A = (gamma * inner(grad(u), grad(v)) + delta * u * v) * dx + robin * u * v * ds
        >>> bilaplacian = rp.GaussianPrior(AutoregressiveCovariance(V, L=0, m=2, form=A))
    """

    covariance: Any
    mean: Any = 0.0

    def __init__(self, covariance: Any = None, mean: Any = 0.0, *, kernel: Kernel | None = None) -> None:
        if (covariance is None) == (kernel is None):
            raise InputError("a GaussianPrior needs one covariance: a kernel, a matrix or a covariance operator")
        object.__setattr__(self, "covariance", covariance if kernel is None else kernel)
        object.__setattr__(self, "mean", mean)

    @property
    def kernel(self) -> Any:
        """The ``covariance``, for a prior that has a kernel."""
        return self.covariance

    def on(self, space: Space) -> GaussianField:
        """Discretize the prior. Collective.

        Args:
            space: the space of the unknown, such as ``model.parameter_space``.

        Returns:
            The Gaussian field on its nodes.

        Raises:
            InputError: if the space is not a scalar Lagrange space, or the covariance is not one on that space.
        """
        if not space.nodal or space.V.value_shape:
            raise InputError("a GaussianPrior describes a scalar Lagrange field: use an EnsemblePrior for this space")
        mean = read_mean(self.mean, space)
        if is_kernel(self.covariance):
            require_kernel(self.covariance, space.points, "the kernel")
            return KernelField.of(space, mean.values, self.covariance, mean.mean_factor)
        if _is_array(self.mean):
            raise InputError(
                "with a covariance matrix or operator, give the mean as a Function: an array could be in the order of "
                "Function.dat.data or in that of parameter_space.points"
            )
        return CholeskyField(space, mean.values, read_covariance(self.covariance, space, mean))


def _is_array(mean: Any) -> bool:
    """Return whether the values of a ``mean`` are given as an array or a list."""
    if isinstance(mean, Normal):
        return _is_array(mean.mean) or _is_array(mean.zones)
    return isinstance(mean, np.ndarray | list | tuple) and np.ndim(mean) > 0


def split_mixed_prior(prior: Any, unknowns: Sequence[fd.Function]) -> Any:
    """Return a ``prior`` with a ``MixedCovarianceOperator`` as a dictionary by unknown, and any other unchanged.

    Each of the ``unknowns`` must be a subfunction in the operator's space, and gets the block of its sub-space.
    """
    if not isinstance(prior, GaussianPrior) or not isinstance(
        prior.covariance, covariance_class("MixedCovarianceOperator")
    ):
        return prior
    W = prior.covariance.function_space()
    priors = {}
    for unknown in unknowns:
        V = unknown.function_space()
        if V.index is None or V.parent != W:
            return dict.fromkeys(unknowns, prior)  # Reading it is refused, with advice.
        is_mixed = isinstance(prior.mean, fd.Function) and prior.mean.function_space() == W
        mean = prior.mean.subfunctions[V.index] if is_mixed else prior.mean
        priors[unknown] = GaussianPrior(prior.covariance.subcovariances[V.index], mean)
    return priors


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
        hint = ": wrap a kernel, a matrix or a covariance operator as GaussianPrior(covariance, mean)"
        raise InputError(f"a prior must be a GaussianPrior or an EnsemblePrior, not {type(prior).__name__}{hint}")
    field = prior if isinstance(prior, GaussianField) else prior.on(space)
    if field.space.V != space.V:
        raise InputError("the prior is on another function space")
    return field.conditioned(locate(space, data).merge_replicates())
