"""The Laplace approximation: a Gaussian at the MAP whose precision is the Hessian of the loss."""

from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.linalg as la

from ..arrays import Array, blocks
from ..errors import SolveError, require_choice
from ..priors.eigen import symmetric_eigenpairs
from ..problem.perturbations import Perturbations
from ..problem.problem import Point, Problem
from ..solver.factors import gauss_newton_hessian
from ..solver.map import MapEstimate
from .draws import Draws, Job

HESSIANS = ("gauss-newton", "full")


def dense_hessian(point: Point, multiplier: Array | None = None) -> Array:
    """I + GᵀG, plus the second derivatives of the residual weighted by ``multiplier`` if there is one."""
    hessian = np.tril(gauss_newton_hessian(point))
    hessian += np.tril(hessian, -1).T
    if multiplier is not None:
        curvature, identity = point.curvature(multiplier), np.eye(len(hessian))
        for columns in blocks(len(hessian), 500):
            hessian[:, columns] += curvature(identity[:, columns])
    return hessian


class Laplace:
    """The Laplace approximation of ``problem`` at ``estimate``, with the ``"gauss-newton"`` or ``"full"`` Hessian.

    For draws use ``sample(problem, estimate, n, method="laplace")``. Every member is collective.
    """

    def __init__(
        self,
        problem: Problem,
        estimate: MapEstimate,
        hessian: str = "gauss-newton",
        ensemble: fd.Ensemble | None = None,
    ) -> None:
        require_choice("hessian", hessian, HESSIANS)
        self._problem, self._team = problem, problem.model.team(ensemble)
        self._lower = self._team.once(lambda: _precision_factor(problem.at(estimate.coefficients), hessian))

    @cached_property
    def spectrum(self) -> Array:
        """The eigenvalues of the coefficients' covariance, falling. The prior's are all 1."""
        size = self._problem.size
        return 1 / self._team.once(lambda: symmetric_eigenpairs(self._lower @ self._lower.T, size)[0])[::-1]

    @property
    def condition_number(self) -> float:
        return float(self.spectrum[0] / self.spectrum[-1])

    @property
    def covariance(self) -> Array:
        """That of the coefficients."""
        return la.cho_solve((self._lower, True), np.eye(self._problem.size))

    def variances(self) -> tuple[fd.Function, fd.Function]:
        """The pointwise variance of the parameter and of the state, over the retained modes."""
        problem, covariance = self._problem, self.covariance
        xi, eta = slice(0, len(problem.parameter)), slice(len(problem.parameter), None)
        y, u = (
            np.einsum("nk,nk->n", modes @ covariance[part, part], modes)
            for modes, part in zip(problem.basis.modes, (xi, eta), strict=True)
        )
        return problem.model.parameter_space.function(y), problem.model.state_space.function(u)


def laplace(job: Job, hessian: str = "gauss-newton") -> Draws:
    problem = job.problem
    lower = job.team.once(lambda: _precision_factor(problem.at(job.start), hessian))
    perturbations = Perturbations(problem, job.seed)

    def draw(number: int) -> Array:
        return job.start + la.blas.dtrsv(lower, perturbations(number)[0], lower=1, trans=1)

    return Draws("laplace", job.fill("laplace", job.samples, problem.size, "samples", draw), info={"hessian": hessian})


def _precision_factor(point: Point, hessian: str) -> Array:
    try:
        return la.cholesky(dense_hessian(point, point.residual if hessian == "full" else None), lower=True)
    except la.LinAlgError:
        raise SolveError(f"the {hessian} Hessian is not positive definite here: is this point the MAP?") from None
