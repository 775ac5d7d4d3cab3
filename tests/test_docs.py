"""The docs' code, with each result against the truth that the page made its data from; and their links."""

import re
from importlib import import_module
from itertools import pairwise
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from firedrake import ds, dx
from problems import ROOT, run, sampled_values
from scipy.interpolate import make_interp_spline

import rpickle_fd as rp


@pytest.fixture
def run_page(tmp_path, monkeypatch):
    """Run the Python of a page from top to bottom, and return the names that it leaves."""

    def run_python(path):
        monkeypatch.chdir(tmp_path)
        names = {}
        exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / path).read_text(), re.DOTALL)), names)
        return SimpleNamespace(**names)

    return run_python


def require_field(field, truth, error):
    """The mean is within this relative ``error``, and the intervals hold the truth without being idly wide."""
    score = field.score(truth)
    assert score.relative_l2 < error and score.coverage > 0.9
    assert np.linalg.norm(field.values.std) < 4 * error * np.linalg.norm(field.space.gather(truth))


def require_number(mean, std, truth, widest):
    """The truth is within three standard deviations, and one of those is at most ``widest``."""
    assert abs(float(mean) - truth) < 3 * float(std) < 3 * widest


def require_centre(values, truth, widest):
    """``values`` are the statistics in the middle of the square."""
    exact = fd.PointEvaluator(truth.function_space().mesh(), [[0.5, 0.5]]).evaluate(truth)
    require_number(values.mean.item(), values.std.item(), exact.item(), widest)


def test_the_readme(run_page):
    page = run_page("README.md")
    require_field(page.posterior.parameter, page.y, 0.015)
    require_field(page.posterior.state, page.u, 0.002)
    assert np.allclose(page.of_program.parameter.values.mean, page.posterior.parameter.values.mean, atol=1e-3)


@pytest.mark.slow
def test_the_tutorial(run_page, tmp_path):
    page = run_page("docs/tutorial.md")
    require_field(page.posterior.parameter, page.truth, 0.25)
    require_number(page.discharge.mean(), page.discharge.std(), fd.assemble(page.outflow), 0.12)
    assert fd.assemble(page.outflow) == pytest.approx(1.51, abs=0.005), "the truth that the page quotes"
    assert not page.posterior.diagnostics.warnings
    assert len(rp.load("results").coefficients) == 500
    shown = {path.name.removeprefix("tutorial_") for path in (ROOT / "docs/pictures").glob("tutorial_*.png")}
    assert {path.name for path in tmp_path.glob("*.png")} == shown


@pytest.mark.slow
def test_real_data(run_page):
    page = run_page("docs/real-data.md")
    places = np.array([float(sample) for sample in page.two.parameter.samples])
    assert np.allclose(places, np.where(page.side == 0, 0.3, 0.7), atol=0.02) and 10 < page.side.sum() < 25
    assert page.robust.diagnostics.figures["wild_state"] == ["point 7"]
    for posterior in (page.robust, page.from_image, page.layered):
        score = posterior.parameter.score(page.y)
        assert score.relative_l2 < 0.7 and score.coverage > 0.85


@pytest.mark.slow
def test_priors_and_noise(run_page):
    page = run_page("docs/priors-and-noise.md")
    require_number(page.posterior.parameter.mean, page.posterior.parameter.std, 9.0, 1.5)
    (scales,) = page.both.hyperparameters.values()
    require_number(scales.mean(), scales.std(), 0.2, 0.1)
    assert sampled_values(page.field).min() > 0.5 and sampled_values(page.field).max() < 2
    assert set(sampled_values(page.facies).ravel()) <= {1, 5} and page.probability.mean() < 0.3
    for posterior in (page.smooth, page.hierarchical):
        require_number(posterior.parameter.values.mean[5], posterior.parameter.values.std[5], 0.0, 0.6)
    assert len(set(page.hierarchical.hyperparameters["variance"])) > 10


def test_your_own_pde(run_page, tmp_path, capsys):
    page = run_page("docs/your-own-pde.md")
    y, u = page.y, page.u
    require_field(page.posterior.parameter, y, 0.12)
    require_field(page.posterior.state, u, 0.003)
    require_field(page.from_state_alone.parameter, y, 0.38)

    assert (tmp_path / "posterior.pvd").is_file()
    assert fd.errornorm(y, page.posterior.parameter.samples[0]) < 0.3 * fd.norm(y)
    require_centre(page.centre, y, 0.07)

    same_state = page.same_model.solve(page.same_model.parameter_space.gather(y))
    assert np.allclose(same_state, page.same_model.state_space.gather(u), atol=1e-6)
    assert "passed" in capsys.readouterr().out.splitlines(), "the derivative check of the taped residual"


@pytest.mark.slow
def test_several_unknowns(run_page):
    page = run_page("docs/several-unknowns.md")
    y, posterior = page.y, page.posterior
    steady = page.u.copy(deepcopy=True)
    require_field(posterior[y], y, 0.13)
    require_field(posterior.state, steady, 0.001)
    for number, widest in ((page.recharge, 0.02), (page.stage, 0.003)):
        require_number(posterior[number].mean, posterior[number].std, float(number), widest)
    require_centre(posterior[y].at([[0.5, 0.5]]), y, 0.11)
    require_number(page.outflow.mean(), page.outflow.std(), fd.assemble(2 * steady * ds(2)), 0.007)

    state_at = own_time_loop(page, until=0.5)
    for time, values in zip(page.times, page.states, strict=True):
        assert np.allclose(values, page.model.state_space.gather(state_at(time)), atol=1e-8)
    require_field(page.in_time.parameter, y, 0.35)
    require_field(page.midway, state_at(0.1), 0.016)
    require_field(page.forecast, state_at(0.5), 0.005)
    require_number(page.stored.mean(), page.stored.std(), fd.assemble(state_at(0.2) * dx), 0.003)

    require_field(page.both.parameter, y, 0.11)
    require_field(page.first_state, steady, 0.0012)
    require_field(page.second_state, state_at(page.times[-1]), 0.0016)


def test_your_own_program(run_page):
    page = run_page("docs/programs.md")
    require_field(page.posterior.parameter, page.y, 0.3)
    require_field(page.posterior.state, page.forward(page.y), 0.01)
    require_field(page.in_time.parameter, page.y, 0.3)
    states = [state.copy(deepcopy=True) for state in page.run(page.y)]
    last = page.longer.state_space.gather(states[-1])
    assert np.mean(abs(page.forecast.mean(axis=0) - last) <= 3 * page.forecast.std(axis=0) + 1e-12) > 0.95
    assert 0 < np.linalg.norm(page.forecast.std(axis=0)) < 0.05 * np.linalg.norm(last)
    require_field(page.midway, fd.Function(page.V).assign((states[1] + states[2]) / 2), 0.01)


def own_time_loop(page, until):
    """The page's true state as a function of time, by Firedrake alone. Steps past the last are as long as that."""
    times = list(page.times)
    while times[-1] < until:
        times.append(2 * times[-1] - times[-2])
    levels = [page.u_old.dat.data_ro.copy()]
    bc = fd.DirichletBC(page.V, 1 + page.t, 1)
    for start, end in pairwise(times):
        page.t.assign(end)
        page.dt.assign(end - start)
        fd.solve(page.step == 0, page.u, bc)
        page.u_old.assign(page.u)
        levels.append(page.u.dat.data_ro.copy())
    between_steps = make_interp_spline(times, levels, k=1)
    return lambda time: fd.Function(page.V, val=between_steps(time))


@pytest.mark.parametrize(
    "page",
    [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))],
    ids=lambda path: path.name,
)
def test_every_link_in_the_docs_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.is_file(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_the_index_lists_every_page():
    listed = set(re.findall(r"\]\(([\w-]+\.md)\)", (ROOT / "docs/index.md").read_text()))
    assert listed == {path.name for path in (ROOT / "docs").glob("*.md")} - {"index.md"}


@pytest.mark.slow
def test_the_manual_builds_with_every_public_name(tmp_path):
    pytest.importorskip("myst_parser")
    run("-m", "sphinx", "--fail-on-warning", "--quiet", ROOT / "docs", tmp_path)
    reference = (tmp_path / "api.html").read_text()
    for module in map(import_module, ("rpickle_fd", "rpickle_fd.noise", "rpickle_fd.plots", "rpickle_fd.groundwater")):
        assert not [name for name in module.__all__ if f'id="{module.__name__}.{name}"' not in reference]
