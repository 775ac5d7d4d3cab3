"""The Gaussian whose precision is the Hessian of the loss at one point, by a dense factor or by solves."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from rpickle_fd.linalg.eigen import symmetric_eigenpairs
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import SolveError
from rpickle_fd.runtime.memory import require_memory
from rpickle_fd.runtime.mpi.executor import Executor
from .hessians import DenseHessian, LowRankHessian, hessian_at
from .linearization import Linearization, Objective


@dataclass(eq=False)
class DenseGaussian:
    """The Laplace approximation at ``coefficients``, by a dense Cholesky factor of the Hessian.

    ``hessian`` is ``"gauss-newton"`` or ``"full"``.

    Attributes:
        most_summed: up to this many directions, a variance is a sum over all of them and not a Monte Carlo estimate.
    """

    objective: Objective
    coefficients: Array
    hessian: str = "gauss-newton"

    most_summed = np.inf

    @property
    def directions(self) -> int:
        """The number of independent normal numbers on which a draw depends."""
        return self.objective.size

    @cached_property
    def point(self) -> Linearization:
        """The linearization at the centre."""
        return self.objective.at(self.coefficients)

    @cached_property
    def lower(self) -> Array:
        """The Hessian's Cholesky factor."""
        multiplier = self.point.residual if self.hessian == "full" else None
        try:
            return np.asfortranarray(la.cholesky(self.point.hessian(multiplier), lower=True))
        except la.LinAlgError:
            raise SolveError(f"the {self.hessian} Hessian is not positive definite here: is this the MAP?") from None

    def share(self, executor: Executor) -> None:
        """Compute the Hessian once for all the workers. Collective."""
        require_dense(self.objective.size, executor, f"the {self.hessian} Hessian")
        self.lower = executor.on_root(lambda: self.lower, "Hessian")

    def offsets(self, centres: Array, targets: Array) -> Array:
        """Turn the perturbations of rPICKLE samples into draws less the centre, with a column for each.

        The dense factor uses the ``centres`` alone, and not the ``targets``.
        """
        return la.solve_triangular(self.lower, centres, lower=True, trans=1, check_finite=False)

    def precisions(self) -> Array:
        """Return the Hessian's eigenvalues, in falling order."""
        return symmetric_eigenpairs(self.lower @ self.lower.T, self.objective.size)[0]


class ImplicitGaussian(DenseGaussian):
    """The Laplace approximation without a dense matrix of all the coefficients: a draw solves a linearized problem."""

    most_summed = 12_000

    @property
    def directions(self) -> int:
        return self.objective.size + self.objective.rows

    def share(self, executor: Executor) -> None:
        self._preconditioner = executor.cooperatively(lambda: hessian_at(self.point), "Hessian")

    def offsets(self, centres: Array, targets: Array) -> Array:
        step = self._preconditioner.solve(self.point, centres, targets, forcing=1e-9)
        if not step.solved:
            raise SolveError("CG did not converge on the Laplace approximation: give precise, dense data more noise")
        return step.z

    def precisions(self) -> Array:
        part = self._preconditioner
        if isinstance(part, DenseHessian):
            leading = symmetric_eigenpairs(part.gram, len(part.gram))[0] if len(part.gram) else np.empty(0)
        else:
            assert isinstance(part, LowRankHessian)
            leading = part.values
        precisions = np.ones(self.objective.size)
        precisions[: len(leading)] += np.maximum(leading, 0.0)
        return precisions


def require_dense(size: int, executor: Executor, what: str) -> None:
    """Refuse a dense matrix of ``size`` by ``size`` that would not fit in memory. ``what`` names it in the message."""
    require_memory(3 * 8.0 * size**2, executor.comm, f"{what}, a dense matrix of {size} by {size},", "do without it")
