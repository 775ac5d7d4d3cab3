"""Each kind of unknown and of measurement: linear cases against the closed form, nonlinear ones by Taylor tests."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dot, ds, dx, exp, grad, inner
from problems import require_closed_form, require_taylor_rates, slow

import rpickle_fd as rp
from rpickle_fd import plots

KERNEL = rp.Matern(1.5, 1.0, 0.5)
POINTS = np.random.default_rng(0).uniform(0.05, 0.95, (6, 2))


@pytest.fixture(scope="module")
def mesh():
    return fd.UnitSquareMesh(4, 4)


def number(mesh, name, value=1.0):
    return fd.Function(fd.FunctionSpace(mesh, "R", 0), name=name).assign(value)


def scalar_state(mesh):
    V = fd.FunctionSpace(mesh, "CG", 1)
    return V, fd.Function(V), fd.TestFunction(V)


def test_a_field_a_source_and_dirichlet_values_with_integrals_and_gradients(mesh):
    (V, u, v), x = scalar_state(mesh), fd.SpatialCoordinate(mesh)
    y, edge, source, stage = fd.Function(V), fd.Function(V), number(mesh, "source"), number(mesh, "stage")
    F = (inner(grad(u), grad(v)) - (y + source * x[0]) * v) * dx
    bcs = [fd.DirichletBC(V, stage * (1 + x[1]), 1), fd.DirichletBC(V, edge, 3), fd.DirichletBC(V, 0.5, 2)]
    flux, mean, slope = (
        dot(grad(u), fd.FacetNormal(mesh)) * ds(1),
        (y + stage) * dx,
        grad(u) + fd.as_vector([y, source]),
    )
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(F, u, bcs))
    cloud = fd.VertexOnlyMesh(mesh, POINTS)

    def predict():
        solver.solve()
        values = fd.assemble(fd.interpolate(slope, fd.VectorFunctionSpace(cloud, "DG", 0)))
        ordered = fd.assemble(fd.interpolate(values, fd.VectorFunctionSpace(cloud.input_ordering, "DG", 0)))
        return np.r_[
            fd.PointEvaluator(mesh, POINTS).evaluate(u), fd.assemble(flux), fd.assemble(mean), ordered.dat.data.ravel()
        ]

    def data(values, noise):
        return [
            rp.Observations(POINTS, values[:6], noise),
            rp.Integral(flux, values[6], noise),
            rp.Integral(mean, values[7], noise),
            rp.Observations(POINTS, values[8:].reshape(6, 2), noise, expression=slope),
        ]

    priors = {
        y: rp.GaussianPrior(KERNEL, 0.2),
        source: rp.Normal(2, 1),
        stage: rp.Normal(1, 0.5),
        edge: rp.GaussianPrior(KERNEL),
    }
    require_closed_form(rp.Model(F, list(priors), u, bcs), priors, predict, data)


@pytest.mark.parametrize("kind", ["whole", "component", "coarse", "interpolated", "boundary", "zones"])
def test_fields_that_are_vectors_or_live_elsewhere(mesh, kind):
    V, u, v = scalar_state(mesh)
    w, bc = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).assign(0.3), fd.DirichletBC(V, 0, 1)
    stiffness, prior, prepare = inner(grad(u), grad(v)) * dx, rp.GaussianPrior(KERNEL, 0.1), lambda: None
    if kind in ("whole", "component"):
        y = w if kind == "whole" else w.sub(1)
        F = plain = stiffness - dot(w, grad(v)) * dx
    elif kind == "zones":
        y, x = fd.Function(fd.FunctionSpace(mesh, "DG", 0)), fd.SpatialCoordinate(mesh)
        F = plain = stiffness - y * v * dx
        prior = rp.Normal(0.1, 2.0, zones=fd.conditional(x[0] < 0.5, 3, fd.conditional(x[1] < 0.5, 7, 1)))
    else:
        other = fd.Submesh(mesh, 1, 2) if kind == "boundary" else fd.UnitSquareMesh(2, 2)
        y, fine = fd.Function(fd.FunctionSpace(other, "CG", 1)), fd.Function(V)
        measure = ds(2, domain=mesh) if kind == "boundary" else dx(domain=mesh)
        F, plain = (stiffness - f * v * measure for f in (fd.interpolate(y, V) if kind == "interpolated" else y, fine))

        def prepare():
            if kind != "boundary":
                return fine.interpolate(y)
            order = np.argsort(along := other.coordinates.dat.data_ro[:, 1])
            fine.dat.data[:] = np.interp(mesh.coordinates.dat.data_ro[:, 1], along[order], y.dat.data_ro[order])

    solver, read = (
        fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(plain, u, bc)),
        fd.PointEvaluator(mesh, POINTS),
    )
    model = rp.Model(F, y, u, bc)
    predict = lambda: (prepare(), solver.solve(), read.evaluate(u))[2]  # noqa: E731
    require_closed_form(model, {y: prior}, predict, lambda values, noise: rp.Observations(POINTS, values, noise))


def test_experiments_share_some_unknowns(mesh):
    (V, u, v), finer = scalar_state(mesh), fd.UnitSquareMesh(8, 8)
    (W, w, q), y, rate, lifted = scalar_state(finer), fd.Function(V), number(mesh, "rate"), None
    first, bc = (inner(grad(u), grad(v)) - (y + rate) * v) * dx, fd.DirichletBC(V, 0, 1)
    lifted = fd.Function(W)
    second, plain = ((inner(grad(w), grad(q)) + (w - f) * q) * dx(domain=finer) for f in (y, lifted))
    solvers = [
        fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(*each)) for each in ((first, u, bc), (plain, w))
    ]

    def predict():
        lifted.interpolate(y)
        for solver in solvers:
            solver.solve()
        return np.r_[fd.PointEvaluator(mesh, POINTS).evaluate(u), fd.assemble(w * ds(1))]

    def data(values, noise):
        return [rp.Observations(POINTS, values[:6], noise), rp.Integral(w * ds(1), values[6], noise)]

    models, priors = (
        [rp.Model(first, [rate, y], u, bc), rp.Model(second, y, w)],
        {rate: rp.Normal(1, 1), y: rp.GaussianPrior(KERNEL)},
    )
    posterior = require_closed_form(models, priors, predict, data)
    measured = posterior.evaluate(lambda unknowns, states: states[1] * ds(1))
    assert posterior[w] is posterior.state[1] and measured[1] == pytest.approx(
        fd.assemble(posterior[w].samples[1] * ds(1))
    )


@pytest.fixture(scope="module")
def nonlinear(mesh):
    """A conductivity, a Robin coefficient, a source and a Dirichlet value, seen through heads, speeds and a flux."""
    V, u, v = scalar_state(mesh)
    y, robin, source, stage = (
        fd.Function(V, name="y"),
        number(mesh, "robin", 0.0),
        number(mesh, "source"),
        number(mesh, "stage", 0.0),
    )
    F = (exp(y) * (1 + u**2) * inner(grad(u), grad(v)) - source * v) * dx(degree=2) + exp(robin) * u * v * ds(2)
    bc, speed, flux = (
        fd.DirichletBC(V, exp(stage + 0.1 * y), 1),
        exp(y) * fd.sqrt(dot(grad(u), grad(u))),
        exp(robin) * u * ds(2),
    )
    y.interpolate(0.3 * fd.sin(3 * fd.SpatialCoordinate(mesh)[1]))
    fd.solve(F == 0, u, bc)
    speeds = fd.PointEvaluator(mesh, POINTS).evaluate(fd.Function(fd.FunctionSpace(mesh, "DG", 2)).interpolate(speed))
    heads = rp.Observations(POINTS, fd.PointEvaluator(mesh, POINTS).evaluate(u), 0.02)
    data = [
        heads,
        rp.Observations(POINTS, speeds, 0.05, expression=speed),
        rp.Integral(flux, fd.assemble(flux), 0.02, name="outflow"),
    ]
    prior = {y: rp.Normal(0.0, 0.3), robin: rp.Normal(0, 0.3), source: rp.Normal(1.2, 0.3), stage: rp.Normal(0, 0.2)}
    return rp.Model(F, list(prior), u, bc), {"state_data": data, "prior": prior}, flux


@pytest.mark.parametrize("residual_variance", [0.0, 1e-3])
def test_taylor_tests_of_all_kinds_together(nonlinear, residual_variance):
    model, inputs, _ = nonlinear
    assert rp.check_derivatives(model)
    require_taylor_rates(rp.pose(model, **inputs, residual_variance=residual_variance))


@pytest.mark.filterwarnings("ignore::rpickle_fd.InversionWarning")
@pytest.mark.parametrize("method", ["rpickle", "metropolis", "laplace", slow("nuts")])
def test_several_unknowns_are_sampled_saved_resumed_and_drawn(nonlinear, method, tmp_path):
    model, inputs, flux = nonlinear
    y, robin, source, stage = model.parameter
    options = {"method": method, "method_options": {"chains": 2, "warmup": 10} if method == "nuts" else {}, **inputs}
    before = [each.dat.data_ro.copy() for each in (*model.parameter, model.state)]
    first, posterior = (rp.invert(model, samples=count, out=tmp_path, **options) for count in (8, 10))
    assert np.array_equal(first.coefficients, posterior.coefficients[:8])
    assert all(
        np.array_equal(old, f.dat.data_ro) for old, f in zip(before, (*model.parameter, model.state), strict=True)
    )
    outflow = posterior.evaluate(lambda p, u: exp(p[1]) * u * ds(2))
    assert abs(outflow.mean() - fd.assemble(flux)) < 0.05 and posterior.parameter[3] is posterior[stage]
    for loaded in (rp.load(tmp_path), rp.load(tmp_path, model)):
        assert float(loaded["source"].std) == float(posterior[source].std) > 0
        assert np.allclose(loaded["y"].at(POINTS).mean, posterior[y].at(POINTS).mean)
    assert plots.numbers(posterior).axes[3].lines[0].get_ydata()[4] == float(posterior[source].samples[4])
    assert posterior.to_arviz().posterior["stage"].size == 10
    with pytest.raises(rp.StorageError, match="other inputs"):
        rp.invert(model, out=tmp_path, **options | {"prior": inputs["prior"] | {stage: rp.Normal(0, 0.3)}})


def test_the_diagnostics_name_what_is_not_informed_and_not_told_apart(mesh):
    V, u, v = scalar_state(mesh)
    y, a, b, faint = fd.Function(V, name="y"), *(number(mesh, name) for name in ("a", "b", "faint"))
    model = rp.Model(
        (inner(grad(u), grad(v)) - (a + b + 1e-4 * (y + faint)) * v) * dx, [y, a, b, faint], u, fd.DirichletBC(V, 0, 1)
    )
    data = rp.Observations(POINTS, 2 * (POINTS[:, 0] - POINTS[:, 0] ** 2 / 2), 0.02)
    posterior = rp.invert(model, None, data, prior=dict.fromkeys(model.parameter, rp.Normal(1, 1)), samples=2)
    figures = posterior.diagnostics.figures
    assert figures["hardly_informed"] == ["y", "faint"] and figures["entangled"] == [["a", "b"]]
    assert "cannot tell a from b" in str(posterior)


def test_two_fields_get_priors_of_their_own_from_their_data():
    V, u, v = scalar_state(mesh := fd.UnitSquareMesh(8, 8))
    y, f, (a, b) = fd.Function(V, name="y"), fd.Function(V, name="f"), fd.SpatialCoordinate(mesh)
    F, bc = (exp(y) * inner(grad(u), grad(v)) - f * v) * dx(degree=2), fd.DirichletBC(V, 0, (1, 2))
    y.interpolate(0.5 * fd.sin(4 * a + b))
    f.interpolate(300 + 100 * fd.cos(5 * b))
    fd.solve(F == 0, u, bc)
    points = np.random.default_rng(1).random((25, 2))
    of_y, of_f, of_u = (
        rp.Observations(p, fd.PointEvaluator(mesh, p).evaluate(g), noise)
        for g, p, noise in ((y, points[:8], 0.01), (f, points[8:16], 1), (u, points, 0.05))
    )
    posterior = rp.invert(rp.Model(F, [y, f], u, bc), {y: of_y, f: of_f}, of_u, samples=20)
    chosen = posterior.settings["priors"]
    assert chosen["y"]["variance"] < 3 and 1e3 < chosen["f"]["variance"] < 1e5
    assert all(posterior[g].score(g).coverage > 0.85 and posterior[g].score(g).relative_l2 < 0.3 for g in (y, f))


def test_what_is_not_supported_is_refused_at_once(nonlinear, mesh):
    model, inputs, flux = nonlinear
    (y, robin, *_), u, data, prior = model.parameter, model.state, inputs["state_data"], inputs["prior"]
    other = fd.Function(u.function_space())
    for message, attempt in {
        "needs its prior": lambda: rp.invert(model, None, data, prior={y: prior[y]}),
        "no data of 'y', give the prior's mean and variance": lambda: rp.invert(model, prior=prior | {y: None}),
        "must say whose it is": lambda: rp.invert(model, None, data, prior=rp.GaussianPrior(KERNEL)),
        "not one of the model's unknowns": lambda: rp.invert(model, {other: data[0]}, prior=prior),
        "as its prior": lambda: rp.invert(model, {robin: data[0]}, prior=prior),
        "an expanded state": lambda: rp.invert(model, **inputs, settings="paper"),
        "neither the state nor an unknown": lambda: rp.invert(model, None, rp.Integral(other * dx, 1.0), prior=prior),
        "needs a 0-form": lambda: rp.Integral(u * fd.TestFunction(u.function_space()) * dx, 1.0),
        "does not change in time": lambda: rp.invert(model, None, rp.Integral(flux, 1.0, times=2.0), prior=prior),
        "each of the 2 experiments": lambda: rp.invert([model, model], **inputs),
        "a taped residual takes one": lambda: rp.Model(lambda p, u: None, [y, robin], u),
        "listed twice": lambda: rp.Model(model._F, [y, y], u),
        "standard deviation of a Normal": lambda: rp.Normal(1.0, 0.0),
    }.items():
        with pytest.raises(rp.InputError, match=message):
            attempt()
