"""What measurements read, as a function of the parameter and the state."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from .solution import Curvature


@dataclass(frozen=True, eq=False)
class Readings:
    """Reading i is row i of ``of_parameter`` times y, plus row i of ``of_state`` times u."""

    of_parameter: sp.csr_matrix
    of_state: sp.csr_matrix

    @classmethod
    def of_both(cls, parameter_rows: sp.csr_matrix, state_rows: sp.csr_matrix) -> "Readings":
        """Readings of the parameter, followed by readings of the state."""
        both, size = sp.block_diag([parameter_rows, state_rows], format="csr"), parameter_rows.shape[1]
        return cls(both[:, :size], both[:, size:])

    def take(self, rows: Array | slice) -> "Readings":
        return Readings(self.of_parameter[rows], self.of_state[rows])

    def __call__(self, y: Array, u: Array) -> Array:
        return self.of_parameter @ y + self.of_state @ u

    def slopes(self, y: Array, u: Array, noise: Array) -> "Slopes":
        """The derivatives of the readings over their ``noise``."""
        return Slopes(self, noise)

    def curvature(self, y: Array, u: Array, weights: Array) -> Curvature | None:
        """The Hessian of weights·readings, or None if they are linear."""
        return None

    @cached_property
    def transposed(self) -> tuple[sp.csc_matrix, sp.csc_matrix]:
        return self.of_parameter.T, self.of_state.T


@dataclass(frozen=True, eq=False)
class Slopes:
    """Linear ``readings`` over their ``noise``. None stands for the part of a parameter that is not read."""

    readings: Readings
    noise: Array

    def push(self, dy: Array, du: Array) -> Array:
        change = self.readings.of_state @ du
        if self.readings.of_parameter.nnz:
            change += self.readings.of_parameter @ dy
        return (change.T / self.noise).T

    def pull(self, multiplier: Array) -> tuple[Array | None, Array]:
        weights = (multiplier.T / self.noise).T
        on_y, on_u = self.readings.transposed
        return on_y @ weights if on_y.nnz else None, on_u @ weights

    def columns(self, rows: slice) -> tuple[Array | None, Array]:
        """:meth:`pull` for some columns of the identity."""
        units = np.zeros((len(self.noise), rows.stop - rows.start))
        units[rows] = np.eye(units.shape[1])
        return self.pull(units)
