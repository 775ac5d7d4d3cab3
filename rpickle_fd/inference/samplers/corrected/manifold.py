"""The posterior as a density on a manifold (Au, Graham and Thiery, J. R. Stat. Soc. B 85 (2023) 757).

The whitened noise w is taken as an unknown too. The pair q = (ζ, w) is then standard normal, conditioned on lying on
the manifold w = r(ζ). There its density is exp(−½ |q|² − ½ log det H), with H = I + GᵀG and G = ∂r/∂ζ. Precise data
make the posterior of ζ a narrow ridge, but leave this density as wide as the prior.
"""

from functools import cached_property

import numpy as np
import scipy.linalg as la

from rpickle_fd.inference.optimization.hessians import DenseHessian, dense_hessian_at
from rpickle_fd.inference.optimization.linearization import Linearization
from rpickle_fd.linalg.anderson import AndersonAcceleration
from rpickle_fd.runtime.arrays import Array

#: A projection ends after this many forward solves.
MOST_ITERATIONS = 30
#: The errors of forward solves can reach this many standard deviations of the noise, since no noise is taken to be less
#: than 100 times those errors.
SOLVE_ERROR = 0.02
#: A projection's error in the coefficients is at most this share of that in the residual. It biases a chain where the
#: likelihood flattens, since a small change of the residual is then a large one of the coefficients.
COEFFICIENT_SHARE = 0.1
#: A reversed projection has returned to its known solution when it is within this share of the whole way.
RETURNED = 0.03
#: CG's stopping rule for a tangent. It needs more than one step only where rounding has spoilt the Gram matrix.
FORCING, MOST_CG_STEPS = 1e-10, 10
#: The length of a finite difference, in posterior standard deviations.
DIFFERENCE = 0.1


class ManifoldPoint:
    """A ``point`` of a Markov chain, with its derivatives, which are computed when a move first needs them."""

    def __init__(self, point: Linearization) -> None:
        self.point = point

    @cached_property
    def lifted(self) -> Array:
        """The position q = (ζ, r(ζ)) on the manifold."""
        return np.concatenate([self.point.coefficients, self.point.residual])

    @cached_property
    def smoothing_error(self) -> float:
        """The exact loss less that of the ``point``. It is zero unless the point smooths the steps between facies."""
        exact = self.point.unsmoothed()
        return 0.0 if exact is self.point else exact.loss() - self.point.loss()

    @cached_property
    def gradient(self) -> Array:
        """The gradient of the loss."""
        return self.point.gradient()

    @cached_property
    def hessian(self) -> DenseHessian:
        """The Gauss-Newton Hessian H."""
        return dense_hessian_at(self.point)

    @cached_property
    def determinant_gradient(self) -> Array:
        """The gradient of ½ log det H along the manifold."""
        return log_determinant_gradient(self, slice(None))

    def tangent(self, vector: Array) -> Array:
        """Project ``vector`` orthogonally onto the tangent space of the manifold here."""
        size = self.point.problem.size
        step = self.hessian.solve(self.point, vector[:size], vector[size:], forcing=FORCING, limit=MOST_CG_STEPS)
        return np.concatenate([step.z, step.image])


def project(
    origin: ManifoldPoint, target: Array, tolerance: float, known: Linearization | None = None
) -> Linearization | None:
    """Find the point of the manifold that differs from ``target`` by a normal vector of the manifold at ``origin``.

    This is the simplified Newton method with Anderson acceleration. It stops once |w − r(ζ)| ≤ ``tolerance`` and ζ has
    converged too. It returns None if it diverges or a forward solve fails.

    To check reversibility, give the solution that is ``known``: it is returned once the iterates come near it.
    """
    point = origin.point
    size = point.problem.size
    mixing = AndersonAcceleration()
    step = origin.tangent(target - origin.lifted)
    position = origin.lifted
    longest = 2 * np.linalg.norm(step[:size])
    near = 0.0 if known is None else RETURNED * np.linalg.norm(known.coefficients - point.coefficients)
    for _ in range(MOST_ITERATIONS):
        position = position + step
        if known is not None and np.linalg.norm(position[:size] - known.coefficients) <= near:
            return known
        if point is not origin.point:
            point.forget_derivatives()
        point = point.moved(position[:size])
        if not np.isfinite(point.loss()):
            return None
        defect = position[size:] - point.residual
        change, multiplier = origin.hessian.direct_solve(origin.point, defect)
        normal = np.concatenate([change, -multiplier])
        mixing.add(position, normal)
        mixed = mixing.mixed_step()
        step = normal if mixed is None else mixed
        if np.linalg.norm(defect) <= tolerance and np.linalg.norm(step[:size]) <= COEFFICIENT_SHARE * tolerance:
            return point
        if not np.linalg.norm(step[:size]) <= longest:
            return None
    return point if np.linalg.norm(defect) <= SOLVE_ERROR else None


def log_determinant_gradient(state: ManifoldPoint, rows: slice) -> Array:
    """Sum the terms of the gradient of ½ log det H along the manifold that belong to some ``rows`` of the Gram matrix.

    The differential of ½ log det H is tr(H⁻¹Gᵀ dG). The Cholesky factor splits H⁻¹Gᵀ into Σ_j d_j ω_jᵀ, so the gradient
    is Σ_j ∇²(ω_j·r) d_j. Each term is a finite difference of adjoint solves, so the model needs no second derivatives.
    """
    point = state.point
    lower = state.hessian.lower()
    total = np.zeros(point.problem.size)
    for index in range(len(lower))[rows]:
        column = la.solve_triangular(lower, np.eye(1, len(lower), index)[0], lower=True, trans=1)
        weights = column if point.problem.rows <= point.problem.size else point.jvp(column)
        adjoint = point.vjp(weights)
        direction = adjoint if point.problem.rows <= point.problem.size else column
        length = np.hypot(np.linalg.norm(direction), np.linalg.norm(point.jvp(direction)))
        if length > 0:
            nearby = point.moved(point.coefficients + DIFFERENCE / length * direction)
            if np.isfinite(nearby.loss()):
                total += length / DIFFERENCE * (nearby.vjp(weights) - adjoint)
    return state.tangent(np.pad(total, (0, point.problem.rows)))
