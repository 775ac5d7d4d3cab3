"""The times of a state that changes, and how it is read between them and past the last."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError


@dataclass(frozen=True, eq=False)
class Timeline:
    """Level k is the state at ``times[k]``, and step k leads to it. The state is linear between levels.

    Past the last time, the levels go on in steps as long as the last.
    """

    times: Array

    @property
    def last(self) -> int:
        return len(self.times) - 1

    @cached_property
    def lengths(self) -> Array:
        """Steps that differ only by rounding get the very same length, so that they can share a factor.

        A single time has a nominal step, which sets the scale of its rounding.
        """
        if not self.last:
            return np.abs(self.times) + (self.times == 0)
        lengths = np.diff(self.times)
        ends = np.maximum(np.abs(self.times[:-1]), np.abs(self.times[1:]))
        roundings = 4e-15 * ends + 1e-11 * lengths
        distinct: list[float] = []
        for step in np.argsort(roundings, kind="stable"):  # Those that are known best come first.
            place = bisect_left(distinct, lengths[step] - roundings[step])
            if place == len(distinct) or distinct[place] > lengths[step] + roundings[step]:
                distinct.insert(place, lengths[step])
            lengths[step] = distinct[place]
        return lengths

    def time_of(self, level: int) -> float:
        if level <= self.last:
            return float(self.times[level])
        return float(self.times[-1] + (level - self.last) * self.lengths[-1])

    def length_of(self, step: int) -> float:
        """The start counts as part of the first step."""
        return float(self.lengths[min(max(step, 1), len(self.lengths)) - 1])

    def has_begun(self, time: float) -> bool:
        """Whether ``time`` is the first or later, to within rounding."""
        return bool(time >= self.times[0] - self._slack(time))

    def has_ended(self, time: float) -> bool:
        return bool(time >= self.times[-1] - self._slack(time))

    def is_past(self, time: float) -> bool:
        """Whether ``time`` is after the last by more than rounding."""
        return bool(time > self.times[-1] + self._slack(time))

    def step_at(self, time: float) -> int:
        """The step that ends at ``time`` or holds it; 0 at the start."""
        slack = self._slack(time)
        if not self.has_begun(time):
            raise self._outside(time)
        if self.is_past(time):
            return self.last + int(np.ceil((time - slack - self.times[-1]) / self.lengths[-1]))
        return min(int(np.searchsorted(self.times, time - slack)), self.last)

    def shares(self, time: float) -> dict[int, float]:
        """The share of each level in the state at ``time``."""
        step = self.step_at(time)
        early = self.time_of(step) - time
        if step == 0 or early <= self._slack(time):
            return {step: 1.0}
        share = early / self.length_of(step)
        return {step - 1: share, step: 1 - share}

    def shares_before(self, time: float) -> dict[int, float]:
        """Those in the previous state: the state at ``time``, less the change that its step makes.

        At a step's end that is the level before. Anywhere in the step, the two differ by what the step does.
        """
        step = self.step_at(time)
        shares = self.shares(time)
        if step > 0:
            shares[step] -= 1.0
            shares[step - 1] = shares.get(step - 1, 0.0) + 1.0
        return {level: share for level, share in shares.items() if share}

    def require_within(self, when: Array) -> None:
        for time in (when.min(), when.max()):
            if self.step_at(time) > self.last:
                raise self._outside(time)

    def weights(self, when: Array) -> sp.csr_matrix:
        """A row for each of ``when``, with the share of each level."""
        self.require_within(when)
        distinct, rows = np.unique(when, return_inverse=True)
        weights = sp.lil_matrix((len(distinct), len(self.times)))
        for row, time in enumerate(distinct):
            for level, share in self.shares(time).items():
                weights[row, level] = share
        return weights.tocsr()[rows]

    def spread(self, matrix: sp.csr_matrix, when: Array) -> sp.csr_matrix:
        """The matrix whose row i reads, at ``when[i]``, what row i of ``matrix`` reads of one level."""
        weights, (height, width) = self.weights(when).tocoo(), matrix.shape
        entries = matrix[weights.row].tocoo()
        columns = entries.col + width * weights.col.astype(np.int64)[entries.row]
        values = entries.data * weights.data[entries.row]
        return sp.csr_matrix((values, (weights.row[entries.row], columns)), shape=(height, width * len(self.times)))

    def _slack(self, time: float) -> float:
        return self._shortest * 1e-9 + 4e-16 * abs(time)

    @cached_property
    def _shortest(self) -> float:
        return float(np.diff(self.times).min() if self.last else self.lengths[0])

    def _outside(self, time: float) -> InputError:
        return InputError(f"the time {time:g} is outside the model's, from {self.times[0]:g} to {self.times[-1]:g}")


def begun(timelines: Sequence[Timeline | None], time: float | None) -> list[bool]:
    """Whether each state, steady or not, is there at ``time``. A time before all the timelines is refused."""
    if time is None:
        return [True] * len(timelines)
    changing = [each for each in timelines if each is not None]
    if changing:
        min(changing, key=lambda each: each.times[0]).step_at(time)
    return [each is None or each.has_begun(time) for each in timelines]
