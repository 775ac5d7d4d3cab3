"""Linear elasticity with unknown stiffness: a clamped plate is pulled, and its displacement is measured.

The parameter, the log of Young's modulus, is in DG0 and the state is a vector in Q1, on quadrilaterals.
"""

import firedrake as fd
import numpy as np
from common import arguments, compare, draw, measure
from firedrake import dx, exp, grad, inner, sym, tr

import rpickle_fd as rp

args = arguments(__doc__, size=16)

# Each member of the ensemble holds the whole mesh, and the members share out the samples.
ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
mesh = fd.UnitSquareMesh(args.size, args.size, quadrilateral=True, comm=ensemble.comm)
Y, V = fd.FunctionSpace(mesh, "DG", 0), fd.VectorFunctionSpace(mesh, "CG", 1)
y, u, v = fd.Function(Y, name="truth"), fd.Function(V), fd.TestFunction(V)
poisson = 0.3
strain = sym(grad(u))
stress = exp(y) / (1 + poisson) * (strain + poisson / (1 - poisson) * tr(strain) * fd.Identity(2))
F = inner(stress, grad(v)) * dx - inner(fd.Constant((0.01, 0.0)), v) * fd.ds(2)
bcs = [fd.DirichletBC(V, (0.0, 0.0), 1)]

# Synthetic data: each point measures both components of the displacement.
draw(y, std=0.6, length=0.3)
fd.solve(F == 0, u, bcs)
rng = np.random.default_rng(0)
y_data = measure(y, rng.random((8, 2)), 0.02, rng)
u_data = measure(u, rng.random((40, 2)), 2e-5, rng)

model = rp.Model(F, parameter=y, state=u, bcs=bcs)
posterior = rp.invert(model, y_data, u_data, samples=args.samples, seed=args.seed, ensemble=ensemble, out=args.out)
compare(posterior, y, y_data, args.out)
