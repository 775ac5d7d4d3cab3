"""Scattered measurements, and the sparse matrix that reads them off a field."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from pyadjoint import no_annotations

from ..arrays import Array, frozen
from ..errors import InputError
from .matrices import MatrixReader
from .space import Space, coordinate_ranks

#: How far outside a cell, in cell widths, a point still counts as inside. Firedrake's default is half a cell.
LOCATION_TOLERANCE = 1e-3


class Observations:
    """Values of a field at scattered points. Pass the same, complete arrays on every rank.

    Args:
        points: one row of coordinates for each point.
        values: one value for each point, or one row where several components are observed.
        noise: the standard deviation of the errors: one number, or one for each point or value.
        component: for a vector-valued or mixed field ``u``, the ``i`` of the observed ``u[i]``, or a
            sequence with one for each column of ``values``. By default all are observed.
        names: what to call the points in messages.
    """

    def __init__(
        self,
        points: ArrayLike,
        values: ArrayLike,
        noise: ArrayLike = 0.0,
        *,
        component: int | Sequence[int] | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        self.points = _finite("points", points)
        self.values = _finite("values", values)
        if self.points.ndim == 1:
            self.points = self.points[:, None]
        if self.points.ndim != 2 or self.values.ndim not in (1, 2):
            raise InputError(
                f"points must have a row each and values an entry or a row each; their shapes are "
                f"{self.points.shape} and {self.values.shape}"
            )
        if len(self.points) != len(self.values):
            raise InputError(f"lengths differ: {len(self.points)} points but {len(self.values)} values")
        errors = _finite("noise", noise)
        if errors.shape not in ((), self.values.shape, self.values.shape[:1]):
            raise InputError(f"lengths differ: {len(self.values)} values but noise has shape {errors.shape}")
        if (errors < 0).any():
            raise InputError("noise is a standard deviation and cannot be negative")
        self.noise = np.broadcast_to(errors.T, self.values.T.shape).T
        self.component = component
        self.names = None if names is None else [str(name) for name in names]
        if self.names is not None and len(self.names) != len(self.points):
            raise InputError(f"lengths differ: {len(self.points)} points but {len(self.names)} names")

    def __len__(self) -> int:
        return len(self.points)


Data: TypeAlias = "Observations | Sequence[Observations] | Measurements | None"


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

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Array) -> "Measurements":
        return Measurements(*(part[rows] for part in vars(self).values()))

    def with_noise(self, variance: Array | float) -> "Measurements":
        """These measurements with ``variance`` added to that of their errors."""
        return replace(self, noise=np.sqrt(self.noise**2 + variance))

    def merged(self) -> "Measurements":
        """One measurement in place of those that read the same thing, such as wells in one cell, sorted by place.

        Their scatter counts as noise where it exceeds the stated one.
        """
        if not len(self):
            return self
        probe = np.random.default_rng(0).random((self.operator.shape[1], 2))
        readings = coordinate_ranks(np.vstack([self.operator @ probe, [[0, 0], [1, 1]]]))[:-2]
        _, first, group = np.unique(readings, axis=0, return_index=True, return_inverse=True)
        result = self.take(first)
        for index in np.flatnonzero(np.bincount(group.ravel()) > 1):
            rows = group.ravel() == index
            values, variance = self.values[rows], self.noise[rows] ** 2
            variance = variance + max(values.var(ddof=1) - variance.mean(), 0.0)
            weight = 1 / variance if variance.all() else (variance == 0).astype(float)
            result.values[index] = weight @ values / weight.sum()
            result.noise[index] = weight.sum() ** -0.5 if variance.all() else 0.0
            result.names[index] = " and ".join(self.names[rows])
        return result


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
    parts = [
        Measurements(sp.csr_matrix((0, space.size)), empty, empty, no_points, empty.astype(int), empty.astype("O"))
    ]
    for observations in sets:
        if not isinstance(observations, Observations):
            raise InputError(f"{label} must be Observations or a list of them, not {type(observations).__name__}")
        if len(observations):
            parts.append(_locate_set(space, observations, label))
    operators, *others = zip(*(vars(part).values() for part in parts), strict=True)
    return Measurements(sp.vstack(operators, format="csr"), *(np.concatenate(arrays) for arrays in others))


def _locate_set(space: Space, data: Observations, label: str) -> Measurements:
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
        operator = point_operator(space, data.points, chosen)
    except OutsideMeshError as error:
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
    )


@no_annotations
def point_operator(space: Space, points: Array, components: Array | None = None) -> sp.csr_matrix:
    """The matrix that evaluates a field at ``points``: a row for each point and component, point by point."""
    mesh = space.mesh
    if points.shape[1] != mesh.geometric_dimension:
        raise InputError(f"the points have {points.shape[1]} coordinates but the mesh has {mesh.geometric_dimension}")
    if not all(np.array_equal(other, points) for other in space.comm.allgather(points)):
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


def _finite(name: str, given: ArrayLike) -> Array:
    try:
        array: Array = np.ma.filled(np.ma.array(given, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if not np.isfinite(array).all():
        where = f" at index {np.argwhere(~np.isfinite(array))[0][0]}" if array.ndim else ""
        raise InputError(f"{name} holds NaN or infinity{where}: leave out what was not measured")
    return frozen(array)
