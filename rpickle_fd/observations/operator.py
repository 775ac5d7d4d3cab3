"""The observation operator, which predicts the observations from the unknowns y and the state u."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from rpickle_fd.forward.derivatives import DerivedQuantity, HessianAction
from rpickle_fd.runtime.arrays import Array


def sum_hessian_actions(parts: Sequence[HessianAction]) -> HessianAction:
    """Return the Hessian action that is the sum of ``parts``."""

    def apply(dy: Array, du: Array) -> tuple[Array, Array]:
        on_y, on_u = zip(*(part(dy, du) for part in parts), strict=True)
        return sum(on_y[1:], on_y[0]), sum(on_u[1:], on_u[0])

    return apply


@dataclass(frozen=True, eq=False)
class ObservationOperator:
    """The map from y and u to the predictions. Calling it returns the sum of its linear and derived terms.

    Attributes:
        parameter_matrix: the sparse matrix that multiplies y.
        state_matrix: the sparse matrix that multiplies u.
        derived: each derived quantity, with the matrix that maps its values to the rows.
    """

    parameter_matrix: sp.csr_matrix
    state_matrix: sp.csr_matrix
    derived: Sequence[tuple[DerivedQuantity, sp.csr_matrix]] = ()

    def take(self, rows: Array | slice) -> "ObservationOperator":
        """Return the operator that predicts only the given ``rows``."""
        derived = [(term, placing[rows]) for term, placing in self.derived]
        return ObservationOperator(self.parameter_matrix[rows], self.state_matrix[rows], derived)

    def __call__(self, y: Array, u: Array) -> Array:
        linear = self.parameter_matrix @ y + self.state_matrix @ u
        return sum((placing @ term.values(y, u) for term, placing in self.derived), linear)

    def jacobian(self, y: Array, u: Array) -> "ObservationJacobian":
        """Return the Jacobian of the predictions at ``y`` and ``u``."""
        linear = self
        for term, placing in self.derived:
            of_y, of_u = term.jacobian(y, u)
            linear = ObservationOperator(linear.parameter_matrix + placing @ of_y, linear.state_matrix + placing @ of_u)
        return ObservationJacobian(linear)

    def hessian_terms(self, y: Array, u: Array, weights: Array) -> list[HessianAction]:
        """Return the terms of the Hessian of weights·predictions, one for each derived quantity."""
        return [term.hvp(y, u, placing.T @ weights) for term, placing in self.derived]

    @cached_property
    def entries(self) -> Array:
        """The indices of the entries of u on which ``state_matrix`` acts, ascending."""
        return np.unique(self.state_matrix.indices)

    @cached_property
    def compressed_state_matrix(self) -> sp.csr_matrix:
        """``state_matrix`` with only the columns of ``entries``."""
        matrix = self.state_matrix
        columns = np.searchsorted(self.entries, matrix.indices)
        return sp.csr_matrix((matrix.data, columns, matrix.indptr), shape=(matrix.shape[0], len(self.entries)))

    @cached_property
    def transposed(self) -> tuple[sp.csc_matrix, sp.csc_matrix]:
        """The transposes of ``parameter_matrix`` and ``compressed_state_matrix``."""
        return self.parameter_matrix.T, self.compressed_state_matrix.T


@dataclass(frozen=True, eq=False)
class ObservationJacobian:
    """The Jacobian of the predictions, held as the operator ``linear``, which has no derived terms.

    Directions and gradients of the state have only its observed ``entries``.
    """

    linear: ObservationOperator

    @property
    def entries(self) -> Array:
        """The indices of the entries of u on which the predictions depend, ascending."""
        return self.linear.entries

    def jvp(self, dy: Array, du: Array) -> Array:
        """Return the change of the predictions for the directions ``dy`` and ``du``."""
        change = self.linear.compressed_state_matrix @ du
        if self.linear.parameter_matrix.nnz:
            change += self.linear.parameter_matrix @ dy
        return change

    def vjp(self, weights: Array) -> tuple[Array | None, Array]:
        """Return the gradients of weights·predictions by y and by u. The first is None if y is not observed."""
        on_y, on_u = self.linear.transposed
        return on_y @ weights if on_y.nnz else None, on_u @ weights
