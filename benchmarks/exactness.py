"""The error and the cost of corrected samples, beside plain ones: on two squares of Darcy flow, and a linear problem.

.venv/bin/python benchmarks/exactness.py

The squares have 16² cells, a source, and synthetic heads: 40 with noise 1e-5, or 100 with noise 2e-3. Their reference
posteriors come from 80 long Markov chains of a separate NumPy program, and have an error of 0.03 standard deviations.
The cost is the time of ``rp.sample`` with the pilot, over that for as many plain samples.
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

REFERENCES = Path(__file__).resolve().parents[1] / "tests" / "fixtures"

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--samples", type=int, default=400)
parser.add_argument("--seeds", type=int, nargs="+", default=[0])
args = parse_arguments(parser)

mesh = fd.UnitSquareMesh(16, 16, quadrilateral=True)
V = fd.FunctionSpace(mesh, "CG", 1)
y, u, v = fd.Function(fd.FunctionSpace(mesh, "DG", 0)), fd.Function(V), fd.TestFunction(V)
bc = fd.DirichletBC(V, 1 - fd.SpatialCoordinate(mesh)[0], (1, 2))
darcy = rp.Model((exp(y) * inner(grad(u), grad(v)) - 2 * v) * dx(degree=2), y, u, bc)
linear = rp.Model((inner(grad(u), grad(v)) - (2 + y) * v) * dx(degree=2), y, u, bc)
prior = rp.GaussianPrior(rp.Matern(1.5, 2.25, 0.2))


def errors(posterior: rp.Posterior, exact: dict) -> list[str]:
    integrals = posterior.evaluate(lambda y, u: y * dx)
    mean, std = exact["level"]
    gaps = np.abs(posterior.parameter.at(exact["centres"]).mean - exact["mean"]) / exact["sd"]
    of_integral = [f"{(integrals.mean() - mean) / std:+.2f}", f"{integrals.std(ddof=1) / std - 1:+.0%}"]
    return [*of_integral, f"{np.median(gaps):.3f}", f"{gaps.max():.2f}"]


rows = []
for name in ("precise", "noisy", "linear"):
    exact = np.load(REFERENCES / f"square-{'noisy' if name == 'linear' else name}.npz")
    heads = rp.Observations(exact["points"], exact["values"], float(exact["noise"]))
    problem = rp.pose(linear if name == "linear" else darcy, None, heads, prior=prior, cross_validate=False)
    estimate = rp.find_map(problem)
    rp.sample(problem, estimate, 2, method="rpickle")  # This compiles and loads the kernels.
    for seed in args.seeds:
        seconds = {}
        for method in ("rpickle", "corrected"):
            started = time.process_time()
            posterior = rp.sample(problem, estimate, args.samples, seed=seed, method=method)
            seconds[method] = time.process_time() - started
            figures = [""] * 4 if name == "linear" else errors(posterior, exact)
            cost = f"{seconds[method] / seconds['rpickle']:.2f}"
            rows.append([name, seed, method, posterior.info.get("moves", ""), *figures, f"{seconds[method]:.1f}", cost])
            print_once(rows[-1])
heads = ["mean of y: gap, in sd", "error of its sd", "cells: median gap", "worst"]
print_once(markdown_table(["problem", "seed", "method", "moves", *heads, "seconds", "cost"], rows))
