"""Programs through Simulation: coverage over synthetic truths from the prior, and cost beside pyadjoint's L-BFGS.

.venv/bin/python benchmarks/programs.py irksome splitting gadopt    # the last needs G-ADOPT
"""

import argparse
import importlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import irksome
import numpy as np
import pyadjoint
from common import markdown_table
from firedrake import dx, exp, grad, inner

import rpickle_fd as rp
from rpickle_fd.runtime.internals.pyadjoint_internals import working_on
from rpickle_fd.tools import parse_arguments, print_once

KERNEL = rp.Matern(2.5, 0.25, 0.3)
SENSORS = 25


@dataclass(frozen=True)
class Case:
    """``run`` yields the state at each of ``times``, where it is measured with this ``noise``."""

    run: Callable[[fd.Function], Iterator[fd.Function]]
    y: fd.Function
    times: np.ndarray
    noise: float


def radau() -> Case:
    """The conductivity of a heat equation, from ten steps of two Radau stages."""
    V = fd.FunctionSpace(fd.UnitSquareMesh(16, 16), "CG", 1)
    y, u, k, v = fd.Function(V), fd.Function(V), fd.Function(V), fd.TestFunction(V)
    t = fd.Constant(0.0)
    dt = fd.Constant(0.02)
    F = (irksome.Dt(u) * v + k * inner(grad(u), grad(v)) - 10 * fd.cos(10 * t) * v) * dx
    stepper = irksome.TimeStepper(F, irksome.RadauIIA(2), t, dt, u, bcs=fd.DirichletBC(V, 0, "on_boundary"))

    def run(y: fd.Function) -> Iterator[fd.Function]:
        k.interpolate(exp(y))
        u.assign(0)
        t.assign(0)
        for _ in range(10):
            stepper.advance()
            t.assign(float(t) + float(dt))
            yield u

    return Case(run, y, 0.02 * np.arange(1, 11), 0.01)


def splitting() -> Case:
    """The diffusivity of a solute that decays at second order, with Strang's splitting and a tabulated source."""
    mesh = fd.UnitSquareMesh(16, 16)
    V = fd.FunctionSpace(mesh, "CG", 1)
    y, c, trial, v = fd.Function(V), fd.Function(V), fd.TrialFunction(V), fd.TestFunction(V)
    x = fd.SpatialCoordinate(mesh)
    plume = fd.Function(V).interpolate(exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2) / 0.1))
    rate = fd.Constant(0.0)
    dt = 0.02
    a = (trial * v + dt * 0.3 * exp(y) * inner(grad(trial), grad(v))) * dx(degree=2)
    L = (c + dt * rate * plume) * v * dx
    diffusion = fd.LinearVariationalSolver(fd.LinearVariationalProblem(a, L, c, fd.DirichletBC(V, 0, "on_boundary")))
    table = [30, 30, 10, 0, 0, 5, 20, 40, 10, 0]

    def run(y: fd.Function) -> Iterator[fd.Function]:
        c.assign(0)
        for tabulated in table:
            rate.assign(tabulated)
            c.interpolate(c / (1 + dt * c))
            diffusion.solve()
            c.interpolate(c / (1 + dt * c))
            yield c

    return Case(run, y, dt * np.arange(1, 11), 0.02)


def convection() -> Case:
    """The initial temperature of a convecting mantle, from that after five steps."""
    gadopt = importlib.import_module("gadopt")
    mesh = fd.UnitSquareMesh(8, 8, quadrilateral=True)
    mesh.cartesian = True
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    z, T, y = fd.Function(Z), fd.Function(fd.FunctionSpace(mesh, "CG", 2)), fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    height = fd.SpatialCoordinate(mesh)[1]
    physics = gadopt.BoussinesqApproximation(fd.Constant(1e3))
    level = gadopt.create_stokes_nullspace(Z, closed=True, rotational=False)
    plates = {3: {"T": 1.0}, 4: {"T": 0.0}}
    energy = gadopt.EnergySolver(T, fd.split(z)[0], physics, fd.Constant(1e-3), gadopt.ImplicitMidpoint, bcs=plates)
    slip = {1: {"ux": 0}, 2: {"ux": 0}, 3: {"uy": 0}, 4: {"uy": 0}}
    stokes = gadopt.StokesSolver(z, physics, T, bcs=slip, nullspace=level, transpose_nullspace=level)

    def run(y: fd.Function) -> Iterator[fd.Function]:
        T.interpolate(1 - height + 0.1 * y * fd.sin(np.pi * height))
        for _ in range(5):
            stokes.solve()
            energy.solve()
        yield T

    return Case(run, y, np.array([5e-3]), 0.002)


def timed(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def lbfgs_seconds(case: Case, points: np.ndarray, values: np.ndarray, evaluations: int) -> float:
    """Those of 100 iterations, at the one value and gradient that each takes at least."""
    at_points = fd.FunctionSpace(fd.VertexOnlyMesh(case.y.function_space().mesh(), points, reorder=False), "DG", 0)
    with working_on(pyadjoint.Tape(), annotating=True):
        control = pyadjoint.Control(case.y)
        loss = fd.assemble(case.y**2 * dx)
        for state, measured in zip(case.run(case.y), values, strict=True):
            misfit = fd.Function(at_points).interpolate(state) - fd.Function(at_points, val=measured.copy())
            loss += fd.assemble((misfit / case.noise) ** 2 * dx)
        functional = pyadjoint.ReducedFunctional(loss, control)

    def evaluate() -> None:
        functional(case.y)
        functional.derivative()

    evaluate()
    return 100 * np.median([timed(evaluate) for _ in range(evaluations)])


def measure(name: str, case: Case, truths: int, samples: int) -> list[Any]:
    model = rp.Simulation(case.run, case.y, case.times)
    space = model.parameter_space
    root = np.linalg.cholesky(KERNEL(space.points, space.points) + 1e-10 * np.eye(space.size))
    covered = []
    seconds = []
    failed = 0
    for seed in range(truths):
        rng = np.random.default_rng(seed)
        truth = root @ rng.standard_normal(space.size)
        points = rng.uniform(0.05, 0.95, (SENSORS, 2))
        sensors = fd.PointEvaluator(space.mesh, points)
        exact = np.array([sensors.evaluate(state) for state in case.run(space.scatter(truth, case.y))])
        values = exact + case.noise * rng.standard_normal(exact.shape)
        case.y.assign(0)
        when = np.repeat(case.times, SENSORS)
        data = rp.Observations(np.tile(points, (len(case.times), 1)), values.ravel(), case.noise, times=when)
        prior = rp.GaussianPrior(KERNEL)
        posterior = rp.invert(model, None, data, prior=prior, samples=samples, seed=seed, method=args.method)
        result = posterior.parameter.values
        covered.append(np.mean(abs(result.mean - truth) <= 2 * result.std))
        failed += len(posterior.failed)
        plain = np.median([timed(lambda: list(case.run(case.y))) for _ in range(5)])
        seconds.append([plain, posterior.seconds["sampling"] / samples, sum(posterior.seconds.values())])
    plain, sample, whole = np.median(seconds, axis=0)
    costs = [f"{each / plain:.1f}" for each in (sample, whole, lbfgs_seconds(case, points, values, 5))]
    return [name, f"{np.mean(covered):.1%}", failed, f"{plain:.3f}", *costs]


CASES = {"irksome": radau, "splitting": splitting, "gadopt": convection}
parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("cases", nargs="+", choices=CASES)
parser.add_argument("--truths", type=int, default=5)
parser.add_argument("--samples", type=int, default=30)
parser.add_argument("--method", choices=("corrected", "rpickle"), default="corrected")
args = parse_arguments(parser)
rows = [measure(name, CASES[name](), args.truths, args.samples) for name in args.cases]
in_runs = ["a sample, in plain runs", "the whole inversion", "100 iterations of L-BFGS"]
print_once(markdown_table(["program", "coverage", "failed", "seconds a plain run", *in_runs], rows))
