"""Priors given as matrices and as Firedrake's covariance operators, against closed forms and the operators."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse as sp
from firedrake import ds, dx, grad, inner
from firedrake.adjoint.covariance_operator import (
    AutoregressiveCovariance,
    CovarianceOperatorBase,
    MixedCovarianceOperator,
)
from problems import QUICK, diffusion, gaussian_posterior, source_problem
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

import rpickle_fd as rp
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.observations.locating import locate

EVERY = slice(None)


def robin_form(V, gamma=0.1):
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    theta = fd.as_matrix([[2.0, 0.5], [0.5, 1.0]])
    return (gamma * inner(theta * grad(u), grad(v)) + 2 * u * v) * dx + 0.3 * u * v * ds


def bilaplacian(V, gamma=0.1, **options):
    return AutoregressiveCovariance(V, 0, form=robin_form(V, gamma), **options)


def action_matrix(operator, space):
    unit = fd.Cofunction(operator.function_space().dual())
    return np.array([space.gather(operator.apply_action(space.scatter(row, unit))) for row in np.eye(space.size)])


def nodes_of(V):
    return fd.Function(fd.VectorFunctionSpace(V.mesh(), V.ufl_element())).interpolate(V.mesh().coordinates).dat.data_ro


def exponential(points):
    return np.exp(-cdist(points, points) / 0.5) * np.outer(1 + points[:, 0], 1 + points[:, 0])


def tapered(points):
    return sp.csr_array(np.maximum(1 - cdist(points, points) / 0.5, 0) ** 2)


def singular(points):
    return points @ points.T


class Action(CovarianceOperatorBase):
    def __init__(self, V):
        self.wrapped = bilaplacian(V)

    def function_space(self):
        return self.wrapped.function_space()

    def apply_action(self, x, *, tensor=None):
        return self.wrapped.apply_action(x)


class Inverse(Action):
    apply_action = CovarianceOperatorBase.apply_action

    def apply_inverse(self, x, *, tensor=None):
        return self.wrapped.apply_inverse(x)


class Neither(Action):
    apply_action = CovarianceOperatorBase.apply_action


OPERATORS = {
    "white": ("CG", 1, lambda V: AutoregressiveCovariance(V, 0, sigma=2.0, m=0)),
    "CG": ("CG", 2, lambda V: AutoregressiveCovariance(V, 0.3, sigma=fd.Constant(2.0), m=4)),
    "IP": ("DG", 1, lambda V: AutoregressiveCovariance(V, 0.3, m=6, form="IP")),
    "bcs": ("CG", 1, lambda V: bilaplacian(V, m=4, weight=fd.Constant(3.0), bcs=fd.DirichletBC(V, 0, 1))),
    "action": ("CG", 1, Action),
    "inverse": ("CG", 1, Inverse),
}


@pytest.fixture(scope="module")
def case():
    return source_problem(fd.UnitSquareMesh(5, 5))


@pytest.mark.parametrize("name", OPERATORS)
def test_the_factor_of_an_operator_gives_its_action(name):
    family, degree, make = OPERATORS[name]
    space = Space(fd.FunctionSpace(fd.UnitSquareMesh(3, 3), family, degree))
    operator = make(space.V)
    field = rp.GaussianPrior(operator, rp.Normal(1.0, 0.5)).on(space)
    exact = action_matrix(getattr(operator, "wrapped", operator), space) + 0.25
    factor = replace(field.factor, mean=field.mean + 1)
    L = factor.times(np.eye(len(factor)))
    assert np.allclose(L @ L.T, exact, rtol=1e-8) and np.allclose(factor.transposed_times(np.eye(space.size)), L.T)
    assert np.allclose(field.variance, np.diag(exact)) and np.allclose(field.covariance([3, 1], EVERY), exact[[3, 1]])
    if name != "bcs":
        smallest = L.T @ np.cos(np.arange(space.size))
        assert np.allclose(factor.coefficients_of(factor.field(smallest)), smallest, atol=1e-5)


@pytest.mark.parametrize("noise", [0.0, 0.05])
@pytest.mark.parametrize("kind", [exponential, tapered, singular, bilaplacian])
def test_the_posterior_is_the_closed_form(case, kind, noise):
    space = case.model.parameter_space
    if kind is bilaplacian:
        given = bilaplacian(space.V)
        forms = robin_form(space.V), fd.TrialFunction(space.V) * fd.TestFunction(space.V) * dx
        A, M = (fd.assemble(form).M.values for form in forms)
        rows = np.argsort(space.positions)
        C = np.linalg.solve(A, np.linalg.solve(A, M).T)[np.ix_(rows, rows)]
    else:
        given, C = kind(nodes_of(space.V)), sp.csr_array(kind(space.points)).toarray()
    truth = 0.5 + np.random.default_rng(1).multivariate_normal(np.zeros(space.size), C)
    points = np.array([[0.4, 0.6], [0.73, 0.21]])
    H = locate(space, rp.Observations(points, np.zeros(2))).operator.toarray()
    direct = rp.Observations(points, H @ truth, noise)
    heads = rp.Observations(case.data.points, case.A @ truth, 2e-3)
    prior, both, errors = rp.GaussianPrior(given, 0.5), np.vstack([H, case.A]), [noise**2 + 1e-9] * 2 + [4e-6] * 12
    mean, covariance = gaussian_posterior(np.full(space.size, 0.5), C, both, both @ truth, errors)
    kriged = rp.condition(space, prior, direct)
    for stated, data in ((prior, direct), (kriged, None)):
        posterior = rp.invert(case.model, data, heads, prior=stated, samples=2, seed=0)
        assert np.allclose(space.gather(posterior.parameter.map), mean, atol=2e-4)
        variance = space.gather(rp.Laplace(posterior.problem, posterior.estimate).variances()[0])
        assert np.allclose(variance, np.diag(covariance), rtol=1e-3, atol=1e-7)
    modes = rp.expand(kriged).modes
    assert np.allclose(modes @ modes.T, gaussian_posterior(0 * truth, C, H, np.zeros(2), errors[:2])[1], atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"parameter_modes": 10}, {"settings": "paper", **QUICK}])
def test_a_matrix_gives_what_its_kernel_gives_in_a_nonlinear_problem(options):
    case, kernel = diffusion(size=4), rp.Matern(1.5, 0.5, 0.4)
    nodes = nodes_of(case.y.function_space())
    priors = rp.GaussianPrior(kernel=kernel), rp.GaussianPrior(kernel(nodes, nodes))
    maps = [rp.invert(case.model, *case.data, prior=p, samples=2, seed=0, **options).parameter.map for p in priors]
    assert priors[0].kernel is kernel and fd.errornorm(*maps) < 1e-3


def test_a_mixed_operator_gives_each_subfunction_its_block():
    V = fd.FunctionSpace(fd.UnitSquareMesh(3, 3), "CG", 1)
    W = V * V
    w, u, mean = fd.Function(W), fd.Function(V), fd.Function(W)
    first, second = w.subfunctions
    mean.subfunctions[1].assign(3.0)
    blocks = [bilaplacian(W.sub(0)), bilaplacian(W.sub(1), 1.0)]
    model = rp.Model((u - first - 2 * second) * fd.TestFunction(V) * dx, [second, first], u)
    prior = rp.GaussianPrior(MixedCovarianceOperator(W, blocks), mean)
    factor = rp.pose(model, None, rp.Observations([[0.5, 0.5]], [6.0], 0.1), prior=prior).prior
    L = factor.times(np.eye(len(factor)))
    assert np.allclose(L @ L.T, block_diag(*(action_matrix(block, Space(V)) for block in blocks[::-1])))
    assert np.allclose(factor.mean, np.repeat([3.0, 0.0], V.dim()))


def test_bad_covariances_are_refused_by_name(case):
    space = case.model.parameter_space
    V, C = space.V, exponential(nodes_of(space.V))
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    vectors = fd.VectorFunctionSpace(V.mesh(), "CG", 1)
    matrices = {
        "must be 36 by 36": C[1:, 1:],
        "not symmetric": np.triu(C),
        "negative eigenvalue": C - 0.5 * np.eye(36),
        "not positive semi-definite": C - np.diag(np.diag(C)),
        "NaN": np.where(C > 3, np.nan, C),
        "is zero": 0 * C,
        "a real matrix": 1j * C,
    }
    others = {
        "not Form": u * v * dx,
        "not float": 1.0,
        "no entries": fd.assemble(u * v * dx, mat_type="matfree"),
        "another function space": bilaplacian(fd.FunctionSpace(fd.UnitSquareMesh(5, 5), "CG", 1)),
        "A vector has": AutoregressiveCovariance(vectors, 0, m=0),
        "must be zero": bilaplacian(V, bcs=fd.DirichletBC(V, 1.0, 1)),
        "one finite number": bilaplacian(V, weight=fd.Function(V).assign(1.0)),
        "singular": AutoregressiveCovariance(V, 0, form=inner(grad(u), grad(v)) * dx),
        "form .* not symmetric": AutoregressiveCovariance(V, 0, form=robin_form(V) + u.dx(0) * v * dx),
        "neither apply_action": Neither(V),
        "subcovariances": MixedCovarianceOperator(W := V * V, [bilaplacian(sub) for sub in W.subspaces]),
    }
    sparse = {message: sp.coo_matrix(matrix) for message, matrix in matrices.items()}
    for message, covariance in [*matrices.items(), *sparse.items(), *others.items()]:
        with pytest.raises(rp.InputError, match=message):
            rp.pose(case.model, None, case.data, prior=rp.GaussianPrior(covariance))
    with pytest.raises(rp.InputError, match="mean as a Function"):
        rp.GaussianPrior(C, np.zeros(36)).on(space)


def test_a_matrix_in_the_order_of_the_points_is_refused():
    space = Space(fd.FunctionSpace(fd.UnitSquareMesh(15, 15), "CG", 1))
    C = exponential(space.points)
    with pytest.raises(rp.InputError, match="order of Function.dat.data"):
        rp.GaussianPrior(C).on(space)
    field = rp.GaussianPrior(C[np.ix_(space.positions, space.positions)]).on(space)
    assert np.allclose(field.covariance(EVERY, EVERY), C)


@pytest.mark.parametrize("is_operator", [True, False])
def test_a_run_is_resumed_and_loaded_and_a_changed_covariance_is_noticed(case, tmp_path, is_operator):
    V, gamma = case.y.function_space(), fd.Constant(0.1)
    covariance = bilaplacian(V, gamma) if is_operator else exponential(nodes_of(V))
    options = {"state_data": case.data, "prior": rp.GaussianPrior(covariance), "seed": 0}
    whole = rp.invert(case.model, samples=3, **options)
    rp.invert(case.model, samples=2, out=tmp_path, **options)
    resumed = rp.invert(case.model, samples=3, out=tmp_path, **options)
    ones = np.ones(whole.problem.size)
    before = whole.problem.prior.field(ones)
    if is_operator:
        gamma.assign(0.1001)
    else:
        covariance[7, 7] *= 1.001
    for other in (whole, resumed, rp.load(tmp_path, case.model)):
        assert fd.errornorm(whole.parameter.samples[2], other.parameter.samples[2]) < 1e-8
        assert np.allclose(other.problem.prior.field(ones), before, rtol=1e-12)
        assert np.allclose(other.problem.prior.coefficients_of(before), ones)
    with pytest.raises(rp.InputError, match="prior"):
        rp.invert(case.model, samples=3, out=tmp_path, **options)


@pytest.mark.parallel(2)
def test_samples_do_not_depend_on_the_ranks(tmp_path):
    def inverted(comm, covariance, **options):
        case = diffusion(comm, size=4)
        prior = rp.GaussianPrior(covariance(case.y.function_space()))
        posterior = rp.invert(case.model, *case.data, prior=prior, samples=2, seed=0, method="rpickle", **options)
        return case.model.parameter_space.gather(posterior.parameter.samples[1])

    def operator(V):
        return bilaplacian(V, bcs=fd.DirichletBC(V, 0, 1))

    def assembled(V):
        return fd.assemble(robin_form(V))

    def array(V):
        return exponential(nodes_of(V)) if V.comm.size == 1 else np.eye(V.dim())

    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    for covariance in (operator, assembled, array):
        folder = fd.COMM_WORLD.bcast(tmp_path) / covariance.__name__
        alone = inverted(fd.COMM_SELF, covariance)
        assert np.allclose(inverted(ensemble.comm, covariance, ensemble=ensemble, out=folder), alone, atol=1e-4)
        if covariance is not array:
            assert np.allclose(inverted(fd.COMM_WORLD, covariance), alone, atol=1e-4)
            assert np.allclose(inverted(fd.COMM_WORLD, covariance, out=folder), alone, atol=1e-4)
    with pytest.raises(rp.InputError, match="mesh is split"):
        inverted(fd.COMM_WORLD, array)
