"""An early word on what will be slow: taped code, or an iterative solver where a factorization would fit."""

from dataclasses import replace
from functools import partial

from mpi4py import MPI

from rpickle_fd.forward.equations.linear.stopwatch import DirectSolveCost
from rpickle_fd.forward.graph.memory import solver_bytes
from rpickle_fd.runtime.errors import warn
from rpickle_fd.runtime.mpi.executor import Executor, mesh_executor
from .posing.arguments import Inputs
from .time_estimate import factor_seconds, substitution_seconds

#: A run that is forecast to spend longer than this in sweeps of the tape gets a warning.
SLOW_SECONDS = 60.0
#: Linearizations for the choices and the MAP, and for each sample; and the products in CG for each sample.
SETUP, EACH, PRODUCTS = 20, 7, 60


def warn_if_slow(inputs: Inputs, samples: float) -> None:
    """Warn if the work of that many rPICKLE ``samples`` would spend long in sweeps of a tape. Collective."""
    executor = mesh_executor(inputs.model.comm, inputs.ensemble)
    columns = min(len(inputs.state_data), inputs.model.unknowns.size)
    for timer in inputs.model.sweep_timers():
        seconds, colours = executor.on_root(timer, "timing the tape")
        linearization = 2 * colours if colours else columns
        each = EACH * linearization if colours else linearization + PRODUCTS
        total = seconds * (SETUP * linearization + samples * each / executor.workers)
        if total > SLOW_SECONDS:
            warn(
                f"one sweep of the taped residual takes {seconds:.2g} s and a sample takes about {each}, so this run "
                f"will take roughly {total / 60:.0f} min. A plain UFL form is tens of times as fast, and a time loop "
                "that is given as a Simulation or an Evolution hundreds of times",
                executor.comm,
            )


def watch_iterative_solves(inputs: Inputs) -> None:
    """From now on, a warning comes as soon as they prove far slower than a factorization that fits. Collective."""
    model = inputs.model
    for stopwatch, equation in zip(model.stopwatches(), model.footprints(), strict=True):
        fits = solver_bytes(replace(equation, factored=True)) / equation.ranks <= model.budget
        if fits and not equation.factored:
            wins = partial(_warn_of_iterations, Executor(model.comm, inputs.ensemble).comm, equation.rows)
            stopwatch.race(DirectSolveCost(factor_seconds(equation), substitution_seconds(equation), wins))


def _warn_of_iterations(comm: MPI.Comm, rows: int, taken: float, forecast: float) -> None:
    warn(
        f"your iterative solver for an equation with {rows} degrees of freedom has taken {taken:.0f} s so far, where "
        f"a factorization would fit in memory and take about {forecast:.1g} s. An inversion solves for many "
        "right-hand sides with each matrix, so it will be far faster with one. Make a Simulation with "
        "solver_parameters={}, or a Model or an Evolution with no options for the linear solver",
        comm,
    )
