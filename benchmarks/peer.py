"""Side by side with hIPPYlib: the MAP, the Laplace approximation and 100 draws, on one core.

.venv/bin/python benchmarks/peer.py

The unit square, a P2 state, a P1 log coefficient with a Matérn prior of ν = 1, and 100 values with noise 0.002.
hIPPYlib needs FEniCS: on Debian, apt install python3-dolfin, then pip install --no-deps hippylib for that Python.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import firedrake as fd
import numpy as np
from common import diffusion, measured, peak_megabytes, scored
from scipy.spatial.distance import cdist
from scipy.special import k1
from waves import matern_field

import rpickle_fd as rp
from rpickle_fd.console import markdown_table, parse, say

LENGTH, NOISE = 0.3, 0.002

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--cells", type=int, nargs="+", default=[32, 64, 128], help="along a side, rising")
parser.add_argument("--samples", type=int, default=20, help="of rPICKLE, which are only timed")
parser.add_argument("--python", default="/usr/bin/python3", help="the Python that has hIPPYlib")
args = parse(parser)


def kernel(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The covariance of hIPPYlib's bi-Laplacian prior, away from the boundary."""
    r = np.sqrt(2) / LENGTH * cdist(a, b) + 1e-100
    return r * k1(r)


def peer(cells: int, model: rp.Model, data: rp.Observations) -> dict | None:
    shell = {name: value for name, value in os.environ.items() if not name.startswith(("OMPI_", "PMIX_", "ORTE_"))}
    if subprocess.run([args.python, "-c", "import hippylib"], env=shell, capture_output=True).returncode:
        say(f"hIPPYlib is skipped, as {args.python} cannot import it")
        return None
    with tempfile.TemporaryDirectory() as folder:
        given, result = Path(folder, "problem.npz"), Path(folder, "result.npz")
        facts = {"cells": cells, "length": LENGTH, "noise": NOISE, "nodes": model.parameter_space.points}
        np.savez(given, points=data.points, values=data.values, **facts)
        script = Path(__file__).with_name("peer_hippylib.py")
        subprocess.run([args.python, script, given, result], env=shell, check=True, stdout=sys.stderr)
        return dict(np.load(result))


def judged(truth: np.ndarray, draws: np.ndarray) -> list[str]:
    """Without a source the data say nothing of the field's level, so that is taken out of each draw and the truth."""
    draws = draws - draws.mean(axis=1, keepdims=True)
    return scored(truth - truth.mean(), draws.mean(axis=0), draws.std(axis=0, ddof=1))


def ours(model: rp.Model, data: rp.Observations, starts: int | None) -> tuple[rp.Posterior, np.ndarray, float]:
    started = time.process_time()
    fresh = diffusion(model.parameter.function_space().mesh(), 2)
    posterior = rp.invert(
        fresh, None, data, prior=rp.GaussianPrior(kernel), method="laplace", samples=100, starts=starts
    )
    draws = np.array([model.parameter_space.gather(sample) for sample in posterior.parameter.samples])
    return posterior, draws, time.process_time() - started


rows = []
for cells in [8, *args.cells]:
    model = diffusion(fd.UnitSquareMesh(cells, cells, diagonal="right"), 2)
    truth = matern_field(model.parameter_space.points, 1.0, LENGTH, 0)
    data = measured(model.state_space, model.solve(truth), 100, NOISE, 0)
    if cells == 8:  # This compiles and loads the forms.
        ours(model, data, None)
        continue
    theirs = peer(cells, model, data)
    if theirs is not None:
        name = "hIPPYlib" if theirs["converged"] else "hIPPYlib, not converged"
        figures = [f"{theirs['seconds']:.2f}", f"{theirs['megabytes']:.0f}", *judged(truth, theirs["draws"])]
        rows.append([cells, name, *figures, "1"])
    for name, starts in (("ours: Laplace, starts=0", 0), ("ours: Laplace", None)):
        posterior = None  # It holds the PDE's factors.
        posterior, draws, seconds = ours(model, data, starts)
        share = "" if theirs is None else f"{seconds / theirs['seconds']:.2f}"
        rows.append([cells, name, f"{seconds:.2f}", peak_megabytes(), *judged(truth, draws), share])
    started = time.process_time()
    rp.sample(posterior.problem, posterior.estimate, args.samples)
    each = f"{(time.process_time() - started) / args.samples:.2f} a sample"
    rows.append([cells, "ours: rPICKLE", each, "", "", "", ""])
headings = ["cells a side", "method", "seconds", "peak MB", "error", "coverage", "share of hIPPYlib's time"]
say(markdown_table(headings, rows))
