"""Errors that measurements share, as the summary sees them: those that were given, and those that may be fitted."""

from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from rpickle_fd.inference.posing.hyperparameters import Choice
from rpickle_fd.linalg.distributed import Tall
from rpickle_fd.linalg.vecchia.ordering import Ordering
from rpickle_fd.linalg.vecchia.regressions import from_blocks
from rpickle_fd.observations.covariance import SharedErrors, Sharing, is_shared
from rpickle_fd.observations.fitted_noise import Correlated, series
from rpickle_fd.observations.observation_set import AllData
from rpickle_fd.priors.kernels import layers
from rpickle_fd.priors.vecchia import SparseRoot, regressed, stationary_root
from rpickle_fd.runtime.arrays import Array, blocks
from .components import PRICE, Range, Scatter, Term

if TYPE_CHECKING:
    from .linear_model import View

#: A kernel is evaluated whole at up to this many points. At more it has a sparse root with this many neighbours.
DENSE_POINTS, NEIGHBOURS = 2000, 24
#: The shortest length, the middle of its prior and the longest, as shares of the extent of the measurements.
SHORTEST, TYPICAL_LENGTH, LONGEST = 0.002, 0.05, 1.5
#: The fewest measurements in a run that can show errors which they share.
SHORTEST_RUN = 10
#: The least share of the stated noise's variance that may be left as each measurement's own.
LEAST_OWN = 1e-4


def seen_through(weights: sp.csr_matrix, sharings: list[Sharing]) -> Array:
    """The covariance of ``weights`` times the measurements, from the errors that they share."""
    total = np.zeros((weights.shape[0],) * 2)
    by_column = weights.tocsc()
    for rows, errors in sharings:
        mine = by_column[:, rows]
        touched = np.unique(mine.indices)
        total[np.ix_(touched, touched)] += _seen(mine.tocsr()[touched], errors)
    return total


def _seen(weights: sp.csr_matrix, errors: SharedErrors) -> Array:
    places, site = np.unique(errors.places, return_inverse=True, axis=0)
    errors = replace(errors, places=places)
    weights = weights @ sp.csr_matrix((np.ones(site.size), (np.arange(site.size), site.ravel())))
    if len(places) <= DENSE_POINTS or not callable(errors.covariance):
        half = np.hstack([weights @ errors.between(slice(None), some) for some in blocks(len(places), 500)])
        return weights @ half.T
    return _root(errors).seen_through(Tall.of(weights.T))


def _root(errors: SharedErrors) -> SparseRoot:
    ordering = Ordering(errors.places, np.empty(0, dtype=int))
    mean = np.zeros(len(errors.places))
    kernel = layers(errors.covariance)
    if kernel is not None:
        return stationary_root(kernel, kernel.matern.turned(errors.places), ordering, NEIGHBOURS, mean)
    return regressed(from_blocks(errors.between, ordering.nearness), ordering.graph(NEIGHBOURS), mean)


@dataclass(frozen=True)
class Shared(Term):
    """:class:`Correlated` errors of one kind of data, whose runs have this ``extent``. Its shape is their length."""

    group: int
    component: int
    in_time: bool
    extent: float

    @classmethod
    def possible(cls, data: AllData) -> list["Shared"]:
        """Those of the parameter's own measurements could not be told from the field."""
        kinds = np.unique(np.column_stack([data.group, data.joined("component")])[data.of_state], axis=0)
        found = []
        for (group, component), in_time in product(kinds.tolist(), (False, True)):
            members = data.members(group, component)
            runs = [places for _, places in series(data, members, in_time) if len(places) >= SHORTEST_RUN]
            extent = max((float(np.linalg.norm(np.ptp(places, axis=0))) for places in runs), default=0.0)
            if extent and not is_shared(data.joined("shared")[members]).any():
                found.append(cls(group, component, in_time, extent))
        return found

    @property
    def own_share(self) -> "OwnShare":
        return OwnShare(self.group, self.component)

    @property
    def price(self) -> float:
        return 2 * PRICE

    @property
    def shape_bounds(self) -> list[tuple[float, float]]:
        return [(np.log(SHORTEST / TYPICAL_LENGTH), np.log(LONGEST / TYPICAL_LENGTH))]

    def range(self, view: "View") -> Range:
        return Scatter(self.group).range(view)

    def first(self, view: "View") -> Array:
        return np.append(super().first(view), 0.0)

    def covariance(self, view: "View", shape: Array, near: Array) -> Array:
        return seen_through(view.summary.weights, self._errors(1.0, shape).sharings(view.data))

    def chosen(self, choice: Choice, factor: float, shape: Array) -> Choice:
        correlated = [*choice.errors.correlated, self._errors(factor, shape)]
        return replace(choice, errors=replace(choice.errors, correlated=correlated))

    def _errors(self, variance: float, shape: Array) -> Correlated:
        length = TYPICAL_LENGTH * self.extent * float(np.exp(shape[0]))
        return Correlated(self.group, self.component, self.in_time, variance, length)


@dataclass(frozen=True)
class OwnShare(Term):
    """The share of one kind's stated noise that is independent. A stated noise often includes what is shared."""

    group: int
    component: int

    extra = False
    held = 1.0

    def range(self, view: "View") -> Range:
        return Range(1.0, LEAST_OWN, 1.0)

    def first(self, view: "View") -> Array:
        return np.ones(1)

    def covariance(self, view: "View", shape: Array, near: Array) -> Array:
        return view.summary.variances(view.data.members(self.group, self.component) * view.scales.noise**2)

    def chosen(self, choice: Choice, factor: float, shape: Array) -> Choice:
        correlated = [
            replace(each, own_share=factor) if OwnShare(each.group, each.component) == self else each
            for each in choice.errors.correlated
        ]
        return replace(choice, errors=replace(choice.errors, correlated=correlated))
