"""Residuals and their derivatives, from both sources."""

import firedrake as fd
import firedrake.adjoint  # noqa: F401
import numpy as np
import pyadjoint
import pytest
import scipy.sparse as sp
from firedrake import dx, exp, grad, inner
from hypothesis import given
from hypothesis import strategies as st
from problems import QUICK, diffusion, slow

import rpickle_fd as rp
from rpickle_fd.forward.equations.taped.colouring import Colouring


@pytest.fixture(scope="module")
def case():
    return diffusion(nonlinear=True)


def fields(model, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(0, 0.5, model.parameter_space.size), rng.normal(0, 0.5, model.state_space.size)


def test_both_sources_agree_and_pass_taylor_tests(case):
    models = [rp.Model(case.F, case.y, case.u, case.bcs, derivatives=source) for source in ("ufl", "pyadjoint")]
    (y, u), direction = fields(case.model), fields(case.model, 1)
    multiplier = np.linspace(-1, 1, len(case.model.steady.free))
    results = [
        [
            m.steady.residual(y, u),
            *(J.toarray() for J in m.steady.jacobian(y, u)),
            *m.steady.hvp(y, u, multiplier)(*direction),
        ]
        for m in models
    ]
    for ours, taped in zip(*results, strict=True):
        assert np.abs(ours - taped).max() < 1e-10 * np.abs(ours).max()
    for model in models:
        check = rp.check_derivatives(model)
        assert check and all(1.9 < order < 2.1 for order in check.orders.values())


def test_a_step_that_the_tape_misses_is_refused(case):
    v = fd.TestFunction(case.u.function_space())

    def residual(y, u):
        hidden = fd.Function(y.function_space())
        hidden.dat.data[:] = y.dat.data_ro  # Not recorded.
        return exp(y + hidden) * inner(grad(u), grad(v)) * dx(degree=2)

    with pytest.raises(rp.InputError, match="does not record"):
        rp.Model(residual, case.y, case.u, case.bcs)


def test_the_check_fails_a_residual_with_jumps(case):
    jumps = fd.sign(fd.sin(1e4 * case.y)) * fd.TestFunction(case.u.function_space()) * dx(degree=1)
    check = rp.check_derivatives(rp.Model(case.F + jumps, case.y, case.u, case.bcs))
    assert not check and "FAILED" in str(check)


@given(st.integers(0, 1000), st.integers(1, 30), st.integers(1, 30))
def test_colouring_recovers_any_sparse_matrix(seed, rows, columns):
    matrix = sp.random(rows, columns, 0.15, "csr", random_state=seed)
    assert np.array_equal(Colouring(matrix).recover(matrix.dot).toarray(), matrix.toarray())


def test_colouring_needs_few_sweeps():
    assert Colouring(sp.diags([1.0, 1.0, 1.0], [-1, 0, 1], (500, 500), "csr")).count == 3


def test_a_dense_jacobian_is_applied_matrix_free_and_gives_the_closed_form_posterior():
    """The source is smoothed by an inner solve, so every row depends on all of y. The residual is linear."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(14), "CG", 1)
    y, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)

    def residual(y, u):
        smooth = fd.Function(V)
        fd.solve((0.02 * inner(grad(smooth), grad(v)) + (smooth - y) * v) * dx == 0, smooth)
        return inner(grad(u), grad(v)) * dx - smooth * v * dx

    model = rp.Model(residual, y, u, fd.DirichletBC(V, 0.0, 1))
    J_y, J_u = model.steady.jacobian(*fields(model))
    assert not sp.issparse(J_y) and sp.issparse(J_u)
    dense = J_y @ np.eye(15)
    assert np.count_nonzero(dense) == dense.size
    prior, data = rp.GaussianPrior(rp.Matern(2.5, 1.0, 0.5), 1.0), rp.Observations([0.5, 1.0], [0.6, 0.7], 0.01)
    sizes = {"parameter_modes": 4, "state_modes": 4, "ensemble_size": 8, "truncation_error": False}
    posterior = rp.invert(model, None, data, prior=prior, samples=2, **QUICK | sizes)
    origin = posterior.problem.at(np.zeros(8))
    G = np.column_stack([posterior.problem.at(e).residual - origin.residual for e in np.eye(8)])
    exact = -np.linalg.solve(np.eye(8) + G.T @ G, G.T @ origin.residual)
    assert np.allclose(posterior.estimate.coefficients, exact, atol=1e-3) and not posterior.failed


def test_a_taped_residual_that_is_not_sparse_in_the_state_can_be_solved():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(12), "CG", 1)
    y, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)

    def residual(y, u):
        smooth = fd.Function(V)
        fd.solve((inner(grad(smooth), grad(v)) + (smooth - u) * v) * dx == 0, smooth)
        return exp(y) * inner(grad(u), grad(v)) * dx + (smooth - 1) * v * dx

    model = rp.Model(residual, y, u, fd.DirichletBC(V, 0.0, 1))
    assert not sp.issparse(model.steady.jacobian(*fields(model))[1])
    values = fields(model)[0]
    assert np.abs(model.steady.residual(values, model.solve(values))).max() < 1e-9


def test_the_loss_is_a_reduced_functional(case):
    problem = rp.pose(case.model, *case.data, **QUICK | {"residual_variance": 1e-2})
    rng = np.random.default_rng(0)
    functional = problem.reduced_functional(0.1 * rng.standard_normal(problem.size))
    at = functional.controls[0].control
    direction = type(at)(0.1 * rng.standard_normal(problem.size))
    assert isinstance(functional, pyadjoint.ReducedFunctional)
    assert pyadjoint.taylor_test(functional, at, direction) > 1.95
    assert min(pyadjoint.taylor_to_dict(functional, at, direction)["R2"]["Rate"]) > 2.9


@pytest.mark.parametrize("derivatives", ["ufl", slow("pyadjoint")])
def test_the_users_functions_tape_and_options_are_untouched(case, derivatives, tmp_path):
    before = [f.dat.data_ro.copy() for f in (case.y, case.u)], fd.PETSc.Options().getAll(), case.mesh.tolerance
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        functional = pyadjoint.ReducedFunctional(fd.assemble(case.y**2 * dx), pyadjoint.Control(case.y))
        model = rp.Model(case.F, case.y, case.u, case.bcs, derivatives=derivatives)
        options = {"tao_max_it": 50, "eps_type": "lapack", "snes_rtol": 1e-9}
        posterior = rp.invert(model, *case.data, samples=2, solver_parameters=options, out=tmp_path, **QUICK)
        posterior.evaluate(lambda y, u: u * dx, resolve=True)
        assert isinstance(rp.load(tmp_path).parameter.samples[0], fd.Function)
        assert pyadjoint.annotate_tape() and pyadjoint.get_working_tape() is tape and len(tape.get_blocks()) == 1
    assert functional(case.y) == pytest.approx(fd.assemble(case.y**2 * dx))
    assert all(np.array_equal(f.dat.data_ro, old) for f, old in zip((case.y, case.u), before[0], strict=True))
    assert (fd.PETSc.Options().getAll(), case.mesh.tolerance) == before[1:]


def test_a_cofunction_can_be_part_of_the_form(case):
    load = fd.assemble(fd.TestFunction(case.u.function_space()) * dx)
    model = rp.Model(case.F - load, case.y, case.u, case.bcs)
    y, u = fields(model)
    assert np.allclose(
        case.model.steady.residual(y, u) - model.steady.residual(y, u),
        model.state_space.gather(load)[model.steady.free],
    )
    assert np.abs(model.steady.residual(y, model.solve(y))).max() < 1e-9 and rp.check_derivatives(model)


def test_what_cannot_be_supported_is_refused(case):
    V, mesh = case.u.function_space(), case.mesh
    v, other = fd.TestFunction(V), fd.Function(V)
    for message, arguments in {
        "does not contain the parameter": (case.F, other, case.u),
        "does not contain the state": (case.F, case.y, other),
        "no trial function": (fd.derivative(case.F, case.u), case.y, case.u),
        "must be a firedrake Function": (case.F, fd.Constant(1.0), case.u),
        "does not contain the parameter 'parameter_1'": (case.F, [case.y, other], case.u),
        "cannot be a mixed Function": (case.F, fd.Function(V * V), case.u),
        'a vector in the "R" space': (case.F, case.y, fd.Function(fd.VectorFunctionSpace(mesh, "R", 0))),
        "formula in the state": (case.F, case.y, case.u, fd.DirichletBC(V, 2 * case.u, 1)),
        "only DirichletBC": (case.F, case.y, case.u, fd.EquationBC(case.u * v * fd.ds(1) == 0, case.u, 1)),
        "does not depend on the parameter": (lambda y, u: other * u * v * dx, case.y, case.u),
        "1-form or a Cofunction": (lambda y, u: fd.assemble(y * u * dx), case.y, case.u),
    }.items():
        with pytest.raises(rp.InputError, match=message):
            rp.Model(*arguments)
