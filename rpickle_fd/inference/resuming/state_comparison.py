"""Compares a state that was stored with one that is solved for again, field by field in each field's own scale."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rpickle_fd.forward.models.base import StateLayout
from rpickle_fd.runtime.arrays import Array

#: States agree to this share of each field's range, or of its size at a time when it is smaller than that.
SHARE = 1e-7
#: A difference must exceed the error that a solve reports of itself this many times.
ABOVE_ERROR = 100.0
#: It must also exceed this share of a field's largest value at the time, which counts where the field hardly varies.
ROUNDING = 1e-11
#: It must also exceed this share of the field's largest value at any time, for what is left when terms cancel.
CANCELLATION = 1e-14


@dataclass(frozen=True, eq=False)
class StateField:
    """One component of one sub-space of one experiment's state. ``entries`` has a row of its places for each time."""

    name: str
    entries: Array


def state_fields(states: Sequence[StateLayout]) -> list[StateField]:
    """Split the ``states`` into their scalar fields, each with its name for messages."""
    fields = []
    for number, state in enumerate(states):
        space = state.space
        levels = np.arange(state.place.start, state.place.stop).reshape(-1, space.size)
        for part, (block, sub) in enumerate(zip(space.blocks, space.V.subspaces, strict=True)):
            for component in range(sub.block_size):
                labels = [
                    (f"component {component} of ", sub.block_size),
                    (f"part {part} of ", len(space.blocks)),
                ]
                name = "".join(label for label, count in labels if count > 1) + "the state"
                if len(states) > 1:
                    name += f" of experiment {number}"
                fields.append(StateField(name, levels[:, block][:, component :: sub.block_size]))
    return fields


class StateComparison:
    """Compares arrays of these ``states``. ``errors`` is the largest error that any solve has left in each field."""

    def __init__(self, states: Sequence[StateLayout]) -> None:
        self._fields = state_fields(states)
        self.errors = np.zeros(len(self._fields))

    def record_error(self, correction: Array) -> None:
        """Take note of a solve's error, which is the ``correction`` that one more step would make."""
        sizes = np.abs(np.nan_to_num(correction, posinf=0.0, neginf=0.0))
        # Each step in time inherits the errors of those before it.
        errors = [np.linalg.norm(sizes[field.entries].max(axis=1)) for field in self._fields]
        self.errors = np.maximum(self.errors, errors)

    def difference(self, stored: Array, solved: Array, slack: float = 0.0) -> str | None:
        """Describe the first field that differs by more than the errors explain, or return None.

        ``slack`` is the share of its range that is allowed for an error that was not recorded.
        """
        for field, error in zip(self._fields, self.errors, strict=True):
            old = stored[field.entries]
            gaps = np.abs(solved[field.entries] - old).max(axis=1)
            sizes = np.abs(old).max(axis=1)
            at_each_time = SHARE * np.minimum(sizes, np.ptp(old)) + ROUNDING * sizes
            at_all_times = slack * np.ptp(old) + CANCELLATION * sizes.max() + ABOVE_ERROR * error
            agrees = gaps <= at_each_time + at_all_times
            if not agrees.all():
                level = int(np.argmin(agrees))
                extent = f"{old[level].min():.3g} to {old[level].max():.3g}"
                return f"{field.name} is off by {gaps[level]:.2g}, where it ranges from {extent}"
        return None
