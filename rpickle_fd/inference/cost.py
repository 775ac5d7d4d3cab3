"""Estimates of the memory and the time of an inversion, from its sizes alone, and early warnings of slow solves.

``benchmarks/memory.py`` compares the memory with measured peaks.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from firedrake import Ensemble
from mpi4py import MPI

from rpickle_fd.forward.equations.linear.solve_timer import DirectSolveCost
from rpickle_fd.forward.graph.memory import (
    NUMBER_BYTES,
    STEP_BYTES,
    EquationSize,
    derivative_bytes,
    factor_entries,
    solver_bytes,
)
from rpickle_fd.forward.models.base import ForwardModel
from rpickle_fd.linalg.distributed import block_width
from rpickle_fd.priors.factors import FEW_MODES, NEIGHBOUR_COUNTS
from rpickle_fd.runtime.errors import warn
from rpickle_fd.runtime.mpi.executor import mesh_executor
from rpickle_fd.runtime.mpi.sample_array import BATCH_BYTES, MEMORY_BYTES
from .optimization.hessians import ALWAYS_HELD, DENSE_SIDE, TALL_ENTRIES

#: The number of samples unless another is asked for. Estimates that are made before the sampling assume it.
DEFAULT_SAMPLES = 500
#: The prior standard deviations of the predictions are estimated from this many linearized draws.
PRIOR_DRAWS = 16
#: What a rank takes once it has imported Firedrake and compiled the forms.
BASE_BYTES = 350e6
#: The MAP, the current point and a trial point each have a forward solution.
SOLUTIONS = 3
#: Beside the solutions, this many arrays have all the times of the state: guesses, probes and stored stages.
STATE_COPIES = 8
#: For each entry of J_u: the mesh, its maps, the matrices that are assembled into, and their copies on the way.
ASSEMBLY_BYTES = 100
#: Operations a second, on a modest core: in the dense blocks of a sparse factorization, and in a solve with its factor.
FACTOR_RATE = 5e9
SUBSTITUTION_RATE = 1e9
#: A stage that is forecast to spend longer than this in sweeps of a tape gets a warning.
SLOW_SECONDS = 60.0
#: The linearizations for the hyperparameters and the MAP; and the linearizations and products of CG for each sample.
SETUP_LINEARIZATIONS, SAMPLE_LINEARIZATIONS, SAMPLE_PRODUCTS = 20, 7, 60


@dataclass(frozen=True)
class ProblemSizes:
    """The sizes on which the cost of an inversion depends.

    Attributes:
        parameter, state: the degrees of freedom of the unknowns, and of the states at all times and experiments.
        other_bytes: what a forward solution holds for the steps that are not equations.
        budget: the most bytes that a forward solution keeps.
    """

    parameter: int
    state: int
    measurements: int
    equations: Sequence[EquationSize]
    samples: int = DEFAULT_SAMPLES
    other_bytes: float = 0.0
    budget: float = math.inf

    @classmethod
    def of(cls, model: ForwardModel, measurements: int) -> "ProblemSizes":
        """Return the sizes of ``model`` with that many ``measurements``."""
        sizes = cls(model.unknowns.size, model.state_size, measurements, model.equation_sizes())
        return replace(sizes, other_bytes=model.explicit_step_bytes(), budget=model.memory_budget)

    @property
    def largest_field(self) -> int:
        """The most degrees of freedom of the unknowns or of any one equation."""
        return max([self.parameter, *(equation.rows for equation in self.equations)])

    @property
    def ranks(self) -> int:
        """The number of ranks that share the mesh."""
        return max((equation.ranks for equation in self.equations), default=1)


@dataclass(frozen=True)
class Cost:
    """The cost of an inversion.

    Attributes:
        rank_bytes: the peak memory of one rank, good to a factor of two.
        setup_seconds, sample_seconds: for a steady model on one core, the time before the sampling and that of one
            rPICKLE sample, good to a factor of about three.
    """

    rank_bytes: float
    setup_seconds: float
    sample_seconds: float


def reduced_cost(sizes: ProblemSizes, flop_rate: float) -> Cost:
    """Return the cost of the reduced problem, on a core that makes ``flop_rate`` dense operations a second."""
    nodes = sizes.parameter
    side = min(sizes.measurements, DENSE_SIDE)
    prior_numbers = nodes * (3 * nodes if nodes <= FEW_MODES else 4 * NEIGHBOUR_COUNTS[-1])
    numbers = prior_numbers + _hessian_numbers(sizes) + _block_numbers(sizes)
    peak = model_bytes(sizes, SOLUTIONS) + NUMBER_BYTES * numbers + sample_bytes(sizes, nodes + sizes.state)

    entries = sum(factor_entries(equation) for equation in sizes.equations)
    solve = solve_seconds(sizes)
    linearization = side * (80 * entries + 2 * side * nodes) / flop_rate
    hyperparameters = 500 * min(sizes.measurements, 700) ** 3 / flop_rate
    return Cost(peak, 5 + 100 * (solve + linearization) + hyperparameters, 15 * solve + 4 * linearization)


def model_bytes(sizes: ProblemSizes, solutions: int) -> float:
    """Return the memory of a rank that holds that many forward ``solutions``, with their derivatives."""
    equations = sizes.equations
    assembly = sum(ASSEMBLY_BYTES * each.rows * each.row_entries / each.ranks for each in equations)
    derivatives = sum(derivative_bytes(each).total(solutions) for each in equations)
    # Values are whole on every rank. A step has its own, a part of u, and its inputs.
    values = sizes.other_bytes + sum(each.steps * (3 * NUMBER_BYTES * each.rows + STEP_BYTES) for each in equations)
    in_use = sum(solver_bytes(each) / each.ranks for each in equations)
    bounded = sizes.budget + in_use + 2 * NUMBER_BYTES * sizes.state
    return BASE_BYTES + assembly + min(derivatives + solutions * values, solutions * bounded)


def sample_bytes(sizes: ProblemSizes, width: int) -> float:
    """Return the memory of samples of ``width`` numbers each. Many are on disk, and only a batch is in memory."""
    whole = NUMBER_BYTES * sizes.samples * width
    if whole * sizes.ranks <= MEMORY_BYTES:
        return 2.0 * whole  # The table is copied if samples fail.
    return 2.0 * max(BATCH_BYTES, NUMBER_BYTES * width)


def solve_seconds(sizes: ProblemSizes) -> float:
    """Return the time of one forward solve."""
    return 2e-3 + 1e-6 * sizes.state**1.05


def warn_of_slow_tape(model: ForwardModel, ensemble: Ensemble | None, observations: int, samples: float = 0) -> None:
    """Warn if a taped residual makes that many rPICKLE ``samples`` slow, or with none the set-up. Collective."""
    executor = mesh_executor(model.comm, ensemble)
    for timer in model.sweep_timers():
        seconds, colours = executor.on_root(timer, "timing the tape")
        linearization = 2 * colours if colours else min(observations, model.unknowns.size)
        each = SAMPLE_LINEARIZATIONS * linearization if colours else linearization + SAMPLE_PRODUCTS
        total = seconds * (samples * each / executor.workers or SETUP_LINEARIZATIONS * linearization)
        if total > SLOW_SECONDS:
            warn(
                f"one sweep of the taped residual takes {seconds:.2g} s and a sample takes about {each}, so the "
                f"{'sampling' if samples else 'set-up'} will take roughly {total / 60:.0f} min. A plain UFL form is "
                "tens of times as fast, and a time loop given as a Simulation or an Evolution hundreds of times",
                executor.comm,
            )


def watch_iterative_solves(model: ForwardModel, comm: MPI.Comm) -> None:
    """Have a warning given once the user's iterative solves prove far slower than a factorization that fits."""
    for solve_timer, equation in zip(model.solve_timers(), model.equation_sizes(), strict=True):
        fits = solver_bytes(replace(equation, factored=True)) / equation.ranks <= model.memory_budget
        if fits and not equation.factored:
            entries = factor_entries(equation)
            assembly = 2e-3 + 1e-7 * equation.rows * equation.row_entries
            factorization = assembly + 8 * entries**2 / equation.rows / FACTOR_RATE
            substitution = 1e-4 + 4 * entries / SUBSTITUTION_RATE
            solve_timer.compare_with(
                DirectSolveCost(factorization, substitution, partial(_warn_of_iterations, comm, equation))
            )


def _warn_of_iterations(comm: MPI.Comm, equation: EquationSize, taken: float, forecast: float) -> None:
    """Warn that iterative solves have ``taken`` that many seconds, where direct ones would take ``forecast``."""
    warn(
        f"your iterative solver for an equation with {equation.rows} degrees of freedom has taken {taken:.0f} s so "
        f"far, where a factorization would fit in memory and take about {forecast:.1g} s. An inversion solves for many "
        "right-hand sides with each matrix, so it will be far faster with one. Make a Simulation with "
        "solver_parameters={}, or a Model or an Evolution with no options for the linear solver",
        comm,
    )


def _hessian_numbers(sizes: ProblemSizes) -> float:
    """Count the numbers in the Jacobian or its leading part, a Gram matrix with its factor, and the observations."""
    nodes = sizes.parameter
    side = min(sizes.measurements, nodes, DENSE_SIDE)
    whole = side * max(nodes, sizes.measurements)
    tall = min(whole, max(TALL_ENTRIES, ALWAYS_HELD * nodes))
    return 1.5 * tall / sizes.ranks + 2 * side**2 + 100 * sizes.measurements


def _block_numbers(sizes: ProblemSizes) -> float:
    """Count the numbers in a block of tangents or adjoints, which has a few fields for the step that it is at."""
    widest = block_width(max(sizes.largest_field, sizes.measurements), sizes.ranks)
    columns = max(min(widest, sizes.measurements, sizes.parameter), PRIOR_DRAWS)
    return 6 * columns * sizes.largest_field + STATE_COPIES * max(sizes.state - sizes.largest_field, 0)
