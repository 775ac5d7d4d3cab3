"""Generates the example aquifer: a synthetic site with a river, an inflow edge and a rock outcrop for a hole.

    .venv/bin/python meshes/make_aquifer.py

The mesh is a graded grid bent by a conformal map. That makes it irregular but keeps its cells close to
rectangles, which two-point fluxes need. The wells measure a random field, with noise.
"""

import argparse
from pathlib import Path

import numpy as np

from rpickle_fd.cli import EXAMPLE
from rpickle_fd.forward.spaces.points import point_operator
from rpickle_fd.groundwater.aquifer.conceptual_model import build_conceptual_model
from rpickle_fd.groundwater.inputs.files import InputFiles
from rpickle_fd.groundwater.inputs.sitefile import read_site_file
from rpickle_fd.groundwater.synthetic import synthetic_field

ORIGIN = np.array([512_000.0, 5_143_000.0])
COLUMNS, ROWS = 34, 22
RIVER, UPLAND, ROCK = 1, 2, 3
WELLS, WITH_TRANSMISSIVITY = 60, 24
HEAD_NOISE, LOG_NOISE = 0.02, 0.1

SITE = """\
# A synthetic aquifer. Paths are relative to this file.
mesh = "aquifer.msh"
samples = 300
seed = 0
recharge = 5e-5                  # m/day, over the whole aquifer

[units]                          # of this file and the mesh; units in the table's headings are converted to them
length = "m"
time = "d"

[wells]
file = "wells.csv"               # name, x, y, head, transmissivity; a blank cell is "not measured"
head_error = {head_noise}                # standard deviation, in m
log_transmissivity_error = {log_noise}   # standard deviation of the natural log: about 10%

[[boundary]]
tag = "river"                    # a Gmsh physical name or number
head = {river}   # x, y, head: the stage falls along the river

[[boundary]]
tag = "upland"
inflow = 0.8                     # m²/day, per unit length. Boundaries not listed have no flow.

[[pumping]]
name = "town supply"
x = {pump[0]:.0f}
y = {pump[1]:.0f}
rate = 600                       # m³/day taken out
"""


def bend(s: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Map coordinates in metres of the point (s, t) of the unit square."""
    z = 1.5 * (s + 0.06 * np.sin(2 * np.pi * s)) + 1j * (t + 0.03 * np.sin(4 * np.pi * t))
    w = z + 0.13j * z**2 + 0.022 * np.exp(4.5 * (z - 1.5)) + 0.012j * np.exp(-6 * z)
    return np.round(ORIGIN + 2400 * np.stack([w.real, w.imag], axis=-1), 2)


def gmsh_text() -> str:
    i, j = (a.ravel() for a in np.meshgrid(np.arange(COLUMNS), np.arange(ROWS), indexing="ij"))
    wet = ((i - 14.5) / 3.2) ** 2 + ((j - 12) / 2.8) ** 2 > 1
    corner = (i * (ROWS + 1) + j)[wet]
    used, cells = np.unique([corner, corner + ROWS + 1, corner + ROWS + 2, corner + 1], return_inverse=True)
    cells = cells.reshape(4, -1).T
    column, row = np.divmod(used, ROWS + 1)
    points = bend(column / COLUMNS, row / ROWS)
    sides = np.sort(np.stack([cells, np.roll(cells, -1, axis=1)], axis=2).reshape(-1, 2), axis=1)
    edges, count = np.unique(sides, axis=0, return_counts=True)
    edges = edges[count == 1]
    tags = np.select([(column[edges] == COLUMNS).all(axis=1), (column[edges] == 0).all(axis=1)], [RIVER, UPLAND], ROCK)
    elements = [f"1 2 {tag} {tag} {a + 1} {b + 1}" for tag, (a, b) in zip(tags, edges, strict=True)]
    elements += ["3 2 10 1 " + " ".join(map(str, cell + 1)) for cell in cells]
    names = [f'1 {RIVER} "river"', f'1 {UPLAND} "upland"', f'1 {ROCK} "rock"', '2 10 "aquifer"']
    sections = {
        "MeshFormat": ["2.2 0 8"],
        "PhysicalNames": [len(names), *names],
        "Nodes": [len(points), *(f"{n} {x:.2f} {y:.2f} 0" for n, (x, y) in enumerate(points, 1))],
        "Elements": [len(elements), *(f"{n} {element}" for n, element in enumerate(elements, 1))],
    }
    return "".join(
        f"${name}\n" + "".join(f"{line}\n" for line in lines) + f"$End{name}\n" for name, lines in sections.items()
    )


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "aquifer.msh").write_text(gmsh_text())
    stages = zip(bend(np.ones(3), np.array([0.0, 0.5, 1.0])), (100.0, 100.8, 102.0), strict=True)
    river = [[round(x), round(y), head] for (x, y), head in stages]
    pump = bend(np.array(0.72), np.array(0.29))
    site = SITE.format(head_noise=HEAD_NOISE, log_noise=LOG_NOISE, river=river, pump=pump)
    (folder / "site.toml").write_text(site, encoding="utf-8")

    inputs = InputFiles(folder / "site.toml")
    aquifer = build_conceptual_model(inputs, read_site_file(inputs)).aquifer
    grid, model, rng = aquifer.grid, aquifer.model(), np.random.default_rng(2)
    truth = synthetic_field(grid.centroids, "smooth", seed=3)
    np.savetxt(
        folder / "truth.txt", truth, fmt="%.5f", header="The synthetic natural log of transmissivity, a cell a line"
    )
    cells = rng.choice(len(truth), WELLS, replace=False)
    points = np.round(grid.centroids[cells] + rng.uniform(-12, 12, (WELLS, 2)))
    solution = model.solve(truth[grid.nearest_cells(model.parameter_space.points)])
    heads = point_operator(model.state_space, points) @ solution + HEAD_NOISE * rng.standard_normal(WELLS)
    measured = np.exp(truth[cells] + LOG_NOISE * rng.standard_normal(WELLS))
    lines = ["name,x,y,head,transmissivity"]
    for n, (x, y) in enumerate(points):
        head, transmissivity = f"{heads[n]:.2f}" * (n >= 4), f"{measured[n]:.1f}" * (n < WITH_TRANSMISSIVITY)
        lines.append(f"W{n + 1:02d},{x:.0f},{y:.0f},{head},{transmissivity}")
    (folder / "wells.csv").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=EXAMPLE)
    main(parser.parse_args().out)
