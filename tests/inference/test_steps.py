"""pose, find_map and sample do what invert does; and a loaded run has its problem."""

import json

import firedrake as fd
import numpy as np
import pytest
from problems import QUICK, diffusion

import rpickle_fd as rp

pytestmark = pytest.mark.filterwarnings("ignore::rpickle_fd.InversionWarning")

FORMULATIONS = {"free": {}, "with an error": {"residual_variance": 1e-4}, "expanded": {"ensemble_size": 40}}


def in_steps(case, samples, out=None, posed_out=None, **settings):
    problem = rp.pose(case.model, *case.data, out=posed_out, **settings)
    return rp.sample(problem, rp.find_map(problem, out=out), samples, method="rpickle", out=out)


def files(folder):
    names = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {name.parent if "tables" in name.parts else name for name in names}


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_the_steps_give_the_samples_diagnostics_and_files_of_invert(tmp_path, formulation, solved):
    case, settings = diffusion(size=4, nonlinear=True), FORMULATIONS[formulation]
    whole = rp.invert(case.model, *case.data, samples=5, method="rpickle", out=tmp_path / "whole", **settings)
    steps = in_steps(case, 5, tmp_path / "steps", tmp_path / "steps", **settings)
    assert np.allclose(steps.coefficients, whole.coefficients, rtol=0, atol=1e-10)
    assert str(steps) == str(whole)
    assert steps.diagnostics.figures.keys() == whole.diagnostics.figures.keys()
    assert "leave-one-out" in str(steps)
    assert steps.settings == whole.settings
    assert files(tmp_path / "steps") == files(tmp_path / "whole")
    solved.clear()
    in_steps(case, 6, tmp_path / "whole", tmp_path / "whole", **settings)
    rp.invert(case.model, *case.data, samples=6, method="rpickle", out=tmp_path / "steps", **settings)
    assert solved == [5, 5], "each way extends the other's folder"


def test_a_problem_that_was_posed_without_the_folder_resumes_and_no_other_does(tmp_path, solved):
    case = diffusion(size=4)
    in_steps(case, 3, tmp_path, **QUICK)
    in_steps(case, 4, tmp_path, **QUICK)
    assert solved == [0, 1, 2, 3]
    with pytest.raises(rp.StorageError, match="other inputs.*the prior and the likelihood"):
        in_steps(case, 5, tmp_path, **QUICK | {"residual_variance": 2e-5})
    with pytest.raises(rp.StorageError, match="from no run that this call can resume"):
        rp.invert(case.model, *case.data, out=tmp_path, **QUICK)


def test_another_problems_estimate_is_refused_and_leaves_the_folder_usable(tmp_path):
    case = diffusion(size=4)
    problem, other = (
        rp.pose(case.model, None, case.data[1], prior=rp.GaussianPrior(rp.Matern(1.5, 0.3, 0.3), mean), starts=2)
        for mean in (0.0, 0.6)
    )
    estimate = rp.find_map(problem, out=tmp_path)
    with pytest.raises(rp.InputError, match="estimate is of another problem"):
        rp.sample(problem, rp.find_map(other), 2, method="laplace", out=tmp_path)
    with pytest.raises(rp.InputError, match="call pose"):
        rp.sample(None, estimate, 2)
    assert rp.find_map(problem, starts=2, out=tmp_path).loss == estimate.loss
    assert len(rp.sample(problem, estimate, 2, method="laplace", out=tmp_path)) == 2


def test_load_refuses_data_with_the_same_values_at_other_places_or_with_other_correlations(tmp_path):
    case = diffusion(size=4)
    points, values, kernel = case.data[1].points, case.data[1].values, rp.Matern(1.5, 1e-5, 0.3)
    data = rp.Observations(points, values, 0.003, covariance=kernel)
    rp.invert(case.model, None, data, mean=0.0, variance=0.5, samples=2, method="laplace", out=tmp_path)
    assert rp.load(tmp_path, case.model, state_data=data).problem is not None
    for other, change in [
        (rp.Observations(points, values[::-1], 0.003, covariance=kernel), "the state data"),
        (rp.Observations(points / 2, values, 0.003, covariance=kernel), "positions"),
        (rp.Observations(points, values, 0.003), "covariance"),
    ]:
        with pytest.raises(rp.StorageError, match=f"What differs: .*{change}"):
            rp.load(tmp_path, case.model, state_data=other)


def test_a_bad_method_is_refused_before_any_work(tmp_path):
    case = diffusion(size=4)
    with pytest.raises(rp.InputError, match="did you mean 'nuts'"):
        rp.invert(case.model, *case.data, method="nut", out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_a_loaded_run_has_its_problem(tmp_path, formulation, solved):
    case = diffusion(size=4, nonlinear=True)
    y_data, u_data = case.data
    u_data = rp.Observations(u_data.points, u_data.values, u_data.noise, covariance=rp.Matern(1.5, 1e-5, 0.3))
    options = {"samples": 3, "method": "rpickle", **FORMULATIONS[formulation]}
    made = rp.invert(case.model, y_data, u_data, out=tmp_path / "run", **options)

    without_model = rp.load(tmp_path / "run")
    assert np.array_equal(np.sort(without_model.problem.likelihood.data.state.values), np.sort(u_data.values))
    assert without_model.problem.provenance.hyperparameters.priors == made.problem.provenance.hyperparameters.priors
    with pytest.raises(rp.InputError, match=r"load\(folder, model\)"):
        rp.find_map(without_model.problem)
    rp.save(without_model, tmp_path / "copy")

    loaded = rp.load(tmp_path / "copy", case.model)
    again = rp.sample(loaded.problem, loaded.estimate, 4, method="rpickle", out=tmp_path / "run")
    assert sorted(solved) == [0, 1, 2, 3]
    assert loaded.problem.loss(made.coefficients[0]) == pytest.approx(made.problem.loss(made.coefficients[0]))
    assert again.settings == made.settings
    assert again.diagnostics.figures["held_out_state"] == made.diagnostics.figures["held_out_state"]
    assert json.loads((tmp_path / "run" / "summary.json").read_text())["format"] == 4


def test_a_run_that_is_loaded_with_a_changed_model_has_no_problem(tmp_path):
    case = diffusion(size=4)
    rp.invert(case.model, *case.data, samples=3, method="rpickle", out=tmp_path)
    scenario = rp.Model(case.F - fd.TestFunction(case.u.function_space()) * fd.dx, case.y, case.u, case.bcs)
    assert rp.load(tmp_path, scenario).problem is None


def test_code_in_the_data_is_given_again_and_checked(tmp_path):
    case = diffusion(size=4)
    points, values = case.data[1].points, case.data[1].values

    def data(power=2, length=0.3, value=0.5):
        def kernel(a, b):
            return rp.Matern(0.5, 1e-5, length)(a, b)

        return [
            rp.Observations(points, values, 0.003, covariance=kernel),
            rp.Integral(case.u**power * fd.dx, value, 0.1),
        ]

    made = rp.invert(case.model, None, data(), mean=0.0, variance=0.5, samples=2, method="rpickle", out=tmp_path)
    rp.save(rp.load(tmp_path), tmp_path)
    at = made.coefficients[0]
    with pytest.raises(rp.InputError, match="Give the data again"):
        rp.load(tmp_path, case.model).problem.loss(at)
    assert rp.load(tmp_path, case.model, state_data=data()).problem.loss(at) == pytest.approx(made.problem.loss(at))
    for other in (data(power=3), data(length=0.2)):
        with pytest.raises(rp.StorageError, match="forms, expressions or kernels"):
            rp.load(tmp_path, case.model, state_data=other)
    for other in (data(value=0.6), data()[:1]):
        with pytest.raises(rp.StorageError, match="holds other (state_)?data"):
            rp.load(tmp_path, case.model, state_data=other)


def test_a_loaded_problem_follows_the_models_order_of_the_unknowns(tmp_path):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(600), "CG", 1)
    y, u, v = fd.Function(V, name="y"), fd.Function(V), fd.TestFunction(V)
    source = fd.Function(fd.FunctionSpace(V.mesh(), "R", 0), name="source")
    F, bc = (fd.exp(y) * u.dx(0) * v.dx(0) - source * v) * fd.dx(degree=2), fd.DirichletBC(V, 0, 1)
    prior = {y: rp.GaussianPrior(rp.Matern(0.5, 0.3, 0.3)), source: rp.Normal(1, 0.5)}
    data = {y: rp.Observations([0.3001, 0.7001], [0.5, -0.5], 0.1)}, rp.Observations([0.5], [0.4], 0.01)
    made = rp.invert(rp.Model(F, [y, source], u, bc), *data, prior=prior, samples=2, method="rpickle", out=tmp_path)
    problem = rp.load(tmp_path, rp.Model(F, [source, y], u, bc)).problem
    assert problem.rows == 3, "the measurements of y are terms of the loss"
    assert np.allclose(problem.gradient(made.coefficients[0]), made.problem.gradient(made.coefficients[0]))


def test_a_search_that_failed_may_be_repeated_with_other_arguments_and_a_stored_one_may_not(tmp_path):
    case = diffusion(size=4, nonlinear=True)
    problem = rp.pose(case.model, *case.data, cross_validate=False)
    with pytest.raises(rp.SolveError):
        rp.find_map(problem, out=tmp_path, solver_parameters={"tao_max_it": 1})
    rp.find_map(problem, out=tmp_path, starts=0)
    with pytest.raises(rp.StorageError, match="starts"):
        rp.find_map(problem, out=tmp_path, starts=2)
    with pytest.raises(rp.InputError, match="takes no out="):
        rp.sweep(problem, [0, 1e-3], reference=case.y, out=tmp_path)
