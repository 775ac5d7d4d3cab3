"""Synthetic problems that are not groundwater, for the calibration benchmark. They took no part in making the rules."""

import zlib
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import dot, ds, dx, exp, grad, inner, sym, tr
from waves import matern_field

import rpickle_fd as rp
from rpickle_fd.posterior.metrics import Metrics

#: Only the first is a field that the automatic choice can describe exactly.
TRUTHS = ("matern", "layered", "skewed")


def conduction(mesh: Any, y: fd.Function) -> tuple[Any, fd.Function, Any]:
    """Heat with a conductivity that rises with the temperature, and a radiating edge."""
    V = fd.FunctionSpace(mesh, "CG", 2)
    u, v = fd.Function(V), fd.TestFunction(V)
    F = (exp(y) * (1 + u**2) * inner(grad(u), grad(v)) - 6 * v) * dx(degree=4) + u**4 * v * ds(2, degree=4)
    return F, u, fd.DirichletBC(V, 0.5, 1)


def elasticity(mesh: Any, y: fd.Function) -> tuple[Any, fd.Function, Any]:
    """A plate that is pulled and sheared, with modulus exp(y)."""
    V = fd.VectorFunctionSpace(mesh, "CG", 1)
    u, v = fd.Function(V), fd.TestFunction(V)
    stress = exp(y) * (sym(grad(u)) + 0.5 * tr(grad(u)) * fd.Identity(2))
    return inner(stress, grad(v)) * dx(degree=2) - (v[0] + 0.3 * v[1]) * ds(2), u, fd.DirichletBC(V, (0, 0), 1)


def decay(mesh: Any, y: fd.Function) -> tuple[Any, fd.Function, Any]:
    """A solute that is carried along, spreads, and decays at the rate exp(y)."""
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, v = fd.Function(V), fd.TestFunction(V)
    loss = dot(fd.as_vector([1.5, 0.4]), grad(u)) + 0.4 * exp(y) * u
    F = (0.05 * inner(grad(u), grad(v)) + loss * v) * dx(degree=3)
    return F, u, fd.DirichletBC(V, 1.0, (1, 3))


PDES = {pde.__name__: pde for pde in (conduction, elasticity, decay)}


@dataclass(frozen=True)
class OtherProblem:
    model: rp.Model
    truth: np.ndarray
    parameter_data: rp.Observations
    state_data: rp.Observations

    def score(self, mean: np.ndarray, std: np.ndarray) -> Metrics:
        return Metrics.of(self.truth, mean, std)


def other_problem(pde: str, kind: str, number: int) -> OtherProblem:
    """15 values of the parameter with noise 0.05, and the state at 50 points with 0.3% of its spread as noise."""
    seed = zlib.crc32(f"{pde} {kind} {number}".encode())
    mesh, rng = fd.UnitSquareMesh(24, 24, comm=fd.COMM_SELF), np.random.default_rng(seed + 1)
    y = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    F, u, bcs = PDES[pde](mesh, y)
    model = rp.Model(F, y, u, bcs)
    points, length = model.parameter_space.points, rng.uniform(0.15, 0.4)
    field = matern_field(points * (0.5, 2.0) if kind == "layered" else points, 1.5, length, seed)
    truth = 1 + 0.7 * (np.expm1(0.6 * field) / 0.8 if kind == "skewed" else field)
    data = []
    for function, count in (
        (model.parameter_space.function(truth), 15),
        (model.state_space.function(model.solve(truth)), 50),
    ):
        where = rng.random((count, 2))
        exact = fd.PointEvaluator(mesh, where).evaluate(function)
        noise = 0.003 * exact.std() if data else 0.05
        data.append(rp.Observations(where, exact + noise * rng.standard_normal(exact.shape), noise))
    return OtherProblem(model, truth, *data)
