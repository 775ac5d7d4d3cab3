"""Inspects, copies and rewrites UFL expressions and the Functions and Constants in them."""

import copy
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial
from itertools import count
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.signature import compute_expression_signature

from rpickle_fd.forward.spaces.space import set_owned_values
from rpickle_fd.runtime.arrays import Array


def terminals(*expressions: Any) -> set[Any]:
    """Return the Functions, Cofunctions and Constants in forms or expressions, the weights of a sum included."""
    found: set[Any] = set()
    for expression in expressions:
        if isinstance(expression, fd.Cofunction):
            found.add(expression)
        elif isinstance(expression, ufl.FormSum):
            found |= terminals(*expression.components(), *map(ufl.as_ufl, expression.weights()))
        elif isinstance(expression, ufl.Action | ufl.Adjoint):
            found |= terminals(*expression.ufl_operands)
        elif isinstance(expression, ufl.Interpolate):
            found |= terminals(*expression.argument_slots())
        elif isinstance(expression, ufl.Form | ufl.core.expr.Expr):
            found.update(extract_coefficients(expression), extract_type(expression, fd.Constant))
    return found


def parts_of(function: Any) -> list[fd.Function]:
    """Return the sub-functions or components that ``function.sub`` gives, or nothing if it has none."""
    if not isinstance(function, fd.Function) or not function.ufl_shape:
        return []
    V = function.function_space()
    if len(V) > 1:
        return list(function.subfunctions)
    return [function.sub(index) for index in range(V.block_size)] if V.block_size == V.value_size > 1 else []


def contains_function(expression: Any, function: fd.Function) -> bool:
    """Return whether a form or an expression uses the values of ``function``, or of one of its parts."""
    if any(each.dat is function.dat for each in terminals(expression)):
        return True
    return any(contains_function(expression, part) for part in parts_of(function))


def describe(each: Any) -> str:
    """Return the words that name a Function, a Cofunction or a Constant in a message."""
    if isinstance(each, fd.Constant):
        return f"the Constant '{each.name}'"
    return f"the {type(each).__name__} '{each.name()}'"


def by_creation(found: Iterable[Any]) -> list[Any]:
    """Return Functions and then Constants in the order in which they were made, which is the same on every rank."""
    return sorted(found, key=lambda each: (isinstance(each, fd.Constant), each.count()))


def scalar_derivative(expression: Any, function: fd.Function) -> Any:
    """Return the pointwise derivative of ``expression`` by a scalar ``function``."""
    return expand_derivatives(ufl.derivative(expression, function, ufl.as_ufl(1.0)))


def flat_entries(tensor: Any) -> list[Any]:
    """Return the scalar entries of a UFL tensor, row by row."""
    return [tensor[index] for index in np.ndindex(*tensor.ufl_shape)]


def tensor_from(entries: Sequence[Any], shape: tuple[int, ...]) -> Any:
    """Return the UFL tensor with these ``entries``, row by row."""
    if not shape:
        return entries[0]
    size = len(entries) // shape[0]
    return ufl.as_tensor([tensor_from(entries[row * size : (row + 1) * size], shape[1:]) for row in range(shape[0])])


def bc_with_value(bc: fd.DirichletBC, value: Any) -> fd.DirichletBC:
    """Return a copy of ``bc`` with another ``value``. It keeps the nodes of a subclass, such as a single pin."""
    condition = copy.copy(bc)
    condition.set_value(value)
    return condition


def primal_space(theirs: Any) -> Any:
    """Return the primal function space of a Function or a Cofunction, or None for a Constant or a float."""
    if isinstance(theirs, fd.Constant | float):
        return None
    V = theirs.function_space()
    return V.dual() if isinstance(theirs, fd.Cofunction) else V


def blank_like(theirs: Any) -> Any:
    """Return a zero Function or Cofunction in the space of ``theirs``; for a component, in a space of its own."""
    V = theirs.function_space()
    return fd.Function(V if getattr(V, "component", None) is None else V.collapse())


def copy_with(theirs: Any, values: Array) -> Any:
    """Return a new Constant, Function or Cofunction like ``theirs``, with its name and this rank's ``values``."""
    if primal_space(theirs) is None:
        return fd.Constant(values.reshape(getattr(theirs, "ufl_shape", ())), name=getattr(theirs, "name", None))
    copy = blank_like(theirs)
    copy.rename(theirs.name())
    set_owned_values(copy, values)
    return copy


def terms_of(form: Any) -> list[tuple[Any, Any]]:
    """Return the weight and the component of each term of a ``FormSum``. Any other form is one term."""
    if not isinstance(form, ufl.FormSum):
        return [(ufl.as_ufl(1.0), form)]
    return [(ufl.as_ufl(weight), part) for weight, part in zip(form.weights(), form.components(), strict=True)]


def is_plain(form: Any) -> bool:
    """Return whether ``form`` is made of integrals and Cofunctions, with no operator such as ``interpolate``."""
    parts = [part for _, part in terms_of(form)]
    return all(isinstance(p, fd.Cofunction) or (isinstance(p, ufl.Form) and not p.base_form_operators()) for p in parts)


def symbols_and_key(parts: Sequence[Any], first: Sequence[Any] = ()) -> tuple[list[Any], Hashable]:
    """Return the Functions and Constants in the ``parts``, starting with ``first``, and a structural key.

    The key is equal for formulas that differ only in which Functions and Constants they hold.
    """
    places = {symbol: place for place, symbol in enumerate(first)}
    key = tuple(_structure_key(part, places) for part in parts)
    return list(places), key


def replace_terminals(part: Any, mapping: Mapping[Any, Any]) -> Any:
    """Apply ``mapping`` to a form or an expression as ``ufl.replace`` does, and to the weights of a sum too."""
    if isinstance(part, ufl.FormSum):
        replace = partial(replace_terminals, mapping=mapping)
        return ufl.FormSum(*((replace(term), replace(weight)) for weight, term in terms_of(part)))
    if isinstance(part, fd.Cofunction):
        return mapping.get(part, part)
    used = terminals(part)
    return ufl.replace(part, {theirs: ours for theirs, ours in mapping.items() if theirs in used})


def _structure_key(part: Any, places: dict[Any, int]) -> Hashable:
    """Return the structural key of ``part``, and add its symbols to the numbering ``places``."""
    if isinstance(part, ufl.FormSum):
        return tuple((_structure_key(weight, places), _structure_key(term, places)) for weight, term in terms_of(part))
    symbols = by_creation(terminals(part))
    numbers = tuple(places.setdefault(symbol, len(places)) for symbol in symbols)
    if isinstance(part, fd.Cofunction):
        return numbers
    if isinstance(part, ufl.Form):
        return part.signature(), numbers
    renumbering = defaultdict(count().__next__, {symbol: number for number, symbol in enumerate(symbols)})
    return compute_expression_signature(part, renumbering), numbers
