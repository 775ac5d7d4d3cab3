"""Checks that a change leaves the MAP and the samples of varied problems as they were at another commit.

.venv/bin/python benchmarks/regression.py COMMIT [NAME ...]

Run it in a clone. It prints each problem's largest difference, in posterior standard deviations, and its times.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent


def results(package_folder: Path, names: list[str]) -> dict[str, np.ndarray]:
    """Run the problems twice with the package in that folder. The first run compiles the forms."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "results.npz")
        command = [sys.executable, HERE / "regression_problems.py", path, *names]
        for _ in range(2):
            subprocess.run(command, env=os.environ | {"PYTHONPATH": str(package_folder)}, check=True, stdout=sys.stderr)
        return dict(np.load(path))


def print_table(now: dict[str, np.ndarray], before: dict[str, np.ndarray]) -> None:
    print("| Problem | Largest difference | Seconds now | Seconds before |\n| --- | --- | --- | --- |")
    for problem in dict.fromkeys(key.split("/")[0] for key in now):
        seconds = f"{problem}/seconds"
        fields = [key for key in now if key.startswith(f"{problem}/") and key != seconds]
        difference = max(np.abs(now[key] - before[key]).max() / before[key].std(axis=0).max() for key in fields)
        print(f"| {problem} | {difference:.1g} | {now[seconds]:.1f} | {before[seconds]:.1f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("commit")
    parser.add_argument("names", nargs="*", help="the problems to run (default: all)")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", args.commit, "rpickle_fd"], cwd=HERE.parent)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        print_table(results(HERE.parent, args.names), results(Path(earlier), args.names))
