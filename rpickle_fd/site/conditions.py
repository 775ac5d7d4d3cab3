"""The aquifer that a site file describes: its boundaries, zones and pumping wells on the mesh."""

from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..groundwater.darcy import Aquifer
from ..groundwater.grid import Grid
from ..groundwater.stresses import Boundary, FixedHead, Inflow, Leak, Source, Stress
from .mesh.geometry import position
from .mesh.gmsh import TaggedGrid
from .placing import along, cells_of, over
from .sitefile import AREAL
from .uncertain import Gauge, Uncertain


def build_aquifer(
    path: Path, content: dict[str, Any], tagged: TaggedGrid
) -> tuple[Aquifer, list[Uncertain], list[Gauge]]:
    """The aquifer has the mean of each uncertain value."""
    grid, boundaries = tagged.grid, _boundaries(path, content["boundary"], tagged)
    held = [each for each in boundaries if not isinstance(each, Inflow)]
    _require_heads_everywhere(path, grid, held)
    zones = _zones(path, content, tagged)
    entries: dict[Stress, dict[str, Any]] = dict(zip(boundaries, content["boundary"], strict=True))
    for _, entry, cells in zones["recharge"]:
        if entry["recharge"] or "recharge" in entry["sd"]:
            name = f"recharge on {entry['tag']}" if "tag" in entry else "recharge"
            entries[Source(name, cells, grid.areas[cells], float(entry["recharge"]))] = entry
    entries |= zip(_pumping(path, content["pumping"], grid), content["pumping"], strict=True)
    uncertain = [
        Uncertain(stress, "rate" if key == "recharge" else key, sd)
        for stress, entry in entries.items()
        for key, sd in entry["sd"].items()
        if key != "discharge"
    ]
    gauges = [
        Gauge(stress, float(entry["discharge"]), entry["sd"]["discharge"])
        for stress, entry in entries.items()
        if "discharge" in entry
    ]
    rates = [entry.get(key) for entry in entries.values() for key in ("inflow", "recharge", "rate")]
    if not (np.ptp(np.vstack([each.head for each in held])) or any(rates)):
        advice = ". Give an uncertain value the mean that you expect" * bool(uncertain)
        raise InputError(f"{path}: no water flows, as there is one head and no inflow, recharge or pumping{advice}")
    thickness, base = (_cell_values(path, grid, key, zones[key]) for key in ("thickness", "base"))
    if thickness is not None and thickness.min() <= 0:
        where = position(grid.centroids[thickness.argmin()])
        raise InputError(f"{path}: the thickness is {thickness.min():.4g} at {where}, but must be positive")
    if base is not None:
        _require_wet(path, grid, base, held)
    return Aquifer(grid, stresses=tuple(entries), thickness=thickness, base=base), uncertain, gauges


def described(stress: Stress) -> str:
    """What the site file gives for it."""
    if isinstance(stress, Source):
        return f"rate {stress.rate:.6g}"
    if isinstance(stress, Inflow):
        return f"inflow {span(stress.inflow)}"
    if isinstance(stress, FixedHead):
        return f"head {span(stress.head)}"
    bottom = "" if stress.bottom is None else f", bottom {span(stress.bottom)}"
    return f"head {span(stress.head)}, conductance {stress.conductance:.6g}{bottom}"


def span(values: Array, digits: int = 6) -> str:
    return " to ".join(dict.fromkeys(f"{value:.{digits}g}" for value in (values.min(), values.max())))


def _boundaries(path: Path, entries: list[dict[str, Any]], tagged: TaggedGrid) -> list[Boundary]:
    owners, found = np.full(len(tagged.grid.outer), -1), []
    for index, entry in enumerate(entries):
        place = f"{path}, [[boundary]] with tag {entry['tag']!r}"
        if ("head" in entry) == ("inflow" in entry):
            raise InputError(f"{place}: give either a head or an inflow")
        for key, needed in (("conductance", "head"), ("bottom", "conductance")):
            if key in entry and needed not in entry:
                raise InputError(f"{place}: a {key} needs a {needed}")
        if "discharge" in entry and "inflow" in entry and "inflow" not in entry["sd"]:
            raise InputError(f"{place}: its inflow is given exactly, so a measured discharge adds nothing: keep one")
        edges = tagged.edges(entry["tag"], place)
        numbers = tagged.grid.edge_numbers(edges)
        if (owner := owners[numbers].max()) >= 0:
            raise InputError(f"{place}: it shares edges with the boundary {entries[owner]['tag']!r} above it")
        owners[numbers] = index
        found.append(_boundary(place, entry, edges, tagged.grid.points[edges].reshape(-1, 2)))
    return found


def _boundary(place: str, entry: dict[str, Any], edges: Array, ends: Array) -> Boundary:
    name = str(entry["tag"])
    if "inflow" in entry:
        return Inflow(name, edges, np.full(len(edges), float(entry["inflow"])))
    head = along(entry["head"], ends, place, "head").reshape(-1, 2)
    if "conductance" not in entry:
        return FixedHead(name, edges, head)
    bottom = along(entry["bottom"], ends, place, "bottom").reshape(-1, 2) if "bottom" in entry else None
    if bottom is not None and (bottom > head).any():
        where = position(ends[np.argmax(bottom - head)])
        raise InputError(f"{place}: its bottom is above its head at {where}; both are elevations")
    return Leak(name, edges, head, float(entry["conductance"]), bottom)


#: Where a value was given, the table that has it, and the cells that it holds for.
_Zone = tuple[str, dict[str, Any], Array]


def _zones(path: Path, content: dict[str, Any], tagged: TaggedGrid) -> dict[str, list[_Zone]]:
    """For each value, the zones that give it, and then the rest of the aquifer if the top of the file does."""
    found: dict[str, list[_Zone]] = {key: [] for key in AREAL}
    for entry in content["zone"]:
        place = f"{path}, [[zone]] with tag {entry['tag']!r}"
        if not entry.keys() & AREAL:
            raise InputError(f"{place}: give its recharge, thickness or base")
        cells = tagged.cells(entry["tag"], place)
        for key in entry.keys() & AREAL:
            for _, other, taken in found[key]:
                if np.isin(cells, taken).any():
                    raise InputError(
                        f"{place}: it shares cells with the zone {other['tag']!r}, and both give a {key}. A value at "
                        "the top of the file holds wherever no zone gives one"
                    )
            found[key].append((place, entry, cells))
    for key, zones in found.items():
        rest = np.setdiff1d(np.arange(len(tagged.grid.cells)), np.concatenate([[], *(zone[2] for zone in zones)]))
        if key in content and len(rest):
            zones.append((str(path), {key: content[key], "sd": content["sd"]}, rest))
    return found


def _cell_values(path: Path, grid: Grid, key: str, zones: list[_Zone]) -> Array | None:
    if not zones:
        return None
    values = np.full(len(grid.cells), np.nan)
    for place, entry, cells in zones:
        values[cells] = over(entry[key], grid.centroids[cells], place, key)
    if (missing := np.flatnonzero(np.isnan(values))).size:
        raise InputError(
            f"{path}: {len(missing)} cells around {position(grid.centroids[missing[0]])} are in no zone with a {key}: "
            "give one for them at the top of the file"
        )
    return values


def _pumping(path: Path, pumps: list[dict[str, Any]], grid: Grid) -> list[Source]:
    names = [f"pumping well {pump.get('name', number)}" for number, pump in enumerate(pumps, 1)]
    points = np.array([[pump["x"], pump["y"]] for pump in pumps], dtype=float).reshape(-1, 2)
    cells = cells_of(grid, points, [f"{path}, {name}" for name in names])
    return [Source(names[k], cells[k : k + 1], -np.ones(1), float(pump["rate"])) for k, pump in enumerate(pumps)]


def _require_heads_everywhere(path: Path, grid: Grid, held: list[FixedHead | Leak]) -> None:
    if not held:
        raise InputError(
            f"{path}: there is no head boundary, so heads are undetermined: add a [[boundary]] with a head"
        )
    touched = grid.edges[1][grid.edge_numbers(np.vstack([each.edges for each in held])), 0]
    if (loose := np.flatnonzero(~np.isin(grid.pieces, grid.pieces[touched]))).size:
        raise InputError(
            f"{path}: {len(loose)} cells around {position(grid.centroids[loose[0]])} are cut off from every head "
            "boundary: join the mesh's surfaces, so that they share their curves, or give that part a head"
        )


def _require_wet(path: Path, grid: Grid, base: Array, held: list[FixedHead | Leak]) -> None:
    for each in held:
        below = base[grid.edges[1][grid.edge_numbers(each.edges), 0]]
        if (each.head.max(axis=1) < below).all():
            raise InputError(
                f"{path}: the head of the boundary '{each.name}', {span(each.head)}, is below the aquifer's base, "
                f"{span(below)}: both are elevations above one datum"
            )
