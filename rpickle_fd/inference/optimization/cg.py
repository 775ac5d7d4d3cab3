"""Conjugate gradients for the linearized problem: the z that minimizes |z − a|² + |G z − b|²/τ.

Its Hessian is H = I + GᵀG/τ. CG runs among the data or among the coefficients, and each of its steps takes one
product with G and one with Gᵀ. ``a`` and ``b`` are vectors, or the columns of matrices that are solved side by side.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rpickle_fd.runtime.arrays import Array
from .linearization import Linearization

#: Keeps a column that is already solved from dividing zero by zero.
TINY = 1e-300
#: An error below this share of the energy is rounding.
ROUNDING = 1e-14

#: Applies an approximate inverse of the matrix that CG solves with, given the right-hand side and τ.
Preconditioner = Callable[[Array, float], Array]


@dataclass(frozen=True, eq=False)
class LinearProblem:
    """One linearized problem. G is the Jacobian at ``point``, and τ the ``inflation`` of the noise's variance."""

    point: Linearization
    a: Array
    b: Array
    inflation: float


@dataclass(frozen=True)
class Stopping:
    """The stopping rule of CG: an error of ``forcing`` times the energy, or an energy surely below ``enough``.

    Otherwise it gives up after ``limit`` steps.
    """

    forcing: float
    enough: float
    limit: int


@dataclass(frozen=True)
class LinearStep:
    """The solution z, its ``image`` G z, and the ``multiplier`` μ = (b − G z)/τ.

    ``energy`` is zᵀHz, with an allowance for what CG left undone. ``solved`` is false if CG ran out of steps.
    """

    z: Array
    image: Array
    multiplier: Array
    energy: Array
    iterations: int
    solved: bool
    #: Among the data: each direction of CG, and G Gᵀ times it.
    secants: Sequence[tuple[Array, Array]] = ()


def dual_cg(
    problem: LinearProblem, precondition: Preconditioner, stopping: Stopping, guess: Array | None
) -> LinearStep:
    """Solve (τ I + G Gᵀ) μ = b − G a by CG, from a ``guess`` of μ if there is one. Then z = a + Gᵀμ.

    For any μ the energy is too large, never too small.
    """
    point, inflation = problem.point, problem.inflation
    multiplier = np.zeros_like(problem.b) if guess is None else guess
    z = problem.a + point.vjp(multiplier) if multiplier.any() else problem.a
    direction = np.zeros_like(problem.b)
    previous_error: Array | float = np.inf
    secants = []
    defect = None  # It costs a solve, which a small enough energy spares.
    for iteration in range(stopping.limit + 1):
        exact_image = problem.b - inflation * multiplier  # What G z is at the solution.
        length = _dot(z, z)
        energy = length + _dot(exact_image, exact_image) / inflation
        solved = bool(np.all(energy <= stopping.enough))
        if solved:
            break
        if defect is None:
            defect = exact_image - point.jvp(z) if z.any() else exact_image
        search = precondition(defect, inflation)
        error = _dot(defect, search)
        z_is_close = error <= stopping.forcing * length
        image_is_close = _dot(defect, defect) <= stopping.forcing * inflation * energy
        solved = bool(np.all(z_is_close & image_is_close))
        if solved or iteration == stopping.limit:
            break

        direction = search + error / previous_error * direction
        adjoint = point.vjp(direction)
        curvature = _dot(adjoint, adjoint) + inflation * _dot(direction, direction)
        size = error / (curvature + TINY)
        multiplier = multiplier + size * direction
        z = z + size * adjoint
        image_change = point.jvp(adjoint)
        secants.append((direction, image_change))
        defect = defect - size * (image_change + inflation * direction)
        previous_error = error + TINY
    image = exact_image if defect is None else exact_image - defect
    return LinearStep(z, image, multiplier, energy, iteration, solved, secants)


def primal_cg(problem: LinearProblem, precondition: Preconditioner, stopping: Stopping) -> LinearStep:
    """Solve H z = a + Gᵀb/τ by CG."""
    point, inflation = problem.point, problem.inflation
    z = np.zeros_like(problem.a)
    image = np.zeros_like(problem.b)
    direction = np.zeros_like(problem.a)
    previous_error: Array | float = np.inf
    defect = problem.a + point.vjp(problem.b) / inflation
    for iteration in range(stopping.limit + 1):
        search = precondition(defect, inflation)
        error = _dot(defect, search)
        length = _dot(z, z)
        energy = length + _dot(image, image) / inflation + error
        solved = bool(np.all(error <= _allowed_error(length, energy, stopping)))
        if solved or iteration == stopping.limit:
            break

        direction = search + error / previous_error * direction
        image_change = point.jvp(direction)
        curvature = _dot(direction, direction) + _dot(image_change, image_change) / inflation
        size = error / (curvature + TINY)
        z = z + size * direction
        image = image + size * image_change
        defect = defect - size * (direction + point.vjp(image_change) / inflation)
        previous_error = error + TINY
    multiplier = (problem.b - image) / inflation
    return LinearStep(z, image, multiplier, energy, iteration, solved)


def _allowed_error(length: Array, energy: Array, stopping: Stopping) -> Array:
    """Return the error at which primal CG stops. ``length`` is |z|².

    A preconditioner from another point may understate the error, so the margin is wide. It is wider still for an energy
    that would end the minimization.
    """
    scale = np.maximum(length, 0.1 * stopping.enough)
    margin = np.where(energy <= stopping.enough, 0.01, 0.1)
    return np.maximum(stopping.forcing * scale * margin, ROUNDING * energy)


def _dot(a: Array, b: Array) -> Array:
    """Return the dot product of two vectors, or of each pair of columns."""
    return a @ b if a.ndim == 1 else np.einsum("nk,nk->k", a, b)
