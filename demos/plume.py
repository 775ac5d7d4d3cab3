"""Where a contaminant started, from a few sensors downstream: ∂c/∂t + b·∇c = κ Δc.

The unknown is the initial state itself. The problem is linear, so one factorization serves every step of every sample.
"""

import firedrake as fd
import numpy as np
from common import arguments, draw, measure, report
from firedrake import dot, dx, grad, inner

import rpickle_fd as rp
from rpickle_fd import plots

args = arguments(__doc__, size=32)

ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
mesh = fd.UnitSquareMesh(args.size, args.size, comm=ensemble.comm)
V, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
c, c_old, v = fd.Function(V), fd.Function(V, name="initial_plume"), fd.TestFunction(V)
flow, times = fd.as_vector([0.6, 0.25 * fd.sin(2 * fd.pi * x[0])]), np.linspace(0, 1, 41)
middle = (c + c_old) / 2  # Crank-Nicolson
rate = (c - c_old) / (times[1] - times[0]) + dot(flow, grad(middle))
F = (rate * v + 0.005 * inner(grad(middle), grad(v))) * dx(degree=3)
bcs = fd.DirichletBC(V, 0.0, 1)


# A spill is expected in the western half. Any function of two sets of points can say so.
def envelope(points: np.ndarray) -> np.ndarray:
    return np.exp(-(((points[:, 0] - 0.3) / 0.2) ** 2) - ((points[:, 1] - 0.5) / 0.35) ** 2)


def kernel(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return envelope(a)[:, None] * rp.Matern(1.5, 0.4**2, 0.15)(a, b) * envelope(b)


# A synthetic spill of that kind, and what eight sensors see of it.
expected = fd.Function(V)
expected.dat.data[:] = envelope(mesh.coordinates.dat.data_ro)
spill = fd.Function(V).interpolate(expected * draw(fd.Function(V), std=0.4, length=0.15, mean=1.0, seed=4, nu=1.5))
sensors, rng = np.array([(a, b) for a in (0.5, 0.8) for b in (0.25, 0.45, 0.65, 0.85)]), np.random.default_rng(0)
solver, series = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(F, c, bcs)), []
c_old.assign(spill)
for _ in times[1:]:
    solver.solve()
    c_old.assign(c)
    series.append(measure(c, sensors, 0.005, rng).values)
c_old.assign(spill)
data = rp.Observations(np.tile(sensors, (len(series), 1)), np.ravel(series), 0.005, times=np.repeat(times[1:], 8))

model = rp.Evolution(F, parameter=c_old, state=c, previous=c_old, times=times, bcs=bcs)
prior = rp.GaussianPrior(kernel, mean=expected)
posterior = rp.invert(
    model, None, data, prior=prior, samples=args.samples, seed=args.seed, ensemble=ensemble, out=args.out
)
report(posterior, [c_old], args.out, sensors)
mass, left = (posterior.evaluate(lambda y, c: c * dx, time=time) for time in (0.0, 1.25))
fd.PETSc.Sys.Print(f"mass spilled: {mass.mean():.4f} ± {mass.std():.4f} (true: {fd.assemble(spill * dx):.4f})")
fd.PETSc.Sys.Print(f"forecast of the mass still here at time 1.25: {left.mean():.4f} ± {left.std():.4f}")
if args.out:
    plots.save(plots.series(posterior.state, [[0.95, 0.35], [0.95, 0.55]]), args.out / "outlet.png")
