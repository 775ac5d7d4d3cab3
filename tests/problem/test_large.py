"""What large problems need, on small ones: the user's solvers, dense data, samples on disk, and a limit on memory."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, exp, grad, inner
from problems import diffusion, factorizations, source_problem

import rpickle_fd as rp
from rpickle_fd.data.groups import AllData
from rpickle_fd.data.measurements import locate
from rpickle_fd.parallel import memory, table
from rpickle_fd.spaces.space import Space
from rpickle_fd.tuning.summary import Summary

PRIOR = rp.GaussianPrior(rp.Matern(2.5, 0.5, 0.4))


@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_symmetric_problem_gets_cholesky_and_symbolic_factors_are_kept(nonlinear):
    case = diffusion(nonlinear=nonlinear)
    problem = rp.pose(case.model, None, case.data[1], prior=PRIOR)
    counts = factorizations(lambda: rp.sample(problem, rp.find_map(problem), 10))
    used, unused = (counts[2:], counts[:2]) if nonlinear else (counts[:2], counts[2:])
    assert used[0] <= 4 and used[1] > 20 and unused == [0, 0]


@pytest.mark.parametrize(
    "nonlinear, options",
    [
        (False, {"ksp_type": "cg", "pc_type": "gamg", "mg_coarse_pc_type": "jacobi", "ksp_rtol": 1e-3}),
        (True, {"mat_type": "matfree", "ksp_type": "gmres", "pc_type": "jacobi", "snes_rtol": 1e-10}),
    ],
)
def test_the_users_iterative_solver_does_all_solves_and_gives_the_same_samples(nonlinear, options):
    case, results = diffusion(nonlinear=nonlinear), []
    for given in (options, None):
        counts = factorizations(
            lambda given=given: results.append(
                rp.invert(case.model, None, case.data[1], prior=PRIOR, samples=2, solver_parameters=given)
            )
        )
        assert any(counts) == (given is None)
    assert np.allclose(*(result.coefficients for result in results), atol=1e-3)


def test_geometric_multigrid_and_field_splits_work_in_the_adjoint():
    mesh = fd.MeshHierarchy(fd.UnitSquareMesh(2, 2), 2)[-1]
    V = fd.FunctionSpace(mesh, "CG", 1)
    y, w = fd.Function(V), fd.Function(V * V)
    (a, b), (p, q) = fd.split(w), fd.TestFunctions(V * V)
    F = (exp(y) * inner(grad(a), grad(p)) + inner(grad(b), grad(q)) - p - a * q) * dx(degree=2)
    bcs = [fd.DirichletBC(w.function_space().sub(k), 0, 1) for k in range(2)]
    split = {"ksp_type": "fgmres", "pc_type": "fieldsplit", "fieldsplit": {"ksp_type": "preonly", "pc_type": "mg"}}
    values, weights = np.sin(np.arange(81)), np.cos(np.arange(162))
    ours, theirs = (rp.Model(F, y, w, bcs, solver_parameters=given).solution(values) for given in (None, split))
    assert np.allclose(ours.u, theirs.u) and np.allclose(ours.adjoint(weights)[0], theirs.adjoint(weights)[0])
    assert weights @ theirs.tangent(values) == pytest.approx(theirs.adjoint(weights)[0] @ values)


def test_a_raster_is_read_by_rows_without_its_gaps_and_overhang():
    mesh = fd.UnitSquareMesh(3, 3)
    space, (a, b) = Space(fd.VectorFunctionSpace(mesh, "CG", 1)), fd.SpatialCoordinate(mesh)
    x, y = np.array([0.1, 0.5, 0.9, 1.3]), np.array([0.8, 0.4, 0.2])
    values = np.stack([x + 10 * y[:, None], x - y[:, None]], axis=2)
    values[1, 1, 0] = np.nan
    data = locate(space, rp.Observations.from_raster(x, y, values, noise=values[..., 1] ** 2))
    assert len(data) == 2 * 8 and np.allclose(data.noise[::2], data.values[1::2] ** 2)
    assert np.allclose(data.operator @ space.values_of(fd.as_vector([a + 10 * b, a - b]), "u"), data.values)
    with pytest.raises(rp.InputError, match="a row for each y"):
        rp.Observations.from_raster(y, x, values)


@pytest.mark.parametrize("where", ["same space", "other space", "cloud"])
def test_a_function_of_measurements_is_read_at_its_nodes(where):
    mesh = fd.UnitSquareMesh(3, 3)
    space = Space(fd.FunctionSpace(mesh, "DG", 1, variant="equispaced"))
    u = space.function(np.sin(np.arange(space.size)))
    cells = fd.VertexOnlyMesh(mesh, np.random.default_rng(0).random((7, 2))) if where == "cloud" else mesh
    measured = u if where == "same space" else fd.Function(fd.FunctionSpace(cells, "DG", 0)).interpolate(u)
    noise = fd.Function(measured.function_space()).interpolate(measured**2)
    data = locate(space, rp.Observations.from_function(measured, noise))
    assert len(data) == measured.function_space().dim() == len(locate(space, measured))
    assert np.allclose(data.operator @ space.gather(u), data.values) and np.allclose(data.noise, data.values**2)


def test_every_one_of_dense_data_takes_part_in_the_choices():
    case = source_problem(fd.UnitIntervalMesh(60), 3000, 0.01)
    none, data = locate(case.model.parameter_space, None), locate(case.model.state_space, case.data)
    summary = Summary.of(AllData.merged(none, data, False, []), 61)
    assert summary.weights.shape[0] <= 700 and sorted(summary.weights.indices) == list(range(3000))
    boastful = rp.Observations(case.data.points, case.data.values, 0.004)
    posterior = rp.invert(case.model, None, boastful, mean=0.0, variance=1.0, samples=30)
    assert np.hypot(0.004, posterior.settings["state_scatter"][0]) == pytest.approx(0.01, rel=0.1)
    assert posterior.problem.rows == 3000 and posterior.parameter.score(case.truth).coverage > 0.9


@pytest.mark.filterwarnings("ignore::rpickle_fd.InversionWarning")
@pytest.mark.parametrize("method", ["rpickle", "metropolis", "laplace", "nuts"])
def test_samples_on_disk_give_the_same_posterior(method, tmp_path, monkeypatch):
    case = source_problem(fd.UnitIntervalMesh(10), 4, 0.02)
    options = {"prior": PRIOR, "samples": 12, "method": method}
    options["method_options"] = {"chains": 2, "warmup": 10} if method == "nuts" else {}
    expected = rp.invert(case.model, None, case.data, **options)
    monkeypatch.setattr(table, "MEMORY_BYTES", 100)
    monkeypatch.setattr(table, "BATCH_BYTES", 500)
    for posterior in (rp.invert(case.model, None, case.data, out=tmp_path, **options), rp.load(tmp_path)):
        assert isinstance(posterior.coefficients, np.memmap) and isinstance(posterior.state.coefficients, np.memmap)
        assert np.array_equal(posterior.coefficients, expected.coefficients)
        assert np.allclose(posterior.state.values.std, np.std(expected.state.coefficients, axis=0, ddof=1))
    assert not list(tmp_path.glob(".rpickle_fd*"))
    content = bytearray((tmp_path / "posterior.npz").read_bytes())
    content[content.index(expected.state.coefficients[5].tobytes()) + 20] ^= 1
    (tmp_path / "posterior.npz").write_bytes(content)
    with pytest.raises(rp.StorageError, match="damaged"):
        rp.load(tmp_path)


def test_a_problem_too_large_for_the_machine_is_refused_before_any_solve(monkeypatch):
    case = diffusion()
    monkeypatch.setattr(memory, "machine_bytes", lambda: 1e8)

    def refused():
        with pytest.raises(rp.InputError, match=r"would need about 0\.4 GB.*has 0\.1 GB"):
            rp.invert(case.model, *case.data)

    assert not any(factorizations(refused))


@pytest.mark.parametrize(
    "membership, path",
    [
        ("0::/job/step\n", "job/memory.max"),
        ("9:memory:/slurm/job_7/step_0\n3:cpu,cpuacct:/\n0::/\n", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_a_jobs_memory_limit_is_found_under_both_cgroups(membership, path, tmp_path):
    for name, text in (("proc/self/cgroup", membership), (f"sys/fs/cgroup/{path}", "12345678\n")):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    assert memory.machine_bytes(tmp_path) == 12345678
