"""Sand and clay, from concentrations with a detection limit: c = ∇·(D ∇c), where D is one of two values.

The prior is a truncated Gaussian field, and the noise is log-normal. A value below the limit is only a bound.
"""

import firedrake as fd
import numpy as np
from common import arguments, draw, say
from firedrake import dx, grad, inner
from matplotlib.figure import Figure
from scipy import stats

import rpickle_fd as rp
from rpickle_fd import plots

CLAY, SAND, SAND_SHARE, LIMIT, NOISE = 0.003, 0.06, 0.4, 0.02, 0.4

args = arguments(__doc__, size=16, samples=100)

ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
mesh = fd.UnitSquareMesh(args.size, args.size, quadrilateral=True, comm=ensemble.comm)
V, Q = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)
D, c, v = fd.Function(Q, name="diffusivity"), fd.Function(V), fd.TestFunction(V)
F = D * inner(grad(c), grad(v)) * dx(degree=2) + c * v * dx(degree=2)
bcs = fd.DirichletBC(V, 1.0, (1, 2))

# A synthetic aquifer, and what a grid of wells sees of it.
scores = draw(fd.Function(Q), std=1.0, length=0.3, seed=5, nu=2.5)
D.interpolate(fd.conditional(scores > stats.norm.isf(SAND_SHARE), SAND, CLAY))
fd.solve(F == 0, c, bcs)
wells = np.array([(a, b) for a in np.linspace(0.1, 0.9, 6) for b in np.linspace(0.1, 0.9, 5)])
readings = fd.PointEvaluator(mesh, wells).evaluate(c) * np.random.default_rng(0).lognormal(0, NOISE, len(wells))
is_detected = readings > LIMIT
signs = np.where(is_detected, "", "<")
data = rp.Observations(wells, np.maximum(readings, LIMIT), rp.noise.LogNormal(NOISE), censored=signs)

prior = rp.FaciesPrior(rp.Matern(2.5, 1, 0.3), values=[CLAY, SAND], proportions=[1 - SAND_SHARE, SAND_SHARE])
options = {"samples": args.samples, "seed": args.seed, "ensemble": ensemble, "out": args.out}
posterior = rp.invert(rp.Model(F, D, c, bcs), state_data=data, prior=prior, **options)
say(posterior)

field = posterior.parameter
is_sand = field.space.gather(D) == SAND
probability = (field.values.mean - CLAY) / (SAND - CLAY)
say(f"{np.sum(~is_detected)} of {len(wells)} wells are below the limit")
say(f"Brier score: {np.mean((probability - is_sand) ** 2):.3f} (prior: {np.mean((SAND_SHARE - is_sand) ** 2):.3f})")
if args.out:
    one_sample = field.space.gather(field.samples[0]) == SAND
    panels = {"true sand (synthetic)": is_sand, "probability of sand": probability, "one sample": one_sample}
    order = np.lexsort(np.round(field.space.points, 9).T)
    figure = Figure(figsize=(11, 3.9), layout="compressed")
    for axis, (title, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        cells = values[order].reshape(args.size, args.size)
        image = axis.imshow(cells, origin="lower", extent=(0, 1, 0, 1), cmap="cividis", vmin=0, vmax=1)
        axis.plot(*wells[is_detected].T, "o", mfc="white", mec="black", label="detected")
        axis.plot(*wells[~is_detected].T, "v", mfc="tab:red", mec="black", label="below the limit")
        axis.set_title(title)
    figure.colorbar(image, ax=figure.axes)
    figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    plots.save(figure, args.out / "facies.png")
