"""A residual that only pyadjoint can differentiate, inverted in the middle of an existing adjoint workflow.

The residual is a Python function: it interpolates the conductivity into another space and then assembles.
The user's own tape is recording all the while, and is neither added to nor cleared.
"""

import firedrake as fd
import numpy as np
from common import arguments, compare, draw, measure
from firedrake import dx, exp, grad, inner
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, get_working_tape, stop_annotating

import rpickle_fd as rp

args = arguments(__doc__, size=30, samples=50)

ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
mesh = fd.UnitIntervalMesh(args.size, comm=ensemble.comm)
V, cells = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)
y, u, v = fd.Function(V, name="truth"), fd.Function(V), fd.TestFunction(V)
bcs = [fd.DirichletBC(V, 0.0, 1)]


def residual(y: fd.Function, u: fd.Function) -> fd.Form:
    conductivity = fd.Function(cells).interpolate(exp(y))
    return conductivity * inner(grad(u), grad(v)) * dx - v * dx - v * fd.ds(2)


def forward(y: fd.Function, u: fd.Function) -> None:
    fd.solve(residual(y, u) == 0, u, bcs)


draw(y, std=0.7, length=0.2)

# The existing workflow: a taped solve and a functional of it.
continue_annotation()
control = Control(y)
forward(y, u)
compliance = ReducedFunctional(fd.assemble(u * dx), control)
blocks = len(get_working_tape().get_blocks())

with stop_annotating():
    rng = np.random.default_rng(0)
    y_data = measure(y, np.array([[0.05], [0.35], [0.7], [0.95]]), 0.02, rng)
    u_data = measure(u, np.linspace(0.06, 0.98, 12)[:, None], 0.001, rng)

# The inversion. Without forward=, the package would solve residual == 0 by Newton's method through the tape.
model = rp.Model(residual, parameter=y, state=u, bcs=bcs, forward=forward)
posterior = rp.invert(model, y_data, u_data, samples=args.samples, seed=args.seed, ensemble=ensemble, out=args.out)
assert len(get_working_tape().get_blocks()) == blocks

# The workflow goes on, now at the posterior mean.
with stop_annotating():
    compare(posterior, y, y_data, args.out)
    fd.PETSc.Sys.Print(f"compliance: {compliance(posterior.parameter.mean):.4f} (true: {compliance(y):.4f})")
