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
    """The times of a state. Level k is the state at ``times[k]``, and step k leads to it.

    The state is linear between levels. Past the last time, the levels go on in steps as long as the last.
    """

    times: Array

    @property
    def last(self) -> int:
        """Return the number of the last level."""
        return len(self.times) - 1

    @cached_property
    def lengths(self) -> Array:
        """Return the length of each step.

        Steps that differ only by rounding get the very same length, so that they can share a factor. A single time has
        a nominal step, which sets the scale of its rounding.
        """
        if not self.last:
            return np.abs(self.times) + (self.times == 0)
        lengths = np.diff(self.times)
        ends = np.maximum(np.abs(self.times[:-1]), np.abs(self.times[1:]))
        roundings = 4e-15 * ends + 1e-11 * lengths
        distinct: list[float] = []
        for step in np.argsort(roundings, kind="stable"):  # The lengths with the least rounding come first.
            place = bisect_left(distinct, lengths[step] - roundings[step])
            if place == len(distinct) or distinct[place] > lengths[step] + roundings[step]:
                distinct.insert(place, lengths[step])
            lengths[step] = distinct[place]
        return lengths

    def time_of(self, level: int) -> float:
        """Return the time of a ``level``, which may be past the last."""
        if level <= self.last:
            return float(self.times[level])
        return float(self.times[-1] + (level - self.last) * self.lengths[-1])

    def length_of(self, step: int) -> float:
        """Return the length of a ``step``. The start counts as part of the first."""
        return float(self.lengths[min(max(step, 1), len(self.lengths)) - 1])

    def has_begun(self, time: float) -> bool:
        """Return whether ``time`` is the first or later, to within rounding."""
        return bool(time >= self.times[0] - self._slack(time))

    def has_ended(self, time: float) -> bool:
        """Return whether ``time`` is the last or later, to within rounding."""
        return bool(time >= self.times[-1] - self._slack(time))

    def is_past(self, time: float) -> bool:
        """Return whether ``time`` is after the last by more than rounding."""
        return bool(time > self.times[-1] + self._slack(time))

    def step_at(self, time: float) -> int:
        """Return the step that ends at ``time`` or holds it, or 0 at the start. An earlier time is refused."""
        slack = self._slack(time)
        if not self.has_begun(time):
            raise self._outside(time)
        if self.is_past(time):
            return self.last + int(np.ceil((time - slack - self.times[-1]) / self.lengths[-1]))
        return min(int(np.searchsorted(self.times, time - slack)), self.last)

    def level_weights(self, time: float) -> dict[int, float]:
        """Return the interpolation weight of each level in the state at ``time``."""
        step = self.step_at(time)
        early = self.time_of(step) - time
        if step == 0 or early <= self._slack(time):
            return {step: 1.0}
        share = early / self.length_of(step)
        return {step - 1: share, step: 1 - share}

    def previous_level_weights(self, time: float) -> dict[int, float]:
        """Return the weight of each level in the previous state: that at ``time``, less its step's change.

        At a step's end that is the level before. Anywhere in the step, the two states differ by what the step does.
        """
        step = self.step_at(time)
        shares = self.level_weights(time)
        if step > 0:
            shares[step] -= 1.0
            shares[step - 1] = shares.get(step - 1, 0.0) + 1.0
        return {level: share for level, share in shares.items() if share}

    def require_within(self, when: Array) -> None:
        """Refuse times that are before the first or after the last."""
        for time in (when.min(), when.max()):
            if self.step_at(time) > self.last:
                raise self._outside(time)

    def weights(self, when: Array) -> sp.csr_matrix:
        """Return a row for each time in ``when``, with the interpolation weight of each level."""
        self.require_within(when)
        distinct, rows = np.unique(when, return_inverse=True)
        weights = sp.lil_matrix((len(distinct), len(self.times)))
        for row, time in enumerate(distinct):
            for level, share in self.level_weights(time).items():
                weights[row, level] = share
        return weights.tocsr()[rows]

    def spread(self, matrix: sp.csr_matrix, when: Array) -> sp.csr_matrix:
        """Return the matrix whose row i reads, at ``when[i]``, what row i of ``matrix`` reads of one level."""
        weights, (height, width) = self.weights(when).tocoo(), matrix.shape
        entries = matrix[weights.row].tocoo()
        columns = entries.col + width * weights.col.astype(np.int64)[entries.row]
        values = entries.data * weights.data[entries.row]
        return sp.csr_matrix((values, (weights.row[entries.row], columns)), shape=(height, width * len(self.times)))

    def _slack(self, time: float) -> float:
        """Return how far from ``time`` another time may be and still count as equal."""
        return self._shortest * 1e-9 + 4e-16 * abs(time)

    @cached_property
    def _shortest(self) -> float:
        return float(np.diff(self.times).min() if self.last else self.lengths[0])

    def _outside(self, time: float) -> InputError:
        """Return the error for a ``time`` outside the timeline."""
        return InputError(f"the time {time:g} is outside the model's, from {self.times[0]:g} to {self.times[-1]:g}")


def started_at(timelines: Sequence[Timeline | None], time: float | None) -> list[bool]:
    """Return whether each state, steady (None) or not, exists at ``time``. A time before all timelines is refused."""
    if time is None:
        return [True] * len(timelines)
    changing = [each for each in timelines if each is not None]
    if changing:
        min(changing, key=lambda each: each.times[0]).step_at(time)
    return [each is None or each.has_begun(time) for each in timelines]
