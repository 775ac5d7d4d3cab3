"""The viscosity of a convecting fluid from its speeds, starting from a solver that the user already has.

The walls are closed, so the pressure has a nullspace. The model takes it, and the conditions, from the solver.
"""

import firedrake as fd
import numpy as np
from common import arguments, draw, measure, report
from firedrake import div, dot, dx, exp, grad, inner, sqrt, sym

import rpickle_fd as rp

args = arguments(__doc__, size=12, samples=100)

# The existing code: Stokes flow that rises on the warm left and sinks on the cold right.
ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
mesh = fd.UnitSquareMesh(args.size, args.size, comm=ensemble.comm)
Q = fd.FunctionSpace(mesh, "CG", 1)
Z = fd.VectorFunctionSpace(mesh, "CG", 2) * Q
y, w = fd.Function(Q, name="log_viscosity"), fd.Function(Z)
(u, p), (v, q) = fd.TrialFunctions(Z), fd.TestFunctions(Z)
a = (2 * exp(y) * inner(sym(grad(u)), grad(v)) - p * div(v) - div(u) * q) * dx(degree=4)
L = 100 * fd.cos(fd.pi * fd.SpatialCoordinate(mesh)[0]) * v[1] * dx(degree=4)
nullspace = fd.MixedVectorSpaceBasis(Z, [Z.sub(0), fd.VectorSpaceBasis(constant=True, comm=mesh.comm)])
problem = fd.LinearVariationalProblem(a, L, w, fd.DirichletBC(Z.sub(0), (0, 0), "on_boundary"))
solver = fd.LinearVariationalSolver(problem, nullspace=nullspace)

# Synthetic data: speeds, which are an expression of the state, and the viscous dissipation, which is an integral.
draw(y, std=0.7, length=0.3)
solver.solve()
velocity, rng = fd.split(w)[0], np.random.default_rng(0)
points = rng.uniform(0.05, 0.95, (80, 2))
exact = np.linalg.norm(fd.PointEvaluator(mesh, points).evaluate(w.sub(0)), axis=1)
speeds = rp.Observations(
    points, exact + 0.005 * rng.standard_normal(80), 0.005, expression=sqrt(dot(velocity, velocity))
)
dissipation = 2 * exp(y) * inner(sym(grad(velocity)), grad(velocity)) * dx(degree=4)
heat = rp.Integral(dissipation, fd.assemble(dissipation) + 0.1 * rng.standard_normal(), 0.1, name="dissipation")

model, y_data = rp.Model.from_solver(solver, parameter=y), measure(y, rng.random((8, 2)), 0.05, rng)
posterior = rp.invert(
    model, y_data, [speeds, heat], samples=args.samples, seed=args.seed, ensemble=ensemble, out=args.out
)
report(posterior, [y], args.out, points)
