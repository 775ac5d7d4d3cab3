"""Collects the nodes of one run, and binds the user's objects to them."""

import weakref
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import firedrake as fd
import numpy as np

from rpickle_fd.forward.forms.expressions import describe, primal_space
from rpickle_fd.forward.spaces.space import owned_values
from .nodes import Binding, ConstantNode, NodeSlice, OpNode, OpSpec, binding_of, consecutive_ranges, is_active
from .specs import SumEntry, SumSpec
from .storage import Storage, StorageTracker, storages_of

#: A slice of a node, and where it goes in a sum.
Addend = tuple[NodeSlice, SumEntry]


class SymbolTable:
    """The nodes of one run, and the binding of each of the user's Functions, Constants and floats.

    ``place`` is where the program is, for messages. With ``keeps_values``, each node has the value that the program
    computed for it.
    """

    def __init__(self, keeps_values: bool) -> None:
        self.store = StorageTracker()
        self.place = ""
        self._keeps_values = keeps_values
        self._count = 0
        self._specs: dict[Hashable, OpSpec] = {}
        self._nodes: dict[Hashable, OpNode] = {}
        #: The floats that depend on an unknown, by their id.
        self._floats: dict[int, Binding] = {}

    def read(self, theirs: Any, overwritten: Any = None) -> Binding:
        """Return the binding of a Function, a Constant or a float; that before ``overwritten`` got its new values."""
        if not isinstance(theirs, float):
            return self.store.read(theirs, describe(theirs), overwritten)
        if id(theirs) in self._floats:
            return self._floats[id(theirs)]
        return binding_of(self.store.constant(Storage(None, None, None), np.array([float(theirs)])))

    def read_all(self, symbols: Iterable[Any], overwritten: Any = None) -> tuple[Binding, ...]:
        """Return the binding of each of the ``symbols``."""
        return tuple(self.read(symbol, overwritten) for symbol in symbols)

    def write(self, theirs: Any, binding: Binding | None) -> None:
        """Bind ``theirs``, which has just been given its values. With None, they do not depend on an unknown."""
        if binding is not None and self._keeps_values:
            self._keep_values(theirs, binding)
        if isinstance(theirs, float):
            if binding is not None:
                self._floats[id(theirs)] = binding
                weakref.finalize(theirs, self._floats.pop, id(theirs), None)
        elif storages_of(theirs)[0].component is not None:
            self._write_component(theirs, binding)
        else:
            self.store.write(theirs, binding or self.store.as_constant(theirs), describe(theirs))

    def add_step(
        self, V: Any, spec: OpSpec, inputs: Sequence[Binding], boundary: Binding = (), start: Binding = ()
    ) -> Binding:
        """Return the binding of a step's value in ``V``.

        Steps with the same formulas share a spec, and a step with the same inputs as an earlier one shares its node.
        """
        spaces = [primal_space(symbol) for symbol in spec.symbols]
        spec = self._specs.setdefault((spec.key, V, *spaces), spec)
        key = spec, *inputs, boundary, start
        if key not in self._nodes:
            self._nodes[key] = self.new_node(V, spec, inputs, boundary, start)
        return binding_of(self._nodes[key])

    def new_node(
        self, V: Any, spec: OpSpec | None, inputs: Sequence[Binding], boundary: Binding = (), start: Binding = ()
    ) -> OpNode:
        """Return a new node, numbered in the order of the run."""
        self._count += 1
        return OpNode(V, spec, tuple(inputs), boundary, start, self._count, self.place)

    def add_sum(self, V: Any, addends: Sequence[Addend]) -> Binding:
        """Return the binding of the sum of ``addends`` in ``V``."""
        entries = tuple(entry for _, entry in addends)
        key = "sum", *((each.weight, each.placed, each.mask and each.mask.digest, each.wanted) for each in entries)
        return self.add_step(V, SumSpec(key, (), entries), [(piece,) for piece, _ in addends])

    def boundary_mask(self, V: Any, bcs: Sequence[fd.DirichletBC]) -> Binding:
        """Return a constant binding that is 1 at the nodes of the conditions, and else 0."""
        ones = fd.Function(V)
        for bc in bcs:
            bc.set(ones, 1.0)
        return self.store.as_constant(ones)

    def overlay(self, V: Any, under: Binding, over: Binding, mask: Binding) -> Binding:
        """Return a binding that is ``over`` where the constant ``mask`` is 1, and else ``under``."""
        addends = []
        for binding, wanted in ((under, False), (over, True)):
            for (piece, entry), (ones, _) in zip(addends_of(binding), mask, strict=True):
                assert isinstance(ones, ConstantNode)
                addends.append((piece, entry._replace(mask=ones, wanted=wanted)))
        return self.add_sum(V, addends)

    def _write_component(self, theirs: Any, binding: Binding | None) -> None:
        """Bind one component of a vector Function. The other components keep what they held."""
        storage = storages_of(theirs)[0]
        assert storage.component is not None
        vector = fd.Function(storage.V, val=storage.dat)
        name = describe(theirs)
        width = storage.dat.cdim
        parts = [self.store.read(vector.sub(index), name, overwritten=vector) for index in range(width)]
        if binding is None:
            values = storage.dat.data_ro.reshape(-1, width)[:, storage.component]
            binding = binding_of(self.store.constant(storage._replace(V=theirs.function_space()), values))
        parts[storage.component] = binding
        if not is_active(*parts):
            self.store.write(vector, self.store.as_constant(vector), name)
            return
        everything = range(storage.V.dim())
        addends = [(part[0], SumEntry(1.0, everything[index::width])) for index, part in enumerate(parts)]
        self.store.write(vector, self.add_sum(storage.V, addends), name)

    def _keep_values(self, theirs: Any, binding: Binding) -> None:
        """Store the program's values in the node, if ``binding`` is the whole of one."""
        node = binding[0].node
        if isinstance(node, OpNode) and node.values is None and binding == binding_of(node):
            node.values = np.array([float(theirs)]) if isinstance(theirs, float) else owned_values(theirs)


def addends_of(binding: Binding, weight: float = 1.0) -> list[Addend]:
    """Return the addends that put each slice of ``binding``, times ``weight``, in its own sub-space."""
    places = consecutive_ranges(len(piece.entries) for piece in binding)
    return [(piece, SumEntry(weight, place)) for piece, place in zip(binding, places, strict=True)]
