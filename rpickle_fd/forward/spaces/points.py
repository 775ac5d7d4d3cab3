"""Points in a mesh, and the sparse matrices that evaluate fields there."""

import zlib
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives
from ufl.classes import Zero

from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.mpi.collectives import allgather_rows
from .clouds import duplicate_indices, matching_nodes, point_numbers
from .matrices import MatrixReader
from .real_space import NOT_UNIFORM, interpolate_into
from .seams import SEAM_UNSUPPORTED, in_broken_spaces, reaches_seam, without_seam
from .space import Space

#: How far outside a cell, in cell widths, a point still counts as inside. Firedrake's default is half a cell.
LOCATION_TOLERANCE = 1e-3
NOT_IN_CLOUD = "not among the points of the field's VertexOnlyMesh"


class OutsideMeshError(InputError):
    """Some points are not in the mesh; ``indices`` says which."""

    def __init__(self, message: str, indices: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.indices = indices


class MeshPoints:
    """``points`` located in ``mesh``. Results are whole on every rank, in the points' order. Collective."""

    @no_annotations
    def __init__(self, mesh: Any, points: Array, tolerance: float = LOCATION_TOLERANCE) -> None:
        _require_points(mesh, points)
        users_tolerance = mesh.tolerance
        try:
            cloud = fd.VertexOnlyMesh(mesh, points, missing_points_behaviour="ignore", tolerance=tolerance)
        finally:
            mesh.tolerance = users_tolerance
        self._comm = mesh.comm
        self._has_seam_on_top = reaches_seam(cloud, mesh)
        self._target = fd.FunctionSpace(cloud, "DG", 0)
        self._rows = allgather_rows(point_numbers(cloud), self._comm)
        _require_found(points, np.setdiff1d(np.arange(len(points)), self._rows).tolist(), "outside the mesh")

    def __len__(self) -> int:
        return len(self._rows)

    def operator(self, space: Space, components: Any = None, axes: Sequence[int] = ()) -> sp.csr_matrix:
        """Return the matrix that evaluates a field, or its derivative along ``axes``, by point and then component."""
        if not self._has_seam_on_top:
            return interpolation_operator(space, self._target, self._rows, components, axes)
        broken, breaking = without_seam(space)
        return interpolation_operator(broken, self._target, self._rows, components, axes) @ breaking

    @no_annotations
    def values(self, expression: Any) -> Array:
        """Return the values of a scalar ``expression`` at the points."""
        if self._has_seam_on_top:
            expression = in_broken_spaces(expression)
        values = fd.assemble(fd.interpolate(expression, self._target))
        return allgather_rows(values.dat.data_ro, self._comm)[np.argsort(self._rows)]


class NodePoints:
    """The ``chosen`` nodes of a scalar ``space``, with the interface of :class:`MeshPoints`. Collective.

    A discontinuous field has several values at a node. Each node is read in the cell from which Firedrake's
    interpolation takes its value, so that derivatives belong to that value.
    """

    @no_annotations
    def __init__(self, space: Space, chosen: Array) -> None:
        self._space = space
        self._chosen = chosen
        if space.numbers:
            return
        element = space.V.ufl_element()
        self._broken = fd.FunctionSpace(space.mesh, element if space.on_cloud else fd.BrokenElement(element))
        number = fd.Function(self._broken)
        number.dat.data_wo[:] = np.arange(*self._broken.dof_dset.layout_vec.getOwnershipRange())
        distinct, self._among_distinct = np.unique(np.rint(self.values(number)).astype(int), return_inverse=True)
        self._rows = np.full(self._broken.dim(), -1)
        self._rows[distinct] = np.arange(len(distinct))

    def __len__(self) -> int:
        return len(self._chosen)

    def operator(self, space: Space, components: Any = None, axes: Sequence[int] = ()) -> sp.csr_matrix:
        """Return the matrix that evaluates a field, or its derivative along ``axes``, by node and then component."""
        components = range(len(space.components)) if components is None else components
        if self._space.numbers:
            return _real_space_operator(space, components, axes, len(self))
        if self._space.on_cloud and reaches_seam(self._space.mesh, space.mesh):
            raise InputError(SEAM_UNSUPPORTED)
        operator = interpolation_operator(space, self._broken, self._rows, components, axes)
        width = len(components)
        return operator[(width * self._among_distinct[:, None] + np.arange(width)).ravel()]

    @no_annotations
    def values(self, expression: Any) -> Array:
        """Return the values of a scalar ``expression`` at the nodes."""
        return self._space.gather(interpolate_into(fd.Function(self._space.V), expression))[self._chosen]


def locate_points(space: Space, points: Array, copies: Array | None = None) -> MeshPoints | NodePoints:
    """Return the ``points`` located in the mesh of ``space``, or raise :class:`OutsideMeshError`. Collective.

    Points in a ``VertexOnlyMesh`` must be its own. Where it repeats a point, ``copies`` says which is meant: by default
    the first at the first mention, the second at the second, and so on.
    """
    if not space.on_cloud:
        return MeshPoints(space.mesh, points)
    _require_points(space.mesh, points)
    scalar = space.scalar_part(0)
    nodes = matching_nodes(scalar.points, points, duplicate_indices(points) if copies is None else copies)
    _require_found(points, np.flatnonzero(nodes < 0).tolist(), NOT_IN_CLOUD)
    return NodePoints(scalar, nodes)


def point_operator(
    space: Space, points: Array, components: Array | None = None, copies: Array | None = None
) -> sp.csr_matrix:
    """Return the matrix that evaluates a field at ``points``: a row for each point and component, point by point.

    A number in "R" has its value everywhere, outside the mesh too.

    Args:
        space: a model's ``parameter_space`` or ``state_space``.
        points: a row of coordinates for each point.
        components: the components to evaluate, by default all.
        copies: on a ``VertexOnlyMesh`` that repeats a point, which of the repeats each row means.

    Raises:
        InputError: if a point is outside the mesh.

    Example:
        >>> tools.point_operator(model.state_space, wells) @ model.solve(y_values)
    """
    chosen = list(range(len(space.components)) if components is None else components)
    if all(space.components[component][0] in space.numbers for component in chosen):
        _require_points(space.mesh, points)
        return _real_space_operator(space, chosen, (), len(points))
    return locate_points(space, points, copies).operator(space, components)


@no_annotations
def interpolation_operator(
    space: Space, target: Any, rows: Array, components: Any = None, axes: Sequence[int] = ()
) -> sp.csr_matrix:
    """Return the matrix that interpolates ``components``, differentiated along ``axes``, into a scalar space.

    ``rows`` gives the position of each degree of freedom of that space ``target``. One at −1 is left out.
    """
    matrices = []
    shape = (int(np.sum(rows >= 0)), space.size)
    for component in range(len(space.components)) if components is None else components:
        if space.components[component][0] in space.numbers:
            matrices.append(_real_space_operator(space, [component], axes, shape[0]))
        elif not space.on_cloud:
            matrices.append(_interpolation_matrix(space, component, axes, target, rows, shape))
        elif axes:
            matrices.append(sp.csr_matrix(shape))
        else:
            matrices.append(_selection_matrix(space, component, target, rows, shape))
    by_point = np.arange(len(matrices) * shape[0]).reshape(len(matrices), -1).T.ravel()
    operator = sp.vstack(matrices, format="csr")[by_point]
    operator.eliminate_zeros()
    return operator


def _real_space_operator(space: Space, components: Sequence[int], axes: Sequence[int], count: int) -> sp.csr_matrix:
    """Return the matrix that evaluates components in "R" at any ``count`` points."""
    blocks = [space.components[component][0] for component in components]
    if not set(blocks) <= set(space.numbers):
        raise InputError(NOT_UNIFORM)
    columns = np.tile([space.blocks[block].start for block in blocks], count)
    entries = np.full(len(columns), 0.0 if axes else 1.0)
    return sp.csr_matrix((entries, columns, np.arange(len(columns) + 1)), shape=(len(columns), space.size))


def _interpolation_matrix(
    space: Space, component: int, axes: Sequence[int], target: Any, rows: Array, shape: tuple[int, int]
) -> sp.csr_matrix:
    """Return Firedrake's matrix that interpolates one component into ``target``, in the order of ``rows``."""
    block, index = space.components[component]
    trial = fd.TrialFunction(space.V.subspaces[block].collapse())
    value = trial[index] if index else trial
    for axis in axes:
        value = value.dx(axis)
    if isinstance(expand_derivatives(value), Zero):
        return sp.csr_matrix(shape)
    matrix = fd.assemble(fd.interpolate(value, target), mat_type="aij").petscmat
    return MatrixReader(space, matrix, rows, space.block_positions[block], shape)(matrix)


def _selection_matrix(space: Space, component: int, target: Any, rows: Array, shape: tuple[int, int]) -> sp.csr_matrix:
    """Return the matrix that interpolates one component of a field on a ``VertexOnlyMesh`` into ``target``.

    Such an interpolation only moves values, so their numbers show where each goes. Firedrake's own matrix between a
    cloud and its input ordering is that of all the components, whichever is asked for.
    """
    block, index = space.components[component]
    numbers = space.function(1.0 + np.arange(space.size)).subfunctions[block]
    moved = fd.Function(target).interpolate(numbers[index] if index else numbers)
    columns = np.rint(space.concatenated(moved.dat.data_ro)).astype(int) - 1
    kept = (rows >= 0) & (columns >= 0)  # Nothing reaches a point of the input that is outside the mesh.
    return sp.csr_matrix((np.ones(kept.sum()), (rows[kept], columns[kept])), shape=shape)


def _require_points(mesh: Any, points: Array) -> None:
    """Refuse ``points`` that have the wrong number of coordinates, or that differ between ranks."""
    if points.shape[1] != mesh.geometric_dimension:
        raise InputError(f"the points have {points.shape[1]} coordinates but the mesh has {mesh.geometric_dimension}")
    if len(set(mesh.comm.allgather(zlib.crc32(np.ascontiguousarray(points + 0.0).data)))) > 1:
        raise InputError("the points differ between ranks: pass the same, complete arrays on every rank")


def _require_found(points: Array, missing: list[int], reason: str) -> None:
    """Raise :class:`OutsideMeshError` if the indices of any points are ``missing``."""
    if missing:
        raise OutsideMeshError(f"point {missing[0]} at {tuple(points[missing[0]].tolist())} is {reason}", missing)
