"""The nodes of a program's recording: constants, and values that steps compute from the unknowns."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise, starmap
from typing import Any, NamedTuple, TypeAlias

from rpickle_fd.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class OpSpec:
    """What a step does to the values of its ``symbols``. Steps with equal ``key`` do the same, in any run."""

    key: Hashable
    symbols: Sequence[Any]


@dataclass(frozen=True)
class ConstantNode:
    """A value that does not depend on an unknown.

    Attributes:
        V: its function space, which is not mixed; or None for a Constant.
        digest: a hash of all the ranks' values, so that the ranks agree on which constants are equal.
        values: this rank's values.
    """

    V: Any
    digest: bytes
    values: Array = field(compare=False)

    @property
    def size(self) -> int:
        return len(self.values) if self.V is None else self.V.dim()


@dataclass(eq=False)
class OpNode:
    """An unknown, or a value that a step computes from the unknowns.

    Attributes:
        V: its function space, or None for a number.
        spec: what the step does, or None for an unknown.
        inputs: the binding of each of the spec's symbols.
        boundary, start: the Dirichlet values of a solve, and its initial guess.
        order: the step's number in the run.
        place: where in the program the step is, for messages.
        values: this rank's values as the program computed them, if the recording keeps those.
    """

    V: Any
    spec: OpSpec | None = None
    inputs: tuple["Binding", ...] = ()
    boundary: "Binding" = ()
    start: "Binding" = ()
    order: int = -1
    place: str = ""
    values: Array | None = None

    @property
    def size(self) -> int:
        return 1 if self.V is None else self.V.dim()

    @property
    def operands(self) -> tuple["Binding", ...]:
        """Return the bindings on which the value depends: the inputs and the Dirichlet values."""
        return *self.inputs, self.boundary


Node: TypeAlias = ConstantNode | OpNode


class NodeSlice(NamedTuple):
    """Some ``entries`` of a node's value, in the order of its :class:`Space`."""

    node: Node
    entries: range


#: What a Function holds at one point of a run: a slice of a node for each of its sub-spaces.
Binding: TypeAlias = tuple[NodeSlice, ...]


def binding_of(node: Node) -> Binding:
    """Return the binding of a Function that holds the whole of ``node``."""
    sizes = [node.size] if node.V is None else [sub.dim() for sub in node.V.subspaces]
    return tuple(NodeSlice(node, entries) for entries in consecutive_ranges(sizes))


def consecutive_ranges(sizes: Iterable[int]) -> list[range]:
    """Return ranges of these ``sizes``, end to end from 0."""
    return list(starmap(range, pairwise(accumulate(sizes, initial=0))))


def is_active(*bindings: Binding) -> bool:
    """Return whether any of the ``bindings`` depends on an unknown."""
    return any(isinstance(piece.node, OpNode) for binding in bindings for piece in binding)


def ancestors(targets: Iterable[Binding], guesses_too: bool = False) -> list[OpNode]:
    """Return the nodes that the ``targets`` are, or are computed from, in the order of the run."""
    found: set[OpNode] = set()
    waiting = list(targets)
    while waiting:
        for node, _ in waiting.pop():
            if isinstance(node, OpNode) and node not in found:
                found.add(node)
                waiting.extend((*node.operands, node.start) if guesses_too else node.operands)
    return sorted(found, key=lambda node: node.order)
