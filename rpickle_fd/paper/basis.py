"""Products with the modes of both expansions. Problems that differ only in σ_r² share one basis."""

from functools import cached_property

import numpy as np
from mpi4py import MPI

from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.memory import shared

#: Below this many entries a product is too quick for single precision to pay.
SINGLE_PRECISION_FROM = 200_000


class Basis:
    def __init__(self, parameter_modes: Array, state_modes: Array) -> None:
        self.modes = (parameter_modes, state_modes)
        self._split = parameter_modes.shape[1]
        self._large = parameter_modes.size + state_modes.size >= SINGLE_PRECISION_FROM
        self._shared = False

    def modes_in(self, single_precision: bool) -> tuple[Array, ...]:
        """Ψ_y and Ψ_u, in single precision if that is allowed and pays."""
        return self._single if single_precision and self._large else self.modes

    def fields(self, coefficients: Array, single_precision: bool = False) -> tuple[Array, Array]:
        """(Ψ_y ξ, Ψ_u η)."""
        y, u = self.modes_in(single_precision)
        coefficients = coefficients.astype(y.dtype, copy=False)
        dy, du = y @ coefficients[: self._split], u @ coefficients[self._split :]
        return dy.astype(float, copy=False), du.astype(float, copy=False)

    def coefficients(self, on_y: Array, on_u: Array, single_precision: bool = False) -> Array:
        """(Ψ_yᵀ on_y, Ψ_uᵀ on_u), joined."""
        y, u = self.modes_in(single_precision)
        parts = [y.T @ on_y.astype(y.dtype, copy=False), u.T @ on_u.astype(u.dtype, copy=False)]
        return np.concatenate(parts, dtype=float)

    def share(self, comm: MPI.Comm) -> None:
        """Keep one single-precision copy for each node. Collective."""
        if not self._shared:
            self._single = tuple(shared(modes, comm) for modes in self._single)
            self._shared = True

    @cached_property
    def covariances(self) -> tuple[Array, ...]:
        """C_y and C_u, each Ψ Ψᵀ."""
        return tuple(modes @ modes.T for modes in self.modes)

    @cached_property
    def _single(self) -> tuple[Array, ...]:
        return tuple(modes.astype(np.float32) for modes in self.modes)
