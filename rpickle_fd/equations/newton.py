"""Newton's method for the state, judged by the size of its corrections, so that the residual's units play no part."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..errors import SolveError

MAX_STEPS = 60
#: A solve has converged when its correction is this share of each part of the state.
CONVERGED = 1e-11
#: A correction under this share of the state that Newton's method cannot reduce is rounding.
ROUNDING = 1e-6
#: A factorization is kept while each step leaves less than this share of the correction.
CONTRACTION = 0.05
SHORTEST_STEP = 1e-3

Inverse = Callable[[Array], Array]


def damped_newton(
    residual: Callable[[Array], Array], linearize: Callable[[Array], Inverse], u: Array, parts: list[slice]
) -> Array:
    """The root of ``residual`` near ``u``. ``linearize(u)`` gives a function that turns residuals into corrections.

    A step is halved until the next correction, made with the same Jacobian, is smaller (Deuflhard's test).
    """
    inverse, r = None, residual(u)
    for _ in range(MAX_STEPS):
        if fresh := inverse is None:
            inverse = linearize(u)
            step = inverse(r)
        assert inverse is not None
        if not np.isfinite(size := _norm(step)):
            break
        if all(_norm(step[part]) <= CONVERGED * _norm(u[part]) for part in parts):
            return u - step
        fraction = 1.0
        while True:
            trial = u - fraction * step
            r_trial = residual(trial)
            following = inverse(r_trial)
            if (shrinks := _norm(following) < (1 - fraction / 4) * size) or not fresh:
                break
            if size <= ROUNDING * _norm(u):
                return trial if np.isfinite(following).all() else u
            if (fraction := fraction / 2) < SHORTEST_STEP:
                raise SolveError("the forward solve failed: no step of Newton's method leads closer to a solution")
        if shrinks:
            u, r, step = trial, r_trial, following
        if not (shrinks and fraction == 1 and _norm(following) < CONTRACTION * size):
            inverse = None
    raise SolveError("the forward solve failed: Newton's method did not converge")


def _norm(vector: Array) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.sqrt(vector @ vector))
