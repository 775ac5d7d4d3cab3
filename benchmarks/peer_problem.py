"""The problem on which we are compared with hIPPYlib, and the call of hIPPYlib's side.

The unit square, a P2 state, a P1 log coefficient with a Matérn prior of ν = 1, and 100 values with noise 0.002.
hIPPYlib needs FEniCS: on Debian, apt install python3-dolfin, then pip install --no-deps hippylib for that Python.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import firedrake as fd
import numpy as np
from common import diffusion, measured
from scipy.spatial.distance import cdist
from scipy.special import k1
from waves import matern_field

import rpickle_fd as rp
from rpickle_fd.tools import print_once

LENGTH, NOISE = 0.3, 0.002


def kernel(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The covariance of hIPPYlib's bi-Laplacian prior, away from the boundary."""
    r = np.sqrt(2) / LENGTH * cdist(a, b) + 1e-100
    return r * k1(r)


def mesh_and_data(cells: int) -> tuple[fd.MeshGeometry, rp.Observations]:
    mesh = fd.UnitSquareMesh(cells, cells, diagonal="right")
    model = diffusion(mesh, 2)
    truth = matern_field(model.parameter_space.points, 1.0, LENGTH, 0)
    return mesh, measured(model.state_space, model.solve(truth), 100, NOISE, 0)


def invert(mesh: fd.MeshGeometry, data: rp.Observations, **options: object) -> rp.Posterior:
    return rp.invert(diffusion(mesh, 2), None, data, prior=rp.GaussianPrior(kernel), **options)


def hippylib(python: str, cells: int, data: rp.Observations, **more: object) -> dict | None:
    """Run peer_hippylib.py with that ``python``. Return its results, or None if hIPPYlib is not installed."""
    shell = {name: value for name, value in os.environ.items() if not name.startswith(("OMPI_", "PMIX_", "ORTE_"))}
    if subprocess.run([python, "-c", "import hippylib"], env=shell, capture_output=True).returncode:
        print_once(f"hIPPYlib is skipped, as {python} cannot import it")
        return None
    with tempfile.TemporaryDirectory() as folder:
        given, result = Path(folder, "problem.npz"), Path(folder, "result.npz")
        np.savez(given, points=data.points, values=data.values, cells=cells, length=LENGTH, noise=NOISE, **more)
        script = Path(__file__).with_name("peer_hippylib.py")
        subprocess.run([python, script, given, result], env=shell, check=True, stdout=sys.stderr)
        return dict(np.load(result))
