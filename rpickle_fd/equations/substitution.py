"""The user's forms and expressions, rewritten in private variables."""

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from pyadjoint import no_annotations
from ufl.algorithms import extract_coefficients

from ..errors import InputError
from ..spaces.points import Cloud, OutsideMeshError
from ..spaces.space import Space
from ..spaces.unknowns import Unknown, Unknowns
from .variables import Variable, Variables

#: A node may be this many cell widths outside the coarser mesh of an unknown, as it is along a curved boundary.
OVERHANG = 0.5


class Private:
    """Variables for the ``unknowns`` and the ``state`` of the form ``F``.

    A time step also has a variable for its ``previous`` state, and constants for its ``clock``: time and length.
    """

    @no_annotations
    def __init__(
        self,
        F: Any,
        unknowns: Unknowns,
        state: fd.Function,
        space: Space,
        previous: Any = None,
        clock: Sequence[Any] = (),
    ) -> None:
        self._operators: dict[Any, Any] = {}
        items = [self._variable(unknown, space.mesh, F) for unknown in unknowns]
        now = Variable(space.function(space.gather(state)), space, slice(0, space.size))
        self._own = {u.function: item.function for u, item in zip(unknowns, items, strict=True)}
        self._own |= _with_parts(state, now.function)
        constants = [fd.Constant(0.0) for _ in clock]
        self._own |= {theirs: ours for theirs, ours in zip(clock, constants, strict=True) if theirs is not None}
        #: The unknowns and the state alone, and with what a time step adds.
        self.measured = self.variables = Variables(items, now)
        self._of_step: dict[Any, Any] = {}
        if previous is not None:
            before = Variable(fd.Function(space.V), space, slice(unknowns.size, unknowns.size + space.size))
            self.variables = Variables([*items, before], now, constants)
            self._of_step = _with_parts(previous, before.function)

    def of(self, expression: Any, in_step: bool = False) -> Any:
        """``in_step``, the previous state is that of the step. Elsewhere it is the initial state."""
        own = self._own | self._of_step if in_step else self._own
        if self._operators:
            expression = ufl.replace(expression, self._operators)
        found = {theirs: _substitute(theirs, own) for theirs in extract_coefficients(expression)}
        constants = {theirs: ours for theirs, ours in own.items() if isinstance(theirs, fd.Constant)}
        return ufl.replace(expression, constants | {theirs: ours for theirs, ours in found.items() if ours is not None})

    def _variable(self, unknown: Unknown, mesh: Any, F: Any) -> Variable:
        space = unknown.space
        if space.scalar:
            space = type(space)(fd.FunctionSpace(mesh, "R", 0))
        if space.mesh is mesh or _couples(F, space.mesh):
            return Variable(space.function(unknown.space.values_of(unknown.function, "y")), space, unknown.place)
        operators = F.base_form_operators() if isinstance(F, ufl.Form) else ()
        wanted = [
            each for each in operators if isinstance(each, ufl.Interpolate) and each.ufl_operands[0] is unknown.function
        ]
        carrier = Space(wanted[0].ufl_function_space() if wanted else _same_element(space, mesh))
        variable = Variable(fd.Function(carrier.V), carrier, unknown.place, _lift(unknown, carrier))
        self._operators |= {each: variable.function for each in wanted if each.ufl_function_space() == carrier.V}
        return variable


def _couples(F: Any, submesh: Any) -> bool:
    """Whether the form's own measures reach into ``submesh``, so that Firedrake can assemble it as it is."""
    return isinstance(F, ufl.Form) and any(submesh in each.extra_domain_integral_type_map() for each in F.integrals())


def _same_element(space: Space, mesh: Any) -> Any:
    element = space.V.ufl_element()
    continuous = element.sobolev_space != ufl.L2
    if not continuous and space.mesh.topological_dimension < mesh.topological_dimension:
        raise InputError("a discontinuous field on a boundary's mesh needs a measure with intersect_measures")
    family, degree, shape = "CG" if continuous else "DG", element.degree(), space.V.value_shape
    if len(shape) > 1:
        return fd.TensorFunctionSpace(mesh, family, degree, shape=shape)
    return (
        fd.VectorFunctionSpace(mesh, family, degree, dim=shape[0]) if shape else fd.FunctionSpace(mesh, family, degree)
    )


def _lift(unknown: Unknown, carrier: Space) -> sp.csr_matrix:
    """The unknown's values at the carrier's nodes. Off a boundary's mesh they are zero."""
    space, width = unknown.space, carrier.V.block_size
    points = carrier.points[::width]
    boundary = space.mesh.topological_dimension < carrier.mesh.topological_dimension
    if space.mesh.geometric_dimension != points.shape[1] or space.comm.size != carrier.comm.size:
        raise InputError(f"the mesh of '{unknown.name}' needs the coordinates and the communicator of the state's mesh")
    kept = np.arange(len(points))
    try:
        cloud = Cloud(space.mesh, points, 1e-6 if boundary else OVERHANG)
    except OutsideMeshError as error:
        if not boundary or len(error.indices) == len(points):
            raise InputError(f"the mesh of '{unknown.name}' does not cover the state's: {error}") from None
        kept = np.setdiff1d(kept, error.indices)
        cloud = Cloud(space.mesh, points[kept], 1e-6)
    values, rows = cloud.operator(space), (width * kept[:, None] + np.arange(width)).ravel()
    on_it = np.ones(len(rows))
    if boundary:  # Points near a boundary's mesh are projected onto it.
        on_it = np.linalg.norm(values @ space.points - carrier.points[rows], axis=1) <= 1e-6 * np.ptp(points)
    return (sp.csr_matrix((1.0 * on_it, (rows, np.arange(len(rows)))), (carrier.size, len(rows))) @ values).tocsr()


def _children(function: Any) -> list[fd.Function]:
    if not isinstance(function, fd.Function) or not function.ufl_shape:
        return []
    V = function.function_space()
    if len(V) > 1:
        return list(function.subfunctions)
    return [function.sub(index) for index in range(V.block_size)] if V.block_size == V.value_size > 1 else []


def _with_parts(theirs: fd.Function, ours: Any) -> dict[Any, Any]:
    """The substitution for a Function, and for what its ``sub`` gives."""
    result, flat, start = {theirs: ours}, [ours[index] for index in np.ndindex(*ours.ufl_shape)], 0
    for child in _children(theirs):
        size = int(np.prod(child.ufl_shape))
        result |= _with_parts(child, _shaped(flat[start : start + size], child.ufl_shape))
        start += size
    return result


def _substitute(function: Any, own: Mapping[Any, Any]) -> Any:
    """Our expression for a Function of which the whole, or some parts, are ours; else None."""
    if function in own:
        return own[function]
    children = [(child, _substitute(child, own)) for child in _children(function)]
    if all(ours is None for _, ours in children):
        return None
    flat = [None if ours is None else ours[i] for child, ours in children for i in np.ndindex(*child.ufl_shape)]
    theirs = [function[index] for index in np.ndindex(*function.ufl_shape)]
    return _shaped([old if new is None else new for old, new in zip(theirs, flat, strict=True)], function.ufl_shape)


def _shaped(flat: list[Any], shape: tuple[int, ...]) -> Any:
    if not shape:
        return flat[0]
    size = len(flat) // shape[0]
    return ufl.as_tensor([_shaped(flat[row * size : (row + 1) * size], shape[1:]) for row in range(shape[0])])
