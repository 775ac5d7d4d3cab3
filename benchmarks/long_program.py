"""The memory of a long program: 1000 steps of heat conduction on 10,000 nodes, 200 measurements, the MAP and 4 samples.

.venv/bin/python benchmarks/long_program.py
"""

import argparse
import time
from collections.abc import Iterator

import firedrake as fd
import numpy as np
from common import markdown_table, peak_megabytes, scored
from firedrake import dx, exp, grad, inner
from waves import matern_field

import rpickle_fd as rp
from rpickle_fd.tools import parse_arguments, print_once

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--steps", type=int, default=1000, help="a multiple of 10")
parser.add_argument("--cells", type=int, default=99, help="on a side")
parser.add_argument("--samples", type=int, default=4)
parser.add_argument("--method", choices=("corrected", "rpickle"), default="rpickle")
args = parse_arguments(parser)

mesh = fd.UnitSquareMesh(args.cells, args.cells)
V = fd.FunctionSpace(mesh, "CG", 1)
y, u, old, v = fd.Function(V), fd.Function(V), fd.Function(V), fd.TestFunction(V)
dt = fd.Constant(0.2 / args.steps)
F = ((u - old) / dt * v + exp(y) * inner(grad(u), grad(v))) * dx(degree=2)
problem = fd.NonlinearVariationalProblem(F, u, [fd.DirichletBC(V, 1.0, 1), fd.DirichletBC(V, 0.0, 2)])
solver = fd.NonlinearVariationalSolver(problem)
times = np.linspace(0, 0.2, args.steps + 1)[1:]


def run(y: fd.Function) -> Iterator[fd.Function]:
    u.assign(0)
    for _ in times:
        old.assign(u)
        solver.solve()
        yield u


started = time.perf_counter()
model = rp.Simulation(run, y, times)
truth = 0.5 * matern_field(model.parameter_space.points, 1.5, 0.3, 0)
every = args.steps // 10
states = model.solve(truth)[every - 1 :: every].copy()
rng = np.random.default_rng(0)
points = rng.uniform(0.05, 0.95, (20, 2))
sensors = fd.PointEvaluator(mesh, points)
values = np.ravel([sensors.evaluate(model.state_space.function(state)) for state in states])
when = np.repeat(times[every - 1 :: every], 20)
series = rp.Observations(np.tile(points, (10, 1)), values + 0.01 * rng.standard_normal(200), 0.01, times=when)
prior = rp.GaussianPrior(rp.Matern(1.5, 0.25, 0.3))
posterior = rp.invert(model, None, series, prior=prior, samples=args.samples, method=args.method)
seconds = [f"{value:.0f}" for value in (time.perf_counter() - started, *posterior.seconds.values())]
result = posterior.parameter.values
error = scored(truth, result.mean, result.std)[0]
row = [*seconds, peak_megabytes(), len(posterior.state.kept_times), len(posterior.failed), error]
print_once(markdown_table(["seconds", "choices", "MAP", "samples", "peak MB", "times kept", "failed", "error"], [row]))
