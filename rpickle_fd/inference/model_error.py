"""The error of a steady model: R(y, u) = σ_r d(y) η, with standard normal η.

The scale d of each row of the residual R removes its units, and its dependence on the level of the parameter.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from rpickle_fd.forward.equations.taped.colouring import Colouring
from rpickle_fd.forward.equations.taped.residual import sparse_approximation
from rpickle_fd.forward.models.steady import SteadyEquation
from rpickle_fd.runtime.arrays import Array, Operator
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.files.records import storable


@storable("residual_scaling")
@dataclass(frozen=True, eq=False)
class ResidualScaling:
    """The scale of the residual: row i is divided by d_i(y) = exp(offset_i + (slope · y)_i).

    d_i is the norm of row i of J_u, with the state counted in its prior standard deviations, and log d_i is
    linearized in y. An unscaled flux grows with exp(y), so its likelihood rewards a low y; this removes that
    for any form. The linearized scale is differentiated exactly and costs no assembly.
    """

    offset: Array
    slope: sp.csr_matrix

    def factors(self, y: Array) -> Array:
        """Return 1 / d(y)."""
        return np.exp(-(self.offset + self.slope @ y))


def state_units(equation: SteadyEquation, u: Array, variance: Array) -> Array:
    """Return for each degree of freedom the root mean square standard deviation of its sub-space of the state.

    Where the ``variance`` vanishes, the size of the state ``u`` takes its place.
    """
    units = np.empty(len(u))
    for block in equation.state_space.blocks:
        size = np.abs(u[block]).max()
        spread = np.sqrt(variance[block].mean())
        units[block] = spread if spread > 1e-12 * size else size or 1.0
    return units


def row_norms(J_u: Operator, units: Array) -> Array:
    """Return the norm of each row of ``J_u``, with the state counted in ``units``. Refuse rows that are zero or NaN."""
    norms = np.sqrt(sparse_approximation(J_u).power(2) @ units**2)
    if not (norms > 0).all():
        raise InputError(f"{np.sum(~(norms > 0))} row(s) of the residual are NaN or do not depend on the state")
    return norms


def equation_scales(equation: SteadyEquation, y: Array, u: Array, units: Array | None) -> Array:
    """Return d at one point, for a state with ``units`` in each sub-space. Without units the residual is not scaled."""
    if units is None:
        return np.ones(len(equation.free))
    return row_norms(equation.jacobian(y, u)[1], units_per_dof(equation, units))


def units_per_dof(equation: SteadyEquation, units: Array) -> Array:
    """Repeat the ``units`` of each sub-space of the state for its degrees of freedom."""
    return np.repeat(units, [block.stop - block.start for block in equation.state_space.blocks])


def scaling_at(equation: SteadyEquation, y: Array, u: Array, units: Array, deviation: float) -> ResidualScaling:
    """Return the scaling that is exact at (y, u). ``deviation`` is a typical change of y, for finite differences."""
    step = 1e-3 * deviation
    J_y, J_u = equation.jacobian(y, u)
    logs = np.log(row_norms(J_u, units))

    def change(direction: Array) -> Array:
        _, moved = equation.jacobian(y + step * direction, u)
        return (np.log(row_norms(moved, units)) - logs) / step

    slope = Colouring(sparse_approximation(J_y)).recover(change)
    return ResidualScaling(logs - slope @ y, slope)


class ModelErrorSource:
    """The PDE's source σ_r d(y) η at one point, and its derivatives. They take vectors or columns."""

    def __init__(
        self, equation: SteadyEquation, scaling: ResidualScaling, variance: float, y: Array, eta: Array
    ) -> None:
        self._free = equation.free
        self._size = equation.state_space.size
        self._slope = scaling.slope
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            self._scales = np.sqrt(variance) / scaling.factors(y)
            self._values = self._scales * eta
        self.source = self._on_all_rows(self._values)

    def jvp(self, dy: Array, d_eta: Array) -> Array:
        """Return the change of the source in the direction (dy, d_eta)."""
        return self._on_all_rows(self._change(dy, d_eta))

    def vjp(self, on_source: Array) -> tuple[Array, Array]:
        """Return the gradients of on_source·source by y and by η."""
        weights = on_source[self._free].T
        return self._slope.T @ (self._values * weights).T, (self._scales * weights).T

    def hvp(self, on_source: Array, dy: Array, d_eta: Array) -> tuple[Array, Array]:
        """Return the change of :meth:`vjp` in the direction (dy, d_eta)."""
        weights = on_source[self._free]
        on_y = self._slope.T @ (weights * self._change(dy, d_eta).T).T
        on_eta = (weights * self._scales * (self._slope @ dy).T).T
        return on_y, on_eta

    def _change(self, dy: Array, d_eta: Array) -> Array:
        """Return the change of the source at the rows without a Dirichlet condition."""
        return (self._scales * d_eta.T + self._values * (self._slope @ dy).T).T

    def _on_all_rows(self, values: Array) -> Array:
        """Extend ``values`` by zeros at the rows with a Dirichlet condition."""
        full = np.zeros((self._size, *values.shape[1:]))
        full[self._free] = values
        return full
