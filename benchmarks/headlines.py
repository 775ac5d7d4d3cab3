"""The headline benchmarks, as ratios to hIPPYlib, to an earlier commit, or to one rank. All are timed in this run.

.venv/bin/python benchmarks/headlines.py --data DIR

Run it in a clone, on an idle machine with two cores. benchmarks/peer_problem.py says how to install hIPPYlib.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

HERE = Path(__file__).resolve().parent
#: The samples of each of Hanford's meshes.
HANFORD = {"1x": 100, "4x": 50, "16x": 30}
#: Commit 0dc4012 makes no search for other minima.
SEARCHES = {", starts=0": ("--starts", 0), "": ()}
#: The parts that compare with it, or with one rank, time plain samples.
PLAIN = "--method", "rpickle"

#: What is compared, and its two figures.
Ratio = tuple[str, float, float]


def figures(script: str, *arguments: object, ranks: int = 1, earlier: bool = False) -> list[dict]:
    """Those that a benchmark records, with the package of this clone or of the ``earlier`` commit."""
    with tempfile.NamedTemporaryFile("r") as file:
        shell = os.environ | {
            "BENCHMARK_FIGURES": file.name,
            "OMP_NUM_THREADS": "1",
            "PYTHONPATH": str(EARLIER if earlier else HERE.parent),
        }
        command = ["mpiexec", "--oversubscribe", "-n", ranks] * (ranks > 1) + [sys.executable, HERE / script]
        subprocess.run(list(map(str, [*command, *arguments])), env=shell, check=True, stdout=sys.stderr)
        return [json.loads(line) for line in file]


def peer() -> Iterator[Ratio]:
    for run in figures("peer.py", "--cells", 64, 128):
        if run["theirs"]:
            yield f"{run['cells']} cells, {run['method']}: seconds beside hIPPYlib", run["seconds"], run["theirs"]


def hanford() -> Iterator[Ratio]:
    data = ["--data", args.data] if args.data else []
    for mesh, samples in HANFORD.items():
        flags = *data, *PLAIN, "--resolution", mesh, "--samples", samples
        now, then = (figures("hanford_auto.py", *flags, ranks=2, earlier=each)[0] for each in (False, True))
        for name in ("units a sample", "error", "coverage"):
            yield f"Hanford {mesh}: {name} beside {args.commit}", now[name], then[name]


def steps() -> Iterator[Ratio]:
    def seconds(*flags: object, earlier: bool = False) -> float:
        """The short run compiles the forms."""
        return figures("time_steps.py", "--steps", 10, 100, *PLAIN, *flags, ranks=2, earlier=earlier)[1]["seconds"]

    then = seconds(earlier=True)
    for name, flags in SEARCHES.items():
        yield f"100 time steps{name}: seconds beside {args.commit}", seconds(*flags), then


def square() -> Iterator[Ratio]:
    then = _large("square", 256, ranks=2, earlier=True)["seconds"]
    for name, flags in SEARCHES.items():
        now = _large("square", 256, *flags, ranks=2)["seconds"]
        yield f"256² square{name}: seconds beside {args.commit}", now, then


def million() -> Iterator[Ratio]:
    two, one = _large("square", 1024, ranks=2), _large("square", 1024, "--samples", 2)
    yield "1024² square: seconds beside 20 minutes", two["seconds"], 1200
    yield "1024² square: MB a rank beside 8 GB", two["megabytes"], 8e9 / 2**20
    yield "1024² square: seconds before the samples, on one rank beside two", one["before"], two["before"]


def cube() -> Iterator[Ratio]:
    """An idle rank is one that runs the same problem on a mesh of next to nothing."""

    def beyond_idle(ranks: int) -> float:
        full, idle = (_large("cube", cells, "--split", "--starts", 0, ranks=ranks) for cells in (40, 4))
        return full["megabytes"] - idle["megabytes"]

    yield "40³ cube: MB beyond an idle rank, split over four ranks beside one", beyond_idle(4), beyond_idle(1)


def _large(case: str, cells: int, *flags: object, ranks: int = 1, earlier: bool = False) -> dict:
    """After a small run that compiles the forms."""
    flags = *PLAIN, *flags
    figures("large.py", case, "--cells", 4 if case == "cube" else 40, *flags, ranks=ranks, earlier=earlier)
    return figures("large.py", case, "--cells", cells, *flags, ranks=ranks, earlier=earlier)[0]


PARTS = {part.__name__: part for part in (peer, hanford, steps, square, million, cube)}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--data", type=Path, help="the folder of the Hanford files (default: download them once)")
parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
parser.add_argument("--commit", default="0dc4012", help="the earlier one")
args = parser.parse_args()

with tempfile.TemporaryDirectory() as EARLIER:
    archive = subprocess.run(["git", "archive", args.commit, "rpickle_fd"], cwd=HERE.parent, stdout=subprocess.PIPE)
    if archive.returncode:
        sys.exit(f"this clone has no commit {args.commit}")
    subprocess.run(["tar", "-x", "-C", EARLIER], input=archive.stdout, check=True)
    print("| What | This | Beside | Ratio |\n| --- | --- | --- | --- |")
    for part in args.parts:
        for what, this, beside in PARTS[part]():
            print(f"| {what} | {this:.4g} | {beside:.4g} | {this / beside:.2f} |", flush=True)
