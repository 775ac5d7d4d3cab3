"""Finds the step at fault, where a program takes the steps of its recording and yet ends elsewhere.

Each step is given the program's own values, so that it inherits no error. It is judged by how far the unknowns have
moved it and not by its size, which in kelvin or pascal is mostly an offset.
"""

from dataclasses import dataclass

import numpy as np

from rpickle_fd.forward.graph.graph import steps_to
from rpickle_fd.forward.operations.base import Outcome
from rpickle_fd.forward.spaces.fields import FAR, Fields, has_size
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array
from .nodes import Made, whole
from .program import Recording
from .specs import Foreign, Solve
from .step_builder import Steps

#: A solve is wrong if it misses this share of its move, and also more than a tolerance explains.
WRONG_SOLVE = 0.1
#: No step is wrong by less than this share of its size.
ROUNDING = 1e-10

_OF_A_SOLVE = (
    "If it keeps a matrix that was assembled before the call or changed through PETSc, assemble that from its form "
    "inside the program. Otherwise tighten its tolerances, and see that it has one solution and is not lumped by its "
    "preconditioner alone"
)
_OF_ANOTHER = (
    "The tape misses one of that call's options, or a write to .dat.data just before an operation in place: use assign"
)


@dataclass(frozen=True)
class Fault:
    """The program made a ``node`` this ``share`` of its size from ours. Unless it ``is_sure``, a tolerance may have."""

    node: Made
    share: float
    is_sure: bool

    def __str__(self) -> str:
        advice = _OF_A_SOLVE if isinstance(self.node.recipe, Solve) else _OF_ANOTHER
        return f"{self.node.place}, whose value is off by {self.share:.1g} of its size. {advice}"


def first_fault(steps: Steps, again: Recording) -> Fault | None:
    """The first that is sure, or else the largest. ``again`` has the same steps, with their values. Collective."""
    pairs = zip(steps.recording.operations, again.operations, strict=True)
    nodes = {steps.value(whole(old)): new for old, new in pairs if new.values is not None}
    as_recorded = dict(zip(nodes, steps.evaluated(list(nodes), steps.recording.run.y), strict=True))
    values = steps.given(again.run.y)
    faults = []
    for step in steps_to(nodes, values):
        outcome = step.take(values, recurs=False)
        ours = values[step.output] = outcome.value
        node = nodes.get(step.output)
        if node is not None:
            theirs = values[step.output] = steps.whole_values(node.V, node.values)
            move = ours - as_recorded.pop(step.output)
            way = ours if step.start is None else ours - values[step.start]
            faults.append(_judged(node, steps.program.space(node.V), outcome, theirs, move, way))
    sure = [fault for fault in faults if fault.is_sure]
    if sure:
        return min(sure, key=lambda fault: fault.node.order)
    return max((fault for fault in faults if fault.share), key=lambda fault: fault.share, default=None)


def _judged(node: Made, space: Space, outcome: Outcome, theirs: Array, move: Array, way: Array) -> Fault:
    """A solver's tolerance is a share of the ``way`` from its guess."""
    norms = Fields.of_blocks(space).norms
    ours = outcome.value
    gaps = norms(ours - theirs)
    if isinstance(node.recipe, Solve):
        gaps *= has_size(norms(ours), norms(outcome.error()))
    sizes = np.maximum(norms(ours), norms(theirs))
    allowed = FAR * norms(move)
    if isinstance(node.recipe, Solve | Foreign):
        allowed = np.maximum(WRONG_SOLVE * norms(move), FAR * norms(way))
    is_sure = not np.all(gaps <= allowed + ROUNDING * sizes)
    return Fault(node, float(np.max(gaps / np.where(sizes == 0, 1.0, sizes))), is_sure)
