"""The pCN sampler of docs/own-sampler.md: its samples, its resuming and its ranks."""

import re

import numpy as np
import pytest
from problems import ROOT, cellwise, run

import rpickle_fd as rp

pytestmark = pytest.mark.filterwarnings("ignore::rpickle_fd.InversionWarning")

DEFINITION, SCRIPT = re.findall(r"```python\n(.*?)```", (ROOT / "docs/own-sampler.md").read_text(), re.DOTALL)
PAGE = {}
exec(DEFINITION, PAGE)
PCN = PAGE["PCN"]


def skewed(**options):
    """exp(a) is measured as 1 ± 0.5, under a standard normal prior."""
    problem = cellwise(lambda a, x: PAGE["exp"](a), [1.0], 0.5, rp.Normal(0, 1))
    return rp.invert(**problem, cross_validate=False, **options)


def test_the_samples_agree_with_quadrature():
    assert len(DEFINITION.splitlines()) < 100
    posterior = skewed(samples=1000, method=PCN(proposals=5))
    a = np.linspace(-8, 4, 4001)
    density = np.exp(-0.5 * a**2 - 0.5 * ((np.exp(a) - 1) / 0.5) ** 2)
    mean = np.average(a, weights=density)
    std = np.average((a - mean) ** 2, weights=density) ** 0.5
    figures = posterior.diagnostics.figures
    assert abs(float(posterior.parameter.mean) - mean) < 3 * figures["monte_carlo_error"] * std < 0.2 * std
    assert abs(float(posterior.parameter.std) / std - 1) < 3 * figures["monte_carlo_error_of_std"] < 0.2
    assert posterior.to_arviz().sample_stats["beta"].shape == (4, 250)


def test_options_in_lists_and_dictionaries_count_and_a_resumed_chain_has_its_own_stats(tmp_path):
    class Drift(rp.Sampler):
        chains = 1

        def __init__(self, size):
            self.steps = {"sizes": [size]}

        def start(self, chain):
            return rp.ChainState(chain.problem.at(chain.origin), {"count": 0})

        def step(self, chain, state):
            point = state.point.moved(state.point.coefficients + self.steps["sizes"][0])
            return rp.ChainState(point, {"count": len(state.stats)})

    skewed(samples=4, method=Drift(0.01), out=tmp_path)
    assert skewed(samples=6, method=Drift(0.01), out=tmp_path).draws.stats["count"].tolist() == [1] * 6
    with pytest.raises(rp.StorageError, match="sizes"):
        skewed(samples=8, method=Drift(0.02), out=tmp_path)


def test_an_interrupted_run_resumes_in_the_warm_up_and_other_options_are_refused(tmp_path, monkeypatch):
    expected, step, steps = skewed(samples=12, method=PCN(3, warmup=5)), PCN.step, []

    def counted(sampler, chain, state):
        steps.append(chain.step)
        if len(steps) == 11:
            raise KeyboardInterrupt
        return step(sampler, chain, state)

    monkeypatch.setattr(PCN, "step", counted)
    with pytest.raises(KeyboardInterrupt):
        skewed(samples=12, method=PCN(3, warmup=5), out=tmp_path)
    resumed = skewed(samples=12, method=PCN(3, warmup=5), out=tmp_path)
    assert len(steps) == 4 * (5 + 3) + 1
    assert np.allclose(resumed.coefficients, expected.coefficients)
    assert np.array_equal(rp.load(tmp_path).draws.stats["beta"], expected.draws.stats["beta"])
    with pytest.raises(rp.StorageError, match="'proposals': 3.*'proposals': 4"):
        skewed(samples=12, method=PCN(4, warmup=5), out=tmp_path)


def test_the_page_runs_on_two_ranks_and_is_extended_on_one(tmp_path, monkeypatch, solved):
    (tmp_path / "script.py").write_text(DEFINITION + SCRIPT.replace("400", "40"))
    run("script.py", cwd=tmp_path, ranks=2)
    monkeypatch.chdir(tmp_path)
    page = dict(PAGE)
    exec(SCRIPT.replace("400", "48"), page)
    assert len(solved) == 8
    alone = rp.sample(page["problem"], page["estimate"], 48, method=PCN())
    assert np.allclose(page["posterior"].coefficients, alone.coefficients)


def test_a_faulty_sampler_gets_a_message_that_names_the_fault():
    class Faulty(PCN):
        def step(self, chain, state):
            return self._result(chain, state)

    for result, message in (
        (lambda chain, state: state.point, "must return a ChainState"),
        (lambda chain, state: rp.ChainState(state.point, {"note": "text"}), "'note' is not"),
        (lambda chain, state: rp.ChainState(state.point, {f"step {chain.step}": 1}), "same names and shapes"),
    ):
        sampler = Faulty(warmup=1)
        sampler._result = result
        with pytest.raises(rp.InputError, match=message):
            skewed(samples=4, method=sampler)
    with pytest.raises(rp.InputError, match=r"method=PCN\(\)"):
        skewed(method=PCN)
