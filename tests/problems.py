"""Small problems that several test files use."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
import scipy.sparse as sp
from firedrake import dx, exp, grad, inner
from scipy import stats
from scipy.linalg import block_diag
from scipy.sparse.linalg import spsolve

import rpickle_fd as rp
from rpickle_fd.observations.locating import locate

ROOT = Path(__file__).resolve().parents[1]
#: Settings that skip the cross-validation, for tests of something else.
QUICK = {"cross_validate": False, "residual_variance": 1e-5, "ensemble_size": 120}


def slow(*values):
    """A case that only `make test-slow` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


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


def cellwise(reading, values, noise, prior, comm=fd.COMM_WORLD, **options):
    """The state is ``reading(a, x)`` in cells whose middles are x = 0.5, 1.5, ..., and each cell is measured."""
    count = len(values)
    mesh = fd.IntervalMesh(count, count, comm=comm)
    V = fd.FunctionSpace(mesh, "DG", 0)
    a, u = fd.Function(fd.FunctionSpace(mesh, "R", 0)), fd.Function(V)
    F = (u - reading(a, fd.SpatialCoordinate(mesh)[0])) * fd.TestFunction(V) * dx(degree=0)
    data = rp.Observations(np.arange(count) + 0.5, values, noise, **options)
    return {"model": rp.Model(F, a, u), "state_data": data, "prior": prior}


def require_distribution(samples, grid, log_density):
    """The ``samples`` pass Kolmogorov and Smirnov's test against a density that is given on a fine ``grid``."""
    masses = np.exp(log_density - np.max(log_density)) * np.gradient(grid)
    cumulative = (np.cumsum(masses) - masses / 2) / masses.sum()
    assert stats.kstest(np.ravel(samples), lambda x: np.interp(x, grid, cumulative)).pvalue > 0.002


def sampled_values(field):
    """A row for each sample of a FieldPosterior, in the order of ``field.space.points``."""
    return field.field_map.field(np.array(field.coefficients))


def command(*arguments, ranks=1, launcher_options=()):
    launcher = ["mpiexec", "-n", str(ranks), *launcher_options] if ranks > 1 else []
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
        "PYTHONPATH": os.pathsep.join(map(str, (ROOT, ROOT / "tests"))),
    }


def run(*arguments, status=0, cwd=ROOT, **launch):
    done = subprocess.run(
        command(*arguments, **launch), env=environment(), cwd=cwd, capture_output=True, text=True, timeout=600
    )
    assert status is None or done.returncode == status, done.stdout + done.stderr
    return done


def source_problem(mesh, count=12, noise=2e-3, seed=0, **options):
    """−Δu = y, which is linear in y, with the matrix A of its readings from Firedrake and SciPy alone."""
    V = fd.FunctionSpace(mesh, "CG", 1)
    y, u, v, trial = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.TrialFunction(V)
    bc = fd.DirichletBC(V, 0.0, 1)
    model = rp.Model((inner(grad(u), grad(v)) - y * v) * dx, y, u, bc, **options)
    rng = np.random.default_rng(seed)
    points = rng.uniform(0.05, 1, (count, mesh.geometric_dimension))
    stiffness, mass = (
        sp.csr_matrix(fd.assemble(form).petscmat.getValuesCSR()[::-1])
        for form in (inner(grad(trial), grad(v)) * dx, trial * v * dx)
    )
    free, order = np.setdiff1d(np.arange(V.dim()), bc.nodes), np.argsort(model.state_space.positions)
    reading = locate(model.state_space, rp.Observations(points, np.zeros(count))).operator[:, np.argsort(order)]
    of_source = spsolve(stiffness[free][:, free].tocsc(), reading[:, free].T.toarray()).reshape(len(free), -1).T
    A = (of_source @ mass[free])[:, order]
    truth = np.sin(5 * model.parameter_space.points.sum(axis=1))
    data = rp.Observations(points, A @ truth + noise * rng.standard_normal(count), noise)
    return SimpleNamespace(model=model, A=A, of_source=of_source, data=data, truth=truth, y=y, u=u)


def gaussian_posterior(mean, covariance, A, values, errors):
    """The mean and covariance of x given values = A x + errors, whose variances or covariance are ``errors``."""
    errors = errors if np.ndim(errors) == 2 else np.diag(np.broadcast_to(errors, len(A)))
    gain = np.linalg.solve(A @ covariance @ A.T + errors, A @ covariance).T
    return mean + gain @ (values - A @ mean), covariance - gain @ (A @ covariance)


def require_closed_form(model, priors, predict, data, noise=0.05):
    """``predict()`` is the user's own Firedrake code, and is linear in the Functions that ``priors`` has as keys.

    The MAP, Laplace's variances and each of rPICKLE's samples must then be those of a Gaussian.
    """
    means, covariances = zip(*(_moments(function, prior) for function, prior in priors.items()), strict=True)
    prior_mean = np.concatenate(means)
    prior_covariance = block_diag(*covariances)
    ends = np.cumsum([len(each) for each in means])

    def at(values):
        for function, own in zip(priors, np.split(values, ends[:-1]), strict=True):
            function.dat.data[:] = own.reshape(function.dat.data.shape)
        return np.array(predict())

    offset = at(0 * prior_mean)
    A = np.column_stack([at(unit) - offset for unit in np.eye(len(prior_mean))])
    rng = np.random.default_rng(0)
    values = offset + A @ rng.multivariate_normal(prior_mean, prior_covariance) + noise * rng.standard_normal(len(A))
    mean, covariance = gaussian_posterior(prior_mean, prior_covariance, A, values - offset, noise**2)

    posterior = rp.invert(model, None, data(values, noise), prior=priors, samples=2, seed=0)
    problem = posterior.problem
    assert np.allclose(_joined([posterior[function].map for function in priors]), mean, atol=1e-5)
    assert np.allclose(_joined(rp.Laplace(problem, posterior.estimate).variances()[0]), np.diag(covariance), rtol=1e-5)
    assert np.allclose(problem.likelihood.operator(*posterior.arrays(None)).sum(), at(mean).sum(), atol=1e-4)

    # A sample is the posterior mean for a prior mean and data that were both perturbed.
    _require_white_perturbations(problem)
    row_of_value = [np.argmin(abs(problem.likelihood.values - value)) for value in values]
    for number in range(2):
        centre, target = problem.perturbation(0, number)
        perturbed_mean = _joined(problem.model.parameter_space.function(problem.prior.field(centre)))
        perturbed_values = values + noise * target[row_of_value]
        exact, _ = gaussian_posterior(perturbed_mean, prior_covariance, A, perturbed_values - offset, noise**2)
        sample = _joined([posterior[function].samples[number] for function in priors])
        assert np.allclose(sample, exact, atol=1e-5), f"sample {number} does not solve its own perturbed problem"
    return posterior


def _require_white_perturbations(problem, count=1000):
    """The entries of the centre and the target are independent and standard normal. This takes no solve."""
    draws = np.array([np.concatenate(problem.perturbation(0, number)) for number in range(count)])
    moments = draws.T @ draws / count
    assert np.abs(draws.mean(axis=0)).max() < 5 / np.sqrt(count), "the perturbations are biased"
    assert np.abs(moments - np.eye(len(moments))).max() < 5 * np.sqrt(2 / count), "the perturbations are not white"


def _joined(functions):
    """The values of a Function or of a list of them, in Firedrake's order."""
    functions = functions if isinstance(functions, list) else [functions]
    return np.concatenate([function.dat.data_ro.ravel() for function in functions])


def _moments(function, prior):
    """In Firedrake's order."""
    V = function.function_space()
    if V.ufl_element().family() == "Real":
        return np.array([prior.mean]), np.array([[prior.std**2]])
    mean = np.full(function.dat.data_ro.size, prior.mean)
    if isinstance(prior, rp.Normal):
        zones = fd.Function(V).interpolate(prior.zones).dat.data_ro
        return mean, prior.std**2 * (zones[:, None] == zones)
    element = V.ufl_element().sub_elements[0] if V.value_shape else V.ufl_element()
    nodes = fd.Function(fd.VectorFunctionSpace(V.mesh(), element)).interpolate(fd.SpatialCoordinate(V.mesh()))
    nodes = nodes.dat.data_ro.reshape(len(nodes.dat.data_ro), -1)
    return mean, np.kron(prior.kernel(nodes, nodes), np.eye(V.value_size))


def require_taylor_rates(problem):
    """Of the gradient and the Hessian of the loss."""
    rng = np.random.default_rng(0)
    functional = problem.reduced_functional(rng.standard_normal(problem.size))
    at = functional.controls[0].control
    rates = pyadjoint.taylor_to_dict(functional, at, type(at)(rng.standard_normal(problem.size)))
    assert min(rates["R1"]["Rate"]) > 1.9 and min(rates["R2"]["Rate"]) > 2.9


def factorizations(work):
    """How many symbolic and numeric factorizations of each kind PETSc logs during ``work``."""
    fd.PETSc.Log.begin()
    events = [
        fd.PETSc.Log.Event(name) for name in ("MatCholFctrSym", "MatCholFctrNum", "MatLUFactorSym", "MatLUFactorNum")
    ]
    before = [event.getPerfInfo()["count"] for event in events]
    work()
    return [event.getPerfInfo()["count"] - old for event, old in zip(events, before, strict=True)]
