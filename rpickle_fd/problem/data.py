"""The measurements of both fields as one list, in groups that share their units and their source."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..model.observations import Measurements
from ..model.readings import Readings

#: Smaller sets of observations say too little about their own scatter, and are pooled.
SMALLEST_SET = 5
#: With a free state, repeated measurements keep their own noise unless it makes their differences this unlikely.
SIGNIFICANCE = 1e-3


@dataclass(frozen=True)
class Group:
    """``kind`` is ``"parameter"`` or ``"state"``, ``block`` the sub-space, and ``label`` its name in messages."""

    kind: str
    block: int
    label: str


@dataclass(frozen=True, eq=False)
class AllData:
    """The parameter's measurements come first. ``group`` is each one's place in ``groups``."""

    parameter: Measurements
    state: Measurements
    group: Array
    groups: list[Group]

    @classmethod
    def merged(cls, parameter: Measurements, state: Measurements, expanded: bool) -> "AllData":
        parts = [data.merged(1.0 if expanded else SIGNIFICANCE) for data in (parameter, state)]
        groups: list[Group] = []
        numbers = []
        for kind, data in zip(("parameter", "state"), parts, strict=True):
            origin = np.where(np.bincount(data.origin)[data.origin] >= SMALLEST_SET, data.origin, -1)
            keys, inverse = np.unique(np.column_stack([origin, data.block]), axis=0, return_inverse=True)
            numbers.append(len(groups) + inverse.ravel())
            several = [len(set(column)) > 1 for column in keys.T]
            for number, block in keys.tolist():
                which = (f" of set {number}" if number >= 0 else " of the small sets") * several[0]
                groups.append(Group(kind, block, f"{kind} measurements{which}{f' in part {block}' * several[1]}"))
        return cls(parts[0], parts[1], np.concatenate(numbers), groups)

    def __len__(self) -> int:
        return len(self.group)

    def joined(self, name: str) -> Array:
        """One of the arrays of :class:`Measurements`, for both fields."""
        return np.concatenate([getattr(self.parameter, name), getattr(self.state, name)])

    @cached_property
    def of_state(self) -> Array:
        """Which measurements are of the state."""
        return np.arange(len(self)) >= len(self.parameter)

    @cached_property
    def spreads(self) -> Array:
        """The standard deviation of each group's values."""
        values = self.joined("values")
        return np.sqrt(self.group_means((values - self.group_means(values)[self.group]) ** 2))

    def readings(self, rows: Array | slice = slice(None)) -> Readings:
        return Readings.of_both(self.parameter.operator, self.state.operator).take(rows)

    def group_means(self, values: Array) -> Array:
        return np.bincount(self.group, values, len(self.groups)) / np.bincount(self.group, None, len(self.groups))
