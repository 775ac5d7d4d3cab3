"""The joint covariance factor of several independent priors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.files.records import storable
from .maps import CovarianceFactor, PriorMap
from .transformed import TransformedPrior, transformed


@storable("stacked_prior")
@dataclass(frozen=True, eq=False)
class StackedPrior(CovarianceFactor):
    """A block-diagonal covariance factor. Each of ``factors`` fills the matching one of ``field_slices``."""

    factors: Sequence[CovarianceFactor]
    field_slices: Sequence[slice]

    @cached_property
    def coefficient_slices(self) -> list[slice]:
        """The slice of the coefficients that belongs to each factor."""
        ends = np.cumsum([len(factor) for factor in self.factors]).tolist()
        return [slice(end - len(factor), end) for factor, end in zip(self.factors, ends, strict=True)]

    @cached_property
    def mean(self) -> Array:  # type: ignore[override]
        return self._assemble([factor.mean for factor in self.factors])

    @property
    def variance_fraction(self) -> float:
        return min(factor.variance_fraction for factor in self.factors)

    def __len__(self) -> int:
        return self.coefficient_slices[-1].stop

    def times(self, coefficients: Array) -> Array:
        pairs = zip(self.factors, self.coefficient_slices, strict=True)
        return self._assemble([factor.times(coefficients[run]) for factor, run in pairs])

    def transposed_times(self, values: Array) -> Array:
        return np.concatenate([factor.transposed_times(values[place]) for factor, place in self._pairs])

    def draw(self, rng: np.random.Generator) -> Array:
        return np.concatenate([factor.draw(rng) for factor in self.factors])

    def coefficients_of(self, field: Array) -> Array:
        return np.concatenate([factor.coefficients_of(field[place]) for factor, place in self._pairs])

    def shared_on_node(self, comm: MPI.Comm) -> "StackedPrior":
        return StackedPrior([factor.shared_on_node(comm) for factor in self.factors], self.field_slices)

    @property
    def _pairs(self) -> list[tuple[CovarianceFactor, slice]]:
        """Each factor, with its slice of the field."""
        return list(zip(self.factors, self.field_slices, strict=True))

    def _assemble(self, parts: list[Array]) -> Array:
        """Return the whole field, or block of fields, from one part for each factor."""
        whole = np.empty((sum(len(part) for part in parts), *parts[0].shape[1:]))
        for place, part in zip(self.field_slices, parts, strict=True):
            whole[place] = part
        return whole


def stack_factors(factors: Sequence[CovarianceFactor], places: Sequence[slice]) -> CovarianceFactor:
    """Return the joint factor of independent ``factors``, which fill the slices ``places`` of the field."""
    return factors[0] if len(factors) == 1 else StackedPrior(factors, places)


def unstack_factors(factor: CovarianceFactor) -> Sequence[CovarianceFactor]:
    """Return the independent factors that :func:`stack_factors` joined into ``factor``."""
    return factor.factors if isinstance(factor, StackedPrior) else [factor]


def marginal_prior(prior: PriorMap, place: slice) -> tuple[PriorMap, slice]:
    """Return the prior of the unknown or the component at ``place``, and the slice of its coefficients."""
    entries = range(place.stop)[place]
    if isinstance(prior, TransformedPrior):
        latent, run = marginal_prior(prior.latent, place)
        own = [
            replace(each, place=_within(each.place, place)) for each in prior.transforms if each.place.start in entries
        ]
        return transformed(latent.gaussian, own), run
    if not isinstance(prior, StackedPrior):
        return prior, slice(len(prior))
    inside = [index for index, each in enumerate(prior.field_slices) if each.start in entries]
    chosen = slice(inside[0], inside[-1] + 1)
    places = [_within(each, place) for each in prior.field_slices[chosen]]
    runs = prior.coefficient_slices[chosen]
    return stack_factors(prior.factors[chosen], places), slice(runs[0].start, runs[-1].stop)


def _within(inner: slice, outer: slice) -> slice:
    """Return the slice ``inner`` of the unknowns, as one of their entries ``outer``."""
    return slice(inner.start - outer.start, inner.stop - outer.start, inner.step)
