"""Small problems that several test files use."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import firedrake as fd
import numpy as np
from firedrake import dx, exp, grad, inner

import rpickle_fd as rp

ROOT = Path(__file__).resolve().parents[1]
#: Settings that skip the cross-validation, for tests of something else.
QUICK = {"cross_validate": False, "residual_variance": 1e-5, "ensemble_size": 120}


def diffusion(comm=fd.COMM_WORLD, size=6, nonlinear=False, **options):
    """Diffusion on P1 triangles, with synthetic data."""
    mesh = fd.UnitSquareMesh(size, size, comm=comm)
    V = fd.FunctionSpace(mesh, "CG", 1)
    y, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    F = exp(y) * (1 + u**2 if nonlinear else 1) * inner(grad(u), grad(v)) * dx(degree=2) - 2 * v * dx
    bcs = [fd.DirichletBC(V, 0.0, 1), fd.DirichletBC(V, 1.0, 2)]
    x = fd.SpatialCoordinate(mesh)
    y.interpolate(0.8 * fd.sin(4 * x[0] + 1) * fd.cos(3 * x[1]))
    fd.solve(F == 0, u, bcs, solver_parameters={"snes_rtol": 1e-13, "snes_stol": 1e-13})
    rng = np.random.default_rng(0)
    data = []
    for field, count, noise in ((y, 7, 0.02), (u, 15, 0.003)):
        points = rng.random((count, 2))
        values = fd.PointEvaluator(mesh, points).evaluate(field) + noise * rng.standard_normal(count)
        data.append(rp.Observations(points, values, noise))
    return SimpleNamespace(mesh=mesh, F=F, y=y, u=u, bcs=bcs, data=data, model=rp.Model(F, y, u, bcs, **options))


def algebraic(residual, cells, y_modes, u_modes, variance):
    """The problem with residual(y, u) in each cell, and modes given by hand."""
    V = fd.FunctionSpace(fd.IntervalMesh(cells, cells), "DG", 0)
    y, u = fd.Function(V), fd.Function(V)
    model = rp.Model(residual(y, u) * fd.TestFunction(V) * dx(degree=0), y, u)
    zeros, ones = np.zeros(cells), np.ones(cells)
    return rp.Problem(
        model, *(rp.Expansion(zeros, np.array(m, float), ones, zeros) for m in (y_modes, u_modes)), variance
    )


def command(*arguments, ranks=1):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def environment():
    """That of a new shell: without what MPI_Init added to this process, and allowing root and many ranks."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMIX_", "ORTE_", "PRTE_", "PYTEST_"))}
    return kept | {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "OMPI_MCA_hwloc_base_binding_policy": "none",
        "OMPI_MCA_mpi_yield_when_idle": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "PYTHONPATH": str(ROOT / "tests"),
    }


def run(*arguments, ranks=1, status=0, cwd=ROOT):
    done = subprocess.run(
        command(*arguments, ranks=ranks), env=environment(), cwd=cwd, capture_output=True, text=True, timeout=600
    )
    assert status is None or done.returncode == status, done.stdout + done.stderr
    return done
