"""Inputs that differ between ranks are refused on all of them, and a stored run is the same on any ranks."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from problems import QUICK, diffusion

import rpickle_fd as rp

pytestmark = [pytest.mark.parallel(2), pytest.mark.filterwarnings("ignore::rpickle_fd.InversionWarning")]

RANK = fd.COMM_WORLD.rank
KERNEL = rp.GaussianPrior(rp.Matern(1.5, 0.5, 0.4))


@pytest.fixture(scope="module", params=["two members", "split mesh"])
def case(request):
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1) if request.param == "two members" else None
    case = diffusion(fd.COMM_WORLD if ensemble is None else ensemble.comm, size=3)
    case.ensemble = ensemble
    return case


def refused():
    return pytest.raises(rp.InputError, match="the ranks were given different")


def test_arguments_of_invert_and_pose(case, tmp_path):
    heads = case.data[1]
    of_the_problem = [
        {"state_data": rp.Observations(heads.points, heads.values + 1e-6 * RANK, heads.noise)},
        {"state_data": rp.Observations(heads.points, heads.values, 0.01 + RANK)},
        {"state_data": heads.without([0] * RANK)},
        {"state_data": [heads] * (1 + RANK)},
        {"state_data": rp.Integral(case.u * fd.dx, 0.5 + RANK, 0.1)},
        {"state_data": rp.Integral(fd.Constant(1 + RANK) * case.u * fd.dx, 0.5, 0.1)},
        {"parameter_data": case.data[0] if RANK else None},
        {"prior": rp.GaussianPrior(rp.Matern(1.5, 1.0 + RANK, 0.4))},
        {"prior": rp.GaussianPrior(lambda a, b: (1 + RANK) * KERNEL.kernel(a, b))},
        {"prior": {case.y: rp.Normal(RANK, 1.0)}},
        {"settings": "paper" if RANK else "auto"},
        {"state_inflation": 10.0} if RANK else {},
        {"settings": rp.Settings(state_inflation=10.0) if RANK else rp.Settings()},
        {"seed": -RANK},
        {"solver_parameters": {"tao_max_it": 10 + RANK}},
        {"options_prefix": "mine" if RANK else None},
        {"model": [case.model] * (1 + RANK), "state_data": None},
    ]
    of_the_run = [
        {"samples": 4 + RANK},
        {"method": "no such" if RANK else "rpickle"},
        {"method": "laplace", "method_options": {"hessian": "full"} if RANK else None},
        {"out": fd.COMM_WORLD.bcast(tmp_path) / str(RANK)},
        {"out": tmp_path / "only here" if RANK else None},
    ]
    usual = {"model": case.model, "parameter_data": case.data[0], "state_data": heads, "ensemble": case.ensemble}
    for call, changes in ((rp.invert, of_the_problem + of_the_run), (rp.pose, of_the_problem)):
        for change in changes:
            with refused():
                call(**usual | change)
    assert not list(tmp_path.iterdir())


def test_fields_that_differ_between_members():
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    case = diffusion(ensemble.comm, size=3)
    field = fd.Function(case.y.function_space()).assign(RANK)
    for change in ({"mean": field}, {"prior": replace(KERNEL, mean=field)}, {"state_data": field}):
        with refused():
            rp.pose(case.model, parameter_data=case.data[0], ensemble=ensemble, **change)
    field.assign(np.nan if RANK else 0.0)
    with pytest.raises(rp.InputError, match="NaN"):
        rp.pose(case.model, *case.data, mean=field, ensemble=ensemble)
    heads = case.data[1]
    rounded = rp.Observations(heads.points, heads.values * (1 + 1e-15 * RANK), heads.noise)
    assert len(rp.invert(case.model, None, rounded, prior=KERNEL, samples=2, ensemble=ensemble)) == 2


def test_arguments_of_the_steps(case, tmp_path):
    together = {"ensemble": case.ensemble}
    problem = rp.pose(case.model, *case.data, **QUICK, **together)
    estimate = rp.find_map(problem, **together)
    posterior = rp.sample(problem, estimate, 2, **together)
    folder = fd.COMM_WORLD.bcast(tmp_path) / str(RANK)
    for call in (
        lambda: rp.find_map(problem.with_variance(1.0 + RANK), **together),
        lambda: rp.find_map(problem, solver_parameters={"tao_max_it": 50 + RANK}, **together),
        lambda: rp.sample(problem, estimate, 2 + RANK, **together),
        lambda: rp.sample(problem, estimate, 2, seed=RANK, **together),
        lambda: rp.sample(problem, replace(estimate, coefficients=estimate.coefficients + RANK), 2, **together),
        lambda: rp.Laplace(problem, estimate, "full" if RANK else "gauss-newton", **together),
        lambda: rp.sweep(problem, [1.0] * (1 + RANK), reference=case.y, **together),
        lambda: rp.state_prior(case.model, problem.parameter, 10 + RANK, **together),
        lambda: rp.save(posterior, folder),
        lambda: rp.load(folder),
    ):
        with refused():
            call()


def test_arguments_of_the_steps_of_a_prior():
    case = diffusion(size=3)
    space, values = case.model.parameter_space, case.data[0]
    field = rp.condition(space, KERNEL, values)
    for call in (
        lambda: rp.fit_prior(space, values.without([0] * RANK)),
        lambda: rp.fit_prior(space, values, smoothness=1.5 + RANK),
        lambda: rp.condition(space, replace(KERNEL, mean=RANK), values),
        lambda: rp.condition(space, KERNEL, values if RANK else None),
        lambda: rp.expand(field, 3 + RANK),
        lambda: rp.expand(replace(field, mean=field.mean + RANK), 3),
    ):
        with refused():
            call()
    assert len(rp.expand(field, 3) if RANK else rp.expand(field=field, modes=3, weighting="mass")) == 3


@pytest.mark.parametrize("options", [{}, QUICK, {"solver_parameters": {"ksp_type": "gmres", "pc_type": "bjacobi"}}])
def test_a_run_of_one_rank_resumes_on_a_split_mesh(tmp_path, options):
    folder = fd.COMM_WORLD.bcast(tmp_path)
    if RANK == 0:
        alone = diffusion(fd.COMM_SELF, nonlinear=True)
        rp.invert(alone.model, *alone.data, prior=KERNEL, samples=4, out=folder, **options)
    fd.COMM_WORLD.Barrier()
    split = diffusion(nonlinear=True)
    assert len(rp.invert(split.model, *split.data, prior=KERNEL, samples=5, out=folder, **options)) == 5
    v = fd.TestFunction(split.u.function_space())
    changed = rp.Model(split.F + fd.conditional(split.y < -0.01, v, 0) * fd.dx(degree=2), split.y, split.u, split.bcs)
    with pytest.raises(rp.StorageError, match="at the stored MAP"):
        rp.invert(changed, *split.data, prior=KERNEL, samples=6, out=folder, **options)


def test_models_that_differ_between_members_in_a_sign_a_place_or_a_boundary():
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    V = fd.FunctionSpace(fd.UnitIntervalMesh(8, comm=ensemble.comm), "CG", 1)
    y, u, source, v = fd.Function(V), fd.Function(V), fd.Function(V), fd.TestFunction(V)
    F = (fd.exp(y) * u.dx(0) * v.dx(0) - source * v) * fd.dx
    for values, marker in ((1 - 2 * RANK, 1), (np.eye(9)[3 + RANK], 1), (1, 1 + RANK)):
        source.dat.data[:] = values
        with refused():
            rp.pose(rp.Model(F, y, u, fd.DirichletBC(V, 0, marker)), prior=KERNEL, ensemble=ensemble)


def test_times_that_a_posterior_is_asked_for(case):
    V = case.u.function_space()
    k, u, old = fd.Function(fd.FunctionSpace(V.mesh(), "R", 0)), fd.Function(V), fd.Function(V)
    model = rp.Evolution((u - old - k) * fd.TestFunction(V) * fd.dx, k, u, old, [0, 1, 2])
    data = rp.Integral(u * fd.dx, 0.5, 0.1, times=2)
    posterior = rp.invert(model, None, data, prior=rp.Normal(0, 1), samples=2, ensemble=case.ensemble)
    for call in (
        lambda: posterior.evaluate(lambda k, u: u * fd.dx, time=1 + 3 * RANK),
        lambda: posterior.evaluate(lambda k, u: u * fd.dx, resolve=bool(RANK)),
        lambda: posterior.state.at_time(3 + RANK),
    ):
        with refused():
            call()


def test_arguments_of_a_models_own_methods_on_a_split_mesh():
    case = diffusion(size=3)
    model = case.model
    y, u = np.zeros(model.parameter_space.size), model.initial_state
    problem = rp.pose(model, *case.data, prior=KERNEL, cross_validate=False)
    coefficients = rp.find_map(problem).coefficients
    for call in (
        lambda: model.solve(y + RANK),
        lambda: model.solve(y, u + RANK),
        lambda: problem.loss(coefficients + RANK),
        lambda: problem.gradient(coefficients + RANK),
        lambda: rp.check_derivatives(model, seed=RANK),
        lambda: rp.Model(case.F, case.y, case.u, case.bcs, derivatives="pyadjoint" if RANK else None),
    ):
        with refused():
            call()
