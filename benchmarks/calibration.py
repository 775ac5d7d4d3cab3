"""Error, coverage, LPP and time of the automatic settings and of their peers, on fields whose truth is known.

.venv/bin/mpiexec -n 2 .venv/bin/python benchmarks/calibration.py --data DIR

Each rank takes whole cases, so times are on one core. Finished cases are kept in --out and not run again.
"""

import argparse
import json
import time
import warnings
from dataclasses import asdict
from pathlib import Path

import firedrake as fd
import numpy as np
from common import markdown_table
from iterative_ensemble_smoother import ESMDA
from other_pdes import PDES, TRUTHS, OtherProblem, other_problem
from troubles import troubled

import rpickle_fd as rp
from rpickle_fd.cli import EXAMPLE
from rpickle_fd.groundwater.download import download_hanford
from rpickle_fd.groundwater.experiment import TwinExperiment
from rpickle_fd.groundwater.hanford import PRIOR_MEAN, Hanford, paper_settings
from rpickle_fd.groundwater.site.site import read_site
from rpickle_fd.groundwater.synthetic import KINDS, synthetic_field
from rpickle_fd.observations.locating import locate
from rpickle_fd.runtime.files.atomic import write_atomically
from rpickle_fd.runtime.mpi.executor import Executor
from rpickle_fd.tools import parse_arguments, print_once

SUITES = ("high", "low", "few", "synthetic", "other", "mixed", "esmda-tuning")
#: The suites that need no Hanford files.
SYNTHETIC = ("synthetic", "other", "mixed")
PEERS = ("laplace", "esmda", "paper", "kriging")
#: A case of the mixed suite has all of these, or all but one.
TROUBLES = ("layers", "wild", "smooth")
MEMBERS = 1000
#: ES-MDA's steps and assumed head noise: the best LPP of ESMDA_GRID on set 0, judged with the truth in view.
ESMDA_BEST = (8, 0.05)
ESMDA_GRID = [(8, 0.02), (8, 0.05), (8, 0.1), (16, 0.02), (16, 0.05), (16, 0.1)]

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--data", type=Path, help="the folder of the Hanford files (default: download them once)")
parser.add_argument("--suites", nargs="+", choices=SUITES, default=SUITES)
parser.add_argument("--sets", type=int, default=10, help="how many of the published sets of y values")
parser.add_argument("--truths", type=int, default=4, help="synthetic truths of each kind, with and without noise")
parser.add_argument("--samples", type=int, default=100)
parser.add_argument("--method", choices=("corrected", "rpickle"), default="corrected")
parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS, help="all but kriging run in the high suite")
parser.add_argument("--out", type=Path, default=Path("results-calibration"))
args = parse_arguments(parser)
warnings.simplefilter("ignore", rp.InversionWarning)


def esmda(
    experiment: TwinExperiment, posterior: rp.Posterior, steps: int, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """ES-MDA on the heads, from draws of our own prior, which is already conditioned on the y values."""
    model = experiment.model
    heads = locate(model.state_space, experiment.state_data)
    prior, rng = posterior.problem.prior, np.random.default_rng(1)
    assert posterior.problem.rows == len(heads), "the prior's root does not hold all the y values"
    members = prior.field(rng.standard_normal((MEMBERS, len(prior)))).T
    smoother = ESMDA(np.full(len(heads), noise**2), heads.values, alpha=steps, seed=0)
    for _ in range(steps):
        smoother.prepare_assimilation(
            Y=np.array([heads.operator @ model.solve(y) for y in members.T]).T, truncation=1.0
        )
        members = smoother.assimilate_batch(X=members)
    return members.mean(axis=1), members.std(axis=1, ddof=1)


def experiment_for(suite: str, case: tuple) -> TwinExperiment | OtherProblem:
    if suite == "other":
        return other_problem(*case)
    if suite == "mixed":
        pde, left_out = case
        return troubled(pde, 100, **{name: name != left_out for name in TROUBLES}).problem
    if suite != "synthetic":
        site = Hanford.read(data)
        count = {"low": 10, "few": 25}.get(suite, 100)
        return site.experiment(site.model(fd.COMM_SELF), "low" if suite == "low" else "high", count, case[0])
    kind, noisy, seed = case
    aquifer, rng = read_site(EXAMPLE / "site.toml").aquifer, np.random.default_rng(seed)
    truth = synthetic_field(aquifer.grid.centroids, kind, seed)
    cells = rng.choice(len(truth), 60, replace=False)
    noise = (0.1, 0.02) if noisy else (0.0, 0.0)
    return TwinExperiment.measure(aquifer.grid, aquifer.model(fd.COMM_SELF), truth, cells[:24], cells[4:], noise, seed)


def run(suite: str, case: tuple) -> dict[str, dict]:
    experiment, scores = experiment_for(suite, case), {}
    model, data = experiment.model, (experiment.parameter_data, experiment.state_data)
    clock = [time.perf_counter()]

    def record(name: str, mean: np.ndarray, std: np.ndarray, earlier: float = 0.0, **more: object) -> None:
        clock.append(time.perf_counter())
        scores[name] = {**asdict(experiment.score(mean, std)), "seconds": clock[-1] - clock[-2] + earlier, **more}

    def record_posterior(name: str, posterior: rp.Posterior, earlier: float = 0.0) -> None:
        values = posterior.parameter.values
        record(name, values.mean, values.std, earlier, failed=len(posterior.failed), settings=posterior.settings)

    auto = rp.invert(model, *data, samples=2 if suite == "esmda-tuning" else args.samples, method=args.method)
    if suite == "esmda-tuning":
        clock.append(time.perf_counter())
        for steps, noise in ESMDA_GRID[case[1] :: 2]:
            record(f"ES-MDA, {steps} steps, noise {noise}", *esmda(experiment, auto, steps, noise))
        return scores
    record_posterior("automatic settings", auto)
    if suite == "high" and "laplace" in args.peers:
        laplace = rp.sample(auto.problem, auto.estimate, 1000, method="laplace")
        record_posterior("Laplace, automatic settings", laplace, auto.seconds["prior"] + auto.seconds["map"])
    if suite == "high" and "esmda" in args.peers:
        record("ES-MDA", *esmda(experiment, auto, *ESMDA_BEST))
    if suite == "high" and "paper" in args.peers:
        paper = rp.invert(model, *data, samples=args.samples, settings=paper_settings("high"))
        record_posterior("paper's settings", paper)
    if "kriging" in args.peers:
        space, mean = model.parameter_space, None if suite in SYNTHETIC else PRIOR_MEAN
        kriged = rp.condition(space, rp.fit_prior(space, data[0], mean=mean), data[0])
        record("kriging", kriged.mean, np.sqrt(kriged.variance))
    return scores


def path_of(suite: str, case: tuple) -> Path:
    return args.out / ("-".join(map(str, (suite, *case, args.samples))) + ".json")


def summary(label: str, suite: str, chosen: list[tuple]) -> list[list]:
    results = [json.loads(path_of(suite, case).read_text()) for case in chosen]
    rows = []
    for method in dict.fromkeys(name for result in results for name in result):
        scores = [result[method] for result in results if method in result]
        error, coverage, lpp, seconds = (
            np.array([score[key] for score in scores]) for key in ("relative_l2", "coverage", "lpp", "seconds")
        )
        spread = f" ({coverage.min():.0%} to {coverage.max():.0%})" if len(scores) > 1 else ""
        figures = [
            f"{error.mean():.4f}",
            f"{coverage.mean():.1%}{spread}",
            f"{lpp.mean():.0f}",
            f"{seconds.mean():.0f}",
        ]
        rows.append([label, len(scores), method, *figures, sum(score.get("failed", 0) for score in scores)])
    return rows


data = args.data or (download_hanford(comm=fd.COMM_WORLD) if set(args.suites) - set(SYNTHETIC) else None)
sets = [(row,) for row in range(args.sets)]
truths = [(kind, noisy, 100 + 2 * n + noisy) for kind in KINDS for noisy in (0, 1) for n in range(args.truths)]
cases = {"high": sets, "low": sets, "few": sets, "synthetic": truths, "esmda-tuning": [(0, 0), (0, 1)]}
cases["other"] = [(pde, truth, seed) for pde in PDES for truth in TRUTHS for seed in range(2)]
cases["mixed"] = [(pde, left_out) for pde in PDES for left_out in (*TROUBLES, "none")]
executor = Executor(fd.COMM_WORLD)
jobs = executor.on_root(lambda: [(s, case) for s in args.suites for case in cases[s] if not path_of(s, case).exists()])
executor.each(lambda driver: write_atomically(path_of(*driver), json.dumps(run(*driver))), jobs, "cases")

table = []
for suite in args.suites:
    table += summary(suite, suite, cases[suite])
    if suite == "high":
        table += summary("high, set 0", suite, sets[:1])
    if suite == "synthetic":
        groups = {kind: [case for case in truths if case[0] == kind] for kind in KINDS}
        groups |= {name: [case for case in truths if case[1] == noisy] for noisy, name in enumerate(("exact", "noisy"))}
        table += [summary(f"synthetic, {name}", suite, chosen)[0] for name, chosen in groups.items()]
    for pde in PDES if suite in ("other", "mixed") else ():
        table += summary(f"{suite}, {pde}", suite, [case for case in cases[suite] if case[0] == pde])[:1]
print_once(
    markdown_table(["suite", "cases", "method", "rel. ℓ2", "coverage", "LPP", "seconds", "failed samples"], table)
)
