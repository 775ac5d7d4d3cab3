"""Draws the pictures of the README and the docs, by running the example aquifer, the tutorial and the demos.

.venv/bin/python docs/pictures/draw.py [NAME ...]

No map of the Hanford Site is among them, since its files are not ours to hand on.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from meshio import read
from PIL import Image

from rpickle_fd.cli import EXAMPLE
from rpickle_fd.runtime.console import parse_arguments

ROOT = Path(__file__).resolve().parents[2]
#: Each demo's figure that is shown.
SHOWN = {
    **dict.fromkeys(("heat", "elasticity", "darcy_3d", "transient", "taped"), "parameter.png"),
    **dict.fromkeys(("ice_shelf", "stokes", "plume"), "parameter.png"),
    "facies": "facies.png",
    "pumping_tests": "log_transmissivity.png",
    "hanford_tutorial": "spectrum.png",
    "hanford_inflow": "inflow.png",
}


def run_python(*arguments: str | Path, folder: Path | None = None) -> None:
    """``os.environ`` lacks what MPI has since added to this process's environment, which is not for the new one."""
    subprocess.run([sys.executable, *arguments], cwd=folder, env=os.environ, check=True)


def aquifer(out: Path) -> dict[str, Path]:
    """Draw the true field of the synthetic aquifer beside the posterior that the command finds from its wells."""
    run_python("-m", "rpickle_fd", "run", EXAMPLE / "site.toml", "--out", out)
    result = read(out / "fields.vtu")
    truth = np.loadtxt(EXAMPLE / "truth.txt")
    wells = np.genfromtxt(out / "wells.csv", delimiter=",", names=True, usecols=("x", "y"))
    mean, std = (result.cell_data[f"parameter_{name}"][0] for name in ("mean", "std"))
    polygons = result.points[result.cells[0].data, :2]
    figure = Figure(figsize=(12, 3.7), layout="compressed")
    panels = {"true ln T (synthetic)": truth, "posterior mean": mean, "standard deviation, and the wells": std}
    for axis, (title, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        style = {"cmap": "magma"} if values is std else {"clim": (truth.min(), truth.max())}
        cells = axis.add_collection(PolyCollection(polygons, array=values, edgecolors="face", **style))
        axis.autoscale_view()
        axis.set(title=title, aspect="equal")
        axis.set_axis_off()
        if values is not truth:
            figure.colorbar(cells, ax=axis, shrink=0.8)
    axis.plot(wells["x"], wells["y"], "o", ms=3.5, mfc="white", mec="black", mew=0.5)
    figure.savefig(out / "aquifer.png", dpi=100, bbox_inches="tight")
    return {"aquifer": out / "aquifer.png"}


def tutorial(out: Path) -> dict[str, Path]:
    """Run the Python of docs/tutorial.md, which saves its own figures, and prints the output that the page quotes."""
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)
    run_python("-c", "\n".join(blocks), folder=out)
    return {f"tutorial_{path.stem}": path for path in out.glob("*.png")}


def demo(name: str, out: Path, data: Path | None) -> dict[str, Path]:
    """Run a demo at its defaults, and return the figure of it that the docs show."""
    flags = ["--data", data] if data and name.startswith("hanford") else []
    run_python(ROOT / "demos" / f"{name}.py", "--out", out, *flags)
    return {name: out / SHOWN[name]}


OTHERS = {"aquifer": aquifer, "tutorial": tutorial}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("names", nargs="*", default=[*OTHERS, *SHOWN], help="aquifer, tutorial or demos (default: all)")
parser.add_argument("--data", type=Path, help="the folder of the Hanford files (default: download them once)")
args = parse_arguments(parser)
unknown = set(args.names) - {*OTHERS, *SHOWN}
if unknown:
    parser.error(f"no picture is called {', '.join(unknown)}")
for name in args.names:
    print(f"\n{name}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        drawn = OTHERS[name](Path(folder)) if name in OTHERS else demo(name, Path(folder), args.data)
        for picture, path in drawn.items():
            Image.open(path).convert("RGB").quantize(256).save(ROOT / f"docs/pictures/{picture}.png", optimize=True)
