"""Writes down the steps of one run, and what the user's objects hold after each."""

import weakref
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import firedrake as fd
import numpy as np

from rpickle_fd.forward.forms.expressions import name_of, primal_space
from rpickle_fd.forward.spaces.space import owned_values
from .nodes import Held, Known, Made, Piece, Recipe, end_to_end, is_active, whole
from .specs import Entry, Sum
from .storage import Leaf, Store, leaves

#: A piece, and where it goes in a sum.
Addend = tuple[Piece, Entry]


class Ledger:
    """``place`` is where the program is now. With ``keeps_values``, each step has what the program made of it."""

    def __init__(self, keeps_values: bool) -> None:
        self.store = Store()
        self.place = ""
        self._keeps_values = keeps_values
        self._count = 0
        self._recipes: dict[Hashable, Recipe] = {}
        self._made: dict[Hashable, Made] = {}
        #: The floats that depend on an unknown, by their id.
        self._floats: dict[int, Held] = {}

    def read(self, theirs: Any, overwritten: Any = None) -> Held:
        """What a Function, a Constant or a float holds, or held before ``overwritten`` got its new values."""
        if not isinstance(theirs, float):
            return self.store.read(theirs, name_of(theirs), overwritten)
        if id(theirs) in self._floats:
            return self._floats[id(theirs)]
        return whole(self.store.known(Leaf(None, None, None), np.array([float(theirs)])))

    def read_all(self, symbols: Iterable[Any], overwritten: Any = None) -> tuple[Held, ...]:
        return tuple(self.read(symbol, overwritten) for symbol in symbols)

    def write(self, theirs: Any, held: Held | None) -> None:
        """It has just been given its values. With None, they do not depend on an unknown."""
        if held is not None and self._keeps_values:
            self._keep(theirs, held)
        if isinstance(theirs, float):
            if held is not None:
                self._floats[id(theirs)] = held
                weakref.finalize(theirs, self._floats.pop, id(theirs), None)
        elif leaves(theirs)[0].component is not None:
            self._write_component(theirs, held)
        else:
            self.store.write(theirs, held or self.store.as_it_stands(theirs), name_of(theirs))

    def step(self, V: Any, recipe: Recipe, inputs: Sequence[Held], boundary: Held = (), start: Held = ()) -> Held:
        """Steps with the same formulas share a recipe, and a step that has been taken before is not taken again."""
        spaces = [primal_space(symbol) for symbol in recipe.symbols]
        recipe = self._recipes.setdefault((recipe.key, V, *spaces), recipe)
        key = recipe, *inputs, boundary, start
        if key not in self._made:
            self._made[key] = self.new(V, recipe, inputs, boundary, start)
        return whole(self._made[key])

    def new(self, V: Any, recipe: Recipe | None, inputs: Sequence[Held], boundary: Held = (), start: Held = ()) -> Made:
        self._count += 1
        return Made(V, recipe, tuple(inputs), boundary, start, self._count, self.place)

    def summed(self, V: Any, addends: Sequence[Addend]) -> Held:
        entries = tuple(entry for _, entry in addends)
        key = "sum", *((each.weight, each.placed, each.mask and each.mask.digest, each.wanted) for each in entries)
        return self.step(V, Sum(key, (), entries), [(piece,) for piece, _ in addends])

    def mask_of(self, V: Any, bcs: Sequence[fd.DirichletBC]) -> Held:
        """Ones at the nodes of the conditions, and else zeros."""
        ones = fd.Function(V)
        for bc in bcs:
            bc.set(ones, 1.0)
        return self.store.as_it_stands(ones)

    def overlaid(self, V: Any, under: Held, over: Held, mask: Held) -> Held:
        """``over`` where the known ``mask`` is 1, and else ``under``."""
        addends = []
        for held, wanted in ((under, False), (over, True)):
            for (piece, entry), (ones, _) in zip(addends_of(held), mask, strict=True):
                assert isinstance(ones, Known)
                addends.append((piece, entry._replace(mask=ones, wanted=wanted)))
        return self.summed(V, addends)

    def _write_component(self, theirs: Any, held: Held | None) -> None:
        """The other components keep what they held."""
        leaf = leaves(theirs)[0]
        assert leaf.component is not None
        vector = fd.Function(leaf.V, val=leaf.dat)
        name = name_of(theirs)
        width = leaf.dat.cdim
        parts = [self.store.read(vector.sub(index), name, overwritten=vector) for index in range(width)]
        if held is None:
            values = leaf.dat.data_ro.reshape(-1, width)[:, leaf.component]
            held = whole(self.store.known(leaf._replace(V=theirs.function_space()), values))
        parts[leaf.component] = held
        if not is_active(*parts):
            self.store.write(vector, self.store.as_it_stands(vector), name)
            return
        everything = range(leaf.V.dim())
        addends = [(part[0], Entry(1.0, everything[index::width])) for index, part in enumerate(parts)]
        self.store.write(vector, self.summed(leaf.V, addends), name)

    def _keep(self, theirs: Any, held: Held) -> None:
        node = held[0].node
        if isinstance(node, Made) and node.values is None and held == whole(node):
            node.values = np.array([float(theirs)]) if isinstance(theirs, float) else owned_values(theirs)


def addends_of(held: Held, weight: float = 1.0) -> list[Addend]:
    """Those that put each piece in its own sub-space."""
    places = end_to_end(len(piece.entries) for piece in held)
    return [(piece, Entry(weight, place)) for piece, place in zip(held, places, strict=True)]
