"""The estimate of memory, against measured peaks and against the matrices that a solution really holds."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dS, dx, exp, grad, inner, jump
from problems import ROOT, diffusion, factorizations, run, slow

import rpickle_fd as rp
from rpickle_fd.forward.graph.memory import MemoryUse
from rpickle_fd.forward.models.experiments import Experiments

QUICK = ["shared-factor"]
LONG = [
    "stokes",
    "matrix-in-time",
    "square-p2",
    "multigrid",
    "long-shared-factor",
    "nonlinear-in-time",
    "experiments",
    "expanded",
]


@pytest.mark.parametrize("case", [*QUICK, *map(slow, LONG)])
def test_the_estimate_is_within_a_factor_of_two_of_the_peak(case):
    """A factor for each step of shared-factor would fail, and so would one for all the steps of matrix-in-time."""
    row = run(ROOT / "benchmarks" / "memory.py", case).stdout.splitlines()[-1]
    estimate, peak = map(float, row.split("|")[2:4])
    assert peak / 2 < estimate < 2 * peak


def heat(mesh, conductivity, times):
    V = fd.FunctionSpace(mesh, "CG", 1)
    k = fd.Function(fd.FunctionSpace(mesh, "R", 0))
    u = fd.Function(V)
    old = fd.Function(V)
    v = fd.TestFunction(V)
    t = fd.Constant(0.0)
    dt = fd.Constant(1.0)
    F = ((u - old) / dt * v + conductivity(k, t, u, old) * inner(grad(u), grad(v)) - k * v) * dx
    return rp.Evolution(F, k, u, old, times, time=t, step=dt, bcs=fd.DirichletBC(V, 1, 1))


@pytest.mark.parametrize(
    "conductivity, factors",
    [
        (lambda k, t, u, old: 1, MemoryUse(common=2)),
        (lambda k, t, u, old: 1 + t, MemoryUse(common=5)),
        (lambda k, t, u, old: exp(k), MemoryUse(own=2)),
        (lambda k, t, u, old: exp(k) + t, MemoryUse(own=5)),
        (lambda k, t, u, old: 1 + old**2, MemoryUse(own=5)),
        (lambda k, t, u, old: 1 + u**2, MemoryUse(own=5)),
    ],
)
def test_the_factors_are_counted_as_solutions_hold_them(conductivity, factors):
    model = heat(fd.UnitIntervalMesh(8), conductivity, [0, 1, 2, 3, 5, 7]).frozen()
    assert not any(factorizations(model.equation_sizes))
    assert model.equation_sizes()[0].factors == factors
    solutions = [model.solution(np.array([k])) for k in (0.1, 0.2, 0.3)]
    for solution in solutions:
        solution.jvp(np.ones(1))
    solvers = model._compiled.subgraphs[0].equation.pools[()].solvers
    assert 0 <= len(solvers) - factors.total(len(solutions)) <= 2


def test_corrected_samples_hold_no_more_factors_at_once_than_plain_ones():
    def most_factors(method):
        case = diffusion()
        options = {"prior": rp.GaussianPrior(rp.Matern(1.5, 1.0, 0.3)), "cross_validate": False, "starts": 0}
        posterior = rp.invert(case.model, *case.data, samples=4, method=method, **options)
        return len(posterior.model._compiled.subgraphs[0].equation.pools[()].solvers)

    assert most_factors("corrected") <= most_factors("rpickle")


def test_each_experiment_has_its_own_footprint():
    models = [heat(fd.UnitIntervalMesh(cells), lambda k, t, u, old: exp(k), range(cells)) for cells in (4, 8)]
    assert [(each.rows, each.steps) for each in Experiments(models).equation_sizes()] == [(5, 3), (9, 7)]


@pytest.mark.parametrize(
    "make_space, facets",
    [
        (lambda: fd.FunctionSpace(fd.UnitCubeMesh(3, 3, 3), "CG", 2), False),
        (lambda: fd.FunctionSpace(fd.UnitSquareMesh(6, 6), "DG", 1), True),
        (lambda: fd.FunctionSpace(fd.ExtrudedMesh(fd.UnitSquareMesh(3, 3), 4), "CG", 1), False),
        (lambda: taylor_hood(fd.UnitSquareMesh(4, 4)), False),
    ],
)
def test_the_entries_of_a_row_are_those_of_firedrakes_matrix(make_space, facets):
    V = make_space()
    y = fd.Function(fd.FunctionSpace(V.subspaces[0].mesh(), "DG", 0))
    u = fd.Function(V)
    v = fd.TestFunction(V)
    F = exp(y) * total(u) * total(v) * dx + inner(u, v) * dx
    if facets:
        F += jump(u) * jump(v) * dS
    entries = fd.assemble(fd.derivative(F, u), mat_type="aij").petscmat.getInfo()["nz_used"]
    assert rp.Model(F, y, u).equation_sizes()[0].row_entries == pytest.approx(entries / V.dim())


def taylor_hood(mesh):
    return fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)


def total(field):
    return sum(field[index] for index in range(len(field))) if field.ufl_shape else field


@pytest.mark.parametrize(
    "conductivity, symmetric", [(lambda k, t, u, old: 1 + t, True), (lambda k, t, u, old: u, False)]
)
def test_a_large_matrix_is_tested_for_symmetry(conductivity, symmetric):
    model = heat(fd.UnitIntervalMesh(5000), conductivity, range(4))
    assert model.equation_sizes()[0].symmetric == symmetric


@pytest.mark.slow
def test_a_thousand_steps_that_share_a_factor_fit_a_small_machine():
    model = heat(fd.UnitCubeMesh(14, 14, 14), lambda k, t, u, old: exp(k), 0.01 * np.arange(1001))
    rp.pose(model, prior=rp.Normal(0, 0.3), cross_validate=False, memory_limit=4e9)
