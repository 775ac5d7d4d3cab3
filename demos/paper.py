"""Regenerates both tables and each kind of figure of Zong, Barajas-Solano and Tartakovsky (2024).

.venv/bin/mpiexec -n 2 .venv/bin/python demos/paper.py --size quick --out results-paper
"""

import argparse
from pathlib import Path

import firedrake as fd
import numpy as np

import rpickle_fd as rp
from rpickle_fd import plots
from rpickle_fd.groundwater import Hanford, TwinExperiment, download_hanford, paper_settings
from rpickle_fd.tools import Executor, exit_on_error, parse_arguments, print_once, write_atomically

SIZES = {
    "quick": {"low_samples": 200, "high_samples": 30, "warmup": 50, "metric": "hessian"},
    "full": {"low_samples": 2000, "high_samples": 1000, "warmup": 300, "metric": "hessian"},
    "published": {"low_samples": 10_000, "high_samples": 10_000, "warmup": 20_000, "metric": "identity"},
}
LOW_ROWS = (1.0, 1e-1, 1e-2, 1e-4, 1e-5)
HIGH_ROWS = ((100, 1e-1), (100, 1e-2), (50, 1e-4), (100, 1e-4), (200, 1e-4))
#: The values of σ_r² that the paper's figures show.
DRAWN = (1e-2, 1e-4)
HEADER = [
    "y values",
    "σ_r²",
    "method",
    "samples",
    "ℓ2",
    "ℓ∞",
    "coverage",
    "LPP",
    "LPP as in the paper's tables",
    "note",
]

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--data", type=Path, help="the folder of the published files (default: download them once)")
parser.add_argument("--size", choices=SIZES, default="quick", help="minutes, under an hour, or hours")
parser.add_argument("--case", choices=("low", "high", "both"), default="both")
parser.add_argument("--low-samples", type=int, help="override the size's number of samples in the low case")
parser.add_argument("--high-samples", type=int, help="the same in the high case, whose runs resume and extend")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--out", type=Path, default=Path("results-paper"))
args = parse_arguments(parser)
size = {name: getattr(args, name, None) or value for name, value in SIZES[args.size].items()}
ensemble = fd.Ensemble(fd.COMM_WORLD, 1)


def paper_table_lpp(truth: np.ndarray, mean: np.ndarray, std: np.ndarray) -> float:
    """Return the LPP of the paper's tables, which has −2 log σ for the formula's −log σ, and the observed cells too."""
    return float(-np.sum(0.5 * ((mean - truth) / std) ** 2 + 0.5 * np.log(2 * np.pi) + 2 * np.log(std)))


def table_rows(
    experiment: TwinExperiment, variance: float, posteriors: dict[str, rp.Posterior], note: str
) -> list[list]:
    """A row for the MAP, and one for each sampler."""
    first = next(iter(posteriors.values()))
    start, score = [len(experiment.parameter_data), f"{variance:g}"], experiment.score(first.parameter.values.map)
    note = f"loss {first.estimate.loss:.4g}{note}"
    rows = [[*start, "PICKLE", "", f"{score.relative_l2:.4g}", f"{score.max_error:.3g}", "", "", "", note]]
    for name, posterior in posteriors.items():
        score, values, info = experiment.score_posterior(posterior), posterior.parameter.values, posterior.info
        theirs = paper_table_lpp(experiment.truth, values.mean[experiment.order], values.std[experiment.order])
        notes = [f"{len(posterior.failed)} failed"] * bool(posterior.failed)
        notes += [f"accepted {info['acceptance_rate']:.1%}"] if "acceptance_rate" in info else []
        notes += [f"R-hat {info['r_hat']:.3f}"] if "r_hat" in info else []
        figures = [f"{score.relative_l2:.4g}", f"{score.max_error:.3g}", f"{score.coverage:.0%}", f"{score.lpp:.0f}"]
        rows.append([*start, name, len(posterior), *figures, f"{theirs:.0f}", ", ".join(notes)])
    return rows


def draw(label: str, experiment: TwinExperiment, posteriors: dict[str, rp.Posterior]) -> None:
    """The four maps of each sampler, and the densities of the first and last three ξ."""
    truth = experiment.grid.cell_function(experiment.model.parameter_space.mesh, experiment.truth)
    for index, (name, posterior) in enumerate(posteriors.items(), 1):
        figure = plots.maps(
            posterior.parameter, truth, points=experiment.parameter_data.points, title=f"{name}, {label}"
        )
        plots.save(figure, args.out / f"maps-{label}-{index}.png")
    modes = len(posterior.prior)
    for which, indices in (("first", range(3)), ("last", range(modes - 3, modes))):
        plots.save(plots.densities(posteriors, indices), args.out / f"densities-{label}-{which}.png")


def finish(
    case: str, rows: list[list], drawn: dict[str, rp.Posterior], spectra: dict, indices: tuple[int, int]
) -> None:
    plots.save(plots.convergence(drawn, indices), args.out / f"convergence-{case}.png")
    plots.save(plots.spectrum(spectra), args.out / f"spectrum-{case}.png")
    table = "\n".join(f"| {' | '.join(map(str, line))} |" for line in [HEADER, ["---"] * len(HEADER), *rows])
    Executor(model.comm, ensemble).on_root(lambda: write_atomically(args.out / f"table-{case}.md", table + "\n"))
    print_once(f"\nThe {case}-dimensional case\n\n{table}")


def curvature(posterior: rp.Posterior, variance: float, spectra: dict) -> str:
    """Keep the spectrum of the Laplace covariance, and give its condition number as a note."""
    laplace = rp.Laplace(posterior.problem, posterior.estimate, "full", ensemble)
    spectra[f"σ_r² = {variance:g}"] = laplace.spectrum
    return f", condition number {laplace.condition_number:.3g}"


def low_case() -> None:
    experiment = site.experiment(model, "low")
    data = experiment.parameter_data, experiment.state_data
    priors = rp.pose(model, *data, settings=paper_settings("low"), seed=args.seed, ensemble=ensemble)
    samplers = {
        "NUTS": ("nuts", {"chains": 4, "warmup": size["warmup"], "metric": size["metric"], "target_acceptance": 0.7}),
        "rPICKLE": ("rpickle", {}),
        "Metropolized, paper's ratio": ("metropolis", {"weight": "paper"}),
        "Metropolized": ("metropolis", {}),
    }
    rows, drawn, spectra = [], {}, {}
    for variance in LOW_ROWS:
        problem = priors.with_variance(variance)
        start = problem, rp.find_map(problem, ensemble=ensemble), size["low_samples"]
        posteriors = {
            name: rp.sample(*start, seed=args.seed, method=method, method_options=options, ensemble=ensemble)
            for name, (method, options) in samplers.items()
        }
        note = curvature(posteriors["rPICKLE"], variance, spectra) if variance in DRAWN else ""
        rows += table_rows(experiment, variance, posteriors, note)
        if variance in DRAWN:
            draw(f"low-{variance:g}", experiment, posteriors)
            drawn |= {f"{name}, σ_r² = {variance:g}": posteriors[name] for name in ("NUTS", "rPICKLE")}
    finish("low", rows, drawn, spectra, (0, 9))


def high_case() -> None:
    rows, drawn, spectra = [], {}, {}
    for count, variance in HIGH_ROWS:
        experiment, label = site.experiment(model, "high", count), f"high-{count}-{variance:g}"
        data, settings = (experiment.parameter_data, experiment.state_data), paper_settings("high", variance)
        run = {"samples": size["high_samples"], "seed": args.seed, "ensemble": ensemble, "out": args.out / label}
        posterior = rp.invert(model, *data, settings=settings, **run)
        note = ""
        if count == 100 and variance in DRAWN:
            note, drawn[f"rPICKLE, σ_r² = {variance:g}"] = curvature(posterior, variance, spectra), posterior
        rows += table_rows(experiment, variance, {"rPICKLE": posterior}, note)
        draw(label, experiment, {"rPICKLE": posterior})
    finish("high", rows, drawn, spectra, (0, 99))


def true_fields() -> None:
    """Both true fields and their heads, and what the averaging that the paper describes makes of the rough one."""
    grid, mesh = site.aquifer.grid, model.parameter_space.mesh
    fields = {}
    for case in ("high", "low"):
        experiment = site.experiment(model, case)
        fields |= {f"y, {case} case": experiment.truth, f"head, {case} case": experiment.heads}
    functions = {name: grid.cell_function(mesh, values) for name, values in fields.items()}
    for rounds in (30, 300):
        functions[f"y, high case, averaged {rounds} times"] = rp.neighbour_average(functions["y, high case"], rounds)
    plots.save(plots.fields(functions), args.out / "true-fields.png")


with exit_on_error():
    site = Hanford.read(args.data or download_hanford(comm=fd.COMM_WORLD))
    model = site.model(ensemble.comm)
    true_fields()
    if args.case != "high":
        low_case()
    if args.case != "low":
        high_case()
print_once(f"\nTables and figures are in {args.out}")
