"""Finds where two recordings of one program, for different unknowns, are not the same function of them.

A tape misses a write to ``.dat.data``, a Python number that is computed from a Function, and a branch. Where one of
those depends on the unknowns, two recordings differ in their steps or in the values that they take for known.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import zip_longest

import numpy as np
from mpi4py import MPI

from rpickle_fd.forward.forms.expressions import describe
from rpickle_fd.runtime.arrays import Array
from .nodes import Binding, ConstantNode, OpNode
from .program import Recording

#: Known values are the same in two runs if they agree to this fraction of their range. They may come from rough solves.
SAME = 1e-5
#: A difference of this fraction of their size is rounding, and is allowed too.
ROUNDING = 1e-12

UNTAPED_ADVICE = (
    "The tape cannot follow a write to .dat.data, bc.apply, or a Python number that is taken from a Function. Use "
    "assign, with subset=bc.node_set for a condition, or interpolate; keep a number in a Function in 'R'"
)
_GUESS_ADVICE = "If it comes from a solve whose first guess alone depends on them, tighten that solve's tolerances"
_UNTAPED_DEPENDENCE = "depends on the unknowns otherwise than the tape says"
_BRANCH_ADVICE = (
    "A branch, a number of steps or a Python number in a formula depends on the unknowns, and has no derivative. Fix "
    "the steps, write a switch with conditional, and keep a number in a Function in 'R'"
)


def first_difference(one: Recording, other: Recording, comm: MPI.Comm, strict: bool = False) -> str | None:
    """Describe the first step that differs between two recordings, or return None. Collective.

    A step differs if it does something else, or has other known inputs. If ``strict``, known values may differ by their
    rounding alone.
    """
    twins: dict[OpNode, OpNode] = dict(zip(one.unknowns, other.unknowns, strict=True))
    are_close = partial(_are_close, 0.0 if strict else SAME, comm)
    for old, new in zip_longest(one.operations, other.operations):
        if old is None or new is None:
            return f"{(old or new).place}, which only one of two runs takes. {_BRANCH_ADVICE}"
        if old.spec.key != new.spec.key:
            instead = "" if old.place == new.place else f", where the recording has {old.place}"
            return f"{new.place}{instead}. {_BRANCH_ADVICE}"
        for name, before, now in zip(_operand_names(new), old.operands, new.operands, strict=False):
            if not _bindings_match(before, now, twins, are_close):
                return f"{new.place}: {name} {_UNTAPED_DEPENDENCE}. {UNTAPED_ADVICE}. {_GUESS_ADVICE}"
        twins[old] = new
    for number, levels in enumerate(zip(one.results, other.results, strict=True)):
        for level, (before, now) in enumerate(zip(*levels, strict=True)):
            if not _bindings_match(before, now, twins, are_close):
                return f"{one.run.result_name(number, level)}: it {_UNTAPED_DEPENDENCE}. {UNTAPED_ADVICE}"
    return None


def _bindings_match(
    before: Binding, now: Binding, twins: dict[OpNode, OpNode], are_close: Callable[[Array, Array], bool]
) -> bool:
    """Return whether two bindings hold close constants, or the same entries of nodes that are ``twins``."""
    for (old, old_entries), (new, new_entries) in zip(before, now, strict=True):
        if isinstance(old, ConstantNode) and isinstance(new, ConstantNode):
            if old.digest != new.digest and not are_close(old.values, new.values):
                return False
        elif not isinstance(old, OpNode) or twins.get(old) is not new or old_entries != new_entries:
            return False
    return True


def _are_close(share: float, comm: MPI.Comm, old: Array, new: Array) -> bool:
    """Return whether two arrays agree, over all ranks, to the fraction ``share`` of their range, or to rounding."""
    if comm.allreduce(old.shape != new.shape, MPI.LOR):
        return False
    extremes = np.array([each.max(initial=-np.inf) for each in (np.abs(new - old), old, -old)])
    comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
    gap, highest, negated_lowest = extremes
    size = max(highest, negated_lowest)
    return bool(gap <= share * (highest + negated_lowest) + ROUNDING * size)


def _operand_names(node: OpNode) -> Iterator[str]:
    """Yield the words that name each operand of ``node`` in a message."""
    assert node.spec is not None
    symbols = node.spec.symbols or [None] * len(node.inputs)
    for symbol in symbols:
        yield "what it is given" if symbol is None or isinstance(symbol, float) else describe(symbol)
    yield "a Dirichlet value"
