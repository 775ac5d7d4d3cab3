"""Finds the step at fault when a program takes the steps of its recording and yet ends elsewhere.

Each step is given the program's own values, so that it inherits no error. Its discrepancy is compared with how far the
unknowns have moved it, and not with its size, which in kelvin or pascal is mostly an offset.
"""

from dataclasses import dataclass

import numpy as np

from rpickle_fd.forward.graph.graph import required_steps
from rpickle_fd.forward.operations.base import StepResult
from rpickle_fd.forward.spaces.fields import SIGNIFICANT, FieldPartition, exceeds_rounding
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array
from .nodes import OpNode, binding_of
from .program import Recording
from .specs import OpaqueBlockSpec, SolveSpec
from .step_builder import StepBuilder

#: A solve is wrong if it misses this fraction of its move, and also more than a tolerance explains.
WRONG_SOLVE = 0.1
#: No step is wrong by less than this fraction of its size.
ROUNDING = 1e-10

_SOLVE_ADVICE = (
    "If it keeps a matrix that was assembled before the call or changed through PETSc, assemble that from its form "
    "inside the program. Otherwise tighten its tolerances, and see that it has one solution and is not lumped by its "
    "preconditioner alone"
)
_OTHER_ADVICE = (
    "The tape misses one of that call's options, or a write to .dat.data just before an operation in place: use assign"
)


@dataclass(frozen=True)
class StepDiscrepancy:
    """A step at which the program's value differs from the graph's.

    Attributes:
        share: the difference, relative to the size of the value.
        is_certain: whether it is too large for a solver's tolerance to explain.
    """

    node: OpNode
    share: float
    is_certain: bool

    def __str__(self) -> str:
        advice = _SOLVE_ADVICE if isinstance(self.node.spec, SolveSpec) else _OTHER_ADVICE
        return f"{self.node.place}, whose value is off by {self.share:.1g} of its size. {advice}"


def first_discrepancy(steps: StepBuilder, again: Recording) -> StepDiscrepancy | None:
    """Return the first certain discrepancy, or else the largest, or None. Collective.

    ``again`` is a recording for other unknowns, which has the same steps and has kept their values.
    """
    pairs = zip(steps.recording.operations, again.operations, strict=True)
    nodes = {steps.value(binding_of(old)): new for old, new in pairs if new.values is not None}
    as_recorded = dict(zip(nodes, steps.evaluate(list(nodes), steps.recording.run.y), strict=True))
    values = steps.split_unknowns(again.run.y)
    found = []
    for step in required_steps(nodes, values):
        result = step.execute(values, recurs=False)
        ours = values[step.output] = result.value
        node = nodes.get(step.output)
        if node is not None:
            theirs = values[step.output] = steps.gather(node.V, node.values)
            move = ours - as_recorded.pop(step.output)
            way = ours if step.start is None else ours - values[step.start]
            found.append(_measure_discrepancy(node, steps.program.space(node.V), result, theirs, move, way))
    sure = [discrepancy for discrepancy in found if discrepancy.is_certain]
    if sure:
        return min(sure, key=lambda discrepancy: discrepancy.node.order)
    return max((each for each in found if each.share), key=lambda each: each.share, default=None)


def _measure_discrepancy(
    node: OpNode, space: Space, result: StepResult, theirs: Array, move: Array, way: Array
) -> StepDiscrepancy:
    """Compare the graph's ``result`` for ``node`` with the program's value ``theirs``.

    ``move`` is how far the unknowns have moved the value. ``way`` is its distance from the solver's guess, of which a
    tolerance is a fraction.
    """
    norms = FieldPartition.of_blocks(space).norms
    ours = result.value
    gaps = norms(ours - theirs)
    if isinstance(node.spec, SolveSpec):
        gaps *= exceeds_rounding(norms(ours), norms(result.error()))
    sizes = np.maximum(norms(ours), norms(theirs))
    allowed = SIGNIFICANT * norms(move)
    if isinstance(node.spec, SolveSpec | OpaqueBlockSpec):
        allowed = np.maximum(WRONG_SOLVE * norms(move), SIGNIFICANT * norms(way))
    is_certain = not np.all(gaps <= allowed + ROUNDING * sizes)
    return StepDiscrepancy(node, float(np.max(gaps / np.where(sizes == 0, 1.0, sizes))), is_certain)
