"""Reads a plane Gmsh mesh, format 2.2 or 4.1, and checks that flow can be computed on it."""

import contextlib
import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..groundwater.grid import Grid
from .text import read_bytes

MAX_MEGABYTES = 200
MAX_CELLS = 200_000
#: Two-point fluxes are noticeably wrong where the line between centroids is this far from an edge's normal.
SKEW_DEGREES = 20.0


@dataclass(frozen=True, eq=False)
class TaggedGrid:
    """A grid with the edges of each physical curve, and the curves' names."""

    grid: Grid
    curves: dict[int, Array]
    names: dict[str, int]
    notes: list[str]


def read_gmsh(path: Path) -> TaggedGrid:
    mesh = _parse(path)
    kinds = {block.type for block in mesh.cells} - {"vertex", "line"}
    if not kinds:
        raise InputError(f"{path}: there are no 2D cells: mesh the surface, and put it in a Physical Surface")
    if kinds not in ({"triangle"}, {"quad"}):
        raise InputError(
            f"{path}: cells must be all linear triangles or all linear quadrilaterals, not {', '.join(sorted(kinds))}"
        )
    cells = np.vstack([block.data for block in mesh.cells if block.type in kinds])
    # Format 2.2 repeats a cell for each physical surface that it is in.
    cells = cells[np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])]
    if len(cells) > MAX_CELLS:
        raise InputError(f"{path}: {len(cells)} cells are over the limit of {MAX_CELLS}")
    if cells.min() < 0 or not np.isfinite(mesh.points).all():
        raise InputError(f"{path}: the mesh is damaged: a cell refers to a node that is missing or not a number")
    used, numbered = np.unique(cells, return_inverse=True)
    grid = Grid(np.ascontiguousarray(mesh.points[used, :2]), numbered.reshape(cells.shape))
    if (flat := np.flatnonzero(~(grid.areas > 1e-12 * np.median(grid.areas)))).size:
        raise InputError(f"{path}: cell {flat[0] + 1} has no area in the x-y plane")
    renumber = np.full(len(mesh.points), -1)
    renumber[used] = np.arange(len(used))
    names = {name: int(tag) for name, (tag, dimension) in mesh.field_data.items() if dimension == 1}
    curves = {tag: renumber[edges] for tag, edges in _curves(mesh, names).items()}
    return TaggedGrid(grid, curves, names, _skew_notes(path, grid))


def _parse(path: Path) -> Any:
    version = re.search(rb"\$MeshFormat\s+(\S+)", read_bytes(path, MAX_MEGABYTES)[:2000])
    if version is None or version[1] not in (b"2.2", b"4.1"):
        found = "is not a Gmsh mesh" if version is None else f"has format {version[1].decode(errors='replace')}"
        raise InputError(f"{path}: the file {found}: export it from Gmsh as .msh version 2.2 or 4.1")
    complaints = io.StringIO()
    try:
        with contextlib.redirect_stderr(complaints):
            mesh = meshio.gmsh.read(path)
    except Exception as error:  # meshio has no common error for a file that it cannot read.
        hint = " (save it without Mesh.SaveAll)" if "gmsh:physical" in str(error) else ""
        raise InputError(f"{path}: the mesh is truncated or damaged{hint}: {error}") from None
    if "not closed" in complaints.getvalue():
        raise InputError(f"{path}: the mesh is truncated: a section has no end")
    return mesh


def _curves(mesh: Any, names: dict[str, int]) -> dict[int, Array]:
    found: dict[int, list[Array]] = {}
    for index, (block, tags) in enumerate(zip(mesh.cells, mesh.cell_data.get("gmsh:physical", ()), strict=False)):
        if block.type == "line":
            for tag in np.unique(tags[tags != 0]):
                found.setdefault(abs(int(tag)), []).append(block.data[tags == tag])
            # In format 4.1 a curve's further groups appear only in the sets.
            for name, tag in names.items():
                if name in mesh.cell_sets and len(rows := mesh.cell_sets[name][index]):
                    found.setdefault(tag, []).append(block.data[rows])
    return {tag: np.unique(np.sort(np.vstack(parts), axis=1), axis=0) for tag, parts in found.items()}


def _skew_notes(path: Path, grid: Grid) -> list[str]:
    vertices, cells = (array[grid.edges[1][:, 1] >= 0] for array in grid.edges)
    if not grid.quadrilateral or not len(cells):
        return []
    along, across = (
        np.diff(points[pairs], axis=1)[:, 0] for points, pairs in ((grid.points, vertices), (grid.centroids, cells))
    )
    sine = np.abs(np.sum(along * across, axis=1)) / np.linalg.norm(along, axis=1) / np.linalg.norm(across, axis=1)
    skew = np.degrees(np.arcsin(np.minimum(sine, 1.0)))
    if skew.max() <= SKEW_DEGREES:
        return []
    x, y = grid.points[vertices[np.argmax(skew)]].mean(axis=0)
    return [
        f"{path}: {np.sum(skew > SKEW_DEGREES)} of {len(skew)} edges are skewed by over {SKEW_DEGREES:.0f}°, the worst "
        f"by {skew.max():.0f}° at ({x:.7g}, {y:.7g}). Two-point fluxes are inaccurate there: triangles avoid this"
    ]
