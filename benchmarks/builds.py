"""Wall times with this Python's build of Firedrake, as ratios to those with another build. All are timed in this run.

.venv/bin/python benchmarks/builds.py OTHER_CLONE/.venv --data DIR

Make the other with RPICKLE_FD_ROUTE=source make env. Both run this clone's package. Run it on an idle machine.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("other", type=Path, help="the .venv of the other build")
parser.add_argument("--data", type=Path, help="the folder of the Hanford files (default: download them once)")
parser.add_argument("--repeats", type=int, default=2, help="the quickest counts, since the first compiles the forms")
args = parser.parse_args()

DATA = ["--data", args.data] if args.data else []
#: Each case's number of ranks, and its script with arguments.
CASES = {
    "Hanford, automatic settings": (2, ["hanford_auto.py", *DATA, "--method", "rpickle", "--resolution", "1x"]),
    "Hanford, the paper's settings": (1, ["speed.py", *DATA, "--samples", 5]),
    "128² square, corrected samples": (2, ["large.py", "square", "--cells", 128]),
    "20³ cube, split": (2, ["large.py", "cube", "--cells", 20, "--split", "--method", "rpickle"]),
    "100 time steps": (2, ["time_steps.py", "--steps", 100, "--method", "rpickle"]),
    "A program in Irksome": (1, ["programs.py", "irksome", "--truths", 1, "--method", "rpickle"]),
}


def seconds(venv: Path, ranks: int, script: str, *arguments: object) -> float:
    command = [venv / "bin/mpiexec", "-n", ranks, venv / "bin/python", HERE / script, *arguments]
    started = time.perf_counter()
    subprocess.run(
        list(map(str, command)), env=os.environ | {"PYTHONPATH": str(HERE.parent)}, check=True, stdout=sys.stderr
    )
    return time.perf_counter() - started


print("| Case | This build, s | The other, s | Ratio |\n| --- | --- | --- | --- |")
for name, (ranks, script) in CASES.items():
    runs = [[seconds(venv, ranks, *script) for venv in (Path(sys.prefix), args.other)] for _ in range(args.repeats)]
    this, other = map(min, zip(*runs, strict=True))
    print(f"| {name} | {this:.1f} | {other:.1f} | {this / other:.2f} |", flush=True)
