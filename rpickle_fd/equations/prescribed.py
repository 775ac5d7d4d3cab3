"""Values of the state that are given and not solved for: Dirichlet values and the initial state."""

import copy
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from pyadjoint import no_annotations

from ..arrays import Array
from ..data.readings import Curvature
from ..errors import InputError
from ..spaces.points import Cloud
from ..spaces.space import Space
from .pointwise import PointValues
from .substitution import Private
from .variables import Remembered, Variables, terminals

_NO_STATE = np.empty(0)


class Prescribed:
    """How some values of the state depend on p. Those that do not have rows of zeros."""

    def __init__(self, space: Space, variables: Variables) -> None:
        self._space, self._variables = space, variables
        self._pieces: list[tuple[Array, PointValues]] = []

    @property
    def unknown(self) -> bool:
        return bool(self._pieces)

    def add(self, expression: Any, rows: Array, kept: Array | None = None) -> None:
        """``rows`` take the components of ``expression``, node by node. Only those that are ``kept`` count."""
        used = terminals(expression)
        if self._variables.state.function in used:
            raise InputError("a Dirichlet value that depends on the state is not supported: impose it weakly")
        if not any(item.function in used for item in self._variables.items):
            return
        if np.isnan(self._space.points[rows]).any():
            raise InputError("an unknown can set only the values of a Lagrange element: impose this condition weakly")
        indices = list(np.ndindex(*expression.ufl_shape))
        for offset, index in enumerate(indices):
            mine = rows[offset :: len(indices)]
            if len(mine := mine if kept is None else mine[kept[mine]]):
                cloud = Cloud(self._space.mesh, self._space.points[mine])
                self._pieces.append((mine, PointValues(expression[index], cloud, self._variables)))

    def jacobian(self, p: Array) -> sp.csr_matrix:
        self._variables.set(p)
        blocks = sp.vstack([term.jacobian(p, _NO_STATE)[0] for _, term in self._pieces])
        rows = np.concatenate([rows for rows, _ in self._pieces])
        return sp.identity(self._space.size, format="csc")[:, rows].tocsr() @ blocks

    def curvature(self, p: Array, weights: Array) -> Curvature:
        """The Hessian of weights·values, which has no part in the state."""
        self._variables.set(p)
        parts = [term.curvature(p, _NO_STATE, weights[rows]) for rows, term in self._pieces]
        return lambda dp, du: (sum((part(dp, du[:0])[0] for part in parts), 0 * dp), 0 * du)


class Boundary(Prescribed):
    """Dirichlet conditions in private variables. ``moving`` is whether their values depend on those."""

    @no_annotations
    def __init__(self, bcs: Sequence[fd.DirichletBC], private: Private, space: Space) -> None:
        super().__init__(space, private.variables)
        # A copy keeps the nodes of a subclass, such as one that pins a single value.
        self.bcs, moving = [copy.copy(bc) for bc in bcs], []
        masks = [self._mask(bc) for bc in bcs]
        for index, bc in enumerate(self.bcs):
            theirs = _expression(bc._original_arg)
            if terminals(ours := private.of(theirs, in_step=True)) != terminals(theirs):
                bc.set_value(ours)
                moving.append(ours)
                overruled = np.any([np.zeros(space.size, dtype=bool), *masks[index + 1 :]], axis=0)
                self.add(ours, np.flatnonzero(masks[index]), ~overruled)
        fixed = np.any([np.zeros(space.size, dtype=bool), *masks], axis=0)
        if fixed.all():
            raise InputError("the boundary conditions fix every degree of freedom of the state: refine the mesh")
        self.fixed, self.free, self.moving = np.flatnonzero(fixed), np.flatnonzero(~fixed), bool(moving)
        self.expressions = moving
        self._holder, self._known = fd.Function(space.V), Remembered[Array](moving, private.variables)

    def imposed(self, p: Array | None, u: Array) -> Array:
        """``u`` with its Dirichlet values for p, or for the variables as they stand."""
        result = u.copy()
        result[self.fixed] = self._values(p) if p is None else self._known.get(p, lambda: self._values(p))
        return result

    @no_annotations
    def _values(self, p: Array | None) -> Array:
        if p is not None:
            self._variables.set(p)
        for bc in self.bcs:
            bc.apply(self._holder)
        return self._space.gather(self._holder)[self.fixed]

    def _mask(self, bc: fd.DirichletBC) -> Array:
        ones = self._space.function(np.ones(self._space.size))
        bc.zero(ones)
        return self._space.gather(ones) == 0


class Start(Prescribed):
    """The initial state of an evolution, from an ``expression`` in the ``variables``."""

    @no_annotations
    def __init__(self, expression: Any, variables: Variables, space: Space) -> None:
        super().__init__(space, variables)
        if expression.ufl_shape != space.V.value_shape:
            raise InputError(f"the initial state has shape {expression.ufl_shape}, not {space.V.value_shape}")
        self._itself = next((v for v in variables.items if v.function is expression and v.space.V == space.V), None)
        self._base = np.zeros(space.size)
        if self._itself is not None:
            return
        if isinstance(expression, fd.Function) and expression.function_space() == space.V:
            self._base = space.gather(expression)
            return
        flat, start = [expression[index] for index in np.ndindex(*expression.ufl_shape)], 0
        known = fd.Function(space.V)
        for part, block in zip(known.subfunctions, space.blocks, strict=True):
            entries = np.empty(int(np.prod(part.ufl_shape)), dtype=object)
            for offset in range(len(entries)):
                entries[offset] = flat[start + offset]
            value, start = ufl.as_tensor(entries.reshape(part.ufl_shape).tolist()), start + len(entries)
            part.interpolate(value)
            self.add(value, np.arange(block.start, block.stop))
        self._base = space.gather(known)

    @property
    def unknown(self) -> bool:
        return self._itself is not None or super().unknown

    def values(self, y: Array) -> Array:
        if self._itself is not None:
            return self.jacobian(y) @ y
        u = self._base.copy()
        for rows, term in self._pieces:
            u[rows] = term.values(y, _NO_STATE)
        return u

    def jacobian(self, p: Array) -> sp.csr_matrix:
        if (item := self._itself) is None:
            return super().jacobian(p)
        selection = sp.eye(item.size, len(p), item.place.start, format="csr")
        return selection if item.lift is None else item.lift @ selection


def _expression(value: Any) -> Any:
    return (
        ufl.as_tensor(value) if isinstance(value, list | tuple | np.ndarray) and np.ndim(value) else ufl.as_ufl(value)
    )
