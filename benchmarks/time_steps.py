"""Nonlinear diffusion in time on a 32 × 32 mesh: 300 measurements, automatic settings, the MAP and 20 samples.

.venv/bin/mpiexec -n 2 .venv/bin/python benchmarks/time_steps.py --steps 10 100
"""

import argparse
import time

import firedrake as fd
import numpy as np
from common import markdown_table, measured, peak_megabytes, record, scored
from firedrake import dx, exp, grad, inner
from waves import matern_field

import rpickle_fd as rp
from rpickle_fd.tools import parse_arguments, print_once

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--steps", type=int, nargs="+", default=[10, 100], help="rising, each a multiple of 10")
parser.add_argument("--samples", type=int, default=20)
parser.add_argument("--starts", type=int, help="of the search for other minima")
parser.add_argument("--method", choices=("corrected", "rpickle"), default="corrected")
args = parse_arguments(parser)
options = {"method": args.method} | ({} if args.starts is None else {"starts": args.starts})

ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
mesh = fd.UnitSquareMesh(32, 32, comm=ensemble.comm)
V = fd.FunctionSpace(mesh, "CG", 1)
y, u, old, v, dt = fd.Function(V), fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.Constant(1.0)
F = ((u - old) / dt * v + exp(y) * (1 + u**2) * inner(grad(u), grad(v))) * dx(degree=2)
bcs, rows = [fd.DirichletBC(V, 1.0, 1), fd.DirichletBC(V, 0.0, 2)], []
for steps in args.steps:
    model = rp.Evolution(F, y, u, old, np.linspace(0, 0.2, steps + 1), step=dt, bcs=bcs)
    truth = 0.7 * matern_field(model.parameter_space.points, 1.5, 0.25, 0)
    states = model.solve(truth)[steps // 10 :: steps // 10]
    rng = np.random.default_rng(0)
    points = rng.uniform(0.05, 0.95, (30, 2))
    sensors = fd.PointEvaluator(mesh, points)
    values = np.ravel([sensors.evaluate(model.state_space.function(state)) for state in states])
    when = np.repeat(model.times[steps // 10 :: steps // 10], 30)
    series = rp.Observations(np.tile(points, (10, 1)), values + 0.002 * rng.standard_normal(300), 0.002, times=when)
    y_data = measured(model.parameter_space, truth, 10, 0.05, 1)
    started = time.perf_counter()
    posterior = rp.invert(model, y_data, series, samples=args.samples, ensemble=ensemble, **options)
    whole = time.perf_counter() - started
    print_once(posterior)
    record({"seconds": whole})
    seconds = [f"{value:.1f}" for value in (whole, *posterior.seconds.values())]
    result = posterior.parameter.values
    rows.append([steps, *seconds, peak_megabytes(), len(posterior.failed), *scored(truth, result.mean, result.std)])
print_once(
    markdown_table(["steps", "seconds", "choices", "MAP", "samples", "peak MB", "failed", "error", "coverage"], rows)
)
