"""Two posteriors of posteriordb (github.com/stan-dev/posteriordb) from default settings, against its reference draws.

.venv/bin/mpiexec -n 2 .venv/bin/python benchmarks/posteriordb.py --data DIR

DIR has a JSON file for each, with its `data`, and its reference `quantiles` by name at the `probabilities`. Time is the
coordinate of an interval mesh. Testing with the derivative of a quadratic makes that a method of fourth order.
"""

import argparse
import json
import time
from pathlib import Path

import firedrake as fd
import numpy as np
from common import markdown_table
from firedrake import dx, exp
from scipy import stats

import rpickle_fd as rp
from rpickle_fd.tools import parse_arguments, print_once

ensemble = fd.Ensemble(fd.COMM_WORLD, 1)


def numbers(mesh: fd.MeshGeometry, names: list[str]) -> list[fd.Function]:
    return [fd.Function(fd.FunctionSpace(mesh, "R", 0), name=name) for name in names]


def lotka_volterra(data: dict) -> tuple[rp.Model, list[rp.Observations], dict]:
    """The state is the logarithm of each population over its first value."""
    mesh = fd.IntervalMesh(60, 20, comm=ensemble.comm)
    V = fd.VectorFunctionSpace(mesh, "CG", 2, dim=2)
    theta = numbers(mesh, [f"theta[{k}]" for k in (1, 2, 3, 4)])
    first = numbers(mesh, ["z_init[1]", "z_init[2]"])
    w, v = fd.Function(V), fd.TestFunction(V)
    hare, lynx = (first[k] * exp(w[k]) for k in (0, 1))
    rates = fd.as_vector([theta[0] - theta[1] * lynx, theta[3] * hare - theta[2]])
    model = rp.Model(fd.inner(w.dx(0) - rates, v.dx(0)) * dx(degree=4), theta + first, w, fd.DirichletBC(V, 0, 1))
    times, counts = [0, *data["ts"]], np.array([data["y_init"], *data["y"]])
    noise = rp.noise.LogNormal(stats.lognorm(1, scale=np.exp(-1)))
    sets = [rp.Observations(times, counts[:, k], noise, expression=each) for k, each in enumerate((hare, lynx))]
    rate, coupling = stats.truncnorm(-2, np.inf, 1, 0.5), stats.truncnorm(-1, np.inf, 0.05, 0.05)
    priors = [rate, coupling, rate, coupling, *[stats.lognorm(1, scale=10)] * 2]
    return model, sets, dict(zip(theta + first, priors, strict=True))


def one_comp_mm_elim_abs(data: dict) -> tuple[rp.Model, list[rp.Observations], dict]:
    """The state is what has been eliminated. The concentration is what has been absorbed, less that."""
    mesh = fd.IntervalMesh(80, 10, comm=ensemble.comm)
    V, t = fd.FunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh)[0]
    k_a, K_m, V_m = unknowns = numbers(mesh, ["k_a", "K_m", "V_m"])
    lost, v = fd.Function(V), fd.TestFunction(V)
    C = data["D"] / data["V"] * (1 - exp(-k_a * t)) - lost
    F = (lost.dx(0) - V_m / data["V"] * C / (K_m + abs(C))) * v.dx(0) * dx(degree=4)
    measured = rp.Observations(data["times"], data["C_hat"], rp.noise.LogNormal(stats.halfcauchy()), expression=C)
    return rp.Model(F, unknowns, lost, fd.DirichletBC(V, 0, 1)), [measured], dict.fromkeys(unknowns, stats.halfcauchy())


PROBLEMS = {each.__name__: each for each in (lotka_volterra, one_comp_mm_elim_abs)}
parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--data", type=Path, required=True)
parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
parser.add_argument("--samples", type=int, default=1000)
args = parse_arguments(parser)

for name in args.problems:
    reference = json.loads((args.data / f"{name}.json").read_text())
    model, sets, prior = PROBLEMS[name](reference["data"])
    started = time.perf_counter()
    posterior = rp.invert(model, state_data=sets, prior=prior, samples=args.samples, ensemble=ensemble)
    seconds = time.perf_counter() - started
    unknowns = posterior.evaluate(lambda y, u: [float(each) for each in y]).T
    quartiles = np.isin(reference["probabilities"], [0.25, 0.5, 0.75])
    table = []
    for (key, quantiles), samples in zip(
        reference["quantiles"].items(), [*unknowns, *posterior.hyperparameters.values()], strict=True
    ):
        ours, theirs = np.quantile(samples, [0.25, 0.5, 0.75]), np.array(quantiles)[quartiles]
        gap = np.abs(ours - theirs).max() / np.ptp(theirs)
        table.append([key, *(", ".join(f"{value:.3g}" for value in each) for each in (ours, theirs)), f"{gap:.3f}"])
    print_once(f"{name}: {seconds:.0f} s\n{posterior}")
    print_once(markdown_table(["unknown", "quartiles", "reference", "largest gap over the interquartile range"], table))
