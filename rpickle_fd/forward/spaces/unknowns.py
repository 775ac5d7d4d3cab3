"""The unknowns of a model, laid end to end in one array y."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from .space import Space, space_of


@dataclass(frozen=True, eq=False)
class Unknown:
    """One of the user's Functions. Its values are ``y[place]``.

    One that is not in a list has the ``name`` "parameter", whatever its ``own_name``.
    """

    function: fd.Function
    name: str
    space: Space
    place: slice
    own_name: str | None = None


@dataclass(frozen=True, eq=False)
class Part:
    """A scalar, a scalar field, or one ``component`` of a vector field: what has a prior of its own."""

    unknown: Unknown
    name: str
    space: Space
    place: slice
    component: tuple[int, ...] = ()


class Unknowns:
    """``listed`` is whether the user gave a list. For a list this also serves as the parameter's space."""

    def __init__(self, given: Any) -> None:
        self.listed = isinstance(given, list | tuple)
        functions = list(given) if self.listed else [given]
        self.items: list[Unknown] = []
        self.size = 0
        for index, function in enumerate(functions):
            _require_unknown(function, functions[:index])
            space = space_of(function)
            if not space.nodal:
                raise InputError(
                    "the parameter needs an element whose degrees of freedom are point values, such as a Lagrange "
                    "element (CG or DG): its prior is one of point values"
                )
            own_name = _unique_name(function, index, functions)
            place = slice(self.size, self.size + space.size)
            self.items.append(Unknown(function, own_name if self.listed else "parameter", space, place, own_name))
            self.size += space.size

    def __iter__(self) -> Iterator[Unknown]:
        return iter(self.items)

    @cached_property
    def parts(self) -> list[Part]:
        parts = []
        for unknown in self.items:
            V = unknown.space.V
            place = unknown.place
            if not V.value_shape:
                parts.append(Part(unknown, unknown.name, unknown.space, place))
                continue
            scalar = unknown.space.scalar_part(0)
            for offset, index in enumerate(np.ndindex(*V.value_shape)):
                strided = slice(place.start + offset, place.stop, V.block_size)
                parts.append(Part(unknown, f"{unknown.name}{list(index)}", scalar, strided, index))
        return parts

    @property
    def one_field(self) -> bool:
        return len(self.parts) == 1 and not self.parts[0].space.scalar

    def find(self, function: Any, label: str) -> Unknown:
        for unknown in self.items:
            if unknown.function is function:
                return unknown
        raise InputError(f"a key of {label} is not one of the model's unknowns: use the Functions themselves")

    def as_given(self, items: list[Any]) -> Any:
        """A list with an item for each unknown, or the only item where no list was given."""
        return items if self.listed else items[0]

    def gather(self, functions: Any) -> Array:
        return self.values_of(functions, "the unknowns")

    def values_of(self, fields: Any, name: str) -> Array:
        """The array for a list with a value for each unknown. An array is taken as it is."""
        if isinstance(fields, np.ndarray) and fields.shape == (self.size,):
            return fields.astype(float)
        fields = fields if self.listed else [fields]
        if not isinstance(fields, list | tuple) or len(fields) != len(self.items):
            raise InputError(f"{name} must be a list with a value for each of the {len(self.items)} unknowns")
        values = [unknown.space.values_of(field, name) for unknown, field in zip(self.items, fields, strict=True)]
        return np.concatenate([np.empty(0), *values])

    def assignments(self, y: Array) -> list[tuple[fd.Function, Array]]:
        return [(unknown.function, y[unknown.place][unknown.space.held]) for unknown in self.items]

    def function(self, values: Array) -> Any:
        return self.as_given([unknown.space.function(values[unknown.place], unknown.name) for unknown in self.items])


def _unique_name(function: fd.Function, index: int, all_functions: list[Any]) -> str:
    """The Function's own name, unless Firedrake made it up or another unknown has it too."""
    name = function.name()
    shared = sum(isinstance(other, fd.Function) and other.name() == name for other in all_functions) > 1
    return f"parameter_{index}" if shared or name == "state" or re.search(r"function_\d+", name) else name


def _require_unknown(function: Any, earlier: list[Any]) -> None:
    if not isinstance(function, fd.Function):
        hint = ': an unknown number is a Function in FunctionSpace(mesh, "R", 0)' * isinstance(function, fd.Constant)
        raise InputError(f"the parameter must be a firedrake Function, not {type(function).__name__}{hint}")
    if any(function is other for other in earlier):
        raise InputError(f"the unknown '{function.name()}' is listed twice")
    V = function.function_space()
    if len(V) > 1:
        raise InputError("an unknown cannot be a mixed Function: list those of its subfunctions that are unknown")
    if V.value_size != V.block_size and V.ufl_element().sub_elements:
        raise InputError("an unknown cannot be a symmetric tensor: make a field of each independent component")
