"""The Hanford Site when the inflow through its boundary is not known exactly.

Heads fix only the ratio of inflow to transmissivity. Here the true inflow is 1.5 times the stated one, which the
measured transmissivities reveal once the inflow is allowed to be uncertain.
"""

import argparse
from pathlib import Path

import firedrake as fd
from common import report, say

import rpickle_fd as rp
from rpickle_fd import plots
from rpickle_fd.groundwater import Hanford, two_point_flow

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--data", type=Path, help="the folder of the published files (default: download them once)")
parser.add_argument("--samples", type=int, default=100)
parser.add_argument("--out", type=Path, help="a folder for the results, VTK files and maps")
args = parser.parse_args()
fd.PETSc.Options()["options_left"] = False  # PETSc has seen these flags too, and need not ask what became of them.

ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
site = Hanford.read(args.data)
mesh = site.mesh(ensemble.comm)
V = fd.FunctionSpace(mesh, "DG", 0)
y, u = fd.Function(V, name="log_transmissivity"), fd.Function(V)
factor = fd.Function(fd.FunctionSpace(mesh, "R", 0), name="inflow_factor")
head, has_head, inflow = site.boundary(mesh)
F = two_point_flow(y, u, fd.TestFunction(V), site.on_cells(mesh, site.centroids), head, has_head, factor * inflow)

# Synthetic data: the published field, with more inflow than was stated.
y.assign(site.on_cells(mesh, site.truth()))
factor.assign(1.5)
fd.solve(F == 0, u)
y_points, wells = site.centroids[site.parameter_cells()], site.centroids[site.head_cells()]
y_data, heads = (rp.Observations(p, fd.PointEvaluator(mesh, p).evaluate(f)) for p, f in ((y_points, y), (wells, u)))

posterior = rp.invert(
    rp.Model(F, parameter=[y, factor], state=u),
    parameter_data={y: y_data},
    state_data=heads,
    prior={factor: rp.Normal(1.0, 0.4)},
    samples=args.samples,
    ensemble=ensemble,
    out=args.out,
)
report(posterior, [y, factor], args.out, y_points)
total = posterior.evaluate(lambda unknowns, u: unknowns[1] * inflow * fd.ds)
say(f"total inflow: {total.mean():.4g} ± {total.std():.2g} (true: {fd.assemble(factor * inflow * fd.ds):.4g})")
if args.out:
    plots.save(plots.numbers(posterior, {"inflow_factor": 1.5}), args.out / "inflow.png")
