"""Transient diffusion, ∂u/∂t = ∇·(exp(y) ∇u), as a time loop that is inverted as it stands.

The loop is a function of the unknown that yields the state at each time. It may call any solver or library.
"""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
from common import arguments, compare, draw, measure
from firedrake import dx, exp, grad, inner

import rpickle_fd as rp

args = arguments(__doc__, size=12)
dt = 0.04
times = dt * np.arange(1, 4)

ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
mesh = fd.UnitSquareMesh(args.size, args.size, comm=ensemble.comm)
V = fd.FunctionSpace(mesh, "CG", 1)
y, u, old, v = fd.Function(V, name="truth"), fd.Function(V), fd.Function(V), fd.TestFunction(V)
F = ((u - old) / dt * v + exp(y) * inner(grad(u), grad(v))) * dx(degree=2)
solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 1.0, (1, 2))))


def run(y: fd.Function) -> Iterator[fd.Function]:
    u.assign(0)
    for _ in times:
        old.assign(u)
        solver.solve()
        yield u


# Synthetic data: the same sensors are read at the first and the last time.
draw(y, std=0.6, length=0.3)
rng = np.random.default_rng(0)
y_data = measure(y, rng.random((8, 2)), 0.02, rng)
sensors = rng.random((30, 2))
u_data = []
for time, state in zip(times, run(y), strict=True):
    if time in (times[0], times[-1]):
        u_data.append(measure(state, sensors, 0.001, rng, times=np.full(len(sensors), time)))

model = rp.Simulation(run, parameter=y, times=times)
posterior = rp.invert(model, y_data, u_data, samples=args.samples, seed=args.seed, ensemble=ensemble, out=args.out)
compare(posterior, y, y_data, args.out)
