"""Rasters and Functions as measurements."""

import firedrake as fd
import numpy as np
import pytest

import rpickle_fd as rp
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.observations.locating import locate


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
    noise = fd.Function(measured.function_space()).interpolate(1 + measured**2)
    data = locate(space, rp.Observations.from_function(measured, noise))
    assert len(data) == measured.function_space().dim() == len(locate(space, measured))
    assert np.allclose(data.operator @ space.gather(u), data.values) and np.allclose(data.noise, 1 + data.values**2)
