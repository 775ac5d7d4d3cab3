"""A form or an expression apart from the Functions and Constants in it, so that steps which are alike can be told."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from itertools import count
from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms.signature import compute_expression_signature

from rpickle_fd.forward.equations.sources import terms_of
from rpickle_fd.forward.equations.variables import in_order, terminals


def outline(parts: Sequence[Any], first: Sequence[Any] = ()) -> tuple[list[Any], Hashable]:
    """The symbols in the ``parts``, which start with the ``first``; and a key that is equal for the same formulas."""
    places = {symbol: place for place, symbol in enumerate(first)}
    key = tuple(_key(part, places) for part in parts)
    return list(places), key


def replaced(part: Any, mapping: Mapping[Any, Any]) -> Any:
    """``ufl.replace``, which also reaches the weights of a sum."""
    if isinstance(part, ufl.FormSum):
        return ufl.FormSum(*((replaced(term, mapping), replaced(weight, mapping)) for weight, term in terms_of(part)))
    if isinstance(part, fd.Cofunction):
        return mapping.get(part, part)
    used = terminals(part)
    return ufl.replace(part, {theirs: ours for theirs, ours in mapping.items() if theirs in used})


def _key(part: Any, places: dict[Any, int]) -> Hashable:
    """Adds the part's symbols to ``places``."""
    if isinstance(part, ufl.FormSum):
        return tuple((_key(weight, places), _key(term, places)) for weight, term in terms_of(part))
    symbols = in_order(terminals(part))
    numbers = tuple(places.setdefault(symbol, len(places)) for symbol in symbols)
    if isinstance(part, fd.Cofunction):
        return numbers
    if isinstance(part, ufl.Form):
        return part.signature(), numbers
    renumbering = defaultdict(count().__next__, {symbol: number for number, symbol in enumerate(symbols)})
    return compute_expression_signature(part, renumbering), numbers
