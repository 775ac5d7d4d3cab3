"""Time and memory on large meshes and with dense data. Each run is one case, so that its peak memory is its own.

.venv/bin/mpiexec -n 2 .venv/bin/python benchmarks/large.py square --cells 1024
.venv/bin/mpiexec -n 2 .venv/bin/python benchmarks/large.py cube --cells 40 [--split]
.venv/bin/mpiexec -n 2 .venv/bin/python benchmarks/large.py dense --cells 99

square: P1 elements, 200 values of the state and 20 of the parameter, automatic settings, 10 samples.
cube: hexahedra, CG and algebraic multigrid, 100 values, a given prior, 100 Laplace draws and 4 samples.
dense: 20,000 values of the state and 20 of the parameter, automatic settings, 20 samples.
"""

import argparse
import time

import firedrake as fd
from common import diffusion, measured, peak_megabytes, record, scored
from waves import matern_field

import rpickle_fd as rp
from rpickle_fd.tools import parse_arguments, print_once

MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg"}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("case", choices=("square", "cube", "dense"))
parser.add_argument("--cells", type=int, required=True, help="along a side")
parser.add_argument("--split", action="store_true", help="split the mesh over the ranks, which then share each sample")
parser.add_argument("--seed", type=int, default=0, help="of the truth and the data")
parser.add_argument("--samples", type=int, help="in place of the case's own number")
parser.add_argument("--method", choices=("corrected", "rpickle"), default="corrected")
parser.add_argument("--starts", type=int, help="of the search for other minima")
args = parse_arguments(parser)
samples = args.samples or {"square": 10, "cube": 4, "dense": 20}[args.case]

started, n = time.perf_counter(), args.cells
ensemble = fd.Ensemble(fd.COMM_WORLD, fd.COMM_WORLD.size if args.split else 1)
if args.case == "cube":
    model = diffusion(fd.UnitCubeMesh(n, n, n, hexahedral=True, comm=ensemble.comm), solver_parameters=MULTIGRID)
else:
    model = diffusion(fd.UnitSquareMesh(n, n, comm=ensemble.comm))
kernel = rp.Matern(1.5, 1.0, 0.25)
truth = matern_field(model.parameter_space.points, 1.5, 0.25, args.seed)
options = {"ensemble": ensemble} | ({} if args.starts is None else {"starts": args.starts})
count = {"square": 200, "cube": 100, "dense": 20_000}[args.case]
u_data = measured(model.state_space, model.solve(truth), count, 0.002, args.seed)


def report(label: str, posterior: rp.Posterior) -> None:
    values = posterior.parameter.values
    error, coverage = scored(truth, values.mean, values.std)
    print_once(
        f"{label}: {len(posterior)} samples, {len(posterior.failed)} failed; error {error}, coverage {coverage}; "
        f"{time.perf_counter() - started:.0f} s so far, {peak_megabytes()} MB a rank"
    )


if args.case == "cube":
    prior = rp.GaussianPrior(kernel)
    posterior = rp.invert(model, None, u_data, prior=prior, method="laplace", samples=100, **options)
    report("Laplace", posterior)
    sampled = rp.sample(posterior.problem, posterior.estimate, samples, method=args.method, ensemble=ensemble)
    report(args.method, sampled)
    print_once(sampled)
else:
    y_data = measured(model.parameter_space, truth, 20, 0.05, args.seed + 1)
    posterior = rp.invert(model, y_data, u_data, samples=samples, method=args.method, **options)
    report(args.method, posterior)
before = posterior.seconds["prior"] + posterior.seconds["map"]
record({"seconds": time.perf_counter() - started, "before": before, "megabytes": peak_megabytes()})
print_once({stage: round(seconds, 1) for stage, seconds in posterior.seconds.items()})
print_once({name: posterior.settings[name] for name in ("smoothness", "variance", "length", "root", "root_error")})
print_once(posterior)
