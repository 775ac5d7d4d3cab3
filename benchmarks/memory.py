"""The estimate of a rank's memory beside its measured peak. Each case runs in a process of its own.

.venv/bin/python benchmarks/memory.py [CASE ...]
"""

import argparse
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from common import diffusion, measured, peak_megabytes
from firedrake import div, dx, exp, grad, inner

import rpickle_fd as rp
from rpickle_fd.forward.models.base import ForwardModel
from rpickle_fd.forward.models.experiments import Experiments
from rpickle_fd.posing import peak_bytes, read_inputs
from rpickle_fd.tools import parse_arguments

MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg"}
SAMPLES = 2
NOISE = 0.02


@dataclass(frozen=True)
class Case:
    model: ForwardModel | list[ForwardModel]
    data: rp.Observations | list[rp.Observations]
    prior: rp.Normal | rp.GaussianPrior
    settings: rp.Settings = field(default_factory=lambda: rp.Settings(cross_validate=False))


def unit_mesh(dimension: int, cells: int) -> Any:
    return fd.UnitSquareMesh(cells, cells) if dimension == 2 else fd.UnitCubeMesh(cells, cells, cells)


def field_prior() -> rp.GaussianPrior:
    return rp.GaussianPrior(rp.Matern(1.5, 0.1, 0.3))


def heights(model: rp.Model, count: int) -> rp.Observations:
    """Values of the state of `diffusion` where its parameter is constant."""
    space = model.state_space
    return measured(space, space.points[:, 1], count, NOISE, seed=0)


def steady(dimension: int, cells: int, degree: int = 1, count: int = 20, **options: Any) -> Case:
    model = diffusion(unit_mesh(dimension, cells), degree, **options)
    return Case(model, heights(model, count), field_prior())


def expanded(cells: int, members: int, modes: int) -> Case:
    model = diffusion(unit_mesh(2, cells))
    sizes = {"ensemble_size": members, "parameter_modes": modes, "state_modes": modes}
    settings = rp.Settings(cross_validate=False, residual_variance=1e-2, **sizes)
    return Case(model, heights(model, 20), field_prior(), settings)


def stokes(cells: int) -> Case:
    """A channel with Taylor-Hood elements, whose log viscosity is one number."""
    mesh = unit_mesh(2, cells)
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    k = fd.Function(fd.FunctionSpace(mesh, "R", 0))
    w = fd.Function(W)
    u, p = fd.split(w)
    v, q = fd.TestFunctions(W)
    F = (exp(k) * inner(grad(u), grad(v)) - p * div(v) - q * div(u) - v[0]) * dx
    model = rp.Model(F, k, w, fd.DirichletBC(W.sub(0), 0, (3, 4)))
    return Case(model, rp.Integral(u[0] * dx, 0.08, NOISE), rp.Normal(0, 0.3))


def elastic(cells: int) -> Case:
    """A cube under its weight, whose log stiffness is one number."""
    mesh = unit_mesh(3, cells)
    V = fd.VectorFunctionSpace(mesh, "CG", 1)
    k = fd.Function(fd.FunctionSpace(mesh, "R", 0))
    u = fd.Function(V)
    v = fd.TestFunction(V)
    F = (exp(k) * (inner(fd.sym(grad(u)), grad(v)) + div(u) * div(v)) - v[2]) * dx
    model = rp.Model(F, k, u, fd.DirichletBC(V, 0, 5))
    return Case(model, rp.Integral(u[2] * dx, 0.2, NOISE), rp.Normal(0, 0.3))


def heat(k: fd.Function, steps: int, matrix: str, degree: int = 1) -> rp.Evolution:
    """The ``matrix`` depends on the unknown ``k`` alone, or also on the "time" or on the "state"."""
    V = fd.FunctionSpace(k.function_space().mesh(), "CG", degree)
    u = fd.Function(V)
    old = fd.Function(V)
    v = fd.TestFunction(V)
    t = fd.Constant(0.0)
    conductivity = exp(k) * {"fixed": 1, "time": 1 + t, "state": 1 + 0.1 * u}[matrix]
    F = ((u - old) * steps * v + conductivity * inner(grad(u), grad(v))) * dx(degree=2 * degree)
    times = np.linspace(0, 1, steps + 1)
    return rp.Evolution(F, k, u, old, times, bcs=fd.DirichletBC(V, 1, 1), time=t)


def last_values(dimension: int, count: int) -> rp.Observations:
    points = np.random.default_rng(0).uniform(0.4, 0.6, (count, dimension))
    return rp.Observations(points, np.full(count, 0.92), 0.1, times=1.0)


def evolution(dimension: int, cells: int, steps: int, matrix: str, degree: int = 1) -> Case:
    k = fd.Function(fd.FunctionSpace(unit_mesh(dimension, cells), "R", 0))
    return Case(heat(k, steps, matrix, degree), last_values(dimension, 1), rp.Normal(0, 0.3))


def field_in_time(cells: int, steps: int, count: int) -> Case:
    y = fd.Function(fd.FunctionSpace(unit_mesh(2, cells), "CG", 1))
    return Case(heat(y, steps, "fixed"), last_values(2, count), field_prior())


def experiments(cells: int, count: int) -> Case:
    k = fd.Function(fd.FunctionSpace(unit_mesh(3, cells), "R", 0))
    models: list[ForwardModel] = [heat(k, 2 + number, "fixed") for number in range(count)]
    return Case(models, [last_values(3, 1)] * count, rp.Normal(0, 0.3))


CASES: dict[str, Callable[[], Case]] = {
    "square": partial(steady, 2, 200),
    "cube": partial(steady, 3, 26),
    "shared-factor": partial(evolution, 3, 16, 20, "fixed"),
    "long-shared-factor": partial(evolution, 3, 14, 200, "fixed"),
    "matrix-in-time": partial(evolution, 3, 14, 30, "time"),
    "field-in-time": partial(field_in_time, 48, 100, 40),
    "stokes": partial(stokes, 80),
    "square-p2": partial(steady, 2, 128, degree=2),
    "cube-p2": partial(steady, 3, 14, degree=2),
    "multigrid": partial(steady, 3, 28, count=4, solver_parameters=MULTIGRID),
    "elastic": partial(elastic, 20),
    "nonlinear-in-time": partial(evolution, 2, 64, 50, "state"),
    "nonlinear-cube": partial(evolution, 3, 16, 10, "state"),
    "p2-matrix-in-time": partial(evolution, 2, 40, 60, "time", degree=2),
    "experiments": partial(experiments, 18, 8),
    "expanded": partial(expanded, 46, 800, 300),
}


def estimated_megabytes(case: Case) -> float:
    model = Experiments(case.model) if isinstance(case.model, list) else case.model
    inputs = read_inputs(model, case.settings, state_data=case.data, prior=case.prior)
    return peak_bytes(inputs) / 2**20


def report(name: str, method: str) -> None:
    case = CASES[name]()
    rp.invert(case.model, None, case.data, prior=case.prior, settings=case.settings, samples=SAMPLES, method=method)
    peak = peak_megabytes()
    estimate = estimated_megabytes(case)
    print(f"| {name} | {estimate:.0f} | {peak} | {estimate / peak:.2f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", help=f"by default all: {', '.join(CASES)}")
    parser.add_argument("--method", choices=("rpickle", "corrected"), default="rpickle")
    args = parse_arguments(parser)
    names = args.cases or list(CASES)
    if len(names) == 1:
        report(names[0], args.method)
    else:
        print("| Case | Estimate, MB | Peak, MB | Ratio |\n| --- | --- | --- | --- |", flush=True)
        for name in names:
            subprocess.run([sys.executable, __file__, name, "--method", args.method], check=True)
