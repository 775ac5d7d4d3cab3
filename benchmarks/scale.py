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

PARTS = ("startup", "ranks", "memory", "meshes")
CELLS = {"1x": 1475, "4x": 5900, "16x": 23_600}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--data", type=Path, help="the folder of the Hanford files (default: download them once)")
parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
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
