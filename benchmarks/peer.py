"""The time of the MAP and 100 draws on one core: from hIPPYlib's Laplace approximation, and from each of our samplers.

.venv/bin/python benchmarks/peer.py

peer_problem.py has the problem, and says how to install hIPPYlib.
"""

import argparse
import gc
import time

import firedrake as fd
from common import markdown_table, peak_megabytes, record
from peer_problem import hippylib, invert, mesh_and_data

import rpickle_fd as rp
from rpickle_fd.tools import parse_arguments, print_once

#: hIPPYlib makes one descent, as we do with starts=0.
METHODS = {
    "Laplace, starts=0": {"method": "laplace", "starts": 0},
    "Laplace": {"method": "laplace"},
    "plain samples": {"method": "rpickle"},
    "corrected samples": {},
}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--cells", type=int, nargs="+", default=[32, 64, 128], help="along a side, rising")
parser.add_argument("--python", default="/usr/bin/python3", help="the Python that has hIPPYlib")
args = parse_arguments(parser)


def ours(mesh: fd.MeshGeometry, data: rp.Observations, **options: object) -> float:
    gc.collect()  # Of the run before.
    started = time.process_time()
    assert len(list(invert(mesh, data, samples=100, **options).parameter.samples)) == 100
    return time.process_time() - started


ours(*mesh_and_data(24), method="laplace")  # This compiles and loads the forms.
rows = []
for cells in args.cells:
    mesh, data = mesh_and_data(cells)
    result = hippylib(args.python, cells, data)
    theirs = None if result is None else float(result["seconds"])
    if result is not None:
        name = "hIPPYlib" if result["converged"] else "hIPPYlib, not converged"
        rows.append([cells, name, f"{theirs:.2f}", f"{result['megabytes']:.0f}", ""])
    for name, options in METHODS.items():
        seconds = ours(mesh, data, **options)
        record({"cells": cells, "method": name, "seconds": seconds, "theirs": theirs})
        rows.append([cells, name, f"{seconds:.2f}", peak_megabytes(), f"{seconds / theirs:.2f}" if theirs else ""])
print_once(markdown_table(["cells a side", "method", "seconds", "peak MB", "share of hIPPYlib's time"], rows))
