"""Coverage with a field, a source's strength and a Dirichlet value unknown together, over truths from the prior.

.venv/bin/mpiexec -n 2 .venv/bin/python benchmarks/joint.py
"""

import argparse

import firedrake as fd
import numpy as np
from common import markdown_table, measured
from firedrake import dx, exp, grad, inner
from waves import matern_field

import rpickle_fd as rp
from rpickle_fd.runtime.mpi.executor import Executor
from rpickle_fd.tools import parse_arguments, print_once

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--truths", type=int, default=100)
parser.add_argument("--samples", type=int, default=60)
parser.add_argument("--method", choices=("corrected", "rpickle"), default="corrected")
args = parse_arguments(parser)

mesh = fd.UnitSquareMesh(12, 12, comm=fd.COMM_SELF)
V, R = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
y, source, stage = fd.Function(V, name="field"), fd.Function(R, name="source"), fd.Function(R, name="stage")
u, v = fd.Function(V), fd.TestFunction(V)
F = (exp(y) * inner(grad(u), grad(v)) - source * v) * dx(degree=2)
model = rp.Model(F, [y, source, stage], u, [fd.DirichletBC(V, stage, 1), fd.DirichletBC(V, 0.0, 2)])
prior = {y: rp.GaussianPrior(rp.Matern(1.5, 0.5, 0.3)), source: rp.Normal(2.0, 1.0), stage: rp.Normal(1.0, 0.5)}


def covered(seed: int) -> list[float]:
    rng, space = np.random.default_rng(10_000 + seed), model.state_space
    truths = [0.5**0.5 * matern_field(space.points, 1.5, 0.3, seed), rng.normal(2, 1, 1), rng.normal(1, 0.5, 1)]
    y_data = measured(space, truths[0], 6, 0.05, 20_000 + seed)
    u_data = measured(space, model.solve(np.concatenate(truths)), 30, 0.005, 30_000 + seed)
    posterior = rp.invert(model, {y: y_data}, u_data, prior=prior, samples=args.samples, seed=seed, method=args.method)
    pairs = zip(posterior.parameter, truths, strict=True)
    return [*(np.mean(abs(f.values.mean - truth) <= 2 * f.values.std) for f, truth in pairs), len(posterior.failed)]


results = np.array(Executor(fd.COMM_WORLD).map(covered, range(args.truths), "truths"))
row = [args.truths, *(f"{share:.1%}" for share in results[:, :3].mean(axis=0)), int(results[:, 3].sum())]
print_once(markdown_table(["truths", "field", "source", "Dirichlet value", "failed samples"], [row]))
