"""The default sampler against quadrature, closed forms and reference posteriors."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, exp, grad, inner
from problems import ROOT, cellwise, diffusion, slow, source_problem

import rpickle_fd as rp
from rpickle_fd.inference.samplers.corrected import linearity, moves, pilot, sampler
from rpickle_fd.inference.samplers.corrected.convergence import Convergence

GRID = np.linspace(-8, 8, 160_001)
#: For a number k with a standard normal prior: the reading in UFL and in NumPy, its measured value, and its noise.
ONE_NUMBER = {
    "a long tail": (lambda k: exp(-1 - 2 * k) / 2, lambda k: np.exp(-1 - 2 * k) / 2, np.exp(-4) / 2, 0.02),
    "a non-detect": (lambda k: exp(-3 * k), lambda k: np.exp(-3 * k), 0.0, 0.05),
    "a cap": (lambda k: fd.min_value(k, 0.5), lambda k: np.minimum(k, 0.5), 0.45, 0.1),
    "a peak": (lambda k: exp(-50 * (k - 1) ** 2), lambda k: np.exp(-50 * (k - 1) ** 2), 0.9, 0.05),
    "a narrow and a flat mode": (
        lambda k: fd.conditional(k > 0, 4 * k, -(k**3)),
        lambda k: np.where(k > 0, 4 * k, -(k**3)),
        0.4,
        0.15,
    ),
    "a dead band": (lambda k: fd.max_value(abs(k) - 1.25, 0), lambda k: np.maximum(abs(k) - 1.25, 0), 0.0, 0.02),
}
QUICK_CASES = "a long tail", "a cap", "a dead band"


def require_distribution(drawn, values, weights):
    """The mean, the deviation and both tails of ``drawn`` are those of the weighted ``values``, to 3.5 errors."""
    order = np.argsort(values)
    values, weights = values[order], weights[order] / weights.sum()
    low, high = np.interp([0.1, 0.9], np.cumsum(weights), values)
    mean = weights @ values
    for statistic in (lambda x: x, lambda x: (x - mean) ** 2, lambda x: x < low, lambda x: x > high):
        exact = weights @ statistic(values)
        error = np.sqrt(weights @ (statistic(values) - exact) ** 2 / len(drawn))
        assert abs(np.mean(statistic(drawn)) - exact) < 3.5 * error


def one_number(name, **options):
    reading, on_grid, value, noise = ONE_NUMBER[name]
    posterior = rp.invert(**cellwise(lambda k, x: reading(k), [value], noise, rp.Normal(0, 1)), **options)
    return posterior, np.exp(-0.5 * (GRID**2 + ((on_grid(GRID) - value) / noise) ** 2))


def numbers(posterior):
    return posterior.evaluate(lambda k, u: float(k))


@pytest.mark.parametrize("name", [name if name in QUICK_CASES else slow(name) for name in ONE_NUMBER])
def test_one_number_matches_quadrature(name):
    posterior, density = one_number(name, samples=300)
    require_distribution(numbers(posterior), GRID, density)
    assert len(posterior) == 300 and not posterior.failed and posterior.info["remaining_bias"] <= 0.1


def test_plain_samples_fail_the_same_test_and_say_that_they_are_uncorrected():
    posterior, density = one_number("a long tail", samples=300, method="rpickle")
    assert "uncorrected" in str(posterior)
    with pytest.raises(AssertionError):
        require_distribution(numbers(posterior), GRID, density)


def two_numbers(reading, value, noise, mean):
    mesh = fd.IntervalMesh(1, 1)
    V = fd.FunctionSpace(mesh, "DG", 0)
    a, b, u = *(fd.Function(fd.FunctionSpace(mesh, "R", 0)) for _ in range(2)), fd.Function(V)
    model = rp.Model((u - reading(a, b)) * fd.TestFunction(V) * dx(degree=0), [a, b], u)
    data = rp.Observations([0.5], [value], noise)
    return {"model": model, "state_data": data, "prior": {a: rp.Normal(mean, 1), b: rp.Normal(0, 1)}}


def curve(scale=1.0, noise=0.0):
    """Two numbers with a exp(b) = 2, in units of ``scale``."""
    return two_numbers(lambda a, b: scale * a * exp(b), 2 * scale, noise * scale, 1)


@pytest.mark.slow
def test_a_plateau_in_the_tail_of_the_prior_gets_its_weight():
    """The reading fades for large a, where any b fits. That holds 68% of the posterior, and 7% of plain samples."""
    posterior = rp.invert(**two_numbers(lambda a, b: b / (1 + exp(4 * (a - 1.5))), 0.0, 1e-3, 0), samples=100)
    density = np.exp(-0.5 * GRID**2) / np.hypot(1 / (1 + np.exp(4 * (GRID - 1.5))), 1e-3)
    require_distribution(posterior.evaluate(lambda y, u: float(y[0])), GRID, density)
    assert not posterior.diagnostics.warnings


def test_a_weak_detection_among_many_precise_data_gets_its_tail():
    """Twelve zones, each with its own reading of exp(y). The first is only twice its noise."""
    mesh = fd.IntervalMesh(12, 12)
    Q = fd.FunctionSpace(mesh, "DG", 0)
    y, u = fd.Function(Q), fd.Function(Q)
    zones = fd.Function(Q).interpolate(fd.SpatialCoordinate(mesh)[0])
    zones.dat.data[:] = np.floor(zones.dat.data_ro)
    data = rp.Observations(np.arange(12) + 0.5, [0.02] + [1.0] * 11, [0.01] + [0.05] * 11)
    model = rp.Model((u - exp(y)) * fd.TestFunction(Q) * dx(degree=0), y, u)
    posterior = rp.invert(model, None, data, prior=rp.Normal(0, 3, zones=zones), samples=400)
    density = np.exp(-0.5 * GRID**2 - 0.5 * ((np.exp(3 * GRID) - 0.02) / 0.01) ** 2)
    first = posterior.evaluate(lambda y, u: y.dat.data_ro[zones.dat.data_ro.argmin()])
    require_distribution(first, 3 * GRID, density)
    assert posterior.info["heavy_tails"] == 1 and np.mean(first < -6) > 0.02


def test_samples_that_show_more_bias_than_the_pilot_did_are_drawn_again_with_more_moves(monkeypatch):
    short_steps = moves.Tuning("constrained", 0.6, 1, None, np.zeros((1, 2)))
    too_hopeful = pilot.Plan(short_steps, 3, Convergence(np.ones(1), np.full(1, 0.1)))
    monkeypatch.setattr(sampler, "pilot_plan", lambda chains: too_hopeful)
    posterior, density = one_number("a long tail", samples=64)
    assert posterior.info["moves"] >= 12 and posterior.info["remaining_bias"] <= 0.2
    require_distribution(numbers(posterior), GRID, density)


@pytest.mark.parametrize("scale", [1e-9, slow(1e7)])
def test_an_exact_measurement_leaves_the_density_of_the_coarea_formula(scale):
    posterior = rp.invert(**curve(scale), samples=300)
    a, b = posterior.evaluate(lambda y, u: [float(each) for each in y]).T
    assert np.allclose(a * np.exp(b), 2, rtol=2e-3)
    require_distribution(b, GRID, np.exp(-0.5 * (2 * np.exp(-GRID) - 1) ** 2 - 0.5 * GRID**2 - GRID))


def test_data_too_dense_for_a_determinant_get_euclidean_moves(monkeypatch):
    monkeypatch.setattr(moves, "DENSE_SIDE", 0)
    posterior, density = one_number("a long tail", samples=200)
    assert posterior.info["hamiltonian"] == "euclidean"
    require_distribution(numbers(posterior), GRID, density)


def test_accepted_moves_that_go_nowhere_do_not_pass(monkeypatch):
    """Euclidean steps must be as short as the valley of an exact measurement is narrow."""
    tiny_steps = moves.Tuning("euclidean", 1e-4, 2, None, np.zeros((1, 3)))
    monkeypatch.setattr(moves, "DENSE_SIDE", 0)
    monkeypatch.setitem(pilot.BUDGET, "euclidean", 20)
    monkeypatch.setattr(pilot, "trials", lambda *arguments: [(tiny_steps, 1.0, 0)])
    with pytest.warns(rp.InversionWarning, match="cannot be bounded"):
        posterior = rp.invert(**curve(), samples=20)
    assert posterior.info["acceptance_rate"] > 0.9 and posterior.info["remaining_bias"] > 1
    assert any("not shown to be the posterior" in warning for warning in posterior.diagnostics.warnings)


def test_a_failed_minimization_is_not_dropped():
    posterior, density = one_number("a long tail", samples=2, method="rpickle")
    again = rp.sample(posterior.problem, posterior.estimate, 200, solver_parameters={"tao_max_it": 1})
    assert len(again) == 200 and again.draws.stats["restarted"].sum() > 50
    assert "No good fit was found" in str(again)
    require_distribution(numbers(again), GRID, density)


def test_a_linear_problem_takes_no_moves():
    case = source_problem(fd.UnitIntervalMesh(20))
    posterior = rp.invert(case.model, None, case.data, prior=rp.GaussianPrior(rp.Matern(1.5, 1.0, 0.3)), samples=5)
    plain = rp.sample(posterior.problem, posterior.estimate, 5, method="rpickle")
    assert posterior.info["moves"] == 0 and "need no correction" in str(posterior)
    assert np.allclose(posterior.coefficients, plain.coefficients, atol=1e-9)


@pytest.mark.parametrize("name", ["precise", slow("noisy")])
def test_darcy_flow_with_a_source_matches_its_reference(name):
    """benchmarks/exactness.py describes the reference. Plain samples put the integral a whole deviation too low."""
    exact = np.load(ROOT / "tests" / "fixtures" / f"square-{name}.npz")
    mesh = fd.UnitSquareMesh(16, 16, quadrilateral=True)
    V = fd.FunctionSpace(mesh, "CG", 1)
    y, u, v = fd.Function(fd.FunctionSpace(mesh, "DG", 0)), fd.Function(V), fd.TestFunction(V)
    F = (exp(y) * inner(grad(u), grad(v)) - 2 * v) * dx(degree=2)
    model = rp.Model(F, y, u, fd.DirichletBC(V, 1 - fd.SpatialCoordinate(mesh)[0], (1, 2)))
    heads = rp.Observations(exact["points"], exact["values"], float(exact["noise"]))
    posterior = rp.invert(model, None, heads, prior=rp.GaussianPrior(rp.Matern(1.5, 2.25, 0.2)), samples=400)

    integrals, (mean, std) = posterior.evaluate(lambda y, u: y * dx), exact["level"]
    gaps = np.abs(posterior.parameter.at(exact["centres"]).mean - exact["mean"]) / exact["sd"]
    assert abs(integrals.mean() - mean) < 0.2 * std and integrals.std() == pytest.approx(std, rel=0.12)
    assert np.median(gaps) < 0.08 and gaps.max() < 0.3
    assert posterior.info["shifts"]["the average of the parameter"]["shift"] == pytest.approx(1.05, abs=0.25)
    assert not posterior.diagnostics.warnings


def test_a_sample_depends_only_on_the_seed_and_its_number():
    first = rp.invert(**curve(noise=0.1), samples=6)
    fewer, other = (rp.sample(first.problem, first.estimate, 3, seed=seed) for seed in (0, 1))
    assert np.allclose(fewer.coefficients, first.coefficients[:3], atol=1e-9)
    assert np.abs(other.coefficients - fewer.coefficients).min() > 1e-6


def test_corrected_and_plain_samples_never_share_a_folder(tmp_path):
    for first, second, message in (
        ("rpickle", None, "method .was 'rpickle'"),
        (None, "rpickle", "method .was 'corrected'"),
    ):
        folder = tmp_path / str(first)
        stored = rp.invert(**curve(noise=0.1), samples=2, method=first, out=folder)
        with pytest.raises(rp.StorageError, match=message):
            rp.invert(**curve(noise=0.1), samples=3, method=second, out=folder)
        loaded = rp.load(folder)
        assert np.array_equal(loaded.coefficients, stored.coefficients) and str(loaded) == str(stored)


def test_the_number_of_moves_may_be_given():
    assert "took 2 moves" in str(rp.invert(**curve(noise=0.1), samples=2, method_options={"moves": np.int64(2)}))


def test_a_sample_that_shows_a_nonlinearity_between_the_probes_has_all_samples_moved(monkeypatch, tmp_path):
    monkeypatch.setattr(linearity, "RADII", (0.5,))
    posterior, density = one_number("a dead band", samples=100, out=tmp_path)
    assert (tmp_path / "checkpoint" / "tables" / "corrected-linear").exists() and posterior.info["moves"] > 0
    require_distribution(numbers(posterior), GRID, density)
    resumed, _ = one_number("a dead band", samples=101, out=tmp_path)
    assert np.array_equal(resumed.coefficients[:100], posterior.coefficients)


@pytest.mark.parametrize("count", [0, 1.5, "3"])
def test_a_bad_number_of_moves_is_refused(count):
    with pytest.raises(rp.InputError, match="moves"):
        rp.invert(**curve(), method_options={"moves": count})


@pytest.mark.parallel(2)
@pytest.mark.parametrize("split", [False, True])
def test_two_ranks_give_the_samples_of_one(split):
    ensemble = fd.Ensemble(fd.COMM_WORLD, 2 if split else 1)
    together, alone = (
        rp.invert(case.model, *case.data, samples=4, cross_validate=False, ensemble=members)
        for case, members in ((diffusion(ensemble.comm, 4), ensemble), (diffusion(fd.COMM_SELF, 4), None))
    )
    assert together.info["moves"] == alone.info["moves"] > 0
    assert np.allclose(together.parameter.values.mean, alone.parameter.values.mean, atol=1e-3)
