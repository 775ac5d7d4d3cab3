"""Which of the user's Functions stand for values of the chain."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np

from rpickle_fd.forward.forms.expressions import parts_of
from rpickle_fd.forward.graph.graph import ValueId
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.errors import InputError

ValueWeights: TypeAlias = dict[ValueId, float]


@dataclass(frozen=True, eq=False)
class FunctionRole:
    """The user's ``function`` stands for the ``shares`` of values that it gives for a time, if that ``varies``."""

    function: fd.Function
    name: str
    space: Space
    terms: Callable[[float], ValueWeights]
    varies: bool = False

    @classmethod
    def of_value(cls, function: fd.Function, name: str, space: Space, value: ValueId) -> "FunctionRole":
        return cls(function, name, space, lambda time: {value: 1.0})


@dataclass(frozen=True, eq=False)
class RolePart:
    """A Function is the ``entries`` of that of a ``role``, counted through all its components."""

    role: FunctionRole
    entries: range
    function: fd.Function


class RoleTable:
    """Where a Function has several roles, the later one counts. Its parts from ``sub`` share its role."""

    def __init__(self, roles: Iterable[FunctionRole]) -> None:
        self._places: dict[int, RolePart] = {}
        for role in roles:
            self._add(role, role.function, 0)

    def find(self, function: Any) -> RolePart | None:
        """Two Functions are the same if they share their values, as ``f.sub(0)`` of a scalar does with ``f``."""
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
        """Whether a Function, or a part of it, has a role."""
        return self.find(function) is not None or any(self.has_role(part) for part in parts_of(function))

    def known_parts(self, function: Any) -> list[Any]:
        """A Function or Constant itself if it has no role at all, and else those of its parts that have none."""
        if not self.has_role(function):
            return [function]
        parts = parts_of(function) if self.find(function) is None else []
        return [known for part in parts for known in self.known_parts(part)]

    def _add(self, role: FunctionRole, function: fd.Function, start: int) -> None:
        self._places[id(function.dat)] = RolePart(role, range(start, start + _component_count(function)), function)
        for part in parts_of(function):
            self._add(role, part, start)
            start += _component_count(part)


def _component_count(function: fd.Function) -> int:
    return int(np.prod(function.ufl_shape))
