"""Runs of formats 1 to 3 open whole, also if they were interrupted, and are never changed or extended."""

import json
import shutil
import tarfile
import warnings
from dataclasses import asdict

import firedrake as fd
import numpy as np
import old_runs
import pytest
from old_runs import RUNS, results
from problems import ROOT, diffusion

import rpickle_fd as rp
from rpickle_fd.runtime.mpi import sample_array

FIXTURES = ROOT / "tests" / "fixtures"
RELEASED = ["run-format-1", "run-format-2", "run-format-3", "run-format-3-kept-times"]
#: The runs with a state in Firedrake's own order.
UNSORTED = ["1-metropolis-kmv", "2-experiments", "2-evolution-laplace", "3-model-error-kmv"]

pytestmark = [
    pytest.mark.filterwarnings("error::rpickle_fd.InversionWarning"),
    pytest.mark.filterwarnings("ignore:.*does not record (its model|how many)"),
]


@pytest.fixture
def old_run(tmp_path):
    """Gives a copy of an old run. ``lost`` has the numbers of the rows that an interruption has kept from it."""

    def copy(name, lost=None, table="*"):
        folder = fd.COMM_WORLD.bcast(tmp_path) / name
        if fd.COMM_WORLD.rank == 0:
            if name in RELEASED:
                shutil.copytree(FIXTURES / name, folder)
            else:
                with tarfile.open(FIXTURES / "old-runs.tar.xz") as runs:
                    runs.extractall(tmp_path, [each for each in runs if each.name.split("/")[0] == name], filter="data")
            if lost is not None:
                (folder / "posterior.npz").unlink()
                for batch in [path for k in lost for path in folder.glob(f"checkpoint/{table}/{k:07d}-*")]:
                    batch.unlink()
        fd.COMM_WORLD.Barrier()
        return folder

    return copy


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def as_json(value):
    return json.loads(json.dumps(value), parse_constant=lambda _: None)


def require_old_results(posterior, folder, rows=None):
    """The posterior has what the old release gave, or else has these ``rows`` of its samples."""
    found = results(posterior)
    for name, expected in np.load(folder / "expected.npz").items():
        if rows is not None and name != "failed":
            if not name.startswith(("stats", "coefficients")):  # The MAP, mean and deviation come before the samples.
                found[name], expected = found[name][3:], expected[3:]
            expected = expected[rows]
        assert found[name].shape == expected.shape and np.allclose(found[name], expected, 1e-10, 1e-12), name


def require_old_table(posterior, fixture):
    table = np.genfromtxt(fixture / "fields.csv", delimiter=",", names=True)
    points = np.column_stack([table[axis] for axis in "xy" if axis in table.dtype.names])
    for field in (posterior.parameter, posterior.state):
        for statistic in ("map", "mean", "std"):
            assert np.allclose(getattr(field.at(points), statistic), table[f"{field.name}_{statistic}"], 1e-9, 1e-12)


def require_old_summary(posterior, folder):
    summary = json.loads((folder / "summary.json").read_text())
    assert as_json(posterior.settings) == summary["settings"] and posterior.seconds == summary["seconds"]
    assert as_json(asdict(posterior.diagnostics)) == summary["diagnostics"]
    assert as_json(posterior.info) == summary["sampler"] and posterior.draws.method == summary["method"]
    assert {"loss": posterior.estimate.loss, "iterations": posterior.estimate.iterations} == summary["map"]
    assert len(posterior) == summary["samples"] and posterior.problem is None


@pytest.mark.parametrize("name", RELEASED)
def test_the_run_of_each_format_opens_without_its_model_and_is_saved_in_format_4(name, old_run, tmp_path):
    folder = old_run(name)
    before = contents(folder)
    rp.save(rp.load(folder), tmp_path / "new")
    for path in (folder, folder / "posterior.npz", tmp_path / "new" / "posterior.h5"):
        posterior = rp.load(path)
        require_old_table(posterior, folder)
        require_old_summary(posterior, folder)
    assert contents(folder) == before


def test_the_run_of_format_4_opens_with_its_problem():
    folder = FIXTURES / "run-format-4"
    require_old_table(rp.load(folder), folder)
    posterior = rp.load(folder, diffusion(size=4, nonlinear=True).model)
    loss = json.loads((folder / "summary.json").read_text())["map"]["loss"]
    assert posterior.problem.loss(posterior.estimate.coefficients) == pytest.approx(loss)


@pytest.mark.parametrize("name", RUNS)
def test_a_finished_run_gives_what_its_release_gave_and_saving_loses_nothing(name, old_run, tmp_path):
    folder, model = old_run(name), RUNS[name]()["model"]
    before = contents(folder)
    with warnings.catch_warnings():
        if name == "3-minima-nuts":  # The chains of each minimum made as many draws as were wanted in all.
            warnings.filterwarnings("ignore", ".*its checkpoint has")
        old = rp.load(folder, model)
        rp.save(old, tmp_path / "new")
        alone = rp.load(tmp_path / "new" if name in UNSORTED else folder)
    for posterior in (old, rp.load(tmp_path / "new", model)):
        require_old_results(posterior, folder)
        require_old_summary(posterior, folder)
        assert posterior.draws.chains == (2 if "nuts" in name else 1)
        assert posterior.draws.correlated == ("nuts" in name or "metropolis" in name)
        assert posterior.draws.linearized == (posterior.draws.states is not None and "laplace" in name)
        if "minima" in name:
            assert posterior.estimate.search.found == len(posterior.estimate.minima.weights) == 2
    for field, other in zip(alone.fields.values(), old.fields.values(), strict=True):
        assert field.name == other.name and np.array_equal(field.values.std, other.values.std)
    assert contents(folder) == before


@pytest.mark.parametrize("name", RUNS)
def test_the_checkpoint_gives_the_samples_that_the_run_ended_with(name, old_run):
    folder = old_run(name, lost=())
    before = contents(folder)
    posterior = rp.load(folder, RUNS[name]()["model"])
    count = len(np.load(folder / "expected.npz")["coefficients"])
    assert f"interrupted, or last called for fewer samples. These are the {len(posterior)} finished" in str(posterior)
    assert posterior.problem is None and posterior.settings["seed"] == 3 and contents(folder) == before
    if len(posterior) == count:
        require_old_results(posterior, folder)
    else:
        assert "nuts" in name
        first = np.argsort(posterior.draws.stats["number"])[:count]
        assert np.allclose(posterior.coefficients[first], np.load(folder / "expected.npz")["coefficients"], 1e-10)


@pytest.mark.parametrize("name", RELEASED[:3])
def test_the_checkpoint_of_each_format_gives_its_table(name, old_run):
    require_old_table(rp.load(old_run(name, lost=()), diffusion(size=4, nonlinear=True).model), FIXTURES / name)


@pytest.mark.parametrize(
    "name, lost, numbers",
    [
        ("2-experiments", [0, 3], [1, 2, 4, 5]),
        ("2-evolution-laplace", [1, 5], [0, 2, 3, 4]),
        ("3-minima-metropolis", range(9, 12), range(9)),
        ("1-nuts", [25, 27], [0, 2, 4, 6, 1, 3]),
        ("1-nuts", range(5, 28, 2), [0, 2, 4, 6]),
        ("1-nuts", [26, 27], range(6)),
    ],
)
def test_an_interrupted_run_gives_its_finished_samples(name, lost, numbers, old_run):
    folder = old_run(name, lost)
    posterior = rp.load(folder, RUNS[name]()["model"])
    assert posterior.draws.stats["number"].tolist() == list(numbers)
    assert posterior.draws.chains == (2 if "nuts" in name and numbers == range(6) else 1)
    require_old_results(posterior, folder, list(numbers))


def test_a_metropolis_chain_with_a_gap_goes_on_with_the_next_proposal(old_run):
    folder = old_run("3-minima-metropolis", lost=[4])
    posterior = rp.load(folder, old_runs.two_minima()["model"])
    assert np.array_equal(posterior.coefficients[:4], np.load(folder / "expected.npz")["coefficients"][:4])
    moves = np.diff(posterior.coefficients[:, 0]) != 0
    assert len(posterior) == 11 and np.array_equal(moves, posterior.draws.stats["accepted"][1:])


def test_failed_samples_are_listed_unless_another_try_converged(old_run):
    folder, model = old_run("3-failures", lost=()), old_runs.steady()["model"]
    failed = rp.load(folder, model).failed
    (path,) = folder.glob(f"checkpoint/rpickle/{failed[0]:07d}-*")
    batch = dict(np.load(path))
    batch["rows"][0, 9] = 1.0
    np.savez(path.with_name("0000000-00000000.npz"), **batch)
    posterior = rp.load(folder, model)
    assert posterior.failed == failed[1:] and failed[0] in posterior.draws.stats["number"]


def test_chains_that_had_not_reached_the_second_minimum_give_a_warning(old_run):
    folder = old_run("3-minima-nuts", lost=range(100), table="nuts-1")
    with pytest.warns(rp.InversionWarning, match=r"minima have the shares \[1. 0.\]"):
        posterior = rp.load(folder, old_runs.two_minima()["model"])
    assert len(posterior) == 8 and "minima have the shares" in str(posterior)


def test_without_a_model_or_a_finished_sample_the_error_says_what_to_do(old_run):
    with pytest.raises(rp.StorageError, match=r"10 finished samples.*load\(folder, model\)"):
        rp.load(old_run("run-format-2", lost=()))
    in_warmup, before_map = old_run("1-nuts", lost=range(15, 28)), old_run("run-format-3", lost=[0])
    (before_map / "checkpoint" / "map.npz").unlink()
    for folder, model in ((in_warmup, old_runs.steady()["model"]), (before_map, None)):
        with pytest.raises(rp.StorageError, match="no finished sample.*repeat the call with another folder"):
            rp.load(folder, model)


def test_a_checkpoint_with_more_samples_than_the_results_is_pointed_out(old_run):
    folder, model = old_run("2-sparse"), RUNS["2-sparse"]()["model"]
    stored = dict(np.load(folder / "posterior.npz"))
    rows = [name for name in stored if name.startswith(("stats_", "coefficients", "states"))]
    np.savez(folder / "posterior.npz", **stored | {name: stored[name][:5] for name in rows})
    with pytest.warns(rp.InversionWarning, match=r"5 samples, but its checkpoint has 6: load\(.*checkpoint', model\)"):
        assert len(rp.load(folder)) == 5
    require_old_results(rp.load(folder / "checkpoint", model), folder)


@pytest.mark.parametrize("lost", [None, ()], ids=["finished", "interrupted"])
def test_another_model_is_refused_or_gives_its_own_states(lost, old_run):
    folder = old_run("2-experiments", lost)
    assert list(rp.load(folder, old_runs.experiments(reverse=True)["model"]).fields)[:2] == ["rate", "y"]
    require_old_results(rp.load(folder, old_runs.experiments(reverse=True)["model"]), folder)
    models = old_runs.experiments()["model"]
    for model in (old_runs.experiments(names=("y", "k"))["model"], models[:1], models[::-1], diffusion(size=2).model):
        with pytest.raises(rp.StorageError, match="other"):
            rp.load(folder, model)
    with pytest.raises(rp.StorageError, match="other"):
        rp.load(folder, old_runs.experiments(names=("rate", "y"))["model"])

    folder = old_run("2-evolution-laplace", lost)
    for changed in ({"times": (0.0, 0.4, 0.8)}, {"times": (0.0, 1.0)}, {"family": "CG"}):
        with pytest.raises(rp.StorageError, match="other"):
            rp.load(folder, old_runs.evolution(**changed)["model"])

    folder = old_run("2-sparse", lost)
    doubled = rp.load(folder, old_runs.steady(size=3, source=4.0)["model"])
    assert np.allclose(results(doubled)["state"], 2 * np.load(folder / "expected.npz")["state"], atol=1e-6)
    moved = old_runs.steady(size=3)["model"]
    moved.parameter.function_space().mesh().coordinates.dat.data[:] += 0.01
    with pytest.raises(rp.StorageError, match="another mesh"):
        rp.load(folder, moved)


def test_an_interrupted_run_with_a_model_error_checks_the_model_if_it_can(old_run):
    scenario = rp.load(old_run("3-model-error-kmv", lost=()), old_runs.steady("KMV", 2, source=4.0)["model"])
    with pytest.raises(rp.InputError, match="another model"):
        scenario.arrays(0)
    with pytest.warns(rp.InversionWarning) as caught:
        rp.load(old_run("1-metropolis-kmv", lost=()), old_runs.steady("KMV", 2)["model"])
    text = " ".join(str(each.message) for each in caught)
    assert "as many ranks as in the run" in text and "does not record its model" in text


def test_saving_does_not_record_a_scenario_as_the_inverted_model(old_run, tmp_path):
    folder = old_run("1-nuts")
    rp.save(rp.load(folder, old_runs.steady(source=4.0)["model"]), tmp_path / "new")
    require_old_results(rp.load(tmp_path / "new", old_runs.steady()["model"]), folder)


def test_a_state_in_firedrakes_order_needs_its_model(old_run):
    with pytest.raises(rp.StorageError, match="loads only with its model"):
        rp.load(old_run("2-experiments"))


@pytest.mark.parametrize("name, lost", [("2-sparse", None), ("2-experiments", None), ("2-experiments", ())])
def test_large_tables_stay_on_disk(name, lost, old_run, monkeypatch):
    monkeypatch.setattr(sample_array, "MEMORY_BYTES", 100)
    folder = old_run(name, lost)
    posterior = rp.load(folder, RUNS[name]()["model"])
    assert isinstance(posterior.coefficients, np.memmap) and isinstance(posterior.draws.states, np.memmap)
    require_old_results(posterior, folder)


@pytest.mark.parametrize("memory", [100, sample_array.MEMORY_BYTES])
def test_damage_is_noticed_in_the_file_that_is_needed(memory, old_run, monkeypatch):
    monkeypatch.setattr(sample_array, "MEMORY_BYTES", memory)
    folder, model = old_run("run-format-2"), diffusion(size=4, nonlinear=True).model
    (batch,) = folder.glob("checkpoint/rpickle/*")
    batch.write_bytes(batch.read_bytes()[:-40])
    state = rp.load(folder).draws.states[5].tobytes()
    with pytest.raises(rp.StorageError, match=f"{batch.name} is damaged"):
        rp.load(folder / "checkpoint", model)
    whole = (folder / "posterior.npz").read_bytes()
    for content in (whole.replace(state, state[::-1]), whole[:-100], b"", (folder / "checkpoint/map.npz").read_bytes()):
        (folder / "posterior.npz").write_bytes(content)
        with pytest.raises(rp.StorageError, match="posterior.npz is damaged"):
            rp.load(folder)


def test_format_4_wins_in_a_folder_with_both(old_run):
    folder = old_run("run-format-1")
    rp.save(rp.load(FIXTURES / "run-format-3-kept-times"), folder)
    assert len(rp.load(folder)) == 2 and len(rp.load(folder / "posterior.npz")) == 10


@pytest.fixture(scope="module")
def steps():
    """Each step of an inversion, as a function of its ``out``."""
    arguments = old_runs.steady()
    problem = rp.pose(**arguments)
    estimate = rp.find_map(problem)
    return [
        lambda out: rp.invert(**arguments, samples=12, method="rpickle", out=out),
        lambda out: rp.pose(**arguments, out=out),
        lambda out: rp.find_map(problem, out=out),
        lambda out: rp.sample(problem, estimate, 12, method="rpickle", out=out),
    ]


@pytest.mark.parametrize("part", ["whole", "checkpoint", "results"])
@pytest.mark.parametrize("name", RELEASED)
def test_an_old_run_is_not_extended_and_stays_as_it_was(name, part, old_run, steps):
    folder = old_run(name, () if part == "checkpoint" else None)
    advice = r"earlier release.*load\(folder, model\).*another folder"
    if part == "results":
        shutil.rmtree(folder / "checkpoint")
        advice = "already holds posterior.npz.*choose another"
    before = contents(folder)
    for step in steps:
        with pytest.raises(rp.StorageError, match=advice):
            step(folder)
        assert contents(folder) == before


@pytest.mark.parallel(2)
def test_old_runs_open_on_two_ranks(old_run, monkeypatch):
    monkeypatch.setattr(sample_array, "MEMORY_BYTES", 100)
    folder, model = old_run("run-format-2"), diffusion(size=4, nonlinear=True).model
    for posterior in (rp.load(folder), rp.load(folder, model), rp.load(folder / "checkpoint", model)):
        require_old_table(posterior, folder)
    folder, model = old_run("3-model-error-kmv"), old_runs.steady("KMV", 2)["model"]
    with pytest.raises(rp.StorageError, match="as many ranks"):
        rp.load(folder, model)
    with pytest.raises(rp.InputError, match="another model"):
        rp.load(folder / "checkpoint", model).arrays(0)
