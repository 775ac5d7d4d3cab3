"""A form or an expression apart from the Functions and Constants in it, so that steps which are alike can be told."""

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
    """The Functions, Cofunctions and Constants in forms or expressions, those in the weights of a sum included."""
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
    """What ``sub`` gives."""
    if not isinstance(function, fd.Function) or not function.ufl_shape:
        return []
    V = function.function_space()
    if len(V) > 1:
        return list(function.subfunctions)
    return [function.sub(index) for index in range(V.block_size)] if V.block_size == V.value_size > 1 else []


def contains_function(expression: Any, function: fd.Function) -> bool:
    """Whether a form or an expression has the values of ``function`` in it, or those of one of its parts."""
    if any(each.dat is function.dat for each in terminals(expression)):
        return True
    return any(contains_function(expression, part) for part in parts_of(function))


def describe(each: Any) -> str:
    """A Function, a Cofunction or a Constant in a message."""
    if isinstance(each, fd.Constant):
        return f"the Constant '{each.name}'"
    return f"the {type(each).__name__} '{each.name()}'"


def by_creation(found: Iterable[Any]) -> list[Any]:
    """Functions and Constants in the order in which they were made, which is the same on every rank."""
    return sorted(found, key=lambda each: (isinstance(each, fd.Constant), each.count()))


def scalar_derivative(expression: Any, function: fd.Function) -> Any:
    return expand_derivatives(ufl.derivative(expression, function, ufl.as_ufl(1.0)))


def flat_entries(tensor: Any) -> list[Any]:
    return [tensor[index] for index in np.ndindex(*tensor.ufl_shape)]


def tensor_from(entries: Sequence[Any], shape: tuple[int, ...]) -> Any:
    """The UFL tensor with these entries, row by row."""
    if not shape:
        return entries[0]
    size = len(entries) // shape[0]
    return ufl.as_tensor([tensor_from(entries[row * size : (row + 1) * size], shape[1:]) for row in range(shape[0])])


def bc_with_value(bc: fd.DirichletBC, value: Any) -> fd.DirichletBC:
    """A copy keeps the nodes of a subclass, such as one that pins a single value."""
    condition = copy.copy(bc)
    condition.set_value(value)
    return condition


def primal_space(theirs: Any) -> Any:
    """That of a Function or a Cofunction; None for a number."""
    if isinstance(theirs, fd.Constant | float):
        return None
    V = theirs.function_space()
    return V.dual() if isinstance(theirs, fd.Cofunction) else V


def blank_like(theirs: Any) -> Any:
    """A Function or a Cofunction of zeros in the same space, or for a component in a space of its own."""
    V = theirs.function_space()
    return fd.Function(V if getattr(V, "component", None) is None else V.collapse())


def copy_with(theirs: Any, values: Array) -> Any:
    """A new Constant, Function or Cofunction like ``theirs``, with its name and with this rank's ``values``."""
    if primal_space(theirs) is None:
        return fd.Constant(values.reshape(getattr(theirs, "ufl_shape", ())), name=getattr(theirs, "name", None))
    copy = blank_like(theirs)
    copy.rename(theirs.name())
    set_owned_values(copy, values)
    return copy


def terms_of(form: Any) -> list[tuple[Any, Any]]:
    """The weight and the component of each term of a sum, or of the one that any other form is."""
    if not isinstance(form, ufl.FormSum):
        return [(ufl.as_ufl(1.0), form)]
    return [(ufl.as_ufl(weight), part) for weight, part in zip(form.weights(), form.components(), strict=True)]


def is_plain(form: Any) -> bool:
    """Whether ``form`` is made of integrals and Cofunctions, with no operator such as ``interpolate``."""
    parts = [part for _, part in terms_of(form)]
    return all(isinstance(p, fd.Cofunction) or (isinstance(p, ufl.Form) and not p.base_form_operators()) for p in parts)


def symbols_and_key(parts: Sequence[Any], first: Sequence[Any] = ()) -> tuple[list[Any], Hashable]:
    """The symbols in the ``parts``, which start with the ``first``; and a key that is equal for the same formulas."""
    places = {symbol: place for place, symbol in enumerate(first)}
    key = tuple(_structure_key(part, places) for part in parts)
    return list(places), key


def replace_terminals(part: Any, mapping: Mapping[Any, Any]) -> Any:
    """``ufl.replace``, which also reaches the weights of a sum."""
    if isinstance(part, ufl.FormSum):
        replace = partial(replace_terminals, mapping=mapping)
        return ufl.FormSum(*((replace(term), replace(weight)) for weight, term in terms_of(part)))
    if isinstance(part, fd.Cofunction):
        return mapping.get(part, part)
    used = terminals(part)
    return ufl.replace(part, {theirs: ours for theirs, ours in mapping.items() if theirs in used})


def _structure_key(part: Any, places: dict[Any, int]) -> Hashable:
    """Adds the part's symbols to ``places``."""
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
