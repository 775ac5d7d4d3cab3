"""What several benchmarks share: the unit of time, peak memory, and synthetic problems on the unit square or cube."""

import json
import os
import re
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import scipy.linalg as la

import rpickle_fd as rp


def cholesky_seconds() -> float:
    """The unit: one Cholesky factorization of a 1475² double matrix on one core."""
    root = np.random.default_rng(0).standard_normal((1475, 1475))
    matrix, times = np.asfortranarray(root @ root.T + np.eye(1475)), []
    for _ in range(21):
        copy, started = matrix.copy(order="F"), time.perf_counter()
        la.lapack.dpotrf(copy, lower=True, overwrite_a=True, clean=False)
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def peak_megabytes() -> int:
    """That of the largest rank."""
    kilobytes = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return max(fd.COMM_WORLD.allgather(int(kilobytes) // 1024))


def record(figures: dict[str, Any]) -> None:
    """Hand some figures to headlines.py, if that runs this."""
    if "BENCHMARK_FIGURES" in os.environ and fd.COMM_WORLD.rank == 0:
        with open(os.environ["BENCHMARK_FIGURES"], "a") as file:
            print(json.dumps(figures), file=file)


def diffusion(mesh: Any, degree: int = 1, **options: Any) -> rp.Model:
    """−∇·(exp(y) ∇u) = 0 with a P1 parameter, and u equal to the second coordinate where that is 0 or 1."""
    V = fd.FunctionSpace(mesh, "CG", degree)
    y, u, v = fd.Function(fd.FunctionSpace(mesh, "CG", 1)), fd.Function(V), fd.TestFunction(V)
    F = fd.exp(y) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx(degree=2 * degree)
    return rp.Model(F, y, u, [fd.DirichletBC(V, 0.0, 3), fd.DirichletBC(V, 1.0, 4)], **options)


def measured(space: Any, values: np.ndarray, count: int, noise: float, seed: int) -> rp.Observations:
    """Synthetic measurements at random points."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(0.02, 0.98, (count, space.points.shape[1]))
    exact = fd.PointEvaluator(space.mesh, points).evaluate(space.function(values))
    return rp.Observations(points, exact + noise * rng.standard_normal(count), noise)


def scored(truth: np.ndarray, mean: np.ndarray, std: np.ndarray) -> list[str]:
    """The root mean square error over the truth's deviation, and the coverage."""
    return [
        f"{np.sqrt(np.mean((mean - truth) ** 2)) / truth.std():.3f}",
        f"{np.mean(abs(mean - truth) <= 2 * std):.1%}",
    ]


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Return the ``header`` and the ``rows`` as a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
