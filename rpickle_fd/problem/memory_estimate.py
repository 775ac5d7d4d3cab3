"""The memory that any inversion needs, from its sizes alone. Each kind of state adds its own arrays.

``benchmarks/memory.py`` compares the estimate with measured peaks.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..models.footprint import Footprint
from ..parallel.table import BATCH_BYTES, MEMORY_BYTES

#: What a rank takes once it has imported Firedrake and compiled the forms.
BASE_BYTES = 350e6
#: Of a number, and of an entry of a sparse matrix with its index.
NUMBER_BYTES = 8
ENTRY_BYTES = 12
#: The MAP, the current point and a trial point each have a solution.
SOLUTIONS = 3
#: For each entry of J_u: the mesh, its maps, the matrices that are assembled into, and their copies on the way.
ASSEMBLY_BYTES = 100
#: The Python objects of one step of a solution.
STEP_BYTES = 4e3
#: A linear solver has this many vectors. If it is not a factorization, its preconditioner is this many matrices.
SOLVER_VECTORS = 20
PRECONDITIONER_MATRICES = 3
#: By dimension, the entries in a row of J_u for P1 elements. A factor grows with this power of the ratio to those.
P1_ROW_ENTRIES = {1: 3.0, 2: 7.0, 3: 15.0}
FILL_POWER = 0.6


@dataclass(frozen=True)
class Sizes:
    """``parameter`` and ``state`` count degrees of freedom: the latter those of all the times and experiments."""

    parameter: int
    state: int
    measurements: int
    equations: Sequence[Footprint]
    samples: int = 0

    @property
    def largest_field(self) -> int:
        return max(self.parameter, *(equation.rows for equation in self.equations))


def factor_entries(equation: Footprint) -> float:
    """Those of a Cholesky factor of J_u, by nested dissection."""
    rows = equation.rows
    if equation.dimension == 1:
        return rows * equation.row_entries
    of_p1 = 3.0 * np.log2(rows + 1) if equation.dimension == 2 else 11.0 * rows ** (1 / 3)
    density = equation.row_entries / P1_ROW_ENTRIES[equation.dimension]
    return float(rows * of_p1 * density**FILL_POWER)


def model_bytes(sizes: Sizes, solutions: float = SOLUTIONS) -> float:
    """A rank that holds that many ``solutions`` of the model, with their derivatives."""
    return BASE_BYTES + sum(_equation_bytes(equation, solutions) for equation in sizes.equations)


def table_bytes(samples: int, width: int) -> float:
    """A small table is in memory, and is copied if samples fail. A large one is on disk, and is read in batches."""
    whole = NUMBER_BYTES * samples * width
    if whole <= MEMORY_BYTES:
        return 2.0 * whole
    return 2.0 * max(BATCH_BYTES, NUMBER_BYTES * width)


def _equation_bytes(equation: Footprint, solutions: float) -> float:
    assembly = ASSEMBLY_BYTES * equation.rows * equation.row_entries
    solvers = equation.factors.by(solutions) * _solver_bytes(equation)
    slopes = equation.slope_entries.by(solutions) * ENTRY_BYTES
    # Values are whole on every rank. A step has its own, a part of u, and what it was given.
    values = solutions * equation.steps * (3 * NUMBER_BYTES * equation.rows + STEP_BYTES)
    return (assembly + solvers + slopes) / equation.ranks + values


def _solver_bytes(equation: Footprint) -> float:
    """One that is not symmetric has two triangles, or a second preconditioner for the adjoint."""
    matrix = ENTRY_BYTES * equation.rows * equation.row_entries
    vectors = SOLVER_VECTORS * NUMBER_BYTES * equation.rows
    inverse = ENTRY_BYTES * factor_entries(equation) if equation.factored else PRECONDITIONER_MATRICES * matrix
    sides = 1 if equation.symmetric else 2
    return matrix + vectors + sides * inverse
