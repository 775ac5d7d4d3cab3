"""A call reads all of the user's objects as they then are, and a posterior keeps what it was made with."""

from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, exp, grad, inner

import rpickle_fd as rp

pytestmark = pytest.mark.filterwarnings("error::rpickle_fd.InversionWarning")


@pytest.fixture
def case():
    mesh = fd.UnitIntervalMesh(6)
    V, R = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
    k, u, old, v = fd.Function(R, name="k"), fd.Function(V), fd.Function(V), fd.TestFunction(V)
    c, rate, stage, t = fd.Constant(1.0), fd.Constant(0.5), fd.Constant(0.0), fd.Constant(0.0)
    field, well = fd.Function(V).assign(1.0), fd.Cofunction(V.dual())
    well.dat.data[3] = 1.0
    integrals = (c * exp(k) * inner(grad(u), grad(v)) - field * v) * dx
    F, bc = integrals + rate * well, fd.DirichletBC(V, stage, 1)
    step = (u - old) * v * dx + F
    return SimpleNamespace(**locals())


def scale_mesh(case):
    case.mesh.coordinates.dat.data[:] *= 2


CHANGES = {
    "a Constant in the matrix": lambda case: case.c.assign(2.0),
    "a Function": lambda case: case.field.assign(3.0),
    "a Cofunction": lambda case: case.well.assign(2 * case.well),
    "its weight": lambda case: case.rate.assign(-1.0),
    "a Dirichlet value": lambda case: case.stage.assign(1.0),
    "set_value": lambda case: case.bc.set_value(2 * case.c),
    "function_arg": lambda case: setattr(case.bc, "function_arg", case.field),
    "the mesh": scale_mesh,
}


@pytest.mark.parametrize("change", CHANGES)
def test_each_call_reads_everything_anew_and_a_frozen_model_nothing(case, change):
    model, y = rp.Model(case.F, case.k, case.u, case.bc), np.zeros(1)
    frozen, before = model.frozen(), model.solve(y)
    CHANGES[change](case)
    theirs = fd.Function(case.V)
    fd.solve(fd.replace(case.F, {case.u: theirs}) == 0, theirs, case.bc)
    theirs = model.state_space.gather(theirs)
    assert not np.allclose(theirs, before) and np.allclose(model.solve(y), theirs, atol=1e-10)
    assert np.abs(model.steady.residual(y, theirs)).max() < 1e-10
    if change == "the mesh":
        assert model.state_space.points.max() == 2
        with pytest.raises(rp.InputError, match="the mesh has moved"):
            frozen.solve(y)
    else:
        assert np.array_equal(frozen.solve(y), before)
        assert np.allclose(frozen.frozen({"pc_type": "lu"}).solve(y), before)


def test_a_posterior_keeps_what_it_was_made_with(case):
    model = rp.Evolution(case.step, case.k, case.u, case.old, [0, 1, 2], bcs=case.bc)
    data = rp.Integral(case.c * case.u * dx, 0.1, 0.01, times=2)
    posterior = rp.invert(model, None, data, prior=rp.Normal(0, 0.3), samples=2)

    def forecast():
        return posterior.state.at([[1.0]], 9).mean

    before = forecast()
    case.c.assign(2 * float(case.c))
    for ambiguous in (forecast, lambda: posterior.evaluate(lambda y, u: u * dx, resolve=True)):
        with pytest.raises(rp.InputError, match="set it back.*load"):
            ambiguous()
    case.c.assign(float(case.c) / 2)
    assert np.allclose(forecast(), before, rtol=1e-10)

    for name, change in CHANGES.items():
        if name != "the mesh":
            change(case)
    case.old.assign(5.0)
    assert np.allclose(rp.sample(posterior.problem, posterior.estimate, 2).coefficients, posterior.coefficients)


@pytest.mark.parametrize("kind", ["forward", "taped"])
def test_the_users_own_code_sees_the_objects_as_they_were_read(case, kind):
    y, c, field, v = fd.Function(case.V), case.c, case.field, case.v

    def residual(y, u):
        return (c * exp(y) * inner(grad(u), grad(v)) - field * v) * dx(degree=2)

    def forward(y, u):
        fd.solve(residual(y, u) == 0, u, case.bc)

    if kind == "forward":
        model = rp.Model(residual(y, case.u), y, case.u, case.bc, forward=forward)
    else:
        model = rp.Model(residual, y, case.u, case.bc)
    frozen = model.frozen()
    c.assign(2.0), field.assign(3.0)
    assert frozen.solve(np.zeros(7))[-1] == pytest.approx(0.5) and model.solve(np.zeros(7))[-1] == pytest.approx(0.75)
    assert frozen.solution(np.zeros(7)).jvp(np.ones(7))[-1] == pytest.approx(-0.5)
    assert float(c) == 2 and field.dat.data_ro[0] == 3


def test_an_initial_state_that_has_changed_is_not_inverted(case):
    model = rp.Evolution(case.step, case.k, case.u, case.old, [0, 1], bcs=case.bc)
    inferred = rp.Evolution(case.step, [case.k, case.old], case.u, case.old, [0, 1], bcs=case.bc)
    case.old.assign(2.0)
    assert np.all(model.solve(np.zeros(1))[0] == 2) and inferred.frozen()
    with pytest.raises(rp.InputError, match="initial state has changed"):
        rp.invert(model, None, rp.Observations([1.0], [0.5], 0.1, times=1), prior=rp.Normal(0, 1), samples=2)
    case.old.assign(0.0)
    assert not model.frozen().warnings() and not inferred.frozen().warnings()


def test_a_condition_is_what_it_imposes_now(case):
    t, V = case.t, case.V
    zeroed, assigned, restored = fd.DirichletBC(V, 1 + t, 1), fd.DirichletBC(V, 0, 1), fd.DirichletBC(V, 2 * t, 1)
    zeroed.homogenize(), restored.homogenize(), restored.restore()
    assigned.function_arg = 1 + t
    for bc, expected in ((zeroed, 0), (assigned, 3), (restored, 4)):
        model = rp.Evolution(case.step, case.k, case.u, case.old, [0, 1, 2], time=t, bcs=bc)
        assert model.solve(np.zeros(1))[-1, 0] == pytest.approx(expected)


def test_a_function_that_shares_the_values_of_an_unknown_is_that_unknown(case):
    y, u, v = fd.Function(case.V), case.u, case.v
    F = (inner(grad(u), grad(v)) - (y + y.sub(0) + fd.Function(case.V, val=y.dat)) * v) * dx
    assert rp.Model(F, y, u, case.bc).solve(np.ones(7))[-1] == pytest.approx(1.5)


def test_a_condition_inside_a_taped_residual_is_read_again(case):
    y, level, v = fd.Function(case.V), fd.Function(case.V).assign(1.0), case.v

    def residual(y, u):
        inside = fd.Function(case.V)
        fd.solve((inner(grad(inside), grad(v)) - y * v) * dx == 0, inside, fd.DirichletBC(case.V, level, 1))
        return (u - inside) * v * dx

    model = rp.Model(residual, y, case.u)
    frozen = model.frozen()
    level.assign(3.0)
    assert np.allclose(model.solve(np.zeros(7)), 3) and np.allclose(frozen.solve(np.zeros(7)), 1)
