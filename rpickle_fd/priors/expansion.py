"""Karhunen-Loève expansions: field = mean + Ψ·coefficients, with standard normal coefficients."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from firedrake import Ensemble
from mpi4py import MPI

from rpickle_fd.linalg.eigen import symmetric_eigenpairs
from rpickle_fd.runtime.arrays import Array, stream
from rpickle_fd.runtime.errors import InputError, require_choice
from rpickle_fd.runtime.extras import slepc
from rpickle_fd.runtime.files.records import storable
from rpickle_fd.runtime.memory import shared
from rpickle_fd.runtime.mpi.executor import Executor
from .eigen import DENSE_LIMIT, Eigensolver, field_eigenpairs
from .fields import GaussianField
from .maps import CovarianceFactor

#: How many modes stand for "all" where the covariance is too large to decompose whole.
MANY_MODES = 1500


@storable("expansion")
@dataclass(frozen=True, eq=False)
class Expansion(CovarianceFactor):
    """A truncated expansion, as arrays in the order of its space.

    Attributes:
        mean: the mean of the field.
        modes: Ψ, the eigenvectors times √λ, as columns.
        weights: those of the inner product in which the modes are orthogonal.
        tail_variance: the pointwise variance of the modes that were left out.
    """

    mean: Array
    modes: Array
    weights: Array
    tail_variance: Array

    def __len__(self) -> int:
        return self.modes.shape[1]

    @cached_property
    def eigenvalues(self) -> Array:
        return np.einsum("nk,nk,n->k", self.modes, self.modes, self.weights)

    @property
    def variance(self) -> Array:
        """The pointwise variance of the whole field, the tail included."""
        return np.einsum("nk,nk->n", self.modes, self.modes) + self.tail_variance

    @property
    def share(self) -> float:
        """The share of the variance that the modes hold."""
        return float(1 - self.weights @ self.tail_variance / (self.weights @ self.variance))

    def field(self, coefficients: Array) -> Array:
        """The field for one vector of coefficients, or a row for each row of them."""
        return self.mean + coefficients @ self.modes.T

    def times(self, coefficients: Array) -> Array:
        """Ψ times a vector, or times the columns of a matrix."""
        return self.modes @ coefficients

    def transposed_times(self, values: Array) -> Array:
        return self.modes.T @ values

    def draw(self, rng: np.random.Generator) -> Array:
        """Standard normal coefficients, from white noise on the degrees of freedom.

        Drawing them directly would tie each draw to the eigensolver's arbitrary choice of signs, and of bases
        where eigenvalues repeat. This way the field that is drawn depends on the covariance alone.
        """
        return self.coefficients_of_noise(rng.standard_normal(len(self.mean)))

    def coefficients_of_noise(self, noise: Array) -> Array:
        return (noise * np.sqrt(self.weights)) @ self.modes / np.sqrt(self.eigenvalues)

    def coefficients_of(self, field: Array) -> Array:
        """The coefficients whose field is nearest to ``field``."""
        eigenvalues = self.eigenvalues
        projections = self.modes.T @ (self.weights * (field - self.mean))
        return projections / (eigenvalues + 1e-10 * eigenvalues.max(initial=0))

    def truncated(self, modes: int | float) -> "Expansion":
        """The first ``modes`` modes, or for a number between 0 and 1 enough to hold that share of the variance."""
        require_modes("modes", modes, None)
        count = int(modes) if isinstance(modes, numbers.Integral) else self._count_for_fraction(modes)
        dropped = self.modes[:, count:]
        tail = self.tail_variance + np.einsum("nk,nk->n", dropped, dropped)
        return Expansion(self.mean, np.ascontiguousarray(self.modes[:, :count]), self.weights, tail)

    def shared(self, comm: MPI.Comm) -> "Expansion":
        """This expansion with one copy of large modes for each node."""
        return Expansion(self.mean, shared(self.modes, comm), self.weights, self.tail_variance)

    def _count_for_fraction(self, share: float) -> int:
        """The fewest modes that hold this ``share`` of the variance."""
        wanted = share * (self.weights @ self.variance)
        return int(np.searchsorted(np.cumsum(self.eigenvalues), wanted)) + 1


def expand(
    field: GaussianField,
    modes: int | float | None = None,
    *,
    weighting: str = "mass",
    ensemble: Ensemble | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
) -> Expansion:
    """The Karhunen-Loève expansion of ``field``.

    Args:
        modes: a count; or a share of the variance between 0 and 1; or None for all, which is at most 1500 in
            a space of over 4000 degrees of freedom. Modes whose variance is at rounding level are left out.
        weighting: ``"mass"`` for the integral eigenproblem, which does not depend on the mesh, or ``"plain"``
            for the paper's, that of the covariance matrix itself.
    """
    slepc()
    require_choice("weighting", weighting, ("mass", "plain"))
    require_modes("modes", modes, field.rank)
    executor = Executor(field.space.comm, ensemble)
    weights = np.ones(field.space.size) if weighting == "plain" else _mass_weights(field)
    solve = partial(symmetric_eigenpairs, parameters=solver_parameters, prefix=options_prefix)
    if isinstance(modes, numbers.Integral):
        return _leading_expansion(field, int(modes), weights, executor, solve)
    count = field.rank if field.space.size <= DENSE_LIMIT else min(field.rank, MANY_MODES)
    expansion = _leading_expansion(field, count, weights, executor, solve)
    if modes is None:
        return expansion
    while len(expansion) == count < field.rank and expansion.share < modes:
        count = min(2 * count, field.rank)
        expansion = _leading_expansion(field, count, weights, executor, solve)
    return expansion.truncated(modes)


def _mass_weights(field: GaussianField) -> Array:
    """The parts of a mixed field count equally, whatever their units."""
    weights = field.space.weights.copy()
    if len(field.space.blocks) > 1:
        for block in field.space.blocks:
            weights[block] /= weights[block] @ field.variance[block] or 1.0
    return weights


def _leading_expansion(
    field: GaussianField, count: int, weights: Array, executor: Executor, solve: Eigensolver
) -> Expansion:
    """The first ``count`` modes, with signs that do not depend on the eigensolver."""
    sqrt_weights = np.sqrt(weights)
    _, modes = field_eigenpairs(field, sqrt_weights, count, executor, solve)
    modes = np.ascontiguousarray(modes)
    modes /= sqrt_weights[:, None]
    modes[field.variance == 0] = 0.0
    reference = stream(0, "signs").standard_normal(field.space.size)
    modes *= np.where(reference @ modes < 0, -1.0, 1.0)
    held = np.einsum("nk,nk->n", modes, modes)
    return Expansion(field.mean, modes, weights, np.maximum(field.variance - held, 0.0))


def require_modes(name: str, modes: Any, available: int | None, reason: str = "") -> None:
    if modes is None:
        return
    is_count = isinstance(modes, numbers.Integral) and not isinstance(modes, bool) and int(modes) >= 1
    is_share = isinstance(modes, float) and 0 < modes < 1
    if not (is_count or is_share):
        raise InputError(f"{name} must be a count or a share of the variance between 0 and 1, not {modes!r}")
    if is_count and available is not None and modes > available:
        raise InputError(f"{name}={modes} is more modes than exist: there are at most {available}{reason}")
