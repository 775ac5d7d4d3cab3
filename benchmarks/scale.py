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

PARTS = ("startup", "ranks", "memory", "meshes", "auto-meshes")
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


def meshes(settings: str, resolutions: tuple[str, ...], samples: int) -> None:
    first = None
    for resolution in resolutions:
        run = demo(2, samples, "--resolution", resolution, "--settings", settings)
        each, cells, score = 2 * run["seconds"]["sampling"] / samples, CELLS[resolution], run["metrics"]["mean"]
        growth = f", cells^{math.log(each / first[0]) / math.log(cells / first[1]):.2f} from the first" if first else ""
        first = first or (each, cells)
        print(
            f"{resolution}, {settings}: {run['wall']:.0f} s in all, priors {run['seconds']['prior']:.0f} s, MAP "
            f"{run['seconds']['map']:.0f} s, {each:.2f} core-seconds a sample{growth}; {run['peak_megabytes']} MB; "
            f"{run['failed']} of {samples} failed; error {score['relative_l2']:.4f}, coverage {score['coverage']:.0%}",
            flush=True,
        )


if "startup" in args.parts:
    run = demo(2, 2)
    print(f"start-up: {run['wall']:.1f} s for a whole run of 2 samples on 2 ranks, figures included; {run['seconds']}")
if "ranks" in args.parts:
    one, two = (demo(ranks, 120)["seconds"] for ranks in (1, 2))
    print("two ranks against one: " + ", ".join(f"{stage} {one[stage] / two[stage]:.2f} times" for stage in one))
if "memory" in args.parts:
    for case, method, size in (("low", "rpickle", 15), ("high", "laplace", 2000)):
        runs = [demo(2, samples, "--case", case, "--method", method) for samples in (1000, 10_000)]
        print(
            f"{case} case, {method}, 1000 and 10,000 samples: {[run['peak_megabytes'] for run in runs]} MB, "
            f"where the coefficients grow by {9000 * size * 8 / 2**20:.0f} MB; 10,000 took "
            f"{runs[1]['wall']:.0f} s in all, {runs[1]['seconds']['sampling']:.0f} s of it sampling"
        )
if "meshes" in args.parts:
    meshes("paper", ("1x", "4x", "16x"), 20)
if "auto-meshes" in args.parts:
    meshes("auto", ("4x", "16x"), 6)
