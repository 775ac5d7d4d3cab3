"""The interfaces of derivatives with respect to the unknowns y and the state u."""

from collections.abc import Callable
from typing import Protocol

import scipy.sparse as sp

from rpickle_fd.runtime.arrays import Array

#: The action of a Hessian on a direction (dy, du), or on matrices whose columns are directions.
HessianAction = Callable[[Array, Array], tuple[Array, Array]]


class DerivedQuantity(Protocol):
    """A vector of quantities that need not be linear in y and u. Every method is collective."""

    def values(self, y: Array, u: Array) -> Array:
        """Return the quantities for the unknowns ``y`` and the states ``u``."""

    def jacobian(self, y: Array, u: Array) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        """Return the Jacobians of the quantities by y and by u."""

    def hvp(self, y: Array, u: Array, weights: Array) -> HessianAction:
        """Return the action of the Hessian of weights·values."""
