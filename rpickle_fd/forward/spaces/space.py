"""A function space seen as plain arrays, in an order that does not depend on how the mesh is split."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.mpi.collectives import allgather_rows
from .clouds import is_cloud, point_numbers
from .elements import is_nodal, is_real, is_vertically_constant, scalar_element
from .embedding import Embedding, has_upright_columns, periods
from .real_space import interpolate_into


class Space:
    """The degrees of freedom of the function space ``V``, as arrays that are whole on every rank.

    They are sorted by sub-space, then by position, then by component. Random numbers and stored runs refer to this
    order, which is why both carry over between rank counts.

    Attributes:
        size: the number of degrees of freedom.
        blocks: the slice of each sub-space of a mixed space.
        nodal: whether every degree of freedom is a value at a point. Sub-spaces that are not, such as Raviart-Thomas,
            keep Firedrake's own order, which changes with the split of the mesh.
        points: a row with the coordinates of each degree of freedom: the cell's centroid for DG0, and NaN if it is not
            nodal. A node on the seam of a periodic mesh is at the lower end of the axis.
        periods: the period of each coordinate axis, or 0.
        numbers: which sub-spaces are "R". Each has one value, whose point is the origin, and whose row is rank 0's.
        on_cloud: whether the mesh is a ``VertexOnlyMesh``. Its repeated points are in the order of its input.

    Example:
        >>> import firedrake as fd
        >>> space = Space(fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1))
        >>> field = space.function(2 * space.points[:, 0])
        >>> space.gather(field).round(6).tolist()
        [0.0, 1.0, 2.0]
    """

    #: Whether this is the "R" space of one unknown number, by which a derivative has no argument.
    scalar = False

    @no_annotations
    def __init__(self, V: Any) -> None:
        self.V = V
        self.mesh = V.subspaces[0].mesh()
        self.comm = self.mesh.comm
        self.on_cloud = is_cloud(self.mesh)
        _require_supported(V, self.mesh)
        self.nodal = all(is_nodal(sub.ufl_element()) for sub in V.subspaces)
        self.numbers = [block for block, sub in enumerate(V.subspaces) if is_real(sub.ufl_element())]
        self.periods = np.zeros(self.mesh.geometric_dimension) if self.scalar else periods(self.mesh)
        self._without_height = is_vertically_constant(V.ufl_element()) and has_upright_columns(self.mesh)
        self.blocks: list[slice] = []
        #: For each sub-space, the position here of each of its degrees of freedom in Firedrake's numbering.
        self.block_positions: list[Array] = []
        self._held: list[Array] = []
        points = []
        start = 0
        for sub in V.subspaces:
            where, order = self._sorted_nodes(sub)
            width = sub.block_size
            order = (order[:, None] * width + np.arange(width)).ravel()
            position = start + np.argsort(order)
            mine = slice(None) if is_real(sub.ufl_element()) else slice(*sub.dof_dset.layout_vec.getOwnershipRange())
            self._held.append(position[mine])
            points.append(np.repeat(where, width, axis=0)[order])
            self.block_positions.append(position)
            self.blocks.append(slice(start, start + len(order)))
            start += len(order)
        self.size = start
        self.points = np.concatenate(points)
        #: The position here of each value that this rank has of a Function: those that it owns, and every number.
        self.held = np.concatenate(self._held)
        self._is_owned: Array | slice = slice(None)
        if self.numbers and self.comm.rank > 0:
            self._is_owned = ~np.isin(self.held, [self.blocks[block].start for block in self.numbers])
        #: The position here of each row of a matrix that Firedrake assembles on the whole space: of those that
        #: this rank owns, and of all.
        self.owned = self.owned_part(self.held)
        self.positions = self.concatenated(self.owned)

    @cached_property
    def components(self) -> list[tuple[int, tuple[int, ...]]]:
        """Return each scalar component of the field, as its sub-space and its index there."""
        return [(block, i) for block, sub in enumerate(self.V.subspaces) for i in np.ndindex(*sub.value_shape)]

    @property
    def dimension(self) -> int:
        """Return the dimension of the region over which the nodes are spread."""
        if self.on_cloud:
            return int(self.mesh.geometric_dimension)
        return int(self.mesh.topological_dimension) - is_vertically_constant(self.V.ufl_element())

    @cached_property
    def embedding(self) -> Embedding:
        """Return the ``points`` as priors measure them: around a periodic axis, and level between columns."""
        return Embedding.of(self.points, self.periods, self._without_height)

    def scalar_part(self, block: int) -> "Space":
        """Return the space of one component of the sub-space ``block``. Its nodes are in the same order as here."""
        if not self.V.value_shape:
            return self
        return Space(fd.FunctionSpace(self.mesh, scalar_element(self.V.subspaces[block].ufl_element())))

    def concatenated(self, local: Array) -> Array:
        """Return all the ranks' ``local`` arrays, end to end."""
        return allgather_rows(local, self.comm)

    def owned_part(self, held: Array) -> Array:
        """Return the rows that this rank owns, of the values that it holds. They differ only by numbers in "R"."""
        return held[self._is_owned]

    def joined(self, local: Array) -> Array:
        """Return whole values, or columns of values, in this order, from the rows that each rank owns."""
        return np.take(self.concatenated(local), self._rows, axis=0)

    @cached_property
    def _rows(self) -> Array:
        return np.argsort(self.positions)

    def gather(self, function: Any) -> Array:
        """Return the values of a Function as one array. Collective.

        Args:
            function: a Function or a Cofunction in this space.

        Returns:
            All its values, the same on every rank, in the order of ``points``.
        """
        return self.from_held(owned_values(function))

    def from_held(self, held: Array) -> Array:
        """Return whole values in this order, from those that each rank holds, in Firedrake's order."""
        return self.joined(self.owned_part(held))

    def scatter(self, values: Array, function: Any) -> Any:
        """Set a Function or Cofunction from whole ``values``, and return it."""
        for dat, held in zip(function.dat, self._held, strict=True):
            dat.data_wo.reshape(-1)[:] = values[held]
        return function

    def function(self, values: Array, name: str | None = None) -> fd.Function:
        """Return a new Function with these values.

        Args:
            values: all ``size`` values in the order of ``points``, the same on every rank.
            name: the name of the Function.

        Returns:
            A Function in this space.
        """
        return self.scatter(values, fd.Function(self.V, name=name))

    @no_annotations
    def values_of(self, field: Any, name: str) -> Array:
        """Return the finite values of a number, a Function, a UFL expression or an array. ``name`` is for messages."""
        if isinstance(field, fd.Function) and field.function_space() == self.V:
            values = self.gather(field)
        elif isinstance(field, ufl.core.expr.Expr):
            if field.ufl_shape != self.V.value_shape:
                raise InputError(f"{name} has shape {field.ufl_shape}, but its space has {self.V.value_shape}")
            values = self.gather(interpolate_into(fd.Function(self.V), field))
        elif np.shape(field) in ((), (self.size,)) and np.asarray(field).dtype.kind in "iuf":
            values = np.full(self.size, field, dtype=float)
        else:
            raise InputError(f"{name} must be a number, a Function or a UFL expression, not {type(field).__name__}")
        if not np.isfinite(values).all():
            raise InputError(f"{name} holds NaN or infinity")
        return values

    @cached_property
    @no_annotations
    def weights(self) -> Array:
        """Return quadrature weights: the diagonal of the mass matrix, scaled to add up to one in each sub-space.

        On DG0 they are the cells' fractions of the domain. Unlike row sums, they are positive for every element.
        """
        weights = np.ones(self.size)
        for sub, position in zip(self.V.subspaces, self.block_positions, strict=True):
            if is_real(sub.ufl_element()):
                continue
            sub = sub.collapse()
            mass = fd.assemble(fd.inner(fd.TrialFunction(sub), fd.TestFunction(sub)) * fd.dx, diagonal=True)
            diagonal = self.concatenated(mass.dat.data_ro.ravel())
            weights[position] = diagonal / diagonal.sum()
        return weights

    def _sorted_nodes(self, sub: Any) -> tuple[Array, Array]:
        """Return the coordinates of a sub-space's nodes in Firedrake's order, and the permutation that sorts them."""
        dimension = self.mesh.geometric_dimension
        element = scalar_element(sub.ufl_element())
        if is_real(element):
            return np.zeros((1, dimension)), np.arange(1)
        if not is_nodal(element):
            count = sub.dim() // sub.block_size
            return np.full((count, dimension), np.nan), np.arange(count)
        if self.on_cloud:
            where = self.concatenated(self.mesh.coordinates.dat.data_ro.reshape(-1, dimension))
            if not len(where):
                raise InputError("the VertexOnlyMesh has no points")
            keys = np.column_stack([coordinate_ranks(where), self.concatenated(point_numbers(self.mesh))])
            return where, np.lexsort(keys.T[::-1])
        if element.embedded_superdegree == 0 and not is_vertically_constant(element):
            where = self.concatenated(centroids(self.mesh))
            return where, np.lexsort(coordinate_ranks(where).T[::-1])
        vectors = fd.VectorFunctionSpace(self.mesh, element, dim=dimension)

        def at_nodes(expression: Any) -> Array:
            # Each cell at a seam has its own position for a node, and the last to write it depends on the split.
            access = fd.MIN if self.periods.any() else None
            values = fd.assemble(fd.interpolate(expression, vectors, access=access))
            return self.concatenated(values.dat.data_ro.reshape(-1, dimension))

        where = at_nodes(fd.SpatialCoordinate(self.mesh))
        keys = coordinate_ranks(where)
        if len(np.unique(keys, axis=0)) < len(keys):
            # Discontinuous elements can put several nodes at one point: their cells tell them apart.
            middles = fd.Function(fd.VectorFunctionSpace(self.mesh, "DG", 0)).interpolate(self.mesh.coordinates)
            keys = np.hstack([keys, coordinate_ranks(at_nodes(middles))])
        return where, np.lexsort(keys.T[::-1])


class ScalarSpace(Space):
    """The "R" space of one unknown number, whose value every rank has."""

    scalar = True

    def from_held(self, held: Array) -> Array:
        return np.array(held, dtype=float)

    def values_of(self, field: Any, name: str) -> Array:
        return super().values_of(float(field) if isinstance(field, fd.Function | fd.Constant) else field, name)


def space_of(function: fd.Function) -> Space:
    """Return the Space of ``function``, which may be a part of another Function."""
    V = function.function_space()
    if V.parent is not None:
        V = fd.FunctionSpace(V.mesh(), V.ufl_element())
    return ScalarSpace(V) if is_real(V.ufl_element()) else Space(V)


@no_annotations
def centroids(mesh: Any) -> Array:
    """Return the centre of mass of each cell that this rank owns, in Firedrake's order of DG0.

    Args:
        mesh: a Firedrake mesh.

    Example:
        >>> cells.dat.data[:] = value_at(tools.centroids(mesh))
    """
    v = fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0))
    x = fd.SpatialCoordinate(mesh)
    # Integrals use |det J|, but det J changes sign within a quadrilateral that is not convex.
    square = mesh.geometric_dimension == mesh.topological_dimension
    weight = fd.sign(ufl.JacobianDeterminant(mesh)) if square else 1.0
    middles = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(x)
    size, *moments = (
        fd.assemble(weight * f * v * fd.dx(degree=4)).dat.data_ro.copy()
        for f in (1.0, *(x[axis] - middles[axis] for axis in range(len(x))))
    )
    return middles.dat.data_ro.reshape(-1, len(x)) + np.column_stack(moments) / size[:, None]


def coordinate_ranks(points: Array) -> Array:
    """Return integer sort keys of coordinates, in which values that differ only by rounding are equal."""
    ranks = np.zeros(points.shape, dtype=np.int64)
    if len(points):
        tolerance = 1e-7 * np.ptp(points, axis=0).max()
        for axis, column in enumerate(points.T):
            order = np.argsort(column)
            ranks[order[1:], axis] = np.cumsum(np.diff(column[order]) > tolerance)
    return ranks


def _require_supported(V: Any, mesh: Any) -> None:
    """Refuse complex builds, vectors in "R", mixed spaces over several meshes, and restricted spaces."""
    if np.issubdtype(fd.PETSc.ScalarType, np.complexfloating):
        raise InputError("complex builds of Firedrake are not supported: the priors and the loss are real")
    if any(is_real(sub.ufl_element()) and sub.value_shape for sub in V.subspaces):
        raise InputError(
            'a vector in the "R" space is not supported: make a Function of each unknown component, and a mixed '
            "space such as R * R of a state"
        )
    if any(sub.mesh() is not mesh for sub in V.subspaces):
        raise InputError("a mixed space over several meshes is not supported: give each mesh a model of its own")
    if any(getattr(sub, "boundary_set", None) for sub in V.subspaces):
        raise InputError("restricted function spaces are not supported: use the whole space and pass bcs")


def owned_values(function: Any) -> Array:
    """Return a copy of this rank's values of a Function, Cofunction or Constant, in Firedrake's order."""
    return np.concatenate([dat.data_ro.ravel() for dat in function.dat])


def set_owned_values(function: Any, values: Array) -> None:
    """Set this rank's values of a Function, Cofunction or Constant, from an array in Firedrake's order."""
    start = 0
    for dat in function.dat:
        data = dat.data
        data[...] = values[start : start + data.size].reshape(data.shape)
        start += data.size
