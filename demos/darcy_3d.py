"""Darcy flow through a layered block, on tetrahedra: −∇·(exp(y) ∇u) = 0 with an inflow on one face.

We know that the rock is layered, so we give the correlation lengths, one for each axis, and leave the rest open.
"""

import firedrake as fd
import numpy as np
from common import arguments, compare, draw, measure
from firedrake import dx, exp, grad, inner

import rpickle_fd as rp

args = arguments(__doc__, size=7)

ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
mesh = fd.UnitCubeMesh(args.size, args.size, args.size, comm=ensemble.comm)
V = fd.FunctionSpace(mesh, "CG", 1)
y, u, v = fd.Function(V, name="truth"), fd.Function(V), fd.TestFunction(V)
F = exp(y) * inner(grad(u), grad(v)) * dx(degree=2) - v * fd.ds(6)
bcs = [fd.DirichletBC(V, 0.0, 5)]

# Synthetic data from boreholes.
draw(y, std=0.7, length=(0.8, 0.8, 0.3))
fd.solve(F == 0, u, bcs)
rng = np.random.default_rng(0)
y_data = measure(y, rng.random((10, 3)), 0.02, rng)
u_data = measure(u, rng.random((80, 3)), 0.002, rng)

model = rp.Model(F, parameter=y, state=u, bcs=bcs)
posterior = rp.invert(
    model,
    y_data,
    u_data,
    length=(0.8, 0.8, 0.3),
    samples=args.samples,
    seed=args.seed,
    ensemble=ensemble,
    out=args.out,
)
compare(posterior, y, y_data, args.out)
