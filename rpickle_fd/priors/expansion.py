"""Karhunen-Loève expansions: field = mean + Ψ·coefficients, with standard normal coefficients.

See Ghanem and Spanos, Stochastic Finite Elements: A Spectral Approach (Springer, 1991).
"""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg as la
from firedrake import Ensemble
from mpi4py import MPI

from rpickle_fd.linalg.eigen import symmetric_eigenpairs
from rpickle_fd.runtime.arrays import Array, blocks, random_stream
from rpickle_fd.runtime.errors import InputError, require_choice
from rpickle_fd.runtime.extras import import_slepc
from rpickle_fd.runtime.files.records import storable
from rpickle_fd.runtime.memory import share_on_node
from rpickle_fd.runtime.mpi.executor import Executor
from .eigen import DENSE_LIMIT, NEGLIGIBLE, Eigensolver, field_modes
from .fields import GaussianField, KernelField
from .maps import CovarianceFactor

#: How many modes stand for "all" where the covariance is too large to decompose whole.
MANY_MODES = 1500


@storable("expansion")
@dataclass(frozen=True, eq=False)
class Expansion(CovarianceFactor):
    """A truncated Karhunen-Loève expansion, as :func:`expand` returns it. ``len`` gives the number of modes.

    The arrays have a row for each degree of freedom, in the order of the space.

    Attributes:
        mean: the mean of the field.
        modes: Ψ, the eigenvectors times √λ, as columns.
        weights: the weights of the inner product in which the modes are orthogonal.
        tail_variance: the pointwise variance of the modes that were left out.

    Example:
        >>> expansion = rp.expand(rp.condition(model.parameter_space, prior), 100)
        >>> y = expansion.field(expansion.draw(np.random.default_rng(0)))
    """

    mean: Array
    modes: Array
    weights: Array
    tail_variance: Array

    def __len__(self) -> int:
        return self.modes.shape[1]

    @cached_property
    def eigenvalues(self) -> Array:
        """The eigenvalue λ of each mode, descending."""
        return np.einsum("nk,nk,n->k", self.modes, self.modes, self.weights)

    @property
    def variance(self) -> Array:
        """The pointwise variance of the whole field, the tail included."""
        return np.einsum("nk,nk->n", self.modes, self.modes) + self.tail_variance

    @property
    def variance_fraction(self) -> float:
        """The fraction of the total variance that the modes capture."""
        return float(1 - self.weights @ self.tail_variance / (self.weights @ self.variance))

    def field(self, coefficients: Array) -> Array:
        """Evaluate the expansion.

        Args:
            coefficients: one vector of coefficients, or a matrix with such a row for each sample.

        Returns:
            The values of the field, or a row of them for each sample.
        """
        return self.mean + coefficients @ self.modes.T

    def times(self, coefficients: Array) -> Array:
        """Multiply by Ψ.

        Args:
            coefficients: a vector with an entry for each mode, or a matrix of such columns.

        Returns:
            The field less its mean, for each column.
        """
        return self.modes @ coefficients

    def transposed_times(self, values: Array) -> Array:
        """Multiply by Ψᵀ.

        Args:
            values: a vector with an entry for each degree of freedom, or a matrix of such columns.

        Returns:
            An entry for each mode, for each column.
        """
        return self.modes.T @ values

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw standard normal coefficients, by projecting white noise on the degrees of freedom.

        Drawing them directly would tie each draw to the eigensolver's arbitrary choice of signs, and of bases where
        eigenvalues repeat. This way the field that is drawn depends on the covariance alone.

        Args:
            rng: the random generator.

        Returns:
            A coefficient for each mode.
        """
        return self.coefficients_of_noise(rng.standard_normal(len(self.mean)))

    def coefficients_of_noise(self, noise: Array) -> Array:
        """Project white noise on the modes.

        Args:
            noise: a standard normal number for each degree of freedom, or a matrix of such rows.

        Returns:
            A standard normal coefficient for each mode, for each row.
        """
        return (noise * np.sqrt(self.weights)) @ self.modes / np.sqrt(self.eigenvalues)

    def coefficients_of(self, field: Array) -> Array:
        """Project a field on the modes.

        Args:
            field: a value for each degree of freedom.

        Returns:
            The coefficients whose field is nearest to ``field`` in the weighted norm.
        """
        eigenvalues = self.eigenvalues
        projections = self.modes.T @ (self.weights * (field - self.mean))
        return projections / (eigenvalues + 1e-10 * eigenvalues.max(initial=0))

    def field_gradient(self, gradients: Array) -> Array:
        """Turn gradients by the coefficients into gradients by the field.

        Args:
            gradients: a column for each gradient, with an entry for each mode.

        Returns:
            The columns s for which Ψᵀs is ``gradients``.
        """
        return self.weights[:, None] * (self.modes @ (gradients / self.eigenvalues[:, None]))

    def for_field(self, field: KernelField) -> "Expansion":
        """Expand another field in the span of these modes.

        Args:
            field: a Gaussian field on the same space.

        Returns:
            The expansion of its projection, with as many modes.

        Raises:
            InputError: if the projection loses over 1% of the variance.
        """
        basis = self.modes / np.sqrt(self.eigenvalues)
        dual = self.weights[:, None] * basis
        projected = sum(dual[rows].T @ (field.covariance(rows, slice(None)) @ dual) for rows in blocks(len(dual), 500))
        values, vectors = la.eigh(projected)
        if values.sum() < 0.99 * (self.weights @ field.variance):
            raise InputError("the length of so smooth a kernel is too uncertain: give it, or a lower smoothness")
        values = np.maximum(values, NEGLIGIBLE * values[-1])
        vectors *= np.where(vectors[::-1].diagonal() < 0, -1.0, 1.0)  # Each sign follows that of the old mode.
        return replace(self, mean=field.mean, modes=basis @ (vectors * np.sqrt(values))[:, ::-1])

    def truncated(self, modes: int | float) -> "Expansion":
        """Keep only the leading modes.

        Args:
            modes: the number of modes, or a fraction between 0 and 1 of the variance that they must capture.

        Returns:
            The shorter expansion. The variance of the dropped modes is added to its ``tail_variance``.

        Raises:
            InputError: if ``modes`` is neither a count nor such a fraction.
        """
        require_modes("modes", modes, None)
        count = int(modes) if isinstance(modes, numbers.Integral) else self._count_for_fraction(modes)
        dropped = self.modes[:, count:]
        tail = self.tail_variance + np.einsum("nk,nk->n", dropped, dropped)
        return Expansion(self.mean, np.ascontiguousarray(self.modes[:, :count]), self.weights, tail)

    def shared_on_node(self, comm: MPI.Comm) -> "Expansion":
        """Share large modes between the ranks of each node. Collective.

        Args:
            comm: the ranks that hold this expansion.

        Returns:
            An equal expansion whose modes are stored once for each node.
        """
        return Expansion(self.mean, share_on_node(self.modes, comm), self.weights, self.tail_variance)

    def _count_for_fraction(self, share: float) -> int:
        """Return the fewest modes that capture the fraction ``share`` of the variance."""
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
    """Compute the Karhunen-Loève expansion of a Gaussian field. Collective.

    Args:
        field: the result of :func:`condition` or :func:`state_prior`.
        modes: a count; or a fraction of the variance between 0 and 1; or None for all, which is at most 1500 in a space
            of over 4000 degrees of freedom. Modes whose variance is at rounding level are left out.
        weighting: ``"mass"`` for the integral eigenproblem, which does not depend on the mesh, or ``"plain"`` for the
            eigenproblem of the covariance matrix itself, as in the rPICKLE paper.
        ensemble: a Firedrake ``Ensemble`` whose members share the work.
        solver_parameters: PETSc options for SLEPc, such as ``eps_type``.
        options_prefix: the prefix of those options on the command line.

    Returns:
        The :class:`Expansion`.

    Raises:
        InputError: if ``weighting`` is unknown, or ``modes`` is invalid or more than exist.
        SolveError: if the eigensolver does not converge.
        ImportError: if SLEPc is not installed.

    Example:
        >>> field = rp.condition(model.parameter_space, prior, y_data)
        >>> expansion = rp.expand(field, 0.95)
    """
    import_slepc()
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
    while len(expansion) == count < field.rank and expansion.variance_fraction < modes:
        count = min(2 * count, field.rank)
        expansion = _leading_expansion(field, count, weights, executor, solve)
    return expansion.truncated(modes)


def _mass_weights(field: GaussianField) -> Array:
    """Return the weights of the integral eigenproblem, scaled so that the parts of a mixed field count equally."""
    weights = field.space.weights.copy()
    if len(field.space.blocks) > 1:
        for block in field.space.blocks:
            weights[block] /= weights[block] @ field.variance[block] or 1.0
    return weights


def _leading_expansion(
    field: GaussianField, count: int, weights: Array, executor: Executor, solve: Eigensolver
) -> Expansion:
    """Return the expansion in the first ``count`` modes, with signs that do not depend on the eigensolver."""
    sqrt_weights = np.sqrt(weights)
    modes = np.ascontiguousarray(field_modes(field, sqrt_weights, count, executor, solve))
    modes /= sqrt_weights[:, None]
    modes[field.variance == 0] = 0.0
    reference = random_stream(0, "signs").standard_normal(field.space.size)
    modes *= np.where(reference @ modes < 0, -1.0, 1.0)
    held = np.einsum("nk,nk->n", modes, modes)
    return Expansion(field.mean, modes, weights, np.maximum(field.variance - held, 0.0))


def require_modes(name: str, modes: Any, available: int | None, reason: str = "") -> None:
    """Raise :class:`InputError` unless ``modes`` is None, a fraction, or a count of at most ``available``.

    ``name`` is the argument's name, and ``reason`` ends the message about too many modes.
    """
    if modes is None:
        return
    is_count = isinstance(modes, numbers.Integral) and not isinstance(modes, bool) and int(modes) >= 1
    is_share = isinstance(modes, float) and 0 < modes < 1
    if not (is_count or is_share):
        raise InputError(f"{name} must be a count or a share of the variance between 0 and 1, not {modes!r}")
    if is_count and available is not None and modes > available:
        raise InputError(f"{name}={modes} is more modes than exist: there are at most {available}{reason}")
