"""Spaces on a VertexOnlyMesh."""

from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx
from problems import require_closed_form, slow

import rpickle_fd as rp
from rpickle_fd import plots
from rpickle_fd.forward.forms.variables import StepInputs, Variable, Variables
from rpickle_fd.forward.operations.base import InitialGuesses
from rpickle_fd.forward.operations.nodal import Interpolation
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.observations.locating import locate
from rpickle_fd.posterior.storage.meshes import checkpoint, restore

POINTS = np.random.default_rng(0).random((9, 2))[[0, 1, 2, 3, 1, 4, 5, 6, 7, 8, 1]]
PRIOR = rp.GaussianPrior(rp.Matern(1.5, 1.0, 0.5), 0.2)


def in_input_order(cloud, values):
    """The Function on ``cloud`` with these values, or rows of values, at its input's points."""

    def space(mesh):
        if values.ndim == 1:
            return fd.FunctionSpace(mesh, "DG", 0)
        return fd.VectorFunctionSpace(mesh, "DG", 0, dim=values.shape[1])

    given = fd.Function(space(cloud.input_ordering))
    given.dat.data_wo[:] = values[: len(given.dat.data_ro)]
    return fd.Function(space(cloud)).interpolate(given)


def gauges(comm=fd.COMM_WORLD):
    """Each point reads y with its own gain, so that the repeated ones differ."""
    mesh = fd.UnitSquareMesh(3, 3, comm=comm)
    cloud = fd.VertexOnlyMesh(mesh, POINTS)
    P = fd.FunctionSpace(cloud, "DG", 0)
    y, u = fd.Function(fd.FunctionSpace(mesh, "CG", 1)), fd.Function(P)
    gains = 1.0 + np.arange(len(POINTS))
    F = (u - in_input_order(cloud, gains) * fd.interpolate(y, P)) * fd.TestFunction(P) * dx(cloud)
    return SimpleNamespace(mesh=mesh, cloud=cloud, y=y, u=u, gains=gains, model=rp.Model(F, y, u))


def require_slopes(source, target, expression):
    variable = Variable(fd.Function(source), Space(source))
    operation = Interpolation(Space(target), expression(variable.function), Variables([variable]))
    at, direction = np.random.default_rng(0).random((2, variable.space.size))

    def firedrakes(values):
        return operation.space.gather(fd.Function(target).interpolate(expression(variable.space.function(values))))

    outcome = operation.apply(StepInputs({variable: at}), InitialGuesses(), None)
    assert np.allclose(outcome.value, firedrakes(at))
    difference = (firedrakes(at + 1e-5 * direction) - firedrakes(at - 1e-5 * direction)) / 2e-5
    assert difference.any() and np.allclose(outcome.jvp({variable: direction}, None), difference, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_interpolation_onto_a_cloud_and_its_input_ordering_has_slopes():
    mesh = fd.UnitSquareMesh(3, 3)
    cloud = fd.VertexOnlyMesh(mesh, np.vstack([[[7.0, 7.0]], POINTS]), missing_points_behaviour="ignore")
    vectors, as_given = (fd.VectorFunctionSpace(each, "DG", 0) for each in (cloud, cloud.input_ordering))
    x = fd.SpatialCoordinate(mesh)
    require_slopes(fd.FunctionSpace(mesh, "CG", 2), vectors, lambda f: fd.exp(f) * fd.grad(f) + x * f)
    require_slopes(vectors, as_given, lambda f: f)
    require_slopes(as_given, vectors, lambda f: f)
    require_slopes(vectors, fd.FunctionSpace(cloud, "DG", 0), lambda f: f[0] * f[1] ** 2)


def test_a_taped_residual_on_a_cloud_points_to_simulation():
    case = gauges()
    with pytest.raises(rp.InputError, match="on another mesh.*Simulation"):
        rp.Model(lambda y, u: u * fd.TestFunction(u.function_space()) * dx, case.y, case.u)


@pytest.mark.parallel([1, 2])
def test_data_are_located_at_their_own_copy_of_a_repeated_point():
    cloud = fd.VertexOnlyMesh(fd.UnitSquareMesh(3, 3), POINTS)
    values = np.column_stack([-np.arange(11.0), np.arange(11.0) ** 2])
    field = in_input_order(cloud, values)
    space = Space(field.function_space())
    order = np.lexsort(POINTS.T[::-1])
    assert np.array_equal(space.gather(field), values[order].ravel())

    with_gap = in_input_order(cloud, np.where(np.arange(11)[:, None] == 1, np.nan, values))
    sets = [rp.Observations(POINTS, values), field, with_gap, rp.Observations(POINTS[:5], values[:5, 1], component=1)]
    data = locate(space, sets)
    assert len(data) == 69 and np.array_equal(data.operator @ space.gather(field), data.values)
    with pytest.raises(rp.InputError, match=r"1 of 2 not among the points .* point 1 at \(0.5, 0.5\)"):
        locate(space, rp.Observations([POINTS[0], [0.5, 0.5]], [1, 2], component=0))


def test_a_state_on_a_cloud_has_the_closed_form_and_is_stored_and_drawn(tmp_path):
    case = gauges()
    evaluator = fd.PointEvaluator(case.mesh, POINTS)
    posterior = require_closed_form(
        case.model,
        {case.y: PRIOR},
        lambda: case.gains * evaluator.evaluate(case.y),
        lambda values, noise: rp.Observations(POINTS, values, noise),
    )
    expected = case.gains * evaluator.evaluate(posterior.parameter.mean)
    assert np.allclose(posterior.state.at(POINTS).mean, expected)
    assert posterior.state.samples[0].function_space() == case.u.function_space()
    with pytest.raises(rp.InputError, match="not among the points"):
        posterior.state.at([[0.5, 0.5]])

    rp.save(posterior, tmp_path)
    for loaded in (rp.load(tmp_path), rp.load(tmp_path, case.model)):
        assert np.allclose(loaded.state.at(POINTS).mean, expected)
    dots = plots.maps(posterior.state, case.u).axes[0].collections[0]
    assert np.array_equal(dots.get_offsets(), POINTS) and np.allclose(dots.get_array(), expected)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("expression", [False, slow(True)])
def test_a_split_cloud_gives_the_serial_posterior(tmp_path, expression):
    folder = fd.COMM_WORLD.bcast(tmp_path)

    def inverted(comm, **options):
        case = gauges(comm)
        data = rp.Observations(POINTS, case.gains, 0.05, expression=case.u + 0.01 * case.u**2 if expression else None)
        return rp.invert(case.model, None, data, prior=PRIOR, samples=3, **options)

    serial = inverted(fd.COMM_SELF).state.at(POINTS)
    for posterior in (inverted(fd.COMM_WORLD, out=folder), rp.load(folder), rp.load(folder, comm=fd.COMM_SELF)):
        assert np.allclose(posterior.state.at(POINTS).mean, serial.mean, atol=1e-4)
    table = np.genfromtxt(folder / "fields.csv", delimiter=",", names=True)
    assert len(table) == 18 and "parameter_mean" in table.dtype.names


@pytest.mark.parallel([1, 2])
def test_an_input_ordering_is_restored_as_one(tmp_path):
    given = np.vstack([POINTS, [[7.0, 7.0]]])
    cloud = fd.VertexOnlyMesh(fd.UnitSquareMesh(3, 3), given, missing_points_behaviour="ignore").input_ordering
    space = Space(fd.VectorFunctionSpace(cloud, "DG", 0, dim=3))
    restored = restore(checkpoint({"state": space}, tmp_path), cloud.name, ["state"], cloud.comm, tmp_path)["state"]
    values = np.arange(space.size, dtype=float)
    assert np.array_equal(restored.points, space.points)
    assert np.array_equal(restored.function(values).dat.data_ro, space.function(values).dat.data_ro)
