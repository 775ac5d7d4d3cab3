"""The measurements of all fields as one list, in groups that share their units and their source."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..spaces.unknowns import Part
from .measurements import DERIVED, Measurements
from .readings import Readings

#: Smaller sets of observations say too little about their own scatter, and are pooled where their units allow.
SMALLEST_SET = 5
#: Unless all their disagreement is noise, repeats keep their own noise while it makes their differences this likely.
SIGNIFICANCE = 1e-3


@dataclass(frozen=True)
class Group:
    """``kind`` is ``"parameter"`` or ``"state"``, ``block`` the part of that, and ``label`` its name in messages."""

    kind: str
    block: int
    label: str
    may_scatter: bool


@dataclass(frozen=True, eq=False)
class AllData:
    """The parameter's measurements come first. ``group`` is each one's place in ``groups``."""

    parameter: Measurements
    state: Measurements
    group: Array
    groups: list[Group]

    @classmethod
    def merged(
        cls, parameter: Measurements, state: Measurements, repeats_are_noise: bool, parts: list[Part]
    ) -> "AllData":
        both = [data.merged(1.0 if repeats_are_noise else SIGNIFICANCE) for data in (parameter, state)]
        groups: list[Group] = []
        numbers = []
        for kind, data in zip(("parameter", "state"), both, strict=True):
            large = np.bincount(data.origin)[data.origin] >= SMALLEST_SET
            origin = np.where(large | (data.block == DERIVED), data.origin, -1)
            columns = np.column_stack([origin, data.block, data.experiment])
            keys, first, inverse, counts = np.unique(columns, True, True, True, axis=0)
            numbers.append(len(groups) + inverse.ravel())
            several = [len(set(column)) > 1 for column in keys[keys[:, 1] != DERIVED].T]
            for (number, block, experiment), row, count in zip(keys.tolist(), first, counts, strict=True):
                which = (f" of set {number}" if number >= 0 else " of the small sets") * several[0]
                if block == DERIVED:
                    label = (
                        f"measurement of {data.names[row]}" if count == 1 else f"derived measurements of set {number}"
                    )
                elif kind == "parameter":
                    label = f"{parts[block].name} measurements{which}"
                else:
                    label = f"state measurements{which}{f' in part {block}' * several[1]}"
                    label += f" of experiment {experiment}" * several[2]
                groups.append(Group(kind, block, label, bool(block != DERIVED or count >= SMALLEST_SET)))
        return cls(both[0], both[1], np.concatenate(numbers), groups)

    def __len__(self) -> int:
        return len(self.group)

    def joined(self, name: str) -> Array:
        """One of the arrays of :class:`Measurements`, for both fields."""
        return np.concatenate([getattr(self.parameter, name), getattr(self.state, name)])

    def of_part(self, index: int, part: Part) -> Measurements:
        """The direct measurements of one part of the unknowns, in its own space."""
        mine = self.parameter.take(np.flatnonzero(self.parameter.block == index))
        whole = mine.operator.shape[1] == part.space.size
        return replace(mine, operator=mine.operator if whole else mine.operator[:, part.place], block=0 * mine.block)

    @cached_property
    def of_state(self) -> Array:
        """Which measurements are of the state, or derived."""
        return np.arange(len(self)) >= len(self.parameter)

    @cached_property
    def spreads(self) -> Array:
        """The standard deviation of each group's values."""
        values = self.joined("values")
        return np.sqrt(self.group_means((values - self.group_means(values)[self.group]) ** 2))

    @cached_property
    def readings(self) -> Readings:
        def among_all(matrix: sp.csr_matrix, first: int) -> sp.csr_matrix:
            return sp.eye(len(self), matrix.shape[0], -first, format="csr") @ matrix

        count = len(self.parameter)
        derived = [(term, among_all(placing, count)) for term, placing in self.state.derived()]
        return Readings(among_all(self.parameter.operator, 0), among_all(self.state.operator, count), derived)

    def group_means(self, values: Array) -> Array:
        return np.bincount(self.group, values, len(self.groups)) / np.bincount(self.group, None, len(self.groups))

    def component_sums(self, values: Array) -> Array:
        """For each measurement, the sum over those of its group that read its component, and so share its units."""
        alike = np.unique(np.column_stack([self.group, self.joined("component")]), return_inverse=True, axis=0)[
            1
        ].ravel()
        return np.bincount(alike, values)[alike]

    def component_means(self, values: Array) -> Array:
        return self.component_sums(values) / self.component_sums(np.ones(len(self)))
