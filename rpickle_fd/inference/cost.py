"""The memory that any inversion needs, from its sizes alone. Each kind of state adds its own arrays.

``benchmarks/memory.py`` compares the estimate with measured peaks.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from rpickle_fd.forward.graph.memory import NUMBER_BYTES, STEP_BYTES, EquationSize, derivative_bytes, solver_bytes
from rpickle_fd.runtime.mpi.sample_array import BATCH_BYTES, MEMORY_BYTES

#: What a rank takes once it has imported Firedrake and compiled the forms.
BASE_BYTES = 350e6
#: The MAP, the current point and a trial point each have a solution.
SOLUTIONS = 3
#: For each entry of J_u: the mesh, its maps, the matrices that are assembled into, and their copies on the way.
ASSEMBLY_BYTES = 100


@dataclass(frozen=True)
class ProblemSizes:
    """``parameter`` and ``state`` count degrees of freedom: the latter those of all the times and experiments.

    A solution has ``other_bytes`` for the steps that are not equations, and keeps no more than its ``budget``.
    """

    parameter: int
    state: int
    measurements: int
    equations: Sequence[EquationSize]
    samples: int = 0
    other_bytes: float = 0.0
    budget: float = math.inf

    @property
    def largest_field(self) -> int:
        return max([self.parameter, *(equation.rows for equation in self.equations)])

    @property
    def ranks(self) -> int:
        """Those that share the mesh."""
        return max((equation.ranks for equation in self.equations), default=1)


def model_bytes(sizes: ProblemSizes, solutions: int) -> float:
    """A rank that holds that many ``solutions`` of the model, with their derivatives."""
    equations = sizes.equations
    assembly = sum(ASSEMBLY_BYTES * each.rows * each.row_entries / each.ranks for each in equations)
    derivatives = sum(derivative_bytes(each).by(solutions) for each in equations)
    # Values are whole on every rank. A step has its own, a part of u, and what it was given.
    values = sizes.other_bytes + sum(each.steps * (3 * NUMBER_BYTES * each.rows + STEP_BYTES) for each in equations)
    in_use = sum(solver_bytes(each) / each.ranks for each in equations)
    bounded = sizes.budget + in_use + 2 * NUMBER_BYTES * sizes.state
    return BASE_BYTES + assembly + min(derivatives + solutions * values, solutions * bounded)


def table_bytes(sizes: ProblemSizes, width: int) -> float:
    """A small table is in memory, and is copied if samples fail. A large one is on disk, and is read in batches."""
    whole = NUMBER_BYTES * sizes.samples * width
    if whole * sizes.ranks <= MEMORY_BYTES:
        return 2.0 * whole
    return 2.0 * max(BATCH_BYTES, NUMBER_BYTES * width)
