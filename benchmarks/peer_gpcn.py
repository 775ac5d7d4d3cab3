"""Effective samples a second on one core: of hIPPYlib's gpCN chain, and of our corrected samples.

.venv/bin/python benchmarks/peer_gpcn.py

peer_problem.py has the problem, and says how to install hIPPYlib. Both sides have Geyer's estimator, applied to the
average of y over the nodes and to y at 25 points. Our time is that of the whole inversion. That of gpCN leaves out the
MAP, the Laplace approximation, the tuning of its step and its burn-in.
"""

import argparse
import sys
import time

import firedrake as fd
import numpy as np
from common import markdown_table
from peer_problem import hippylib, invert, mesh_and_data

from rpickle_fd.posterior.diagnostics.monte_carlo import autocorrelation_time
from rpickle_fd.tools import parse_arguments, print_once

POINTS = np.reshape(np.meshgrid(*[np.linspace(0.1, 0.9, 5)] * 2), (2, -1)).T

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--cells", type=int, default=32, help="along a side")
parser.add_argument("--samples", type=int, default=400, help="of ours")
parser.add_argument("--steps", type=int, default=20_000, help="of gpCN, after its burn-in")
parser.add_argument("--python", default="/usr/bin/python3", help="the Python that has hIPPYlib")
args = parse_arguments(parser)


def rates(chain: np.ndarray, seconds: float) -> np.ndarray:
    """Effective samples a second: the median over the quantities, and the least. None is worth more than its draws."""
    each = len(chain) / np.maximum(autocorrelation_time(chain[None]), 1.0) / seconds
    return np.array([np.median(each), each.min()])


invert(*mesh_and_data(24), samples=2, method="laplace")  # This compiles and loads the forms.
mesh, data = mesh_and_data(args.cells)
result = hippylib(args.python, args.cells, data, steps=args.steps, monitored=POINTS)
if result is None:
    sys.exit(1)
started = time.process_time()
posterior = invert(mesh, data, samples=args.samples)
seconds = time.process_time() - started
at_points = fd.PointEvaluator(mesh, POINTS).evaluate
ours = rates(posterior.evaluate(lambda y, u: np.r_[y.dat.data_ro.mean(), at_points(y)]), seconds)
theirs = rates(result["chain"], result["chain_seconds"])

print_once(f"{posterior}\ngpCN: a step of {result['step']:.2g}, with {result['acceptance']:.0%} accepted")
rows = [
    ["gpCN", args.steps, f"{result['chain_seconds']:.0f}", *(f"{each:.3g}" for each in theirs)],
    ["corrected", args.samples, f"{seconds:.0f}", *(f"{each:.3g}" for each in ours)],
    ["ratio", "", "", *(f"{each:.0f}" for each in ours / theirs)],
]
print_once(markdown_table(["sampler", "draws", "seconds", "effective samples a second: median", "least"], rows))
