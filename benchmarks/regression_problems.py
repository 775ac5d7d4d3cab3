"""Small, varied inversions with synthetic data, on public names alone. regression.py compares their results.

.venv/bin/python benchmarks/regression_problems.py RESULTS.npz [NAME ...]
"""

import sys
import time
import warnings
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import dx, exp, grad, inner

import rpickle_fd as rp

PRIOR = rp.GaussianPrior(rp.Matern(1.5, 0.5, 0.3), 0.0)


def measured(field: fd.Function, count: int, noise: float, seed: int, **options: Any) -> rp.Observations:
    rng = np.random.default_rng(seed)
    mesh = field.function_space().mesh()
    points = rng.uniform(0.03, 0.97, (count, 2))
    exact = np.asarray(fd.PointEvaluator(mesh, points).evaluate(field))
    return rp.Observations(points, exact + noise * rng.standard_normal(exact.shape), noise, **options)


def fields(cells: int) -> tuple[fd.Function, fd.Function, fd.TestFunction]:
    """A true parameter, a state and a test function on the unit square."""
    V = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 1)
    x = fd.SpatialCoordinate(V.mesh())
    y = fd.Function(V, name="y").interpolate(0.8 * fd.sin(4 * x[0] + 1) * fd.cos(3 * x[1]))
    return y, fd.Function(V), fd.TestFunction(V)


def heat(cells: int = 6, **options: Any) -> tuple[rp.Model, rp.Observations, rp.Observations]:
    """Nonlinear heat conduction, with measurements of the parameter and of the state."""
    y, u, v = fields(cells)
    F = exp(y) * (1 + u**2) * inner(grad(u), grad(v)) * dx(degree=2) - 2 * v * dx
    bcs = [fd.DirichletBC(u.function_space(), 0.0, 1), fd.DirichletBC(u.function_space(), 1.0, 2)]
    fd.solve(F == 0, u, bcs)
    return rp.Model(F, y, u, bcs, **options), measured(y, 7, 0.02, 0), measured(u, 20, 0.003, 1)


def linear() -> rp.Posterior:
    y, u, v = fields(8)
    F = (inner(grad(u), grad(v)) - y * v) * dx
    bc = fd.DirichletBC(u.function_space(), 0.0, 1)
    fd.solve(F == 0, u, bc)
    return rp.invert(rp.Model(F, y, u, bc), state_data=measured(u, 12, 1e-3, 0), prior=PRIOR, samples=8)


def corrected() -> rp.Posterior:
    return rp.invert(*heat(), samples=8)


def nuts() -> rp.Posterior:
    return rp.invert(*heat(4), prior=PRIOR, samples=8, method="nuts", method_options={"chains": 2, "warmup": 10})


def metropolis() -> rp.Posterior:
    return rp.invert(*heat(4), prior=PRIOR, samples=8, method="metropolis")


def paper() -> rp.Posterior:
    return rp.invert(*heat(), settings="paper", ensemble_size=100, samples=8)


def expanded_state() -> rp.Posterior:
    return rp.invert(*heat(), ensemble_size=120, samples=8)


def model_error() -> rp.Posterior:
    return rp.invert(*heat(), residual_variance=1e-4, parameter_modes=20, samples=8, method="rpickle")


def taped() -> rp.Posterior:
    return rp.invert(*heat(3, derivatives="pyadjoint"), prior=PRIOR, samples=2, method="laplace", starts=0)


def sparse_prior() -> rp.Posterior:
    return rp.invert(*heat(48), samples=8, method="laplace")


def outliers() -> rp.Posterior:
    y, u, v = fields(10)
    F = exp(y) * inner(grad(u), grad(v)) * dx(degree=2) - 2 * v * dx
    bc = fd.DirichletBC(u.function_space(), 0.0, (1, 2))
    fd.solve(F == 0, u, bc)
    data = measured(u, 60, 0.004, 1)
    values = data.values + 0.2 * (np.arange(60) == 7) + 0.01 * np.sin(9 * data.points[:, 0] + 7 * data.points[:, 1])
    state_data = rp.Observations(data.points, values, 0.001)
    return rp.invert(rp.Model(F, y, u, bc), measured(y, 10, 0.02, 0), state_data, samples=8, method="rpickle")


def several_unknowns() -> rp.Posterior:
    y, u, v = fields(6)
    source = fd.Function(fd.FunctionSpace(u.function_space().mesh(), "R", 0), name="source").assign(2.0)
    F = exp(y) * inner(grad(u), grad(v)) * dx(degree=2) - source * v * dx
    bc = fd.DirichletBC(u.function_space(), 0.0, (1, 2))
    fd.solve(F == 0, u, bc)
    data = [measured(u, 15, 0.003, 1, covariance=rp.Matern(1.5, 1e-5, 0.3)), rp.Integral(u**2 * dx, 0.04, 0.01)]
    model = rp.Model(F, [y, source], u, bc)
    return rp.invert(model, {y: measured(y, 7, 0.02, 0)}, data, prior={source: rp.Normal(1.5, 1.0)}, samples=8)


def two_minima() -> rp.Posterior:
    mesh = fd.IntervalMesh(2, 2)
    V = fd.FunctionSpace(mesh, "DG", 0)
    a, u = fd.Function(fd.FunctionSpace(mesh, "R", 0)), fd.Function(V)
    model = rp.Model((u - a**2) * fd.TestFunction(V) * dx, a, u)
    return rp.invert(model, state_data=rp.Observations([0.5], [1.0], 0.1), prior=rp.Normal(0.2, 1.0), samples=8)


def experiments() -> rp.Posterior:
    y, u, v = fields(5)
    V = u.function_space()
    previous, steady = fd.Function(V), fd.Function(V)
    step = ((u - previous) / 0.05 * v + exp(y) * inner(grad(u), grad(v)) - v) * dx(degree=2)
    F = (exp(y) * inner(grad(steady), grad(v)) - v) * dx(degree=2)
    bcs = fd.DirichletBC(V, 0.0, 1), fd.DirichletBC(V, 0.0, 3)
    models = [rp.Evolution(step, y, u, previous, [0.0, 0.05, 0.1], bcs=bcs[0]), rp.Model(F, y, steady, bcs[1])]
    fd.solve(step == 0, u, bcs[0])
    fd.solve(F == 0, steady, bcs[1])
    data = [measured(u, 10, 0.001, 1, times=0.05), measured(steady, 10, 0.003, 2)]
    return rp.invert(models, None, data, mean=0.0, variance=0.5, samples=8, method="rpickle")


def program() -> rp.Posterior:
    y, _, v = fields(5)
    V = y.function_space()

    def forward(y: fd.Function) -> fd.Function:
        conductivity, u = fd.Function(V).interpolate(exp(y)), fd.Function(V)
        fd.solve((conductivity * inner(grad(u), grad(v)) - v) * dx == 0, u, fd.DirichletBC(V, 0.0, 1))
        return u

    data = measured(forward(y), 12, 0.003, 1)
    return rp.invert(rp.Simulation(forward, y), state_data=data, prior=PRIOR, samples=8, method="rpickle")


PROBLEMS = [
    *(linear, corrected, nuts, metropolis, paper, expanded_state, model_error, taped, sparse_prior, outliers),
    *(several_unknowns, two_minima, experiments, program),
]

if __name__ == "__main__":
    warnings.simplefilter("ignore", rp.InversionWarning)
    results = {}
    for problem in PROBLEMS:
        if problem.__name__ not in (sys.argv[2:] or [problem.__name__]):
            continue
        started = time.perf_counter()
        posterior = problem()
        results[f"{problem.__name__}/seconds"] = time.perf_counter() - started
        for name, field in posterior.fields.items():
            samples = [field.map, *field.samples]
            results[f"{problem.__name__}/{name}"] = np.array([field.space.gather(each) for each in samples])
    np.savez(sys.argv[1], **results)
