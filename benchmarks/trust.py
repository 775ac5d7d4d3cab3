"""What the default makes of several answers, wild values, layers and smooth errors. All data are synthetic.

.venv/bin/mpiexec -n 2 .venv/bin/python benchmarks/trust.py

Each rank takes whole cases. Errors are set beside those of a run that is told the truth about the trouble.
"""

import argparse
import warnings

import firedrake as fd
import numpy as np
from common import markdown_table
from firedrake import ds, dx, exp, grad, inner
from other_pdes import PDES, OtherProblem
from troubles import troubled
from waves import matern_field

import rpickle_fd as rp
from rpickle_fd.runtime.mpi.executor import Executor
from rpickle_fd.tools import parse_arguments, print_once

PARTS = ("wild", "layers", "smooth", "waves")

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("parts", nargs="*", choices=[*PARTS, []], help="by default all")
parser.add_argument("--truths", type=int, default=2, help="for each equation; the waves have ten times as many")
args = parse_arguments(parser)
warnings.simplefilter("ignore", rp.InversionWarning)
executor = Executor(fd.COMM_WORLD)


def scored(case: OtherProblem, **options: object) -> tuple[float, float, dict]:
    """The error of the MAP, the coverage of Laplace's intervals about it, and the diagnostics' figures."""
    posterior = rp.invert(case.model, case.parameter_data, case.state_data, method="laplace", samples=200, **options)
    miss = case.model.parameter_space.gather(posterior.parameter.map) - case.truth
    coverage = np.mean(abs(miss) <= 2 * posterior.parameter.values.std)
    return np.sqrt(np.mean(miss**2)) / case.truth.std(), coverage, posterior.diagnostics.figures


def beside_the_informed(trouble: str, pde: str, number: int) -> list[float]:
    case = troubled(pde, number, **{trouble: True})
    error, coverage, figures = scored(case.problem)
    best, _, clean = scored(case.informed, prior=case.true_prior if trouble == "layers" else None)
    named = {name.split(",")[0] for name in figures["wild_state"]}
    values = case.informed.state_data.values.size + len(case.informed.parameter_data)
    falsely = len(clean["wild_state"] + clean["wild_parameter"])
    return [error, best, coverage, len(named & set(case.wild)), len(case.wild), falsely, values]


def wave(number: int) -> tuple[float, bool, int]:
    """A wave crosses 13 wavelengths of a slowness exp(y), and is measured half way and at the far end."""
    mesh = fd.UnitIntervalMesh(200, comm=fd.COMM_SELF)
    V = fd.VectorFunctionSpace(mesh, "CG", 2, dim=2)
    y, u, v = fd.Function(fd.FunctionSpace(mesh, "CG", 1)), fd.Function(V), fd.TestFunction(V)
    k = 80
    absorbed = k * (u[1] * v[0] - u[0] * v[1]) * ds
    F = (inner(grad(u), grad(v)) - k**2 * exp(2 * y) * inner(u, v)) * dx(degree=6) + absorbed - k * v[0] * ds(1)
    model = rp.Model(F, y, u)
    truth = 0.15 * matern_field(model.parameter_space.points, 1.5, 0.5, number)
    sensors = np.array([[0.5], [1.0]])
    exact = fd.PointEvaluator(mesh, sensors).evaluate(model.state_space.function(model.solve(truth)))
    data = rp.Observations(sensors, exact + 0.02 * np.random.default_rng(number).standard_normal((2, 2)), 0.02)
    posterior = rp.invert(model, None, data, prior=rp.GaussianPrior(rp.Matern(1.5, 0.15**2, 0.5)), samples=100)
    values = posterior.parameter.values
    coverage = float(np.mean(abs(values.mean - truth) <= 2 * values.std))
    return coverage, bool(posterior.diagnostics.warnings), posterior.estimate.search.starts


parts = args.parts or PARTS
table = []
for trouble in (part for part in parts if part != "waves"):
    cases = [(trouble, pde, number) for pde in PDES for number in range(args.truths)]
    results = np.array(executor.map(lambda case: beside_the_informed(*case), cases, trouble))
    error, best, coverage = results[:, :3].T
    named, wild, falsely, values = results[:, 3:].sum(axis=0).astype(int)
    ratios = f"{error.mean() / best.mean():.2f} ({(error / best).min():.2f} to {(error / best).max():.2f})"
    counts = [f"{named} of {wild}" if wild else "", f"{falsely} of {values}"]
    table.append([trouble, len(cases), f"{error.mean():.3f}", ratios, f"{coverage.mean():.1%}", *counts])
if table:
    header = ["trouble", "cases", "error", "over the informed run's", "coverage", "wild, named", "clean, but named"]
    print_once(markdown_table(header, table))
if "waves" in parts:
    coverage, warned, starts = np.array(executor.map(wave, range(10 * args.truths), "waves")).T
    unwarned = coverage[warned == 0].min(initial=1.0)
    print_once(
        f"waves: coverage {coverage.mean():.1%} over {len(coverage)} truths, at least {coverage.min():.0%}, and "
        f"{unwarned:.0%} where there was no warning; {warned.sum():.0f} warned; {starts.min():.0f} to "
        f"{starts.max():.0f} starts"
    )
