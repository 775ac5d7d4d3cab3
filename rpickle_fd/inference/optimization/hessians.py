"""The Gauss-Newton Hessian H = I + GᵀG/τ, where τ inflates the noise's variance.

The smaller of G Gᵀ and GᵀG is formed if it is small, and else the leading part of GᵀG. That is done at one point, and
preconditions CG there and at others. Right-hand sides are vectors, or the columns of matrices.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg as la

from rpickle_fd.linalg.distributed import assemble_by_columns, unit_columns
from rpickle_fd.linalg.nystrom import sketched_eigenpairs
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import SolveError
from .cg import LinearProblem, LinearStep, Preconditioner, Stopping, dual_cg, primal_cg
from .linearization import Linearization

#: The side of the largest dense matrix that is formed.
DENSE_SIDE = 2000
#: The most numbers that G, or a block of the leading eigenvectors of GᵀG, may take.
TALL_ENTRIES = 60_000_000
#: G is held anyway if its shorter side is no longer than this, as it then takes less than the PDE's factors do.
ALWAYS_HELD = 250
#: The leading part grows until what it leaves to CG has about this condition number.
LEFT_TO_CG = 30.0
#: The leading part may have this many eigenvectors, however long they are.
LEAST_MAX_RANK = 50
#: Its products are bound by memory. Single precision serves while its rounding, times the largest eigenvalue, stays
#: small: up to this eigenvalue.
SINGLE_PRECISION = 1e10
#: One product may shrink a direction to this share. Further, rounding could cost the preconditioner its positive sign.
SAFE_SHRINKING = 1e-5
#: A Gram matrix gets the BFGS updates from this many of the latest steps.
MOST_SECANT_UPDATES = 6
#: Such an update leaves out directions that are this close to the others, in the square of the norm of τ I + G Gᵀ.
DEPENDENT = 1e-8
#: The shares of a Gram matrix's diagonal that are added to it, one after another until it can be factored.
JITTERS = (0.0, 1e-13, 1e-10)


class GaussNewtonHessian(ABC):
    """H at one point, or its leading part, as a preconditioner of CG.

    Attributes:
        cost: the number of solves that it took to make.
        mean_eigenvalue: the mean of the nonzero eigenvalues of GᵀG.
    """

    cost: int
    mean_eigenvalue: float

    def solve(
        self,
        point: Linearization,
        a: Array,
        b: Array,
        inflation: float = 1.0,
        *,
        forcing: float = 1e-12,
        enough: float = 0.0,
        limit: int = 5000,
        guess: Array | None = None,
    ) -> LinearStep:
        """Return the z that minimizes |z − a|² + |G z − b|²/τ, with the G of ``point`` and τ = ``inflation``.

        ``guess`` is the multiplier of a similar problem. :class:`Stopping` explains the other options.
        """
        return self._cg(LinearProblem(point, a, b, inflation), Stopping(forcing, enough, limit), guess)

    def bfgs_updated(self, step: LinearStep) -> "GaussNewtonHessian":
        """Return a copy with the BFGS update from CG's products on its way to ``step``, if this kind can use one."""
        return self

    def _cg(self, problem: LinearProblem, stopping: Stopping, guess: Array | None) -> LinearStep:
        """Run the kind of CG that this Hessian preconditions."""
        return primal_cg(problem, self._precondition, stopping)

    @abstractmethod
    def log_determinant(self) -> float:
        """Return log det H, up to a constant that is the same at every point."""

    @abstractmethod
    def _precondition(self, right: Array, inflation: float) -> Array:
        """Apply an approximate inverse of the matrix that :meth:`_cg` solves with."""


class DenseHessian(GaussNewtonHessian):
    """H by its dense ``gram`` matrix, which is G Gᵀ or GᵀG, and a Cholesky factor for the latest τ."""

    def __init__(self, gram: Array) -> None:
        self.gram = gram
        self.cost = len(gram)
        self.mean_eigenvalue = float(np.trace(gram)) / max(len(gram), 1)
        self._factored_inflation: float | None = None

    def lower(self, inflation: float = 1.0) -> Array:
        """Return the Cholesky factor of τ I + ``gram``."""
        if inflation != self._factored_inflation:
            self._lower = _shifted_cholesky(self.gram, inflation)
            self._factored_inflation = inflation
        return self._lower

    def log_determinant(self) -> float:
        """Return log det H exactly."""
        return 2 * float(np.log(np.diag(self.lower())).sum())

    @abstractmethod
    def direct_solve(self, point: Linearization, b: Array) -> tuple[Array, Array]:
        """Return the z that minimizes |z|² + |G z − b|², and b − G z, without CG. H must be from ``point``."""

    def _inverse(self, right: Array, inflation: float) -> Array:
        """Return (τ I + ``gram``)⁻¹ ``right``."""
        lower = self.lower(inflation)
        if not len(right):
            return right
        if right.ndim == 1:
            halfway = la.blas.dtrsv(lower, right, lower=1)
            return la.blas.dtrsv(lower, halfway, lower=1, trans=1, overwrite_x=1)
        return la.cho_solve((lower, True), right, check_finite=False)


class SecantPairs:
    """The secant ``pairs`` of one run of CG: each of its directions, and G Gᵀ times it.

    They update a preconditioner of A = τ I + G Gᵀ with products that CG has already paid for. For directions P, it is
    the block form of the BFGS update: the corrected inverse is exact on A P, and stays positive definite. From one step
    of a descent to the next, G changes less and less, and in much the same directions.
    """

    def __init__(self, pairs: Sequence[tuple[Array, Array]]) -> None:
        self._directions, self._images = np.transpose(pairs, (1, 0, 2))
        self._inflation: float | None = None

    def conjugate(self, inflation: float) -> tuple[Array, Array]:
        """Return rows P that span the directions, with P A Pᵀ = I for τ = ``inflation``; and P A."""
        if inflation != self._inflation:
            images = self._images + inflation * self._directions
            overlaps = self._directions @ images.T
            sizes = np.sqrt(np.abs(np.diag(overlaps))) + 1e-150
            values, vectors = np.linalg.eigh(overlaps / np.outer(sizes, sizes))
            kept = values > DEPENDENT
            mixing = (vectors[:, kept] / np.sqrt(values[kept])).T / sizes
            self._conjugate = mixing @ self._directions, mixing @ images
            self._inflation = inflation
        return self._conjugate


def apply_bfgs_inverse(
    inverse: Preconditioner, secant_pairs: Sequence[SecantPairs], right: Array, inflation: float
) -> Array:
    """Apply ``inverse`` to ``right``, with the BFGS update from each of the ``secant_pairs`` in turn."""
    if not secant_pairs:
        return inverse(right, inflation)
    directions, images = secant_pairs[-1].conjugate(inflation)
    along = directions @ right
    rest = apply_bfgs_inverse(inverse, secant_pairs[:-1], right - images.T @ along, inflation)
    return rest + directions.T @ (along - images @ rest)


class DualHessian(DenseHessian):
    """H by the Gram matrix G Gᵀ, for no more data than coefficients."""

    _secant_pairs: tuple[SecantPairs, ...] = ()

    def bfgs_updated(self, step: LinearStep) -> "DualHessian":
        if not step.secants:
            return self
        updated = copy.copy(self)
        updated._secant_pairs = *self._secant_pairs[1 - MOST_SECANT_UPDATES :], SecantPairs(step.secants)
        return updated

    def direct_solve(self, point: Linearization, b: Array) -> tuple[Array, Array]:
        multiplier = self._inverse(b, 1.0)
        return point.vjp(multiplier), multiplier

    def _cg(self, problem: LinearProblem, stopping: Stopping, guess: Array | None) -> LinearStep:
        return dual_cg(problem, self._precondition, stopping, guess)

    def _precondition(self, right: Array, inflation: float) -> Array:
        return apply_bfgs_inverse(self._inverse, self._secant_pairs, right, inflation)


class PrimalHessian(DenseHessian):
    """H by the Gram matrix GᵀG, for more data than coefficients."""

    def direct_solve(self, point: Linearization, b: Array) -> tuple[Array, Array]:
        z = self._inverse(point.vjp(b), 1.0)
        return z, b - point.jvp(z)

    def _precondition(self, right: Array, inflation: float) -> Array:
        return inflation * self._inverse(right, inflation)


class LowRankHessian(GaussNewtonHessian):
    """H by the leading part V Λ Vᵀ of GᵀG, with ``vectors`` V and falling ``values`` Λ."""

    def __init__(self, values: Array, vectors: Array) -> None:
        self.values = values
        self.vectors = vectors.astype(np.float32) if values[0] < SINGLE_PRECISION else vectors
        self.cost = 2 * len(values)
        self.mean_eigenvalue = float(values.mean())

    def log_determinant(self) -> float:
        """Return the leading part's share of log det H. The other directions count as alike at all points."""
        return float(np.log(np.maximum((1 + self.values) / (1 + LEFT_TO_CG), 1.0)).sum())

    def _precondition(self, right: Array, inflation: float) -> Array:
        """Bring each eigenvalue of H in the leading part down to the last of them."""
        shares = (inflation + self.values[-1]) / (inflation + self.values)
        if shares[0] > SAFE_SHRINKING:
            return self._shrunk(right, shares)
        roots = np.sqrt(shares)
        return self._shrunk(self._shrunk(right, roots), roots)

    def _shrunk(self, right: Array, shares: Array) -> Array:
        """Return ``right`` with only these ``shares`` left of its parts along the ``vectors``."""
        precision = self.vectors.dtype
        along = self.vectors.T @ right.astype(precision)
        removed = ((1 - shares) * along.T).T
        return right - self.vectors @ removed.astype(precision)


def hessian_at(point: Linearization) -> GaussNewtonHessian:
    """Return H at ``point``: dense if its Gram matrix is small enough, and else of low rank."""
    size = point.problem.size
    rank = min(size, point.problem.rows)
    if rank <= DENSE_SIDE:
        return dense_hessian_at(point)
    values, vectors = leading_eigenpairs(lambda block: point.vjp(point.jvp(block)), size, rank)
    return LowRankHessian(values, vectors)


def dense_hessian_at(point: Linearization) -> DenseHessian:
    """Return the dense H at ``point``. If G is too large to hold, a column of the Gram matrix takes two solves."""
    size, rows = point.problem.size, point.problem.rows
    kind = DualHessian if rows <= size else PrimalHessian
    if size * rows <= TALL_ENTRIES or min(size, rows) <= ALWAYS_HELD:
        return kind(point.gram())
    gram = cross_gram(point, point, point.residual)
    return kind(0.5 * (gram + gram.T))


def cross_gram(point: Linearization, other: Linearization, *sync_keys: object) -> Array:
    """Return the smaller of G G₀ᵀ and G₀ᵀG, for the G of ``point`` and the G₀ of ``other``, by two solves a column.

    ``sync_keys`` are as for :func:`assemble_by_columns`.
    """
    size, rows = point.problem.size, point.problem.rows
    first, second = (other.vjp, point.jvp) if rows <= size else (point.jvp, other.vjp)
    side = min(size, rows)

    def of_gram(columns: slice) -> Array:
        return second(first(unit_columns(side, columns)))

    return assemble_by_columns(of_gram, (side, side), point.problem.block, *sync_keys)


def leading_eigenpairs(product: Callable[[Array], Array], size: int, rank: int) -> tuple[Array, Array]:
    """Return the leading eigenpairs of GᵀG, which ``product`` applies: as many as help CG and fit, up to ``rank``."""
    return sketched_eigenpairs(product, size, min(rank, max_rank(size)), LEFT_TO_CG)


def max_rank(size: int) -> int:
    """Return the most eigenvectors of that ``size`` that a leading part may have."""
    return min(max(TALL_ENTRIES // 2 // size, LEAST_MAX_RANK), DENSE_SIDE)


def _shifted_cholesky(gram: Array, shift: float) -> Array:
    """Return the lower Cholesky factor of ``shift`` I + ``gram``, with a jitter if it needs one."""
    for jitter in JITTERS:
        matrix = np.array(gram, order="F")
        matrix[np.diag_indices(len(matrix))] += shift + jitter * np.diag(gram)
        lower, failed = la.lapack.dpotrf(matrix, lower=True, overwrite_a=True)
        if not failed and np.isfinite(np.diag(lower)).all():
            return lower
    raise SolveError("the measurements' derivatives are NaN or infinite")
