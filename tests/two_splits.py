"""Run on four ranks: two members whose meshes are the same, but are split across different axes."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dot, dx, exp, grad, inner

import rpickle_fd as rp

PRIOR = rp.GaussianPrior(rp.Matern(0.5, 1.0, 0.3))
POINTS = [[0.3, 0.4], [0.7, 0.6]]
ensemble = fd.Ensemble(fd.COMM_WORLD, 2)
member = ensemble.ensemble_comm.rank
cells = np.arange(36, dtype=np.int32).reshape(6, 6)
partition = ([0, 0], []) if ensemble.comm.rank else ([18, 18], (cells.T if member else cells).ravel())
split = fd.UnitSquareMesh(
    6, 6, quadrilateral=True, comm=ensemble.comm, distribution_parameters={"partition": partition}
)


def samples(mesh, strength=1.0, **options):
    V = fd.FunctionSpace(mesh, "CG", 1)
    y, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    source = fd.Function(V).interpolate(strength + fd.SpatialCoordinate(mesh)[0])
    F = (exp(y) * inner(grad(u), grad(v)) - source * v) * dx(degree=2)
    model = rp.Model(F, y, u, fd.DirichletBC(V, 0, "on_boundary"))
    data = rp.Observations(POINTS, [0.07, 0.12], 0.01)
    posterior = rp.invert(model, None, data, prior=PRIOR, samples=4, starts=2, **options)
    return [np.concatenate(posterior.arrays(number)) for number in range(4)]


alone = samples(fd.UnitSquareMesh(6, 6, quadrilateral=True, comm=fd.COMM_SELF))
assert np.allclose(samples(split, ensemble=ensemble), alone, atol=1e-4)
with pytest.raises(rp.InputError, match="different meshes or coefficients"):
    samples(split, 1.0 + member, ensemble=ensemble)

W = fd.FunctionSpace(split, "RTCF", 1) * fd.FunctionSpace(split, "DG", 0)
y, w = fd.Function(fd.FunctionSpace(split, "DG", 0)), fd.Function(W)
(flux, head), (tau, v) = fd.split(w), fd.TestFunctions(W)
mixed = rp.Model((exp(-y) * dot(flux, tau) - head * div(tau) + (div(flux) - 1) * v) * dx, y, w)
with pytest.raises(rp.InputError, match="split differently"):
    rp.invert(mixed, parameter_data=rp.Observations(POINTS, [0.0, 0.1], 0.1), prior=PRIOR, ensemble=ensemble)
