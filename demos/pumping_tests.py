"""Transmissivity and storage together, from the drawdowns of two pumping tests: S ∂s/∂t = ∇·(T ∇s) + pumping.

Each test is an Evolution with its own well and its own time series. They share the two unknown fields.
"""

import firedrake as fd
import numpy as np
from common import arguments, draw, measure, report
from firedrake import dx, exp, grad, inner

import rpickle_fd as rp
from rpickle_fd import plots

args = arguments(__doc__, size=20, samples=60)

ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
mesh = fd.SquareMesh(args.size, args.size, 1000.0, comm=ensemble.comm)
V, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
log_T, log_S = fd.Function(V, name="log_transmissivity"), fd.Function(V, name="log_storage")
draw(log_T, std=0.8, length=300.0, mean=np.log(200), seed=1)
draw(log_S, std=0.5, length=400.0, mean=np.log(2e-3), seed=2)

times = np.r_[0, np.geomspace(0.02, 4, 14)]  # Days. The steps lengthen as the drawdown slows.
rng = np.random.default_rng(0)
sensors, tests, series = rng.uniform(100, 900, (12, 2)), [], []
for well in ((300, 350), (700, 650)):
    s, s_old, v, dt = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.Constant(1.0)
    pumping = 1000 * exp(-((x[0] - well[0]) ** 2 + (x[1] - well[1]) ** 2) / 5000) / (5000 * np.pi)
    F = (exp(log_S) * (s - s_old) / dt * v + exp(log_T) * inner(grad(s), grad(v)) - pumping * v) * dx(degree=3)
    bcs = fd.DirichletBC(V, 0.0, (1, 2))
    tests.append(rp.Evolution(F, parameter=[log_T, log_S], state=s, previous=s_old, times=times, step=dt, bcs=bcs))

    # Synthetic drawdowns, with errors of 5 mm, from an ordinary time loop.
    solver, drawdowns = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(F, s, bcs)), []
    for length in np.diff(times):
        dt.assign(length)
        solver.solve()
        s_old.assign(s)
        drawdowns.append(measure(s, sensors, 0.005, rng).values)
    s_old.assign(0)
    where, when = np.tile(sensors, (len(times) - 1, 1)), np.repeat(times[1:], len(sensors))
    series.append(rp.Observations(where, np.ravel(drawdowns), 0.005, times=when))

posterior = rp.invert(
    tests,
    parameter_data={log_T: measure(log_T, sensors[:6], 0.1, rng)},
    state_data=series,
    prior={log_S: rp.Normal(np.log(2e-3), 0.5)},
    samples=args.samples,
    seed=args.seed,
    ensemble=ensemble,
    out=args.out,
)
report(posterior, [log_T, log_S], args.out, sensors)
if args.out:  # The first test at two places without a sensor, and what longer pumping would do.
    figure = plots.series(posterior.state[0], [[300, 350], [500, 900]], np.r_[times, 6, 8])
    plots.save(figure, args.out / "drawdown.png")
