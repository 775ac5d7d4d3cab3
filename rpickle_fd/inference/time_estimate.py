"""The time that a steady inversion takes, from operation counts of its large steps."""

from typing import NamedTuple

from rpickle_fd.forward.graph.memory import EquationSize, factor_entries
from .cost import ProblemSizes
from .optimization.hessians import DENSE_SIDE

#: Operations a second, on a modest core: in the dense blocks of a sparse factorization, and in a solve with its factor.
FACTOR_RATE = 5e9
SUBSTITUTION_RATE = 1e9


class Seconds(NamedTuple):
    """On one core, good to a factor of about three: for all before the samples, and for each of them."""

    setup: float
    sample: float


def solve_seconds(sizes: ProblemSizes) -> float:
    """One forward solve."""
    return 2e-3 + 1e-6 * sizes.state**1.05


def factor_seconds(equation: EquationSize) -> float:
    """To assemble its Jacobian and factor it."""
    assembly = 2e-3 + 1e-7 * equation.rows * equation.row_entries
    return assembly + 8 * factor_entries(equation) ** 2 / equation.rows / FACTOR_RATE


def substitution_seconds(equation: EquationSize) -> float:
    """To solve for one right-hand side with that factor."""
    return 1e-4 + 4 * factor_entries(equation) / SUBSTITUTION_RATE


def free_seconds(sizes: ProblemSizes, flop_rate: float) -> Seconds:
    """With a free state, which is also that with which the settings are chosen."""
    side = min(sizes.measurements, DENSE_SIDE)
    entries = sum(factor_entries(equation) for equation in sizes.equations)
    solve = solve_seconds(sizes)
    linearization = side * (80 * entries + 2 * side * sizes.parameter) / flop_rate
    choices = 500 * min(sizes.measurements, 700) ** 3 / flop_rate
    setup = 5 + 100 * (solve + linearization) + choices
    return Seconds(setup, sample=15 * solve + 4 * linearization)
