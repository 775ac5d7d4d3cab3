"""Builds a problem from parts that a seed picks: mesh, elements, conditions, sources, time, options and units.

Each field is measured in its own units, and so is each equation. These are Constants, so one problem can be posed in
any units with the same kernels. The reference is Firedrake's own solve or loop, in units of one.
"""

import firedrake as fd
import numpy as np
from firedrake import div, ds, dx, exp, grad, inner

import rpickle_fd as rp

MESHES = {
    "interval": lambda: fd.UnitIntervalMesh(6),
    "triangles": lambda: fd.UnitSquareMesh(3, 3),
    "quadrilaterals": lambda: fd.UnitSquareMesh(3, 2, quadrilateral=True),
}
STATES = ("scalar", "vector", "one-way", "two-way", "closed flow", "open flow", "fluxes")
OPTIONS = {
    "none": None,
    "lu": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    "line search": {"snes_linesearch_type": "bt", "snes_rtol": 1e-6},
    "gmres": {"ksp_type": "gmres", "pc_type": "ilu", "pc_factor_zeropivot": 1e-300, "ksp_rtol": 1e-4},
    "fixed iterations": {"ksp_type": "gmres", "pc_type": "sor", "ksp_convergence_test": "skip", "ksp_max_it": 5},
}
SADDLES = ("closed flow", "open flow", "fluxes")
TIMES = np.array([0.0, 0.1, 0.3, 0.4])


class Built:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)

        def pick(*choices):
            return choices[rng.integers(len(choices))]

        self.kind = STATES[seed % len(STATES)]
        saddle = self.kind in SADDLES
        self.choices = {
            "mesh": "triangles" if saddle else pick(*MESHES),
            "degree": pick(1, 2),
            "unknown": pick("CG", "DG"),
            "nonlinear": pick(False, True),
            "condition": pick("number", "unknown number", "unknown field"),
            "source": pick("none", "cofunction", "weighted"),
            "in time": pick(False, True),
            "quadrature": pick(None, 3),
            "options": pick(*list(OPTIONS)[: 3 if saddle else None]),
            "nullspace": pick(False, True),
        }
        self.mesh = MESHES[self.choices["mesh"]]()
        family = self.choices["unknown"]
        self.y = fd.Function(fd.FunctionSpace(self.mesh, family, int(family == "CG")), name="y")
        self.q = fd.Function(fd.FunctionSpace(self.mesh, "R", 0), name="q")
        self.t, self.dt = fd.Constant(0.5), fd.Constant(1.0)
        self.W = self._space()
        self.w, self.old = fd.Function(self.W), fd.Function(self.W)
        count = 1 if self.kind == "scalar" else 2
        self.units, self.equation_units = ([fd.Constant(1.0) for _ in range(count)] for _ in range(2))
        self.integrals, self.bcs = self._integrals(), self._conditions()
        self.load, self.weight = self._source()
        self.F = self.integrals if self.choices["source"] == "none" else self.integrals - self.weight * self.load
        self.nullspace = None
        if self.kind == "closed flow":
            constant = fd.VectorSpaceBasis(constant=True, comm=self.mesh.comm)
            self.nullspace = fd.MixedVectorSpaceBasis(self.W, [self.W.sub(0), constant])

    def __str__(self):
        units = [f"{float(unit):.0e}" for unit in (*self.units, *self.equation_units)]
        return f"{self.kind}, {self.choices}, units {units}"

    def set_units(self, odd):
        for unit in (*self.units, *self.equation_units):
            unit.assign(10 ** self.rng.uniform(-12, 12) if odd else 1.0)
        self.w.assign(0), self.old.assign(0)

    def model(self):
        options = {"solver_parameters": OPTIONS[self.choices["options"]]}
        options["nullspace"] = self.nullspace if self.choices["nullspace"] else None
        unknowns = [self.y, self.q]
        if self.choices["in time"]:
            return rp.Evolution(self.F, unknowns, self.w, self.old, TIMES, self.t, self.dt, self.bcs, **options)
        return rp.Model(self.F, unknowns, self.w, self.bcs, **options)

    def by_firedrake(self):
        """Each level of the state, for the unknowns as they stand."""
        tight = {"snes_rtol": 1e-12, "snes_stol": 1e-12, "snes_atol": 1e-13}
        if self.nullspace is not None:  # A factorization of a singular matrix may give any level.
            tight |= {"pc_type": "svd", "ksp_type": "preonly"}
        weight = fd.Constant(0.0)  # Firedrake takes no expression as the weight of a Cofunction.
        problem = fd.NonlinearVariationalProblem(self.integrals + weight * self.load, self.w, self.bcs)
        solver = fd.NonlinearVariationalSolver(problem, nullspace=self.nullspace, solver_parameters=tight)

        def solve():
            if self.choices["source"] != "none":
                weight.assign(-fd.assemble(self.weight * dx(self.mesh, degree=0)))
            solver.solve()

        if not self.choices["in time"]:
            solve()
            return [self.w.copy(deepcopy=True)]
        levels = [self.old.copy(deepcopy=True)]
        for end, length in zip(TIMES[1:], np.diff(TIMES), strict=True):
            self.t.assign(end), self.dt.assign(length)
            solve()
            self.old.assign(self.w)
            levels.append(self.w.copy(deepcopy=True))
        return levels

    def scales(self, model):
        """The unit of each value of the model's array u."""
        unit = fd.Function(self.W)
        for part, value in zip(self._parts(unit), self.units, strict=True):
            part.dat.data[:] = float(value)
        return np.tile(model.state_space.gather(unit), model.state_size // model.state_space.size)

    def measurements(self, values):
        """Of each field at a few points, and of one integral, for ``values`` in units of one."""
        points = np.random.default_rng(0).uniform(0.1, 0.9, (3, self.mesh.geometric_dimension))
        when = {"times": 0.35} if self.choices["in time"] else {}
        last = self.W.value_size - 1
        sets = []
        for component, unit, own in zip((0, last), self.units, (values[:3], values[3:6]), strict=False):
            sets.append(rp.Observations(points, float(unit) * own, 0.05 * float(unit), component=component, **when))
        first = self._fields(self.w)[0]
        return [*sets, rp.Integral(exp(self.y) * inner(first, first) * dx(degree=2), values[6], 0.1, **when)]

    def _space(self):
        mesh, degree = self.mesh, self.choices["degree"]
        if self.kind == "scalar":
            return fd.FunctionSpace(mesh, "CG", degree)
        if self.kind == "vector":
            return fd.VectorFunctionSpace(mesh, "CG", degree, dim=2)
        if self.kind == "fluxes":
            return fd.FunctionSpace(mesh, "RT", degree) * fd.FunctionSpace(mesh, "DG", degree - 1)
        if self.kind in SADDLES:
            return fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
        return fd.FunctionSpace(mesh, "CG", degree) * fd.FunctionSpace(mesh, "CG", 1)

    def _parts(self, function):
        return [function] if self.kind == "scalar" else [function.sub(0), function.sub(1)]

    def _split(self, function):
        if self.kind == "scalar":
            return [function]
        return [function[0], function[1]] if self.kind == "vector" else fd.split(function)

    def _fields(self, function):
        """In units of one."""
        return [part / unit for part, unit in zip(self._split(function), self.units, strict=True)]

    def _integrals(self):
        choices, y, q = self.choices, self.y, self.q
        (a, *rest), (a_old, *rest_old) = self._fields(self.w), self._fields(self.old)
        tests = [
            unit * test for unit, test in zip(self.equation_units, self._split(fd.TestFunction(self.W)), strict=True)
        ]
        v, x = tests[0], fd.SpatialCoordinate(self.mesh)
        k = exp(y) * (1 + 0.3 * inner(a, a) if choices["nonlinear"] else 1)
        if self.kind == "fluxes":
            p = rest[0]
            terms = inner(k * a, v) - p * div(v) + (div(a) - q * fd.sin(3 * x[0] + self.t)) * tests[1]
            stored = (p - rest_old[0]) * tests[1]
        elif self.kind in SADDLES:
            terms = inner(k * grad(a), grad(v)) - rest[0] * div(v) - div(a) * tests[1] - q * x[0] * v[1]
            stored = inner(a - a_old, v)
        else:
            terms, stored = inner(k * grad(a), grad(v)) - q * fd.cos(x[0] + self.t) * v, (a - a_old) * v
            for b, b_old, s in zip(rest, rest_old, tests[1:], strict=True):
                terms += inner(grad(b), grad(s)) - (a * a if choices["nonlinear"] else a) * s
                terms += 0.5 * b * v if self.kind == "two-way" else 0
                stored += (b - b_old) * s
        measure = dx(degree=choices["quadrature"])
        F = terms * measure + (stored / self.dt * measure if choices["in time"] else 0)
        if self.kind not in SADDLES:
            F += exp(y) * a * v * ds(2, degree=choices["quadrature"])
        return F

    def _source(self):
        """A load on the first field, and its weight in the units of that equation."""
        load = fd.Cofunction(self.W.dual())
        first = load.dat[0].data[:, 0] if self.kind == "vector" else load.dat[0].data
        first[...] = 0.02 * np.cos(np.arange(first.size)).reshape(first.shape)
        weight = exp(self.q) * (1 + self.t) if self.choices["source"] == "weighted" else 1
        return load, self.equation_units[0] * weight

    def _conditions(self):
        W, x, unit = self.W, fd.SpatialCoordinate(self.mesh), self.units[0]
        level = {"number": 0.7, "unknown number": self.q**2, "unknown field": exp(self.y)}[self.choices["condition"]]
        value = unit * level * (1 + self.t)
        if self.kind == "fluxes":
            return [fd.DirichletBC(W.sub(0), unit * self.t * fd.as_vector([1, 0]), 1)]
        if self.kind in SADDLES:
            lid = fd.DirichletBC(W.sub(0), fd.as_vector([value * x[0] * (1 - x[0]), 0]), 4)
            return [lid, fd.DirichletBC(W.sub(0), 0, (1, 2, 3) if self.kind == "closed flow" else (1, 3))]
        if self.kind == "scalar":
            return [fd.DirichletBC(W, value, 1)]
        return [fd.DirichletBC(W.sub(0), value, 1), fd.DirichletBC(W.sub(1), 0.2 * self.units[1], 2)]
