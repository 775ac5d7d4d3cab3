"""The root of several independent priors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI

from rpickle_fd.runtime.arrays import Array
from .factors import PriorMap


@dataclass(frozen=True, eq=False)
class StackedPrior:
    """Each of ``roots`` gives its ``places`` of the field, from its own run of the coefficients."""

    roots: Sequence[PriorMap]
    places: Sequence[slice]

    @cached_property
    def runs(self) -> list[slice]:
        ends = np.cumsum([len(root) for root in self.roots]).tolist()
        return [slice(end - len(root), end) for root, end in zip(self.roots, ends, strict=True)]

    @cached_property
    def mean(self) -> Array:
        return self._placed([root.mean for root in self.roots])

    @property
    def share(self) -> float:
        return min(root.share for root in self.roots)

    def __len__(self) -> int:
        return self.runs[-1].stop

    def times(self, coefficients: Array) -> Array:
        return self._placed([root.times(coefficients[run]) for root, run in zip(self.roots, self.runs, strict=True)])

    def transposed_times(self, values: Array) -> Array:
        return np.concatenate([root.transposed_times(values[place]) for root, place in self._pairs])

    def field(self, coefficients: Array) -> Array:
        return self.mean + self.times(coefficients.T).T

    def draw(self, rng: np.random.Generator) -> Array:
        return np.concatenate([root.draw(rng) for root in self.roots])

    def coefficients_of(self, field: Array) -> Array:
        return np.concatenate([root.coefficients_of(field[place]) for root, place in self._pairs])

    def shared(self, comm: MPI.Comm) -> "StackedPrior":
        return StackedPrior([root.shared(comm) for root in self.roots], self.places)

    def within(self, place: slice) -> tuple[PriorMap, slice]:
        """The root of a contiguous ``place`` of the field, and its run of the coefficients."""
        inside = [index for index, own in enumerate(self.places) if place.start <= own.start < place.stop]
        chosen = slice(inside[0], inside[-1] + 1)
        places = [slice(own.start - place.start, own.stop - place.start, own.step) for own in self.places[chosen]]
        runs = self.runs[chosen]
        return stacked(self.roots[chosen], places), slice(runs[0].start, runs[-1].stop)

    @property
    def _pairs(self) -> list[tuple[PriorMap, slice]]:
        return list(zip(self.roots, self.places, strict=True))

    def _placed(self, parts: list[Array]) -> Array:
        whole = np.empty((sum(len(part) for part in parts), *parts[0].shape[1:]))
        for place, part in zip(self.places, parts, strict=True):
            whole[place] = part
        return whole


def stacked(roots: Sequence[PriorMap], places: Sequence[slice]) -> PriorMap:
    return roots[0] if len(roots) == 1 else StackedPrior(roots, places)


def parts_of(root: PriorMap) -> Sequence[PriorMap]:
    return root.roots if isinstance(root, StackedPrior) else [root]


def split_by_part(root: PriorMap, coefficients: Array) -> list[Array]:
    """The columns of ``coefficients`` that belong to each part of the ``root``."""
    runs = root.runs if isinstance(root, StackedPrior) else [slice(len(root))]
    return [coefficients[:, run] for run in runs]
