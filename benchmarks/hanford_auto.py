"""The Hanford Site with automatic settings and exact heads: the cost of a sample, in units, and the accuracy.

.venv/bin/mpiexec -n 2 .venv/bin/python benchmarks/hanford_auto.py --data DIR --resolution 4x

The unit is one Cholesky factorization of a 1475² double matrix on one core, timed in the same run.
"""

import argparse
from pathlib import Path

import firedrake as fd
from common import cholesky_seconds, peak_megabytes, record

import rpickle_fd as rp
from rpickle_fd.groundwater.download import download_hanford
from rpickle_fd.groundwater.hanford import RESOLUTIONS, Hanford
from rpickle_fd.tools import parse_arguments, print_once

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--data", type=Path, help="the folder of the Hanford files (default: download them once)")
parser.add_argument("--resolution", choices=RESOLUTIONS, default="1x")
parser.add_argument("--samples", type=int, default=100)
parser.add_argument("--method", choices=("corrected", "rpickle"), default="corrected")
args = parse_arguments(parser)

world = fd.COMM_WORLD
ensemble = fd.Ensemble(world, 1)
site = Hanford.read(args.data or download_hanford(comm=world), args.resolution)
model = site.model(ensemble.comm)
experiment = site.experiment(model, "high")
unit = world.bcast(cholesky_seconds() if world.rank == 0 else None)
data = experiment.parameter_data, experiment.state_data
posterior = rp.invert(model, *data, samples=args.samples, method=args.method, ensemble=ensemble)
seconds, score = posterior.seconds, experiment.score_posterior(posterior)
units = world.size * seconds["sampling"] / args.samples / unit
print_once(posterior)
print_once(
    f"{args.resolution}: choices and MAP {seconds['prior'] + seconds['map']:.1f} s, {units:.1f} units of "
    f"{unit * 1e3:.1f} ms a sample; {peak_megabytes()} MB; {len(posterior.failed)} of {args.samples} failed; error "
    f"{score.relative_l2:.4f}, coverage {score.coverage:.1%}, heads missed by "
    f"{posterior.diagnostics.figures['forward_misfit']:.2g} m"
)
record({"units a sample": units, "error": score.relative_l2, "coverage": score.coverage})
