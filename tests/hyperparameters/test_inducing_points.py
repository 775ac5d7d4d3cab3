"""Priors as inducing points approximate them, against their whole covariance."""

import firedrake as fd
import numpy as np
import pytest
from problems import diffusion
from scipy.linalg import eigvalsh

import rpickle_fd as rp
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.hyperparameters import inducing_points
from rpickle_fd.linalg.distributed import RowDistributedMatrix
from rpickle_fd.observations.locating import locate
from rpickle_fd.priors.factors import FactorBuilder


@pytest.fixture
def few_inducing_points(monkeypatch):
    monkeypatch.setattr(inducing_points, "HALVINGS", 5)
    monkeypatch.setattr(inducing_points, "FEWEST_NODES", 100)


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
@pytest.mark.parametrize(("length", "axes"), [(100.0, None), (900.0, None), ((150.0, 400.0), [[1, -1], [1, 1]])])
def test_in_its_worst_direction_a_covariance_is_about_as_close_as_that_from_all_nodes(
    few_inducing_points, smoothness, length, axes
):
    """Of values, and of singular sensitivities. The shortest length is three spacings of the inducing points."""
    space = Space(fd.FunctionSpace(fd.SquareMesh(64, 64, 1000.0), "CG", 1))
    points = np.random.default_rng(0).uniform(0, 1000, (30, 2))
    direct = locate(space, rp.Observations(points[:10], np.zeros(10), 0.1))
    offsets = space.points[:, None] - points[10:]
    dipoles = offsets[..., 0] / (np.sum(offsets**2, axis=2) + 15.0**2)
    sensitivity = np.hstack([direct.operator.T.toarray(), dipoles])
    factors, kernel = FactorBuilder(space, direct, None), rp.Matern(smoothness, 1.0, length, axes)
    some = inducing_points.InducingPoints.of(space, factors, rp.Matern(min(smoothness, 1.5), 1.0, 200.0))
    exact = sensitivity.T @ kernel(space.points, space.points) @ sensitivity
    on_inducing = some.projected_covariance(some.restricted(RowDistributedMatrix.of(sensitivity)), kernel, kernel)
    on_all = factors.vecchia(rp.GaussianPrior(kernel).on(space)).projected_covariance(
        RowDistributedMatrix.of(sensitivity)
    )
    errors = [np.abs(np.log(eigvalsh(each, exact))).max() for each in (on_inducing, on_all)]
    assert errors[0] < errors[1] + np.log(1.25)


def test_hyperparameters_from_inducing_points_match_those_from_all_nodes(few_inducing_points, monkeypatch):
    case = diffusion(size=64)
    on_inducing = rp.invert(case.model, *case.data, samples=2, starts=0).settings
    monkeypatch.setattr(inducing_points, "FEWEST_NODES", 10**6)
    on_all = rp.invert(case.model, *case.data, samples=2, starts=0).settings
    assert on_inducing["smoothness"] == on_all["smoothness"] and on_inducing["length"] != on_all["length"]
    assert all(np.allclose(on_inducing[name], on_all[name], rtol=0.1) for name in ("variance", "length"))
