"""Two ranks against one. Run with: .venv/bin/mpiexec -n 2 .venv/bin/python -m pytest -m "parallel[2]" tests/runtime"""

import time

import firedrake as fd
import numpy as np
import pytest
from problems import QUICK, diffusion

import rpickle_fd as rp
from rpickle_fd import plots
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.observations.locating import locate
from rpickle_fd.posterior.storage.tables import cell_table
from rpickle_fd.runtime import memory
from rpickle_fd.runtime.mpi import sample_array
from rpickle_fd.runtime.mpi.executor import Executor

pytestmark = pytest.mark.parallel(2)


def layout(name):
    ensemble = None if name == "plain mesh" else fd.Ensemble(fd.COMM_WORLD, 1 if name == "two members" else 2)
    return ensemble, fd.COMM_WORLD if ensemble is None else ensemble.comm


@pytest.fixture(scope="module")
def serial():
    case = diffusion(fd.COMM_SELF, nonlinear=True)
    return rp.invert(case.model, *case.data, samples=8)


@pytest.mark.parametrize("name", ["two members", "split mesh", "plain mesh"])
def test_every_layout_gives_the_serial_posterior(serial, name):
    ensemble, comm = layout(name)
    case = diffusion(comm, nonlinear=True)
    posterior = rp.invert(case.model, *case.data, samples=8, ensemble=ensemble)
    ours, theirs = cell_table(posterior), cell_table(serial)
    assert all(np.allclose(ours[column], theirs[column], rtol=0, atol=1e-4) for column in theirs)
    flows = [each.evaluate(lambda y, u: fd.exp(y) * u * fd.dx(degree=2), resolve=True) for each in (posterior, serial)]
    assert np.allclose(*flows, rtol=1e-4)
    assert np.allclose(
        *(plots.cell_polygons(each.layout.unknowns[0].space).mean(axis=1) for each in (posterior, serial))
    )


@pytest.mark.filterwarnings("ignore::rpickle_fd.InversionWarning")
@pytest.mark.parametrize("state", [{"cross_validate": False}, QUICK | {"state_modes": 6}])
@pytest.mark.parametrize("method", ["metropolis", "nuts", "laplace"])
def test_every_sampler_gives_the_serial_draws(method, state):
    options = state | {"samples": 8, "method": method, "parameter_modes": 6}
    options["method_options"] = {"chains": 2, "warmup": 10} if method == "nuts" else {}
    ensemble, comm = layout("two members")
    alone, together = diffusion(fd.COMM_SELF), diffusion(comm)
    expected = rp.invert(alone.model, *alone.data, **options).coefficients
    assert np.allclose(rp.invert(together.model, *together.data, ensemble=ensemble, **options).coefficients, expected)


def test_an_expanded_state_on_a_split_mesh_gives_the_serial_samples():
    alone, split = (
        rp.invert(case.model, *case.data, samples=5, **QUICK) for case in (diffusion(fd.COMM_SELF), diffusion())
    )
    assert np.allclose(alone.parameter.values.mean, split.parameter.values.mean, atol=1e-4)


@pytest.mark.parametrize("name", ["two members", "split mesh"])
def test_a_vecchia_factor_gives_the_serial_samples(name):
    (ensemble, comm), prior = layout(name), rp.GaussianPrior(rp.Matern(0.5, 0.5, 0.4))
    alone, together = diffusion(fd.COMM_SELF, size=24), diffusion(comm, size=24)
    expected = rp.invert(alone.model, *alone.data, prior=prior, samples=3)
    ours = rp.invert(together.model, *together.data, prior=prior, samples=3, ensemble=ensemble)
    assert ours.settings["root"] == "sparse" and np.allclose(ours.coefficients, expected.coefficients, atol=1e-3)


@pytest.mark.usefixtures("plain_samples")
def test_a_split_mesh_divides_the_matrices_and_works_with_multigrid():
    options, prior = {"ksp_type": "cg", "pc_type": "gamg"}, rp.GaussianPrior(rp.Matern(1.5, 0.5, 0.4))
    alone, split = diffusion(fd.COMM_SELF), diffusion()
    expected, *results = (
        rp.invert(case.model, None, case.data[1], prior=prior, samples=3, solver_parameters=given)
        for case, given in ((alone, None), (split, None), (split, options))
    )
    assert all(np.allclose(result.coefficients, expected.coefficients, atol=1e-4) for result in results)
    rows, all_rows = results[0].model._compiled.subgraphs[0].equation.pools[()].solvers[0]._matrix.getSizes()[0]
    assert 0.3 < rows / all_rows < 0.7


@pytest.mark.parametrize("name", ["two members", "split mesh"])
@pytest.mark.usefixtures("plain_samples")
def test_experiments_in_time_with_several_unknowns_and_a_nullspace_give_the_serial_posterior(name, tmp_path):
    def posterior(ensemble, comm, out=None):
        mesh, coarse = fd.UnitSquareMesh(4, 4, comm=comm), fd.UnitSquareMesh(2, 2, comm=comm)
        V, y = fd.FunctionSpace(mesh, "CG", 1), fd.Function(fd.FunctionSpace(coarse, "CG", 1), name="y")
        u, w, old, v, dx = fd.Function(V), fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.dx(mesh, degree=2)
        stage = fd.Function(fd.FunctionSpace(mesh, "R", 0), name="stage")
        step = ((u - old) / 0.1 * v + fd.exp(y) * fd.inner(fd.grad(u), fd.grad(v))) * dx
        neumann = (fd.exp(y) * fd.inner(fd.grad(w), fd.grad(v)) - v.dx(0)) * dx
        models = [
            rp.Evolution(step, [y, stage], u, old, [0, 0.1, 0.2], bcs=fd.DirichletBC(V, stage, 1)),
            rp.Model(neumann, y, w, nullspace=fd.VectorSpaceBasis(constant=True, comm=comm)),
        ]
        data = [
            [rp.Observations([[0.3, 0.4]], [0.4], 0.02, times=0.15), rp.Integral(u * dx, 0.4, 0.02, times=0.2)],
            rp.Observations([[0.9, 0.2], [0.2, 0.7]], [0.2, 0.1], 0.02, expression=w**2),
        ]
        prior = {y: rp.Normal(0, 0.5), stage: rp.Normal(1, 0.3)}
        return rp.invert(models, None, data, prior=prior, samples=4, ensemble=ensemble, out=out)

    folder = fd.COMM_WORLD.bcast(tmp_path)
    expected, ours = posterior(None, fd.COMM_SELF), posterior(*layout(name), folder)
    for result in (ours, rp.load(folder)):
        assert all(np.allclose(result[key].values.mean, f.values.mean, atol=1e-4) for key, f in expected.fields.items())
    assert np.allclose(*(each.evaluate(lambda p, us: us[0] * fd.dx, time=0.35) for each in (ours, expected)), atol=1e-4)


def test_a_large_sample_array_is_one_file_that_both_ranks_fill(serial, monkeypatch):
    monkeypatch.setattr(sample_array, "MEMORY_BYTES", 8)
    ensemble, comm = layout("two members")
    case = diffusion(comm, nonlinear=True)
    posterior = rp.invert(case.model, *case.data, samples=8, ensemble=ensemble)
    assert isinstance(posterior.coefficients, np.memmap) and np.allclose(posterior.coefficients, serial.coefficients)


def test_a_tape_on_a_split_mesh_gives_the_serial_jacobian():
    alone, split = diffusion(fd.COMM_SELF).model, diffusion(derivatives="pyadjoint").model
    y, u = np.random.default_rng(0).random((2, 49))
    assert all(
        abs(a - b).max() < 1e-10 for a, b in zip(alone.steady.jacobian(y, u), split.steady.jacobian(y, u), strict=True)
    )


def test_mixed_spaces_and_observations_have_one_order_on_any_split():
    points, results = np.random.default_rng(0).random((20, 2)), []
    for comm in (fd.COMM_SELF, fd.COMM_WORLD):
        mesh = fd.UnitSquareMesh(4, 4, comm=comm)
        W = fd.VectorFunctionSpace(mesh, "CG", 3) * fd.FunctionSpace(mesh, "DG", 1, variant="equispaced")
        y, w = fd.Function(fd.FunctionSpace(mesh, "DG", 0)), fd.Function(W)
        model = rp.Model(
            fd.exp(y) * fd.inner(w, fd.TestFunction(W)) * fd.dx, y, w, fd.DirichletBC(W.sub(0).sub(1), 1, 1)
        )
        values = [np.sin(np.arange(space.size)) for space in (model.parameter_space, model.state_space)]
        operator = locate(Space(W), rp.Observations(points, np.zeros((20, 3)))).operator
        results.append(
            np.r_[operator @ values[1], model.steady.residual(*values), model.steady.jacobian(*values)[1] @ values[1]]
        )
    assert np.allclose(*results)


def test_an_error_on_one_rank_is_raised_on_all():
    def work(item):
        if fd.COMM_WORLD.rank == 1:
            raise rp.InputError("only here")
        sum(range(10**5))

    with pytest.raises(rp.InputError, match="only here"):
        Executor(fd.COMM_WORLD).each(work, range(10**4))


def test_a_mesh_on_the_wrong_communicator_is_refused():
    case = diffusion()
    with pytest.raises(rp.InputError, match="comm=ensemble.comm"):
        rp.invert(case.model, *case.data, ensemble=layout("two members")[0])


def test_large_arrays_are_mapped_once_for_the_node(monkeypatch):
    monkeypatch.setattr(memory, "SHARED_BYTES", 8)
    view = memory.share_on_node(np.arange(100.0), fd.COMM_WORLD)
    assert np.array_equal(view, np.arange(100)) and not view.flags.writeable
    assert len(set(fd.COMM_WORLD.allgather(view.base.filename))) == 1


def test_a_stored_posterior_loads_on_a_split_mesh(serial, tmp_path):
    folder = fd.COMM_WORLD.bcast(tmp_path)
    if fd.COMM_WORLD.rank == 0:
        rp.save(serial, folder)
    fd.COMM_WORLD.Barrier()
    for loaded in (rp.load(folder), rp.load(folder, diffusion(nonlinear=True).model)):
        moments = [
            fd.assemble(each.state.samples[3] * fd.SpatialCoordinate(each.layout.states[0].space.mesh)[1] * fd.dx)
            for each in (loaded, serial)
        ]
        assert loaded.layout.unknowns[0].space.comm.size == 2 and moments[0] == pytest.approx(moments[1])


def test_the_ranks_of_a_node_even_out_uneven_work_and_stop_after_an_error():
    executor, mine = Executor(fd.COMM_WORLD), []

    def work(item):
        """The first rank's first item lasts until the other rank has done all the rest."""
        mine.append(item)
        if executor.is_root:
            fd.COMM_WORLD.recv(source=1)
        elif len(mine) == 1:
            time.sleep(0.5)
        elif len(mine) == 20:
            fd.COMM_WORLD.send(None, dest=0)

    executor.each(work, range(21))
    assert len(mine) == (1 if executor.is_root else 20)

    def fail(item):
        mine.append(item)
        time.sleep(0.01 / executor.comm.rank)

    with pytest.raises(ZeroDivisionError):
        executor.each(fail, range(1000))
    assert len(mine) < 500
