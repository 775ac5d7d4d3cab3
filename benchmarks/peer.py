"""The time of the MAP and 100 draws on one core: from hIPPYlib's Laplace approximation, from ours, and by rPICKLE.

.venv/bin/python benchmarks/peer.py

The unit square, a P2 state, a P1 log coefficient with a Matérn prior of ν = 1, and 100 values with noise 0.002.
hIPPYlib needs FEniCS: on Debian, apt install python3-dolfin, then pip install --no-deps hippylib for that Python.
"""

import argparse
import gc
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import firedrake as fd
import numpy as np
from common import diffusion, measured, peak_megabytes, record
from scipy.spatial.distance import cdist
from scipy.special import k1
from waves import matern_field

import rpickle_fd as rp
from rpickle_fd.console import markdown_table, parse, say

LENGTH, NOISE = 0.3, 0.002
#: hIPPYlib makes one descent, as we do with starts=0.
METHODS = {
    "Laplace, starts=0": {"method": "laplace", "starts": 0},
    "Laplace": {"method": "laplace"},
    "full samples, starts=0": {"starts": 0},
    "full samples": {},
}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--cells", type=int, nargs="+", default=[32, 64, 128], help="along a side, rising")
parser.add_argument("--python", default="/usr/bin/python3", help="the Python that has hIPPYlib")
args = parse(parser)


def kernel(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The covariance of hIPPYlib's bi-Laplacian prior, away from the boundary."""
    r = np.sqrt(2) / LENGTH * cdist(a, b) + 1e-100
    return r * k1(r)


def peer(cells: int, data: rp.Observations) -> dict | None:
    shell = {name: value for name, value in os.environ.items() if not name.startswith(("OMPI_", "PMIX_", "ORTE_"))}
    if subprocess.run([args.python, "-c", "import hippylib"], env=shell, capture_output=True).returncode:
        say(f"hIPPYlib is skipped, as {args.python} cannot import it")
        return None
    with tempfile.TemporaryDirectory() as folder:
        given, result = Path(folder, "problem.npz"), Path(folder, "result.npz")
        np.savez(given, points=data.points, values=data.values, cells=cells, length=LENGTH, noise=NOISE)
        script = Path(__file__).with_name("peer_hippylib.py")
        subprocess.run([args.python, script, given, result], env=shell, check=True, stdout=sys.stderr)
        return dict(np.load(result))


def ours(mesh: fd.MeshGeometry, data: rp.Observations, **options: object) -> float:
    gc.collect()  # Of the run before.
    started = time.process_time()
    posterior = rp.invert(diffusion(mesh, 2), None, data, prior=rp.GaussianPrior(kernel), samples=100, **options)
    assert len(list(posterior.parameter.samples)) == 100
    return time.process_time() - started


rows = []
for cells in [24, *args.cells]:
    mesh = fd.UnitSquareMesh(cells, cells, diagonal="right")
    model = diffusion(mesh, 2)
    truth = matern_field(model.parameter_space.points, 1.0, LENGTH, 0)
    data = measured(model.state_space, model.solve(truth), 100, NOISE, 0)
    del model
    if cells == 24:  # This compiles and loads the forms.
        ours(mesh, data, method="laplace")
        continue
    result = peer(cells, data)
    theirs = None if result is None else float(result["seconds"])
    if result is not None:
        name = "hIPPYlib" if result["converged"] else "hIPPYlib, not converged"
        rows.append([cells, name, f"{theirs:.2f}", f"{result['megabytes']:.0f}", ""])
    for name, options in METHODS.items():
        seconds = ours(mesh, data, **options)
        record({"cells": cells, "method": name, "seconds": seconds, "theirs": theirs})
        rows.append([cells, name, f"{seconds:.2f}", peak_megabytes(), f"{seconds / theirs:.2f}" if theirs else ""])
say(markdown_table(["cells a side", "method", "seconds", "peak MB", "share of hIPPYlib's time"], rows))
