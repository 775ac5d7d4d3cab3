"""A sum of squares at one vector of coefficients, as the solver and the samplers see it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, Self, TypeVar

import numpy as np

from rpickle_fd.linalg.distributed import unit_columns
from rpickle_fd.runtime.arrays import Array, blocks

#: What a kind of linearization makes to precondition its steps. Only that kind looks inside.
Preconditioner = TypeVar("Preconditioner")
Point = TypeVar("Point", bound="Linearization")


class Objective(ABC):
    """The loss ½ |r(ζ)|² + ½ |ζ|², as the optimizer needs it."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of coefficients in ζ."""

    @property
    @abstractmethod
    def rows(self) -> int:
        """The number of residuals in r."""

    @property
    def block(self) -> int:
        """How many columns a product with the Jacobian G of r should take at once."""
        return 64

    @property
    def columns_per_cg_step(self) -> float:
        """How many columns of a block cost as much as a step of CG, which is a product with G and one with Gᵀ."""
        return 2.0

    @abstractmethod
    def at(self, coefficients: Array) -> "Linearization":
        """Evaluate the loss at one point.

        Args:
            coefficients: ζ, an array of ``size`` numbers.

        Returns:
            The :class:`Linearization` there. Its loss is infinite if the PDE cannot be solved.
        """

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw ζ from its prior, the standard normal distribution, with the random numbers of ``rng``."""
        return rng.standard_normal(self.size)


class Descent(ABC, Generic[Point]):
    """One minimization of ½ |r − target|² + ½ |ζ − centre|² in progress, with the ``loss`` at its current ``point``.

    ``decrement`` is the squared Newton decrement gᵀH⁻¹g there, with the Gauss-Newton Hessian H: the squared distance
    to the minimum in posterior standard deviations. The descent has converged once that is at most ``tolerance``.
    """

    decrement: float

    def __init__(self, start: Point, centre: Array, target: Array, tolerance: float) -> None:
        self.point = start
        self.centre = centre
        self.target = target
        self.tolerance = tolerance
        self.loss = self._loss_at(start)

    @property
    @abstractmethod
    def factorizations(self) -> int:
        """The number of Hessians that have been factored so far."""

    @property
    def predicted_minimum(self) -> Array | None:
        """The coefficients at the minimum of the linearized loss, if they are known."""
        return None

    @abstractmethod
    def advance(self) -> bool:
        """Take one step. Return False if no step lowers the loss."""

    def polish(self) -> None:
        """Take one more step after convergence, if it lowers the loss."""
        trial = self.point.moved(self.point.coefficients + self._final_step())
        loss = self._loss_at(trial)
        if loss < self.loss:
            self.point, self.loss = trial, loss

    @abstractmethod
    def _final_step(self) -> Array:
        """Return the step that :meth:`polish` tries."""

    def _loss_at(self, trial: Point) -> float:
        """Return the perturbed loss at ``trial``."""
        return trial.loss(self.centre, self.target)


class Linearization(ABC, Generic[Preconditioner]):
    """The problem at one vector of coefficients ζ: its residual r, and on demand G = ∂r/∂ζ and second derivatives.

    :meth:`Problem.at` returns one. Its methods are collective over the ranks that made it.

    Attributes:
        problem: the problem that it belongs to.
        coefficients: ζ.
        y, u: the arrays of the unknowns and of the state.
        residual: the whitened residual r.
        failure: why the PDE could not be solved, or an empty string. The loss is then infinite, and the derivatives
            raise :class:`SolveError`.

    Example:
        >>> point = problem.at(estimate.coefficients)
        >>> nearby = point.moved(point.coefficients - 0.01 * point.gradient())
        >>> nearby.loss() - point.loss()
    """

    problem: Objective
    coefficients: Array
    y: Array
    u: Array
    residual: Array
    #: Why the residual could not be found, if it could not.
    failure = ""
    #: Whether the test of convergence has already paid for one more step.
    has_free_final_step = False

    def loss(self, centre: Array | float = 0.0, target: Array | float = 0.0) -> float:
        """Evaluate the loss, or with arguments the perturbed loss of an rPICKLE sample.

        Args:
            centre: the centre of the coefficients.
            target: the target of the residual.

        Returns:
            ½ ‖r − target‖² + ½ ‖ζ − centre‖², or infinity where the residual is not a number.
        """
        misfit = self.residual - target
        offset = self.coefficients - centre
        with np.errstate(over="ignore", invalid="ignore"):
            value = 0.5 * float(misfit @ misfit + offset @ offset)
        return value if np.isfinite(value) else np.inf

    def gradient(self) -> Array:
        """Return the gradient ζ + Gᵀr of the loss."""
        return self.coefficients + self.vjp(self.residual)

    def hessian(self, multiplier: Array | None = None) -> Array:
        """Form the Hessian as a dense matrix.

        Args:
            multiplier: a weight for each residual. With r itself, the result is the full Hessian of the loss.

        Returns:
            I + GᵀG, plus the second derivatives of multiplier·r if there is a ``multiplier``.
        """
        hessian = self.gauss_newton_hessian()
        if multiplier is not None:
            hvp = self.hvp(multiplier)
            for columns in blocks(len(hessian), 500):
                hessian[:, columns] += hvp(unit_columns(len(hessian), columns))
        return hessian

    def gauss_newton_hessian(self) -> Array:
        """Return H = I + GᵀG as a dense matrix."""
        G = self.dense_jacobian()
        hessian = G.T @ G
        hessian[np.diag_indices(len(hessian))] += 1.0
        return hessian

    def gram(self) -> Array:
        """Return the smaller of G Gᵀ and GᵀG."""
        G = self.dense_jacobian()
        return G @ G.T if self.problem.rows <= self.problem.size else G.T @ G

    def unsmoothed(self) -> "Linearization":
        """Return the point with the exact values of facies, whose steps are smoothed here. Else return this one."""
        return self

    def forget_derivatives(self) -> None:  # noqa: B027
        """Free the PDE's Jacobians and factors, if they can be made again when they are next needed."""

    @abstractmethod
    def moved(self, coefficients: Array) -> Self:
        """Evaluate the same problem at another point. A nonlinear solve starts from the state here.

        Args:
            coefficients: the new ζ.

        Returns:
            The :class:`Linearization` there.
        """

    @abstractmethod
    def field_jvp(self, direction: Array, entries: Array | None = None) -> tuple[Array, Array]:
        """Linearize the unknowns and the state.

        Args:
            direction: a change of ζ, or a matrix with one in each column.
            entries: the entries of u that are wanted, by default all.

        Returns:
            The changes of y and of u, to first order.
        """

    @abstractmethod
    def jvp(self, direction: Array) -> Array:
        """Apply the Jacobian.

        Args:
            direction: a change of ζ, or a matrix with one in each column.

        Returns:
            G times ``direction``.
        """

    @abstractmethod
    def vjp(self, multiplier: Array) -> Array:
        """Apply the transposed Jacobian.

        Args:
            multiplier: a weight for each residual, or a matrix with such a vector in each column.

        Returns:
            Gᵀ times ``multiplier``.
        """

    @abstractmethod
    def dense_jacobian(self) -> Array:
        """Return G as a dense matrix, with a row for each residual."""

    @abstractmethod
    def hvp(self, multiplier: Array) -> Callable[..., Array]:
        """Prepare products with the second derivatives of the residual.

        Args:
            multiplier: a weight for each residual.

        Returns:
            The function that applies the Hessian of multiplier·r to a vector, or to the columns of a matrix.
        """

    @abstractmethod
    def exact_solve(self, right: Array) -> tuple[Array, Array, float]:
        """Solve with the Gauss-Newton Hessian H, by a factorization at this point.

        Args:
            right: a number for each residual.

        Returns:
            z = H⁻¹ Gᵀ ``right``, its image G z, and log det H.
        """

    @abstractmethod
    def preconditioner(self) -> Preconditioner:
        """Return a preconditioner that all minimizations which start here can share."""

    @abstractmethod
    def descent(self, centre: Array, target: Array, tolerance: float, preconditioner: Preconditioner | None) -> Descent:
        """Begin a minimization of the perturbed loss from here.

        Args:
            centre, target: as for :meth:`loss`.
            tolerance: the Newton decrement at which it has converged.
            preconditioner: the result of :meth:`preconditioner`, or None to make one.

        Returns:
            The ``Descent``, which has not yet taken a step.
        """
