"""Small programs as users write them. Each gives the arguments of a Simulation, on a mesh of few cells."""

import firedrake as fd
import numpy as np
import pyadjoint
from firedrake import dx, exp, grad, inner
from firedrake.assemble import get_assembler

TIMES = [0.1, 0.2, 0.3]
PROGRAMS = {}


def program(make):
    PROGRAMS[make.__name__] = make
    return make


def fields(mesh):
    """The space, a parameter that is not uniform, a state and a test function."""
    V = fd.FunctionSpace(mesh, "CG", 1)
    y = fd.Function(V, name="y").interpolate(0.3 * fd.sin(3 * fd.SpatialCoordinate(mesh)[0]))
    return V, y, fd.Function(V, name="u"), fd.TestFunction(V)


def heat_step(k, u, old, v, source=1.0):
    return ((u - old) / 0.1 * v + k * inner(grad(u), grad(v)) - source * v) * dx(degree=2)


@program
def fresh_functions_and_a_table(mesh):
    V, y, _, v = fields(mesh)

    def run(y):
        old = fd.Function(V)
        for rate in (3.0, -1.0, 0.5):
            u = fd.Function(V)
            F = heat_step(exp(y), u, old, v, fd.Constant(rate))
            fd.solve(F == 0, u, fd.DirichletBC(V, fd.Constant(rate), 1))
            old = u
            yield u

    return run, y, TIMES


@program
def kept_solver_with_constants_and_raw_data(mesh):
    """Its form has the user's own y, so the argument is not used."""
    V, y, u, v = fields(mesh)
    old, source, t = fd.Function(V), fd.Function(V), fd.Constant(0.0)
    F = heat_step(exp(y) * (1 + t + u**2), u, old, v, source)
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, fd.sin(t), 1)))

    def run(_):
        old.dat.data[:] = 0.2
        for time in TIMES:
            t.assign(time)
            source.dat.data[:] = 10 * time**2
            solver.solve()
            old.assign(u)
            yield u

    return run, y, TIMES


@program
def splitting_in_place(mesh):
    """The right side holds the state, and sums start from Functions that the tape has not seen."""
    V, y, u, v = fields(mesh)
    trial = fd.TrialFunction(V)
    bc = fd.DirichletBC(V, 0.5, 1)

    def run(y):
        u.assign(1.0)
        total = fd.Function(V)
        for _ in TIMES:
            fd.solve((trial * v + 0.1 * inner(grad(trial), grad(v))) * dx == u * v * dx, u, bc)
            u.interpolate(u / (1 + 0.3 * exp(y) * u))
            total += 0.1 * u
            total *= 0.9
            total.assign(2 * u, subset=bc.node_set)
            yield [u, total]

    return run, y, TIMES


@program
def parts_and_components(mesh):
    V, y, _, _ = fields(mesh)
    vectors = fd.VectorFunctionSpace(mesh, "CG", 1, dim=2)
    w, old, pair = fd.Function(V * V), fd.Function(V * V), fd.Function(vectors)
    (a, b), (p, q) = fd.split(w), fd.TestFunctions(V * V)
    F = heat_step(1.0, a, old[0], p, b * pair[0]) + heat_step(pair[1], b, old[1], q)

    def run(y):
        old.zero()
        pair.assign(fd.Constant((1.0, 2.0)))
        pair.sub(0).assign(fd.Function(V).interpolate(exp(y)))
        old.sub(1).assign(y)
        for _ in TIMES:
            fd.solve(F == 0, w, fd.DirichletBC(w.function_space().sub(0), old.sub(1), 2))
            old.subfunctions[0].assign(w.subfunctions[1] - w.subfunctions[0])
            pair.sub(1).assign(2 + w.sub(0))
            yield [w, w.sub(1), pair]

    return run, y, TIMES


@program
def numbers(mesh):
    V, y, u, v = fields(mesh)
    R = fd.FunctionSpace(mesh, "R", 0)
    rate = fd.Function(R, name="rate", val=0.7)
    mass, gain = fd.Function(R), fd.Constant(0.0)

    def run(unknowns):
        y, rate = unknowns
        fd.solve(heat_step(exp(y), u, y, v, rate) == 0, u)
        total = fd.assemble(u**2 * dx)
        mass.assign(1 + total**2)
        gain.assign(total)
        mass.assign(mass * rate + 1)
        return fd.Function(V).assign(u / mass + gain)

    return run, [y, rate]


@program
def assembled_sources_and_projections(mesh):
    V, y, u, v = fields(mesh)
    trial = fd.TrialFunction(V)
    unit, source = fd.assemble(v * dx), fd.Cofunction(V.dual())
    cells = fd.FunctionSpace(mesh, "DG", 0)

    def run(y):
        u.assign(0)
        k = fd.project(exp(y), cells)
        for strength in (3.0, 1.0, 0.5):
            source.assign(strength * unit)
            load = fd.assemble(u * exp(fd.interpolate(y, cells)) * v * dx)
            fd.solve((trial * v + k * inner(grad(trial), grad(v))) * dx == source + load, u)
            u.project(u + u**2 / 10)
            yield u

    return run, y, TIMES


@program
def a_matrix_that_is_assembled_once(mesh):
    """The conductivity changes after the assembly. With conditions, Firedrake's residual sees that."""
    V, y, u, v = fields(mesh)
    k, trial = fd.Function(V), fd.TrialFunction(V)
    mass = fd.assemble(trial * v * dx)

    def run(y):
        u.assign(1)
        k.interpolate(exp(y))
        free = fd.assemble(heat_step(k, trial, 0, v, 0))
        fixed = fd.assemble(heat_step(k, trial, 0, v, 0), bcs=fd.DirichletBC(V, 2.0, 1))
        for _ in TIMES:
            fd.solve(fixed, u, fd.assemble(10 * u * v * dx))
            fd.solve(free, u, fd.assemble(fd.action(mass, u)), solver_parameters={"pc_type": "cholesky"})
            k.assign(1.2 * k)
            yield u

    return run, y, TIMES


@program
def a_kept_linear_solver_and_assemblers(mesh):
    V, y, u, v = fields(mesh)
    a, bc = heat_step(exp(y) * (1 + u**2), fd.TrialFunction(V), 0, v, 0), fd.DirichletBC(V, 0, 1)
    A, load, source = fd.assemble(a, bcs=bc), fd.Cofunction(V.dual()), fd.assemble(v * dx)
    solver = fd.LinearSolver(A)
    assemble_matrix, assemble_load = get_assembler(a, bcs=bc).assemble, get_assembler(u * v * dx).assemble
    smooth = fd.Projector(u + y * u**2, fd.Function(V), solver_parameters={"ksp_type": "preonly", "pc_type": "lu"})

    def run(y):
        nonlocal load
        u.assign(0.5)
        for _ in TIMES:
            assemble_matrix(tensor=A)
            assemble_load(tensor=load)
            load *= 10.0
            load += source
            solver.solve(u, load)
            yield smooth.project()

    return run, y, TIMES


@program
def scaled_sources(mesh):
    V, y, u, v = fields(mesh)
    amplitude = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=2.0)
    shot, load, memory = fd.assemble(v * dx), fd.Cofunction(V.dual()), fd.Cofunction(V.dual())
    F = heat_step(exp(y), u, 0, v, 0) - load + amplitude * memory
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(F, u))

    def run(_):
        memory.zero()
        for _ in TIMES:
            load.assign(amplitude * shot + memory)
            load.assign(amplitude * load)
            solver.solve()
            fd.assemble(u * v * dx, tensor=memory)
            yield u

    return run, [y, amplitude], TIMES


@program
def one_newton_step_each(mesh):
    V, y, u, v = fields(mesh)
    old = fd.Function(V)
    F = heat_step(exp(y) * (1 + u**2), u, old, v, 5.0)
    problem = fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 1.0, 1))
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters={"snes_type": "ksponly"})

    def run(y):
        u.assign(0)
        for _ in TIMES:
            old.assign(u)
            solver.solve()
            yield u

    return run, y, TIMES


@program
def condition_holds_the_guess(mesh):
    """With the quadrature that the problem was given, and a copy for a result."""
    V, y, u, v = fields(mesh)
    F = (exp(3 * y) * (1 + u**2) * inner(grad(u), grad(v)) - v) * dx
    options = {"quadrature_degree": 0}
    problem = fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, u, (1, 2)), form_compiler_parameters=options)
    solver = fd.NonlinearVariationalSolver(problem)

    def run(y):
        u.assign(1 + y)
        solver.solve()
        return u.copy(deepcopy=True)

    return run, y


@program
def a_clock_in_ufl_and_assembled_conditions(mesh):
    V, y, u, v = fields(mesh)
    t, dt, load = fd.Constant(0.0), fd.Constant(0.1), fd.Cofunction(V.dual())
    mass, twice = fd.Constant(0.0), fd.Constant(0.0)

    def run(y):
        u.assign(1)
        t.assign(0)
        for _ in TIMES:
            t.assign(t + dt)
            mass.assign(fd.assemble(u * dx))
            twice.assign(2 * mass)
            fd.assemble(exp(y) * (t * u + twice) * v * dx(degree=2), tensor=load, bcs=fd.DirichletBC(V, 0, 1))
            fd.solve(fd.TrialFunction(V) * v * dx == load, u)
            yield u

    return run, y, TIMES


def rates_of_change(mesh, conductivity):
    """It solves for du/dt, as Runge-Kutta libraries do. For a uniform y the start is an equilibrium."""
    V, y, u, v = fields(mesh)
    rate = fd.Function(V)
    ahead = u + 0.05 * rate
    flux = exp(y) * conductivity(ahead) * grad(ahead)
    F = (rate * v + inner(flux, grad(v))) * dx(degree=2)
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(F, rate, fd.DirichletBC(V, 0, (1, 2))))

    def run(y):
        u.interpolate(300 - fd.SpatialCoordinate(mesh)[0])
        for _ in TIMES:
            solver.solve()
            u.assign(u + 0.1 * rate)
            yield u

    return run, y, TIMES


class Smoothing(pyadjoint.Block):
    """u ↦ tanh(u), node by node, as a user's own block."""

    def __init__(self, u):
        super().__init__()
        self.add_dependency(u)

    def recompute_component(self, inputs, block_variable, idx, prepared):
        return fd.Function(inputs[0].function_space(), val=np.tanh(inputs[0].dat.data_ro_with_halos))

    def evaluate_adj_component(self, inputs, adj_inputs, block_variable, idx, prepared=None):
        values = adj_inputs[0].dat.data_ro_with_halos / np.cosh(inputs[0].dat.data_ro_with_halos) ** 2
        return fd.Cofunction(inputs[0].function_space().dual(), val=values)


def smoothed(u):
    with pyadjoint.stop_annotating():
        result = Smoothing.recompute_component(None, [u], None, 0, None)
    if pyadjoint.annotate_tape():
        block = Smoothing(u)
        pyadjoint.get_working_tape().add_block(block)
        block.add_output(result.create_block_variable())
    return result


def with_a_block_of_its_own(mesh):
    V, y, u, v = fields(mesh)

    def run(y):
        fd.solve(heat_step(exp(y), u, smoothed(y), v) == 0, u)
        return smoothed(u)

    return run, y


def plain_states(model, run, y):
    """What the program itself gives, as one array u."""
    for unknown in model.unknowns:
        unknown.space.scatter(y[unknown.place], unknown.function)
    results = run(model.parameter)
    levels = []
    for result in [results] if model.times is None else results:
        functions = result if model.lists_states else [result]
        levels.append([state.space.gather(each) for state, each in zip(model.states, functions, strict=True)])
    return np.concatenate([np.ravel(state) for state in zip(*levels, strict=True)])


def require_follows(model, run, tolerance=1e-6):
    """Its states are the program's far from where it was recorded, and its slopes are the program's differences."""
    rng = np.random.default_rng(0)
    frozen = model.frozen()
    y = model.unknowns.gather(model.parameter) + rng.uniform(-0.3, 0.3, model.unknowns.size)
    solution = frozen.solution(y)
    theirs = plain_states(model, run, y)
    assert np.abs(solution.u - theirs).max() < tolerance * np.abs(theirs).max()
    dy = rng.standard_normal((len(y), 2))
    du = solution.jvp(dy)
    differences = (plain_states(model, run, y + 1e-3 * dy[:, 0]) - plain_states(model, run, y - 1e-3 * dy[:, 0])) / 2e-3
    assert np.abs(du[:, 0] - differences).max() < 1e3 * tolerance * np.abs(differences).max()
    weights = rng.standard_normal(len(theirs))
    assert np.allclose(solution.vjp(weights)[0] @ dy, weights @ du, rtol=1e-8)
