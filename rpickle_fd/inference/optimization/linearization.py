"""A sum of squares at one vector of coefficients, as the solver and the samplers see it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from rpickle_fd.linalg.distributed import unit_columns
from rpickle_fd.runtime.arrays import Array, blocks

#: What a kind of point makes to precondition its steps. Only that kind looks inside.
Preconditioner = TypeVar("Preconditioner")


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
        """How many of those columns cost as much as a step of CG, which is a product with G and one with Gᵀ."""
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


class Descent(Protocol):
    """One minimization. ``decrement`` is the Newton decrement at its ``point``."""

    loss: float
    decrement: float

    @property
    def point(self) -> "Linearization": ...

    @property
    def factorizations(self) -> int: ...

    @property
    def predicted_minimum(self) -> Array | None:
        """The coefficients at the minimum of the linearized loss, if they are known."""

    def advance(self) -> bool:
        """Take one step. False if no step lowers the loss."""

    def polish(self) -> None:
        """Take one more step, after convergence."""


class Linearization(ABC, Generic[Preconditioner]):
    """The weighted residual r at ζ = ``coefficients``, the fields there, and on demand G = ∂r/∂ζ and the curvature."""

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
        """½ |r − target|² + ½ |ζ − centre|², or infinity where the residual is not a number."""
        misfit = self.residual - target
        offset = self.coefficients - centre
        with np.errstate(over="ignore", invalid="ignore"):
            value = 0.5 * float(misfit @ misfit + offset @ offset)
        return value if np.isfinite(value) else np.inf

    def gradient(self) -> Array:
        return self.coefficients + self.vjp(self.residual)

    def hessian(self, multiplier: Array | None = None) -> Array:
        """I + GᵀG as a dense matrix, plus the second derivatives of multiplier·r if there is a ``multiplier``."""
        hessian = self.gauss_newton_hessian()
        if multiplier is not None:
            hvp = self.hvp(multiplier)
            for columns in blocks(len(hessian), 500):
                hessian[:, columns] += hvp(unit_columns(len(hessian), columns))
        return hessian

    def gram(self) -> Array:
        """The smaller of G Gᵀ and GᵀG, from the whole of G."""
        G = self.dense_jacobian()
        return G @ G.T if self.problem.rows <= self.problem.size else G.T @ G

    def forget_derivatives(self) -> None:  # noqa: B027
        """Free the PDE's Jacobians and factors, if they can be made again when they are next needed."""

    @abstractmethod
    def moved(self, coefficients: Array) -> Self:
        """The same loss at other coefficients."""

    @abstractmethod
    def field_jvp(self, direction: Array, entries: Array | None = None) -> tuple[Array, Array]:
        """The linearized change of the parameter and of the state or its ``entries``, for a vector or for columns."""

    @abstractmethod
    def jvp(self, direction: Array) -> Array:
        """G times a vector."""

    @abstractmethod
    def vjp(self, multiplier: Array) -> Array:
        """Gᵀ times a vector."""

    @abstractmethod
    def dense_jacobian(self) -> Array:
        """G."""

    @abstractmethod
    def hvp(self, multiplier: Array) -> Callable[..., Array]:
        """The Hessian of multiplier·r, as a function that applies it to a vector or to the columns of a matrix."""

    @abstractmethod
    def gauss_newton_hessian(self) -> Array:
        """H = I + GᵀG, as a dense matrix."""

    @abstractmethod
    def exact_solve(self, right: Array) -> tuple[Array, Array, float]:
        """z = H⁻¹ Gᵀ ``right``, its image G z, and log det H."""

    @abstractmethod
    def preconditioner(self) -> Preconditioner:
        """What all minimizations that start here can share."""

    @abstractmethod
    def descent(self, centre: Array, target: Array, tolerance: float, preconditioner: Preconditioner | None) -> Descent:
        """A minimization from here, which ends at a Newton decrement of ``tolerance``."""
