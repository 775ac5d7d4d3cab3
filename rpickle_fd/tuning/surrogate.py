"""A cheap stand-in for the inversion: the measurements as a linearized function of the parameter alone.

Linearized, the measurements of both fields are jointly Gaussian, so fitting a prior or predicting held-out data
takes a few small factorizations. The state's expansion plays no part, so no data can leak in through it.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, gmres, splu
from scipy.spatial import cKDTree

from ..arrays import Array, Operator, stream
from ..errors import SolveError
from ..model.model import Model, sparse_part
from ..model.observations import Measurements
from ..priors.state import ADVICE
from ..problem.scaling import row_norms

#: On larger meshes the parameter is constant around each of this many nodes.
MAX_NODES = 2000
#: Variance added to every measurement, as a share of its field's, to keep the factorizations stable.
FLOOR = 1e-8


@dataclass(frozen=True, eq=False)
class Linearization:
    """measurements ≈ predicted + sensitivity·(w − ``weights``) + errors of covariance σ_r² ``residual_effect``."""

    weights: Array
    state: Array | None
    predicted: Array
    sensitivity: Array
    residual_effect: Array
    #: Whether a Jacobian was matrix-free, which makes each linearization cost a sweep for every measurement.
    slow: bool = False

    def anomaly(self, values: Array, level: float) -> Array:
        """The measurements less what the constant w = ``level`` predicts."""
        return values - self.predicted - self.sensitivity @ (level - self.weights)


class Surrogate:
    """The parameter is ``base`` + P w, with w its values at ``nodes``. Measurements of y come first, then u's.

    ``group`` is 0 for the parameter's measurements, and 1 + the sub-space for the state's.
    """

    def __init__(self, model: Model, base: Array, y_data: Measurements, u_data: Measurements, scaled: bool) -> None:
        self.model, self.base, self._u_data, self._y_data, self._scaled = model, base, u_data, y_data, scaled
        self.nodes, self._spread = _coarsen(model.parameter_space.points, np.unique(y_data.operator.indices))
        self.points = model.parameter_space.points[self.nodes]
        self.values, self.noise = np.r_[y_data.values, u_data.values], np.r_[y_data.noise, u_data.noise]
        self.names = np.r_[y_data.names, u_data.names]
        self.group = np.r_[np.zeros(len(y_data), dtype=int), 1 + u_data.block].astype(int)
        self.direct = (y_data.operator @ self._spread).toarray()
        self.direct_anomaly = y_data.values - y_data.operator @ base
        #: The state's spread, which gives the scaled residual its units. Set before the first linearization.
        self.units = np.ones(model.state_space.size)

    def parameter(self, weights: Array) -> Array:
        return self.base + self._spread @ weights

    def predict(self, weights: Array, guess: Array | None) -> tuple[Array, Array | None]:
        y = self.parameter(weights)
        if not len(self._u_data):
            return self._y_data.operator @ y, None
        u = self.model.solve(y, guess)
        return np.r_[self._y_data.operator @ y, self._u_data.operator @ u], u

    def linearize(self, weights: Array, predicted: Array, u: Array | None) -> Linearization:
        effect = np.zeros((len(self.values),) * 2)
        if u is None:
            return Linearization(weights, u, predicted, self.direct, effect)
        model, first = self.model, len(self.direct)
        J_y, J_u = model.jacobian(self.parameter(weights), u)
        near = sparse_part(J_u)
        readings = self._u_data.operator[:, model.free].T.toarray()
        adjoints = _solve_transposed(model.on_free_columns(J_u), near[:, model.free], readings)
        sensitivity = -(self._spread.T @ (J_y.T @ adjoints)).T
        norms = row_norms(near, self.units)
        adjoints *= norms[:, None] if self._scaled else np.median(norms)
        effect[first:, first:] = adjoints.T @ adjoints
        slow = not (sp.issparse(J_y) and sp.issparse(J_u))
        return Linearization(weights, u, predicted, np.vstack([self.direct, sensitivity]), effect, slow)

    def fit(
        self, covariance: Array, level: float, errors: Array, train: Array, start: Linearization | None, steps: int
    ) -> Linearization:
        """Linearize near the most probable parameter given the ``train`` measurements, by damped Gauss-Newton.

        ``errors`` are the measurements' variances. The parameter is kept as w = level + C v, so that its prior
        density v·Cv needs no inverse.
        """
        if start is None:
            rows = np.flatnonzero(train[: len(self.direct)])
            v = _dual(covariance, self.direct[rows], errors[rows], self.direct_anomaly[rows] - level)
        elif start.slow:
            return start
        else:
            v = _dual(covariance, start.sensitivity[train], errors[train], start.anomaly(self.values, level)[train])
        current = self._first_solvable(covariance, level, v, start)
        v, linear = current[0], self.linearize(*current[1:])
        for _ in range(min(steps, 1) if linear.slow else steps):
            misfit = linear.predicted - self.values
            # While the fit is poor the linearization is too, so it is not asked to fit the data exactly.
            damped = errors.copy()
            for group in np.unique(self.group[train]):
                damped[self.group == group] += 0.03 * np.mean(misfit[train & (self.group == group)] ** 2)
            goal = _dual(
                covariance, linear.sensitivity[train], damped[train], linear.anomaly(self.values, level)[train]
            )
            merit = np.sum((misfit**2 / damped)[train]) + v @ (linear.weights - level)
            for fraction in 0.5 ** np.arange(7):
                trial = v + fraction * (goal - v)
                weights = level + covariance @ trial
                try:
                    predicted, u = self.predict(weights, linear.state)
                except SolveError:
                    continue
                gain = merit - np.sum(((predicted - self.values) ** 2 / damped)[train]) - trial @ (weights - level)
                if gain > 0:
                    break
            else:
                break
            v, linear = trial, self.linearize(weights, predicted, u)
            if gain < 1.0 + 0.01 * merit:
                break
        return linear

    def _first_solvable(
        self, covariance: Array, level: float, v: Array, start: Linearization | None
    ) -> tuple[Array, Array, Array, Array | None]:
        for fraction in (1.0, 0.5, 0.2, 0.0):
            weights = level + covariance @ (fraction * v)
            try:
                return fraction * v, weights, *self.predict(weights, None if start is None else start.state)
            except SolveError as error:
                failure = error
        raise SolveError(f"for the prior's mean, {failure}. {ADVICE}")


def stable_cholesky(matrix: Array) -> Array:
    """The lower factor, after adding what rounding may have taken from the diagonal."""
    return la.cholesky(matrix + np.diag(1e-11 * np.diag(matrix)), lower=True, check_finite=False)


def _dual(covariance: Array, sensitivity: Array, errors: Array, anomaly: Array) -> Array:
    """The v of the Gaussian posterior mean C v."""
    if not len(anomaly):
        return np.zeros(len(covariance))
    factor = stable_cholesky(sensitivity @ covariance @ sensitivity.T + np.diag(errors))
    return sensitivity.T @ la.cho_solve((factor, True), anomaly)


def _solve_transposed(J: Operator, near: sp.csr_matrix, right: Array) -> Array:
    try:
        factor = splu(near.T.tocsc())
    except RuntimeError:
        raise SolveError("the PDE does not determine the state: is a boundary condition missing?") from None
    if sp.issparse(J):
        return factor.solve(right)
    preconditioner = LinearOperator(J.shape, factor.solve, dtype=float)
    solutions = [gmres(J.T, column, M=preconditioner, rtol=1e-6, restart=100, maxiter=5) for column in right.T]
    if any(unfinished for _, unfinished in solutions):
        raise SolveError(
            "GMRES did not converge on the matrix-free Jacobian: give the settings, with cross_validate=False"
        )
    return np.column_stack([solution for solution, _ in solutions])


def _coarsen(points: Array, measured: Array) -> tuple[Array, sp.csr_matrix]:
    """The nodes, which include the ``measured`` ones, and the matrix that gives each point its nearest node's value."""
    size = len(points)
    if size <= MAX_NODES:
        return np.arange(size), sp.identity(size, format="csr")
    rng = stream(0, "nodes")
    others = rng.permutation(np.setdiff1d(np.arange(size), measured))
    nodes = np.sort(np.r_[measured, others][:MAX_NODES])
    # The shake settles ties the same way in any units.
    shaken = (points - points[0]) / np.ptp(points, axis=0).max() + 1e-5 * rng.random(points.shape)
    nearest = cKDTree(shaken[nodes]).query(shaken)[1]
    return nodes, sp.csr_matrix((np.ones(size), (np.arange(size), nearest)), shape=(size, len(nodes)))
