"""The peak memory of a rank whose state is free."""

from rpickle_fd.forward.graph.memory import NUMBER_BYTES
from rpickle_fd.inference.cost import SOLUTIONS, ProblemSizes, model_bytes, table_bytes
from rpickle_fd.inference.optimization.hessians import ALWAYS_HELD, DENSE_SIDE, TALL_ENTRIES
from rpickle_fd.linalg.distributed import block_width
from rpickle_fd.priors.factors import FEW_MODES, NEIGHBOURS
from .builder import DRAWS

#: Beside the solutions, this many arrays have all the times of the state: guesses, probes and stored stages.
STATE_COPIES = 8


def free_bytes(sizes: ProblemSizes) -> float:
    numbers = _root_numbers(sizes) + _hessian_numbers(sizes) + _block_numbers(sizes)
    table = table_bytes(sizes, sizes.parameter + sizes.state)
    return model_bytes(sizes, SOLUTIONS) + NUMBER_BYTES * numbers + table


def _root_numbers(sizes: ProblemSizes) -> float:
    """The prior's root, and what it takes to find it."""
    nodes = sizes.parameter
    return nodes * (3 * nodes if nodes <= FEW_MODES else 4 * NEIGHBOURS[-1])


def _hessian_numbers(sizes: ProblemSizes) -> float:
    """G or its leading directions, a Gram matrix with its factors, and the measurements' own arrays."""
    nodes = sizes.parameter
    side = min(sizes.measurements, nodes, DENSE_SIDE)
    whole = side * max(nodes, sizes.measurements)
    tall = min(whole, max(TALL_ENTRIES, ALWAYS_HELD * nodes))
    return 1.5 * tall / sizes.ranks + 2 * side**2 + 100 * sizes.measurements


def _block_numbers(sizes: ProblemSizes) -> float:
    """A block of tangents or adjoints has what is measured, and a few fields for the step that it is at."""
    widest = block_width(max(sizes.largest_field, sizes.measurements), sizes.ranks)
    columns = max(min(widest, sizes.measurements, sizes.parameter), DRAWS)
    return 6 * columns * sizes.largest_field + STATE_COPIES * max(sizes.state - sizes.largest_field, 0)
