"""The measurements as they look from one MAP: jointly Gaussian, with a covariance that is a sum of terms."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from rpickle_fd.inference.posing.arguments import Inputs
from rpickle_fd.inference.posing.builder import FreePoser
from rpickle_fd.inference.reduced import FreePoint
from rpickle_fd.linalg.distributed import Tall
from rpickle_fd.runtime.arrays import Array
from .components import Term
from .inducing_points import Gathered, Net
from .matern_components import OpenField
from .sensitivity import Linearized
from .super_observations import Summary

#: The measurements that are set aside, each with how far it is off.
Misses: TypeAlias = Mapping[int, float]
#: So many covariances of terms with a shape are kept for another use.
REMEMBERED = 10


class View:
    """The problem that the ``poser`` made last, linearized at ``point``. Collective over the mesh.

    ``shared`` is the summary's covariance from errors that were given as shared.

    Attributes:
        typical: for each group, the variance that the prior gives it, or what it is off by if that is more.
        of_parts: the summary's covariance from what was given of each part of the unknowns.
    """

    def __init__(
        self,
        inputs: Inputs,
        poser: FreePoser,
        summary: Summary,
        shared: Array,
        fields: Mapping[int, OpenField],
        point: FreePoint,
        aside: Misses,
    ) -> None:
        self.inputs = inputs
        self.data = inputs.data
        self.summary = summary
        self.scales = poser.scales
        self._fields = fields
        units = self.scales.units if inputs.settings.scale_residual else None
        self.linear = Linearized(self.data, summary, point, units)
        self._sensitivities = [self.linear.sensitivity.part(belief.part.place) for belief in inputs.beliefs]
        self.of_parts = [self._given(index, poser) for index in range(len(inputs.beliefs))]
        self._errors = np.diag(summary.variances(self.scales.noise**2)) + shared + sum(self.of_parts)
        if inputs.settings.residual_variance:
            self._errors += inputs.settings.residual_variance * self.linear.model_error
        counted = ~np.isin(summary.single, list(aside))
        squares = np.bincount(summary.group, counted * self.anomaly(aside) ** 2) / np.bincount(summary.group, counted)
        self.typical = np.maximum(self.data.group_means(self.scales.spread**2), squares)
        self._gathered: dict[Net, Gathered] = {}
        self._plain: dict[Term, Array] = {}
        self._shaped: dict[tuple[Term, bytes, bytes], Array] = {}

    def sensitivity(self, index: int) -> Tall:
        """The derivative of the summary, with a row for each node of one part of the unknowns."""
        return self._sensitivities[index]

    def gathered(self, index: int, net: Net) -> Gathered:
        """Its derivative by the nodes of that part's ``net``."""
        if net not in self._gathered:
            self._gathered[net] = net.gathered(self.sensitivity(index))
        return self._gathered[net]

    def anomaly(self, aside: Misses) -> Array:
        """The summary less what the priors' means predict. In an average, a value that is aside reads as the MAP."""
        mean = np.empty(self.inputs.model.unknowns.size)
        for index, belief in enumerate(self.inputs.beliefs):
            mean[belief.part.place] = (belief.field or self._fields[index]).mean
        return self.linear.anomaly(mean, replaced=np.setdiff1d(list(aside), self.summary.single).astype(int))

    def errors(self, aside: Misses) -> Array:
        """The summary's covariance from all that is not fitted. A single value that is aside has its miss as noise."""
        return self._errors + np.diag([aside.get(row, 0.0) ** 2 for row in self.summary.single.tolist()])

    def covariance(self, term: Term, shape: Array, near: Array) -> Array:
        """:meth:`Term.covariance`, which is made once."""
        if not len(shape):
            if term not in self._plain:
                self._plain[term] = term.covariance(self, shape, near)
            return self._plain[term]
        key = term, shape.tobytes(), near.tobytes()
        known = self._shaped.pop(key, None)
        self._shaped[key] = term.covariance(self, shape, near) if known is None else known
        if len(self._shaped) > REMEMBERED:
            del self._shaped[next(iter(self._shaped))]
        return self._shaped[key]

    def _given(self, index: int, poser: FreePoser) -> Array:
        sensitivity = self.sensitivity(index)
        given = self.inputs.beliefs[index].field
        if given is not None:
            return poser.whole(index, given).seen_through(sensitivity)
        half = sensitivity.transposed_times(self._fields[index].levels)
        return half @ half.T
