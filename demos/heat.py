"""Nonlinear heat conduction on P2 triangles: −∇·(exp(y) (1 + u²) ∇u) = 4, with the log conductivity y unknown.

The mesh is on COMM_WORLD, as in any Firedrake script, and the demo runs unchanged under mpiexec.
"""

import firedrake as fd
import numpy as np
from common import arguments, compare, draw, measure
from firedrake import dx, exp, grad, inner

import rpickle_fd as rp

args = arguments(__doc__, size=12)

# An ordinary forward problem.
mesh = fd.UnitSquareMesh(args.size, args.size)
Y, V = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "CG", 2)
y, u, v = fd.Function(Y, name="truth"), fd.Function(V), fd.TestFunction(V)
F = exp(y) * (1 + u**2) * inner(grad(u), grad(v)) * dx(degree=4) - 4 * v * dx
bcs = [fd.DirichletBC(V, 0.0, 1), fd.DirichletBC(V, 1.5, 2)]

# Synthetic data: few values of the conductivity, and more temperatures.
draw(y, std=0.6, length=0.3)
fd.solve(F == 0, u, bcs)
rng = np.random.default_rng(0)
y_data = measure(y, rng.random((8, 2)), 0.02, rng)
u_data = measure(u, rng.random((60, 2)), 0.002, rng)

# The inversion.
model = rp.Model(F, parameter=y, state=u, bcs=bcs)
posterior = rp.invert(model, y_data, u_data, samples=args.samples, seed=args.seed, out=args.out)
compare(posterior, y, y_data, args.out)

# Any function of the two fields has a posterior too: here, the heat that leaves through the cold side.
n = fd.FacetNormal(mesh)
loss = posterior.evaluate(lambda y, u: -exp(y) * (1 + u**2) * inner(grad(u), n) * fd.ds(1, degree=4), resolve=True)
true_loss = fd.assemble(-exp(y) * (1 + u**2) * inner(grad(u), n) * fd.ds(1, degree=4))
fd.PETSc.Sys.Print(f"heat loss: {loss.mean():.3f} ± {loss.std():.3f} (true: {true_loss:.3f})")
