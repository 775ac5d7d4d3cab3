"""Simulation-based calibration of the default sampler and of plain rPICKLE, on six synthetic problems.

.venv/bin/mpiexec -n 2 .venv/bin/python benchmarks/ranks.py --figures DIR

Each problem is tested on the integral of its unknown field, on a flux, and on the field and the state at a point.
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from common import markdown_table
from firedrake import ds, dx, exp, grad, inner

import rpickle_fd as rp
from rpickle_fd import plots
from rpickle_fd.tools import parse_arguments, print_once

NAMES = ["integral of y", "flux", "y at a point", "u at a point"]
ensemble = fd.Ensemble(fd.COMM_WORLD, 1)


def darcy(cells: int, count: int, noise: float, variance: float, length: float) -> dict[str, Any]:
    """Steady flow with a source on quadrilaterals, with heads at random points."""
    mesh = fd.UnitSquareMesh(cells, cells, quadrilateral=True, comm=ensemble.comm)
    V = fd.FunctionSpace(mesh, "CG", 1)
    y, u, v = fd.Function(fd.FunctionSpace(mesh, "DG", 0)), fd.Function(V), fd.TestFunction(V)
    F = (exp(y) * inner(grad(u), grad(v)) - 2 * v) * dx(degree=2)
    model = rp.Model(F, y, u, fd.DirichletBC(V, 1 - fd.SpatialCoordinate(mesh)[0], (1, 2)))
    points = np.random.default_rng(0).uniform(0.05, 0.95, (count, 2))
    heads = rp.Observations(points, 1 - points[:, 0] ** 2, noise)
    return {"model": model, "state_data": heads, "prior": rp.GaussianPrior(rp.Matern(1.5, variance, length))}


def line(cells: int) -> tuple[Any, fd.Function, fd.Function, Any]:
    V = fd.FunctionSpace(fd.UnitIntervalMesh(cells, comm=ensemble.comm), "CG", 1)
    return V, fd.Function(fd.FunctionSpace(V.mesh(), "DG", 0)), fd.Function(V), fd.TestFunction(V)


def series(model: Any, times: np.ndarray, places: list[float], noise: float) -> rp.Observations:
    """Synthetic time series of the state for y = 0."""
    states = model.solve(np.zeros(model.parameter_space.size))[-len(times) :]
    values = [np.interp(places, model.state_space.points[:, 0], state) for state in states]
    return rp.Observations(np.tile(places, len(times)), np.ravel(values), noise, times=np.repeat(times, len(places)))


def square() -> dict[str, Any]:
    """The noisy square of benchmarks/exactness.py, with other positions."""
    return darcy(16, 80, 2e-3, 2.25, 0.2)


def exact_data() -> dict[str, Any]:
    return darcy(8, 12, 0.0, 1.0, 0.3)


def in_time() -> dict[str, Any]:
    """Three steps of heat conduction with a source."""
    V, y, u, v = line(20)
    old, times = fd.Function(V), np.array([0.0, 0.05, 0.1, 0.15])
    F = ((u - old) / 0.05 * v + exp(y) * inner(grad(u), grad(v)) - 5 * v) * dx(degree=2)
    model = rp.Evolution(F, y, u, old, times, bcs=fd.DirichletBC(V, 0.0, "on_boundary"))
    data = series(model, times[1:], [0.2, 0.5, 0.8], 0.01)
    return {"model": model, "state_data": data, "prior": rp.GaussianPrior(rp.Matern(1.5, 1.0, 0.3))}


def program() -> dict[str, Any]:
    """Two steps of diffusion and logistic growth by operator splitting."""
    V, y, u, v = line(20)
    old, times = fd.Function(V), np.array([0.1, 0.2])
    F = ((u - old) / 0.1 * v + exp(y - 1) * inner(grad(u), grad(v))) * dx(degree=2)
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 1.0, 1)))

    def run(y: fd.Function) -> Iterator[fd.Function]:
        u.assign(0)
        for _ in times:
            old.interpolate(u + 0.5 * u * (1 - u))
            solver.solve()
            yield u

    model = rp.Simulation(run, y, times)
    data = series(model, times, [0.1, 0.2, 0.3, 0.4, 0.55, 0.7], 0.01)
    return {"model": model, "state_data": data, "prior": rp.GaussianPrior(rp.Matern(1.5, 1.0, 0.3))}


def field_and_numbers() -> dict[str, Any]:
    """A conductivity, the log of a source's strength and the log of a Robin coefficient, in a rod."""
    V, y, u, v = line(20)
    source, robin = (fd.Function(fd.FunctionSpace(V.mesh(), "R", 0)) for _ in range(2))
    F = (exp(y) * inner(grad(u), grad(v)) - exp(source) * v) * dx(degree=2) + exp(robin) * u * v * ds(2)
    places = np.array([0.25, 0.5, 0.75, 1.0])
    return {
        "model": rp.Model(F, [y, source, robin], u, fd.DirichletBC(V, 0.0, 1)),
        "state_data": rp.Observations(places, 0.75 * places - 0.5 * places**2, 0.02),
        "prior": {y: rp.GaussianPrior(rp.Matern(1.5, 1.0, 0.3)), source: rp.Normal(0, 0.5), robin: rp.Normal(0, 1.5)},
    }


def dense_data() -> dict[str, Any]:
    """More data than unknowns: 60 heads for 16 cells."""
    return darcy(4, 60, 0.02, 1.0, 0.2)


def quantities(y: Any, u: fd.Function) -> list[float]:
    field = y[0] if isinstance(y, list) else y
    flux = fd.assemble(exp(field) * u.dx(0) * ds(1))
    at_points = [each.dat.data_ro[len(each.dat.data_ro) // 2] for each in (field, u)]
    return [fd.assemble(field * dx), flux, *at_points]


PROBLEMS = {each.__name__: each for each in (square, exact_data, in_time, program, field_and_numbers, dense_data)}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
parser.add_argument("--truths", type=int, default=150)
parser.add_argument("--samples", type=int, default=7, help="for each truth")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--figures", type=Path, help="a folder for the rank plots")
args = parse_arguments(parser)

rows = []
for name in args.problems:
    posterior = rp.invert(**PROBLEMS[name](), samples=2, method="rpickle", cross_validate=False, ensemble=ensemble)
    for method in ("corrected", "rpickle"):
        started = time.perf_counter()
        options = {"samples": args.samples, "seed": args.seed, "method": method}
        calibration = rp.check_calibration(posterior, quantities, args.truths, **options)
        figures = [f"{p_value:.2g}" for p_value in calibration.p_values]
        verdict = "passed" if calibration.passed else "failed"
        rows.append([name, method, *figures, calibration.failed, verdict, f"{time.perf_counter() - started:.0f}"])
        print_once(f"{name}: {calibration}\n{rows[-1]}")
        if args.figures:
            plots.save(plots.ranks(calibration, NAMES), args.figures / f"{name}-{method}.png")
print_once(
    markdown_table(["problem", "method", *(f"p: {each}" for each in NAMES), "not inverted", "verdict", "seconds"], rows)
)
