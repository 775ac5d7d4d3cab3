"""A modeller's site: the site file, its mesh and its wells, checked against each other."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..arrays import Array
from ..errors import InputError, suggestion
from ..groundwater.darcy import Aquifer
from ..groundwater.grid import Grid
from ..model.observations import Observations
from ..problem.settings import Settings
from .gmsh import TaggedGrid, read_gmsh
from .sitefile import read_site_file
from .wells import SENTINELS, Wells, read_wells


@dataclass(frozen=True, eq=False)
class Site:
    """``boundaries`` describes each listed boundary and gives its edges; ``notes`` are warnings about the input."""

    path: Path
    aquifer: Aquifer
    wells: Wells
    pumping: list[dict[str, Any]]
    boundaries: dict[str, Array]
    settings: Settings
    samples: int
    seed: int
    notes: list[str]

    def observations(self) -> tuple[Observations, Observations]:
        """The natural log of the transmissivities, and the heads."""
        wells = self.wells

        def measured(values: Array, errors: Array) -> Observations:
            rows = np.flatnonzero(~np.isnan(values))
            return Observations(wells.points[rows], values[rows], errors[rows], names=[wells.names[k] for k in rows])

        return measured(np.log(wells.transmissivity), wells.log_transmissivity_error), measured(
            wells.head, wells.head_error
        )


def read_site(path: Path) -> Site:
    content = read_site_file(path)
    try:
        settings = Settings().replace(**content["settings"])
    except (InputError, TypeError, ValueError) as error:
        raise InputError(f"{path}, [settings]: {error}") from None
    aquifer, boundaries, notes = _aquifer(path, content)
    options = dict(content["wells"])
    wells = read_wells(_beside(path, options.pop("file")), **options)
    _cells_of(aquifer.grid, wells.points, [wells.place(index) for index in range(len(wells.names))])
    if np.isnan(wells.transmissivity).all() and None in (settings.mean, settings.variance):
        raise InputError(
            f"{wells.path}: no well has a transmissivity, so give the prior of its natural log in {path}: "
            "mean and variance under [settings]"
        )
    run = content.get("samples", 500), content.get("seed", 0)
    return Site(path, aquifer, wells, content["pumping"], boundaries, settings, *run, notes + wells.notes)


def read_aquifer(path: Path) -> Aquifer:
    """The site without its wells."""
    return _aquifer(path, read_site_file(path))[0]


def _beside(path: Path, name: str) -> Path:
    return path.parent / Path(name.strip().replace("\\", "/")).expanduser()


def _aquifer(path: Path, content: dict[str, Any]) -> tuple[Aquifer, dict[str, Array], list[str]]:
    tagged = read_gmsh(_beside(path, content["mesh"]))
    grid = tagged.grid
    outer = {tuple(edge) for edge in grid.edges[0][grid.edges[1][:, 1] < 0].tolist()}
    owners: dict[tuple[int, ...], Any] = {}
    parts: dict[str, list[tuple[Array, Array]]] = {"head": [], "inflow": [(np.empty((0, 2), int), np.empty(0))]}
    boundaries = {}
    for entry in content["boundary"]:
        place = f"{path}, [[boundary]] with tag {entry['tag']!r}"
        if ("head" in entry) == ("inflow" in entry):
            raise InputError(f"{place}: give either a head or an inflow")
        edges = _edges(place, tagged, entry["tag"])
        for edge in map(tuple, np.sort(edges, axis=1).tolist()):
            if edge not in outer:
                raise InputError(f"{place}: this curve is not on the boundary of the mesh")
            if edge in owners:
                raise InputError(f"{place}: it shares edges with the boundary {owners[edge]!r} above it")
            owners[edge] = entry["tag"]
        kind = "head" if "head" in entry else "inflow"
        if kind == "head":
            values: Array = _along(entry["head"], grid.points[edges].reshape(-1, 2), place).reshape(-1, 2)
        else:
            values = np.full(len(edges), float(entry["inflow"]))
        parts[kind].append((edges, values))
        span = " to ".join(dict.fromkeys(f"{value:.6g}" for value in (values.min(), values.max())))
        boundaries[f"{entry['tag']}: {kind} {span}"] = edges
    if not parts["head"]:
        raise InputError(
            f"{path}: there is no head boundary, so heads are undetermined: add a [[boundary]] with a head"
        )
    aquifer = Aquifer(grid, *(np.concatenate(arrays) for kind in parts for arrays in zip(*parts[kind], strict=True)))
    _require_heads_everywhere(path, aquifer)
    aquifer = replace(aquifer, sources=_sources(path, grid, content))
    if not (np.ptp(aquifer.heads) or aquifer.inflows.any() or np.any(aquifer.sources)):
        raise InputError(f"{path}: no water flows, as there is one head and no inflow, recharge or pumping")
    return aquifer, boundaries, tagged.notes


def _edges(place: str, tagged: TaggedGrid, tag: int | str) -> Array:
    by_name = {name.lower(): number for name, number in tagged.names.items()}
    text = str(tag).strip()
    number = (
        tag
        if isinstance(tag, int)
        else tagged.names.get(tag, by_name.get(text.lower(), text.isdecimal() and int(text)))
    )
    if number not in tagged.curves:
        named = {number: f" ({name})" for name, number in tagged.names.items()}
        known = ", ".join(f"{each}{named.get(each, '')}" for each in sorted(tagged.curves))
        close = suggestion(tag, tagged.names)
        listed = f"it has {known}" if known else "it has no physical curves: define them in Gmsh"
        raise InputError(f"{place}: the mesh has no such boundary; {listed}" + f"; {close}" * close.startswith("did"))
    return tagged.curves[number]


def _along(head: float | list[list[float]], points: Array, place: str) -> Array:
    """The head at ``points``: constant, or that at the nearest point of the line through the (x, y, head) given."""
    if np.isin(np.array(head)[..., -1] if isinstance(head, list) else head, SENTINELS).any():
        raise InputError(f"{place}: the head looks like a code for 'not measured'")
    if not isinstance(head, list):
        return np.full(len(points), float(head))
    line = np.array(head, dtype=float)
    heads, nearest = np.empty(len(points)), np.full(len(points), np.inf)
    for start, step in zip(line[:-1], np.diff(line, axis=0), strict=True):
        if not step[:2].any():
            raise InputError(f"{place}: two head points in a row are both at ({start[0]:.10g}, {start[1]:.10g})")
        share = np.clip((points - start[:2]) @ step[:2] / (step[:2] @ step[:2]), 0, 1)
        distance = np.linalg.norm(points - start[:2] - share[:, None] * step[:2], axis=1)
        heads, nearest = np.where(distance < nearest, start[2] + share * step[2], heads), np.minimum(distance, nearest)
    if nearest.min() > 0.5 * np.linalg.norm(np.ptp(points, axis=0)):
        raise InputError(f"{place}: its head points are {nearest.min():.4g} away from it: each is [x, y, head]")
    return heads


def _require_heads_everywhere(path: Path, aquifer: Aquifer) -> None:
    grid = aquifer.grid
    vertices, cells = grid.edges
    inner = cells[cells[:, 1] >= 0]
    _, piece = connected_components(
        sp.coo_matrix((np.ones(len(inner)), inner.T), (len(grid.cells),) * 2), directed=False
    )
    keys = np.array([len(grid.points), 1])
    held = piece[cells[np.isin(vertices @ keys, np.sort(aquifer.head_edges, axis=1) @ keys), 0]]
    if (loose := np.flatnonzero(~np.isin(piece, held))).size:
        x, y = grid.centroids[loose[0]]
        raise InputError(
            f"{path}: {len(loose)} cells around ({x:.7g}, {y:.7g}) are cut off from every head boundary: "
            "join the mesh's surfaces, or give that part a head"
        )


def _sources(path: Path, grid: Grid, content: dict[str, Any]) -> Array:
    sources, pumps = content.get("recharge", 0.0) * grid.areas, content["pumping"]
    places = [f"{path}, pumping well {pump.get('name', number)}" for number, pump in enumerate(pumps, 1)]
    cells = _cells_of(grid, np.array([[pump["x"], pump["y"]] for pump in pumps], dtype=float).reshape(-1, 2), places)
    np.subtract.at(sources, cells, [pump["rate"] for pump in pumps])
    return sources


def _cells_of(grid: Grid, points: Array, places: list[str]) -> Array:
    cells = grid.containing(points)
    outside = np.flatnonzero(cells < 0)
    if not outside.size:
        return cells
    (x, y), low, high = points[outside[0]], grid.points.min(axis=0), grid.points.max(axis=0)
    hint = f"The mesh spans x {low[0]:.8g} to {high[0]:.8g} and y {low[1]:.8g} to {high[1]:.8g}."
    if np.mean(grid.containing(points[outside, ::-1]) >= 0) > 0.8:
        hint += " With x and y swapped it would be inside: are they swapped?"
    elif np.abs(points[outside]).max() <= 360 and np.abs(grid.points).max() > 1000:
        hint += " These look like degrees of longitude and latitude: project them to the mesh's coordinates."
    elif ((low <= (x, y)) & ((x, y) <= high)).all():
        hint += " The point is in a hole, or just past the boundary."
    others = (
        f" So are {len(outside) - 1} more, the next being {places[outside[1]].split(', ', 1)[1]}."
        if len(outside) > 1
        else ""
    )
    raise InputError(f"{places[outside[0]]}: ({x:.10g}, {y:.10g}) is outside the mesh. {hint}{others}")
