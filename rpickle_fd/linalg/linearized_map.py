"""The value of a map at one point, with its derivatives there."""

from collections.abc import Callable
from dataclasses import dataclass

from rpickle_fd.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class LinearizedMap:
    """A map f at a point x. Each product takes a vector, or a matrix whose columns are such vectors.

    Attributes:
        values: f(x).
        jvp: gives J v for a direction v, with the Jacobian J.
        vjp: gives Jᵀw for weights w.
        hvp: gives the Hessian of w·f times v, for one vector w and then v. It is None if f is affine.
    """

    values: Array
    jvp: Callable[[Array], Array]
    vjp: Callable[[Array], Array]
    hvp: Callable[[Array, Array], Array] | None = None
