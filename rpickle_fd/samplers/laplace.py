"""The Laplace approximation: a Gaussian at the MAP whose precision is the Hessian of the loss.

With a free state and the Gauss-Newton Hessian, a draw solves the linearized problem of an rPICKLE sample, and no
matrix of coefficients by coefficients is formed. A free state is linearized too.
"""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.linalg as la

from ..arrays import Array, blocks, stream
from ..errors import SolveError, require_choice
from ..models.experiments import Experiments
from ..parallel.memory import require_memory
from ..parallel.team import Team
from ..priors.eigen import symmetric_eigenpairs
from ..problem.free import FreeTerms
from ..problem.problem import Problem
from ..solver.hessians import DenseHessian, Hessian, LowRankHessian, hessian_at
from ..solver.map import MapEstimate
from .draws import Draws, Job
from .precision import dense_hessian

HESSIANS = ("gauss-newton", "full")
#: A free state's draws are made this many at a time.
BLOCK = 10
#: Pointwise variances are sums over all independent directions up to this many, and else means over ``ESTIMATED``.
EXACT_DIRECTIONS, ESTIMATED = 12_000, 2000


class _Gaussian:
    """Turns white noise into offsets of the coefficients from the MAP. One worker uses it."""

    def __init__(self, problem: Problem, coefficients: Array, hessian: str) -> None:
        self.problem, self._coefficients, self._hessian = problem, coefficients, hessian
        self.free = isinstance(problem.terms, FreeTerms)
        #: Whether the noise is that of the centre and the target, and not of the coefficients alone.
        self.implicit = self.free and hessian == "gauss-newton"

    @cached_property
    def point(self) -> Any:
        return self.problem.at(self._coefficients)

    @cached_property
    def lower(self) -> Array:
        try:
            multiplier = self.point.residual if self._hessian == "full" else None
            return np.asfortranarray(la.cholesky(dense_hessian(self.point, multiplier), lower=True))
        except la.LinAlgError:
            raise SolveError(f"the {self._hessian} Hessian is not positive definite here: is this the MAP?") from None

    @cached_property
    def gauss_newton(self) -> Hessian:
        return hessian_at(self.point)

    def offsets(self, centres: Array, targets: Array) -> Array:
        """A column for each column of noise."""
        if not self.implicit:
            return la.solve_triangular(self.lower, centres, lower=True, trans=1, check_finite=False)
        step = self.gauss_newton.solve(self.point, centres, targets, forcing=1e-9)
        if not step.solved:
            raise SolveError("CG did not converge on the Laplace approximation: give precise, dense data more noise")
        return step.z

    def changes(self, offsets: Array) -> tuple[Array, Array]:
        """Those of the parameter and of the state."""
        return self.point.changes(offsets) if self.free else self.point.problem.basis.fields(offsets)

    def precisions(self) -> Array:
        """The Hessian's eigenvalues."""
        if not self.implicit:
            return symmetric_eigenpairs(self.lower @ self.lower.T, self.problem.size)[0]
        if isinstance(part := self.gauss_newton, DenseHessian):
            values = symmetric_eigenpairs(part.gram, len(part.gram))[0] if len(part.gram) else np.empty(0)
        else:
            assert isinstance(part, LowRankHessian)
            values = part.values
        return 1 + np.r_[np.maximum(values, 0.0), np.zeros(self.problem.size - len(values))]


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
        self._problem, self._team = problem, problem.team(ensemble)
        self._gaussian = _shared_gaussian(problem, estimate.coefficients, hessian, self._team)

    @cached_property
    def spectrum(self) -> Array:
        """The eigenvalues of the coefficients' covariance, falling. The prior's are all 1."""
        return 1 / self._team.once(self._gaussian.precisions, "spectrum")[::-1]

    @property
    def condition_number(self) -> float:
        return float(self.spectrum[0] / self.spectrum[-1])

    @property
    def covariance(self) -> Array:
        """That of the coefficients, as a dense matrix."""
        size = self._problem.size
        require_dense(size, self._team, "the covariance of the coefficients")
        return self._team.once(lambda: la.cho_solve((self._gaussian.lower, True), np.eye(size)), "covariance")

    def variances(self) -> tuple[Any, Any]:
        """The pointwise variance of the parameter and of the state, over the retained modes.

        Each is a Function, or a list as in the posterior. A state that changes is that at its last time.
        """
        problem, gaussian = self._problem, self._gaussian
        directions = problem.size + problem.rows * gaussian.implicit
        exact = directions <= EXACT_DIRECTIONS or not gaussian.implicit
        parts = list(blocks(directions if exact else ESTIMATED, getattr(problem.terms, "block", 64)))

        def squares(columns: slice) -> list[Array]:
            shape = directions, columns.stop - columns.start
            if exact:
                noise = np.eye(*shape, -columns.start)
            else:
                noise = stream(0, "variances", columns.start).standard_normal(shape) / np.sqrt(ESTIMATED)
            offsets = gaussian.offsets(noise[: problem.size], noise[problem.size :])
            return [np.sum(change**2, axis=1) for change in gaussian.changes(offsets)]

        def total(group: Array) -> Array:
            return sum((np.concatenate(squares(parts[index])) for index in group), np.zeros(1))

        groups = np.array_split(np.arange(len(parts)), min(len(parts), 16))
        y, u = np.split(np.sum(self._team.map(total, groups, "variances"), axis=0), [len(problem.parameter.mean)])
        model = problem.model
        states = [state.space.function(u[state.place][-state.space.size :]) for state in model.states]
        return model.parameter_space.function(y), states if isinstance(model, Experiments) else states[0]


def laplace(job: Job, hessian: str = "gauss-newton") -> Draws:
    problem = job.problem
    gaussian = _shared_gaussian(problem, job.start, hessian, job.team)

    def draw(numbers: range) -> Array:
        noise = zip(*(problem.perturbation(job.seed, number) for number in numbers), strict=True)
        offsets = gaussian.offsets(*(np.column_stack(part) for part in noise))
        rows = job.start + offsets.T
        return np.hstack([rows, gaussian.point.u + gaussian.changes(offsets)[1].T]) if gaussian.free else rows

    rows = job.fill("laplace", problem.size + job.state_size, draw, BLOCK if gaussian.free else 1)
    return job.draws("laplace", rows, info={"hessian": hessian})


def require_dense(size: int, team: Team, what: str) -> None:
    require_memory(3 * 8.0 * size**2, team.comm, f"{what}, a dense matrix of {size} by {size},", "do without it")


def _shared_gaussian(problem: Problem, coefficients: Array, hessian: str, team: Team) -> _Gaussian:
    """The first worker makes the Hessian for all."""
    gaussian = _Gaussian(problem, coefficients, hessian)
    if gaussian.implicit:
        gaussian.gauss_newton = team.once(lambda: gaussian.gauss_newton, "Hessian")
    else:
        require_dense(problem.size, team, f"the {hessian} Hessian")
        gaussian.lower = team.once(lambda: gaussian.lower, "Hessian")
    return gaussian
