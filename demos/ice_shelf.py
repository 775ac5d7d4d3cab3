"""The fluidity of a floating ice shelf from a raster of its velocity, in MPa, metres and years.

The shallow shelf equations under Glen's law are the minimum of an action, so the form is its derivative.
"""

import firedrake as fd
import numpy as np
from common import arguments, draw, report
from firedrake import div, dx, exp, grad, inner, sqrt, sym, tr

import rpickle_fd as rp

args = arguments(__doc__, size=24, samples=100)
side, fluidity = 20e3, 4.6
weight = 917e-6 * 9.81 * (1 - 917 / 1024)  # Of floating ice, in MPa per metre.

ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
mesh = fd.SquareMesh(args.size, args.size, side, comm=ensemble.comm)
Q, V, x = fd.FunctionSpace(mesh, "CG", 1), fd.VectorFunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
thickness = 500 - 100 * x[0] / side
# The velocity of uniform ice, which holds at the inflow and the side walls and is the solver's first guess.
uniform = fd.as_vector([100 + fluidity * (weight / 4) ** 3 * side * (500**4 - thickness**4) / 400, 0])
y, u = fd.Function(Q, name="log_fluidity"), fd.Function(V).interpolate(uniform)
strain_rate = sym(grad(u))
effective = sqrt((inner(strain_rate, strain_rate) + tr(strain_rate) ** 2 + 1e-10) / 2)
action = 1.5 * thickness * (fluidity * exp(y)) ** (-1 / 3) * effective ** (4 / 3) - weight * thickness**2 / 2 * div(u)
F, bcs = fd.derivative(action * dx(degree=3), u), fd.DirichletBC(V, uniform, (1, 3, 4))
model = rp.Model(F, parameter=y, state=u, bcs=bcs)

# A synthetic raster with errors of 2 m a year, and a gap where there was cloud.
draw(y, std=0.5, length=5e3)
fd.solve(F == 0, u, bcs, solver_parameters={"snes_linesearch_type": "bt"})
axis = np.linspace(0.01, 0.99, 2 * args.size) * side
east, north = np.meshgrid(axis, axis)
velocity = fd.PointEvaluator(mesh, np.column_stack([east.ravel(), north.ravel()])).evaluate(u).reshape(*east.shape, 2)
velocity += 2.0 * np.random.default_rng(0).standard_normal(velocity.shape)
velocity[np.hypot(east - 13e3, north - 12e3) < 3.5e3] = np.nan
raster = rp.Observations.from_raster(axis, axis, velocity, noise=2.0)

# Nobody has measured the fluidity, so we say roughly what it is. The raster tells its length and smoothness.
posterior = rp.invert(
    model, None, raster, mean=0.0, variance=0.25, samples=args.samples, seed=args.seed, ensemble=ensemble, out=args.out
)
report(posterior, [y], args.out)
