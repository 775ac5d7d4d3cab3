"""hIPPYlib's side of peer.py and peer_gpcn.py, for the Python that has FEniCS: PROBLEM.npz RESULT.npz."""

import re
import sys
import time
from pathlib import Path

import dolfin as dl
import hippylib as hp
import numpy as np
from hippylib.mcmc.chain import SampleStruct

try:
    import ufl_legacy as ufl
except ImportError:
    import ufl

dl.set_log_active(False)
given = np.load(sys.argv[1])
#: The steps of gpCN that are tried, and the number of proposals for each. Those proposals are the burn-in too.
STEP_SIZES, TRIALS = (0.03, 0.06, 0.12, 0.25, 0.5, 1.0), 400


def run(cells: int) -> tuple[hp.Model, hp.GaussianLRPosterior, dict]:
    """Find the MAP, and make 100 draws of the Laplace approximation."""
    mesh = dl.UnitSquareMesh(cells, cells)
    state, parameter = dl.FunctionSpace(mesh, "Lagrange", 2), dl.FunctionSpace(mesh, "Lagrange", 1)
    ends = "on_boundary && (x[1] < 1e-10 || x[1] > 1 - 1e-10)"
    bcs = [dl.DirichletBC(state, value, ends) for value in (dl.Expression("x[1]", degree=1), dl.Constant(0.0))]
    started = time.process_time()

    def form(u: dl.Function, m: dl.Function, p: dl.Function) -> ufl.Form:
        return (ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(p)) - dl.Constant(0.0) * p) * ufl.dx(degree=4)

    pde = hp.PDEVariationalProblem([state, parameter, state], form, *bcs, is_fwd_linear=True)
    solve_adjoint = pde.solveAdj

    def with_zero_boundary(adjoint: dl.Vector, x: list, right: dl.Vector) -> None:
        """Without this the gradient is wrong where a measurement lies in a cell on the Dirichlet boundary."""
        bcs[1].apply(right)
        solve_adjoint(adjoint, x, right)

    pde.solveAdj = with_zero_boundary
    # (δ − γΔ)² is the precision of a Matérn field with ν = 1, κ² = δ/γ and a variance of 1/(4πγδ).
    kappa = np.sqrt(2) / float(given["length"])
    gamma = 1 / (kappa * np.sqrt(4 * np.pi))
    prior = hp.BiLaplacianPrior(parameter, gamma, gamma * kappa**2, robin_bc=True)
    for name, matrix in (("Asolver", prior.A), ("Msolver", prior.M)):  # Factors are faster than its default, CG.
        solver = hp.PETScLUSolver(mesh.mpi_comm())
        solver.set_operator(dl.as_backend_type(matrix))
        setattr(prior, name, solver)
    prior.R.Msolver, prior.Rsolver.Asolver = prior.Msolver, prior.Asolver
    misfit = hp.DiscreteStateObservation(hp.assemblePointwiseObservation(state, given["points"]))
    misfit.d.set_local(given["values"])
    misfit.noise_variance = float(given["noise"]) ** 2
    model = hp.Model(pde, prior, misfit)

    newton = hp.ReducedSpaceNewtonCG(model)
    newton.parameters["max_iter"], newton.parameters["print_level"] = 50, -1
    mode = newton.solve([None, prior.mean.copy(), None])
    model.setPointForHessianEvaluations(mode, gauss_newton_approx=True)
    probes = hp.MultiVector(mode[hp.PARAMETER], len(given["values"]) + 10)
    hp.parRandom.normal(1.0, probes)
    hessian = hp.ReducedHessian(model, misfit_only=True)
    values, vectors = hp.doublePassG(hessian, prior.R, prior.Rsolver, probes, len(given["values"]))
    posterior = hp.GaussianLRPosterior(prior, values, vectors)
    posterior.mean = mode[hp.PARAMETER]  # The constructor ignores its argument for this.
    noise, draws = dl.Vector(), []
    posterior.init_vector(noise, "noise")
    of_prior, draw = model.generate_vector(hp.PARAMETER), model.generate_vector(hp.PARAMETER)
    for _ in range(100):
        hp.parRandom.normal(1.0, noise)
        posterior.sample(noise, of_prior, draw)
        draws.append(draw.get_local())
    return model, posterior, {"seconds": time.process_time() - started, "converged": newton.converged}


def gpcn(model: hp.Model, laplace: hp.GaussianLRPosterior) -> dict:
    """Run a chain with the step that gives the largest mean squared jump."""
    np.random.seed(0)  # noqa: NPY002 - hIPPYlib's kernels use this generator.
    kernel = hp.gpCNKernel(model, laplace)
    current, proposed = SampleStruct(kernel), SampleStruct(kernel)
    current.m.axpy(1.0, laplace.mean)
    kernel.init_sample(current)
    at_points = hp.assemblePointwiseObservation(model.problem.Vh[hp.PARAMETER], given["monitored"])

    def chain(step: float, length: int) -> tuple[np.ndarray, float]:
        kernel.parameters["s"] = step
        trace, accepted = [], 0
        for _ in range(length):
            accepted += kernel.sample(current, proposed)
            trace.append([current.m.get_local().mean(), *(at_points * current.m).get_local()])
        return np.array(trace), accepted / length

    chain(STEP_SIZES[2], TRIALS)
    step = max(STEP_SIZES, key=lambda step: np.sum(np.diff(chain(step, TRIALS)[0], axis=0) ** 2))
    started = time.process_time()
    trace, acceptance = chain(step, int(given["steps"]))
    return {"chain": trace, "chain_seconds": time.process_time() - started, "step": step, "acceptance": acceptance}


run(8)  # Compiles and loads the forms.
*posed, result = run(int(given["cells"]))
if "steps" in given:
    result |= gpcn(*posed)
# The peak that getrusage gives is inherited from the parent process.
kilobytes = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
np.savez(sys.argv[2], **result, megabytes=int(kilobytes) / 1024)
