"""The cost of one sample on one core: ours, a dense Gauss-Newton in NumPy, and the paper's algorithm.

.venv/bin/python benchmarks/speed.py --data DIR

All three solve the same randomized problems with the same Firedrake residual. The unit is one Cholesky
factorization of a 1475² double matrix, timed in the same run. Run it on an idle machine.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.linalg as la
from common import cholesky_seconds, markdown_table, peak_megabytes
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits

import rpickle_fd as rp
from rpickle_fd.groundwater.download import download_hanford
from rpickle_fd.groundwater.hanford import Hanford, paper_settings
from rpickle_fd.inference.optimization.estimate import MapEstimate
from rpickle_fd.inference.optimization.tao import TOLERANCE
from rpickle_fd.tools import parse_arguments, print_once

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--data", type=Path, help="the folder of the Hanford files (default: download them once)")
parser.add_argument("--samples", type=int, default=30, help="of ours in the high case; ten times as many in the low")
parser.add_argument("--paper-algorithm", action="store_true", help="also run it on one high-case sample: minutes")
args = parse_arguments(parser)
threadpool_limits(1)

Solver = Callable[[rp.Problem, np.ndarray, np.ndarray, np.ndarray], float]


def dense_gauss_newton(problem: rp.Problem, start: np.ndarray, centre: np.ndarray, target: np.ndarray) -> float:
    """Dense G, a Cholesky factor of the smaller normal matrix at each step, backtracking, and our stopping rule."""
    point = problem.at(start)
    for _ in range(1000):
        G, offset, misfit = point.dense_jacobian(), point.coefficients - centre, point.residual - target
        if problem.size < problem.rows:
            step = -la.cho_solve(la.cho_factor(G.T @ G + np.eye(problem.size)), offset + G.T @ misfit)
        else:
            step = -offset - G.T @ la.cho_solve(la.cho_factor(G @ G.T + np.eye(problem.rows)), misfit - G @ offset)
        decrement, loss = step @ step + np.sum((G @ step) ** 2), point.loss(centre, target)
        if decrement <= TOLERANCE * min(1.0, problem.size / 100):
            return loss
        for fraction in 0.5 ** np.arange(30):
            trial = problem.at(point.coefficients + fraction * step)
            if trial.loss(centre, target) < loss - 0.1 * fraction * decrement:
                break
        point = trial
    raise RuntimeError("the dense Gauss-Newton did not converge")


def paper_algorithm(problem: rp.Problem, start: np.ndarray, centre: np.ndarray, target: np.ndarray) -> float:
    """SciPy's trust-region reflective least squares with a dense Jacobian, which takes an SVD at each step."""
    return least_squares(
        lambda z: np.r_[problem.at(z).residual - target, z - centre],
        start,
        lambda z: np.vstack([problem.at(z).dense_jacobian(), np.eye(problem.size)]),
        method="trf",
    ).cost


def measure(
    label: str, problem: rp.Problem, estimate: MapEstimate, samples: int, peers: dict[str, tuple[Solver, int]]
) -> list[list]:
    """The table's rows for our solver, and for each of the ``peers`` with its own number of samples."""
    rp.sample(problem, estimate, 2, method="rpickle")  # Compiles and loads the kernels.
    unit, started = cholesky_seconds(), time.perf_counter()
    stats = rp.sample(problem, estimate, samples, method="rpickle").draws.stats
    results = {"ours": ((time.perf_counter() - started) / samples, stats["loss"])}
    for name, (solver, count) in peers.items():
        started = time.perf_counter()
        losses = [solver(problem, estimate.coefficients, *problem.perturbation(0, k)) for k in range(count)]
        results[name] = ((time.perf_counter() - started) / count, losses)
    print_once(f"{label}: unit {unit * 1e3:.1f} ms, {stats['iterations'].mean():.1f} steps and "
        f"{stats['factorizations'].mean():.1f} factorizations a sample")  # fmt: skip
    return [
        [
            label,
            name,
            len(losses),
            f"{seconds:.3g}",
            f"{seconds / unit:.3g}",
            f"{seconds / results['ours'][0]:.1f}",
            f"{losses[0]:.2f}",
        ]
        for name, (seconds, losses) in results.items()
    ]


site = Hanford.read(args.data or download_hanford())
model, rows = site.model(), []
low, high = (site.experiment(model, case) for case in ("low", "high"))
dense, paper = "dense Gauss-Newton", "paper's algorithm"

problem = rp.pose(model, low.parameter_data, low.state_data, settings=paper_settings("low"))
count = 10 * args.samples
peers = {dense: (dense_gauss_newton, count), paper: (paper_algorithm, count)}
rows += measure("low, 1e-2", problem, rp.find_map(problem), count, peers)

problem = rp.pose(model, high.parameter_data, high.state_data, settings=paper_settings("high"))
peers = {dense: (dense_gauss_newton, 3)}
slow_peers = {paper: (paper_algorithm, 1)} if args.paper_algorithm else {}
rows += measure("high, 1e-2", problem, rp.find_map(problem), args.samples, peers | slow_peers)

problem = problem.with_variance(1e-4)
rows += measure("high, 1e-4", problem, rp.find_map(problem), args.samples, peers)

started = time.perf_counter()
problem = rp.pose(model, high.parameter_data, high.state_data)
estimate = rp.find_map(problem)
print_once(f"high, auto: the choices and the MAP take {time.perf_counter() - started:.1f} s")
rows += measure("high, auto", problem, estimate, args.samples, {})

print_once(
    markdown_table(["case", "solver", "samples", "seconds a sample", "units", "times ours", "loss of sample 0"], rows)
)
print_once(f"peak memory: {peak_megabytes()} MB")
