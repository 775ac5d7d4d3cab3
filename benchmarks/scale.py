"""Start-up time, speed-up on two ranks, growth of memory with the samples, and growth of time with the mesh.

.venv/bin/python benchmarks/scale.py --data DIR

It runs demos/hanford.py under mpiexec and reads the summaries. Run it on an idle machine with two cores.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PARTS = ("startup", "ranks", "memory", "meshes", "automatic")
CELLS = {"1x": 1475, "4x": 5900, "16x": 23_600}
#: The samples of each mesh with automatic settings.
SAMPLES = {"1x": 100, "4x": 50, "16x": 30}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--data", type=Path, help="the folder of the Hanford files (default: download them once)")
parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
parser.add_argument("--resolutions", nargs="+", choices=CELLS, default=CELLS, help="for the automatic settings")
args = parser.parse_args()


def demo(ranks: int, samples: int, *flags: str) -> dict:
    """The summary of one run of the demo, with its whole ``wall`` time."""
    with tempfile.TemporaryDirectory() as out:
        script = Path(__file__).parents[1] / "demos" / "hanford.py"
        command = ["mpiexec", "-n", str(ranks), sys.executable, script, "--samples", str(samples), "--out", out, *flags]
        started = time.perf_counter()
        subprocess.run(command + ["--data", args.data] * bool(args.data), check=True, stdout=subprocess.DEVNULL)
        return json.loads(Path(out, "summary.json").read_text()) | {"wall": time.perf_counter() - started}


def meshes(samples: int = 20) -> None:
    first = None
    for resolution, cells in CELLS.items():
        run = demo(2, samples, "--resolution", resolution)
        each, score = 2 * run["seconds"]["sampling"] / samples, run["metrics"]["mean"]
        growth = f", cells^{math.log(each / first[0]) / math.log(cells / first[1]):.2f} from 1x" if first else ""
        first = first or (each, cells)
        print(
            f"{resolution}: {run['wall']:.0f} s in all, priors {run['seconds']['prior']:.0f} s, MAP "
            f"{run['seconds']['map']:.0f} s, {each:.2f} core-seconds a sample{growth}; {run['peak_megabytes']} MB; "
            f"{run['failed']} of {samples} failed; error {score['relative_l2']:.4f}, coverage {score['coverage']:.0%}",
            flush=True,
        )


def automatic(resolution: str) -> None:
    # Importing Firedrake here would start MPI, after which mpiexec cannot be run.
    timing = [sys.executable, "-c", "import common; print(common.cholesky_seconds())"]
    unit = float(subprocess.run(timing, cwd=Path(__file__).parent, check=True, capture_output=True).stdout)
    run = demo(2, SAMPLES[resolution], "--resolution", resolution, "--settings", "auto")
    seconds, score = run["seconds"], run["metrics"]["mean"]
    print(
        f"{resolution}, automatic: {run['wall']:.0f} s in all, choices and MAP {seconds['prior'] + seconds['map']:.0f} "
        f"s, {2 * seconds['sampling'] / SAMPLES[resolution] / unit:.1f} units of {unit * 1e3:.1f} ms a sample; "
        f"{run['peak_megabytes']} MB; {run['failed']} of {SAMPLES[resolution]} failed; error "
        f"{score['relative_l2']:.4f}, coverage {score['coverage']:.1%}, heads missed by "
        f"{run['diagnostics']['figures']['forward_misfit']:.2g} m",
        flush=True,
    )


if "startup" in args.parts:
    run = demo(2, 2)
    print(f"start-up: {run['wall']:.1f} s for a whole run of 2 samples on 2 ranks, figures included; {run['seconds']}")
if "ranks" in args.parts:
    one, two = (demo(ranks, 120) for ranks in (1, 2))
    gains = ", ".join(f"{stage} {seconds / two['seconds'][stage]:.2f}" for stage, seconds in one["seconds"].items())
    print(f"speed-up of 120 samples on two ranks: {gains}; {two['peak_megabytes']} MB", flush=True)
if "memory" in args.parts:
    for samples in (1000, 10_000):
        run = demo(2, samples, "--case", "low")
        print(f"low case, {samples} samples: {run['wall']:.0f} s in all, {run['seconds']}; {run['peak_megabytes']} MB")
if "meshes" in args.parts:
    meshes()
for resolution in args.resolutions if "automatic" in args.parts else ():
    automatic(resolution)
