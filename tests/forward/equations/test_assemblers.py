"""A form that is assembled again by its bare loops, against Firedrake's own assembly."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import avg, dot, ds, dx, exp, grad, inner, jump

from rpickle_fd.forward.forms.assemblers import CachedAssembler


def scalar():
    V = fd.FunctionSpace(fd.UnitSquareMesh(3, 4), "CG", 2)
    w, v = fd.Function(V), fd.TestFunction(V)
    return w, exp(w) * inner(grad(w), grad(v)) * dx + w**3 * v * ds((2, 3)), [fd.DirichletBC(V, 0, 1)]


def vector():
    V = fd.VectorFunctionSpace(fd.UnitSquareMesh(3, 3, quadrilateral=True), "CG", 1)
    w, v = fd.Function(V), fd.TestFunction(V)
    return w, inner(dot(grad(w), w), v) * dx, [fd.DirichletBC(V.sub(1), 0, 1), fd.DirichletBC(V, 0, 4)]


def mixed():
    mesh = fd.UnitSquareMesh(3, 2)
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "RT", 1) * fd.FunctionSpace(mesh, "DG", 0)
    w = fd.Function(W)
    (a, b, p), (c, d, q) = fd.split(w), fd.TestFunctions(W)
    form = (p * inner(a + b, c - d) + fd.div(a) * q) * dx + avg(p) * jump(p) * jump(q) * fd.dS
    return w, form, [fd.DirichletBC(W.sub(0).sub(0), 0, 1), fd.DirichletBC(W.sub(1), fd.Constant((0, 0)), 2)]


def extruded():
    V = fd.FunctionSpace(fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2), 3), "CG", 1)
    w, v = fd.Function(V), fd.TestFunction(V)
    form = w * w.dx(2) * v * dx + w**2 * v * (fd.ds_t + fd.ds_v(1)) + avg(w) ** 2 * avg(v) * fd.dS_h
    return w, form, [fd.DirichletBC(V, 0, "bottom")]


def entries(tensor):
    if hasattr(tensor, "petscmat"):
        return tensor.petscmat.getValuesCSR()[2]
    return np.concatenate([dat.data_ro.ravel() for dat in tensor.dat])


@pytest.mark.parametrize("case", [scalar, vector, mixed, extruded])
def test_it_follows_its_functions_and_constants(case):
    """At first the form vanishes, so that no entry can be found by its value."""
    w, form, bcs = case()
    factor, rng = fd.Constant(0.0), np.random.default_rng(0)
    form = factor * form
    pairs = (form, {}), (fd.derivative(form, w), {"bcs": bcs, "mat_type": "aij"})
    assemblers = [CachedAssembler(each, **options) for each, options in pairs]
    for _ in range(4):
        for assembler, (each, options) in zip(assemblers, pairs, strict=True):
            assert np.allclose(entries(assembler()), entries(fd.assemble(each, **options)), rtol=1e-13, atol=1e-14)
        factor.assign(rng.random())
        for dat in w.dat:
            dat.data[...] = rng.random(dat.data.shape)
    assert all(assembler._reassemble is not None for assembler in assemblers)
