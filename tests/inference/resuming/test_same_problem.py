"""A stored run is resumed only for the problem that it was made for, and loaded only under its own names."""

import shutil
import warnings

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, exp, grad, inner, max_value
from problems import QUICK, diffusion

import rpickle_fd as rp

pytestmark = pytest.mark.filterwarnings("ignore::rpickle_fd.InversionWarning")

MESH = fd.UnitIntervalMesh(8, comm=fd.COMM_SELF)
V, R = fd.FunctionSpace(MESH, "CG", 1), fd.FunctionSpace(MESH, "R", 0)
KERNEL = rp.GaussianPrior(rp.Matern(1.5, 0.3, 0.5))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def require_refused(folder, call, message="other inputs"):
    (folder / ".lock").unlink(missing_ok=True)
    (folder / ".left.partial").touch()
    before = contents(folder)
    with pytest.raises(rp.StorageError, match=message):
        call()
    assert contents(folder) == before


def cut_back(folder, last):
    """Leave what a run has that was killed after the stage ``last``."""
    later = {
        "map": ["*.*", "checkpoint/tables", "checkpoint/nuts*", "checkpoint/fingerprints/sampling.h5"],
        "problem": ["checkpoint/map.h5", "checkpoint/*/search.h5", "checkpoint/references/MAP.h5"],
        "hyperparameters": ["checkpoint/**/problem.h5", "checkpoint/references/prior-mean.h5"],
    }
    for stage, patterns in later.items():
        for path in [path for pattern in patterns for path in folder.glob(pattern)]:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        if stage == last:
            return


def drain(folder, conductance, level=100.0, samples=8, measured=1.0, **options):
    """The drain works above a head of ``level``, which the fingerprint's fields never reach. The MAP has 100.5."""
    y, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    F = (exp(y) * inner(grad(u), grad(v)) - v) * dx(degree=2)
    F += fd.Constant(conductance) * max_value(u - fd.Constant(level), 0) * v * fd.ds(2)
    data = [rp.Observations([0.2], [100.18], 0.1)]
    if "ensemble_size" not in options:
        data.append(rp.Observations([0.5], [0.4], 0.3, expression=fd.Constant(measured) * max_value(u - 100, 0)))
    model = rp.Model(F, y, u, fd.DirichletBC(V, 100.0, 1))
    return rp.invert(model, None, data, prior=KERNEL, samples=samples, out=folder, **{"method": "rpickle"} | options)


STATES = {
    "free": {},
    "with an error": {"residual_variance": 1e-4},
    "expanded": {"ensemble_size": 30},
    "unscaled": {"ensemble_size": 30, "scale_residual": False, "residual_variance": 1e-4, "cross_validate": False},
}


@pytest.mark.parametrize("state", STATES)
def test_a_change_that_the_fingerprint_cannot_see_is_refused_wherever_the_run_stopped(tmp_path, state):
    options = STATES[state]
    first = drain(tmp_path, 0.5, **options)
    require_refused(tmp_path, lambda: drain(tmp_path, 0.51, **options), "at the stored MAP")
    assert np.array_equal(drain(tmp_path, 0.5, samples=9, **options).coefficients[:8], first.coefficients)
    for stage in ["map", "problem"] + ["hyperparameters"] * options.get("cross_validate", True):
        cut_back(tmp_path, stage)
        require_refused(tmp_path, lambda: drain(tmp_path, 1.0, **options))
        copy = shutil.copytree(tmp_path, tmp_path.with_name(f"{tmp_path.name}-{stage}"))
        assert np.allclose(drain(copy, 0.5, **options).coefficients, first.coefficients, atol=1e-6)


@pytest.mark.parametrize(
    "method, state",
    [
        ("corrected", "free"),
        ("rpickle", "free"),
        ("metropolis", "free"),
        ("nuts", "free"),
        ("rpickle", "expanded"),
        ("nuts", "expanded"),
    ],
)
def test_a_change_that_shows_only_at_some_samples_is_refused(tmp_path, method, state):
    options = {"level": 100.6, "method": method, "samples": 24, **STATES[state]}
    if method == "nuts":
        options["method_options"] = {"chains": 2, "warmup": 10, "metric": "identity"}
    posterior = drain(tmp_path, 0.01, **options)
    assert posterior.state.values.map.max() < 100.6
    drain(tmp_path, 0.01, **options)
    require_refused(tmp_path, lambda: drain(tmp_path, 1.0, **options), "at the stored samples")


def test_a_changed_measured_expression_is_refused(tmp_path):
    drain(tmp_path, 0.5, method="laplace")
    drain(tmp_path, 0.5, method="laplace")
    require_refused(tmp_path, lambda: drain(tmp_path, 0.5, measured=1.01, method="laplace"), "what is measured")


@pytest.mark.parametrize("space", [V * V, fd.VectorFunctionSpace(MESH, "CG", 1, dim=2)], ids=["mixed", "vector"])
def test_a_small_field_beside_a_large_one_is_judged_in_its_own_scale(tmp_path, space):
    def invert(source, small=4e-13, noise=1e-13):
        k, w, v = fd.Function(R), fd.Function(space), fd.TestFunction(space)
        F = (exp(k) * inner(grad(w), grad(v)) - 1e12 * v[0] - fd.Constant(source) * v[1]) * dx
        model = rp.Model(F, k, w, [fd.DirichletBC(space.sub(part), 0, 1) for part in (0, 1)])
        data = rp.Observations([0.5], [[4e11, small]], [[1e11, noise]])
        return rp.invert(model, None, data, prior=rp.Normal(0, 0.5), samples=3, out=tmp_path)

    invert(1e-12)
    invert(1e-12)
    require_refused(tmp_path, lambda: invert(1.001e-12), "(part|component) 1 of the state")
    require_refused(tmp_path, lambda: invert(1e-12, small=5e-13), "changed: the state data")
    require_refused(tmp_path, lambda: invert(1e-12, noise=2e-13), "noise of the state data")


def test_an_unchanged_problem_resumes_with_any_solver(tmp_path):
    case = diffusion(size=8, nonlinear=True)
    loose = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-5, "snes_rtol": 1e-5}
    for samples, options in ((3, loose), (4, loose), (5, None), (6, loose)):
        posterior = rp.invert(
            case.model, *case.data, prior=KERNEL, samples=samples, out=tmp_path, solver_parameters=options
        )
        assert len(posterior) == samples


def reach(names=("recharge", "stage"), order=(0, 1, 2)):
    """Two numbers and a field, in time."""
    unknowns = [fd.Function(R, name=names[0]), fd.Function(R, name=names[1]), fd.Function(V, name="y")]
    recharge, stage, y = unknowns
    u, old, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    F = ((u - old) * v + exp(y) * inner(grad(u), grad(v)) - recharge * v) * dx(degree=2)
    model = rp.Evolution(F, [unknowns[k] for k in order], u, old, [0, 1, 2], bcs=fd.DirichletBC(V, stage, 1))
    prior = {recharge: rp.Normal(2, 1), stage: rp.Normal(10, 1), y: KERNEL}
    return model, unknowns, prior


def run_reach(folder, *arguments):
    model, _, prior = reach(*arguments)
    data = rp.Observations([0.1, 1.0], [10, 10.2], 0.1, times=2)
    return rp.invert(model, None, data, prior=prior, samples=4, out=folder)


def test_load_matches_unknowns_by_name(tmp_path):
    made = run_reach(tmp_path / "first")
    model, unknowns, _ = reach(order=(2, 1, 0))
    loaded = rp.load(tmp_path / "first", model)
    rp.save(loaded, tmp_path / "second")
    for posterior in (loaded, rp.load(tmp_path / "second"), rp.load(tmp_path / "second", reach(order=(1, 2, 0))[0])):
        for name, field in made.fields.items():
            assert np.array_equal(posterior[name].values.mean, field.values.mean)
            assert np.array_equal(posterior[name].values.std, field.values.std)
    assert float(loaded[unknowns[1]].mean) == float(made["stage"].mean)
    for options in ({"resolve": True}, {"time": 3.5}):
        assert np.allclose(*(each.evaluate(lambda _, u: u * dx, **options) for each in (made, loaded)))
    with pytest.raises(rp.StorageError, match="other unknowns.*stage.*level"):
        rp.load(tmp_path / "first", reach(("recharge", "level"))[0])


def test_unknowns_without_names_load_only_in_their_order(tmp_path):
    made = run_reach(tmp_path, (None, None))
    moved = rp.load(tmp_path, reach((None, None), (2, 0, 1))[0])
    assert float(moved.parameter[2].mean) == float(made.parameter[1].mean)
    with pytest.raises(rp.StorageError, match="another order"):
        rp.load(tmp_path, reach((None, None), (1, 0, 2))[0])


def test_experiments_load_only_in_their_order_but_may_be_new_cases(tmp_path):
    k, v = fd.Function(R, name="k"), fd.TestFunction(V)

    def experiments(*rates):
        states = [fd.Function(V) for _ in rates]
        forms = [
            (exp(k) * inner(grad(u), grad(v)) - fd.Constant(q) * v) * dx for u, q in zip(states, rates, strict=True)
        ]
        return [rp.Model(F, k, u, fd.DirichletBC(V, 0, 1)) for F, u in zip(forms, states, strict=True)]

    data = [rp.Observations([1.0], [value], 0.1) for value in (0.5, 1.0)]
    rp.invert(experiments(1, 2), None, data, prior=rp.Normal(0, 1), samples=3, out=tmp_path)
    assert len(rp.load(tmp_path, experiments(1, 2))) == len(rp.load(tmp_path, experiments(1, 5))) == 3
    with pytest.raises(rp.StorageError, match="experiments in another order"):
        rp.load(tmp_path, experiments(2, 1))


def test_a_run_is_not_resumed_under_other_names(tmp_path):
    run_reach(tmp_path)
    require_refused(tmp_path, lambda: run_reach(tmp_path, ("stage", "recharge")), "unknowns .was")
    run_reach(tmp_path)


@pytest.mark.parametrize("method", ["rpickle", "metropolis"])
def test_failed_samples_are_tried_again_when_the_options_have_changed_and_only_then(tmp_path, solved, method):
    case = diffusion(nonlinear=True)

    def invert(model=case.model, out=tmp_path, **options):
        solved.clear()
        return rp.invert(model, *case.data, samples=30, method=method, out=out, solver_parameters=options, **QUICK)

    fresh = invert()
    limit = int(np.sort(fresh.draws.stats["iterations"])[1])
    cut_back(tmp_path, "map")
    failed = list(invert(tao_max_it=limit).failed)
    assert failed and list(invert(tao_max_it=limit, tao_converged_reason=None).failed) == failed and not solved
    assert list(invert(tao_max_it=limit, snes_max_it=77).failed) == failed == solved
    own_options = rp.Model(case.F, case.y, case.u, case.bcs, solver_parameters={"snes_max_it": 78})
    assert list(invert(own_options, tao_max_it=limit).failed) == failed == solved
    assert list(invert(tao_max_it=limit).failed) == failed and not solved
    database = fd.PETSc.Options()
    database["tao_max_it"] = 100  # As from the command line, which wins.
    try:
        assert not invert(tao_max_it=limit).failed and solved == failed
    finally:
        del database["tao_max_it"]
    assert np.array_equal(invert(tao_max_it=limit).coefficients, fresh.coefficients) and not solved


def test_the_starts_of_nuts_are_tried_again(tmp_path):
    options = {"method": "nuts", "method_options": {"chains": 2, "warmup": 10}}
    options |= {"solver_parameters": {"tao_gatol": 1e-5}}
    fresh = drain(tmp_path, 0.5, **options)
    cut_back(tmp_path, "map")
    with pytest.raises(rp.SolveError, match="samples did not converge"):
        drain(tmp_path, 0.5, **options | {"solver_parameters": {"tao_gatol": 1e-5, "tao_max_it": 1}})
    assert np.array_equal(drain(tmp_path, 0.5, **options).coefficients, fresh.coefficients)


def test_a_change_that_shows_only_once_the_state_has_decayed_is_refused(tmp_path):
    def decay(source, samples):
        k, u, old, v = fd.Function(R), fd.Function(V), fd.Function(V).assign(1e-3), fd.TestFunction(V)
        F = ((u - old + exp(k) * u - fd.Constant(source)) * v + inner(grad(u), grad(v))) * dx
        late = 1e-3 / 2**30
        data = rp.Observations([0.5], [late], 0.02 * late, times=30)
        model = rp.Evolution(F, k, u, old, np.arange(31))
        return rp.invert(model, None, data, prior=rp.Normal(0, 0.03), samples=samples, method="rpickle", out=tmp_path)

    decay(0.0, 2)
    require_refused(tmp_path, lambda: decay(5e-13, 3), "at the stored MAP")
    assert len(decay(0.0, 3)) == 3


def test_a_loose_tolerance_does_not_hide_a_change(tmp_path):
    loose = {"solver_parameters": {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-4}}
    drain(tmp_path, 0.5, **loose)
    require_refused(tmp_path, lambda: drain(tmp_path, 0.5001, **loose), "at the stored MAP")
    assert len(drain(tmp_path, 0.5, samples=9)) == 9


def test_any_cell_that_has_changed_its_zone_is_refused(tmp_path):
    """The zones are equally large before and after, and most cells lie between those whose covariance is stored."""
    mesh = fd.UnitIntervalMesh(200, comm=fd.COMM_SELF)
    cells, nodes = fd.FunctionSpace(mesh, "DG", 0), fd.FunctionSpace(mesh, "CG", 1)
    y, zones, u, v = fd.Function(cells), fd.Function(cells), fd.Function(nodes), fd.TestFunction(nodes)
    model = rp.Model((exp(y) * inner(grad(u), grad(v)) - v) * dx, y, u, fd.DirichletBC(nodes, 0, 1))

    def invert():
        data = rp.Observations([0.5], [0.3], 0.1)
        return rp.invert(model, None, data, prior=rp.Normal(0, 1, zones=zones), samples=2, out=tmp_path)

    zones.dat.data[100:] = 1
    invert()
    invert()
    zones.dat.data[[98, 101]] = 1, 0
    require_refused(tmp_path, invert, "at some nodes")


def test_a_single_unknown_loads_under_another_name_with_a_warning(tmp_path):
    def model(name):
        k, u, v = fd.Function(R, name=name), fd.Function(V), fd.TestFunction(V)
        return rp.Model((u - k) * v * dx, k, u)

    data = rp.Observations([0.5], [0.3], 0.1)
    rp.invert(model("recharge"), None, data, prior=rp.Normal(0, 1), samples=2, out=tmp_path / "first")
    rp.save(rp.load(tmp_path / "first"), tmp_path / "second")
    for folder in ("first", "second"):
        with pytest.warns(rp.InversionWarning, match="'recharge', which is taken for the model's 'stage'"):
            rp.load(tmp_path / folder, model("stage"))
    with warnings.catch_warnings(action="error", category=rp.InversionWarning):
        assert len(rp.load(tmp_path / "first", model("recharge"))) == len(rp.load(tmp_path / "first", model(None)))


def test_a_tolerance_may_be_loosened_but_never_tightened(tmp_path):
    def invert(samples, tolerance=None):
        return drain(tmp_path, 0.5, samples=samples, solver_parameters={"tao_gatol": tolerance} if tolerance else None)

    first = invert(3, 1e-5)
    require_refused(tmp_path, lambda: invert(4, 1e-6), "tao_gatol")
    assert np.array_equal(invert(4, 1e-3).coefficients[:3], first.coefficients)
    require_refused(tmp_path, lambda: invert(5, 1e-5), "tao_gatol")
    assert len(invert(5)) == 5
    require_refused(tmp_path, lambda: invert(6, 1e-3), "tao_gatol .was 0.03")


def test_far_from_the_origin_a_run_is_extended_after_rounding_but_not_after_a_move(tmp_path):
    def invert(samples, shift):
        mesh = fd.IntervalMesh(8, 5143091.0, 5143099.0)
        mesh.coordinates.dat.data[3] += shift
        space = fd.FunctionSpace(mesh, "CG", 1)
        y, u, v = fd.Function(space), fd.Function(space), fd.TestFunction(space)
        model = rp.Model((exp(y) * u.dx(0) * v.dx(0) - v) * dx(degree=2), y, u, fd.DirichletBC(space, 0, 1))
        data = rp.Observations([5143095.5], [25.0], 1.0)
        return rp.invert(model, None, data, prior=KERNEL, samples=samples, method="rpickle", out=tmp_path)

    invert(2, 0.0)
    assert len(invert(3, np.spacing(5143091.0))) == 3
    require_refused(tmp_path, lambda: invert(4, 1e-6))
