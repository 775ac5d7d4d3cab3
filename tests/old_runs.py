"""The runs in fixtures/old-runs.tar.xz, and the script that had the old releases write them: FORMAT FOLDER [NAME ...].

Format 1 is written by commit 67bb8e5, format 2 by 0dc4012 and format 3 by 465ca47: put its `git archive` on PYTHONPATH.
Each run has a batch for every row, and `expected.npz` with the fields as that release itself gave them.
"""

import sys
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import firedrake as fd
import numpy as np
from firedrake import dx, exp, grad, inner

import rpickle_fd as rp

POINTS = np.array([[0.2, 0.3], [0.45, 0.8], [0.7, 0.15], [0.9, 0.6]])
EXPANDED = {"cross_validate": False, "residual_variance": 1e-3, "ensemble_size": 40, "state_modes": 5}
NUTS = {"method": "nuts", "method_options": {"chains": 2, "warmup": 10}, "samples": 8}


def matern(mean=0.0, variance=0.5):
    return rp.GaussianPrior(rp.Matern(1.5, variance, 0.4), mean)


def heads(**options):
    return rp.Observations(POINTS, 1.2 * POINTS[:, 0], 0.05, **options)


def flow(y, source, family="CG", degree=1):
    V = fd.FunctionSpace(y.function_space().mesh(), family, degree)
    u, v = fd.Function(V), fd.TestFunction(V)
    return (exp(y) * inner(grad(u), grad(v)) - source * v) * dx(degree=4), u, fd.DirichletBC(V, 0.0, 1)


def field(size=2, name="y"):
    return fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(size, size), "CG", 1), name=name)


def steady(family="CG", degree=1, source=2.0, size=2, **options):
    y = field(size)
    F, u, bc = flow(y, fd.Constant(source), family, degree)
    return {"model": rp.Model(F, y, u, bc), "state_data": heads(), "prior": matern()} | options


def experiments(reverse=False, names=("y", "rate")):
    """A field and a number in two experiments, of which the second is in a nodal element that is not Lagrange's."""
    y = field(name=names[0])
    rate = fd.Function(fd.FunctionSpace(y.function_space().mesh(), "R", 0), name=names[1])
    unknowns = [rate, y] if reverse else [y, rate]
    models = [rp.Model(F, unknowns, u, bc) for F, u, bc in (flow(y, rate), flow(y, 1.1 * rate, "KMV", 2))]
    return {"model": models, "state_data": [heads(), heads()], "prior": {y: matern(), rate: rp.Normal(2.0, 0.3)}}


def evolution(times=(0.0, 0.5, 1.0), family="KMV"):
    y = field()
    F, u, bc = flow(y, fd.Constant(2.0), family, 2)
    old = fd.Function(u.function_space())
    F += (u - old) * fd.TestFunction(u.function_space()) * dx
    model = rp.Evolution(F, y, u, old, times, bcs=bc, initial=fd.Constant(0.0))
    return {"model": model, "state_data": heads(times=1.0), "prior": matern()}


def two_minima(**options):
    mesh = fd.UnitIntervalMesh(2)
    V = fd.FunctionSpace(mesh, "DG", 0)
    a, u = fd.Function(fd.FunctionSpace(mesh, "R", 0)), fd.Function(V)
    model = rp.Model((u - a * a * exp(0.3 * a)) * fd.TestFunction(V) * dx(degree=0), a, u)
    return {"model": model, "state_data": rp.Observations([0.3], [1.0], 0.2), "prior": rp.Normal(-0.2, 0.9)} | options


def cloud():
    """A state on a cloud of points, which is a second mesh."""
    y = field()
    P = fd.FunctionSpace(fd.VertexOnlyMesh(y.function_space().mesh(), POINTS), "DG", 0)
    model = rp.Simulation(lambda y: fd.Function(P).interpolate(y), y)
    return {"model": model, "state_data": heads(), "prior": matern()}


#: The arguments of `invert`, by the format and a name.
RUNS = {
    "1-nuts": lambda: steady(**EXPANDED, **NUTS),
    "1-metropolis-kmv": lambda: steady("KMV", 2, **EXPANDED, method="metropolis"),
    "2-experiments": experiments,
    "2-evolution-laplace": lambda: evolution() | {"method": "laplace"},
    "2-sparse": lambda: steady(size=3),
    "3-sparse-levels": lambda: steady(size=3, prior=matern(rp.Normal(0.1, 0.5))),
    "3-failures": lambda: steady(samples=8, prior=matern(variance=9.0), solver_parameters={"tao_max_it": 4}),
    "3-model-error-kmv": lambda: steady("KMV", 2, residual_variance=1e-3),
    "3-minima-metropolis": lambda: two_minima(method="metropolis", samples=12),
    "3-minima-nuts": lambda: two_minima(**NUTS),
    "3-cloud": cloud,
}


def results(posterior):
    """Every field's statistics and samples, as Firedrake holds them, and the sampler's statistics."""
    found = {"coefficients": posterior.coefficients, "failed": np.array(posterior.failed)}
    found |= {f"stats {name}": values for name, values in posterior.draws.stats.items()}
    fields = getattr(posterior, "fields", None) or {"parameter": posterior.parameter, "state": posterior.state}
    for time in getattr(posterior.state, "times", ()):
        fields[f"state at {time}"] = posterior.state.at_time(time)
    for name, each in fields.items():
        functions = each.map, each.mean, each.std, *each.samples
        found[name] = np.array([np.concatenate([dat.data_ro.ravel() for dat in f.dat]) for f in functions])
    return found


def write(name, folder):
    rp.files.run.SAVE_SECONDS = 0.0
    # Only a large mesh would get a sparse root.
    with mock.patch("rpickle_fd.priors.roots.FEW_MODES", 1) if "sparse" in name else nullcontext():
        posterior = rp.invert(**{"samples": 6, "seed": 3} | RUNS[name](), out=folder)
    np.savez(folder / "expected.npz", **results(posterior))
    for other in (".lock", "fields.csv"):
        (folder / other).unlink()


if __name__ == "__main__":
    for name in sys.argv[3:] or [name for name in RUNS if name.startswith(sys.argv[1])]:
        write(name, Path(sys.argv[2], name))
