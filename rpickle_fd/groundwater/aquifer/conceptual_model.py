"""The aquifer that a site file describes, checked for whether it has a steady flow at all."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rpickle_fd.groundwater.darcy import Aquifer
from rpickle_fd.groundwater.formatting import span
from rpickle_fd.groundwater.inputs.files import Inputs
from rpickle_fd.groundwater.stresses import FixedHead, Held, Leak, LeakyZone, Source, Stress, given_heads
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from .boundaries import build_boundaries
from .domain import Ground, read_ground
from .pumping import Pump, place_pumps
from .spatial_values import Spatial
from .uncertain_values import Gauge, Uncertain
from .zones import Zone, cell_values, leakage, recharge, zones_by_key

#: The values of each kind of stress that may be uncertain, by their keys in the site file.
_UNCERTAIN = {Source: ("recharge", "rate"), LeakyZone: ("head", "leakance")}
_OF_BOUNDARIES = ("head", "inflow", "conductance")


@dataclass(frozen=True, eq=False)
class Built:
    """The ``aquifer`` has the mean of each ``uncertain`` value.

    ``zones`` has the cells of each zone by its name, and ``units`` are those that have their own prior.
    ``land_surface`` has its elevation in each cell, if it is given.
    """

    ground: Ground
    aquifer: Aquifer
    uncertain: list[Uncertain]
    gauges: list[Gauge]
    pumps: dict[Source, Pump]
    zones: dict[str, Array]
    units: list[Zone]
    land_surface: Array | None


def build_aquifer(inputs: Inputs, content: dict[str, Any]) -> Built:
    ground = read_ground(inputs, content)
    entries: dict[Stress, dict[str, Any]] = dict(zip(build_boundaries(ground), content["boundary"], strict=True))
    zones = zones_by_key(ground, content)
    entries |= {leakage(ground, zone): zone.entry for zone in zones["leakance"]}
    held = [each for each in entries if isinstance(each, Held)]
    _require_heads_everywhere(ground, held)
    entries |= {source: zone.entry for zone in zones["recharge"] if (source := recharge(ground, zone))}
    pumps = place_pumps(inputs, ground.frame, ground.grid, ground.pumps)
    entries |= {source: pump.entry for source, pump in pumps.items()}
    uncertain = [
        Uncertain(stress, "rate" if key == "recharge" else key, sd)
        for stress, entry in entries.items()
        for key, sd in entry["sd"].items()
        if key in _UNCERTAIN.get(type(stress), _OF_BOUNDARIES)
    ]
    gauges = [
        Gauge(stress, float(entry["discharge"]), entry["sd"]["discharge"])
        for stress, entry in entries.items()
        if "discharge" in entry and not isinstance(stress, Source)
    ]
    rates = [getattr(stress, key, 0) for stress in entries for key in ("inflow", "rate")]
    if not (np.ptp(given_heads(held)) or any(map(np.any, rates))):
        advice = ". Give an uncertain value the mean that you expect" * bool(uncertain)
        raise InputError(
            f"{inputs.path}: no water flows, as there is one head and no inflow, recharge or pumping{advice}"
        )
    thickness, base = (cell_values(ground, key, zones[key]) for key in ("thickness", "base"))
    if thickness is not None and thickness.min() <= 0:
        where = ground.frame.position(ground.grid.centroids[thickness.argmin()])
        raise InputError(f"{inputs.path}: the thickness is {thickness.min():.4g} at {where}, but must be positive")
    if base is not None:
        _require_wet(ground, base, held)
    aquifer = Aquifer(ground.grid, stresses=tuple(entries), thickness=thickness, base=base)
    named = {zone.name: zone.cells for own in zones.values() for zone in own if zone.name is not None}
    return Built(ground, aquifer, uncertain, gauges, pumps, named, zones["mean"], _land_surface(ground, content))


def _land_surface(ground: Ground, content: dict[str, Any]) -> Array | None:
    if "land_surface" not in content:
        return None
    given = Spatial.of(ground, content["land_surface"], str(ground.inputs.path), "land_surface")
    return given.over(np.arange(len(ground.grid.cells)))


def _cells_beside(ground: Ground, stress: Held) -> Array:
    grid = ground.grid
    return stress.cells if isinstance(stress, LeakyZone) else grid.edges[1][grid.edge_numbers(stress.edges), 0]


def _require_heads_everywhere(ground: Ground, held: list[Held]) -> None:
    path, grid = ground.inputs.path, ground.grid
    if not held:
        raise InputError(
            f"{path}: there is no head boundary, so heads are undetermined: add a [[boundary]] with a head"
        )
    touched = np.concatenate([_cells_beside(ground, each) for each in held])
    if (loose := np.flatnonzero(~np.isin(grid.pieces, grid.pieces[touched]))).size:
        remedy = "the mesh's surfaces, so that they share their curves" if ground.outline is None else "the polygons"
        raise InputError(
            f"{path}: {len(loose)} cells around {ground.frame.position(grid.centroids[loose[0]])} are cut off from "
            f"every head boundary: join {remedy}, or give that part a head"
        )


def _require_wet(ground: Ground, base: Array, held: list[Held]) -> None:
    for each in held:
        below = base[_cells_beside(ground, each)]
        if isinstance(each, FixedHead | Leak) and (each.head.max(axis=1) < below).all():
            raise InputError(
                f"{ground.inputs.path}: the head of the boundary '{each.name}', {span(each.head)}, is below the "
                f"aquifer's base, {span(below)}: both are elevations above one datum"
            )
