"""Observations located in a space, with the sparse matrix that reads them off a field."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from pyadjoint import no_annotations
from scipy.special import chdtrc

from ..arrays import Array
from ..errors import InputError
from .datasets import Observations
from .matrices import MatrixReader
from .space import Space, coordinate_ranks

#: How far outside a cell, in cell widths, a point still counts as inside. Firedrake's default is half a cell.
LOCATION_TOLERANCE = 1e-3


Data: TypeAlias = "Observations | fd.Function | Sequence[Observations | fd.Function] | Measurements | None"


@dataclass(frozen=True)
class Measurements:
    """Observations located in a space, one row for each value, in the user's order."""

    operator: sp.csr_matrix
    values: Array
    noise: Array
    points: Array
    #: The sub-space that each value belongs to; values of one sub-space share their units.
    block: Array
    names: Array
    #: Which of the user's sets each value came from, and which component of the field it reads.
    origin: Array
    component: Array

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Array) -> "Measurements":
        return Measurements(*(part[rows] for part in vars(self).values()))

    def with_noise(self, variance: Array | float) -> "Measurements":
        """These measurements with ``variance`` added to that of their errors."""
        return replace(self, noise=np.sqrt(self.noise**2 + variance))

    def merged(self, significance: float = 1.0) -> "Measurements":
        """One measurement in place of those that read the same thing, such as wells in one cell, sorted by place.

        Their scatter counts as noise where it exceeds the stated one, if chance would give as much with a
        probability of at most ``significance``.
        """
        if not len(self):
            return self
        probe = np.random.default_rng(0).random((self.operator.shape[1], 2))
        readings = coordinate_ranks(np.vstack([self.operator @ probe, [[0, 0], [1, 1]]]))[:-2]
        _, first, group, counts = np.unique(readings, True, True, True, axis=0)
        result, members, ends = self.take(first), np.argsort(group.ravel(), kind="stable"), np.cumsum(counts)
        for index in np.flatnonzero(counts > 1):
            rows = members[ends[index] - counts[index] : ends[index]]
            values, variance = self.values[rows], self.noise[rows] ** 2
            result.origin[index] = self.origin[rows[np.argmin(variance)]]
            if significance == 1 or _agreement(values, variance) <= significance:
                variance = variance + max(values.var(ddof=1) - variance.mean(), 0.0)
            weight = _weights(variance)
            result.values[index] = weight @ values / weight.sum()
            result.noise[index] = weight.sum() ** -0.5 if variance.all() else 0.0
            result.names[index] = " and ".join(self.names[rows])
        return result


def _weights(variance: Array) -> Array:
    return 1 / variance if variance.all() else (variance == 0).astype(float)


def _agreement(values: Array, variance: Array) -> float:
    """The chance that measurements of one thing differ by as much as these."""
    noisy = variance > 0
    if not noisy.all() and np.ptp(values[~noisy]):
        return 0.0
    misfit = (values - np.average(values, weights=_weights(variance)))[noisy]
    return float(chdtrc(len(values) - 1, np.sum(misfit**2 / variance[noisy])))


class OutsideMeshError(InputError):
    """Some points are not in the mesh; ``indices`` says which."""

    def __init__(self, message: str, indices: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.indices = indices


def locate(space: Space, data: Data, label: str = "data") -> Measurements:
    """Find ``data`` in ``space``. Collective over the mesh."""
    if isinstance(data, Measurements):
        return data
    sets = [] if data is None else list(data) if isinstance(data, list | tuple) else [data]
    empty, no_points = np.empty(0), np.empty((0, space.points.shape[1]))
    none = empty.astype(int)
    parts = [Measurements(sp.csr_matrix((0, space.size)), empty, empty, no_points, none, empty.astype("O"), none, none)]
    for origin, observations in enumerate(sets):
        if isinstance(observations, fd.Function):
            observations = Observations.from_function(observations)
        if not isinstance(observations, Observations):
            raise InputError(f"{label} must be Observations or a list of them, not {type(observations).__name__}")
        if len(observations):
            parts.append(_locate_set(space, observations, label, origin))
    operators, *others = zip(*(vars(part).values() for part in parts), strict=True)
    return Measurements(sp.vstack(operators, format="csr"), *(np.concatenate(arrays) for arrays in others))


def _locate_set(space: Space, data: Observations, label: str, origin: int) -> Measurements:
    available = _components(space)
    chosen = np.arange(len(available)) if data.component is None else np.atleast_1d(data.component)
    if chosen.dtype.kind not in "iu" or chosen.ndim != 1 or not ((chosen >= 0) & (chosen < len(available))).all():
        raise InputError(f"{label}: component {data.component!r} is not among the field's 0 to {len(available) - 1}")
    columns = data.values.size // len(data)
    if columns != len(chosen):
        raise InputError(
            f"{label} has {columns} value(s) a point for {len(chosen)} component(s): say which with component="
        )
    names = data.names or [f"point {index}" for index in range(len(data))]
    try:
        if data.space is not None and data.space == space.V and data.component is None:
            operator = sp.identity(space.size, format="csr")  # Even where a discontinuous field has two values.
        else:
            operator = point_operator(space, data.points, chosen)
    except OutsideMeshError as error:
        if data.may_overhang and len(error.indices) < len(data):
            return _locate_set(space, data.without(error.indices), label, origin)
        listed = ", ".join(f"{names[i]} at {tuple(data.points[i].tolist())}" for i in error.indices[:5])
        count = len(error.indices)
        raise OutsideMeshError(f"{label}: {count} of {len(data)} outside the mesh: {listed}", error.indices) from None
    tags = [f", component {index}" if len(available) > 1 else "" for index in chosen]
    return Measurements(
        operator,
        data.values.ravel(),
        data.noise.ravel(),
        np.repeat(data.points, columns, axis=0),
        np.tile([available[index][0] for index in chosen], len(data)),
        np.array([name + tag for name in names for tag in tags], dtype=object),
        np.full(data.values.size, origin),
        np.tile(chosen, len(data)),
    )


@no_annotations
def point_operator(space: Space, points: Array, components: Array | None = None) -> sp.csr_matrix:
    """The matrix that evaluates a field at ``points``: a row for each point and component, point by point."""
    mesh = space.mesh
    if points.shape[1] != mesh.geometric_dimension:
        raise InputError(f"the points have {points.shape[1]} coordinates but the mesh has {mesh.geometric_dimension}")
    if len(set(space.comm.allgather(zlib.crc32(np.ascontiguousarray(points + 0.0).data)))) > 1:
        raise InputError("the points differ between ranks: pass the same, complete arrays on every rank")
    users_tolerance = mesh.tolerance
    try:
        cloud = fd.VertexOnlyMesh(mesh, points, missing_points_behaviour="ignore", tolerance=LOCATION_TOLERANCE)
    finally:
        mesh.tolerance = users_tolerance
    target = fd.FunctionSpace(cloud, "DG", 0)
    number = fd.Function(fd.FunctionSpace(cloud.input_ordering, "DG", 0))
    number.dat.data_wo[:] = np.arange(len(number.dat.data_ro))
    found = np.rint(space.concatenated(fd.assemble(fd.interpolate(number, target)).dat.data_ro)).astype(int)
    if missing := sorted(set(range(len(points))) - set(found.tolist())):
        raise OutsideMeshError(
            f"point {missing[0]} at {tuple(points[missing[0]].tolist())} is outside the mesh", missing
        )
    return interpolation_operator(space, target, found, components)


@no_annotations
def interpolation_operator(space: Space, target: Any, rows: Array, components: Array | None = None) -> sp.csr_matrix:
    """The matrix that interpolates components into the scalar space ``target``, whose rows go to ``rows``."""
    available = _components(space)
    matrices = []
    for component in range(len(available)) if components is None else components:
        block, index = available[component]
        trial = fd.TrialFunction(space.V.subspaces[block].collapse())
        matrix = fd.assemble(fd.interpolate(trial[index] if index else trial, target), mat_type="aij").petscmat
        shape = (len(rows), space.size)
        matrices.append(MatrixReader(space, matrix, rows, space.block_positions[block], shape)(matrix))
    by_point = np.arange(len(matrices) * len(rows)).reshape(len(matrices), -1).T.ravel()
    operator = sp.vstack(matrices, format="csr")[by_point]
    operator.eliminate_zeros()
    return operator


def _components(space: Space) -> list[tuple[int, tuple[int, ...]]]:
    """Each scalar component of the field, as its sub-space and its index there."""
    return [(block, index) for block, sub in enumerate(space.V.subspaces) for index in np.ndindex(*sub.value_shape)]
