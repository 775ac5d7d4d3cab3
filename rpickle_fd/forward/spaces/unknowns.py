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
    """One of the user's unknown Functions, whose values are ``y[place]``.

    An unknown that is not in a list has the ``name`` "parameter", whatever its ``own_name``.
    """

    function: fd.Function
    name: str
    space: Space
    place: slice
    own_name: str | None = None


@dataclass(frozen=True, eq=False)
class ScalarUnknown:
    """A number, a scalar field, or one ``component`` of a vector field: the unit that has a prior of its own."""

    unknown: Unknown
    name: str
    space: Space
    place: slice
    component: tuple[int, ...] = ()


class Unknowns:
    """The unknown Function, or the list of them, that the user has ``given``.

    ``listed`` is whether that was a list. For a list this object also serves as the model's ``parameter_space``.
    """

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
    def parts(self) -> list[ScalarUnknown]:
        """Return each scalar unknown, and each component of the others."""
        parts = []
        for unknown in self.items:
            V = unknown.space.V
            place = unknown.place
            if not V.value_shape:
                parts.append(ScalarUnknown(unknown, unknown.name, unknown.space, place))
                continue
            scalar = unknown.space.scalar_part(0)
            for offset, index in enumerate(np.ndindex(*V.value_shape)):
                strided = slice(place.start + offset, place.stop, V.block_size)
                parts.append(ScalarUnknown(unknown, f"{unknown.name}{list(index)}", scalar, strided, index))
        return parts

    @property
    def one_field(self) -> bool:
        """Return whether the unknowns are a single scalar field."""
        return len(self.parts) == 1 and not self.parts[0].space.scalar

    def find(self, function: Any, label: str) -> Unknown:
        """Return the unknown that is ``function``, which the user gave as a key of the argument ``label``."""
        for unknown in self.items:
            if unknown.function is function:
                return unknown
        raise InputError(f"a key of {label} is not one of the model's unknowns: use the Functions themselves")

    def as_given(self, items: list[Any]) -> Any:
        """Return ``items``, which has one for each unknown, or its only item if the user gave no list."""
        return items if self.listed else items[0]

    def gather(self, functions: Any) -> Array:
        """Return the array y for a Function, or a list with one for each unknown."""
        return self.values_of(functions, "the unknowns")

    def values_of(self, fields: Any, name: str) -> Array:
        """Return the array y from a value for each unknown, or from an array. ``name`` is for messages."""
        if isinstance(fields, np.ndarray) and fields.shape == (self.size,):
            return fields.astype(float)
        fields = fields if self.listed else [fields]
        if not isinstance(fields, list | tuple) or len(fields) != len(self.items):
            raise InputError(f"{name} must be a list with a value for each of the {len(self.items)} unknowns")
        values = [unknown.space.values_of(field, name) for unknown, field in zip(self.items, fields, strict=True)]
        return np.concatenate([np.empty(0), *values])

    def assignments(self, y: Array) -> list[tuple[fd.Function, Array]]:
        """Return each of the user's Functions with this rank's values of it in ``y``."""
        return [(unknown.function, y[unknown.place][unknown.space.held]) for unknown in self.items]

    def function(self, values: Array) -> Any:
        """Return the array y as a new Function, or as a list with one for each unknown."""
        return self.as_given([unknown.space.function(values[unknown.place], unknown.name) for unknown in self.items])


def _unique_name(function: fd.Function, index: int, all_functions: list[Any]) -> str:
    """Return the Function's own name, unless Firedrake made it up, it is "state", or another unknown has it too."""
    name = function.name()
    shared = sum(isinstance(other, fd.Function) and other.name() == name for other in all_functions) > 1
    return f"parameter_{index}" if shared or name == "state" or re.search(r"function_\d+", name) else name


def _require_unknown(function: Any, earlier: list[Any]) -> None:
    """Refuse an unknown that is not a Function, is among the ``earlier`` ones, or is mixed or a symmetric tensor."""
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
