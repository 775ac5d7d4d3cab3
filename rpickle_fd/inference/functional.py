"""The loss as a pyadjoint ``ReducedFunctional`` of the coefficients."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyadjoint
from pyadjoint import AdjFloat, OverloadedType

from rpickle_fd.runtime.arrays import Array
from .optimization.linearization import Linearization


class Coefficients(OverloadedType):
    """A vector ζ = (ξ, η) that pyadjoint can use as a control or a direction. ``values`` is the array."""

    def __init__(self, values: Any) -> None:
        super().__init__()
        self.values = np.array(values, dtype=float)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self.values, dtype=dtype)

    def _ad_init_object(self, obj: Any) -> "Coefficients":
        return Coefficients(obj)

    def _ad_init_zero(self, dual: bool = False) -> "Coefficients":
        return Coefficients(np.zeros_like(self.values))

    def _ad_convert_riesz(self, value: Any, riesz_map: Any = None) -> "Coefficients":
        return Coefficients(value)

    def _ad_create_checkpoint(self) -> "Coefficients":
        return Coefficients(self)

    _ad_copy = _ad_create_checkpoint

    def _ad_restore_at_checkpoint(self, checkpoint: "Coefficients") -> "Coefficients":
        return checkpoint

    def _ad_mul(self, other: float) -> "Coefficients":
        return Coefficients(self.values * other)

    def _ad_add(self, other: Any) -> "Coefficients":
        return Coefficients(self.values + np.asarray(other))

    def _ad_imul(self, other: float) -> "Coefficients":
        self.values *= other
        return self

    def _ad_iadd(self, other: Any) -> "Coefficients":
        self.values += np.asarray(other)
        return self

    def _ad_dot(self, other: Any, options: Any = None) -> float:
        return float(self.values @ np.asarray(other))

    def _ad_dim(self) -> int:
        return len(self.values)

    @staticmethod
    def _ad_assign_numpy(dst: "Coefficients", src: Array, offset: int) -> tuple["Coefficients", int]:
        end = offset + len(dst.values)
        dst.values[:] = src[offset:end]
        return dst, end

    @staticmethod
    def _ad_to_list(m: Any) -> list[float]:
        return np.asarray(m).tolist()


class _LossBlock(pyadjoint.Block):
    """The block of pyadjoint's tape that evaluates the loss and its derivatives, by calls of ``at``."""

    def __init__(self, at: Callable[[Array], Linearization], coefficients: Coefficients) -> None:
        super().__init__()
        self._at = at
        self.add_dependency(coefficients)

    def recompute_component(self, inputs: Any, *unused: Any) -> AdjFloat:
        return AdjFloat(self._at(inputs[0].values).loss())

    def evaluate_adj_component(self, inputs: Any, adj_inputs: Any, *unused: Any) -> Coefficients:
        return Coefficients(float(adj_inputs[0]) * self._at(inputs[0].values).gradient())

    def evaluate_tlm_component(self, inputs: Any, tlm_inputs: Any, *unused: Any) -> AdjFloat:
        return AdjFloat(self._at(inputs[0].values).gradient() @ np.asarray(tlm_inputs[0]))

    def evaluate_hessian_component(
        self, inputs: Any, hessian_inputs: Any, adj_inputs: Any, variable: Any, *unused: Any
    ) -> Coefficients:
        point = self._at(inputs[0].values)
        direction = np.asarray(variable.tlm_value)
        action = direction + point.vjp(point.jvp(direction)) + point.hvp(point.residual)(direction)
        return Coefficients(float(adj_inputs[0]) * action + float(hessian_inputs[0]) * point.gradient())


def reduced_functional(at: Callable[[Array], Linearization], values: Array) -> pyadjoint.ReducedFunctional:
    """Return the loss as a ``ReducedFunctional`` whose control starts at ``values``. ``at`` is :meth:`Problem.at`."""
    coefficients = Coefficients(values)
    loss = AdjFloat(at(coefficients.values).loss())
    with pyadjoint.set_working_tape() as tape:
        block = _LossBlock(at, coefficients)
        tape.add_block(block)
        block.add_output(loss.create_block_variable())
        return pyadjoint.ReducedFunctional(loss, pyadjoint.Control(coefficients), tape=tape)
