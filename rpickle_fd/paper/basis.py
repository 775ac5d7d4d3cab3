"""Products with the modes of both expansions. Problems that differ only in σ_r² share one basis."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from mpi4py import MPI
from numpy.typing import DTypeLike

from rpickle_fd.inference.optimization.linearization import Linearization
from rpickle_fd.runtime.arrays import Array, Operator, blocks
from rpickle_fd.runtime.memory import share_on_node

#: Below this many entries a product is too quick for single precision to pay.
SINGLE_PRECISION_FROM = 200_000


class Basis:
    """The modes Ψ_y of the parameter and Ψ_u of the state, as columns, with copies in single precision."""

    def __init__(self, parameter_modes: Array, state_modes: Array) -> None:
        self.modes = (parameter_modes, state_modes)
        self._split = parameter_modes.shape[1]
        self._large = parameter_modes.size + state_modes.size >= SINGLE_PRECISION_FROM
        self._shared = False

    def modes_in(self, single_precision: bool) -> tuple[Array, ...]:
        """Return Ψ_y and Ψ_u, in single precision if that is allowed and pays."""
        return self._single if single_precision and self._large else self.modes

    def fields(self, coefficients: Array, single_precision: bool = False) -> tuple[Array, Array]:
        """Return Ψ_y ξ and Ψ_u η, for the ``coefficients`` ζ = (ξ, η)."""
        y, u = self.modes_in(single_precision)
        coefficients = coefficients.astype(y.dtype, copy=False)
        dy, du = y @ coefficients[: self._split], u @ coefficients[self._split :]
        return dy.astype(float, copy=False), du.astype(float, copy=False)

    def coefficients(self, on_y: Array, on_u: Array, single_precision: bool = False) -> Array:
        """Return Ψ_yᵀ ``on_y`` and Ψ_uᵀ ``on_u``, joined: the transpose of :meth:`fields`."""
        y, u = self.modes_in(single_precision)
        parts = [y.T @ on_y.astype(y.dtype, copy=False), u.T @ on_u.astype(u.dtype, copy=False)]
        return np.concatenate(parts, dtype=float)

    def share(self, comm: MPI.Comm) -> None:
        """Keep one single-precision copy for each node. Collective."""
        if not self._shared:
            self._single = tuple(share_on_node(modes, comm) for modes in self._single)
            self._shared = True

    @cached_property
    def covariances(self) -> tuple[Array, ...]:
        """The covariances C_y and C_u, each Ψ Ψᵀ."""
        return tuple(modes @ modes.T for modes in self.modes)

    @cached_property
    def _single(self) -> tuple[Array, ...]:
        """The modes in single precision."""
        return tuple(modes.astype(np.float32) for modes in self.modes)


class BasisLinearization(Linearization[Any]):
    """A linearization whose Jacobian is G = [J_y Ψ_y, J_u Ψ_u], for the modes of a ``basis``.

    Products in ``single_precision`` are enough inside a preconditioned iteration.
    """

    basis: Basis

    @cached_property
    @abstractmethod
    def jacobian(self) -> tuple[Operator, Operator]:
        """The Jacobians J_y and J_u of the weighted residual, as sparse matrices or linear operators."""

    def field_jvp(self, direction: Array, entries: Array | None = None) -> tuple[Array, Array]:
        dy, du = self.basis.fields(direction)
        return dy, du if entries is None else du[entries]

    @cached_property
    def _transposed(self) -> list[Operator]:
        """The transposes of J_y and J_u."""
        return [J.T for J in self.jacobian]

    @property
    def sparse(self) -> bool:
        """Whether J_y and J_u are sparse matrices, and not operators."""
        return all(sp.issparse(J) for J in self.jacobian)

    def jvp(self, direction: Array, single_precision: bool = False) -> Array:
        dy, du = self.basis.fields(direction, single_precision)
        return self.jacobian[0] @ dy + self.jacobian[1] @ du

    def vjp(self, multiplier: Array, single_precision: bool = False) -> Array:
        on_y, on_u = (transposed @ multiplier for transposed in self._transposed)
        return self.basis.coefficients(on_y, on_u, single_precision)

    def dense_jacobian(self, rows: slice | None = None, single_precision: bool = False) -> Array:
        """Return G, or some of its ``rows``."""
        parts = []
        for J, modes in zip(self.jacobian, self.basis.modes_in(single_precision), strict=True):
            if modes.size:
                J = J if rows is None else J[rows]
                parts.append((J.astype(modes.dtype) if single_precision else J) @ modes)
        return np.hstack(parts)

    def lower_hessian(self, dtype: DTypeLike = float) -> Array:
        """Return the lower triangle of I + GᵀG, in Fortran order. G is formed a block of rows at a time."""
        problem = self.problem
        hessian = np.eye(problem.size, dtype=dtype, order="F")
        update = la.get_blas_funcs("syrk", [hessian])
        height = max(2_000_000 // problem.size, 512) if self.sparse else problem.rows
        for rows in blocks(problem.rows, height):
            G = self.dense_jacobian(rows if height < problem.rows else None, single_precision=dtype == np.float32)
            hessian = update(1.0, G.T, beta=1.0, c=hessian, lower=True, overwrite_c=True)
        return hessian

    def gauss_newton_hessian(self) -> Array:
        hessian = np.tril(self.lower_hessian())
        hessian += np.tril(hessian, -1).T
        return hessian
