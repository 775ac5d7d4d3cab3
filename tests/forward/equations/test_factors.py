"""Which factors are made and kept, and the user's own solvers in their place."""

import weakref

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, exp, grad, inner
from problems import diffusion, factorizations, slow

import rpickle_fd as rp
from rpickle_fd.forward.equations.linear import direct

PRIOR = rp.GaussianPrior(rp.Matern(2.5, 0.5, 0.4))


@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_symmetric_problem_gets_cholesky_and_symbolic_factors_are_kept(nonlinear):
    case = diffusion(nonlinear=nonlinear)
    problem = rp.pose(case.model, None, case.data[1], prior=PRIOR)
    counts = factorizations(lambda: rp.sample(problem, rp.find_map(problem), 10))
    used, unused = (counts[2:], counts[:2]) if nonlinear else (counts[:2], counts[2:])
    assert used[0] <= 4 and used[1] > 20 and unused == [0, 0]


def test_a_large_factor_gives_its_memory_back_when_no_point_needs_it(monkeypatch):
    case = diffusion()
    expected = rp.invert(case.model, None, case.data[1], prior=PRIOR, samples=2)
    monkeypatch.setattr(direct, "IDLE_ENTRIES", 0)
    state = case.model.solve(np.zeros(case.model.parameter_space.size))
    factor = case.model._compiled.subgraphs[0].equation.pools[()].solvers[0]._factorization._method._factor
    factor = weakref.ref(factor)
    posterior = rp.invert(case.model, None, case.data[1], prior=PRIOR, samples=2)
    assert factor() is None and np.array_equal(posterior.coefficients, expected.coefficients)
    assert np.array_equal(case.model.solve(np.zeros(case.model.parameter_space.size)), state)


@pytest.mark.parametrize(
    "nonlinear, options",
    [
        (False, {"ksp_type": "cg", "pc_type": "gamg", "mg_coarse_pc_type": "jacobi", "ksp_rtol": 1e-3}),
        slow(True, {"mat_type": "matfree", "ksp_type": "gmres", "pc_type": "jacobi", "snes_rtol": 1e-10}),
    ],
)
def test_the_users_iterative_solver_does_all_solves_and_gives_the_same_samples(nonlinear, options):
    case, results = diffusion(nonlinear=nonlinear), []
    for given in (options, None):
        counts = factorizations(
            lambda given=given: results.append(
                rp.invert(
                    case.model, None, case.data[1], prior=PRIOR, samples=2, method="rpickle", solver_parameters=given
                )
            )
        )
        assert any(counts) == (given is None)
    assert np.allclose(*(result.coefficients for result in results), atol=1e-3)


def test_geometric_multigrid_and_field_splits_work_in_the_adjoint():
    mesh = fd.MeshHierarchy(fd.UnitSquareMesh(2, 2), 2)[-1]
    V = fd.FunctionSpace(mesh, "CG", 1)
    y, w = fd.Function(V), fd.Function(V * V)
    (a, b), (p, q) = fd.split(w), fd.TestFunctions(V * V)
    F = (exp(y) * inner(grad(a), grad(p)) + inner(grad(b), grad(q)) - p - a * q) * dx(degree=2)
    bcs = [fd.DirichletBC(w.function_space().sub(k), 0, 1) for k in range(2)]
    split = {"ksp_type": "fgmres", "pc_type": "fieldsplit", "fieldsplit": {"ksp_type": "preonly", "pc_type": "mg"}}
    values, weights = np.sin(np.arange(81)), np.cos(np.arange(162))
    ours, theirs = (rp.Model(F, y, w, bcs, solver_parameters=given).solution(values) for given in (None, split))
    assert np.allclose(ours.u, theirs.u) and np.allclose(ours.vjp(weights)[0], theirs.vjp(weights)[0])
    assert weights @ theirs.jvp(values) == pytest.approx(theirs.vjp(weights)[0] @ values)
