"""Log-transmissivity and head at the Hanford Site, from the data of Zong, Barajas-Solano and Tartakovsky (2024).

.venv/bin/mpiexec -n 2 .venv/bin/python demos/hanford.py --case high --settings paper --samples 1000 --out results
"""

import argparse
import json
from dataclasses import asdict
from pathlib import Path

import firedrake as fd

import rpickle_fd as rp
from rpickle_fd import plots
from rpickle_fd.groundwater import Hanford, download_hanford, paper_settings
from rpickle_fd.tools import Executor, exit_on_error, locked, parse_arguments, print_once, write_atomically

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--data", type=Path, help="the folder of the published files (default: download them once)")
parser.add_argument("--case", choices=("high", "low"), default="high", help="2000 coefficients, or 15")
parser.add_argument("--settings", choices=("paper", "auto"), default="paper", help="auto chooses from the data")
parser.add_argument(
    "--method",
    choices=("corrected", "rpickle", "metropolis", "nuts", "laplace"),
    help="the sampler (default: rpickle with the paper's settings, and else corrected)",
)
parser.add_argument("--weight", choices=("full", "gauss-newton", "paper"), help="for metropolis (default: full)")
parser.add_argument("--metric", choices=("hessian", "identity"), help="for nuts (default: hessian)")
parser.add_argument("--chains", type=int, help="for nuts (default: 4)")
parser.add_argument("--warmup", type=int, help="for nuts, the warm-up draws of each chain (default: 300)")
parser.add_argument("--derivatives", choices=("ufl", "pyadjoint"), default="ufl")
parser.add_argument("--residual-variance", type=float, help="σ_r² (default: 1e-2 with the paper's settings)")
parser.add_argument("--y-obs", type=int, help="how many y values (default: 100 in the high case, 10 in the low)")
parser.add_argument("--obs-set", type=int, help="which row of their file (default: the paper's)")
parser.add_argument("--resolution", choices=("1x", "4x", "16x"), default="1x")
parser.add_argument("--truth", type=Path, help="a text file with another true y, one cell a line")
parser.add_argument("--samples", type=int, default=1000)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--out", type=Path, default=Path("results"), help="the same command resumes or extends a run here")
args = parse_arguments(parser)

with exit_on_error():
    # Every rank holds the whole mesh, and the ranks share out the forward solves and the samples.
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    site = Hanford.read(args.data or download_hanford(comm=fd.COMM_WORLD), args.resolution)
    model = site.model(ensemble.comm, args.derivatives)

    # The measurements are read off a true field and the heads that it gives.
    experiment = site.experiment(model, args.case, args.y_obs, args.obs_set, args.truth)
    y_data, u_data = experiment.parameter_data, experiment.state_data
    print_once(f"{len(experiment.truth)} cells, {len(y_data)} values of y, {len(u_data)} heads")

    settings = paper_settings(args.case) if args.settings == "paper" else rp.Settings()
    if args.residual_variance is not None:
        settings = settings.replace(residual_variance=args.residual_variance)
    options = {name: getattr(args, name) for name in ("weight", "metric", "chains", "warmup")}

    executor = Executor(model.comm, ensemble)
    with locked(args.out, executor):
        posterior = rp.invert(
            model,
            parameter_data=y_data,
            state_data=u_data,
            settings=settings,
            method=args.method,
            method_options={name: value for name, value in options.items() if value is not None},
            samples=args.samples,
            seed=args.seed,
            ensemble=ensemble,
            out=args.out,
        )
        scores = {
            "map": experiment.score(posterior.parameter.values.map),
            "mean": experiment.score_posterior(posterior),
        }
        path = args.out / "summary.json"
        summary = executor.on_root(lambda: json.loads(path.read_text()))
        summary["metrics"] = {name: asdict(score) for name, score in scores.items()}
        executor.on_root(lambda: write_atomically(path, json.dumps(summary, indent=2) + "\n"))

        truth = experiment.grid.cell_function(model.parameter_space.mesh, experiment.truth)
        heads = experiment.grid.cell_function(model.parameter_space.mesh, experiment.heads)
        for name, figure in (
            ("parameter", plots.maps(posterior.parameter, truth, points=y_data.points, title="log-transmissivity")),
            ("state", plots.maps(posterior.state, heads, points=u_data.points, title="head")),
        ):
            plots.save(figure, args.out / f"{name}.png")

print_once(posterior)
print_once(f"MAP:            {scores['map']}")
print_once(f"posterior mean: {scores['mean']}")
print_once("seconds:        " + ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in posterior.seconds.items()))
print_once(f"results are in {args.out}")
