"""The benchmark of Aristoff and Bangerth (arXiv:2102.07263) against a reference posterior.

.venv/bin/mpiexec -n 2 .venv/bin/python benchmarks/membrane.py --data DIR

DIR has measurements.csv, with the columns x, y and u, and reference.csv, with x, y, mean and sd for each block.
"""

import argparse
import time
from pathlib import Path

import firedrake as fd
import numpy as np
from common import markdown_table
from firedrake import dx, exp, grad, inner

import rpickle_fd as rp
from rpickle_fd.tools import parse_arguments, print_once

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--data", type=Path, required=True)
parser.add_argument("--methods", nargs="+", default=["corrected", "rpickle", "laplace", "nuts"])
parser.add_argument("--samples", type=int, default=400)
parser.add_argument("--draws", type=int, default=2000, help="of NUTS, over all chains")
parser.add_argument("--out", type=Path, help="a folder in which NUTS resumes and extends its chains")
args = parse_arguments(parser)

ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
mesh = fd.UnitSquareMesh(32, 32, quadrilateral=True, comm=ensemble.comm)
V = fd.FunctionSpace(mesh, "CG", 1)
y, u, v = fd.Function(fd.FunctionSpace(mesh, "DG", 0)), fd.Function(V), fd.TestFunction(V)
model = rp.Model((exp(y) * inner(grad(u), grad(v)) - 10 * v) * dx(degree=2), y, u, fd.DirichletBC(V, 0, "on_boundary"))


def same_block(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Independent values with a variance of 4 on 8 × 8 blocks."""
    return 4.0 * (np.floor(8 * a)[:, None] == np.floor(8 * b)).all(axis=2)


measured, reference = (
    np.loadtxt(args.data / f"{n}.csv", delimiter=",", skiprows=1) for n in ("measurements", "reference")
)
inputs = {
    "state_data": rp.Observations(measured[:, :2], measured[:, 2], noise=0.05),
    "prior": rp.GaussianPrior(same_block, mean=4.0),
    "ensemble": ensemble,
}
rows = []
for method in args.methods:
    started, options = time.perf_counter(), {"samples": args.draws, "out": args.out} if method == "nuts" else {}
    posterior = rp.invert(model, method=method, **inputs, **{"samples": args.samples, **options})
    values = posterior.parameter.at(reference[:, :2] + 1e-3)
    gaps, errors = np.abs(values.mean - reference[:, 2]) / reference[:, 3], np.abs(values.std / reference[:, 3] - 1)
    figures = [f"{np.median(gaps):.3f}", f"{gaps.max():.2f}", f"{np.median(errors):.1%}", f"{errors.max():.0%}"]
    rows.append([method, len(posterior), len(posterior.failed), *figures, f"{time.perf_counter() - started:.0f}"])
    print_once(f"{method}: {posterior.info}\n{posterior}\n")
heads = ["gap of means, in sd: median", "worst", "error of sd: median", "worst"]
print_once(markdown_table(["method", "samples", "failed", *heads, "seconds"], rows))
