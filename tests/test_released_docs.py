"""Programs that follow the docs of the last release keep working, apart from what CHANGELOG.md lists.

The examples are in fixtures/released-docs. The names are those that the release's README and its pages on the Python
interface show in code spans. The keys inside its .npz files are left out, since the changelog replaces that format.
"""

import csv
import importlib.util
import inspect
import json
from functools import partial
from operator import attrgetter
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from problems import ROOT, diffusion, slow
from pyadjoint import taylor_test
from test_docs import require_field, require_number
from test_libraries import run_script

import rpickle_fd as rp
import rpickle_fd.groundwater

EXAMPLES = ROOT / "tests/fixtures/released-docs"

NAMES = """
    Model Observations Evolution Integral Normal Simulation check_derivatives fit_prior condition expand Expansion
    state_prior residual_scaling Problem pose find_map sample invert Laplace sweep Settings save load running_statistics
    neighbour_average Matern SquaredExponential GaussianPrior EnsemblePrior InputError StorageError SolveError
    InversionWarning plots.maps plots.fields plots.densities plots.convergence plots.spectrum plots.numbers plots.series
    plots.save groundwater.Hanford groundwater.two_point_flow
"""
SETTINGS = """
    mean smoothness variance length residual_variance parameter_modes scale_residual truncation_error cross_validate
    starts weighting state_modes ensemble_size state_inflation
"""
KEYWORDS = {
    "invert": """parameter_data state_data samples seed prior state_prior settings method method_options out ensemble
        solver_parameters options_prefix memory_limit""",
    "pose": "parameter_data state_data prior state_prior settings memory_limit",
    "sample": "samples seed method method_options",
    "sweep": "parameter_validation criterion reference",
    "Settings": SETTINGS,
    "Model": "parameter state bcs solver_parameters nullspace transpose_nullspace near_nullspace forward",
    "Model.from_solver": "parameter",
    "Evolution": "previous times time step bcs initial",
    "Simulation": "parameter times solver_parameters keep",
    "Observations": "points values noise component expression times outliers covariance",
    "Observations.from_raster": "x y values noise",
    "Observations.from_function": "noise",
    "Integral": "form value noise name times covariance",
    "Normal": "mean std zones",
    "Matern": "smoothness variance length axes",
    "SquaredExponential": "variance length",
    "GaussianPrior": "kernel mean",
    "Problem": "residual_variance scaling",
    "Laplace": "hessian",
    "Posterior.evaluate": "quantity resolve time",
    "Posterior.to_arviz": "fields",
}
POSTERIOR_MEMBERS = """
    parameter.mean parameter.std parameter.map parameter.samples parameter.values parameter.at parameter.score
    state.mean state.std state.map state.samples state.values state.at state.score fields coefficients failed info
    draws.stats settings seconds diagnostics.figures evaluate to_arviz estimate.minima estimate.search
    estimate.coefficients problem.loss problem.gradient problem.with_variance problem.reduced_functional problem.size
"""
MODEL_MEMBERS = "state solve parameter_space.points parameter_space.gather state_space.function state_space.gather"
SUMMARY_KEYS = """
    format samples failed failed_samples method settings seconds map numbers sampler diagnostics ranks peak_megabytes
    versions
"""


@pytest.fixture
def run_example(tmp_path, monkeypatch):
    """Run an example with the release's default sampler and the ``given`` names, and return its names."""
    monkeypatch.chdir(tmp_path)
    for name in ("invert", "sample", "sweep"):
        monkeypatch.setattr(rp, name, partial(getattr(rp, name), method="rpickle"))

    def run(page, edit=str, **given):
        path = EXAMPLES / f"{page}.py"
        names = {"rp": rp, **given}
        exec(compile(edit(path.read_text()), path, "exec"), names)
        return SimpleNamespace(**names)

    return run


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A small inversion with automatic settings, which is stored in ``folder``."""
    case = diffusion(size=4)
    case.folder = tmp_path_factory.mktemp("released") / "results"
    case.posterior = rp.invert(case.model, *case.data, samples=30, method="rpickle", out=case.folder)
    return case


def test_the_readme(run_example):
    page = run_example("readme")
    require_field(page.posterior.parameter, page.y, 0.015)
    assert np.allclose(page.of_program.parameter.values.mean, page.posterior.parameter.values.mean, atol=1e-3)


@pytest.mark.slow
def test_your_own_pde(run_example, capsys):
    page = run_example("your-own-pde")
    require_field(page.posterior.parameter, page.y, 0.12)
    require_field(page.from_state_alone.parameter, page.y, 0.38)
    outflow = fd.assemble(-fd.exp(page.y) * fd.dot(fd.grad(page.u), page.n) * fd.ds(1))
    require_number(page.outflow.mean(), page.outflow.std(), outflow, 0.04)
    assert "passed" in capsys.readouterr().out.splitlines(), "the derivative check of the taped residual"


@pytest.mark.slow
def test_programs(run_example):
    page = run_example("programs")
    require_field(page.posterior.parameter, page.y, 0.3)
    require_field(page.in_time.parameter, page.y, 0.3)
    *_, last = page.run(page.y)
    assert np.allclose(page.forecast.mean(axis=0), page.longer.state_space.gather(last), atol=0.02)


@pytest.mark.slow
def test_several_unknowns(run_example):
    page = run_example("several-unknowns")
    require_field(page.posterior[page.y], page.y, 0.15)
    require_number(page.posterior["stage"].mean, page.posterior["stage"].std, 0.8, 0.003)
    require_field(page.in_time.parameter, page.y, 0.35)
    require_field(page.both.parameter, page.y, 0.11)
    assert page.in_time.state.at(page.points[:2], [0.1, 0.2]).mean.shape == (2,)
    assert np.array_equal(page.in_time.state.kept_times, page.times)


@pytest.mark.slow
def test_real_data(run_example):
    page = run_example("real-data")
    places = [float(sample) for sample in page.two.parameter.samples]
    assert np.allclose(places, np.where(page.side == 0, 0.3, 0.7), atol=0.02)
    assert len(page.two.estimate.minima.weights) == 2
    assert page.robust.diagnostics.figures["wild_state"] == ["point 7"]
    for posterior in (page.robust, page.from_image, page.layered):
        assert posterior.parameter.score(page.y).relative_l2 < 0.7
    assert page.fields.shape == (20, page.V.dim())


@pytest.mark.parametrize("library", [slow("irksome"), slow("gadopt"), slow("thetis"), slow("icepack")])
def test_libraries(library, tmp_path):
    if importlib.util.find_spec(library) is None:
        pytest.skip(f"{library} is not installed")
    example = (EXAMPLES / f"libraries-{library}.py").read_text().replace("samples=20", 'samples=20, method="rpickle"')
    run_script(example + "from test_docs import require_field\nrequire_field(posterior.parameter, y, 0.3)\n", tmp_path)


@pytest.mark.slow
def test_the_papers_steps_and_the_loss_in_pyadjoint(run_example):
    """The snippet keeps 1000 modes, which takes a large mesh. Its counts of modes, solves and samples are cut."""
    case = diffusion(size=5)
    y_data, u_data = case.data
    given = {"model": case.model, "y_data": y_data, "u_data": u_data, "rng": np.random.default_rng(0)}
    given["taylor_test"] = taylor_test
    page = run_example("interface", lambda code: code.replace("1000", "20").replace("5000", "200"), **given)
    assert page.rate > 1.9
    assert np.isclose(page.functional(page.zeta), page.problem.loss(page.estimate.coefficients))
    assert page.posterior.state.score(case.u).relative_l2 < 0.05
    kriged = rp.condition(case.model.parameter_space, page.prior, y_data)
    assert np.shape(kriged.mean) == np.shape(kriged.variance) == (36,)


@pytest.mark.slow
def test_laplace_a_sweep_and_nuts(run_example):
    case = diffusion(size=2)
    heads = case.data[1]
    prior = rp.GaussianPrior(rp.Matern(2.5, 0.5, 0.4))
    posterior = rp.invert(case.model, None, rp.Observations(heads.points, heads.values, 0.1), prior=prior, samples=200)
    given = {"posterior": posterior, "problem": posterior.problem, "estimate": posterior.estimate}
    page = run_example("samplers", **given, held_back=case.data[0])
    values = posterior.parameter.values
    assert np.allclose(np.sqrt(case.model.parameter_space.gather(page.y_variance)), values.std, rtol=0.3)
    assert page.result.best == max(page.result.scores, key=lambda variance: page.result.scores[variance].lpp)
    assert np.all(abs(page.exact.parameter.values.mean - values.mean) < 0.5 * values.std)


def test_loading(run_example, stored, monkeypatch):
    monkeypatch.chdir(stored.folder.parent)
    page = run_example("formats", model=stored.model)
    assert np.array_equal(page.without_model.parameter.values.mean, stored.posterior.parameter.values.mean)
    storage = page.posterior.evaluate(lambda y, u: u * fd.dx, resolve=True)
    assert np.allclose(storage, stored.posterior.evaluate(lambda y, u: u * fd.dx))


@pytest.mark.parametrize(
    "method, options",
    [
        *[("metropolis", {"weight": weight}) for weight in ("full", "gauss-newton", "paper")],
        *[("laplace", {"hessian": hessian}) for hessian in ("gauss-newton", "full")],
        slow("nuts", {"chains": 2, "warmup": 10, "metric": "hessian", "target_acceptance": 0.8}),
    ],
)
@pytest.mark.filterwarnings("ignore::rpickle_fd.InversionWarning")
def test_the_samplers_take_their_options(stored, method, options):
    first = stored.posterior
    posterior = rp.sample(first.problem, first.estimate, 8, method=method, method_options=options)
    assert posterior.coefficients.shape == (8, first.problem.size)
    assert options.items() <= posterior.settings.items()


def test_the_table_of_settings():
    assert rp.Settings().cross_validate
    assert rp.Settings().weighting == "mass"
    case = diffusion(size=3)
    posterior = rp.invert(case.model, *case.data, settings="paper", ensemble_size=60, samples=2)
    paper = {"smoothness": 2.5, "residual_variance": 1e-2, "weighting": "plain", "state_inflation": 1}
    paper |= dict.fromkeys(("scale_residual", "truncation_error", "cross_validate"), False)
    assert paper.items() <= posterior.settings.items()


def missing(owner, names):
    """Return those of the dotted ``names`` that ``owner`` lacks."""

    def has(name):
        try:
            attrgetter(name)(owner)
        except AttributeError:
            return False
        return True

    return [name for name in names.split() if not has(name)]


def test_the_names_and_members_exist(stored):
    assert not missing(rp, NAMES)
    assert not missing(stored.posterior, POSTERIOR_MEMBERS)
    assert not missing(stored.model, MODEL_MEMBERS)
    assert not missing(stored.posterior.parameter.at([[0.5, 0.5]]), "mean std map")
    assert stored.posterior.parameter.score(truth=stored.y, observed=stored.data[0]).coverage > 0.5


@pytest.mark.parametrize("name", KEYWORDS)
def test_the_keywords_exist(name):
    function = attrgetter(name)(rp)
    # Calling Problem makes an object of the subclass that is built by hand.
    parameters = inspect.signature(
        getattr(function, "built_by_hand", function).__init__ if name == "Problem" else function
    ).parameters
    assert not set(KEYWORDS[name].split()) - set(parameters)


def test_the_result_keys_exist(stored):
    posterior = stored.posterior
    assert not {*SETTINGS.split(), "fine_variance", "root_error", "shared_errors", "axes"} - set(posterior.settings)
    figures = {"wild_state", "held_out_median_error_state", "held_out_rms_error_state"}
    assert not figures - set(posterior.diagnostics.figures)
    assert "eta" in posterior.to_arviz(fields=False).posterior

    summary = json.loads((stored.folder / "summary.json").read_text())
    assert not set(SUMMARY_KEYS.split()) - set(summary)
    assert set(summary["seconds"]) == {"prior", "map", "sampling"}
    with open(stored.folder / "fields.csv") as file:
        columns = next(csv.reader(file))
    statistics = {f"{field}_{name}" for field in ("parameter", "state") for name in ("map", "mean", "std")}
    assert set(columns) == {"x", "y", *statistics}
    assert (stored.folder / "checkpoint").is_dir()
