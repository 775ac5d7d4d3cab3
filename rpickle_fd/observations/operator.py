"""What measurements read, as a function of the parameter and the state."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from rpickle_fd.forward.derivatives import DerivedQuantity, HessianAction
from rpickle_fd.runtime.arrays import Array


def summed(parts: Sequence[HessianAction]) -> HessianAction:
    def apply(dy: Array, du: Array) -> tuple[Array, Array]:
        on_y, on_u = zip(*(part(dy, du) for part in parts), strict=True)
        return sum(on_y[1:], on_y[0]), sum(on_u[1:], on_u[0])

    return apply


@dataclass(frozen=True, eq=False)
class ObservationOperator:
    """``of_parameter`` times y, plus ``of_state`` times u, plus each of ``derived`` times the matrix beside it."""

    of_parameter: sp.csr_matrix
    of_state: sp.csr_matrix
    derived: Sequence[tuple[DerivedQuantity, sp.csr_matrix]] = ()

    def take(self, rows: Array | slice) -> "ObservationOperator":
        derived = [(term, placing[rows]) for term, placing in self.derived]
        return ObservationOperator(self.of_parameter[rows], self.of_state[rows], derived)

    def __call__(self, y: Array, u: Array) -> Array:
        linear = self.of_parameter @ y + self.of_state @ u
        return sum((placing @ term.values(y, u) for term, placing in self.derived), linear)

    def jacobian(self, y: Array, u: Array) -> "ObservationJacobian":
        linear = self
        for term, placing in self.derived:
            of_y, of_u = term.jacobian(y, u)
            linear = ObservationOperator(linear.of_parameter + placing @ of_y, linear.of_state + placing @ of_u)
        return ObservationJacobian(linear)

    def hessian_terms(self, y: Array, u: Array, weights: Array) -> list[HessianAction]:
        """The terms of the Hessian of weights·readings."""
        return [term.hvp(y, u, placing.T @ weights) for term, placing in self.derived]

    @cached_property
    def entries(self) -> Array:
        """Those of u that ``of_state`` reads, rising."""
        return np.unique(self.of_state.indices)

    @cached_property
    def compressed_state_matrix(self) -> sp.csr_matrix:
        """``of_state``, as it acts on those alone."""
        matrix = self.of_state
        columns = np.searchsorted(self.entries, matrix.indices)
        return sp.csr_matrix((matrix.data, columns, matrix.indptr), shape=(matrix.shape[0], len(self.entries)))

    @cached_property
    def transposed(self) -> tuple[sp.csc_matrix, sp.csc_matrix]:
        return self.of_parameter.T, self.compressed_state_matrix.T


@dataclass(frozen=True, eq=False)
class ObservationJacobian:
    """The derivatives of readings, as linear ``linear``. None stands for the part of a parameter that is not read.

    Changes of the state, and weights on it, are those of its ``entries`` alone.
    """

    linear: ObservationOperator

    @property
    def entries(self) -> Array:
        return self.linear.entries

    def jvp(self, dy: Array, du: Array) -> Array:
        change = self.linear.compressed_state_matrix @ du
        if self.linear.of_parameter.nnz:
            change += self.linear.of_parameter @ dy
        return change

    def vjp(self, weights: Array) -> tuple[Array | None, Array]:
        on_y, on_u = self.linear.transposed
        return on_y @ weights if on_y.nnz else None, on_u @ weights
