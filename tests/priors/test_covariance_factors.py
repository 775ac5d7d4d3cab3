"""Covariance factors of the prior against the kernel itself."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import source_problem
from scipy.spatial.distance import cdist

import rpickle_fd as rp
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.linalg.vecchia.ordering import Ordering
from rpickle_fd.priors.vecchia import factor_error, vecchia_factor


@pytest.fixture(scope="module")
def space():
    return Space(fd.FunctionSpace(fd.UnitSquareMesh(5, 5), "CG", 1))


@given(st.integers(0, 1000), st.integers(2, 150), st.integers(1, 3), st.integers(1, 20))
def test_neighbours_are_the_nearest_earlier_nodes(seed, size, dimension, count):
    points = np.random.default_rng(seed).random((size, dimension))
    ordering = Ordering(points, np.array([size - 1]))
    order, distances = ordering.order, cdist(points, points)
    assert sorted(order) == list(range(size)) and order[0] == size - 1
    graph = ordering.graph(count)
    assert sorted(graph.order) == list(range(size)) and graph.order[0] == size - 1
    for row, (node, found) in enumerate(zip(graph.order, graph.neighbours, strict=True)):
        found, place = found[found != node], list(order).index(node)
        assert set(found) <= set(graph.order[:row])
        nearest = np.sort(distances[order[place], order[:place]])[:count]
        assert set(found) <= set(order[:place]) and np.allclose(distances[order[place], found], nearest, atol=1e-5)


def test_the_order_of_a_regular_mesh_does_not_depend_on_units_or_origin(space):
    one, other = (Ordering(points, np.empty(0, int)) for points in (space.points, 1234.5 * space.points + 5e6))
    by_node = [each.graph(6).neighbours[np.argsort(each.graph(6).order)] for each in (one, other)]
    assert np.array_equal(one.order, other.order) and np.array_equal(*by_node)


@given(st.integers(0, 1000), st.sampled_from([0.5, 1.5, 2.5]), st.integers(1, 9), st.booleans())
def test_with_every_neighbour_the_factor_is_exact(space, seed, smoothness, width, is_user_kernel):
    rng = np.random.default_rng(seed)
    matern = rp.Matern(smoothness, 2.0, tuple(rng.uniform(0.1, 0.5, 2)))
    field = rp.GaussianPrior((lambda a, b: matern(a, b)) if is_user_kernel else matern, 1.0).on(space)
    pins = rng.choice(36, 3, replace=False)
    factor, C = vecchia_factor(field, Ordering(space.points, pins), 35), matern(space.points, space.points)
    L, block = factor.times(np.eye(36)), rng.standard_normal((36, width))
    assert np.allclose(L @ L.T, C, atol=1e-8) and np.allclose(factor.transposed_times(block), L.T @ block)
    assert np.allclose(factor.coefficients_of(factor.field(block[:, 0])), block[:, 0])
    pinned, gain = factor.conditioned_on_nodes(pins, np.arange(3.0)), np.linalg.solve(C[np.ix_(pins, pins)], C[pins]).T
    L = pinned.times(np.eye(36))
    assert np.allclose(pinned.mean, 1 + gain @ (np.arange(3) - 1)) and np.allclose(
        L @ L.T, C - gain @ C[pins], atol=1e-7
    )


@pytest.mark.parametrize("count", [4, 24])
def test_the_stated_error_is_about_the_true_one(count):
    space = Space(fd.FunctionSpace(fd.UnitSquareMesh(25, 25), "CG", 1))
    field = rp.GaussianPrior(rp.Matern(1.5, 1.0, 0.2)).on(space)
    factor = vecchia_factor(field, Ordering(space.points, np.empty(0, int)), count)
    true = np.abs(np.linalg.norm(factor.times(np.eye(space.size)), axis=1) - 1).max()
    assert 0.4 * true < factor_error(factor, field) < (1.0 if count == 4 else 0.03)


@pytest.mark.parametrize(
    "kernel, factor",
    [
        (rp.Matern(0.5, 1.0, 0.02), "sparse"),
        (lambda a, b: np.exp(-cdist(a, b) / 0.3) * np.outer(0.1 + a[:, 0], 0.1 + b[:, 0]), "sparse"),
        (rp.SquaredExponential(1.0, 0.3), "modes"),
        (lambda a, b: 1.0 * (np.floor(2.9 * a)[:, None] == np.floor(2.9 * b)).all(axis=2), "modes"),
    ],
)
def test_no_prior_is_truncated(kernel, factor):
    case = source_problem(fd.UnitSquareMesh(26, 26))
    posterior, points = (
        rp.invert(case.model, prior=rp.GaussianPrior(kernel), samples=2),
        case.model.parameter_space.points,
    )
    L, C = posterior.problem.prior.times(np.eye(posterior.problem.size)), kernel(points, points)
    assert posterior.settings["root"] == factor and posterior.settings["root_error"] <= 0.01
    assert np.abs(L @ L.T - C).max() < (0.02 if factor == "sparse" else 1e-8) * C.max()
