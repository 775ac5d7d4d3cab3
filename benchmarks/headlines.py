"""The headline benchmarks, as absolute figures or as ratios to hIPPYlib, to a budget or to one rank.

.venv/bin/python benchmarks/headlines.py --data DIR

Run it in a clone, on an idle machine with two cores. benchmarks/peer_problem.py says how to install hIPPYlib.
To compare with another commit, use benchmarks/regression.py.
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
#: The flags of a run without the multistart search, and with it.
SEARCHES = {", starts=0": ("--starts", 0), "": ()}
#: These benchmarks time uncorrected samples.
PLAIN = "--method", "rpickle"

#: What is measured, its figure, and the figure that it is compared with, if any.
Row = tuple[str, float, float | None]


def figures(script: str, *arguments: object, ranks: int = 1) -> list[dict]:
    """Run a benchmark with the package of this clone, and return the figures that it records."""
    with tempfile.NamedTemporaryFile("r") as file:
        shell = os.environ | {
            "BENCHMARK_FIGURES": file.name,
            "OMP_NUM_THREADS": "1",
            "PYTHONPATH": str(HERE.parent),
        }
        command = ["mpiexec", "--oversubscribe", "-n", ranks] * (ranks > 1) + [sys.executable, HERE / script]
        subprocess.run(list(map(str, [*command, *arguments])), env=shell, check=True, stdout=sys.stderr)
        return [json.loads(line) for line in file]


def peer() -> Iterator[Row]:
    for run in figures("peer.py", "--cells", 64, 128):
        if run["theirs"]:
            yield f"{run['cells']} cells, {run['method']}: seconds beside hIPPYlib", run["seconds"], run["theirs"]


def hanford() -> Iterator[Row]:
    data = ["--data", args.data] if args.data else []
    for mesh, samples in HANFORD.items():
        flags = *data, *PLAIN, "--resolution", mesh, "--samples", samples
        run = figures("hanford_auto.py", *flags, ranks=2)[0]
        for name in ("units a sample", "error", "coverage"):
            yield f"Hanford {mesh}: {name}", run[name], None


def steps() -> Iterator[Row]:
    for name, flags in SEARCHES.items():
        # The run of 10 steps compiles the forms.
        _, run = figures("time_steps.py", "--steps", 10, 100, *PLAIN, *flags, ranks=2)
        yield f"100 time steps{name}: seconds", run["seconds"], None


def square() -> Iterator[Row]:
    for name, flags in SEARCHES.items():
        yield f"256² square{name}: seconds", _large("square", 256, *flags, ranks=2)["seconds"], None


def million() -> Iterator[Row]:
    two, one = _large("square", 1024, ranks=2), _large("square", 1024, "--samples", 2)
    yield "1024² square: seconds beside 20 minutes", two["seconds"], 1200
    yield "1024² square: MB a rank beside 8 GB", two["megabytes"], 8e9 / 2**20
    yield "1024² square: seconds before the samples, on one rank beside two", one["before"], two["before"]


def cube() -> Iterator[Row]:
    """An idle rank is one that runs the same problem on a mesh of next to nothing."""

    def beyond_idle(ranks: int) -> float:
        full, idle = (_large("cube", cells, "--split", "--starts", 0, ranks=ranks) for cells in (40, 4))
        return full["megabytes"] - idle["megabytes"]

    yield "40³ cube: MB beyond an idle rank, split over four ranks beside one", beyond_idle(4), beyond_idle(1)


def _large(case: str, cells: int, *flags: object, ranks: int = 1) -> dict:
    """Return the figures of large.py, after a small run that compiles the forms."""
    flags = *PLAIN, *flags
    figures("large.py", case, "--cells", 4 if case == "cube" else 40, *flags, ranks=ranks)
    return figures("large.py", case, "--cells", cells, *flags, ranks=ranks)[0]


PARTS = {part.__name__: part for part in (peer, hanford, steps, square, million, cube)}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--data", type=Path, help="the folder of the Hanford files (default: download them once)")
parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
args = parser.parse_args()

print("| What | This | Beside | Ratio |\n| --- | --- | --- | --- |")
for part in args.parts:
    for what, this, beside in PARTS[part]():
        comparison = "|" if beside is None else f"{beside:.4g} | {this / beside:.2f}"
        print(f"| {what} | {this:.4g} | {comparison} |", flush=True)
