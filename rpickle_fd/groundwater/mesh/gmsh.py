"""A Gmsh mesh as a plane grid with its physical groups, which the site file refers to by tag."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rpickle_fd import InputError
from rpickle_fd.groundwater.arrays import find_sorted
from rpickle_fd.groundwater.formatting import closest_word
from rpickle_fd.groundwater.gis.frame import MapFrame
from rpickle_fd.groundwater.grid import Grid
from rpickle_fd.groundwater.inputs.text import fold_name
from .geometry import check_geometry
from .msh import MshContent, read_msh

MAX_CELLS = 200_000
_KINDS = {1: ("boundary", "curve"), 2: ("zone", "surface")}


@dataclass(frozen=True, eq=False)
class TaggedGrid:
    """A grid with its physical groups and their names, both by dimension and number.

    The members of a curve are pairs of vertices, with -1 for a node that is in no cell. The members of a surface are
    cells.
    """

    grid: Grid
    frame: MapFrame
    groups: dict[tuple[int, int], np.ndarray]
    names: dict[tuple[int, int], str]
    warnings: list[str]

    def edges(self, tag: int | str, place: str) -> np.ndarray:
        """Return the edges of a physical curve. ``place`` is where the site file asks for it."""
        edges = self._members(1, tag, place)
        if loose := int(np.sum(self.grid.edge_numbers(edges) < 0)):
            raise InputError(
                f"{place}: {loose} of this curve's {len(edges)} segments are not edges of the mesh's cells. Embed a "
                "line that crosses a surface, with 'Curve{...} In Surface{...};', and put every surface in a "
                "Physical Surface"
            )
        return edges

    def cells(self, tag: int | str, place: str) -> np.ndarray:
        """Return the cells of a physical surface. ``place`` is where the site file asks for it."""
        return self._members(2, tag, place)

    def _members(self, dimension: int, tag: int | str, place: str) -> np.ndarray:
        """Return the members of the groups with this ``tag``, or say why there are none."""
        if found := [key for key in self._matches(dimension, tag) if key in self.groups]:
            return np.unique(np.concatenate([self.groups[key] for key in found]), axis=0)
        thing, shape = _KINDS[dimension]
        if self.names and not self.groups:
            raise InputError(
                f"{place}: the mesh names its physical groups but no element is in one. Mesh.SaveAll = 1 does that in "
                "format 2.2: save it without Mesh.SaveAll, or in format 4.1"
            )
        if any(key in self.names for key in self._matches(dimension, tag)):
            raise InputError(f"{place}: the mesh names this physical {shape}, but it has no elements")
        names = {number: name for (each, number), name in self.names.items() if each == dimension}
        known = [f"{n} ({names[n]})" if n in names else f"{n}" for each, n in sorted(self.groups) if each == dimension]
        hints = [f"it has {', '.join(known)}" if known else f"it has no physical {shape}s: define them in Gmsh"]
        if not self.groups:
            hints.append("Mesh.SaveAll = 1 drops them in format 2.2")
        if any(key in self.groups for key in self._matches(3 - dimension, tag)):
            hints.append(f"{tag!r} is a physical {_KINDS[3 - dimension][1]}")
        elif close := closest_word(tag, names.values()):
            hints.append(f"did you mean '{close}'?")
        raise InputError(f"{place}: the mesh has no such {thing}; {'; '.join(hints)}")

    def _matches(self, dimension: int, tag: int | str) -> list[tuple[int, int]]:
        """Return the groups that have this name, or else this name in another case, or else this number."""
        text = str(tag).strip()
        names = {key: name for key, name in self.names.items() if key[0] == dimension and isinstance(tag, str)}
        return (
            [key for key, name in names.items() if name == tag]
            or [key for key, name in names.items() if fold_name(name) == fold_name(text)]
            or [(dimension, int(text)) for _ in range(text.isdecimal())]
        )


def read_gmsh(path: Path, choose_frame: Callable[[np.ndarray], MapFrame] = lambda points: MapFrame()) -> TaggedGrid:
    """Read and check a Gmsh mesh. ``choose_frame`` returns the frame that projects the file's x and y."""
    mesh = read_msh(path)
    surfaces = [(nodes, groups) for nodes, groups in mesh.blocks if nodes.shape[1] > 2 and len(nodes)]
    _require_one_kind(path, [nodes for nodes, _ in surfaces])
    listed = np.vstack([nodes for nodes, _ in surfaces])
    # Formats 1 and 2 repeat a cell for each physical surface that it is in.
    _, first, which = np.unique(np.sort(listed, axis=1), axis=0, return_index=True, return_inverse=True)
    if len(first) > MAX_CELLS:
        raise InputError(f"{path}: {len(first)} cells are over the limit of {MAX_CELLS}")
    used, cells = np.unique(listed[np.sort(first)], return_inverse=True)
    points = _coordinates(path, mesh, used)
    frame = choose_frame(points[:, :2])
    grid = Grid(np.ascontiguousarray(frame.to_plane(points[:, :2], str(path))), cells.reshape(len(first), -1))
    warnings = check_geometry(path, grid, points[:, 2])

    parts: dict[tuple[int, int], list[np.ndarray]] = defaultdict(list)
    numbers, start = np.argsort(np.argsort(first))[which.ravel()], 0
    for nodes, groups in surfaces:
        for group in groups:
            parts[2, group].append(numbers[start : start + len(nodes)])
        start += len(nodes)
    for nodes, groups in mesh.blocks:
        for group in groups if nodes.shape[1] == 2 and len(nodes) else ():
            parts[1, group].append(np.sort(find_sorted(used, nodes), axis=1))
    members = {key: np.unique(np.concatenate(arrays), axis=0) for key, arrays in parts.items()}
    zoned = [cells for (dimension, _), cells in members.items() if dimension == 2]
    if zoned and (others := len(first) - len(np.unique(np.concatenate(zoned)))):
        warnings.append(
            f"{path}: {others} cells are in no physical surface, and count as aquifer too. If they should not, save "
            "the mesh without Mesh.SaveAll"
        )
    return TaggedGrid(grid, frame, members, mesh.names, warnings)


def _require_one_kind(path: Path, blocks: list[np.ndarray]) -> None:
    """Refuse a mesh whose cells are not all triangles or all quadrilaterals."""
    triangles, quadrilaterals = (sum(len(nodes) for nodes in blocks if nodes.shape[1] == size) for size in (3, 4))
    if not triangles + quadrilaterals:
        raise InputError(f"{path}: there are no 2D cells: mesh the surface, and put it in a Physical Surface")
    if triangles and quadrilaterals:
        raise InputError(
            f"{path}: the mesh mixes {triangles} triangles and {quadrilaterals} quadrilaterals, and cells must be all "
            "of one kind: mesh it without Recombine, or with Mesh.SubdivisionAlgorithm = 1"
        )


def _coordinates(path: Path, mesh: MshContent, used: np.ndarray) -> np.ndarray:
    """Return x, y and z of the nodes with the numbers ``used``."""
    numbers, first = np.unique(np.concatenate([np.empty(0, int), *mesh.numbers]), return_index=True)
    rows = find_sorted(numbers, used)
    if rows.min() < 0 or not np.isfinite(points := np.vstack(mesh.points)[first[rows]]).all():
        raise InputError(f"{path}: the mesh is damaged: a cell refers to a node that is missing or not a number")
    return points
