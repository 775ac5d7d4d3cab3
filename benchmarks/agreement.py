"""How far rPICKLE and Metropolized rPICKLE are from NUTS on the Hanford problem, and how well NUTS mixes.

.venv/bin/mpiexec -n 2 .venv/bin/python benchmarks/agreement.py --data DIR --case low --draws 10000 --samples 10000
"""

import argparse
import time
from pathlib import Path

import firedrake as fd
import numpy as np
from common import markdown_table

import rpickle_fd as rp
from rpickle_fd.groundwater.download import download_hanford
from rpickle_fd.groundwater.hanford import Hanford, paper_settings
from rpickle_fd.inference.samplers.nuts import mixing
from rpickle_fd.tools import parse_arguments, print_once

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--data", type=Path, help="the folder of the Hanford files (default: download them once)")
parser.add_argument("--case", choices=("high", "low"), default="low")
parser.add_argument("--settings", choices=("paper", "auto"), default="paper")
parser.add_argument("--residual-variance", type=float)
parser.add_argument("--head-noise", type=float, default=0.0, help="the standard deviation of synthetic errors")
parser.add_argument("--draws", type=int, default=1000, help="of NUTS, over all chains")
parser.add_argument("--chains", type=int, default=4)
parser.add_argument("--warmup", type=int, default=300)
parser.add_argument("--samples", type=int, default=1000, help="of rPICKLE; in the low case also Metropolized")
parser.add_argument("--out", type=Path, help="a folder in which NUTS resumes and extends its chains")
args = parse_arguments(parser)

ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
site = Hanford.read(args.data or download_hanford(comm=fd.COMM_WORLD))
experiment = site.experiment(site.model(ensemble.comm), args.case, head_noise=args.head_noise)
settings = paper_settings(args.case) if args.settings == "paper" else rp.Settings()
if args.residual_variance:
    settings = settings.replace(residual_variance=args.residual_variance)
nuts = rp.invert(
    experiment.model,
    experiment.parameter_data,
    experiment.state_data,
    settings=settings,
    samples=args.draws,
    method="nuts",
    method_options={"chains": args.chains, "warmup": args.warmup},
    ensemble=ensemble,
    out=args.out,
)
posteriors = {"nuts": nuts}
for method in ["rpickle", *["corrected"] * (args.settings == "auto"), *["metropolis"] * (args.case == "low")]:
    started = time.perf_counter()
    posteriors[method] = rp.sample(nuts.problem, nuts.estimate, args.samples, seed=1, method=method, ensemble=ensemble)
    posteriors[method].seconds["sampling"] = time.perf_counter() - started

cells, exact, rows = experiment.order[experiment.unobserved], nuts.parameter.values, []
for name, posterior in posteriors.items():
    values, score = posterior.parameter.values, experiment.score_posterior(posterior)
    gap = np.median(np.abs(values.mean - exact.mean)[cells] / exact.std[cells])
    spread = np.median(np.abs(values.std[cells] / exact.std[cells] - 1))
    bias = np.mean(values.mean[experiment.order] - experiment.truth)
    figures = [f"{gap:.3f}", f"{spread:.1%}", f"{score.relative_l2:.4g}", f"{bias:+.3f}", f"{score.coverage:.1%}"]
    rows.append([name, len(posterior), f"{posterior.seconds['sampling']:.0f}", *figures])
print_once(f"σ_r² = {nuts.problem.residual_variance:.2g}; gaps are medians over the unobserved cells")
print_once(
    markdown_table(
        ["method", "samples", "seconds", "gap of means, in sd", "gap of sd", "rel. ℓ2", "bias", "coverage"], rows
    )
)
print_once("NUTS, over the coefficients:", nuts.info, f"with {nuts.draws.stats['n_steps'].mean():.0f} steps a draw")
print_once("NUTS, over y:", mixing(nuts.parameter.field_map.field(nuts.parameter.coefficients)[:, cells], args.chains))
if "metropolis" in posteriors:
    print_once("Metropolis:", posteriors["metropolis"].info)
