"""The measurements as a linear function of the parameter, about a point that the solver found.

Linearized, the measurements of both fields are jointly Gaussian, so fitting a prior or predicting held-out data takes
a few small factorizations. Dense data are first summarized by a few hundred numbers to which all of them contribute.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..arrays import Array, blocks, stream
from ..data.groups import AllData
from ..problem.free.loss import FreePoint
from ..problem.scaling import equation_scales
from ..solver.hessians import TALL_ENTRIES

#: The most rows of a summary, and the fewest that a large mesh cuts that to.
MOST_ROWS, FEWEST_ROWS = 700, 250


@dataclass(frozen=True, eq=False)
class Summary:
    """Row i of ``weights`` averages measurements of ``group[i]``. No measurement is in two rows.

    ``single`` is the measurement that a row holds alone, or −1.
    """

    weights: sp.csr_matrix
    group: Array
    single: Array

    @classmethod
    def of(cls, data: AllData, nodes: int) -> "Summary":
        """Half of the rows are single measurements, which show the noise. The others average the rest locally."""
        most = int(np.clip(TALL_ENTRIES // nodes, FEWEST_ROWS, MOST_ROWS))
        counts, rows = np.bincount(data.group), []
        # Small groups are kept whole, and the large ones share what is left equally.
        allowed = max((cap for cap in range(2, most + 1) if np.minimum(counts, cap).sum() <= most), default=2)
        points, component, noise, times = (data.joined(name) for name in ("points", "component", "noise", "times"))
        if np.ptp(times := np.nan_to_num(times[:, None])) if len(times) else False:
            points = np.hstack([points, times * (np.ptp(points, axis=0).max() or 1.0) / np.ptp(times)])
        for number, count in enumerate(counts):
            members = np.flatnonzero(data.group == number)
            members = members[stream(0, "summary", number).permutation(count)]
            alone = count if count <= allowed else allowed // 2
            rows += list(np.sort(members[:alone])[:, None])
            rest = members[alone:]
            for index in (kinds := np.unique(component[rest])):
                rows += _clusters(rest[component[rest] == index], points, max((allowed - alone) // len(kinds), 1))
        shares = [1 / noise[row] ** 2 if noise[row].all() else np.ones(len(row)) for row in rows]
        starts = np.r_[0, np.cumsum([len(row) for row in rows])].astype(int)
        entries = np.concatenate([np.empty(0), *(share / share.sum() for share in shares)])
        weights = sp.csr_matrix((entries, np.concatenate([starts[:0], *rows]), starts), shape=(len(rows), len(data)))
        first = weights.indices[starts[:-1]]
        return cls(weights, data.group[first], np.where(np.diff(starts) == 1, first, -1))

    def variances(self, of_measurements: Array) -> Array:
        """Those of the rows, for independent errors."""
        return self.weights.power(2) @ of_measurements


class Linearized:
    """summary ≈ its value at the ``point`` + ``sensitivity``ᵀ (y − the point's y). Collective over the mesh."""

    def __init__(self, data: AllData, summary: Summary, point: FreePoint, units: Array | None) -> None:
        self._point, self._units, readings = point, units, data.readings
        self._slopes, self._weights = readings.slopes(point.y, point.u, np.ones(len(data))), summary.weights
        self.sensitivity = np.empty((len(point.y), len(summary.group)))
        self._misfit = summary.weights @ (data.joined("values") - readings(point.y, point.u))
        for rows in blocks(len(summary.group), point.problem.block):
            direct, on_u = self._slopes.pull(self._weights[rows].T.toarray())
            self.sensitivity[:, rows] = (0.0 if direct is None else direct) + self._adjoint(on_u, False)
        if point.source is not None:
            unmoved = np.zeros_like(point.y)
            self._misfit += summary.weights @ self._slopes.push(unmoved, point.solution.tangent(unmoved, point.source))

    def anomaly(self, mean: Array) -> Array:
        """The summary less what the parameter ``mean`` predicts, with no error of the model."""
        return self._misfit - (mean - self._point.y) @ self.sensitivity

    @cached_property
    def model_error(self) -> Array:
        """The summary's covariance from an error of the model with σ_r = 1."""
        point, model = self._point, self._point.problem.equation
        half = np.empty((len(model.free), self.sensitivity.shape[1]))
        for rows in blocks(half.shape[1], point.problem.block):
            half[:, rows] = self._adjoint(self._slopes.pull(self._weights[rows].T.toarray())[1], True)[model.free]
        half *= equation_scales(model, point.y, point.u, self._units)[:, None]
        return half.T @ half

    def _adjoint(self, on_u: Array, on_source: bool) -> Array:
        """Rows that do not read the state need no solve."""
        result = np.zeros((len(self._point.u if on_source else self._point.y), on_u.shape[1]))
        if (needed := on_u.any(axis=0)).any():
            point, weights = self._point, on_u[:, needed]
            result[:, needed] = (
                point.solution.adjoint(weights, True)[1] if on_source else point.through_state(weights)[0]
            )
        return result


def _clusters(members: Array, points: Array, count: int) -> list[Array]:
    """``count`` compact clusters of equal size, by halving along the longest side."""
    if count == 1 or len(members) == 1:
        return [members]
    where = points[members]
    sides = np.ptp(where, axis=0) * (1 + 1e-3 * np.arange(where.shape[1]))
    members = members[np.argsort(np.round(where[:, np.argmax(sides)] / (1e-9 * sides.max() or 1.0)), kind="stable")]
    half = max(len(members) * (count // 2) // count, 1)
    return _clusters(members[:half], points, count // 2) + _clusters(members[half:], points, count - count // 2)
