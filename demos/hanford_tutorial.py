"""The Hanford Site from top to bottom, by the method of Zong, Barajas-Solano and Tartakovsky (2024).

.venv/bin/mpiexec -n 2 .venv/bin/python demos/hanford_tutorial.py --out results-tutorial
"""

import argparse
from pathlib import Path

from firedrake import *  # noqa: F403

import rpickle_fd as rp
from rpickle_fd import plots
from rpickle_fd.groundwater import Hanford

# ruff: noqa: F405
parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--data", type=Path, help="the folder of the published files (default: download them once)")
parser.add_argument("--samples", type=int, default=40)
parser.add_argument("--out", type=Path, default=Path("results-tutorial"))
args = parser.parse_args()
PETSc.Options()["options_left"] = False  # PETSc has seen these flags too, and need not ask what became of them.

# 1. The mesh: 1475 quadrilaterals. Every rank has all of it, and the ranks share out the samples.
ensemble = Ensemble(COMM_WORLD, 1)
site = Hanford.read(args.data)
mesh = site.mesh(ensemble.comm)

# 2. The PDE. The log-transmissivity y and the head u have one value in each cell, and the residual is each cell's net
# outflow. Water that goes from a centroid along c to a face meets the resistance exp(−y) |c|² / |c·n|, and the two
# halves of an inner face are in series. rpickle_fd.groundwater.two_point_flow is this same form.
V = FunctionSpace(mesh, "DG", 0)
y, u, v = Function(V), Function(V), TestFunction(V)
head, has_head, inflow = site.boundary(mesh)
c, n = SpatialCoordinate(mesh) - site.on_cells(mesh, site.centroids), FacetNormal(mesh)
resistance = exp(-y) * dot(c, c) / abs(dot(c, n))
F = jump(u) * jump(v) / (resistance("+") + resistance("-")) * dS(degree=0)
F += (has_head * (u - head) / resistance - inflow) * v * ds(degree=0)
F = exp(-7.0) * F  # The paper measures flows in units of a typical transmissivity.

# 3. The data: 100 values of the published true field, and the heads that it gives at 323 wells.
y.assign(site.on_cells(mesh, site.truth()))
solve(F == 0, u)
y_points, wells = site.centroids[site.parameter_cells()], site.centroids[site.head_cells()]
y_data = rp.Observations(y_points, PointEvaluator(mesh, y_points).evaluate(y))
u_data = rp.Observations(wells, PointEvaluator(mesh, wells).evaluate(u))

# 4. The modes. A Matérn prior is fitted to the values of y and conditioned on them, and SLEPc finds its eigenpairs.
# Forward solves for 5000 draws of it give the head's prior, which is conditioned and expanded in the same way.
model = rp.Model(F, parameter=y, state=u)
prior = rp.fit_prior(model.parameter_space, y_data, smoothness=2.5, mean=7.0)
y_modes = rp.expand(rp.condition(model.parameter_space, prior, y_data), weighting="plain", ensemble=ensemble)
u_prior = rp.state_prior(model, y_modes, size=5000, ensemble=ensemble)
u_modes = rp.expand(rp.condition(model.state_space, u_prior, u_data), 1000, weighting="plain", ensemble=ensemble)

# 5. The derivatives. pyadjoint tapes the residual, and a few sweeps of the tape give its sparse Jacobians. For a plain
# form such as this, UFL's derivative is the default and is quicker. Both give the same samples.
taped = rp.Model(F, parameter=y, state=u, derivatives="pyadjoint")
PETSc.Sys.Print(rp.check_derivatives(taped))

# 6. The solves. TAO minimizes the PICKLE loss once for the MAP, and once more with random shifts for each sample.
problem = rp.Problem(taped, y_modes.truncated(1000), u_modes, residual_variance=1e-2)
estimate = rp.find_map(problem, ensemble=ensemble)
paper = rp.sample(problem, estimate, args.samples, ensemble=ensemble)

# 7. The default does steps 4 to 6 in one call, with a free state and a prior that it chooses from all the data.
default = rp.invert(model, y_data, u_data, samples=args.samples, ensemble=ensemble)

# 8. The maps.
for name, posterior in (("paper", paper), ("default", default)):
    PETSc.Sys.Print(f"{name}: {posterior.parameter.score(y, y_data)}")
    figure = plots.maps(posterior.parameter, y, points=y_points, title=f"log-transmissivity, {name} settings")
    plots.save(figure, args.out / f"{name}.png")

# 9. What the heads have taught: the posterior variance in each direction of the coefficients, where the prior has 1.
spectra = {"paper": paper, "default": default}
spectra = {name: rp.Laplace(each.problem, each.estimate, ensemble=ensemble).spectrum for name, each in spectra.items()}
plots.save(plots.spectrum(spectra), args.out / "spectrum.png")
