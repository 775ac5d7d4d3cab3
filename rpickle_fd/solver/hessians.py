"""Solves with the Gauss-Newton Hessian H = I + GᵀG/τ of a free state, where τ inflates the data's variance.

The smaller of G Gᵀ and GᵀG is formed if it is small, and else the leading part of GᵀG. That is done at one point, and
preconditions CG there and at others. Right-hand sides are vectors, or the columns of matrices.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la

from ..arrays import Array, blocks, stream
from ..errors import SolveError
from ..problem.free import DENSE_SIDE, TALL_ENTRIES, FreePoint

#: The leading part grows until what it leaves to CG has about this condition number.
LEFT_TO_CG = 30.0


@dataclass(frozen=True)
class Step:
    """The z that minimizes |z − a|² + |G z − b|²/τ, its image G z, and the ``multiplier`` (b − G z)/τ.

    ``energy`` is zᵀHz, with an allowance for what CG left undone. ``solved`` is false if CG ran out of steps.
    """

    z: Array
    image: Array
    multiplier: Array
    energy: Array
    iterations: int
    solved: bool


class Hessian(ABC):
    """``cost`` is the number of solves that it took to make. ``stiffness`` is the mean of its nonzero eigenvalues."""

    cost: int
    stiffness: float

    @abstractmethod
    def solve(
        self,
        point: FreePoint,
        a: Array,
        b: Array,
        inflation: float = 1.0,
        *,
        forcing: float = 1e-12,
        enough: float = 0.0,
        limit: int = 5000,
        guess: Array | None = None,
    ) -> Step:
        """CG stops when its error is ``forcing`` times the energy, or the energy is surely below ``enough``.

        ``guess`` is the multiplier of a similar problem.
        """


class DenseHessian(Hessian):
    """Holds ``gram``, which is G Gᵀ or GᵀG."""

    def __init__(self, gram: Array) -> None:
        self.gram, self.cost, self.stiffness = gram, len(gram), float(np.trace(gram)) / max(len(gram), 1)
        self._inflation = np.nan

    def lower(self, inflation: float = 1.0) -> Array:
        """The Cholesky factor of τ I + ``gram``."""
        if inflation != self._inflation:
            for rounding in (0.0, 1e-13, 1e-10):
                matrix = np.array(self.gram, order="F")
                matrix[np.diag_indices(len(matrix))] += inflation + rounding * np.diag(self.gram)
                self._lower, failed = la.lapack.dpotrf(matrix, lower=True, overwrite_a=True)
                if not failed and np.isfinite(np.diag(self._lower)).all():
                    break
            else:
                raise SolveError("the measurements' derivatives are NaN or infinite")
            self._inflation = inflation
        return self._lower

    def log_determinant(self) -> float:
        """log det H."""
        return 2 * float(np.log(np.diag(self.lower())).sum())

    def _inverse(self, right: Array, inflation: float) -> Array:
        lower = self.lower(inflation)
        if not len(right):
            return right
        if right.ndim == 1:
            return la.blas.dtrsv(lower, la.blas.dtrsv(lower, right, lower=1), lower=1, trans=1, overwrite_x=1)
        return la.cho_solve((lower, True), right, check_finite=False)


class DualHessian(DenseHessian):
    """CG on (τ I + G Gᵀ) μ = b − G a, with z = a + Gᵀμ. For any μ the energy is too large, never too small."""

    def solve(
        self,
        point: FreePoint,
        a: Array,
        b: Array,
        inflation: float = 1.0,
        *,
        forcing: float = 1e-12,
        enough: float = 0.0,
        limit: int = 5000,
        guess: Array | None = None,
    ) -> Step:
        multiplier = np.zeros_like(b) if guess is None else guess
        z = a + point.pull(multiplier) if multiplier.any() else a
        direction, previous, defect = np.zeros_like(b), np.inf, None
        for iteration in range(limit + 1):
            aim = b - inflation * multiplier
            length = _dot(z, z)
            energy = length + _dot(aim, aim) / inflation
            if solved := bool(np.all(energy <= enough)):
                break
            if defect is None:
                defect = aim - point.push(z) if z.any() else aim
            search = self._inverse(defect, inflation)
            error = _dot(defect, search)
            solved = bool(np.all((error <= forcing * length) & (_dot(defect, defect) <= forcing * inflation * energy)))
            if solved or iteration == limit:
                break
            direction = search + error / previous * direction
            pulled = point.pull(direction)
            size = error / (_dot(pulled, pulled) + inflation * _dot(direction, direction) + 1e-300)
            multiplier, z, previous = multiplier + size * direction, z + size * pulled, error + 1e-300
            defect = defect - size * (point.push(pulled) + inflation * direction)
        return Step(z, aim if defect is None else aim - defect, multiplier, energy, iteration, solved)


class _InCoefficients(Hessian):
    """CG on H z = a + Gᵀb/τ."""

    @abstractmethod
    def _precondition(self, right: Array, inflation: float) -> Array: ...

    def solve(
        self,
        point: FreePoint,
        a: Array,
        b: Array,
        inflation: float = 1.0,
        *,
        forcing: float = 1e-12,
        enough: float = 0.0,
        limit: int = 5000,
        guess: Array | None = None,
    ) -> Step:
        defect = a + point.pull(b) / inflation
        z, image, direction, previous = np.zeros_like(a), np.zeros_like(b), np.zeros_like(a), np.inf
        for iteration in range(limit + 1):
            search = self._precondition(defect, inflation)
            error = _dot(defect, search)
            energy = (length := _dot(z, z)) + _dot(image, image) / inflation + error
            # A preconditioner from elsewhere may understate the error, so stopping on it takes a wide margin.
            allowed = forcing * np.maximum(length, 0.1 * enough) * np.where(energy <= enough, 0.01, 0.1)
            solved = bool(np.all(error <= np.maximum(allowed, 1e-14 * energy)))
            if solved or iteration == limit:
                break
            direction = search + error / previous * direction
            pushed = point.push(direction)
            size = error / (_dot(direction, direction) + _dot(pushed, pushed) / inflation + 1e-300)
            z, image, previous = z + size * direction, image + size * pushed, error + 1e-300
            defect = defect - size * (direction + point.pull(pushed) / inflation)
        return Step(z, image, (b - image) / inflation, energy, iteration, solved)


class PrimalHessian(DenseHessian, _InCoefficients):
    def _precondition(self, right: Array, inflation: float) -> Array:
        return inflation * self._inverse(right, inflation)


class LowRankHessian(_InCoefficients):
    """GᵀG is about V Λ Vᵀ, with ``vectors`` V and ``values`` Λ."""

    def __init__(self, values: Array, vectors: Array) -> None:
        self.values, self.vectors = values, vectors
        self.cost, self.stiffness = 2 * len(values), float(values.mean())
        # Products are bound by memory. Single precision serves while its rounding, times Λ, stays small.
        if values[0] < 1e10:
            self.vectors = vectors.astype(np.float32)

    def _precondition(self, right: Array, inflation: float) -> Array:
        """The root of the inverse, applied twice if rounding could otherwise cost it its positive sign."""
        kept = (inflation + self.values[-1]) / (inflation + self.values)
        for factors in [kept] if kept[0] > 1e-5 else [np.sqrt(kept)] * 2:
            along = self.vectors.T @ right.astype(self.vectors.dtype)
            right = right - self.vectors @ ((1 - factors) * along.T).T.astype(self.vectors.dtype)
        return right


def hessian_at(point: FreePoint) -> Hessian:
    size, rows = point.problem.size, point.problem.rows
    if min(size, rows) <= DENSE_SIDE:
        return dense_hessian_at(point)
    return LowRankHessian(*leading_part(lambda block: point.pull(point.push(block)), size, min(size, rows)))


def dense_hessian_at(point: FreePoint) -> DenseHessian:
    """Where G is too large to hold, each column of its Gram matrix takes two solves in place of one."""
    size, rows = point.problem.size, point.problem.rows
    if size * rows <= TALL_ENTRIES:
        G = point.dense_jacobian()
        return DualHessian(G @ G.T) if rows <= size else PrimalHessian(G.T @ G)
    there, back = (point.pull, point.push) if rows <= size else (point.push, point.pull)
    gram = np.eye(min(size, rows))
    for columns in blocks(len(gram), point.problem.block):
        gram[:, columns] = back(there(gram[:, columns]))
    return (DualHessian if rows <= size else PrimalHessian)(0.5 * (gram + gram.T))


def leading_part(product: Callable[[Array], Array], size: int, rank: int) -> tuple[Array, Array]:
    """Leading eigenvalues and eigenvectors of a positive semi-definite operator, by Nyström's method."""
    most = min(rank, DENSE_SIDE, max(TALL_ENTRIES // 2 // size, 50))
    images, core = np.empty((size, 0)), np.empty((0, 0))
    while True:
        done = images.shape[1]
        probes = stream(0, "Nyström", done).standard_normal((size, min(max(done, 250), most - done)))
        images = np.hstack([images, product(probes)])
        new = probes.T @ images
        core = np.block([[core, new[:, :done].T], [new]])
        scales, rotation = la.eigh(0.5 * (core + core.T))
        useful = scales > 1e-13 * scales[-1]
        half = images @ (rotation[:, useful] / np.sqrt(scales[useful]))
        values, rotation = la.eigh(half.T @ half)
        # The smallest values that a sketch finds are much too small, so it is judged by a later one.
        if not useful.all() or len(core) == most or values[len(values) // 4] < LEFT_TO_CG:
            kept = np.flatnonzero(values > min(max(1.0, 1e-13 * values[-1]), 0.5 * values[-1]))[::-1]
            return values[kept], half @ (rotation[:, kept] / np.sqrt(values[kept]))


def _dot(a: Array, b: Array) -> Any:
    return a @ b if a.ndim == 1 else np.einsum("nk,nk->k", a, b)
