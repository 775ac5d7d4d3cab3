"""Derived measurements of a model: integrals and point values of expressions, steady or at given times."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from ufl.algorithms import expand_derivatives

from ..arrays import Array
from ..data.readings import Curvature, Derived, summed
from ..equations.forms import Functional
from ..equations.pointwise import PointValues
from ..equations.substitution import Private
from ..equations.variables import terminals
from ..errors import InputError
from ..spaces.points import Cloud


@dataclass(frozen=True, eq=False)
class Timeline:
    """The state of an evolution is that at each of ``times``, end to end, and is linear in between."""

    times: Array

    def is_past(self, time: float) -> bool:
        """Whether ``time`` is after the last by more than rounding."""
        return bool(time > self.times[-1] + self._slack)

    @property
    def _slack(self) -> float:
        return float(1e-9 * np.diff(self.times).min() + 4e-16 * np.abs(self.times).max())

    def weights(self, when: Array) -> sp.csr_matrix:
        """A row for each of ``when``, with the share of each level."""
        times, slack = self.times, self._slack
        if (outside := (when < times[0] - slack) | (when > times[-1] + slack)).any():
            raise InputError(
                f"the time {when[outside][0]:g} is outside the model's, from {times[0]:g} to {times[-1]:g}"
            )
        level = np.clip(np.searchsorted(times, when, "right") - 1, 0, len(times) - 2)
        after, length = when - times[level], np.diff(times)[level]
        share = np.where(after <= slack, 0.0, np.where(after >= length - slack, 1.0, after / length))
        rows, columns = np.tile(np.arange(len(when)), 2), np.r_[level, level + 1]
        weights = sp.csr_matrix((np.r_[1 - share, share], (rows, columns)), shape=(len(when), len(times)))
        weights.eliminate_zeros()
        return weights

    def spread(self, matrix: sp.csr_matrix, when: Array) -> sp.csr_matrix:
        """The matrix whose row i reads, at ``when[i]``, what row i of ``matrix`` reads of one level."""
        weights, (height, width) = self.weights(when).tocoo(), matrix.shape
        entries = matrix[weights.row].tocoo()
        columns = entries.col + width * weights.col.astype(np.int64)[entries.row]
        values = entries.data * weights.data[entries.row]
        return sp.csr_matrix((values, (weights.row[entries.row], columns)), shape=(height, width * len(self.times)))


@dataclass(frozen=True, eq=False)
class Instruments:
    """Makes the derived measurements of one model."""

    private: Private
    timeline: Timeline | None = None

    def point_values(self, expression: Any, cloud: Cloud, when: Array) -> Derived:
        ours, variables, timeline = self._rewritten(expression), self.private.measured, self.timeline
        if timeline is None:
            return PointValues(ours, cloud, variables)
        clock = {self.private.variables.constants[0]: when}
        return PointValues(ours, cloud, variables, clock, lambda matrix: timeline.spread(matrix, when))

    def integral(self, form: Any, when: Array) -> Derived:
        variables = self.private.measured
        functional, size = Functional(expand_derivatives(self._rewritten(form)), variables), variables.state.size
        if self.timeline is None:
            return _Integrals(functional, [sp.identity(size, format="csr")] * len(when), None, when)
        weights = self.timeline.weights(when)
        readers = [sp.kron(weights[row], sp.identity(size), format="csr") for row in range(len(when))]
        return _Integrals(functional, readers, self.private.variables.constants[0], when)

    def _rewritten(self, expression: Any) -> Any:
        ours, variables = self.private.of(expression), self.private.measured
        if isinstance(ours, ufl.Form) and ours.base_form_operators():
            raise InputError("an Integral must be a plain form, with no operator such as interpolate")
        if not terminals(ours) & {item.function for item in (*variables.items, variables.state)}:
            raise InputError("a measured expression or Integral contains neither the state nor an unknown of its model")
        return ours


@dataclass(frozen=True, eq=False)
class _Integrals:
    """One functional of each of the states that ``readers`` take from u, with the ``clock`` set to its time."""

    functional: Functional
    readers: list[sp.csr_matrix]
    clock: Any
    when: Array

    def values(self, y: Array, u: Array) -> Array:
        return np.array([self.functional.value(y, self._state(row, u)) for row in range(len(self.when))])

    def jacobian(self, y: Array, u: Array) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        rows = [self.functional.gradient(y, self._state(row, u)) for row in range(len(self.when))]
        of_state = [row[1] @ reader for row, reader in zip(rows, self.readers, strict=True)]
        return sp.vstack([row[0] for row in rows], format="csr"), sp.vstack(of_state, format="csr")

    def curvature(self, y: Array, u: Array, weights: Array) -> Curvature:
        def part(row: int) -> Curvature:
            yy, yu, uu = (weights[row] * block for block in self.functional.hessian(y, self._state(row, u)))
            E = self.readers[row]
            return lambda dy, du: (yy @ dy + yu @ (E @ du), E.T @ (yu.T @ dy + uu @ (E @ du)))

        return summed([part(row) for row in range(len(self.when))])

    def _state(self, row: int, u: Array) -> Array:
        if self.clock is not None:
            self.clock.dat.data[:] = self.when[row]
        return self.readers[row] @ u
