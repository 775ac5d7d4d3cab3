"""What a program did, as values that are known and values that steps made from the unknowns."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise, starmap
from typing import Any, NamedTuple, TypeAlias

from rpickle_fd.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class OpSpec:
    """Steps with the same ``key`` do the same with what their ``symbols`` hold, in any run of the program."""

    key: Hashable
    symbols: Sequence[Any]


@dataclass(frozen=True)
class ConstantNode:
    """This rank's ``values`` of a Function in ``V`` that is not mixed, or those of a Constant if V is None.

    The ``digest`` is that of all the ranks' values, so that they agree on which are equal.
    """

    V: Any
    digest: bytes
    values: Array = field(compare=False)

    @property
    def size(self) -> int:
        return len(self.values) if self.V is None else self.V.dim()


@dataclass(eq=False)
class OpNode:
    """A Function in ``V``, or a number if that is None, which the ``spec`` makes. An unknown has no recipe.

    Attributes:
        order: its number in the run.
        place: where in the program it is made, for messages.
        inputs: what each of the recipe's symbols held.
        boundary, start: the Dirichlet values of a solve, and its first guess.
        values: this rank's, as the program made them, where they were asked for.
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
        """All that its value depends on."""
        return *self.inputs, self.boundary


Node: TypeAlias = ConstantNode | OpNode


class NodeSlice(NamedTuple):
    """Some ``entries`` of a value, in the order of its :class:`Space`."""

    node: Node
    entries: range


#: What a Function holds: a piece for each of its sub-spaces.
Binding: TypeAlias = tuple[NodeSlice, ...]


def binding_of(node: Node) -> Binding:
    sizes = [node.size] if node.V is None else [sub.dim() for sub in node.V.subspaces]
    return tuple(NodeSlice(node, entries) for entries in consecutive_ranges(sizes))


def consecutive_ranges(sizes: Iterable[int]) -> list[range]:
    return list(starmap(range, pairwise(accumulate(sizes, initial=0))))


def is_active(*bindings: Binding) -> bool:
    """Whether any of them depends on an unknown."""
    return any(isinstance(piece.node, OpNode) for binding in bindings for piece in binding)


def ancestors(targets: Iterable[Binding], guesses_too: bool = False) -> list[OpNode]:
    """The values from which the ``targets`` are made, in the order of the run."""
    found: set[OpNode] = set()
    waiting = list(targets)
    while waiting:
        for node, _ in waiting.pop():
            if isinstance(node, OpNode) and node not in found:
                found.add(node)
                waiting.extend((*node.operands, node.start) if guesses_too else node.operands)
    return sorted(found, key=lambda node: node.order)
