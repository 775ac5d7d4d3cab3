"""Which of the user's Functions stand for values of the graph."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import firedrake as fd

from rpickle_fd.forward.forms.expressions import parts_of
from rpickle_fd.forward.graph.graph import ValueId
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.errors import InputError

ValueWeights: TypeAlias = dict[ValueId, float]


@dataclass(frozen=True, eq=False)
class FunctionRole:
    """What one of the user's Functions stands for: an unknown, a state or a previous state.

    Attributes:
        terms: gives, for a time, the graph's values whose weighted sum the Function holds, with their weights.
        varies: whether ``terms`` depends on the time.
    """

    function: fd.Function
    name: str
    space: Space
    terms: Callable[[float], ValueWeights]
    varies: bool = False

    @classmethod
    def of_value(cls, function: fd.Function, name: str, space: Space, value: ValueId) -> "FunctionRole":
        """Return the role of a Function that holds one ``value`` at all times."""
        return cls(function, name, space, lambda time: {value: 1.0})


@dataclass(frozen=True, eq=False)
class RolePart:
    """A ``function`` that is the components ``entries``, counted flat, of the Function of a ``role``."""

    role: FunctionRole
    entries: range
    function: fd.Function


class RoleTable:
    """Looks up the role of a Function. Its parts from ``sub`` share its role, and of several roles the last counts."""

    def __init__(self, roles: Iterable[FunctionRole]) -> None:
        self._places: dict[int, RolePart] = {}
        for role in roles:
            self._add(role, role.function, 0)

    def find(self, function: Any) -> RolePart | None:
        """Return the part of a role that ``function`` is, or None.

        Two Functions are the same if they share their values, as ``f.sub(0)`` of a scalar does with ``f``.
        """
        place = self._places.get(id(function.dat)) if isinstance(function, fd.Function) else None
        if place is None:
            return None
        ours = place.function.function_space()
        theirs = function.function_space()
        if ours.ufl_element() != theirs.ufl_element() or ours.subspaces[0].mesh() is not theirs.subspaces[0].mesh():
            raise InputError(
                f"a Function in another space shares the values of '{place.role.name}': use that one itself"
            )
        return place

    def has_role(self, function: Any) -> bool:
        """Return whether ``function``, or a part of it, has a role."""
        return self.find(function) is not None or any(self.has_role(part) for part in parts_of(function))

    def known_parts(self, function: Any) -> list[Any]:
        """Return the parts of a Function or Constant that have no role; or itself, if no part has one."""
        if not self.has_role(function):
            return [function]
        parts = parts_of(function) if self.find(function) is None else []
        return [known for part in parts for known in self.known_parts(part)]

    def _add(self, role: FunctionRole, function: fd.Function, start: int) -> None:
        """Enter ``function`` and its parts, whose first component is number ``start`` of the role's Function."""
        self._places[id(function.dat)] = RolePart(role, range(start, start + math.prod(function.ufl_shape)), function)
        for part in parts_of(function):
            self._add(role, part, start)
            start += math.prod(part.ufl_shape)
