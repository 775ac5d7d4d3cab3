"""Least-squares problems in NumPy alone, on which the parts of the optimizer can be tested directly."""

import numpy as np

from rpickle_fd.inference.optimization.hessians import hessian_at
from rpickle_fd.inference.optimization.linearization import Linearization, Objective
from rpickle_fd.inference.optimization.sqp import SQPDescent


class LeastSquares(Objective):
    """The loss of a ``residual`` with this ``jacobian``. The residual gives None where it is not defined."""

    size = rows = 0

    def __init__(self, residual, jacobian, size):
        self.residual = residual
        self.jacobian = jacobian
        self.size = size
        self.rows = len(jacobian(np.zeros(size)))

    def at(self, coefficients):
        return Point(self, np.array(coefficients, dtype=float))


class Point(Linearization):
    def __init__(self, problem, coefficients):
        self.problem = problem
        self.coefficients = self.y = self.u = coefficients
        self.residual = problem.residual(coefficients)
        if self.residual is None:
            self.failure = "the residual is not defined"
            self.residual = np.full(problem.rows, np.inf)

    def moved(self, coefficients):
        return self.problem.at(coefficients)

    def dense_jacobian(self):
        return self.problem.jacobian(self.coefficients)

    def jvp(self, direction):
        return self.dense_jacobian() @ direction

    def vjp(self, multiplier):
        return self.dense_jacobian().T @ multiplier

    def preconditioner(self):
        return hessian_at(self)

    def descent(self, centre, target, tolerance, preconditioner):
        return SQPDescent(self, centre, target, tolerance, preconditioner)

    field_jvp = hvp = exact_solve = None


def linear(rows, size, seed=0, strongest=1e3):
    """A linear residual, whose singular values fall from the ``strongest`` to 0.1. Return it with its Jacobian."""
    rng = np.random.default_rng(seed)
    left, _, right = np.linalg.svd(rng.standard_normal((rows, size)), full_matrices=False)
    G = left * np.geomspace(strongest, 0.1, len(right)) @ right
    observed = G @ rng.standard_normal(size)
    return LeastSquares(lambda z: G @ z - observed, lambda z: G, size), G
