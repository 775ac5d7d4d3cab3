"""Transient diffusion, ∂u/∂t = ∇·(exp(y) ∇u), with three implicit time levels held in one mixed state.

The residual is the sum of the time steps' forms. Each level is a component of the state with its own data.
"""

import firedrake as fd
import numpy as np
from common import arguments, compare, draw, measure
from firedrake import dx, exp, grad, inner

import rpickle_fd as rp

args = arguments(__doc__, size=12)
levels, dt = 3, fd.Constant(0.04)

ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
mesh = fd.UnitSquareMesh(args.size, args.size, comm=ensemble.comm)
V = fd.FunctionSpace(mesh, "CG", 1)
W = fd.MixedFunctionSpace([V] * levels)
y, u = fd.Function(V, name="truth"), fd.Function(W)
history = [fd.Constant(0.0), *fd.split(u)]
F = sum(
    ((new - old) / dt * v + exp(y) * inner(grad(new), grad(v))) * dx(degree=2)
    for old, new, v in zip(history, history[1:], fd.TestFunctions(W), strict=False)
)
bcs = [fd.DirichletBC(W.sub(level), 1.0, (1, 2)) for level in range(levels)]

# Synthetic data: the same sensors are read at the first and the last level.
draw(y, std=0.6, length=0.3)
fd.solve(F == 0, u, bcs)
rng = np.random.default_rng(0)
y_data = measure(y, rng.random((8, 2)), 0.02, rng)
sensors = rng.random((30, 2))
u_data = [measure(u.subfunctions[level], sensors, 0.001, rng, component=level) for level in (0, levels - 1)]

model = rp.Model(F, parameter=y, state=u, bcs=bcs)
posterior = rp.invert(model, y_data, u_data, samples=args.samples, seed=args.seed, ensemble=ensemble, out=args.out)
compare(posterior, y, y_data, args.out)
