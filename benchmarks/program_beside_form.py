"""A Simulation beside the Model or the Evolution of the same form: their times, and the gap between their samples.

.venv/bin/python benchmarks/program_beside_form.py
"""

import argparse
import time
from collections.abc import Callable, Iterator
from typing import Any

import firedrake as fd
import numpy as np
from common import markdown_table, measured
from firedrake import dx, exp, grad, inner
from waves import matern_field

import rpickle_fd as rp
from rpickle_fd.tools import parse_arguments, print_once

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--cells", type=int, default=32, help="on a side")
parser.add_argument("--samples", type=int, default=50)
parser.add_argument("--repeats", type=int, default=3)
args = parse_arguments(parser)

mesh = fd.UnitSquareMesh(args.cells, args.cells)
V = fd.FunctionSpace(mesh, "CG", 1)
y, u, old, v = fd.Function(V), fd.Function(V), fd.Function(V), fd.TestFunction(V)
bcs = [fd.DirichletBC(V, 1.0, 1), fd.DirichletBC(V, 0.0, 2)]
times = np.linspace(0, 0.2, 21)
steady = exp(y) * (1 + u**2) * inner(grad(u), grad(v)) * dx(degree=2)
step = (u - old) / 0.01 * v * dx + steady
stepper = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(step, u, bcs))


def solved(y: fd.Function) -> fd.Function:
    u.assign(0)
    fd.solve(steady == 0, u, bcs)
    return u


def stepped(y: fd.Function) -> Iterator[fd.Function]:
    yield u.assign(0)
    for _ in times[1:]:
        old.assign(u)
        stepper.solve()
        yield u


def inverted(make: Callable[[], Any], data: Any, samples: int) -> tuple[float, np.ndarray]:
    """The seconds, those of making the model included, and the sampled parameters."""
    u.assign(0)
    old.assign(0)
    started = time.perf_counter()
    prior = rp.GaussianPrior(rp.Matern(1.5, 0.5, 0.25))
    posterior = rp.invert(make(), None, data, prior=prior, samples=samples, method="rpickle")
    seconds = time.perf_counter() - started
    return seconds, np.array([posterior.arrays(index)[0] for index in range(len(posterior))])


def compared(name: str, form: Callable[[], Any], program: Callable[[], Any], data: Any) -> list[str]:
    for make in (form, program):
        inverted(make, data, 2)  # Compiles the kernels.
    runs = [[inverted(make, data, args.samples) for make in (form, program)] for _ in range(args.repeats)]
    of_form, of_program = np.median([[seconds for seconds, _ in pair] for pair in runs], axis=0)
    (_, theirs), (_, ours) = runs[-1]
    gap = np.abs(ours - theirs).max() / theirs.std(axis=0).mean()
    return [name, f"{of_form:.1f}", f"{of_program:.1f}", f"{of_program / of_form:.2f}", f"{gap:.0e}"]


model = rp.Model(steady, y, u, bcs)
space = model.parameter_space
truth = 0.7 * matern_field(space.points, 1.5, 0.25, 0)
heads = measured(model.state_space, model.solve(truth), 100, 0.002, 0)
states = rp.Evolution(step, y, u, old, times, bcs=bcs).solve(truth)
series = []
for level in range(2, len(times), 2):
    values = measured(model.state_space, states[level], 20, 0.002, level)
    series.append(rp.Observations(values.points, values.values, 0.002, times=np.full(20, times[level])))

rows = [
    compared("steady", lambda: rp.Model(steady, y, u, bcs), lambda: rp.Simulation(solved, y), heads),
    compared(
        "20 steps",
        lambda: rp.Evolution(step, y, u, old, times, bcs=bcs),
        lambda: rp.Simulation(stepped, y, times),
        series,
    ),
]
print_once(markdown_table(["problem", "seconds: form", "program", "ratio", "largest gap, in deviations"], rows))
